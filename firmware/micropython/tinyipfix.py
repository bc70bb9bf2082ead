"""The Exporting Process of TinyIPFIX (RFC 8272), for MicroPython and CPython.

Section numbers are the RFC's.
"""

import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Mapping, Sequence
    from typing import Any

_MAX_MESSAGE, _MAX_SET, _SET_HEADER = 1023, 255, 2
_INFINITY = float("inf")
_TEMPLATE_SET, _FIRST_DATA_SET = 2, 128
# The first octet of a message (6.1). By erratum 5959, Lookup 15 does not shift Ext. SetID.
_E1, _E2 = 0x80, 0x40
_LOOKUP_TEMPLATE, _LOOKUP_FIRST_DATA_SET, _LOOKUP_EXTENDED = 1 << 2, 2 << 2, 15 << 2


class TooLargeError(ValueError):
    """The template or one record is too large for a frame, or for a Set of 255 octets."""


def _encode(name: str, kind: str, length: int, value: "Any") -> bytes:
    """RFC 7011 section 6.1."""
    value = int(value) if isinstance(value, bool) else value  # in MicroPython it is no int
    if kind == "boolean":
        if isinstance(value, int):
            return b"\x01" if value else b"\x02"
    elif kind in ("string", "octets"):
        octets = value.encode() if kind == "string" and isinstance(value, str) else value
        if isinstance(octets, (bytes, bytearray)):
            missing = length - len(octets)
            if missing == 0 or (missing > 0 and kind == "string"):
                return bytes(octets) + bytes(missing)
    elif kind == "float":
        # For what is too large, MicroPython would send infinity.
        if isinstance(value, int) and abs(value) < 1 << 127:
            value = float(value)
        if isinstance(value, float) and not (length == 4 and 3.4028235e38 < abs(value) < _INFINITY):
            return struct.pack(">f" if length == 4 else ">d", value)
    elif isinstance(value, int):
        span = 1 << 8 * length
        lowest = -span // 2 if kind == "signed" else 0
        if lowest <= value < lowest + span:
            return (value % span).to_bytes(length, "big")
    shown = repr(value)  # older MicroPython has no !r
    raise ValueError(f"{name} is {kind} of {length} octets, which {shown} does not fit")


class Template:
    """Its ID is 128 to 255. Each field is a name, an Enterprise Number (0 for IANA), an element's
    ID, a length, and a kind: unsigned, signed, float, boolean, string or octets."""

    def __init__(
        self, template_id: int, fields: "Sequence[tuple[str, int, int, int, str]]"
    ) -> None:
        if not (_FIRST_DATA_SET <= template_id <= 255 and fields):
            raise ValueError("a template needs an ID from 128 to 255, and a field")
        self.id, self.fields = template_id, fields
        self.specifiers = b""
        for name, enterprise, number, length, kind in fields:  # 6.4
            lengths = {"float": (4, 8), "boolean": (1,)}.get(kind, range(1, 0xFFFF))
            is_known = kind in ("unsigned", "signed", "float", "boolean", "string", "octets")
            is_sound = 0 <= enterprise <= 0xFFFFFFFF and 0 <= number <= 0x7FFF
            if not (is_known and is_sound and length in lengths):
                raise ValueError(f"the field {name} has an ID, length or kind that is not allowed")
            self.specifiers += struct.pack(">HH", number | (0x8000 if enterprise else 0), length)
            self.specifiers += struct.pack(">I", enterprise) if enterprise else b""

    def pack(self, values: "Mapping[str, object]") -> bytes:
        for name, _, _, _, _ in self.fields:
            if name not in values:
                raise ValueError(f"the record has no value for {name}")
        if len(values) > len(self.fields):
            raise ValueError("the record has a value for which the template has no field")
        return b"".join([_encode(f[0], f[4], f[3], values[f[0]]) for f in self.fields])


class Exporter:
    """`send` sends one message, or raises an exception. No message is longer than `size`, or than 1023
    octets. Each template is sent before its first record, and again after `repeat` messages of its
    records; with 0, never again. The Sequence Number counts messages, in 8 or 16 bits."""

    def __init__(
        self, send: "Callable[[bytes], object]", size: int, repeat: int, sequence_bits: int = 8
    ) -> None:
        if repeat < 0 or sequence_bits not in (8, 16):
            raise ValueError("repeat must be 0 or more, and sequence_bits 8 or 16")
        self._send, self._size, self._repeat = send, min(size, _MAX_MESSAGE), repeat
        self._width = sequence_bits // 8
        self._sequence = 0
        self._lasts_for: dict[Template, int] = {}
        self._gathering: Template | None = None
        self._sets = bytearray()
        self._set = 0
        self._is_sealed = False

    def add(self, template: Template, values: "Mapping[str, object]") -> None:
        """Gather a record, with each field's value as it is to be sent. A message leaves when it is
        full, or when a record of another template comes. The record is taken unless this raises.
        If `send` has raised, the next call sends the same message again."""
        record = template.pack(values)
        announced = _SET_HEADER + 2 + len(template.specifiers)
        for set_id, length in (_TEMPLATE_SET, announced), (template.id, _SET_HEADER + len(record)):
            if length > min(_MAX_SET, self._room(set_id)):
                raise TooLargeError(f"a Set of {length} octets does not fit")
        if self._gathering is not template or self._is_sealed:
            self.flush()
            if not self._lasts_for.get(template):  # 8.2
                start = bytes((_TEMPLATE_SET, announced, template.id, len(template.fields)))
                self._send_message(_TEMPLATE_SET, start + template.specifiers)
                self._lasts_for[template] = self._repeat or 1
            self._gathering, self._is_sealed = template, False
        if self._needs_set(len(record)):
            self._set = len(self._sets)
            self._sets.extend(bytes((template.id, _SET_HEADER)))
        self._sets.extend(record)
        self._sets[self._set + 1] += len(record)
        if self._is_full(template, len(record)):
            try:  # noqa: SIM105  # MicroPython has no contextlib
                self.flush()
            except Exception:  # the record is taken, and the next call tries again
                pass

    def flush(self) -> None:
        """Send what has been gathered, if anything."""
        template = self._gathering
        if template:
            self._is_sealed = True  # it may have arrived even if this fails
            self._send_message(template.id, bytes(self._sets))
            self._gathering, self._sets = None, bytearray()
            if self._repeat and template in self._lasts_for:
                self._lasts_for[template] -= 1

    def announce(self) -> None:
        """Have each template sent again, before its next message is begun."""
        self._lasts_for = {}

    def _room(self, set_id: int) -> int:
        return self._size - 2 - self._width - (set_id > _FIRST_DATA_SET)

    def _needs_set(self, length: int) -> bool:
        return not self._sets or len(self._sets) - self._set + length > _MAX_SET

    def _is_full(self, template: Template, length: int) -> bool:
        needed = length + (_SET_HEADER if self._needs_set(length) else 0)
        return len(self._sets) + needed > self._room(template.id)

    def _send_message(self, set_id: int, sets: bytes) -> None:
        """6.1"""
        first = _LOOKUP_TEMPLATE if set_id == _TEMPLATE_SET else _LOOKUP_FIRST_DATA_SET
        rest = self._sequence.to_bytes(self._width, "big")
        if set_id > _FIRST_DATA_SET:
            first, rest = _E1 | _LOOKUP_EXTENDED, rest + bytes((set_id,))
        first |= _E2 if self._width == 2 else 0
        self._send(struct.pack(">H", first << 8 | 2 + len(rest) + len(sets)) + rest + sets)
        self._sequence = (self._sequence + 1) % (1 << 8 * self._width)
