"""What the operator has said about meters, and which of it applies to a given one at a given time.

A name is a place, and an identity is a device. The core asks about devices, whatever the time. All
that shows a record asks `at` the record's arrival, however late that is.
"""

import copy
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, tzinfo
from functools import cached_property, lru_cache, reduce
from itertools import pairwise
from typing import NamedTuple, Protocol

from mediator.model.derived import Total
from mediator.model.elements import NO_PROFILE, Element, Profile, fitted
from mediator.model.identity import Identity
from mediator.model.instrument import DEFAULT_ENTERPRISE, instrument_profile
from mediator.model.matching import Match, MatchTable, Prefix, is_wide
from mediator.model.meter_clock import MeterClock
from mediator.model.rules import ALWAYS, FOREVER, NO_DATE, NO_RULE, Rule, Timeline

_Detail = tuple[int | None, str | None]
"""It is a port and a source."""
_Sources = dict[int | None, list[tuple[int, str]]]
"""It holds the DTP/DIA sources of one `match` by port, each with its rule's place in `meters`."""
_GENERAL = None, None


class Description(NamedTuple):
    name: str
    profile: Profile


class Totals(Protocol):
    """What is known of the places' totals."""

    def of(self, meter: Identity, counter: Element, date: int) -> Iterable[tuple[str, Total]]:
        """Return how a counter gives its place's totals at this date, each with its label."""

    @property
    def dates(self) -> Iterable[int]:
        """Return the dates at which that changes though no period ends."""


class Directory:
    """Finds a meter's rule, name and profile among the items of `meters`. A reload makes a new one."""

    def __init__(
        self,
        rules: Sequence[Rule] = (),
        instrument_enterprise: int | None = None,
        built_in: Iterable[Profile] = (),
        enterprise: int = DEFAULT_ENTERPRISE,
        zone: tzinfo = UTC,
    ) -> None:
        self.zone = zone
        """This is the site's time zone."""
        self.date: int | None = None
        """It answers as of this date. Without one, each device has its latest item."""
        self.built_in = tuple(built_in)
        """These profiles are suggested for a meter that has none."""
        self.enterprise = enterprise
        """The mediator's own elements have this Enterprise Number."""
        self.instrument_enterprise = instrument_enterprise or enterprise
        self.items = rules
        self.profiles = list(dict.fromkeys(r.profile for r in rules if r.profile is not NO_PROFILE))
        self.pre_shared = {layout for rule in rules for layout in rule.templates.values()}
        self.default_profile = NO_PROFILE
        self.default_split_by: str | None = None
        self._default_clock: MeterClock | None = None
        self.domains = frozenset(rule.domain for rule in rules if rule.domain)
        self.tag_keys = tuple(dict.fromkeys(key for rule in rules for key in rule.tags))
        """These are the keys of all tags, in the order in which they first occur."""
        self._index(rules)
        self._merged: dict[tuple[int, ...], Rule] = {}
        self.use_totals(None)

    def _index(self, rules: Sequence[Rule]) -> None:
        items: defaultdict[Match, defaultdict[_Detail, list[Rule]]]
        items = defaultdict(lambda: defaultdict(list))
        sources: dict[Match, _Sources] = {}
        for at, rule in enumerate(rules):
            items[rule.match][rule.port, rule.source].append(rule)
            if rule.source and not rule.is_for_mote:
                by_port = sources.setdefault(rule.match, {})
                by_port.setdefault(rule.port, []).append((at, rule.source))
        timelines = {
            match: {detail: Timeline(own) for detail, own in by_detail.items()}
            for match, by_detail in items.items()
        }
        self._timelines, self._sources = MatchTable(timelines), MatchTable(sources)
        self._general = {m: each[_GENERAL] for m, each in timelines.items() if _GENERAL in each}
        self._wide = sorted(filter(is_wide, self._general), key=_narrowness, reverse=True)
        self._ranks = MatchTable({match: rank for rank, match in enumerate(self._wide)})

    def use_totals(self, totals: Totals | None) -> None:
        self._totals = totals
        bounds = {date for rule in self.items for date in (rule.since, rule.until)}
        self._bounds = sorted({ALWAYS, *bounds, *(totals.dates if totals else ())} - {FOREVER})
        self._as_of = lru_cache(maxsize=16)(self._view)

    def trust_clocks(self) -> None:
        """Believe the meters' own times however old they are, since no arrival times are known."""
        self._default_clock = MeterClock()
        self._as_of = lru_cache(maxsize=16)(self._view)

    def at(self, date: int) -> "Directory":
        """Return the directory as of a date. It is one object for as long as nothing changes."""
        if date < NO_DATE:  # It has only just arrived, so the latest is the best guess.
            return self._as_of(self._bounds[-1])
        return self._as_of(self._bounds[bisect_right(self._bounds, date) - 1])

    def between(self, first: int, last: int) -> list["Directory"]:
        """Return each that `at` gives from one date up to and including another."""
        start, end = (bisect_right(self._bounds, each) for each in (first, last))
        views = map(self.at, [first, *self._bounds[start:end], last])
        return list({each.date: each for each in views}.values())

    def _view(self, date: int) -> "Directory":
        view = copy.copy(self)
        view.date = date
        vars(view).pop("expected", None)  # That depends on the date.
        return view

    def __len__(self) -> int:
        return len(self.items)

    @cached_property
    def expected(self) -> frozenset[Identity]:
        """Return the meters that have an item of their own."""
        date = self.date
        held = (r for r in self.items if date is None or r.since <= date < r.until)
        return frozenset(filter(None, (rule.device for rule in held)))

    @cached_property
    def has_periods(self) -> bool:
        return any((rule.since, rule.until) != (ALWAYS, FOREVER) for rule in self.items)

    @cached_property
    def has_alarms(self) -> bool:
        return any(each.alarms for one in self.profiles for each in one.elements.values())

    @property
    def words(self) -> set[str]:
        """Return all the items' names, and their tags as in `building=A`."""
        tags = {f"{key}={value}" for rule in self.items for key, value in rule.tags.items()}
        return tags | {rule.name for rule in self.items if rule.name}

    @cached_property
    def places(self) -> Mapping[str, list[Rule]]:
        """Return the items that each name one device, by that name and in the order of time."""
        found: dict[str, list[Rule]] = {}
        for rule in sorted(self.items, key=lambda each: each.since):
            if rule.name and rule.device:
                found.setdefault(rule.name, []).append(rule)
        return found

    @cached_property
    def rules(self) -> list[Rule]:
        """Return each item with all that it inherits."""
        return [self._inherited(rule, None) for rule in self.items]

    def rule(self, identity: Identity) -> Rule:
        """Return the most specific rule for a meter."""
        if not (self.items or self.default_split_by):
            return NO_RULE
        return self._rule(identity, self.date)

    def _rule(self, identity: Identity, date: int | None) -> Rule:
        address, port, source = identity.address, identity.port, identity.source
        if identity.is_mote:
            # A mote is like its sender, but for what must be each meter's own.
            own = self._find(address, date, (port, source), (None, source))
            sender = self._find(address, date, (port, None), _GENERAL)
            return replace(own, source=source).within(sender) if sender is not NO_RULE else own
        rule = self._find(address, date, *_details(identity))
        if self.default_split_by and not rule.split_by:
            return replace(rule, split_by=self.default_split_by)
        return rule

    def _find(self, address: str, date: int | None, *details: _Detail) -> Rule:
        for timelines in self._timelines.covering(address):
            for detail in details:
                if detail in timelines:
                    return self._inherited(timelines[detail].at(date), date)
        return NO_RULE

    def _inherited(self, rule: Rule, date: int | None) -> Rule:
        """A mote inherits from its sender instead, once that is known."""
        if rule.is_for_mote:
            return rule
        matches = [self._wide[rank] for rank in sorted(self._ranks.around(rule.match))]
        if rule.port is None and rule.source is None:
            matches = [each for each in matches if each != rule.match]
        elif rule.match in self._general:
            matches.insert(0, rule.match)
        if not matches:
            return rule
        around = [self._general[each].at(date) for each in matches]
        if (key := (id(rule), *map(id, around))) not in self._merged:
            self._merged[key] = reduce(Rule.within, around, rule)
        return self._merged[key]

    def periods(self, identity: Identity) -> list[Rule]:
        """Return a meter's rules through all time, each with the period in which it holds."""
        covering, details = self._timelines.covering(identity.address), _details(identity)
        timelines = (each[detail] for each in covering for detail in details if detail in each)
        starts = sorted({ALWAYS, *(date for each in timelines for date in each.starts)})
        return [
            replace(self._rule(identity, since), since=since, until=until)
            for since, until in pairwise([*starts, FOREVER])
        ]

    def describe(self, identity: Identity, rule: Rule | None = None) -> Description:
        """Return a meter's name and profile. A caller that has its rule spares the search."""
        rule = rule or self.rule(identity)
        return Description(self.name(identity, rule), self._profile(identity, rule))

    def name(self, identity: Identity, rule: Rule | None = None) -> str:
        name = (rule or self.rule(identity)).name
        if not name and (sender := identity.sender) and (senders := self.rule(sender).name):
            name = f"{senders}#{identity.source}"
        return name or identity.key

    def _profile(self, identity: Identity, rule: Rule) -> Profile:
        profile = self.profile_of(rule)
        if identity.source is not None and identity.is_instrument:
            profile = instrument_profile(self.instrument_enterprise)
        if self.date is None:
            return profile
        totals: list[tuple[str, Total]] = []
        for each in profile.counters if self._totals else ():
            assert self._totals
            totals += self._totals.of(identity, each, self.date)
        clock = rule.clock or self._default_clock
        if not (rule.calibrate or clock or totals):
            return profile
        return fitted(profile, tuple(rule.calibrate.items()), clock, tuple(totals))

    def describe_series(self, identity: Identity) -> Description:
        """Like `describe`, but an instrument's sources never share a name. This is for outputs in
        which the name alone tells series apart."""
        rule = self.rule(identity)
        name, profile = self.describe(identity, rule)
        is_shared = identity.is_instrument and rule.name and rule.source is None
        return Description(f"{name}#{identity.source}" if is_shared else name, profile)

    def tags(self, identity: Identity) -> Mapping[str, str]:
        return self.rule(identity).tags if self.tag_keys else NO_RULE.tags

    def profile_of(self, rule: Rule) -> Profile:
        return self.default_profile if rule.profile is NO_PROFILE else rule.profile

    def sources(self, address: str, port: int | None = None) -> list[str]:
        """Return the Data Source Identifiers that are configured for a sender."""
        found: list[str] = []
        for by_port in self._sources.covering(address):
            ports = by_port if port is None else (port, None)
            listed = sorted(each for own in ports for each in by_port.get(own, ()))
            found += (source for _, source in listed)
        return list(dict.fromkeys(found))


def _details(identity: Identity) -> tuple[_Detail, ...]:
    """Return those that an item for this meter may have, the most specific first."""
    port, source = identity.port, identity.source
    return (port, source), (None, source), (port, None), _GENERAL


def _narrowness(match: Match) -> int:
    return match.bits if isinstance(match, Prefix) else len(match)
