"""DTP/DIA packets: each sender and Data Source Identifier is a meter."""

import zlib
from collections.abc import Hashable, Sequence

from mediator.core.fleet import RefusedError
from mediator.core.intake import Intake, Replies
from mediator.core.meter import Meter
from mediator.model.identity import Identity
from mediator.model.state import DataSet
from mediator.trouble import kinds
from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.dtpdia.framing import split_datagram
from mediator.wire.dtpdia.packets import Packet
from mediator.wire.dtpdia.records import to_record
from mediator.wire.errors import MalformedError

_REMEMBERED = 16
_ENTRY = 8  # 4 octets of time, then 4 of a hash of the content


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
        meter.last_heard = now
        meter.messages += 1
        if packet.type in (dtpdia.INFO, dtpdia.SPEC):
            self._describe(meter, packet)
            return b""
        fleet.heard_instrument(address)
        meter.last_port, meter.last_data_time, self._needs_hint = port, now, False
        # There are no Sequence Numbers, so the counter only notes that data has come.
        if not meter.counter.has_counted:
            meter.counter.count_data(0, 1, 1, 0, is_copy=False)
            fleet.note_first_data(meter)
        self._forward(meter, packet, now)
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

    def _forward(self, meter: Meter, packet: Packet, now: int) -> None:
        fleet = self.fleet
        time, is_correction = None, False
        if packet.timestamp is not None:
            time = dtpdia.nearest_time(packet.timestamp, now // 1000)
            content = repr((packet.value, packet.text, packet.accuracy)).encode()
            entry = time.to_bytes(4) + zlib.crc32(content).to_bytes(4)
            # `last_data` holds the latest content for each recent timestamp.
            recent = [
                meter.last_data[at : at + _ENTRY] for at in range(0, len(meter.last_data), _ENTRY)
            ]
            others = [each for each in recent if each[:4] != entry[:4]]
            is_correction = len(others) < len(recent)
            if entry in recent or (is_correction and not self.policy.corrections):
                fleet.ledger.duplicate += 1
                meter.counter.duplicated += 1
                return
            meter.last_data = b"".join([*others, entry][-_REMEMBERED:])
        enterprise = fleet.directory.instrument_enterprise
        template_id, layout, record = to_record(packet, time, is_correction, enterprise)
        fleet.data_sets.append(
            DataSet(meter.identity, meter.domain, template_id, layout, meter.messages, record)
        )
        fleet.ledger.forwarded += 1
