"""The DTP/DIA retranslator: instruments' packets go on with their identifiers untouched."""

import math
from collections.abc import Collection, Iterator
from typing import Any

from mediator.model.identity import Identity
from mediator.model.state import Entry
from mediator.notation.keys import Remark
from mediator.notation.settings import Interval
from mediator.outputs.formats.base import Encoder
from mediator.outputs.parcel import Parcel
from mediator.trouble import kinds
from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.dtpdia.framing import PacketFramer
from mediator.wire.dtpdia.records import to_packet

_OFFER_TIMEOUT = 3
_ANSWER_ENDS_AFTER = 0.25
"""An answer may take several Device Requests, and nothing marks the last."""
_MOST_REQUESTED = 100_000
_READ_WITHOUT_OFFER = 1024
_NOTHING_WANTED_FOR = 60


class DtpDiaEncoder(Encoder):
    """Turns instruments' records back into packets. With `offer`, it first asks the collector which
    sources it wants."""

    class Keys(Encoder.Keys):
        offer: bool = False
        """Send an Offer To Identify, and then only the sources that the collector requests."""
        offer_timeout: Interval | None = None
        """How long to wait for a request before sending every source. Default: 3s."""

        def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
            if self.offer and set(schemes) == {"udp"}:
                yield "offer", "DTP/DIA forbids this over udp; use tcp or tls"
            if self.offer_timeout and not self.offer:
                yield "offer_timeout", "this needs offer: true"

    keys: Keys
    schemes = frozenset(("udp", "tcp", "tls"))
    port = dtpdia.PORT

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._framer, self._octets_heard = PacketFramer(may_be_wrapped=False), 0
        self._requested: set[int] = set()
        self._selects_from = math.inf
        """Until the collector's answer is whole, every source is sent."""
        self._deadline = self._unwanted_since = math.inf
        self._has_sent = False
        self._owners: dict[int, tuple[Identity | None, Identity | None]] = {}
        """For each identifier, this has the meter that had it last, and the one before."""

    def greet(self, parcel: Parcel, now: float) -> None:
        if self.keys.offer and not self.lossy:  # Section 4 forbids it over UDP.
            parcel.packets.append(dtpdia.offer_to_identify())
            self.ready_at = self._deadline = now + (self.keys.offer_timeout or _OFFER_TIMEOUT)

    def greeted(self) -> None:
        if self._deadline < math.inf and not self._requested:
            self.context.reporter.report(kinds.OFFER_IGNORED)

    def heard(self, octets: bytes, now: float) -> None:
        if self.lossy or (not self.keys.offer and self._octets_heard > _READ_WITHOUT_OFFER):
            return
        self._octets_heard += len(octets)
        packets = (dtpdia.read_packet(f) for f in self._framer.feed(octets) if isinstance(f, bytes))
        new = {source for each in packets for source in dtpdia.requested(each)} - self._requested
        if not new or len(self._requested) >= _MOST_REQUESTED:
            return
        if not self.keys.offer:
            self.context.reporter.report(kinds.REQUESTS_IGNORED)
            return
        self.context.reporter.report(kinds.SOURCES_REQUESTED)
        self._requested |= new
        if now < self._selects_from:
            self._selects_from = now + _ANSWER_ENDS_AFTER
            self.ready_at = min(self._selects_from, self._deadline + _ANSWER_ENDS_AFTER)

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        for data_set in entry.data_sets:
            meter = data_set.meter
            try:
                if not meter.is_instrument:
                    raise ValueError("only DTP/DIA records have a Data Source Identifier")
                packet = to_packet(data_set.layout, data_set.records)
                if now >= self._selects_from and packet.source not in self._requested:
                    self._leave_out(meter, now)
                    continue
                parcel.add(dtpdia.write_packet(packet), data_set)
                self._has_sent = True
                self._note_owner(packet.source, meter)
            except ValueError as error:
                self.context.skip(meter, data_set.record_count, str(error))

    def _note_owner(self, source: int, meter: Identity) -> None:
        """The collector sees one sender, so it takes two instruments with one identifier for one."""
        owner, before = self._owners.get(source, (None, None))
        if owner == meter:
            return
        describe = self.context.directory.describe_series
        if owner and describe(owner).name == describe(meter).name:
            return  # It is one source, which has come by another route.
        self._owners[source] = meter, owner
        if before:  # A single change is only an instrument with a new address.
            cause = (
                f"{owner} has this identifier too, so the collector mixes their readings, and may "
                "drop some as repeats; give each instrument its own"
            )
            self.context.reporter.report(kinds.MISLEADS, cause=f"{meter}: {cause}")

    def _leave_out(self, meter: Identity, now: float) -> None:
        """Leave out a source that the collector has not requested. That is no fault, unless it
        leaves nothing to get through."""
        self._unwanted_since = min(self._unwanted_since, now)
        if self._has_sent or now < self._unwanted_since + _NOTHING_WANTED_FOR:
            self.context.leave_out(meter, 1, "the collector has not requested this source")
        else:
            self.context.skip(meter, 1, "the collector requests only sources that send nothing")
