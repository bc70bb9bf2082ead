"""TinyIPFIX messages: templates are learnt, data is forwarded or held."""

import struct
from collections.abc import Hashable, Sequence
from functools import lru_cache

from mediator.core.fleet import Fleet, RefusedError
from mediator.core.intake import Intake, Policy, Replies, Resolver
from mediator.core.meter import Meter
from mediator.core.tinyipfix import data
from mediator.core.tinyipfix.templates import learn_templates
from mediator.model.template import FIRST_TEMPLATE_ID, Layout
from mediator.wire.errors import MalformedError
from mediator.wire.tinyipfix import dialects
from mediator.wire.tinyipfix.dialects import DIALECTS, Dialect
from mediator.wire.tinyipfix.header import TEMPLATE_SET, Header, read_header, split_datagram
from mediator.wire.tinyipfix.shortcut import Shortcut, shortcut_for

_LIKENESSES = 4096


class TinyIpfixIntake(Intake):
    def __init__(self, fleet: Fleet, policy: Policy, resolve: Resolver) -> None:
        super().__init__(fleet, policy, resolve)
        self._by_sender: dict[Hashable, Meter] = {}
        self._by_likeness: dict[Hashable, Shortcut] = {}
        fleet.shortcuts.append(self._by_sender)

    def close(self) -> None:
        self.fleet.shortcuts[:] = [s for s in self.fleet.shortcuts if s is not self._by_sender]

    def receive(self, senders: Sequence[Hashable], datagrams: Sequence[bytes], now: int) -> Replies:
        """The hot loop. See `shortcut`; whatever does not match one is read in full."""
        lookup, append, ledger = self._by_sender.get, self.fleet.data_sets.append, self.fleet.ledger
        usual = len(datagrams)
        number: int | None
        for sender, datagram in zip(senders, datagrams, strict=True):
            meter = lookup(sender)
            if meter is not None and (shortcut := meter.shortcut) is not None:
                unpack, lead, framing, mask, template_id, layout = shortcut
                try:
                    its_lead, sequence, its_framing, records = unpack(datagram)
                except struct.error:
                    its_lead = None
                if its_lead == lead and its_framing == framing:
                    meter.last_heard = now
                    meter.messages += 1
                    counter = meter.counter
                    following = counter.value + 1
                    if following & mask == sequence and counter.steady:
                        number = counter.value = following
                        meter.last_data = datagram
                        meter.last_data_time = now
                    else:
                        number = meter.count_data(
                            datagram, meter.last_port, sequence, mask + 1, now
                        )
                    if number is None:
                        usual -= 1
                        ledger.received += 1
                        ledger.duplicate += 1
                    else:
                        append((meter.key, meter.domain, template_id, layout, number, records))
                    continue
            usual -= 1
            self._read_datagram(sender, datagram, now)
        ledger.received += usual
        ledger.forwarded += usual
        self.fleet.close_batch(now)
        return []

    def _read_datagram(self, sender: Hashable, datagram: bytes, now: int) -> None:
        address, port = self.resolve(sender)
        ledger = self.fleet.ledger
        try:
            self.check_allowed(address)
            meter = self.find(address, port, now)
            shortcut = self._by_likeness.get(_likeness(meter, port, datagram))
            if shortcut and self._borrow(shortcut, meter, port, datagram, now):
                self._remember(meter, sender, port, shortcut)
                return
            for message in split_datagram(datagram):
                ledger.received += 1
                try:
                    shortcut = self._read_message(meter, port, message, now)
                except (MalformedError, RefusedError) as error:
                    ledger.drop(meter.key, error.reason, error, now)
                else:
                    self._remember(meter, sender, port, shortcut)
                    if shortcut and meter.domain and meter.last_data == datagram:
                        if len(self._by_likeness) >= _LIKENESSES:
                            self._by_likeness.clear()
                        self._by_likeness[_likeness(meter, port, datagram)] = shortcut
        except (MalformedError, RefusedError) as error:
            self.reject(address, error.reason, error, now)

    def _borrow(
        self, shortcut: Shortcut, meter: Meter, port: int, datagram: bytes, now: int
    ) -> bool:
        """Use what was found for a like meter, so that a restart is no slower than any other day."""
        unpack, _, framing, mask, template_id, layout = shortcut
        _, sequence, its_framing, records = unpack(datagram)
        if its_framing != framing:
            return False
        meter.last_heard = now
        meter.messages += 1
        ledger, number = (
            self.fleet.ledger,
            meter.count_data(datagram, port, sequence, mask + 1, now),
        )
        ledger.received += 1
        if number is None:
            ledger.duplicate += 1
        else:
            ledger.forwarded += 1
            self.fleet.data_sets.append(
                (meter.key, meter.domain, template_id, layout, number, records)
            )
        return True

    def _remember(
        self, meter: Meter, sender: Hashable, port: int, shortcut: Shortcut | None
    ) -> None:
        """A meter has one shortcut, for the sender and the listener that were last heard."""
        if self._by_sender.get(sender) is not meter:
            for shortcuts in self.fleet.shortcuts if meter.sender else ():
                if shortcuts.get(meter.sender) is meter:
                    del shortcuts[meter.sender]
            if meter.domain:
                self._by_sender[sender] = meter
                meter.sender = sender
        if not meter.last_data:
            meter.last_port = port
        meter.shortcut = shortcut if port == meter.last_port else None

    def _read_message(self, meter: Meter, port: int, message: bytes, now: int) -> Shortcut | None:
        header = read_header(message)
        fixed = data.fixed_dialect(meter, self.policy.dialect)
        known = fixed or DIALECTS.get(meter.templates_of(port).dialect or "")
        meter.last_heard = now
        meter.messages += 1
        announcement = dialects.read_announcement(
            message, header, (fixed,) if fixed else dialects.ALL, known
        )
        if announcement is None:
            reading = data.read_data(meter, port, message, header, fixed)
            if data.admit_by_data(self.fleet, meter, port, reading, now):
                data.release_held(self.fleet, meter, fixed, now)
            self._pass_on(meter, port, message, header, reading, now)
            return _shortcut_after(message, header, reading)
        if learn_templates(self.fleet, meter, port, header, announcement, now):
            data.release_held(self.fleet, meter, fixed, now)
        dialect, others = announcement.dialect, announcement.other_sets
        if others:  # RFC 8272 forbids other Sets beside templates, but their meaning is plain
            reading = data.match_sets(meter, port, message, header, dialect, others)
            if reading.fitting or reading.rest:
                self._pass_on(meter, port, message, header, reading, now)
                return None
            for error in reading.skipped:
                self.fleet.ledger.skip(meter.key, error.reason, error, now)
        self.fleet.ledger.template += 1
        template_id = announcement.templates[0].id
        return _expected_shortcut(
            dialect, header.modulus, template_id, meter.layout(port, template_id)
        )

    def _pass_on(
        self,
        meter: Meter,
        port: int,
        message: bytes,
        header: Header,
        reading: data.Reading,
        now: int,
    ) -> None:
        ledger = self.fleet.ledger
        number = meter.count_data(message, port, header.sequence, header.modulus, now)
        if number is None:
            ledger.duplicate += 1
            return
        data.forward(self.fleet, meter, port, reading, number, now)
        if reading.rest is None:
            ledger.forwarded += 1
        else:
            ledger.tell("warning", "data held for a template", meter.key, now, cause=reading.why)
            self.fleet.hold(meter, port, number, reading.rest, now)


def _likeness(meter: Meter, port: int, datagram: bytes) -> Hashable:
    """All that the reading of a datagram depends on, but for its framing."""
    rule, own = meter.rule, meter.templates_of(port) if meter.other_ports else None
    shared = (
        (rule.dialect, *rule.templates.items())
        if rule and (rule.dialect or rule.templates)
        else None
    )
    return meter.templates, own, shared, len(datagram), datagram[:2]


def _shortcut_after(message: bytes, header: Header, reading: data.Reading) -> Shortcut | None:
    if len(reading.fitting) != 1 or reading.dialect is None:
        return None
    each, layout, records = reading.fitting[0]
    start = header.size + 2 * reading.dialect.data_set_header
    if start + len(records) != len(message) or header.set_id == TEMPLATE_SET:
        return None
    return shortcut_for(message, header, start, each.id, layout)


@lru_cache(maxsize=1024)
def _expected_shortcut(
    dialect: Dialect, modulus: int, template_id: int, layout: Layout | None
) -> Shortcut | None:
    """Guess that single records follow, so that a whole fleet can start at full speed."""
    if layout is None or (not dialect.data_set_header and template_id != FIRST_TEMPLATE_ID):
        return None
    record = bytes(layout.record_length)
    try:
        message = dialects.write_data(dialect, 0, template_id, record, wide=modulus > 256)
    except ValueError:
        return None
    return shortcut_for(
        message, read_header(message), len(message) - len(record), template_id, layout
    )
