"""Writing messages in a dialect, which is given by its name."""

from functools import lru_cache

from mediator.model.template import FIRST_TEMPLATE_ID, Layout
from mediator.wire.tinyipfix.dialects import DIALECTS
from mediator.wire.tinyipfix.header import (
    LOOKUP_DATA,
    LOOKUP_UNSHIFTED,
    MAX_MESSAGE,
    TEMPLATE_SET,
    write_message,
)

_SET_HEADER = 2
MAX_SET_CONTENT = 253
TEMPLATE_IDS = range(FIRST_TEMPLATE_ID, FIRST_TEMPLATE_ID + 128)
"""An 8-bit Set ID can express only these of IPFIX's Template IDs."""


@lru_cache(maxsize=1024)
def misfit(layout: Layout) -> str | None:
    """Say why the `rfc8272` dialect cannot carry a layout or its records, if it cannot."""
    if layout.scopes:
        return "TinyIPFIX has no Options Templates"
    if not layout.record_length:
        return "TinyIPFIX has no fields of variable length"
    if layout.record_length > MAX_SET_CONTENT:
        return f"a record of {layout.record_length} octets does not fit a Set"
    size = 2 + sum(8 if field.enterprise else 4 for field in layout.fields)
    if size > MAX_SET_CONTENT:
        return f"a template of {size} octets does not fit a Set"
    return None


def write_template(name: str, sequence: int, template_id: int, layout: Layout) -> bytes:
    """A template message. Raises ValueError for what the dialect cannot express."""
    dialect = DIALECTS[name]
    try:
        body = (template_id - dialect.id_offset).to_bytes(dialect.id_octets)
        body += len(layout.fields).to_bytes(dialect.id_octets)
        for enterprise, number, length in layout.fields:
            body += (number | (0x8000 if enterprise else 0)).to_bytes(2)
            body += length.to_bytes(dialect.length_octets)
            body += enterprise.to_bytes(4) if enterprise else b""
    except OverflowError:
        raise ValueError(
            f"template {template_id} has a number too large for {dialect.name}"
        ) from None
    if dialect.template_set_header:
        body = _with_set_header(TEMPLATE_SET, body)
    return write_message(dialect.template_lookup, sequence, body)


def write_data(name: str, sequence: int, template_id: int, records: bytes) -> bytes:
    """A data message of one Set. Raises ValueError for what the dialect cannot express."""
    dialect = DIALECTS[name]
    if not dialect.data_set_header:
        return write_message(dialect.data_lookup, sequence, records)
    body = _with_set_header(template_id - 128, records)
    return _write_sets(dialect.data_lookup, sequence, template_id, body)


class GrowingMessage:
    """A data message in the `rfc8272` dialect that takes one record after another. A record joins
    the last Set if it can, and otherwise starts a new one."""

    def __init__(self, sequence: int, template_id: int, record: bytes, limit: int | None) -> None:
        """Further records are taken while the message stays within `limit` octets."""
        self.sequence = sequence
        self._first_id = self._last_id = template_id
        self._body = bytearray(_with_set_header(template_id - 128, record))
        self._length_at = 1
        """The Length of the last Set is at this place in the body."""
        header = len(self.octets()) - len(self._body)
        self._room = min(limit or MAX_MESSAGE, MAX_MESSAGE) - header

    def take(self, template_id: int, record: bytes) -> bool:
        """Add a record, or return False if there is no room for it."""
        body = self._body
        content = body[self._length_at] - _SET_HEADER + len(record)
        joins = template_id == self._last_id and content <= MAX_SET_CONTENT
        octets = record if joins else _with_set_header(template_id - 128, record)
        if len(body) + len(octets) > self._room:
            return False
        if joins:
            body[self._length_at] += len(record)
        else:
            self._last_id, self._length_at = template_id, len(body) + 1
        body += octets
        return True

    def octets(self) -> bytes:
        return _write_sets(LOOKUP_DATA, self.sequence, self._first_id, bytes(self._body))


def _write_sets(lookup: int, sequence: int, first_id: int, body: bytes) -> bytes:
    """The message's header can name only one template, so it names that of the first Set."""
    if lookup == LOOKUP_DATA and first_id != FIRST_TEMPLATE_ID:
        return write_message(LOOKUP_UNSHIFTED, sequence, body, extended=first_id - 128)
    return write_message(lookup, sequence, body)


def _with_set_header(set_id: int, content: bytes) -> bytes:
    if len(content) > MAX_SET_CONTENT:
        raise ValueError(f"{len(content)} octets do not fit a Set, which holds {MAX_SET_CONTENT}")
    return bytes([set_id, len(content) + _SET_HEADER]) + content
