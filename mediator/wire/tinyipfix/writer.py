"""Writing messages in a dialect, which is given by its name."""

from functools import lru_cache

from mediator.model.template import FIRST_TEMPLATE_ID, Layout
from mediator.wire.tinyipfix.dialects import DIALECTS
from mediator.wire.tinyipfix.header import (
    LOOKUP_DATA,
    LOOKUP_UNSHIFTED,
    TEMPLATE_SET,
    write_message,
)

MAX_SET_CONTENT = 253
TEMPLATE_IDS = range(FIRST_TEMPLATE_ID, FIRST_TEMPLATE_ID + 128)
"""An 8-bit Set ID can express only these of IPFIX's Template IDs."""


@lru_cache(maxsize=1024)
def misfit(layout: Layout) -> str | None:
    """Say why the `rfc8272` dialect cannot carry a layout or its records, if it cannot."""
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
    lookup, extended = dialect.data_lookup, None
    if lookup == LOOKUP_DATA and template_id != FIRST_TEMPLATE_ID:
        lookup, extended = LOOKUP_UNSHIFTED, template_id - 128
    body = _with_set_header(template_id - 128, records)
    return write_message(lookup, sequence, body, extended=extended)


def _with_set_header(set_id: int, content: bytes) -> bytes:
    if len(content) > MAX_SET_CONTENT:
        raise ValueError(f"{len(content)} octets do not fit a Set, which holds {MAX_SET_CONTENT}")
    return bytes([set_id, len(content) + 2]) + content
