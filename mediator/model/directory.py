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
from typing import NamedTuple, Protocol, TypeVar

from mediator.model.derived import Total
from mediator.model.elements import NO_PROFILE, Element, Profile, applied_by_name, fitted
from mediator.model.identity import Identity
from mediator.model.instrument import DEFAULT_ENTERPRISE, instrument_profile
from mediator.model.introductions import NO_INTRODUCTION, Introductions, Item
from mediator.model.matching import Match, Prefix
from mediator.model.meter_clock import MeterClock
from mediator.model.rule_index import RuleIndex
from mediator.model.rules import ALWAYS, FOREVER, NO_DATE, NO_RULE, SITE_TAG, Rule

T = TypeVar("T")

_MANY = Prefix.parse("::/0"), None, None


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
        has_sites: bool = False,
    ) -> None:
        """It `has_sites` if some listener takes records from gateways."""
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
        keys = (key for rule in rules for key in rule.tags)
        self.tag_keys = tuple(dict.fromkeys((*keys, SITE_TAG) if has_sites else keys))
        """These are the keys of all tags, in the order in which they first occur."""
        by_site: dict[str | None, list[Rule]] = {None: []}
        for rule in rules:
            by_site.setdefault(rule.site, []).append(rule)
        self._indexes = {site: RuleIndex(own) for site, own in by_site.items()}
        self._index = self._indexes[None]
        self._own_bounds = {date for rule in rules for date in (rule.since, rule.until)}
        self._own_bounds -= {ALWAYS, FOREVER}
        self.introductions = Introductions()
        """After a change to these, `use_totals` must be called again."""
        self.use_totals(None)

    def use_totals(self, totals: Totals | None) -> None:
        """From now on `at` gives new objects, so whoever remembers its answers asks anew."""
        self._totals = totals
        bounds = *self._own_bounds, *self.introductions.bounds, *(totals.dates if totals else ())
        self._bounds = sorted({ALWAYS, *bounds} - {FOREVER})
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
        return view

    def __len__(self) -> int:
        return len(self.items)

    def expected(self, items: slice = slice(None)) -> list[Identity]:
        """Return the meters that have one of these items to themselves."""
        date = self.date
        held = (r for r in self.items[items] if date is None or r.since <= date < r.until)
        return [*filter(None, (rule.device for rule in held))]

    @property
    def has_periods(self) -> bool:
        return bool(self._own_bounds or self.introductions.bounds)

    @property
    def has_alarms(self) -> bool:
        return self._has_own_alarms or self.introductions.has_alarms

    @cached_property
    def has_calibrations(self) -> bool:
        return any(rule.calibrate for rule in self.items)

    @cached_property
    def _has_own_alarms(self) -> bool:
        return any(each.alarms for one in self.profiles for each in one.elements.values())

    @property
    def words(self) -> set[str]:
        """Return all the items' names, and their tags as in `building=A`."""
        introduced = self.introductions.of
        items: list[Rule | Item] = [*self.items]
        items += (item for each in introduced.values() for item in each.items)
        tags = {f"{key}={value}" for each in items for key, value in each.tags.items()}
        tags |= {f"{SITE_TAG}={meter.site}" for meter in introduced if meter.site}
        return tags | {each.name for each in items if each.name}

    @cached_property
    def places(self) -> Mapping[str, list[Rule]]:
        """Return the items that each name one of the gateway's own devices, by that name and in the
        order of time."""
        found: dict[str, list[Rule]] = {}
        for rule in sorted(self.items, key=lambda each: each.since):
            if rule.name and rule.is_for_one and rule.site is None:
                found.setdefault(rule.name, []).append(rule)
        return found

    @cached_property
    def rules(self) -> list[Rule]:
        """Return each item with all that it inherits."""
        return [self._indexes[rule.site].inherited(rule, None) for rule in self.items]

    def rule(self, identity: Identity) -> Rule:
        """Return the most specific rule for a meter."""
        if not (self.items or self.default_split_by or self.introductions.of or identity.site):
            return NO_RULE
        return self._rule(identity, self.date)

    def _rule(self, identity: Identity, date: int | None) -> Rule:
        rule = self._index.rule(identity, date)
        if identity.site or identity in self.introductions.of:
            return self._introduced(identity, rule, date)
        if self.default_split_by and not (rule.split_by or identity.is_mote):
            return replace(rule, split_by=self.default_split_by)
        return rule

    def _introduced(self, meter: Identity, general: Rule, date: int | None) -> Rule:
        """Join what the configuration says of a meter to what its sender has said.

        The configuration wins. But an item that names no site cannot be meant for one place at some
        site, so there it decides only how records are read.
        """
        introduction = self.introductions.of.get(meter, NO_INTRODUCTION)
        said, own = introduction.at(date), general
        if meter.site is None:
            general = NO_RULE
        else:
            index = self._indexes.get(meter.site)
            own = index.rule(meter, date) if index else NO_RULE
        place = own if own.name or own.is_idle else general
        if place is general and (said.name or said.is_idle):
            whom: tuple[Match, int | None, str | None] = meter.address, meter.port, meter.source
            whom = _MANY if said.is_shared else whom
            place = Rule(*whom, said.name, since=said.since, until=said.until, is_idle=said.is_idle)
        profiles = own.profile, general.profile, introduction.profile
        profile = next((each for each in profiles if each is not NO_PROFILE), NO_PROFILE)
        if introduction.profile.is_named and profile is not introduction.profile:
            profile = applied_by_name(profile, introduction.profile)
        calibrate = _joined(general.calibrate, said.calibrate, own.calibrate)
        is_counted_alike = calibrate == said.calibrate and _count_alike(
            profile, introduction.profile
        )
        return Rule(
            match=place.match,
            port=place.port,
            source=place.source,
            name=place.name,
            domain=own.domain,
            dialect=own.dialect,
            profile=profile,
            templates=own.templates,
            quiet_after=own.quiet_after or general.quiet_after,
            split_by=own.split_by,
            since=place.since,
            until=place.until,
            tags=_joined(general.tags, said.tags, own.tags, _site_tags(meter.site)),
            calibrate=calibrate,
            clock=own.clock or general.clock or introduction.clock,
            site=meter.site,
            totals=said.totals if meter.site and is_counted_alike else None,
            is_idle=place.is_idle,
        )

    def periods(self, identity: Identity) -> list[Rule]:
        """Return a meter's rules through all time, each with the period in which it holds."""
        dates = {ALWAYS, *self._index.starts(identity)}
        if identity.site and identity.site in self._indexes:
            dates.update(self._indexes[identity.site].starts(identity))
        for item in self.introductions.of.get(identity, NO_INTRODUCTION).items:
            dates |= {item.since, item.until}
        starts = sorted(dates - {FOREVER})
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
        return name or identity.at_its_site.key

    def unfitted_profile(self, identity: Identity, rule: Rule) -> Profile:
        """Return the profile without what is the meter's own: its calibration, clock and totals."""
        if identity.source is None or not identity.is_instrument:
            return self.profile_of(rule)
        if identity.site:  # Its gateway may have another Enterprise Number.
            return self.introductions.of.get(identity, NO_INTRODUCTION).profile
        return instrument_profile(self.instrument_enterprise)

    def _profile(self, identity: Identity, rule: Rule) -> Profile:
        profile = self.unfitted_profile(identity, rule)
        if self.date is None:
            return profile
        totals = [*rule.totals.items()] if rule.totals else []
        for each in profile.counters if self._totals and rule.totals is None else ():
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
        has_any = self.tag_keys or self.introductions.of
        return self.rule(identity).tags if has_any else NO_RULE.tags

    def profile_of(self, rule: Rule) -> Profile:
        return self.default_profile if rule.profile is NO_PROFILE else rule.profile

    def sources(self, address: str, port: int | None = None) -> list[str]:
        """Return the Data Source Identifiers that are configured for a sender."""
        return self._index.sources(address, port)


@lru_cache(maxsize=4096)
def _site_tags(site: str | None) -> Mapping[str, str]:
    return NO_RULE.tags if site is None else {SITE_TAG: site}


@lru_cache(maxsize=256)
def _count_alike(one: Profile, other: Profile) -> bool:
    def counters(profile: Profile) -> set[tuple[object, ...]]:
        return {(e.enterprise, e.number, e.total, e.line) for e in profile.counters}

    return counters(one) == counters(other)


def _joined(*mappings: Mapping[str, T]) -> Mapping[str, T]:
    """Later ones win. Mostly only one has anything, and then no copy takes memory."""
    filled = [each for each in mappings if each] or mappings[:1]
    return filled[0] if len(filled) == 1 else {k: v for each in filled for k, v in each.items()}
