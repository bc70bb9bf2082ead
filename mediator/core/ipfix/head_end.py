"""A listener with `relayed`: records that have been through a gateway's core already.

They need no template cache and no counter. What has come before is left out, and the rest goes into the
journal with the date and the `id` that it had. What says so is stored in the same transaction.
"""

from collections.abc import Callable, Hashable, Sequence
from hashlib import blake2s
from itertools import groupby, islice
from operator import attrgetter

from mediator.core.fleet import RefusedError
from mediator.core.intake import Intake, Replies
from mediator.core.ipfix.bodies import Message, Piece, read_body
from mediator.core.ipfix.introducing import introduce
from mediator.core.meter import Meter
from mediator.core.named import Value, data_sets_of
from mediator.core.sites import Site
from mediator.core.twins import print_of
from mediator.model.derived import Carries
from mediator.model.identity import Identity, credential_name
from mediator.model.state import DATED, Batch, DataSet
from mediator.model.template import NAMED, RELAYED, Templates
from mediator.wire.ipfix.readings import has_readings, readings_in

DEFAULT_SITE = "default"
"""Gateways that show no credential belong to this site."""
_Meters = dict[int, tuple[Meter, Carries]]
"""By the `id` of an introduction, this has its meter and the carries of its records."""


class HeadEndIntake(Intake):
    """The sender's credential is the site, and all its meters are that site's."""

    def receive(self, senders: Sequence[Hashable], datagrams: Sequence[bytes], now: int) -> Replies:
        raise NotImplementedError("only a listener that takes bodies can be relayed")

    def cut(self, body: bytes) -> Sequence[Piece]:
        return read_body(body)

    def take(self, sender: Hashable, piece: Piece, now: int) -> None:
        fleet, (address, _) = self.fleet, self.resolve(sender)
        name = credential_name(address) or DEFAULT_SITE
        site = fleet.sites.get(name) or fleet.sites.setdefault(name, Site(name, now))
        if piece.is_first:
            site.hear(now, *piece.preface)
        for remark in piece.remarks:
            fleet.ledger.skip(Identity.of(address), "invalid_profile", remark)
        has, run, lane = site.received.has, piece.run, piece.lane
        unknown = [rest for each in piece.messages for rest in _unknown(each, has, run, lane)]
        known = sum(each.number for each in piece.messages) - sum(each.number for each in unknown)
        known_messages = len(piece.messages) - len(unknown)
        try:
            meters = self._admitted(site, piece, unknown, now)
            unknown = self._as_records(unknown, meters, now)
        except RefusedError as error:
            self.reject(Identity.of(address), error.reason, error)
            return
        new = _without_twins(site, piece.preface.gateway, unknown, len(fleet.sites))
        self._forward(site, piece.run, new, meters, now)
        if piece.messages:
            start, end = (
                piece.messages[0].position,
                max(m.position + m.number for m in piece.messages),
            )
            if piece.is_whole:
                site.received.add(run, start, end)
            else:
                site.received.mark(run, lane, end)
        taken = sum(each.number for each in new)
        site.records += taken
        site.repeated += known + sum(each.number for each in unknown) - taken
        repeats = max(0, known_messages + len(unknown) - len(new))
        fleet.ledger.received += len(new) + repeats
        fleet.ledger.forwarded += len(new)
        fleet.ledger.duplicate += repeats
        fleet.notes |= site.notes()

    def _admitted(self, site: Site, piece: Piece, new: list[Message], now: int) -> _Meters:
        """Admit the meters of the new messages. A resend also corrects what was said of the records
        that have come before. Raises RefusedError."""
        fleet, meters, is_resent = self.fleet, _Meters(), piece.lane % 2 == 1
        for message in piece.messages if is_resent else new:
            if id(message.whose) not in meters:
                identity = message.whose.meter.relayed_by(site.name)
                meter = fleet.find(identity, self._own_time(message.date, now))
                fleet.admit(meter)
                said_by = fleet, site, piece.preface.gateway
                carries = introduce(*said_by, meter.identity, message, is_resent=is_resent)
                # The head end may follow the counters itself.
                is_counted = carries and fleet.rule_of(meter).totals is not None
                meters[id(message.whose)] = meter, carries if is_counted else ()
        return meters

    def _as_records(self, messages: list[Message], meters: _Meters, now: int) -> list[Message]:
        """With `records: readings`, make one record again of the readings that share a position.
        Raises RefusedError."""
        if not any(map(has_readings, {each.layout for each in messages})):
            return messages
        singly: list[Message] = []
        for each in messages:
            records = each.layout.split(each.records) if has_readings(each.layout) else []
            numbered = enumerate(records, each.position)
            singly += [
                each._replace(position=at, number=1, records=one) for at, one in numbered
            ] or [each]
        made: list[Message] = []
        for _, same in groupby(singly, attrgetter("position")):
            first, *_ = own = list(same)
            if not has_readings(first.layout):
                made += own
                continue
            values = [
                Value(e.name, e.value, e.unit, None if e.date == first.date else e.date)
                for each in own
                if has_readings(each.layout)
                for e in readings_in(each.layout, each.records)
            ]
            meter, _ = meters[id(first.whose)]
            for new in data_sets_of(self.fleet, meter, values, now, 0, False):
                shape = first._replace(template_id=new.template_id, layout=new.layout)
                made.append(shape._replace(records=new.records))
        return made

    def _own_time(self, date: int, now: int) -> int:
        return max(1, now - max(0, self.fleet.totals.date(now) - date))

    def _forward(
        self, site: Site, run: int, messages: list[Message], meters: _Meters, now: int
    ) -> None:
        """The site goes into the run, so that no site can make the `id` of another's record."""
        fleet, today = self.fleet, self.fleet.totals.date(now)
        run = int.from_bytes(blake2s(f"{run} {site.name}".encode(), digest_size=6).digest())
        batches = []
        for position, _, date, counter, is_late, whose, template_id, layout, records in messages:
            meter, carries = meters[id(whose)]
            if (
                meter.templates.layouts.get(template_id) is not layout
                and meter.templates.dialect != NAMED
            ):
                kept = [*meter.templates.layouts.items()][1 - fleet.limits.templates_per_meter :]
                fleet.take_up(meter, 0, Templates.of(RELAYED, {**dict(kept), template_id: layout}))
            if (heard := now - today + date) >= meter.last_heard:
                meter.hear(min(heard, now))
            else:
                meter.hear(meter.last_heard)
            own = DataSet(
                meter.identity,
                meter.domain,
                template_id,
                layout,
                counter,
                records,
                is_late,
                carries,
            )
            batches.append(Batch(DATED + date, [own], (run, position)))
        fleet.add_batches(batches)


def _unknown(
    message: Message, has: Callable[[int, int, int], bool], run: int, lane: int
) -> list[Message]:
    """Return what has not come before of a message. An earlier request may have ended inside it."""
    if message.number == 1:
        return [] if has(run, lane, message.position) else [message]
    positions = range(message.position, message.position + message.number)
    return _only(message, [not has(run, lane, each) for each in positions])


def _without_twins(site: Site, gateway: str, messages: list[Message], sites: int) -> list[Message]:
    """A DTP/DIA source has no Sequence Number, so each gateway has made up its own."""
    prints = []
    for each in messages:
        meter = each.whose.meter
        key, counter = (
            meter.key.encode(),
            0 if meter.source and meter.is_instrument else each.counter,
        )
        for record in each.layout.split(each.records):
            prints.append(print_of(key, counter, record, each.date))
    are_new = site.twins.sift(gateway, prints, sites)
    if all(are_new):
        return messages
    verdicts = iter(are_new)
    return [rest for each in messages for rest in _only(each, [*islice(verdicts, each.number)])]


def _only(message: Message, wanted: list[bool]) -> list[Message]:
    """Return each run of the wanted records as a message."""
    found, start = [], 0
    for is_wanted, same in groupby(wanted):
        end = start + len(list(same))
        if is_wanted:
            some = message.layout.between(message.records, start, end)
            found.append(
                message._replace(
                    position=message.position + start, number=end - start, records=some
                )
            )
        start = end
    return found
