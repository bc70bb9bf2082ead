"""TinyIPFIX for another gateway, in the RFC's own dialect: relayed, or concentrated."""

from typing import Any

from mediator.model.state import Entry
from mediator.notation.settings import Count
from mediator.outputs.context import RefreshKeys
from mediator.outputs.formats.added import AddedKeys, extended, extended_layout
from mediator.outputs.formats.base import Encoder
from mediator.outputs.formats.numbering import note_earlier_losses
from mediator.outputs.formats.redating import redated
from mediator.outputs.formats.tinyipfix_concentrator import Concentrator
from mediator.outputs.formats.tinyipfix_relay import Relay
from mediator.outputs.parcel import Parcel
from mediator.wire.ipfix.messages import OBSERVATION_TIME_MILLISECONDS


class TinyIpfixEncoder(Encoder):
    """Appends any added fields to the records, and has them written as messages."""

    class Keys(AddedKeys, RefreshKeys, Encoder.Keys):
        max_sessions: Count = 500
        """Of a TinyIPFIX relay, which needs one for each meter. A concentrator has only one."""
        concentrate: bool = False
        """Send all meters in one session, with observationDomainId in each record."""

    keys: Keys
    schemes = frozenset(("udp", "tcp", "tls", "sctp"))
    output_starts = staticmethod(note_earlier_losses)

    @staticmethod
    def meter_sessions(keys: Keys) -> int:
        """The header names no domain, so the session is the meter, unless each record names one."""
        return 0 if keys.concentrate else keys.max_sessions

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._added, refresh = self.keys.added(), self.keys.refresh(self.lossy)
        self.is_one_series = self.keys.concentrate
        self._writer: Concentrator | Relay
        if self.keys.concentrate:
            self._writer = Concentrator(self.context, refresh, self.max_packet)
        else:
            self._writer = Relay(self.context, refresh)

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        added, arrival = self._added, entry.time.to_bytes(8)
        for data_set in entry.data_sets:
            dated = data_set
            if OBSERVATION_TIME_MILLISECONDS in added:
                dated = redated(data_set, entry.time, self.context.directory)
            layout = extended_layout(added, dated.layout)
            self._writer.add(data_set, layout, extended(added, dated, arrival), parcel, now)
