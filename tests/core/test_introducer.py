"""The introductions of forgotten meters stay, until a limit leaves no other room."""

import pytest

from mediator.core.fleet import Fleet, RefusedError
from mediator.core.introducer import Introducer
from mediator.core.limits import Limits
from mediator.model.directory import Directory
from mediator.model.elements import NO_PROFILE, Element, Profile
from mediator.model.introductions import Introduction, Item
from tests.support.core import Core
from tests.support.messages import data, template
from tests.support.meters import who

DROPPED = "names and profiles of forgotten meters were dropped"


def profile(letter, elements=1):
    return Profile(
        letter,
        {(32473, n): Element(32473, n, f"e{n}", "unsigned8") for n in range(1, elements + 1)},
    )


ONE = Introducer({}).growth(who("10.0.0.1"), profile("a"))
"""Each profile of one element takes so much memory."""


def come(core, number, its=NO_PROFILE):
    core.send(template(), data(1), address=f"10.0.0.{number}")
    core.fleet.introduce(who(f"10.0.0.{number}"), Introduction((Item(name=str(number)),), its), 0)


def come_and_go(core, number, its=NO_PROFILE):
    come(core, number, its)
    assert core.fleet.forget(who(f"10.0.0.{number}"))


def introduced(fleet):
    return sorted(int(each.at(None).name) for each in fleet.introducer.all.of.values())


def test_too_many_introductions_cost_only_the_one_that_was_forgotten_first():
    core = Core(limits={"meters": 2})
    for number in (3, 1, 2, 4):
        come_and_go(core, number)
    assert (introduced(core.fleet), core.notebook.problems) == ([1, 2, 3, 4], {})
    come(core, 5)
    assert (introduced(core.fleet), core.notebook.problems) == ([1, 2, 4, 5], {DROPPED: 1})
    assert core.notebook.causes[DROPPED].endswith("raise limits.meters")
    (told,) = (each for each in core.notebook.take_notices() if each.level == "warning")
    assert told.event.endswith("raise limits.meters") and told.details["of"] == "10.0.0.3"
    assert core.fleet.take_changes().notes["introduction 10.0.0.3"] is None


def test_a_meter_that_has_come_back_keeps_its_introduction():
    core = Core(limits={"meters": 2})
    for number in (1, 2, 3, 4):
        come_and_go(core, number)
    core.send(template(), data(1), address="10.0.0.1")
    come(core, 5)
    assert introduced(core.fleet) == [1, 3, 4, 5]


def test_a_new_profile_costs_only_the_forgotten_meters_whose_going_frees_enough():
    core = Core(limits={"templates_total": 4 * ONE})
    come_and_go(core, 1)
    come_and_go(core, 2, profile("a"))
    come(core, 3, profile("a"))
    for number, letter in ((4, "b"), (5, "c"), (6, "b"), (7, "d")):
        come_and_go(core, number, profile(letter))
    come(core, 8, profile("e"))
    assert (introduced(core.fleet), core.notebook.problems) == ([1, 2, 3, 5, 7, 8], {DROPPED: 2})
    assert core.notebook.causes[DROPPED].endswith("raise limits.templates_total")
    assert core.fleet.introducer.size == 4 * ONE


def test_a_profile_that_is_refused_or_takes_the_place_of_another_costs_none():
    core = Core(limits={"templates_total": 2 * ONE})
    come_and_go(core, 1, profile("a"))
    come(core, 2, profile("b"))
    come(core, 2, profile("c"))
    with pytest.raises(RefusedError, match=r"limits\.templates_total"):
        come(core, 2, profile("d", elements=20))
    assert (introduced(core.fleet), core.notebook.problems) == ([1, 2], {})


def test_after_a_restart_the_forgotten_meters_still_make_room():
    core = Core()
    come(core, 1, profile("a"))
    come_and_go(core, 2, profile("b"))
    stored = core.fleet.everything()
    fleet = Fleet(stored.meters.values(), notes=stored.notes)
    fleet.configure(Directory(), Limits(templates_total=2 * ONE))
    fleet.introduce(who("10.0.0.3"), Introduction((Item(name="3"),), profile("c")), 0)
    assert introduced(fleet) == [1, 3]
