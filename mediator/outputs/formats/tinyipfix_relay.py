"""The relay of RFC 8272 figure 16: a session has one meter's records, message for message."""

from mediator.model.state import DataSet
from mediator.model.template import Layout
from mediator.outputs.context import Context
from mediator.outputs.formats.numbering import MeterNumbering
from mediator.outputs.parcel import Parcel
from mediator.wire.tinyipfix.writer import (
    MAX_SET_CONTENT,
    TEMPLATE_IDS,
    misfit,
    write_data,
    write_template,
)


class Relay:
    """Writes one meter's templates and records as that meter might have."""

    def __init__(self, context: Context, refresh: tuple[float, float]) -> None:
        """Templates are sent again after the seconds or the messages in `refresh`."""
        self._context, self._refresh = context, refresh
        self._told: dict[int, Layout] = {}
        self._ids: dict[int, int] = {}
        """For each of the meter's Template IDs, this has the one that it leaves with."""
        self._numbering = MeterNumbering(context)
        self._until_refresh = self._stale_at = 0.0

    def add(
        self, data_set: DataSet, layout: Layout, records: list[bytes], parcel: Parcel, now: float
    ) -> None:
        """Write a Data Set, whose layout and records are given with any added fields."""
        if cause := misfit(layout):
            self._context.skip(data_set.meter, len(records), cause)
            return
        if self._until_refresh <= 0 or now >= self._stale_at:
            self._told.clear()  # Section 8.2 has the templates sent again.
            seconds, self._until_refresh = self._refresh
            self._stale_at = now + seconds
        template_id = self._id_for(data_set.template_id)
        if self._told.get(template_id) is not layout:
            number = self._numbering.for_template()
            template = write_template("rfc8272", number, template_id, layout)
            parcel.add(template, data_set, essential=True)
            self._told[template_id] = layout
        most = MAX_SET_CONTENT // layout.record_length
        for at in range(0, len(records), most):
            number = self._numbering.for_records(data_set, now)
            some = b"".join(records[at : at + most])
            parcel.add(write_data("rfc8272", number, template_id, some), data_set)
            self._until_refresh -= 1

    def _id_for(self, own: int) -> int:
        """A template keeps its ID if that can be expressed and is free. Otherwise it gets the highest
        free one, or else that of the oldest template (RFC 7119 section 4.1)."""
        if own not in self._ids:
            taken = set(self._ids.values())
            free = [each for each in TEMPLATE_IDS if each not in taken]
            if own in free:
                self._ids[own] = own
            elif free:
                self._ids[own] = free[-1]
            else:
                self._ids[own] = self._ids.pop(next(iter(self._ids)))
        return self._ids[own]
