"""Mistakes in `split_by`, and in the items for its motes."""

from collections.abc import Iterator, Mapping, Sequence

from mediator.config.document import Document
from mediator.config.mistakes import Location
from mediator.model.directory import Rule, inherit
from mediator.model.elements import Profile
from mediator.model.matching import contains
from mediator.notation.settings import suggestion


def check(document: Document, rules: Mapping[int, Rule]) -> None:
    """The profile that knows the name may come from a wider item, or be given to narrower ones."""
    if not any(rule.split_by for rule in rules.values()):
        return
    merged = list(inherit(list(rules.values())))
    for (at, own), rule in zip(rules.items(), merged, strict=True):
        if not (name := own.split_by) or rule.profile.number_of(name):
            continue
        within = (
            each for each in merged if each.source is None and contains(own.match, each.match)
        )
        if not any(each.profile.number_of(name) for each in within):
            document.add(("meters", at, "split_by"), no_such_element(name, rule.profile))


def no_such_element(name: str, profile: Profile) -> str:
    names = [element.name for element in profile.elements.values()]
    hint = suggestion(name, names) if names else "give a profile too, or write its PEN/ID"
    return f"no element is called {name!r}; {hint}"


def warnings(rules: Sequence[Rule]) -> Iterator[tuple[Location, str]]:
    senders = {rule.match for rule in rules if rule.split_by}
    for at, rule in enumerate(rules):
        if rule.is_for_mote and not (
            rule.match in senders
            or any(contains(each, rule.match) or contains(rule.match, each) for each in senders)
        ):
            text = "no item with this match has split_by, so there will be no such mote"
            yield ("meters", at, "source"), text
