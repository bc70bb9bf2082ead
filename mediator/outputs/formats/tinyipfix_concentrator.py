"""The concentrator of RFC 8272 section 5: one session for all meters, many records to a message.

A TinyIPFIX header names no domain, so each record ends in its observationDomainId, as section 6.1
suggests. Records keep their order. So a message can stand in the parcel for its first Data Set:
if it does not arrive, sending starts again there, and nothing behind it is passed over.
"""

import zlib
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from mediator.model.state import DataSet
from mediator.model.template import Layout
from mediator.outputs.context import Context
from mediator.outputs.formats.numbering import Numbering
from mediator.outputs.parcel import Parcel
from mediator.wire.ipfix.messages import OBSERVATION_DOMAIN_ID
from mediator.wire.tinyipfix.writer import TEMPLATE_IDS, GrowingMessage, misfit, write_template

_ORIGINAL_OBSERVATION_DOMAIN_ID = 405


class _Plan(NamedTuple):
    layout: Layout
    """The records leave with this."""
    kept: tuple[slice, ...] | None
    """If some of their fields are left out, these are the others."""


@lru_cache(maxsize=1024)
def _plan_for(layout: Layout) -> _Plan:
    """A record must leave with one observationDomainId, and it must be ours, for those of two
    earlier concentrators may be equal. The first one in a cascade is kept as
    originalObservationDomainId, which is never changed (RFC 7119 section 6.1)."""
    fields = layout.fields
    is_id = [field[:2] == OBSERVATION_DOMAIN_ID[:2] for field in fields]
    if any(is_id) and any(field[:2] == (0, _ORIGINAL_OBSERVATION_DOMAIN_ID) for field in fields):
        starts = list(accumulate((field.length for field in fields), initial=0))
        others = [at for at in range(len(fields)) if not is_id[at]]
        kept = tuple(slice(starts[at], starts[at + 1]) for at in others)
        return _Plan(Layout.of((*(fields[at] for at in others), OBSERVATION_DOMAIN_ID)), kept)
    renamed = (
        field._replace(number=_ORIGINAL_OBSERVATION_DOMAIN_ID) if is_id[at] else field
        for at, field in enumerate(fields)
    )
    return _Plan(Layout.of((*renamed, OBSERVATION_DOMAIN_ID)), None)


@dataclass(slots=True)
class _Template:
    id: int
    layout: Layout
    until_refresh: float = 0
    """It is sent again after so many more messages with its records (section 8.2)."""
    stale_at: float = 0
    last_used_by: int | None = None
    """This is the number of the last message with its records."""


class Concentrator:
    """Packs the records of all meters into as few messages as their order allows."""

    def __init__(self, context: Context, refresh: tuple[float, float], limit: int | None) -> None:
        """A template is sent again after the seconds or the messages in `refresh`. A message has at
        most `limit` octets, unless one record needs more."""
        self._context, self._refresh, self._limit = context, refresh, limit
        self._templates: dict[Layout, _Template] = {}
        """The one that has gone unused for longest comes first."""
        self._numbering = Numbering()
        self._message: GrowingMessage | None = None
        self._packet = b""
        """This is that message as it stands in a parcel."""

    def add(
        self, data_set: DataSet, layout: Layout, records: list[bytes], parcel: Parcel, now: float
    ) -> None:
        """Write a Data Set, whose layout and records are given with any added fields."""
        cause = misfit(layout)
        if not cause:
            layout, kept = _plan_for(layout)
            if cause := misfit(layout):
                cause = f"with observationDomainId, {cause}"
        if cause:
            self._context.skip(data_set.meter, len(records), cause)
            return
        if kept:
            records = [b"".join([record[at] for at in kept]) for record in records]
        template, domain = self._template_for(layout), data_set.domain.to_bytes(4)
        for record in records:
            self._add_record(record + domain, template, data_set, parcel, now)

    def _add_record(
        self, record: bytes, template: _Template, data_set: DataSet, parcel: Parcel, now: float
    ) -> None:
        # A message can grow only while it is the last packet of a parcel that has yet to be sent.
        is_open = parcel.packets and parcel.packets[-1] is self._packet
        message = self._message if is_open else None
        is_due = template.until_refresh <= 0 or now >= template.stale_at
        may_join = message and (template.last_used_by == message.sequence or not is_due)
        if message and may_join and message.take(template.id, record):
            parcel.packets[-1] = self._packet = message.octets()
        else:
            if is_due:
                number = self._numbering.for_template()
                announcement = write_template("rfc8272", number, template.id, template.layout)
                parcel.add(announcement, data_set, essential=True)
                seconds, template.until_refresh = self._refresh
                template.stale_at = now + seconds
            message = GrowingMessage(self._numbering.for_data(), template.id, record, self._limit)
            self._message, self._packet = message, message.octets()
            parcel.add(self._packet, data_set)
        if template.last_used_by != message.sequence:
            template.last_used_by = message.sequence
            template.until_refresh -= 1

    def _template_for(self, layout: Layout) -> _Template:
        """Meters share a template if they have the same fields, whatever their own IDs."""
        template = self._templates.pop(layout, None) or _Template(self._free_id(layout), layout)
        self._templates[layout] = template
        return template

    def _free_id(self, layout: Layout) -> int:
        """The ID follows from the fields, so that each session is likely to choose the same. The
        next gateway keeps a sender's templates, and would misread data under a changed ID if the
        new template were lost. With all IDs taken, the longest unused gives way."""
        if len(self._templates) == len(TEMPLATE_IDS):
            return self._templates.pop(next(iter(self._templates))).id
        taken = {each.id for each in self._templates.values()}
        first = zlib.crc32(layout.packed) % len(TEMPLATE_IDS)
        ids: list[int] = [*TEMPLATE_IDS[first:], *TEMPLATE_IDS[:first]]
        return next(each for each in ids if each not in taken)
