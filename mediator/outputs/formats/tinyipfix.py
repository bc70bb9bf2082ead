"""The relay of RFC 8272 figure 16: one meter's records, in the RFC's own dialect."""

from typing import Any

from mediator.model.state import DataSet, Entry
from mediator.model.template import FIRST_TEMPLATE_ID, Layout
from mediator.notation.settings import Count
from mediator.outputs.context import RefreshKeys
from mediator.outputs.formats.base import Encoder
from mediator.outputs.formats.numbering import MeterNumbering, note_earlier_losses
from mediator.outputs.parcel import Parcel
from mediator.wire.tinyipfix.writer import MAX_SET_CONTENT, misfit, write_data, write_template

_IDS = range(FIRST_TEMPLATE_ID, FIRST_TEMPLATE_ID + 128)
"""TinyIPFIX can express only these of IPFIX's Template IDs."""


class TinyIpfixEncoder(Encoder):
    """Writes one meter's templates and records as that meter might have, with a counter of its
    own."""

    class Keys(RefreshKeys, Encoder.Keys):
        max_sessions: Count = 500
        """Of a TinyIPFIX relay, which needs one for each meter."""

    keys: Keys
    schemes = frozenset(("udp", "tcp", "tls", "sctp"))

    @staticmethod
    def meter_sessions(keys: Keys) -> int:
        """The header names no domain, so the session is the meter."""
        return keys.max_sessions

    output_starts = staticmethod(note_earlier_losses)

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._told: dict[int, Layout] = {}
        self._ids: dict[int, int] = {}
        """For each of the meter's Template IDs, this has the one that it leaves with."""
        self._numbering = MeterNumbering(self.context)
        self._until_refresh = self._stale_at = 0.0

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        for data_set in entry.data_sets:
            if self._until_refresh <= 0 or now >= self._stale_at:
                self._told.clear()  # Section 8.2 has the templates sent again.
                seconds, self._until_refresh = self.keys.refresh(self.lossy)
                self._stale_at = now + seconds
            if cause := misfit(data_set.layout):
                self.context.skip(data_set.meter, data_set.record_count, cause)
            else:
                self._encode_set(data_set, parcel, now)

    def _id_for(self, own: int) -> int:
        """A template keeps its ID if that can be expressed and is free. Otherwise it gets the highest
        free one, or else that of the oldest template (RFC 7119 section 4.1)."""
        if own not in self._ids:
            taken = set(self._ids.values())
            free = [each for each in _IDS if each not in taken]
            if own in free:
                self._ids[own] = own
            elif free:
                self._ids[own] = free[-1]
            else:
                self._ids[own] = self._ids.pop(next(iter(self._ids)))
        return self._ids[own]

    def _encode_set(self, data_set: DataSet, parcel: Parcel, now: float) -> None:
        layout = data_set.layout
        template_id = self._id_for(data_set.template_id)
        if self._told.get(template_id) is not layout:
            template = write_template(
                "rfc8272", self._numbering.for_template(), template_id, layout
            )
            parcel.add(template, data_set, essential=True)
            self._told[template_id] = layout
        most = MAX_SET_CONTENT // layout.record_length
        for at in range(0, data_set.record_count, most):
            some = layout.between(data_set.records, at, at + most)
            number = self._numbering.for_records(data_set, now)
            parcel.add(write_data("rfc8272", number, template_id, some), data_set)
            self._until_refresh -= 1
