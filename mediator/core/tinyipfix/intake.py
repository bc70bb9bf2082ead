"""TinyIPFIX messages: templates are learnt, data is forwarded or held.

A shortcut spares reading a datagram in full. It is found by the datagram's sender, or else by its
likeness to one from another meter, without which a large fleet loses datagrams at each start.
"""

import struct
from collections.abc import Hashable, Sequence
from weakref import ref

from mediator.core.fleet import Fleet, RefusedError
from mediator.core.intake import Intake, Policy, Replies, Resolver
from mediator.core.meter import DUPLICATE_WITHIN, Meter
from mediator.core.tinyipfix.data import (
    DataMessage,
    admit_by_data,
    forward,
    match_sets,
    read_data,
    release_held,
)
from mediator.core.tinyipfix.exporters import notice_port
from mediator.core.tinyipfix.hints import give_hints
from mediator.core.tinyipfix.motes import Arrival, notice_motes, watch_for
from mediator.core.tinyipfix.templates import knowledge_of, learn_templates, revise_guess
from mediator.model.identity import Identity
from mediator.model.rules import NO_RULE
from mediator.trouble import kinds
from mediator.wire.errors import MalformedError
from mediator.wire.slices import Slices
from mediator.wire.tinyipfix.detection import against_guess, as_templates
from mediator.wire.tinyipfix.header import TEMPLATE_SET, Header, read_header, split_datagram
from mediator.wire.tinyipfix.shortcut import Shortcut, shortcut_for

_LIKENESSES = 4096
_LARGEST_BUNDLE = 2048


class TinyIpfixIntake(Intake):
    """Reads one listener's datagrams: by a shortcut if one fits, and otherwise in full."""

    def __init__(self, fleet: Fleet, policy: Policy, resolve: Resolver) -> None:
        super().__init__(fleet, policy, resolve)
        self._by_sender: dict[Hashable, Meter] = {}
        self._by_likeness: dict[Hashable, Shortcut] = {}
        fleet.shortcuts.append(self._by_sender)

    def close(self) -> None:
        self.fleet.shortcuts[:] = [s for s in self.fleet.shortcuts if s is not self._by_sender]

    def receive(self, senders: Sequence[Hashable], datagrams: Sequence[bytes], now: int) -> Replies:
        """This loop runs for every datagram, so it does the usual case of `_take` itself."""
        meters, data_sets, ledger = self._by_sender, self.fleet.data_sets, self.fleet.ledger
        usual, unpacked = len(datagrams), None
        for sender, datagram in zip(senders, datagrams, strict=True):
            meter = meters.get(sender)
            if meter is not None and (shortcut := meter.shortcut) is not None:
                if shortcut is not unpacked:  # Like meters share one shortcut.
                    unpack, lead, framing, mask, template_id, layout, watch = unpacked = shortcut
                try:
                    its_lead, sequence, its_framing, records = unpack(datagram)
                except struct.error:
                    its_lead = None
                if its_lead == lead and its_framing == framing:
                    counter = meter.counter
                    number = counter.value + 1
                    if (
                        number & mask == sequence
                        and counter.steady
                        and (watch is None or watch(records) == meter.ids)
                    ):
                        if now > meter.review_at:
                            meter.review(now)
                        counter.value = number
                        meter.messages += 1
                        meter.last_data = datagram
                        meter.last_heard = meter.last_data_time = now
                        who, domain = meter.identity, meter.domain
                        data_sets.append(
                            (who, domain, template_id, layout, number, records, False, ())
                        )
                    else:
                        usual -= 1
                        self._take(shortcut, meter, meter.last_port, datagram, now)
                    continue
            usual -= 1
            self._read_datagram(sender, datagram, now)
        ledger.received += usual
        ledger.forwarded += usual
        self.fleet.close_batch(now)
        return []

    def cut(self, body: bytes) -> Sequence[bytes]:
        return Slices(body, map(len, split_datagram(body)))

    def _read_datagram(self, sender: Hashable, datagram: bytes, now: int) -> None:
        address, port = self.resolve(sender)
        meter = None
        try:
            self.check_allowed(address)
            meter = self.find(address, port, now)
            meter.shortcut = None
            old_port, old_message = meter.last_port, meter.last_data
            shortcut = self._by_likeness.get(_likeness(meter, port, datagram))
            if shortcut and self._take(shortcut, meter, port, datagram, now):
                self._give(shortcut, meter, sender)
                meter.last_bundle = b""
            else:
                self._read_in_full(meter, sender, port, datagram, now)
            if old_message and meter.last_port != old_port:
                notice_port(self.fleet, meter, old_port, old_message)
        except (MalformedError, RefusedError) as error:
            self.reject(meter.identity if meter else Identity.of(address), error.reason, error)

    def _read_in_full(
        self, meter: Meter, sender: Hashable, port: int, datagram: bytes, now: int
    ) -> None:
        ledger, message = self.fleet.ledger, datagram
        # Now, for this datagram's first message will make the meter's last data seem recent.
        if port != meter.last_port or abs(now - meter.last_data_time) > DUPLICATE_WITHIN:
            meter.last_bundle = b""
        try:
            for message in split_datagram(datagram):
                ledger.received += 1
                try:
                    shortcut = self._read_message(meter, port, message, now)
                except (MalformedError, RefusedError) as error:
                    ledger.drop(meter.identity, error.reason, error)
                    continue
                if shortcut and message == datagram:
                    if len(self._by_likeness) >= _LIKENESSES:
                        self._by_likeness.clear()
                    self._by_likeness[_likeness(meter, port, datagram)] = shortcut
                    self._give(shortcut, meter, sender)
        finally:
            meter.last_bundle = b"" if message == datagram else datagram[-_LARGEST_BUNDLE:]

    def _take(self, shortcut: Shortcut, meter: Meter, port: int, datagram: bytes, now: int) -> bool:
        """Take a datagram that has the shortcut's length and lead. Return False if its framing
        differs."""
        unpack, _, framing, mask, template_id, layout, watch = shortcut
        _, sequence, its_framing, records = unpack(datagram)
        if its_framing != framing:
            return False
        fleet = self.fleet
        fleet.ledger.received += 1
        meter.hear(now)
        if not meter.counter.has_counted:
            fleet.note_first_data(meter)
        count, before = layout.count(records), meter.last_data
        number = meter.count_data(datagram, port, sequence, mask + 1, count, now)
        if number is None:
            fleet.ledger.duplicate += 1
        else:
            is_late = meter.counter.is_late(number)
            if watch and (ids := watch(records)) != meter.ids:
                if meter.ids or len(ids) > 1:
                    arrival = Arrival(datagram, before, port, now, number, is_late)
                    notice_motes(fleet, meter, ids, arrival)
                meter.ids = ids
            fleet.ledger.forwarded += 1
            fleet.data_sets.append(
                (meter.identity, meter.domain, template_id, layout, number, records, is_late, ())
            )
        return True

    def _give(self, shortcut: Shortcut, meter: Meter, sender: Hashable) -> None:
        """A meter has one shortcut, for the sender and the listener that were last heard."""
        if self._by_sender.get(sender) is not meter:
            for shortcuts in self.fleet.shortcuts if meter.sender else ():
                if shortcuts.get(meter.sender) is meter:
                    del shortcuts[meter.sender]
            self._by_sender[sender], meter.sender = meter, sender
        meter.shortcut = shortcut

    def _read_message(self, meter: Meter, port: int, message: bytes, now: int) -> Shortcut | None:
        """Returns a shortcut for its like, if it is plain data."""
        fleet, dialect = self.fleet, self.policy.dialect
        header, knowledge = read_header(message), knowledge_of(meter, port, dialect)
        meter.hear(now)
        found = as_templates(message, header, knowledge)
        if found is None:
            other = against_guess(message, header, knowledge) if knowledge.is_guess else None
            if revise_guess(fleet, meter, port, other):
                release_held(fleet, meter, dialect, now)
                knowledge = knowledge_of(meter, port, dialect)
            data = read_data(meter, port, message, header, knowledge)
            if admit_by_data(fleet, meter, port, data):
                release_held(fleet, meter, dialect, now)
            self._pass_on(meter, port, message, header, data, now)
            return self._shortcut_after(meter, message, header, data)
        if learn_templates(fleet, meter, port, header, found):
            release_held(fleet, meter, dialect, now)
        if len(found.sets) > 1:  # Then some of them may be data.
            data = match_sets(meter, port, message, header, found.dialect, found.sets)
            if data.fitting or data.rest:
                self._pass_on(meter, port, message, header, data, now)
                return None
            for error in data.skipped:
                fleet.ledger.skip(meter.identity, error.reason, error)
        fleet.ledger.template += 1
        return None

    def _pass_on(
        self,
        meter: Meter,
        port: int,
        message: bytes,
        header: Header,
        data: DataMessage,
        now: int,
    ) -> None:
        ledger = self.fleet.ledger
        if not meter.counter.has_counted:
            self.fleet.note_first_data(meter)
        before = meter.last_data
        if not before:  # This is its first data since the daemon started.
            give_hints(self.fleet, meter)
        number = meter.count_data(message, port, header.sequence, header.modulus, data.records, now)
        if number is None:
            ledger.duplicate += 1
            return
        arrival = Arrival(message, before, port, now, number, meter.counter.is_late(number))
        if not forward(self.fleet, meter, data, arrival):
            ledger.duplicate += 1
        elif data.rest is None:
            ledger.forwarded += 1
        else:
            self.fleet.report(kinds.DATA_HELD, meter.identity, cause=data.why)
            self.fleet.hold(meter, port, number, data.rest, now)

    def _shortcut_after(
        self, meter: Meter, message: bytes, header: Header, data: DataMessage
    ) -> Shortcut | None:
        """Return a shortcut if the message is one Data Set of whole records, which stay the
        sender's."""
        rule = self.fleet.rule_of(meter)
        is_guess = not (rule.dialect or self.policy.dialect or meter.templates.layouts)
        if rule.split_by or len(data.fitting) != 1 or header.set_id == TEMPLATE_SET:
            return None
        ((only, layout, records),) = data.fitting
        if only.at != header.size or only.start + len(records) != len(message):
            return None
        # Without any framing, nothing would show that the guess was wrong.
        if is_guess and only.at == only.start:
            return None
        watch = watch_for(self.fleet, meter, layout, len(records))
        return shortcut_for(message, header, only.start, only.id, layout, watch)


def _likeness(meter: Meter, port: int, datagram: bytes) -> Hashable:
    """Return all that decides how a datagram is read, but for its framing. It keeps no templates
    alive."""
    rule, own = meter.rule, ref(meter.templates_of(port)) if meter.other_ports else None
    shared = (
        (rule.dialect, rule.profile, rule.split_by, *rule.templates.items())
        if rule and rule is not NO_RULE
        else None
    )
    return ref(meter.templates), own, shared, len(datagram), datagram[:2]
