"""The use per day of a counter that has no total."""

import struct
import sys
from zoneinfo import ZoneInfo

import pytest

from mediator.export import use
from mediator.export.curves import Curves
from mediator.history.found import Found
from mediator.history.parts import Builder
from mediator.model.directory import Directory
from mediator.model.elements import Element, Profile
from mediator.model.matching import Prefix
from mediator.model.rules import ALWAYS, FOREVER, Rule
from mediator.model.state import DataSet, Entry
from mediator.model.template import Field, Layout
from mediator.outputs.context import Context
from mediator.outputs.reduction.intervals import Every
from tests.support.history import DAY, HOUR, at
from tests.support.meters import who

ZONE, START, HUGE = ZoneInfo("Europe/Berlin"), at("2025-09-26T01:00+02:00"), sys.float_info.max
LAYOUT, DAILY = Layout.of([Field(32473, 1, 8)]), Every(0, 86400)


def curve(days, step, semantics="totalCounter"):
    """Each day has a list of values, which come an hour apart."""
    profile = Profile("own", {(32473, 1): Element(32473, 1, "n", "float64", semantics)})
    directory = Directory([Rule(Prefix.parse("10.0.0.1"), profile=profile)], zone=ZONE)
    builder = Builder(0)
    for day, values in enumerate(days):
        for hour, value in enumerate(values):
            data_set = DataSet(who("10.0.0.1"), 1, 256, LAYOUT, 0, struct.pack("!d", value))
            date = START + day * DAY + hour * HOUR
            builder.add(Entry(builder.until, builder.until + 1, date, 1, [data_set]))
    curves = Curves(Every(0, step), Context(directory), (ALWAYS, FOREVER))
    for series in builder.series:
        curves.add(Found.of(series, directory.at(START)))
    (points,) = curves.points().values()
    return points


def used(days, step):
    calendar = use.Calendar(lambda date: DAILY.around(date, ZONE)[1], DAY)
    return use.of_counter(curve(days, step), (), calendar, is_total=False)


@pytest.mark.parametrize("step", [3600, 86400])
@pytest.mark.parametrize(
    ("days", "amounts"),
    [
        ([[1, 2], [3, 4], [4, 9]], [1, 2, 5]),
        ([[1, 2], [3, 0], [5, 6], [7, 8]], [1, None, None, 2]),
        ([[1, 2], [3, 999], [5, 6], [7, 8], [9]], [1, None, None, None, 1]),
        ([[1, 2], [3, 0, 50], [51, 52]], [1, None, 2]),
        ([[1234.5600000000002], [1244.5600000000002], [1254.57]], [10, 10.01]),
        ([[-HUGE], [HUGE]], [None]),
        ([[7]], []),
    ],
    ids=["steady", "a stray 0", "a stray peak", "a reset", "floats", "huge", "one value"],
)
def test_a_gain_is_use_only_if_the_counter_has_not_fallen_near_it(days, amounts, step):
    assert [each.amount for each in used(days, step)] == amounts


def test_a_gap_has_its_number_of_days_though_the_clocks_change_on_the_last():
    (only,) = used([[1], *[[]] * 29, [31]], 3600)
    assert (only.amount, only.intervals) == (30, 30)


def test_a_mean_that_overflows_is_no_value():
    assert curve([[HUGE] * 3], 86400, "quantity")[0].numbers == (None, None, None, 3)
