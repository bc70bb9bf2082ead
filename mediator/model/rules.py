"""The items of `meters`, and the periods in which they hold."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from mediator.model.derived import Total
from mediator.model.elements import NO_PROFILE, Profile
from mediator.model.identity import Identity, names_instrument
from mediator.model.matching import Match, is_wide
from mediator.model.meter_clock import MeterClock
from mediator.model.template import Layout

ALWAYS, FOREVER = -(2**62), 2**62
"""These stand for the start and the end of a period that has none. Others are Unix milliseconds."""
OUR_TAGS, SITE_TAG = ("address", "meter", "time"), "site"
NO_DATE = 2**28 * 1000
"""A record from before this, in 1978, came while the gateway's clock was not set."""


@dataclass(frozen=True, slots=True)
class Rule:
    """One item of `meters` in the configuration."""

    match: Match = ""
    port: int | None = None
    source: str | None = None
    name: str | None = None
    domain: int | None = None
    dialect: str | None = None
    profile: Profile = NO_PROFILE
    templates: Mapping[int, Layout] = field(default_factory=dict)
    quiet_after: float | None = None
    split_by: str | None = None
    """This is the name of an element, or its `PEN/ID` in decimal."""
    since: int = ALWAYS
    until: int = FOREVER
    tags: Mapping[str, str] = field(default_factory=dict)
    calibrate: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """This has a scale and an offset by the name of a reading."""
    clock: MeterClock | None = None
    site: str | None = None
    """At a head end, it is only for the meters of this site."""
    totals: Mapping[str, Total] | None = None
    """A relayed meter has these if its gateway follows its counters, so that the head end need not."""
    is_idle: bool = False
    """It is no item, but stands for a device at a time that none of its items covers."""

    @property
    def is_for_mote(self) -> bool:
        return self.source is not None and not names_instrument(self.source)

    @property
    def whom(self) -> tuple[Match, int | None, str | None, str | None]:
        return self.match, self.port, self.source, self.site

    def is_only_for(self, meter: Identity) -> bool:
        """Tell whether the rule that a meter has is that meter's alone, so that its name is a place."""
        return (self.port, self.source) == (meter.port, meter.source) and not is_wide(self.match)

    @property
    def is_for_one(self) -> bool:
        return bool(self.match) and not is_wide(self.match)

    @property
    def device(self) -> Identity | None:
        """Return the one meter that it is for, unless it is for many."""
        if not self.is_for_one:
            return None
        address = self.match if isinstance(self.match, str) else self.match.address
        return Identity.of(address, self.port, self.source, self.site)

    def within(self, outer: "Rule") -> "Rule":
        """Fill what it leaves unsaid from a wider rule, or from its sender's. Without this, naming
        one meter would take away the profile and the templates of its prefix."""
        merged = replace(
            self,
            profile=outer.profile if self.profile is NO_PROFILE else self.profile,
            quiet_after=self.quiet_after or outer.quiet_after,
            tags={**outer.tags, **self.tags},
            calibrate={**outer.calibrate, **self.calibrate},
            clock=self.clock or outer.clock,
        )
        return merged if self.is_for_mote else merged._reading_like(outer)

    def _reading_like(self, other: "Rule") -> "Rule":
        return replace(
            self,
            dialect=self.dialect or other.dialect,
            templates={**other.templates, **self.templates},
            split_by=self.split_by or other.split_by,
        )


NO_RULE = Rule()


def is_tag_key(text: str) -> bool:
    return not (text in OUR_TAGS or text.startswith("_") or "=" in text)


class Timeline:
    """The items for one match, port and source, one after another."""

    __slots__ = ("latest", "rules", "starts")

    def __init__(self, items: Sequence[Rule]) -> None:
        """Their periods must not overlap."""
        items = sorted(items, key=lambda each: each.since)
        self.rules: list[Rule] = []
        """These cover all time. Between its items a device has no name and no tags, but its
        records are still read as before."""
        end, like = ALWAYS, items[0]
        for item in items:
            self.rules += [_idle(like, end, item.since), item] if end < item.since else [item]
            end, like = item.until, item
        if end < FOREVER:
            self.rules.append(_idle(like, end, FOREVER))
        self.starts = [each.since for each in self.rules]
        self.latest = like
        """This is the last item, with what any of them says of the device itself."""
        for item in reversed(items[:-1]):
            domain = self.latest.domain or item.domain
            self.latest = replace(self.latest._reading_like(item), domain=domain)

    def at(self, date: int | None) -> Rule:
        if date is None:
            return self.latest
        return self.rules[bisect_right(self.starts, date) - 1]


def _idle(like: Rule, since: int, until: int) -> Rule:
    return replace(like, name=None, tags={}, since=since, until=until, is_idle=True)


def _groups(rules: Sequence[Rule]) -> dict[tuple[str, Hashable], list[int]]:
    """Return the indexes of the rules that share a `name` or a `match`, by that key and its value."""
    groups: defaultdict[tuple[str, Hashable], list[int]] = defaultdict(list)
    for at, rule in enumerate(rules):
        groups["match", rule.whom].append(at)
        if rule.name:
            groups["name", (rule.site, rule.name)].append(at)
    return {key: members for key, members in groups.items() if len(members) > 1}


def with_starts(rules: Sequence[Rule]) -> list[Rule]:
    """Have each rule without `since` start where the one before it ends, of the same name or match."""
    started = list(rules)
    for members in _groups(rules).values():
        ends = sorted(rules[at].until for at in members)
        for at in members:
            if rules[at].since == ALWAYS and (before := bisect_left(ends, rules[at].until)):
                since = max(started[at].since, ends[before - 1])
                started[at] = replace(started[at], since=since)
    return started


def overlaps(rules: Sequence[Rule]) -> Iterator[tuple[str, int, int]]:
    """Yield the key that two rules share at one time, and their indexes, the earlier rule first."""
    for (key, _), members in _groups(rules).items():
        for earlier, later in pairwise(sorted(members, key=lambda at: rules[at].since)):
            if rules[later].since < rules[earlier].until:
                yield key, earlier, later
