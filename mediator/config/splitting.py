"""Mistakes in `split_by`, and in the items for its motes."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache

from mediator.config.document import Document
from mediator.config.mistakes import Location
from mediator.model.directory import Directory
from mediator.model.elements import Profile
from mediator.model.matching import Match, MatchTable
from mediator.model.rules import Rule
from mediator.notation.settings import suggestion


def check(document: Document, rules: Mapping[int, Rule]) -> None:
    """The profile that knows the name may come from a wider item, or be given to narrower ones."""
    if not any(rule.split_by for rule in rules.values()):
        return
    merged = Directory(list(rules.values())).rules
    within: dict[Match, set[Profile]] = {r.match: set() for r in rules.values() if r.split_by}
    table = MatchTable(within)
    for rule in merged:
        if rule.source is None:
            for profiles in table.around(rule.match):
                profiles.add(rule.profile)

    @cache
    def is_known_within(match: Match, name: str) -> bool:
        return any(profile.number_of(name) for profile in within[match])

    for (at, own), rule in zip(rules.items(), merged, strict=True):
        name = own.split_by
        if name and not (rule.profile.number_of(name) or is_known_within(own.match, name)):
            document.add(("meters", at, "split_by"), no_such_element(name, rule.profile))


def no_such_element(name: str, profile: Profile) -> str:
    names = [element.name for element in profile.elements.values()]
    hint = suggestion(name, names) if names else "give a profile too, or write its PEN/ID"
    return f"no element is called {name!r}; {hint}"


def warnings(rules: Sequence[Rule]) -> Iterator[tuple[Location, str]]:
    """A mote's sender may have a wider match than the mote, or a narrower one."""
    senders = {rule.match: True for rule in rules if rule.split_by}
    motes = MatchTable({rule.match: rule.match for rule in rules if rule.is_for_mote})
    around_senders = {match for sender in senders for match in motes.around(sender)}
    table = MatchTable(senders)
    for at, rule in enumerate(rules):
        if rule.is_for_mote and not (rule.match in around_senders or table.around(rule.match)):
            text = "no item with this match has split_by, so there will be no such mote"
            yield ("meters", at, "source"), text
