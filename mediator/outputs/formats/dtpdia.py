"""The DTP/DIA retranslator: instruments' readings go on with their identifiers untouched."""

from mediator.model.identity import Identity
from mediator.model.state import Entry, record_count
from mediator.outputs.formats.base import Session
from mediator.outputs.parcel import Parcel
from mediator.wire.dtpdia.packets import write_packet
from mediator.wire.dtpdia.records import to_packet


class DtpDiaSession(Session):
    schemes = frozenset(("udp", "tcp", "tls"))

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        for item in entry.items:
            meter, _, _, layout, _, records = item
            try:
                if Identity.parse(meter).source is None:
                    raise ValueError("only DTP/DIA readings have a Data Source Identifier")
                parcel.add(write_packet(to_packet(layout, records)), item)
            except ValueError as error:
                self.context.skip(meter, record_count(item), str(error))
