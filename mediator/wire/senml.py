"""SenML packs (RFC 8428) in JSON and CBOR, with the version bits of RFC 9100."""

import base64
import json
import re
from collections.abc import Callable
from decimal import Decimal
from functools import cached_property
from typing import Any

from mediator.wire.errors import MalformedError

Record = dict[str, Any]

BASE_VERSION = 10
SECONDARY_UNITS_VERSION = 26
ABSOLUTE_TIME = 2**28
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9:./_-]*")
CBOR_PACK = re.compile(rb"(?:[\x81-\x97]|\x98.|\x99..)[\xa1-\xb7]\x21[\x60-\x79]", re.DOTALL)
"""The start of a pack whose first label is the base name, as in those that we write."""

_FEATURES = ("Reserved0", "Reserved1", "Reserved2", "Reserved3", "Secondary Units")
_NUMBER = (int, float, Decimal)
_TOO_LARGE = 1e308
_CBOR_ARRAY, _CBOR_MAP = 0x80, 0xA0
# Each label with its number in CBOR and its type.
_LABELS: dict[str, tuple[int | str, type | tuple[type, ...]]] = {
    "bver": (-1, int),
    "bn": (-2, str),
    "bt": (-3, _NUMBER),
    "bu": (-4, str),
    "bv": (-5, _NUMBER),
    "bs": (-6, _NUMBER),
    "n": (0, str),
    "u": (1, str),
    "v": (2, _NUMBER),
    "vs": (3, str),
    "vb": (4, bool),
    "s": (5, _NUMBER),
    "t": (6, _NUMBER),
    "ut": (7, _NUMBER),
    "vd": (8, str),
    "vlo": ("vlo", str),  # LwM2M's object link, which has no number
}
_BY_NUMBER = {number: label for label, (number, _) in _LABELS.items()}
VALUES = ("v", "vs", "vb", "vd", "vlo")


def escape_name(text: str) -> str:
    """A character that names may not hold becomes `_` and its UTF-8 in hex."""
    return re.sub(r"[^A-Za-z0-9:./_-]", lambda match: "_" + match[0].encode().hex(), text)


def _base64(octets: bytes) -> str:
    return base64.urlsafe_b64encode(octets).rstrip(b"=").decode()


_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False)


class JsonWriter:
    """Writes a pack in pieces, so that what does not change is written once.

    A record is an `opening` and a `closing`.
    """

    @staticmethod
    def opening(fields: Record, label: str) -> bytes:
        """A record with these fields and one more, up to that one's value."""
        return _ENCODER.encode({**fields, label: 0}).encode()[:-2]

    @staticmethod
    def closing(value: object) -> bytes:
        if type(value) in (int, float):
            return b"%r}" % value
        return (_ENCODER.encode(_base64(value) if type(value) is bytes else value) + "}").encode()

    @staticmethod
    def merged(first: bytes, second: bytes) -> bytes:
        """One record with the fields of two."""
        return b"%b,%b" % (first[:-1], second[1:])

    @staticmethod
    def pack(records: list[bytes]) -> bytes:
        return b"[%b]" % b",".join(records)


class CborWriter:
    """As `JsonWriter`. A record has fewer than 24 fields, so its first octet counts them."""

    def opening(self, fields: Record, label: str) -> bytes:
        return self.closing({_LABELS[k][0]: v for k, v in {**fields, label: 0}.items()})[:-1]

    @cached_property
    def closing(self) -> Callable[[object], bytes]:
        import cbor2  # noqa: PLC0415  # a megabyte that most gateways never use

        return cbor2.dumps

    @staticmethod
    def merged(first: bytes, second: bytes) -> bytes:
        return b"%c%b%b" % (first[0] + second[0] - _CBOR_MAP, first[1:], second[1:])

    def pack(self, records: list[bytes]) -> bytes:
        length = self.closing(len(records))  # an array's head is that, with another major type
        return b"%c%b%b" % (length[0] | _CBOR_ARRAY, length[1:], b"".join(records))


def from_cbor(record: dict[object, object]) -> Record:
    """With the labels and the data value that JSON would have."""
    labelled = {
        k if isinstance(k, str) else _BY_NUMBER.get(k, "") if type(k) is int else "": v
        for k, v in record.items()
    }
    if isinstance(octets := labelled.get("vd"), bytes):
        labelled["vd"] = _base64(octets)
    return labelled


def has_labels(record: Record) -> bool:
    return not _LABELS.keys().isdisjoint(record)


class Resolver:
    """Resolves the records of one pack (section 4.6), in their order."""

    def __init__(self, now: float, *, any_name: bool = False) -> None:
        self._now, self._any_name = now, any_name
        self._base: Record = {}
        self._number = 0

    def resolve(self, record: Record) -> Record | None:
        """None if it has only base fields. Raises MalformedError."""
        self._number += 1
        base, number = self._base, self._number
        _check_labels(record, number)
        version: Any = base.setdefault("bver", record.get("bver", BASE_VERSION))
        _check_version(record.get("bver", version), version)
        base.update((k, v) for k, v in record.items() if k in _LABELS and k.startswith("b"))
        if not any(label in _LABELS and not label.startswith("b") for label in record):
            return None
        resolved: Record = {"bver": version} if version > BASE_VERSION else {}
        name = resolved["n"] = base.get("bn", "") + record.get("n", "")
        if not (self._any_name or is_name(name)):
            raise _invalid(number, f"{name!r} is not a valid name")
        if unit := record.get("u", base.get("bu")):
            resolved["u"] = unit
        time = _sum(base.get("bt", 0), record.get("t", 0))
        resolved["t"] = time if time >= ABSOLUTE_TIME else self._now + time
        resolved.update((label, record[label]) for label in VALUES if label in record)
        if "ut" in record:
            resolved["ut"] = _sum(0, record["ut"])
        if "v" in record or ("bv" in base and not any(label in record for label in VALUES)):
            resolved["v"] = _sum(base.get("bv", 0), record.get("v", 0))
        if "s" in record or "bs" in base:
            resolved["s"] = _sum(base.get("bs", 0), record.get("s", 0))
        count = sum(label in resolved for label in VALUES)
        if count > 1 or (count == 0 and "s" not in resolved):
            raise _invalid(number, f"it has {count} values, and must have one or a sum")
        if not all(abs(resolved.get(label, 0)) < _TOO_LARGE for label in ("t", "v", "s")):
            raise _invalid(number, "a number is out of range")
        return resolved


def is_name(name: str) -> bool:
    """LwM2M's names are paths, which start with a slash."""
    return bool(NAME.fullmatch(name.removeprefix("/")))


def _sum(base: float | Decimal, value: float | Decimal) -> float:
    """CBOR's decimal fractions and bigfloats are added exactly, and rounded once."""
    if not (isinstance(base, Decimal) or isinstance(value, Decimal)):
        return base + value
    exact = Decimal(base) + Decimal(value)
    return int(exact) if exact == exact.to_integral_value() and abs(exact) < 2**64 else float(exact)


def _check_labels(record: Record, number: int) -> None:
    for label, value in record.items():
        if label.endswith("_"):
            raise _invalid(number, f"the must-understand field {label!r} is not known")
        if label in _LABELS:
            kind = _LABELS[label][1]
            if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
                raise _invalid(number, f"{label} has the wrong type")
            if isinstance(value, _NUMBER) and not (-_TOO_LARGE < value < _TOO_LARGE):
                raise _invalid(number, f"{label} is not a finite number")


def _check_version(version: int, of_pack: int) -> None:
    if version != of_pack or version < 1:
        raise MalformedError("invalid_senml", "all records must have the same positive bver")
    if version <= BASE_VERSION or version == SECONDARY_UNITS_VERSION:
        return
    codes = [
        c for c in range(version.bit_length()) if (version & ~SECONDARY_UNITS_VERSION) >> c & 1
    ]
    names = [_FEATURES[c] if c < len(_FEATURES) else f"unassigned feature {c}" for c in codes[:53]]
    cause = f"needs {', '.join(names)}" if names else "lacks Reserved1 or Reserved3, the base"
    raise MalformedError("unknown_senml_feature", f"SenML version {version} {cause}")


def _invalid(number: int, cause: str) -> MalformedError:
    return MalformedError("invalid_senml", f"SenML record {number}: {cause}")
