"""What the operator has said about meters, and which of it applies to a given one."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mediator.model.elements import NO_PROFILE, Profile
from mediator.model.identity import Identity, names_instrument, packed_address
from mediator.model.instrument import DEFAULT_ENTERPRISE, instrument_profile
from mediator.model.matching import Match, Prefix, contains, is_wide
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
        self._rules: dict[tuple[int, int, int, str] | str, _ByDetail] = {}
        self._lengths: dict[int, list[int]] = {}
        self.rules = list(inherit(rules))
        for rule in self.rules:
            self._rules.setdefault(rule.match, {})[rule.port, rule.source] = rule
        prefixes = {(m.octets, m.bits) for m in self._rules if isinstance(m, Prefix)}
        for octets, bits in sorted(prefixes, reverse=True):
            self._lengths.setdefault(octets, []).append(bits)
        patterns = (m for m in self._rules if isinstance(m, str) and is_wide(m))
        self._stem_lengths = sorted({len(each) - 1 for each in patterns}, reverse=True)

    def __len__(self) -> int:
        return self._count

    def rule(self, identity: Identity) -> Rule:
        """Return the most specific rule for a meter."""
        if not (self._rules or self.default_split_by):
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
        for rules in self._covering(address):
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
        covering = (rule for rules in self._covering(address) for rule in rules.values())
        own = (rule for rule in covering if port is None or rule.port in (None, port))
        return list(dict.fromkeys(r.source for r in own if r.source and not r.is_for_mote))

    def _covering(self, address: str) -> list[_ByDetail]:
        """Return the rules that match an address, the most specific first."""
        found = [self._rules[address]] if address in self._rules else []
        for length in self._stem_lengths:
            if rules := self._rules.get(f"{address[:length]}*"):
                found.append(rules)
        packed, interface = packed_address(address), address.partition("%")[2]
        octets, number = len(packed), int.from_bytes(packed)
        for bits in self._lengths.get(octets, ()):
            for scope in (interface, "") if interface else ("",):
                # A plain tuple finds the `Prefix`, and is made in a tenth of the time.
                if rules := self._rules.get((octets, bits, number >> (8 * octets - bits), scope)):
                    found.append(rules)
        return found


def inherit(rules: Sequence[Rule]) -> Iterator[Rule]:
    """Fill what a rule leaves unsaid from the rules around it.

    Without this, naming one meter would take away the profile and templates of its prefix. A mote
    inherits from its sender instead, once that is known.
    """
    general = [r for r in rules if r.port is None and r.source is None]
    wide = [r for r in general if is_wide(r.match)]
    wide.sort(key=lambda r: -r.match.bits if isinstance(r.match, Prefix) else -len(r.match))
    same = {rule.match: rule for rule in general}
    for rule in rules:
        around = [same.get(rule.match), *(r for r in wide if contains(r.match, rule.match))]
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
