"""DTP/DIA packets: each sender and Data Source Identifier is a meter."""

import zlib
from collections.abc import Hashable, Sequence

from mediator.core.fleet import RefusedError
from mediator.core.intake import Intake, Replies
from mediator.core.meter import Meter
from mediator.core.ports import REMEDY, Ports
from mediator.core.timestamps import Heard, Timestamps
from mediator.model.identity import Identity
from mediator.model.state import DataSet
from mediator.trouble import kinds
from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.dtpdia.framing import packet_sizes, split_datagram
from mediator.wire.dtpdia.packets import Packet
from mediator.wire.dtpdia.records import to_record
from mediator.wire.errors import MalformedError
from mediator.wire.slices import Slices

_REMEMBERED, _REMEMBERED_IF_NAMED = 32, 1024
"""So many readings of a source are remembered. One that has an item of its own may have a second
route, which brings its backlog late."""
_TURN = 4
"""A port that is back within so many of its meter's packets has not been away for a reboot."""


def _requests(sources: Sequence[str]) -> bytes:
    return b"".join(dtpdia.device_requests([dtpdia.parse_source(text) for text in sources]))


class DtpDiaIntake(Intake):
    """Turns one listener's DTP/DIA packets into records, and asks instruments for the sources that
    the configuration names."""

    _needs_hint = True
    """Until this listener has had a reading, its instruments may be waiting to be asked."""

    def receive(self, senders: Sequence[Hashable], datagrams: Sequence[bytes], now: int) -> Replies:
        replies: Replies = []
        for sender, datagram in zip(senders, datagrams, strict=True):
            address, port = self.resolve(sender)
            try:
                self.check_allowed(address)
            except RefusedError as error:
                self.reject(Identity.of(address), error.reason, error)
                continue
            empty = MalformedError("short_message", "the datagram is empty")
            for frame in split_datagram(datagram) or [empty]:
                try:
                    if isinstance(frame, MalformedError):
                        raise frame
                    reply = self._read(dtpdia.read_packet(frame), address, port, now)
                except (MalformedError, RefusedError) as error:
                    self.reject(Identity.of(address), error.reason, error)
                else:
                    self.fleet.ledger.received += 1
                    replies += [(sender, reply)] if reply else []
        self.fleet.close_batch(now)
        return replies

    def cut(self, body: bytes) -> Sequence[bytes]:
        return Slices(body, packet_sizes(body))

    def _read(self, packet: Packet, address: str, port: int, now: int) -> bytes:
        fleet = self.fleet
        if packet.type not in dtpdia.TYPE_NAMES:
            raise MalformedError("reserved_type", f"packet type {packet.type} is reserved")
        if packet.source in (dtpdia.OFFER_ID, dtpdia.REQUEST_ID):
            if packet.type == dtpdia.SPEC:
                fleet.ledger.template += 1
                return self._answer(address, port) if packet.source == dtpdia.OFFER_ID else b""
            cause = f"{dtpdia.source_text(packet.source)} is reserved; give the device another"
            raise MalformedError("reserved_identifier", cause)
        meter = self.find(address, port, now, dtpdia.source_text(packet.source))
        fleet.admit(meter)
        meter.hear(now)
        if packet.type in (dtpdia.INFO, dtpdia.SPEC):
            self._describe(meter, packet)
            return b""
        fleet.heard_through(address)
        old_port = meter.last_port
        meter.last_port, meter.last_data_time, self._needs_hint = port, now, False
        # There are no Sequence Numbers, so the counter only notes that data has come.
        if not meter.counter.has_counted:
            meter.counter.count_data(0, 1, 1, 0, is_copy=False)
            fleet.note_first_data(meter)
        is_news = self._forward(meter, packet, now)
        if old_port and old_port != port:
            self._notice_port(meter, old_port, is_news)
        return b""

    def _describe(self, meter: Meter, packet: Packet) -> None:
        fleet = self.fleet
        fleet.ledger.template += 1
        if packet.type == dtpdia.INFO and packet.text != meter.info:
            meter.info = packet.text
            fleet.mark(meter)
        elif packet.type == dtpdia.SPEC and (state := packet.data.hex()) != meter.device_state:
            if meter.device_state:
                topic, before = f"{meter.device_state} {state}", meter.device_state
                fleet.report(
                    kinds.DEVICE_STATE_CHANGED,
                    meter.identity,
                    topic=topic,
                    state=state,
                    before=before,
                )
            else:
                fleet.report(kinds.DEVICE_STATE, meter.identity, state=state)
            meter.device_state = state
            fleet.mark(meter)

    def _sources(self, address: str, port: int) -> list[str]:
        return self.fleet.directory.sources(address, port if self.policy.by_port else None)

    def _answer(self, address: str, port: int) -> bytes:
        sources = self._sources(address, port)
        if not sources:
            self.fleet.report(kinds.OFFER_NOT_ANSWERED, Identity.of(address))
        return _requests(sources)

    def prompt(self, sender: Hashable, since: int, now: int) -> bytes:
        """Return a stand-alone Device Request (section 4). It names the sources that have been
        heard too, for an instrument that was sending unasked would now send only what is named."""
        address, port = self.resolve(sender)
        sources = self._sources(address, port)
        if not sources and self._needs_hint:
            self._needs_hint = False
            self.fleet.report(kinds.NO_READING_YET, Identity.of(address))
        meters = (self.fleet.meters.get(self.identify(address, port, source)) for source in sources)
        if all(m and m.last_port == port and since <= m.last_data_time <= now for m in meters):
            return b""
        return _requests(sources)

    def _forward(self, meter: Meter, packet: Packet, now: int) -> bool:
        """Add a reading to the batch, or return False if its timestamp shows it to be a repeat."""
        fleet = self.fleet
        time, corrected = None, None
        if packet.timestamp is not None:
            time = dtpdia.nearest_time(packet.timestamp, now // 1000)
            content = zlib.crc32(repr((packet.value, packet.text, packet.accuracy)).encode())
            reading, timestamps = Heard(time, content, meter.domain), self._timestamps(meter)
            earlier, is_named = timestamps.at(time), fleet.rule_of(meter).source is not None
            # Unless the item names the source, two instruments may merely have one identifier.
            rivals = [each for each in earlier if is_named or each.domain == meter.domain]
            if _is_repeat(reading, earlier) or (rivals and not self.policy.corrections):
                fleet.ledger.duplicate += 1
                meter.counter.duplicated += 1
                return False
            timestamps.add(reading, _REMEMBERED_IF_NAMED if is_named else _REMEMBERED)
            if rivals:
                corrected = self._owner_of(rivals[0], meter)
        enterprise, owner = fleet.directory.instrument_enterprise, corrected or meter
        template_id, layout, record = to_record(packet, time, bool(corrected), enterprise)
        fleet.clocks.expect(layout)
        fleet.data_sets.append(
            DataSet(owner.identity, owner.domain, template_id, layout, owner.messages, record)
        )
        fleet.ledger.forwarded += 1
        return True

    def _timestamps(self, meter: Meter) -> Timestamps:
        """Meters with one name, or one configured domain, and one identifier are one source."""
        rule, shared = self.fleet.rule_of(meter), self.fleet.timestamps
        name = None
        if rule.name or rule.domain:
            name = rule.name or rule.domain, meter.identity.source
        if meter.timestamps is None or meter.timestamps.name != name:
            own = Timestamps(name, meter.timestamps)
            meter.timestamps = shared.setdefault(name, own) if name else own
        return meter.timestamps

    def _owner_of(self, first: Heard, meter: Meter) -> Meter:
        """Return the meter whose series a correction belongs in: that of the first reading, by
        whichever route the correction has come."""
        owner = self.fleet.domains.owners.get(first.domain)
        return owner if owner and owner.timestamps is meter.timestamps else meter

    def _notice_port(self, meter: Meter, old_port: int, is_news: bool) -> None:
        """Ports that quickly take turns, each with readings of its own, are several instruments."""
        ports = meter.ports = meter.ports or Ports()
        number = meter.messages % 2**16
        stopped_at = ports.change(old_port, number, meter.last_port)
        if not is_news or stopped_at is None or (number - stopped_at) % 2**16 > _TURN:
            ports.doubt()
        elif ports.note_sign():
            self.fleet.report(kinds.SEVERAL_EXPORTERS, meter.identity, hint=REMEDY)


def _is_repeat(reading: Heard, earlier: list[Heard]) -> bool:
    """Tell whether a reading is no news beside the earlier ones of its timestamp. A source may
    correct a reading back to an old value, but from another route that is only a late copy."""
    alike = [each for each in earlier if each.content == reading.content]
    return bool(alike) and (alike[-1] is earlier[-1] or reading not in alike)
