"""The meters as operators see them: searched, sorted and paged without stalling reception."""

import asyncio
import heapq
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
from mediator.model.rules import ALWAYS
from mediator.model.selection import Selection
from mediator.model.state import Radio
from mediator.model.template import Field, Layout
from mediator.status.recent import RecentRecords
from mediator.status.whereabouts import Whereabouts
from mediator.system import clock
from mediator.trouble import health, kinds
from mediator.wire.ipfix.values import arrival_time

STATES = ("waiting", "quiet", "never_heard", "ok", "retired")
"""The states that mean trouble come first."""
STATE_WORDS = {"waiting": "waiting for template", "never_heard": "never heard"}

_SLICE = 2000
_NEVER = -1
_QUIET_IF_UNKNOWN = 3_600_000


class MeterTable:
    """Answers questions about the fleet, for the page, the commands, the metrics and Home
    Assistant. It works in slices, so that the listeners get their turn."""

    def __init__(
        self, fleet: Fleet, recent: Callable[[], RecentRecords | None] = lambda: None
    ) -> None:
        self._fleet, self._recent = fleet, recent
        self._where = Whereabouts(fleet)
        self._sort_keys: dict[str, Callable[[Meter, int], Any]] = {
            "state": lambda meter, at: STATES.index(self._state(meter, at)),
            "name": lambda meter, _: self._name(meter).casefold(),
            "address": lambda meter, _: meter.identity.key,
            "domain": lambda meter, _: meter.domain,
            "dialect": lambda meter, _: self._dialect(meter) or "",
            "last_heard": lambda meter, _: meter.last_heard,
            "messages": lambda meter, _: meter.messages,
            "loss": lambda meter, _: _loss(meter) if meter.counter.is_telling else -1,
        }

    @property
    def directory(self) -> Directory:
        return self._fleet.directory

    def _name(self, meter: Meter) -> str:
        return self._where.name(meter)

    def _sender(self, meter: Meter) -> Meter:
        """Return the meter itself, unless it is a mote behind another."""
        sender = self._sent_by(meter)
        return self._fleet.meters.get(sender, meter) if sender else meter

    @staticmethod
    def _sent_by(meter: Meter) -> Identity | None:
        """An IPFIX exporter's domain has a key like a mote's, but sends for itself."""
        return None if meter.templates.dialect == "ipfix" else meter.identity.sender

    def _dialect(self, meter: Meter) -> str | None:
        if meter.identity.source is None:
            return meter.templates.dialect
        if meter.identity.is_instrument:
            return "dtpdia"
        return self._sender(meter).templates.dialect

    def _state(self, meter: Meter, at: int) -> str:
        if meter.last_heard == _NEVER:
            return "never_heard"
        idle_since = self._where.idle_since(meter) if self._fleet.directory.has_periods else None
        if idle_since not in (None, ALWAYS):
            return "retired"
        # Data is held, and nothing has fitted since: one stray message does not make trouble.
        held = self._fleet.held.newest(meter.identity) if self._fleet.held.size else None
        if held and (not meter.domain or held.time >= meter.last_data_time):
            return "waiting"
        return "quiet" if idle_since is None and self._is_quiet(meter, at) else "ok"

    def _is_quiet(self, meter: Meter, at: int) -> bool:
        if site := self._fleet.site_of(meter.identity):
            # Its gateway may have heard it since, unless that is silent too.
            at = at if site.is_silent(at) else min(at, site.last_heard)
        silence, quiet_after = at - meter.last_heard, self._fleet.rule_of(meter).quiet_after
        if quiet_after:
            return silence > quiet_after * 1000
        return meter.heard.is_quiet(silence)

    async def _slices(self, *, expected: bool = True) -> AsyncIterator[list[Meter]]:
        """At the end come stand-ins for the meters that are `expected` and have never sent."""
        fleet = self._fleet
        meters = [*fleet.waiting.values(), *fleet.meters.values()]
        missing = set(self._where.today.expected if expected else ())
        missing = missing.difference(fleet.meters).difference(fleet.waiting)
        for at in range(0, len(meters), _SLICE):
            yield (some := meters[at : at + _SLICE])
            if missing:
                missing.difference_update(*(m.identity.aliases() for m in some))
            await asyncio.sleep(0)
        unheard = sorted(missing)
        for at in range(0, len(unheard), _SLICE):
            yield [Meter.new(each, _NEVER) for each in unheard[at : at + _SLICE]]
            await asyncio.sleep(0)

    async def counts(self) -> dict[str, int]:
        at, counts = clock.now(), Counter(dict.fromkeys(STATES, 0))
        async for some in self._slices():
            counts.update(self._state(meter, at) for meter in some)
        return dict(counts)

    async def page(
        self, search: str, sort: str, descending: bool, offset: int, limit: int
    ) -> dict[str, Any]:
        """Raises ValueError for an unknown sort key."""
        if sort not in self._sort_keys:
            raise ValueError(f"sort must be one of {', '.join(self._sort_keys)}")
        clock.look()
        at, key, search = clock.now(), self._sort_keys[sort], search.casefold()
        runs: list[list[tuple[Any, str, Meter]]] = []
        async for some in self._slices():
            found = [m for m in some if not search or search in self._text(m, at)]
            runs.append(
                sorted(((key(m, at), m.identity.key, m) for m in found), reverse=descending)
            )
        rows = []
        for index, (_, _, meter) in enumerate(heapq.merge(*runs, reverse=descending)):
            if index >= offset + limit:
                break
            if index >= offset:
                rows.append(self.row(meter, at, readings=True))
            if index % _SLICE == 0 or (index >= offset and index % 20 == 0):
                await asyncio.sleep(0)
        return {"total": sum(map(len, runs)), "offset": offset, "limit": limit, "meters": rows}

    def _text(self, meter: Meter, at: int) -> str:
        rule = self._where.rule(meter)
        words = (
            self._where.today.name(meter.identity, rule),
            meter.identity.key,
            meter.domain,
            self._dialect(meter),
            state := self._state(meter, at),
            STATE_WORDS.get(state),
            meter.info,
            state == "retired" and self._where.former_name(meter),
            rule.tags and "\n".join(map("=".join, rule.tags.items())),
        )
        return "\n".join(str(word) for word in words if word).casefold()

    async def rows(self) -> AsyncIterator[dict[str, Any]]:
        clock.look()
        at = clock.now()
        async for some in self._slices():
            for index, meter in enumerate(some):
                yield self.row(meter, at)
                if index % 200 == 199:
                    await asyncio.sleep(0)

    def row(self, meter: Meter, at: int, *, readings: bool = False) -> dict[str, Any]:
        rule, state = self._where.rule(meter), self._state(meter, at)
        name, profile = self._where.today.describe(meter.identity, rule)
        counter, layouts = meter.counter, self._fleet.layouts_of(self._sender(meter))
        is_heard, sender = meter.last_heard != _NEVER, self._sent_by(meter)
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
            "retiredFrom": self._where.former_name(meter) if state == "retired" else None,
            "tags": dict(rule.tags),
            "alarms": [] if state == "retired" else self._alarms(meter),
            "dialect": self._dialect(meter),
            "profile": profile.name or None,
            "sender": sender.key if sender else None,
            "hints": [*map(str, hints_for(self._fleet, meter)), *hints],
            "info": meter.info,
            "deviceState": meter.device_state,
            "lastHeard": arrival_time(clock.date(meter.last_heard)) if is_heard else None,
            "silentSeconds": clock.since(meter.last_heard) / 1000 if is_heard else None,
            "messages": meter.messages,
            "held": self._fleet.held.count(meter.identity),
            "radio": radio | {"loss": round(_loss(meter), 4)} if counter.is_telling else None,
            "signal": signal,
            "templates": {str(number): str(layout) for number, layout in layouts.items()},
        }
        if readings and (recent := self._recent()):
            row["readings"] = recent.readings(
                meter.identity, self._where.profiles(meter), self._where.predecessors(meter)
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

    def _alarms(self, meter: Meter) -> list[str]:
        if not self._fleet.directory.has_alarms:
            return []
        return [
            each.name
            for each, *_ in self._newest(meter)
            if each.value and isinstance(each.element.derivation, Alarm)
        ]

    async def details(self, key: str) -> dict[str, Any] | None:
        """Return a meter's row, with its templates in words and its recent problems."""
        clock.look()
        identity = Identity.parse(key)
        meter = self._fleet.meters.get(identity)
        if meter is None:
            found = [m async for some in self._slices() for m in some if m.identity == identity]
            if not (meter := next(iter(found), None)):
                return None
        profile = self._where.today.describe(identity).profile
        layouts = self._fleet.layouts_of(self._sender(meter))
        return self.row(meter, clock.now(), readings=True) | {
            "fields": {
                str(n): [_field(f, profile) for f in each.fields] for n, each in layouts.items()
            },
            "isSplit": bool(self._fleet.rule_of(meter).split_by) and identity.source is None,
            "problems": [
                {"event": event, "cause": cause, "ageSeconds": round(age)}
                for event, cause, age in health.of_meter(identity)
            ],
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
        return meter is None or self._is_quiet(meter, clock.now())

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

        return recent.latest(meter.identity, self._where.profiles(meter), counts)

    async def _series(self) -> AsyncIterator[tuple[str, Meter]]:
        """Yield the meters that are not retired, each with its label in the metrics. Those whose
        name is also another's name or key go by their own keys."""
        named: list[tuple[str, Meter]] = []
        uses: Counter[str] = Counter()
        for index, meter in enumerate(list(self._fleet.meters.values()), 1):
            if not self._where.last_in_service(meter):
                named.append((name := self._name(meter), meter))
                uses[name] += 1
                uses[meter.identity.key] += name != meter.identity.key
            if index % _SLICE == 0:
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
            if not self._is_quiet(meter, clock.now())
            for each, *_, is_fresh in self._newest(meter)
            if each.value is not None
            and (is_fresh or not isinstance(each.element.derivation, Total))
        ]

    async def current_tags(self) -> list[tuple[str, str, Mapping[str, str]]]:
        """Return the meter, key and tags of each meter. It is empty if no meter has tags."""
        if not (self._fleet.directory.tag_keys or self._fleet.directory.introductions.of):
            return []
        return [
            (label, meter.identity.key, self._where.rule(meter).tags)
            async for label, meter in self._series()
        ]

    async def find(self, text: str) -> list[Identity]:
        """Return the meters that a key, an address, a prefix or a name stands for. A name includes
        the devices that have retired from that place, but none that now serves elsewhere."""
        includes, today = Selection([text]).includes, self._where.today
        return [
            m.identity
            async for some in self._slices(expected=False)
            for m in some
            if includes(self._where.last_in_service(m) or today, m.identity)
        ]

    async def kept_waiting(self) -> list[str]:
        """Return the names of the meters whose data waits for a template, leaving out strangers."""
        fleet, at, names = self._fleet, clock.now(), []
        for index, identity in enumerate(fleet.held.meters(), 1):
            meter = fleet.meters.get(identity) or fleet.waiting.get(identity)
            if meter and fleet.is_known(identity) and self._state(meter, at) == "waiting":
                has_left = not (meter.domain or self._fleet.rule_of(meter).name) and self._is_quiet(
                    meter, at
                )
                names += [] if has_left else [self._name(meter)]
            if index % _SLICE == 0:
                await asyncio.sleep(0)
        return names


def _loss(meter: Meter) -> float:
    heard = meter.messages - meter.counter.duplicated
    return meter.counter.lost / max(1, heard + meter.counter.lost)


def _field(field: Field, profile: Profile) -> dict[str, Any]:
    element = profile.find(field.enterprise, field.number)
    return {
        "element": f"{field.enterprise}/{field.number}",
        "length": field.length,
        "name": element and element.name,
        "type": element and element.type,
        "unit": element and element.unit,
    }
