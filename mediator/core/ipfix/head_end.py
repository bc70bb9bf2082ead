"""A listener with `relayed`: records that have been through a gateway's core already.

They need no template cache and no counter. What has come before is left out, and the rest goes into the
journal with the date and the `id` that it had. What says so is stored in the same transaction.
"""

from collections.abc import Callable, Hashable, Sequence
from hashlib import blake2s
from itertools import groupby, islice

from mediator.core.fleet import RefusedError
from mediator.core.intake import Intake, Replies
from mediator.core.ipfix.bodies import Message, Piece, Relayed, read_body
from mediator.core.meter import Meter
from mediator.core.sites import Site
from mediator.core.twins import print_of
from mediator.model.elements import NO_PROFILE
from mediator.model.identity import Identity, credential_name
from mediator.model.introductions import NO_INTRODUCTION, Item
from mediator.model.rules import ALWAYS
from mediator.model.state import DATED, Batch, DataSet
from mediator.model.template import RELAYED, Templates

DEFAULT_SITE = "default"
"""Gateways that show no credential belong to this site."""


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
        try:
            meters = self._admitted(site, unknown, now)
        except RefusedError as error:
            self.reject(Identity.of(address), error.reason, error)
            return
        new = _without_twins(site, piece.preface.gateway, unknown)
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
        site.repeated += sum(each.number for each in piece.messages) - taken
        repeats = max(0, len(piece.messages) - len(new))
        fleet.ledger.received += len(new) + repeats
        fleet.ledger.forwarded += len(new)
        fleet.ledger.duplicate += repeats
        fleet.notes |= site.notes()

    def _admitted(self, site: Site, messages: list[Message], now: int) -> dict[int, Meter]:
        """Return the meters by the `id` of their introductions. Raises RefusedError."""
        fleet, meters = self.fleet, dict[int, Meter]()
        for message in messages:
            if id(message.whose) not in meters:
                identity = message.whose.meter.relayed_by(site.name)
                meter = fleet.find(identity, self._own_time(message.date, now))
                fleet.admit(meter)
                self._introduce(site, meter.identity, message.whose, message.date)
                meters[id(message.whose)] = meter
        return meters

    def _own_time(self, date: int, now: int) -> int:
        return max(1, now - max(0, self.fleet.totals.date(now) - date))

    def _introduce(self, site: Site, meter: Identity, said: Relayed, date: int) -> None:
        """Of several gateways, one that knows nothing of a meter takes nothing away."""
        known = self.fleet.introducer.all.of.get(meter, NO_INTRODUCTION)
        new, item, is_alone = known, said.item, len(site.twins.gateways) <= 1
        if is_alone or item.name or item.is_idle:
            new = new.with_item(item)
        if is_alone or said.profile is not NO_PROFILE:
            new = new._replace(profile=said.profile, clock=said.clock)
        if item.name and not item.is_shared and meter.site == site.name:
            holder = site.holders.get(item.name, meter)
            if holder != meter:
                self._hand_over(holder, item, date)
            site.holders[item.name] = meter
        if new != known:
            self.fleet.introduce(meter, new, date)

    def _hand_over(self, holder: Identity, item: Item, date: int) -> None:
        """A device that was swapped sends no more, so only its successor can tell of its end."""
        known = self.fleet.introducer.all.of.get(holder, NO_INTRODUCTION)
        end = date if item.since == ALWAYS else item.since
        items = tuple(
            each._replace(until=end)
            if each.name == item.name and each.since < end < each.until <= item.until
            else each
            for each in known.items
        )
        if items != known.items:
            self.fleet.introduce(holder, known._replace(items=items), date)

    def _forward(
        self, site: Site, run: int, messages: list[Message], meters: dict[int, Meter], now: int
    ) -> None:
        """The site goes into the run, so that no site can make the `id` of another's record."""
        fleet, today = self.fleet, self.fleet.totals.date(now)
        run = int.from_bytes(blake2s(f"{run} {site.name}".encode(), digest_size=6).digest())
        batches = []
        for position, _, date, counter, is_late, whose, template_id, layout, records in messages:
            meter = meters[id(whose)]
            if meter.templates.layouts.get(template_id) is not layout:
                kept = [*meter.templates.layouts.items()][1 - fleet.limits.templates_per_meter :]
                fleet.take_up(meter, 0, Templates.of(RELAYED, {**dict(kept), template_id: layout}))
            if (heard := now - today + date) >= meter.last_heard:
                meter.hear(min(heard, now))
            else:
                meter.hear(meter.last_heard)
            is_counted = whose.carries and fleet.rule_of(meter).totals is not None
            verdicts = is_late, whose.carries if is_counted else ()
            own = DataSet(
                meter.identity, meter.domain, template_id, layout, counter, records, *verdicts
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


def _without_twins(site: Site, gateway: str, messages: list[Message]) -> list[Message]:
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
    are_new = site.twins.sift(gateway, prints)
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
