"""What the operator has said about meters, and which of it applies to a given one."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mediator.model.elements import NO_PROFILE, Profile
from mediator.model.identity import Identity, names_instrument
from mediator.model.instrument import DEFAULT_ENTERPRISE, instrument_profile
from mediator.model.matching import Match, MatchTable, Prefix, is_wide
from mediator.model.template import Layout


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

    @property
    def is_for_mote(self) -> bool:
        return self.source is not None and not names_instrument(self.source)


NO_RULE = Rule()
_ByDetail = dict[tuple[int | None, str | None], Rule]
"""It holds the rules of one `match`, by port and source."""
_Sources = dict[int | None, list[tuple[int, str]]]
"""It holds the DTP/DIA sources of one `match` by port, each with its rule's place in `meters`."""


class Description(NamedTuple):
    name: str
    profile: Profile


class Directory:
    """Finds a meter's rule, name and profile among the items of `meters`. A reload makes a new one."""

    def __init__(
        self,
        rules: Sequence[Rule] = (),
        instrument_enterprise: int | None = None,
        built_in: Iterable[Profile] = (),
        enterprise: int = DEFAULT_ENTERPRISE,
    ) -> None:
        self.built_in = tuple(built_in)
        """These profiles are suggested for a meter that has none."""
        self.enterprise = enterprise
        """The mediator's own elements have this Enterprise Number."""
        self.instrument_enterprise = instrument_enterprise or enterprise
        self.profiles = list(dict.fromkeys(r.profile for r in rules if r.profile is not NO_PROFILE))
        self.pre_shared = {layout for rule in rules for layout in rule.templates.values()}
        self.default_profile = NO_PROFILE
        self.default_split_by: str | None = None
        self._count = len(rules)
        own = (
            Identity.of(r.match if isinstance(r.match, str) else r.match.address, r.port, r.source)
            for r in rules
            if r.match and not is_wide(r.match)
        )
        self.expected = frozenset(own)
        """These meters have an item of their own."""
        self.domains = frozenset(rule.domain for rule in rules if rule.domain)
        self.rules = list(inherit(rules))
        by_match: dict[Match, _ByDetail] = {}
        sources: dict[Match, _Sources] = {}
        for at, rule in enumerate(self.rules):
            by_match.setdefault(rule.match, {})[rule.port, rule.source] = rule
            if rule.source and not rule.is_for_mote:
                by_port = sources.setdefault(rule.match, {})
                by_port.setdefault(rule.port, []).append((at, rule.source))
        self._rules, self._sources = MatchTable(by_match), MatchTable(sources)

    def __len__(self) -> int:
        return self._count

    def rule(self, identity: Identity) -> Rule:
        """Return the most specific rule for a meter."""
        if not (self._count or self.default_split_by):
            return NO_RULE
        address, port, source = identity.address, identity.port, identity.source
        if identity.is_mote:
            # A mote is like its sender, but for what must be each meter's own.
            own = self._find(address, (port, source), (None, source))
            sender = self._find(address, (port, None), (None, None))
            profile = sender.profile if own.profile is NO_PROFILE else own.profile
            return replace(own, profile=profile, quiet_after=own.quiet_after or sender.quiet_after)
        rule = self._find(address, (port, source), (None, source), (port, None), (None, None))
        if self.default_split_by and not rule.split_by:
            return replace(rule, split_by=self.default_split_by)
        return rule

    def _find(self, address: str, *details: tuple[int | None, str | None]) -> Rule:
        for rules in self._rules.covering(address):
            for detail in details:
                if detail in rules:
                    return rules[detail]
        return NO_RULE

    def describe(self, identity: Identity, rule: Rule | None = None) -> Description:
        """Return a meter's name and profile. A caller that has its rule spares the search."""
        rule = rule or self.rule(identity)
        name, profile = rule.name, self.profile_of(rule)
        if identity.source is None:
            return Description(name or identity.key, profile)
        if identity.is_instrument:
            profile = instrument_profile(self.instrument_enterprise)
        elif not name and (sender := identity.sender) and (senders := self.rule(sender).name):
            name = f"{senders}#{identity.source}"
        return Description(name or identity.key, profile)

    def describe_series(self, identity: Identity) -> Description:
        """Like `describe`, but an instrument's sources never share a name. This is for outputs in
        which the name alone tells series apart."""
        rule = self.rule(identity)
        name, profile = self.describe(identity, rule)
        is_shared = identity.is_instrument and rule.name and rule.source is None
        return Description(f"{name}#{identity.source}" if is_shared else name, profile)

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


def inherit(rules: Sequence[Rule]) -> Iterator[Rule]:
    """Fill what a rule leaves unsaid from the rules around it.

    Without this, naming one meter would take away the profile and templates of its prefix. A mote
    inherits from its sender instead, once that is known.
    """
    general = [r for r in rules if r.port is None and r.source is None]
    wide = [r for r in general if is_wide(r.match)]
    wide.sort(key=lambda r: -r.match.bits if isinstance(r.match, Prefix) else -len(r.match))
    ranks = MatchTable({rule.match: rank for rank, rule in enumerate(wide)})
    same = {rule.match: rule for rule in general}
    for rule in rules:
        around = [same.get(rule.match), *(wide[rank] for rank in sorted(ranks.around(rule.match)))]
        merged = rule
        for outer in () if rule.is_for_mote else around:
            if outer is not None and outer is not rule:
                merged = replace(
                    merged,
                    dialect=merged.dialect or outer.dialect,
                    profile=outer.profile if merged.profile is NO_PROFILE else merged.profile,
                    templates={**outer.templates, **merged.templates},
                    quiet_after=merged.quiet_after or outer.quiet_after,
                    split_by=merged.split_by or outer.split_by,
                )
        yield merged
