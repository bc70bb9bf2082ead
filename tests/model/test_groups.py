import pytest

from mediator.model.groups import find_groups

CASES = [
    "[#ab][#ab]",
    "[a#b][a#b][a#b]",
    "[ab#][ab#]",
    "t[a#b][a#b]",
    "[#a][#a]z",
    "#[a#b][a#b]",
    "#[#a][#a]",
    "[a#b][a#b]z#",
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


@pytest.mark.parametrize("letters", ["a#a#a", "#a#a#", "a#ba#", "##a", "##aa", "a#bc#d"])
def test_fields_that_can_be_grouped_in_two_ways_are_not_grouped(letters):
    assert groups_of(letters) is None
