"""Reading the Sets of an IPFIX message (RFC 7011 sections 3.3 and 8)."""

import struct
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from mediator.model.template import FIRST_TEMPLATE_ID, Field, Layout
from mediator.wire.errors import MalformedError
from mediator.wire.ipfix import messages as ipfix

_WORTH_CACHING = 1024
"""Exporters repeat their templates and type records. Only Sets of up to this size are remembered."""


class Data(NamedTuple):
    """One Data Set of a message."""

    template_id: int
    layout: Layout | None
    """This is None if the template is not known."""
    records: bytes
    """These are whole records without the padding, or else all the content of the Set."""
    number: int
    """There are so many records."""


def read_sets(
    message: bytes, known: Mapping[int, Layout], *, withdraws: bool = True
) -> tuple[list[Data], Mapping[int, Layout]]:
    """Return a message's Data Sets, and the templates as they are after it. `known` is not changed.
    Over UDP nothing `withdraws` (section 8.4). Raises MalformedError."""
    found: list[Data] = []
    changed: dict[int, Layout] | None = None
    at = ipfix.HEADER.size
    while at < len(message):
        set_id, length = ipfix.SET_HEADER.unpack(message[at : at + 4].ljust(4, b"\0"))
        if not 4 <= length <= len(message) - at:
            raise MalformedError("truncated_set", f"Set {set_id} has Length {length}", at)
        content, is_small = message[at + 4 : at + length], length <= _WORTH_CACHING
        try:
            if set_id in (ipfix.TEMPLATE_SET, ipfix.OPTIONS_TEMPLATE_SET):
                known = changed = dict(known) if changed is None else changed
                read = _cached_templates if is_small else _templates
                for template_id, layout in read(set_id, content):
                    if layout:
                        changed[template_id] = layout
                    elif withdraws:
                        _withdraw(changed, set_id, template_id)
            elif layout := known.get(set_id):
                cut = _cached_whole if is_small and layout.scopes else _whole
                end, count = cut(layout, content)
                found += [Data(set_id, layout, content[:end], count)] if count else []
            elif set_id >= FIRST_TEMPLATE_ID:
                found.append(Data(set_id, None, content, 0))
        except (struct.error, IndexError, ValueError):
            cause = f"Set {set_id} ends inside a record"
            raise MalformedError("truncated_set", cause, at) from None
        at += length
    return found, known


def _withdraw(templates: dict[int, Layout], set_id: int, template_id: int) -> None:
    """A withdrawal that has its Set's ID is for all the templates of that kind (section 8.1)."""
    templates.pop(template_id, None)
    for each, layout in list(templates.items()) if template_id == set_id else ():
        if ipfix.set_id_of(layout) == set_id:
            del templates[each]


def _whole(layout: Layout, content: bytes) -> tuple[int, int]:
    """Return where the records end and the padding starts, and how many they are."""
    if step := layout.record_length:
        return len(content) - len(content) % step, len(content) // step
    ends = [spans[-1].stop for spans in layout.walk(content)]
    return ends[-1] if ends else 0, len(ends)


def _templates(set_id: int, content: bytes) -> list[tuple[int, Layout | None]]:
    """Return each Template ID with its layout, or with None if it is withdrawn."""
    found: list[tuple[int, Layout | None]] = []
    at, is_options = 0, set_id == ipfix.OPTIONS_TEMPLATE_SET
    padding_from = len(content.rstrip(b"\0"))
    while len(content) - at >= 4 and at < padding_from:
        template_id, count = struct.unpack_from("!HH", content, at)
        at += 4
        if count == 0:
            found.append((template_id, None))
            continue
        (scopes,) = struct.unpack_from("!H", content, at) if is_options else (0,)
        at += 2 * is_options
        fields = []
        for _ in range(count):
            number, length = struct.unpack_from("!HH", content, at)
            (enterprise,) = struct.unpack_from("!I", content, at + 4) if number & 0x8000 else (0,)
            at += 8 if number & 0x8000 else 4
            fields.append(Field(enterprise, number & 0x7FFF, length))
        lacks_scope = is_options and not 0 < scopes <= count  # See section 3.4.2.2.
        if template_id < FIRST_TEMPLATE_ID or lacks_scope or not any(f.length for f in fields):
            raise MalformedError("invalid_template", f"template {template_id} is not valid")
        found.append((template_id, Layout.of(fields, scopes)))
    return found


_cached_templates = lru_cache(maxsize=256)(_templates)
_cached_whole = lru_cache(maxsize=256)(_whole)
