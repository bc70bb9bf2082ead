"""Finding, among items of `meters`, the one that is for a meter, with all that it inherits."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

from mediator.model.identity import Identity
from mediator.model.matching import Match, MatchTable, Prefix, is_wide
from mediator.model.rules import NO_RULE, Rule, Timeline

_Detail = tuple[int | None, str | None]
"""It is a port and a source."""
_Sources = dict[int | None, list[tuple[int, str]]]
"""It holds the DTP/DIA sources of one `match` by port, each with its rule's place in `meters`."""
_GENERAL = None, None


class RuleIndex:
    """Without a date, each device has its latest item."""

    def __init__(self, rules: Sequence[Rule]) -> None:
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
        self._merged: dict[tuple[int, ...], Rule] = {}

    def rule(self, identity: Identity, date: int | None) -> Rule:
        """Return the most specific rule for a meter."""
        address, port, source = identity.address, identity.port, identity.source
        if identity.is_mote:
            # A mote is like its sender, but for what must be each meter's own.
            own = self._find(address, date, (port, source), (None, source))
            sender = self._find(address, date, (port, None), _GENERAL)
            return replace(own, source=source).within(sender) if sender is not NO_RULE else own
        return self._find(address, date, *_details(identity))

    def _find(self, address: str, date: int | None, *details: _Detail) -> Rule:
        for timelines in self._timelines.covering(address):
            for detail in details:
                if detail in timelines:
                    return self.inherited(timelines[detail].at(date), date)
        return NO_RULE

    def inherited(self, rule: Rule, date: int | None) -> Rule:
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

    def starts(self, identity: Identity) -> Iterator[int]:
        """Yield the dates at which a meter's rule may change."""
        details = _details(identity)
        for timelines in self._timelines.covering(identity.address):
            for detail in details:
                yield from timelines[detail].starts if detail in timelines else ()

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
