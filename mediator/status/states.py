"""What state each meter is in, and the walk through all meters that asks for it."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from itertools import filterfalse

from mediator.core.fleet import Fleet
from mediator.core.meter import Meter
from mediator.core.rhythm import QUIET_AT_LEAST
from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.rules import ALWAYS, Rule
from mediator.status.whereabouts import Whereabouts
from mediator.system import clock
from mediator.trouble import of_meters
from mediator.trouble.of_meters import Problem

STATES = ("dropped", "waiting", "quiet", "never_heard", "ok", "retired")
"""The states that mean trouble come first."""
STATE_WORDS = {
    "dropped": "messages dropped",
    "waiting": "waiting for template",
    "never_heard": "never heard",
}
SLICE = 1000
"""After so many meters, the listeners get their turn."""


class StandIn(Meter):
    """Stands for a meter that the configuration expects, and of which nothing has been kept."""

    __slots__ = ("heard_as",)

    def __init__(self, identity: Identity, heard_as: Identity | None) -> None:
        super().__init__(Meter.new(identity, 0).state)
        self.heard_as = heard_as
        """It has sent under this identity, perhaps with a port, but all that was dropped."""
        if heard_as and (drop := of_meters.last_drop(heard_as)):
            self.last_heard = drop.last


class States:
    def __init__(self, fleet: Fleet, where: Whereabouts) -> None:
        self._fleet, self._where = fleet, where
        self._expected: tuple[Directory | None, list[Identity]] = None, []

    def of(self, meter: Meter, at: int) -> str:
        return self.given(meter, at, self._fleet.rule_of(meter), self._where.idle_since(meter))

    def given(self, meter: Meter, at: int, rule: Rule, idle_since: int | None) -> str:
        """This is `of` for a caller that has already looked the meter up."""
        if type(meter) is StandIn:
            return "dropped" if meter.heard_as else "never_heard"
        if idle_since is not None and idle_since != ALWAYS:
            return "retired"
        # Data is held, and nothing has fitted since: one stray message does not make trouble.
        held = self._fleet.held.newest(meter.identity) if self._fleet.held.size else None
        if held and (not meter.domain or held.time >= meter.last_data_time):
            return "waiting"
        if idle_since is not None:
            return "ok"
        if meter.identity in of_meters.meters and self._is_all_dropped(meter, at, rule):
            return "dropped"
        return "quiet" if self.is_quiet(meter, at, rule) else "ok"

    def _is_all_dropped(self, meter: Meter, at: int, rule: Rule) -> bool:
        """Tell whether a meter still sends, but would be quiet if only what was taken counted."""
        drop = of_meters.last_drop(meter.identity)
        if drop is None or _is_too_long(at - drop.last, meter, rule):
            return False
        if not meter.has_sent_data:
            return drop.last >= meter.last_heard  # Otherwise a template has been taken since.
        taken = meter.last_heard
        if meter.counter.has_counted:  # Such a meter is heard before its message is read.
            taken = meter.last_data_time or min(taken, drop.first)
        return _is_too_long(at - taken, meter, rule)

    def is_quiet(self, meter: Meter, at: int, rule: Rule | None = None) -> bool:
        if meter.identity.site and (site := self._fleet.site_of(meter.identity)):
            # Its gateway may have heard it since, unless that is silent too.
            at = at if site.is_silent(at) else min(at, site.last_heard)
        return _is_too_long(at - meter.last_heard, meter, rule or self._fleet.rule_of(meter))

    async def slices(self, *, expected: bool = True) -> AsyncIterator[list[Meter]]:
        """Yield all meters, some at a time. Stand-ins for those that are `expected` come last."""
        fleet = self._fleet
        missing = await self._missing() if expected else set()
        meters = [*fleet.waiting.values(), *fleet.meters.values()]
        missing = {each for each in missing if each not in fleet.meters}  # Some may have just come.
        missing.difference_update(fleet.waiting)
        # A dropped message names no source or mote, so it counts against those at its address. But
        # it does so only at a `barren` address, from which no other meter has sent data.
        barren = {each.address for each in missing if each.source}
        for at in range(0, len(meters), SLICE):
            yield (some := meters[at : at + SLICE])
            if barren:
                barren.difference_update(m.identity.address for m in some if m.has_sent_data)
            if missing:
                missing.difference_update(*(m.identity.aliases() for m in some))
            await asyncio.sleep(0)
        unheard, dropped = sorted(missing), await _dropped_senders() if missing else {}

        def stand_in(meter: Identity) -> StandIn:
            if meter not in dropped and meter.address in barren:
                return StandIn(meter, dropped.get(Identity.of(meter.address, site=meter.site)))
            return StandIn(meter, dropped.get(meter))

        for at in range(0, len(unheard), SLICE):
            yield [*map(stand_in, unheard[at : at + SLICE])]
            await asyncio.sleep(0)

    async def _missing(self) -> set[Identity]:
        """Return the meters that have an item of their own now, and are not in the fleet by that name."""
        today, missing = self._where.today, set[Identity]()
        of, expected = self._expected
        if of is not today:
            expected = []
            for at in range(0, len(today), SLICE):
                expected += today.expected(slice(at, at + SLICE))
                await asyncio.sleep(0)
            self._expected = today, expected
        for at in range(0, len(expected), 10 * SLICE):
            missing.update(
                filterfalse(self._fleet.meters.__contains__, expected[at : at + 10 * SLICE])
            )
            await asyncio.sleep(0)
        return missing

    async def counts(self) -> dict[str, int]:
        at, counts = clock.now(), Counter(dict.fromkeys(STATES, 0))
        async for some in self.slices():
            counts.update(self.of(meter, at) for meter in some)
        return dict(counts)


def is_heard(meter: Meter) -> bool:
    return not isinstance(meter, StandIn) or meter.heard_as is not None


def problems_of(meter: Meter) -> list[Problem]:
    heard_as = meter.heard_as if isinstance(meter, StandIn) else None
    return of_meters.of(heard_as or meter.identity)


def _is_too_long(silence: int, meter: Meter, rule: Rule) -> bool:
    if rule.quiet_after:
        return silence > rule.quiet_after * 1000
    return silence > QUIET_AT_LEAST and meter.heard.is_quiet(silence)


async def _dropped_senders() -> dict[Identity, Identity]:
    """Return the senders of what was dropped, by each form in which an item of `meters` may mean one."""
    found: dict[Identity, Identity] = {}
    for count, sender in enumerate(list(of_meters.meters), 1):
        if of_meters.last_drop(sender):
            found |= dict.fromkeys((sender, *sender.aliases()), sender)
        if count % 200 == 0:
            await asyncio.sleep(0)
    return found
