from itertools import product

import pytest

from mediator.model.groups import find_groups

CASES = [
    "[#ab][#ab]",
    "[a#b][a#b][a#b]",
    "[ab#][ab#]",
    "t[a#b][a#b]",
    "[#a][#a]z",
    "[z#][a#b][a#b]",
    "[#][#a][#a]",
    "[#z][a#][a#]",
    "[#a][#a][z#]",
    "[#ab][#a][#ab]",
    "[#a][#ab][#a]",
    "[#a][#b][#a]",
    "[z#][#a][#a]y",
    "[ab#][a#][ab#]",
    "[#ab][#a][#c]",
    "[ab#][c#]",
    "[ab#z][a#z]",
    "[#tvtv][#tv]",
]


def groups_of(letters):
    return find_groups(letters, [at for at, letter in enumerate(letters) if letter == "#"])


@pytest.mark.parametrize("case", CASES)
def test_groups_are_found_wherever_their_anchor_stands(case):
    letters = case.replace("[", "").replace("]", "")
    shown = list(letters)
    for group in groups_of(letters):
        shown[group[0]] = "[" + shown[group[0]]
        shown[group[-1]] += "]"
    assert "".join(shown) == case


@pytest.mark.parametrize(
    "letters", ["a#a#a", "#a#a#", "a#ba#", "##a", "##aa", "a#bc#d", "#a#ba#b", "#za#a#y", "#z#a#ay"]
)
def test_fields_that_can_be_grouped_in_two_ways_are_not_grouped(letters):
    assert groups_of(letters) is None


@pytest.mark.parametrize("form", ["#{}", "{}#"])
def test_unlike_groups_never_give_a_field_to_another_mote(form):
    """One that looks like an extra field beside a repeated list stays outside all groups."""
    lists = ["a", "b", "ab", "ba", "ac", "abc", "aa"]
    for count in (2, 3, 4):
        for own in product(lists, repeat=count):
            owners = [mote for mote, each in enumerate(own) for _ in form.format(each)]
            for mote, group in enumerate(groups_of("".join(map(form.format, own))) or ()):
                assert {owners[at] for at in group} == {mote}, own
