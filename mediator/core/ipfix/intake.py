"""IPFIX from any exporter (RFC 7011). Each Observation Domain of an address is a meter.

Templates belong to one Transport Session, which is told by the sender's port. Over UDP, data that has
come before its template is held.
"""

from collections.abc import Hashable, Mapping, Sequence

from mediator.core.fleet import RefusedError
from mediator.core.intake import Intake, Replies
from mediator.core.meter import DUPLICATE_WITHIN, Meter
from mediator.core.named import Value, add_readings, introduce
from mediator.model.elements import Profile
from mediator.model.identity import Identity, packed_address
from mediator.model.introductions import NO_INTRODUCTION
from mediator.model.meter_clock import MeterClock
from mediator.model.reading import METER, NAME
from mediator.model.state import DataSet, HeldMessage
from mediator.model.template import LAST_TEMPLATE_ID, NO_TEMPLATES, Layout, Templates
from mediator.notation.text import has_controls
from mediator.trouble import kinds
from mediator.wire.errors import MalformedError
from mediator.wire.ipfix import messages as ipfix
from mediator.wire.ipfix.framing import messages_in
from mediator.wire.ipfix.passing import is_for_us, passed_on
from mediator.wire.ipfix.reader import Domain, learn
from mediator.wire.ipfix.readings import Sent, has_readings, readings_in
from mediator.wire.ipfix.sets import Data, read_sets

_DIALECT = "ipfix"
_LARGEST_SET = ipfix.MAX_MESSAGE - ipfix.DATA_HEADER.size
_OF_READINGS = range(NAME, METER + 1)
_MOST_TYPES, _LONGEST_NAME = 1024, 200


class IpfixIntake(Intake):
    """Reads one listener's messages. One that is malformed changes nothing (section 9.1)."""

    def cut(self, body: bytes) -> Sequence[bytes]:
        """A body is a file of its own (RFC 5655), so it must hold its templates."""
        messages = list(messages_in(body))
        templates: dict[bytes, Mapping[int, Layout]] = {}
        for message in messages:
            domain = message[12:16]
            found, templates[domain] = read_sets(message, templates.get(domain, {}))
            if lacking := [each.template_id for each in found if each.layout is None]:
                raise MalformedError("no_template", f"the body lacks template {lacking[0]}")
        return messages

    def receive(self, senders: Sequence[Hashable], datagrams: Sequence[bytes], now: int) -> Replies:
        for sender, datagram in zip(senders, datagrams, strict=True):
            address, port = self.resolve(sender)
            who = Identity.of(address)
            try:
                self.check_allowed(address)
                for message in messages_in(datagram):
                    meter = self.find(address, port, now, str(int.from_bytes(message[12:16])))
                    who = meter.identity
                    self._read(meter, port, message, now)
            except (MalformedError, RefusedError) as error:
                self.reject(who, error.reason, error)
        self.fleet.close_batch(now)
        return []

    def _read(self, meter: Meter, port: int, message: bytes, now: int) -> None:
        """Account for one message, or raise."""
        fleet, known = self.fleet, _templates_of(meter, port)
        found, after = read_sets(message, known, withdraws=self.policy.is_reliable)
        has_news = after is not known and after != known
        if has_news:
            self._take_up(meter, port, known, after)
        waiting = [each for each in found if each.layout is None]
        why = f"template {waiting[0].template_id} has not come" if waiting else ""
        if waiting and self.policy.is_reliable and len(waiting) == len(found):
            raise MalformedError("no_template", f"{why} in this connection, or was withdrawn")
        meter.hear(now)
        fleet.ledger.received += 1
        if has_news:
            self._release(meter, port, now)
        if not found:
            fleet.ledger.template += 1
            return
        if (number := self._count(meter, port, message, found, now)) is None:
            fleet.ledger.duplicate += 1
            return
        self._forward(meter, message, found, number, now)
        if waiting and not self.policy.is_reliable:
            fleet.report(kinds.DATA_HELD, meter.identity, cause=why)
            fleet.hold(meter, port, number, _with_only(message, waiting), now)
            if has_news:  # Its template may have followed it in the same message.
                self._release(meter, port, now)
            return
        if waiting:
            fleet.ledger.skip(meter.identity, "no_template", why)
        fleet.ledger.forwarded += 1

    def _take_up(
        self, meter: Meter, port: int, known: Mapping[int, Layout], after: Mapping[int, Layout]
    ) -> None:
        """Raises RefusedError, and has then changed nothing."""
        fleet = self.fleet
        if len(after) > max(len(known), fleet.limits.templates_per_meter):
            cause = "limits.templates_per_meter leaves no room for its templates; raise it"
            raise RefusedError("template_total_limit", cause)
        fleet.afford(meter, new := Templates.of(_DIALECT, after), port)
        fleet.admit(meter)
        for template_id, layout in after.items():
            before = known.get(template_id) or meter.templates.layouts.get(template_id)
            if before is not layout and not is_for_us(layout):
                kind = kinds.TEMPLATE_REPLACED if before else kinds.TEMPLATE_LEARNT
                fleet.report(kind, meter.identity, id=template_id, dialect=_DIALECT, fields=layout)
        fleet.take_up(meter, port, new)
        if known.keys() - after.keys():
            fleet.domains.tell_watchers(meter.domain)

    def _count(
        self, meter: Meter, port: int, message: bytes, found: list[Data], now: int
    ) -> int | None:
        """Return the message's Sequence Number, or None if the network has repeated the datagram."""
        counter, is_same_session = meter.counter, port == meter.last_port
        is_recent = abs(now - meter.last_data_time) <= DUPLICATE_WITHIN
        is_copy = is_same_session and is_recent and message == meter.last_data
        if is_copy and counter.is_advancing and not self.policy.is_reliable:
            counter.duplicated += 1
            return None
        if not counter.has_counted:
            self.fleet.note_first_data(meter)
        meter.last_data, meter.last_port, meter.last_data_time = message, port, now
        is_countable = all(each.layout for each in found)
        sequence = int.from_bytes(message[8:12])
        records = sum(each.number for each in found) if is_countable else 0
        counter.count_ipfix(sequence, records, is_same_session=is_same_session)
        return sequence

    def _forward(
        self, meter: Meter, message: bytes, found: list[Data], number: int, now: int
    ) -> None:
        fleet, identity = self.fleet, meter.identity
        for template_id, sent, records, _ in found:
            if sent is None:
                continue
            if sent.scopes and is_for_us(sent):
                self._learn(meter, sent, records)
                continue
            if has_readings(sent):
                self._add_readings(meter, [*readings_in(sent, records)], number, now)
                continue
            origin = fleet.introducer.all.of.get(identity, NO_INTRODUCTION).origin
            layout, change = passed_on(sent, len(origin))
            own = change(records, message, meter.domain, origin) if change else records
            fleet.clocks.expect(layout)
            # The last IDs are for our own options templates. If one of the IDs before them is in use
            # too, the outputs withdraw each template for the other.
            free_id = min(template_id, 2 * LAST_TEMPLATE_ID + 1 - template_id)
            for some in [own] if len(own) <= _LARGEST_SET else layout.split(own):
                if len(some) > _LARGEST_SET:
                    fleet.ledger.skip(
                        identity, "too_long", "a record would no longer fit a message"
                    )
                else:
                    fleet.data_sets.append(
                        DataSet(identity, meter.domain, free_id, layout, number, some)
                    )

    def _add_readings(self, meter: Meter, readings: list[Sent], number: int, now: int) -> None:
        """Their mediator has named their meter, and has already judged their times."""
        fleet, last = self.fleet, readings[-1]
        values = [Value(each.name, each.value, each.unit, each.date) for each in readings]
        try:
            introduce(fleet, meter, last.meter, {}, now, MeterClock(), last.address)
            add_readings(fleet, meter, values, now, number)
        except RefusedError as error:
            fleet.ledger.skip(meter.identity, error.reason, error)

    def _learn(self, meter: Meter, layout: Layout, records: bytes) -> None:
        """The latest word on an element holds, for an exporter's next session may describe it anew."""
        fleet, said = self.fleet, Domain()
        learn(said, layout, records)
        new = known = fleet.introducer.all.of.get(meter.identity, NO_INTRODUCTION)
        if said.address:
            origin = packed_address(said.address)
            new = new._replace(origin=origin if any(origin) else b"")
        types = {
            number: each
            for number, each in said.types.items()
            if each and each.enterprise and len(each.name) <= _LONGEST_NAME
            if not has_controls(each.name) and each != known.profile.elements.get(number)
        }
        # The types of `records: readings` describe fields that become no part of any record.
        types = {key: each for key, each in types.items() if key[1] not in _OF_READINGS}
        elements = {**known.profile.elements, **types}
        if types and not known.profile.is_named and len(elements) <= _MOST_TYPES:
            new = new._replace(profile=Profile("", elements))
        if new != known:
            try:
                fleet.introduce(meter.identity, new, fleet.totals.date(meter.last_heard))
            except RefusedError as error:
                fleet.ledger.skip(meter.identity, "template_limit", error)

    def _release(self, meter: Meter, port: int, now: int) -> None:
        """Forward the held data that a session's templates can now read, with its own arrival time."""
        fleet = self.fleet
        for held in (each for each in fleet.held.of(meter.identity) if each.port == port):
            fleet.close_batch(now)
            try:
                self._release_one(meter, held)
            except MalformedError as error:
                fleet.drop_held(held, error.reason, error)

    def _release_one(self, meter: Meter, held: HeldMessage) -> None:
        fleet = self.fleet
        found, _ = read_sets(held.message, _templates_of(meter, held.port))
        self._forward(meter, held.message, found, held.counter, held.time)
        fleet.close_batch(held.time)
        if not (waiting := [each for each in found if each.layout is None]):
            fleet.unhold(held)
            fleet.ledger.forwarded += 1
        elif (rest := _with_only(held.message, waiting)) != held.message:
            fleet.held.shorten(held, rest)


def _templates_of(meter: Meter, port: int) -> Mapping[int, Layout]:
    """No session may use the templates of another (section 8)."""
    if port == meter.port:
        return meter.templates.layouts
    return (meter.other_ports or {}).get(port, NO_TEMPLATES).layouts


def _with_only(message: bytes, sets: list[Data]) -> bytes:
    _, _, export_time, sequence, domain = ipfix.HEADER.unpack_from(message)
    content = b"".join(ipfix.write_set(each.template_id, each.records) for each in sets)
    return ipfix.write_message(export_time, sequence, domain, content)
