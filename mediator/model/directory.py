"""What the operator has said about meters, and which of it applies to a given one at a given time.

A name is a place, and an identity is a device. The core asks about devices, whatever the time. All
that shows a record asks `at` the record's arrival, however late that is.
"""

import copy
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, tzinfo
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple, Protocol

from mediator.model.derived import Total
from mediator.model.elements import NO_PROFILE, Element, Profile, fitted
from mediator.model.identity import Identity
from mediator.model.instrument import DEFAULT_ENTERPRISE, instrument_profile
from mediator.model.meter_clock import MeterClock
from mediator.model.rule_index import RuleIndex
from mediator.model.rules import ALWAYS, FOREVER, NO_DATE, NO_RULE, Rule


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
        self._index = RuleIndex(rules)
        self.use_totals(None)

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
        return [self._index.inherited(rule, None) for rule in self.items]

    def rule(self, identity: Identity) -> Rule:
        """Return the most specific rule for a meter."""
        if not (self.items or self.default_split_by):
            return NO_RULE
        return self._rule(identity, self.date)

    def _rule(self, identity: Identity, date: int | None) -> Rule:
        rule = self._index.rule(identity, date)
        if self.default_split_by and not (rule.split_by or identity.is_mote):
            return replace(rule, split_by=self.default_split_by)
        return rule

    def periods(self, identity: Identity) -> list[Rule]:
        """Return a meter's rules through all time, each with the period in which it holds."""
        starts = sorted({ALWAYS, *self._index.starts(identity)})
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
        return self._index.sources(address, port)
