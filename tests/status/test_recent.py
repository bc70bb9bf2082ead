import struct

import pytest

from mediator.model.directory import Directory
from mediator.model.elements import NO_PROFILE, Element, Profile
from mediator.model.state import Batch, DataSet
from mediator.model.template import Field, Layout
from mediator.status.recent import POINTS, RecentRecords
from mediator.system import clock
from tests.support.core import START, Core
from tests.support.messages import data, dtpdia, template
from tests.support.meters import who

OCTETS, PACKETS = (Layout.of([Field(0, number, 4)]) for number in (1, 2))


def note(recent, layout, *numbers):
    records = b"".join(number.to_bytes(4) for number in numbers)
    recent.note(Batch(numbers[-1], [DataSet(who("10.0.0.1"), 1, 256, layout, 0, records)]))


def plotted(recent):
    series = recent.readings(who("10.0.0.1"), lambda _: NO_PROFILE)
    return {each["name"]: [value for _, value in each["points"]] for each in series}


@pytest.mark.parametrize("layouts", [[OCTETS], [OCTETS, PACKETS]])
def test_a_plot_has_the_latest_records_however_many_a_message_holds(layouts):
    recent = RecentRecords()
    for number in range(2, 100, 2):
        for layout in layouts:
            note(recent, layout, number - 1, number)
        latest = list(range(1, number + 1))[-POINTS:]
        assert list(plotted(recent).values()) == [latest] * len(layouts)


@pytest.mark.parametrize(
    "messages",
    [
        [[(0, 21), (-60, 20), (-120, 10)]],
        [[(9, 21), (8, 20)]],
        [[(-60, 20)], [(0, 21)], [(-7200, 5)], [(-3600, 6)]],
        [[(7200, 99)], [(1, 20)], [(2, 21)]],
        [[(0, 21)], *([(-age, 5)] for age in range(300, 100, -1))],
        [[(0, 21), *((-age, 5) for age in range(1, 90))]],
    ],
    ids=[
        "newest first",
        "a clock that is fast",
        "a backfill",
        "one time far ahead",
        "a long backfill",
        "many at once",
    ],
)
def test_the_latest_reading_is_the_one_measured_last_also_after_a_restart(messages):
    layout = Layout.of([Field(0, 322, 4), Field(32473, 1, 1)])
    profile = Profile("own", {(32473, 1): Element(32473, 1, "level", "unsigned8")})
    recent, restored, now = RecentRecords(), RecentRecords(), clock.now()
    for number, records in enumerate(messages):
        octets = b"".join(struct.pack("!IB", clock.date(now) // 1000 + at, v) for at, v in records)
        recent.note(Batch(now + 1000 * number, [DataSet(who("a"), 1, 256, layout, 0, octets)]))
    restored.restore(who("a"), recent.packed(who("a")))
    assert [
        each.latest(who("a"), lambda _: profile)[0].reading.value for each in (recent, restored)
    ] == [21, 21]


def test_a_message_that_was_overtaken_does_not_set_a_counter_back_but_a_reboot_does():
    recent, core = RecentRecords(), Core().send(template(OCTETS.fields, sequence=6))
    core.send(data(7), data(9), data(8), data(10))
    core.send(template(OCTETS.fields), data(1), after=60_000)
    for entry in core.entries:
        recent.note(Batch(entry.time, entry.data_sets))
    assert plotted(recent) == {"octetDeltaCount": [7, 9, 10, 1]}


def test_a_meter_that_reboots_soon_after_its_start_is_shown_at_once():
    recent, core = RecentRecords(), Core().send(template(OCTETS.fields), *map(data, range(1, 9)))
    for entry in core.send(template(OCTETS.fields), data(1)).entries:
        recent.note(Batch(entry.time, entry.data_sets))
    assert plotted(recent)["octetDeltaCount"][-2:] == [8, 1]


def test_an_instruments_time_is_dated_anew_once_the_gateways_clock_is_set(monkeypatch):
    year, recent = 365 * 86400, RecentRecords()
    packet = dtpdia(2, (5).to_bytes(4), timestamp=(START // 1000 + year) % 2**24)
    (entry,) = Core(protocol="dtpdia").send(packet).entries
    recent.note(Batch(entry.time, entry.data_sets))
    monkeypatch.setattr(clock, "date", lambda time: time + 1000 * year)
    meter = entry.data_sets[0].meter
    ((reading, *_),) = recent.latest(meter, lambda _: Directory().describe(meter).profile)
    assert reading.time == (START // 1000 + year) * 10**9


def test_a_failed_sensor_leaves_a_gap():
    element = Element(32473, 1, "level", "unsigned32", range=(0, 9))
    recent, layout = RecentRecords(), Layout.of([Field(32473, 1, 4)])
    for number in (1, 99, 2):
        note(recent, layout, number)
    (series,) = recent.readings(who("10.0.0.1"), lambda _: Profile("own", {(32473, 1): element}))
    assert ([value for _, value in series["points"]], series["gaps"]) == ([1, 2], [clock.date(99)])


def test_a_meter_keeps_the_plots_of_its_sixteen_latest_layouts():
    recent = RecentRecords()
    for number in (*range(1, 17), 1, 17):
        note(recent, Layout.of([Field(9, number, 4)]), number)
    assert list(plotted(recent)) == [f"9/{each}" for each in (17, 1, *range(16, 2, -1))]


def test_the_last_record_of_each_layout_can_be_stored():
    recent, restored = RecentRecords(), RecentRecords()
    for number, layout in enumerate([OCTETS, PACKETS] * 2, 1):
        note(recent, layout, number)
    restored.restore(who("10.0.0.1"), recent.packed(who("10.0.0.1")))
    assert list(plotted(restored).items()) == [("packetDeltaCount", [4]), ("octetDeltaCount", [3])]


def test_the_record_that_is_stored_is_the_newest_by_the_clock_as_it_was_set(monkeypatch):
    """By the wrong clock, the two timestamps lie on either side of the 24 bits' wrap."""
    recent, restored, taken = RecentRecords(), RecentRecords(), START // 1000 + 2**23
    core = Core(protocol="dtpdia")
    for value, seconds in ((2, taken + 30), (1, taken - 30)):
        core.send(dtpdia(1, (10 * value).to_bytes(4), timestamp=seconds % 2**24))
    for entry in core.entries:
        recent.note(Batch(entry.time, entry.data_sets))
    monkeypatch.setattr(clock, "date", lambda time: time + 1000 * (2**23 + 60))
    meter = core.data_sets[0].meter
    restored.restore(meter, recent.packed(meter))
    assert (
        restored.latest(meter, lambda _: Directory().describe(meter).profile)[0].reading.value == 2
    )


def test_records_of_variable_length_are_trimmed_whole():
    recent, layout = RecentRecords(), Layout.of([Field(0, 82, 65535), Field(0, 1, 4)])
    for number in range(200):
        record = bytes([number % 90]) + b"x" * (number % 90) + number.to_bytes(4)
        recent.note(Batch(number, [DataSet(who("10.0.0.1"), 1, 256, layout, 0, record)]))
        assert recent.packed(who("10.0.0.1")).endswith(number.to_bytes(6).hex() + record.hex())
    assert plotted(recent)["octetDeltaCount"] == list(range(200 - POINTS, 200))


def test_a_clock_that_is_set_back_does_not_freeze_the_latest_reading():
    layout = Layout.of([Field(0, 322, 4), Field(32473, 1, 1)])
    profile = Profile("own", {(32473, 1): Element(32473, 1, "level", "unsigned8")})
    recent, meter, start = RecentRecords(), who("10.0.0.1"), clock.now() - 200 * 60_000
    for minute in range(200):
        time = start + minute * 60_000
        own = clock.date(time) // 1000 - 30 * 86400 * bool(minute)
        record = struct.pack("!IB", own, minute)
        recent.note(Batch(time, [DataSet(meter, 1, 256, layout, 0, record)]))
    assert [each.reading.value for each in recent.latest(meter, lambda _: profile)] == [199]
