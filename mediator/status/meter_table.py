"""The meters as operators and outputs see them: each with its name, state and latest readings."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from typing import Any

from mediator.core.fleet import Fleet
from mediator.core.meter import Meter
from mediator.core.tinyipfix.hints import hints_for
from mediator.model.derived import Alarm, Total
from mediator.model.directory import Directory
from mediator.model.elements import Profile
from mediator.model.identity import Identity
from mediator.model.reading import Latest
from mediator.model.selection import Selection
from mediator.model.state import Radio
from mediator.model.template import Field, Layout
from mediator.status.advice import advise
from mediator.status.recent import RecentRecords
from mediator.status.states import SLICE, States, is_heard, problems_of
from mediator.status.whereabouts import Whereabouts
from mediator.system import clock
from mediator.trouble import kinds
from mediator.trouble.of_meters import Problem
from mediator.wire.ipfix.values import arrival_time

_QUIET_IF_UNKNOWN = 3_600_000


class MeterTable:
    """Answers questions about the fleet, for the page, the commands, the metrics and Home
    Assistant. It works in slices, so that the listeners get their turn."""

    def __init__(
        self, fleet: Fleet, recent: Callable[[], RecentRecords | None] = lambda: None
    ) -> None:
        self._fleet, self._recent = fleet, recent
        self.where = Whereabouts(fleet)
        self.states = States(fleet, self.where)

    @property
    def directory(self) -> Directory:
        return self._fleet.directory

    def _sender(self, meter: Meter) -> Meter:
        """Return the meter itself, unless it is a mote behind another."""
        sender = self._sent_by(meter)
        return self._fleet.meters.get(sender, meter) if sender else meter

    @staticmethod
    def _sent_by(meter: Meter) -> Identity | None:
        """An IPFIX exporter's domain has a key like a mote's, but sends for itself."""
        return None if meter.templates.dialect == "ipfix" else meter.identity.sender

    def dialect(self, meter: Meter) -> str | None:
        if meter.identity.source is None:
            return meter.templates.dialect
        if meter.identity.is_instrument:
            return "dtpdia"
        return self._sender(meter).templates.dialect

    async def rows(self) -> AsyncIterator[dict[str, Any]]:
        clock.look()
        at = clock.now()
        async for some in self.states.slices():
            for index, meter in enumerate(some):
                yield self.row(meter, at)
                if index % 200 == 199:
                    await asyncio.sleep(0)

    def row(self, meter: Meter, at: int, *, readings: bool = False) -> dict[str, Any]:
        rule, state = self.where.rule(meter), self.states.of(meter, at)
        name, profile = self.where.today.describe(meter.identity, rule)
        counter, layouts = meter.counter, self._fleet.layouts_of(self._sender(meter))
        was_heard, sender = is_heard(meter), self._sent_by(meter)
        radio = {
            "lost": counter.lost,
            "reordered": counter.reordered,
            "duplicated": counter.duplicated,
            "rebooted": counter.rebooted,
        }
        signal, hints = self._link(meter)
        row: dict[str, Any] = {
            "meter": name,
            "key": meter.identity.key,
            "address": meter.identity.address,
            "site": meter.identity.site,
            "observationDomainId": meter.domain or None,
            "state": state,
            "advice": advise(self._fleet, meter, state, at),
            "retiredFrom": self.where.former_name(meter) if state == "retired" else None,
            "tags": dict(rule.tags),
            "alarms": self.alarms(meter),
            "dialect": self.dialect(meter),
            "profile": profile.name or None,
            "sender": sender.key if sender else None,
            "hints": [*map(str, hints_for(self._fleet, meter)), *hints],
            "info": meter.info,
            "deviceState": meter.device_state,
            "lastHeard": arrival_time(clock.date(meter.last_heard)) if was_heard else None,
            "silentSeconds": clock.since(meter.last_heard) / 1000 if was_heard else None,
            "messages": meter.messages,
            "problemCount": sum(each.count for each in problems_of(meter)),
            "held": self._fleet.held.count(meter.identity),
            "radio": radio | {"loss": round(loss_of(meter), 4)} if counter.is_telling else None,
            "signal": signal,
            "templates": {str(number): str(layout) for number, layout in layouts.items()},
        }
        if readings and (recent := self._recent()):
            row["readings"] = recent.readings(
                meter.identity, self.where.profiles(meter), self.where.predecessors(meter)
            )
        return row

    def _link(self, meter: Meter) -> tuple[dict[str, float | None] | None, list[str]]:
        """Return a LoRaWAN device's signal strength, and the hint if its uplinks give no readings."""
        if not (memo := self._fleet.memos.get(meter.identity.key)):
            return None, []
        from mediator.core.link import REMEDIES, Link  # noqa: PLC0415

        link = Link.of(memo)
        signal = None if link.rssi is None else {"rssi": link.rssi, "snr": link.snr}
        return signal, [f"{kinds.BARREN_UPLINKS.event}: {REMEDIES[link.lack]}"] if link.lack else []

    def alarms(self, meter: Meter) -> list[str]:
        if not self._fleet.directory.has_alarms or self.where.last_in_service(meter):
            return []
        return [
            each.name
            for each, *_ in self._newest(meter)
            if each.value and isinstance(each.element.derivation, Alarm)
        ]

    async def details(self, key: str) -> dict[str, Any] | None:
        """Return a meter's row, with its templates in words and its problems."""
        clock.look()
        identity = Identity.parse(key)
        meter = self._fleet.meters.get(identity)
        if meter is None:
            found = [
                m async for some in self.states.slices() for m in some if m.identity == identity
            ]
            if not (meter := next(iter(found), None)):
                return None
        profile = self.where.today.describe(identity).profile
        layouts = self._fleet.layouts_of(self._sender(meter))
        return self.row(meter, clock.now(), readings=True) | {
            "fields": {
                str(n): [_field(f, profile) for f in each.fields] for n, each in layouts.items()
            },
            "isSplit": bool(self._fleet.rule_of(meter).split_by) and identity.source is None,
            "problems": [*map(_problem, problems_of(meter))],
        }

    def known(self) -> Collection[Identity]:
        return self._fleet.meters

    def owner(self, domain: int) -> Identity | None:
        meter = self._fleet.domains.owners.get(domain)
        return meter.identity if meter else None

    @property
    def domain_watchers(self) -> set[Callable[[int], None]]:
        return self._fleet.domains.watchers

    def announced(self, identity: Identity) -> Collection[int] | None:
        meter = self._fleet.meters.get(identity)
        if meter is None or meter.templates.dialect != "ipfix":
            return None
        return meter.templates.layouts

    def is_quiet(self, identity: Identity) -> bool:
        meter = self._fleet.meters.get(identity)
        return meter is None or self.states.is_quiet(meter, clock.now())

    def radio(self, identity: Identity) -> Radio | None:
        meter = self._fleet.meters.get(identity)
        if meter is None or not meter.counter.is_telling:
            return None
        if meter.crowd and meter.crowd.is_in_doubt:
            return None
        return Radio(meter.first_heard, meter.counter.value, meter.counter.lost)

    def newest(self, identity: Identity) -> list[Latest]:
        meter = self._fleet.meters.get(identity)
        return self._newest(meter) if meter else []

    def _newest(self, meter: Meter) -> list[Latest]:
        """An hour after a meter has replaced a template, that template's readings are over."""
        if (recent := self._recent()) is None:  # No daemon runs, so the store has the latest.
            recent = RecentRecords()
            recent.restore(meter.identity, meter.latest or "")
        in_use = {*self._fleet.layouts_of(meter).values()}
        in_use.update(*(each.layouts.values() for each in meter.all_templates()))

        def counts(layout: Layout, arrival: int) -> bool:
            return not in_use or layout in in_use or clock.now() < arrival + _QUIET_IF_UNKNOWN

        return recent.latest(meter.identity, self.where.profiles(meter), counts)

    async def _series(self) -> AsyncIterator[tuple[str, Meter]]:
        """Yield the meters that are not retired, each with its label in the metrics. Those whose
        name is also another's name or key go by their own keys."""
        named: list[tuple[str, Meter]] = []
        uses: Counter[str] = Counter()
        for index, meter in enumerate(list(self._fleet.meters.values()), 1):
            if not self.where.last_in_service(meter):
                named.append((name := self.where.name(meter), meter))
                uses[name] += 1
                uses[meter.identity.key] += name != meter.identity.key
            if index % SLICE == 0:
                await asyncio.sleep(0)
        for index, (name, meter) in enumerate(named, 1):
            yield name if uses[name] == 1 else meter.identity.key, meter
            if index % 20 == 0:
                await asyncio.sleep(0)

    async def current_readings(self) -> list[tuple[str, str, str, float]]:
        """Return the meter, reading, unit and value, of the meters that are not quiet. A stored
        total is left out, since a higher one may have been scraped before a crash."""
        return [
            (label, each.name, each.unit or "", each.value)
            async for label, meter in self._series()
            if not self.states.is_quiet(meter, clock.now())
            for each, *_, is_fresh in self._newest(meter)
            if each.value is not None
            and (is_fresh or not isinstance(each.element.derivation, Total))
        ]

    async def current_tags(self) -> list[tuple[str, str, Mapping[str, str]]]:
        """Return the meter, key and tags of each meter. It is empty if no meter has tags."""
        if not (self._fleet.directory.tag_keys or self._fleet.directory.introductions.of):
            return []
        return [
            (label, meter.identity.key, self.where.rule(meter).tags)
            async for label, meter in self._series()
        ]

    async def find(self, text: str) -> list[Identity]:
        """Return the meters that a key, an address, a prefix or a name stands for. A name includes
        the devices that have retired from that place, but none that now serves elsewhere."""
        includes, today = Selection([text]).includes, self.where.today
        return [
            m.identity
            async for some in self.states.slices(expected=False)
            for m in some
            if includes(self.where.last_in_service(m) or today, m.identity)
        ]

    async def kept_waiting(self) -> list[str]:
        """Return the names of the meters whose data waits for a template, leaving out strangers."""
        fleet, at, names = self._fleet, clock.now(), []
        for index, identity in enumerate(fleet.held.meters(), 1):
            meter = fleet.meters.get(identity) or fleet.waiting.get(identity)
            if meter and fleet.is_known(identity) and self.states.of(meter, at) == "waiting":
                has_left = not (
                    meter.domain or self._fleet.rule_of(meter).name
                ) and self.states.is_quiet(meter, at)
                names += [] if has_left else [self.where.name(meter)]
            if index % SLICE == 0:
                await asyncio.sleep(0)
        return names


def loss_of(meter: Meter) -> float:
    heard = meter.messages - meter.counter.duplicated
    return meter.counter.lost / max(1, heard + meter.counter.lost)


def _problem(problem: Problem) -> dict[str, Any]:
    return {
        "event": problem.event,
        "reason": problem.reason or None,
        "cause": problem.cause,
        "count": problem.count,
        "ageSeconds": round((clock.now() - problem.last) / 1000),
        "firstAgeSeconds": round((clock.now() - problem.first) / 1000),
    }


def _field(field: Field, profile: Profile) -> dict[str, Any]:
    element = profile.find(field.enterprise, field.number)
    return {
        "element": f"{field.enterprise}/{field.number}",
        "length": field.length,
        "name": element and element.name,
        "type": element and element.type,
        "unit": element and element.unit,
    }
