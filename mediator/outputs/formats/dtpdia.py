"""The DTP/DIA retranslator: instruments' packets go on with their identifiers untouched."""

from mediator.model.identity import Identity
from mediator.model.state import Entry, record_count
from mediator.outputs.formats.base import Encoder
from mediator.outputs.parcel import Parcel
from mediator.wire.dtpdia.packets import PORT, write_packet
from mediator.wire.dtpdia.records import to_packet


class DtpDiaEncoder(Encoder):
    schemes = frozenset(("udp", "tcp", "tls"))
    port = PORT

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        for data_set in entry.data_sets:
            meter, _, _, layout, _, records = data_set
            try:
                if not Identity.parse(meter).is_instrument:
                    raise ValueError("only DTP/DIA records have a Data Source Identifier")
                parcel.add(write_packet(to_packet(layout, records)), data_set)
            except ValueError as error:
                self.context.skip(meter, record_count(data_set), str(error))
