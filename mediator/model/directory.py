"""What the operator has said about meters, and which of it applies to a given one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mediator.model.elements import NO_PROFILE, Profile
from mediator.model.identity import Identity, Prefix, packed_address
from mediator.model.instrument import DEFAULT_ENTERPRISE, instrument_profile
from mediator.model.template import Layout


@dataclass(frozen=True, slots=True)
class Rule:
    """One item of `meters` in the configuration."""

    match: Prefix | str = ""
    """A prefix, or the path of a serial device."""
    port: int | None = None
    source: str | None = None
    name: str | None = None
    domain: int | None = None
    dialect: str | None = None
    profile: Profile = NO_PROFILE
    templates: Mapping[int, Layout] = field(default_factory=dict)
    quiet_after: float | None = None


NO_RULE = Rule()


class Description(NamedTuple):
    name: str
    profile: Profile


class Directory:
    def __init__(
        self, rules: Sequence[Rule] = (), instrument_enterprise: int = DEFAULT_ENTERPRISE
    ) -> None:
        self.instrument_enterprise = instrument_enterprise
        self.default_profile = NO_PROFILE
        self._count = len(rules)
        self.domains = frozenset(rule.domain for rule in rules if rule.domain)
        self._rules: dict[Prefix | str, dict[tuple[int | None, str | None], Rule]] = {}
        self._lengths: dict[int, list[int]] = {}
        for rule in inherit(rules):
            self._rules.setdefault(rule.match, {})[rule.port, rule.source] = rule
        prefixes = {(m.octets, m.bits) for m in self._rules if isinstance(m, Prefix)}
        for octets, bits in sorted(prefixes, reverse=True):
            self._lengths.setdefault(octets, []).append(bits)

    def __len__(self) -> int:
        return self._count

    def rule(self, key: str) -> Rule:
        """The most specific rule for a meter."""
        if not self._rules:
            return NO_RULE
        address, port, source = Identity.parse(key)
        for rules in self._covering(address):
            for detail in ((port, source), (None, source), (port, None), (None, None)):
                if detail in rules:
                    return rules[detail]
        return NO_RULE

    def describe(self, key: str) -> Description:
        rule = self.rule(key)
        profile = self.default_profile if rule.profile is NO_PROFILE else rule.profile
        if "#" in key and Identity.parse(key).source:
            profile = instrument_profile(self.instrument_enterprise)
        return Description(rule.name or key, profile)

    def sources(self, address: str) -> list[str]:
        """The Data Source Identifiers that are configured for a sender."""
        found = (source for rules in self._covering(address) for _, source in rules if source)
        return list(dict.fromkeys(found))

    def _covering(self, address: str) -> Iterator[dict[tuple[int | None, str | None], Rule]]:
        if address in self._rules:
            yield self._rules[address]
        packed, interface = packed_address(address), address.partition("%")[2]
        for bits in self._lengths.get(len(packed), ()):
            for scope in (interface, "") if interface else ("",):
                if rules := self._rules.get(Prefix.around(packed, bits, scope)):
                    yield rules


def inherit(rules: Sequence[Rule]) -> Iterator[Rule]:
    """Fill what a rule leaves unsaid from the rules around it.

    Without this, naming one meter would take away the profile and templates of its prefix.
    """
    general = [r for r in rules if r.port is None and r.source is None]
    wide = [r for r in general if isinstance(r.match, Prefix) and not r.match.is_address]
    wide.sort(key=lambda rule: -rule.match.bits if isinstance(rule.match, Prefix) else 0)
    same = {rule.match: rule for rule in general}
    for rule in rules:
        around = [same.get(rule.match), *(r for r in wide if _contains(r.match, rule.match))]
        merged = rule
        for outer in around:
            if outer is not None and outer is not rule:
                merged = replace(
                    merged,
                    dialect=merged.dialect or outer.dialect,
                    profile=outer.profile if merged.profile is NO_PROFILE else merged.profile,
                    templates={**outer.templates, **merged.templates},
                    quiet_after=merged.quiet_after or outer.quiet_after,
                )
        yield merged


def _contains(outer: Prefix | str, inner: Prefix | str) -> bool:
    return (
        isinstance(outer, Prefix)
        and isinstance(inner, Prefix)
        and outer.octets == inner.octets
        and outer.bits <= inner.bits
        and outer.interface in ("", inner.interface)
        and inner.leading >> (inner.bits - outer.bits) == outer.leading
    )
