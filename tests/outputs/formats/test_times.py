"""A reading's own time."""

import json
import struct

import pytest

from mediator.config.profiles import built_in_profiles
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.model.state import Batch
from mediator.status.recent import RecentRecords
from tests.support.core import START, Core
from tests.support.messages import data, hexadecimal, in_dialect, template
from tests.support.meters import who

IRIS = built_in_profiles()["tinyos-iris"]
RULES = [Rule(Prefix.parse("10.0.0.1"), profile=IRIS)]
HEAT, NODE = (0xF0AA00AA, 0xA0, 2), (0xF0AA00AA, 0xA5, 2)
SECONDS, MILLIS, MICROS, NANOS = (0, 322, 4), (0, 323, 8), (0, 324, 8), (0, 325, 8)
THEN, ARRIVED, NTP = 1_790_000_000, (START + 20) / 1000, 2_208_988_800
WARM = struct.pack("!H", 501)


def sent(fields, record):
    return Core(RULES).send(*in_dialect("rfc8272", fields, record))


def line(core):
    return json.loads(core.encode("json")[0])


def senml_times(core):
    pack = json.loads(core.encode("senml+json")[0])
    return {each["n"]: pack[0]["bt"] + each.get("t", 0) for each in pack}


@pytest.mark.parametrize(
    ("field", "octets", "fraction", "seconds"),
    [
        (SECONDS, struct.pack("!I", THEN), "000", THEN),
        (MILLIS, struct.pack("!Q", THEN * 1000 + 120), "120", THEN + 0.12),
        (MICROS, struct.pack("!II", THEN + NTP, 2**26), "015625", THEN + 2**-6),
        (NANOS, struct.pack("!II", THEN + NTP, 2**23), "001953125", THEN + 2**-9),
    ],
)
def test_each_observation_time_dates_its_record(field, octets, fraction, seconds):
    core = sent((HEAT, field), WARM + octets)
    assert line(core)["observed"] == f"2026-09-21T14:13:20.{fraction}Z"
    assert line(core)["time"] == "2027-01-15T08:00:00.020Z"
    assert senml_times(core)["temperature"] == seconds


@pytest.mark.parametrize(
    ("field", "octets"),
    [
        (SECONDS, struct.pack("!I", 86400)),
        (SECONDS, b"\xff" * 4),
        (SECONDS, struct.pack("!I", START // 1000 + 86401)),
        (MILLIS, struct.pack("!Q", 2**32)),
        (MILLIS, b"\xff" * 8),
        (MICROS, bytes(8)),
        (NANOS, struct.pack("!II", 3600, 0)),
        ((0, 322, 2), b"ab"),
    ],
)
def test_what_is_no_plausible_date_gives_way_to_the_arrival_time(field, octets):
    core = sent((HEAT, field), WARM + octets)
    assert "observed" not in line(core)
    assert senml_times(core)["temperature"] == ARRIVED


def test_a_gateway_without_a_clock_believes_the_meter():
    core = Core(RULES)
    core.now = 5000
    core.send(*in_dialect("rfc8272", (SECONDS, HEAT), struct.pack("!I", THEN) + WARM))
    assert senml_times(core)["temperature"] == THEN


def test_each_group_has_its_own_time_in_json_senml_and_the_plots():
    core = Core(RULES).send(
        hexadecimal("041f00021c80040142000480a00002f0aa00aa0142000480a00002f0aa00aa"),
        hexadecimal("081101800e6b26b9a001f56b26bacc01f6"),
    )
    first, second = 0x6B26B9A0, 0x6B26BACC
    assert line(core)["observed"] == ["2026-12-19T17:06:40.000Z", "2026-12-19T17:11:40.000Z"]
    times = senml_times(core)
    assert (times["temperature.1"], times["temperature.2"]) == (first, second)
    recent = RecentRecords()
    recent.note(Batch(core.entries[0].time, core.entries[0].data_sets))
    plotted = [each["points"][0][0] for each in recent.readings(who("10.0.0.1"), lambda _: IRIS)]
    assert plotted == [first * 1000, second * 1000]


@pytest.mark.parametrize("order", ["HTHT", "NTHTH", "HTHTN", "TTHH", "HHTT", "THNTH"])
def test_the_time_may_stand_anywhere_and_one_that_is_broken_costs_only_its_group(order):
    fields = {"H": HEAT, "T": SECONDS, "N": NODE}
    times = iter([bytes(4), THEN.to_bytes(4)])
    record = b"".join(next(times) if letter == "T" else WARM for letter in order)
    core = sent([fields[letter] for letter in order], record)
    assert line(core)["observed"] == [None, "2026-09-21T14:13:20.000Z"]
    found = senml_times(core)
    assert (found["temperature.1"], found["temperature.2"]) == pytest.approx(
        (ARRIVED, THEN), 0, 1e-4
    )


@pytest.mark.parametrize("groups", ["THN/TH/THN", "TN/HT/HT", "HNT/HT/HNT"])
def test_groups_with_different_fields_have_their_own_times_too(groups):
    fields, groups = {"H": HEAT, "T": SECONDS, "N": NODE}, groups.split("/")
    owned = [(THEN + at, letter) for at, group in enumerate(groups) for letter in group]
    record = b"".join(time.to_bytes(4) if letter == "T" else WARM for time, letter in owned)
    core = sent([fields[letter] for _, letter in owned], record)
    assert list(senml_times(core).values()) == [time for time, _ in owned]


def test_the_page_shows_what_was_measured_last_and_no_old_value_for_a_failed_sensor():
    def shown(*records):
        recent = RecentRecords()
        for time, raw in records:
            core = sent((SECONDS, HEAT), struct.pack("!IH", time, raw))
            recent.note(Batch(core.entries[0].time, core.entries[0].data_sets))
        (series,) = recent.readings(who("10.0.0.1"), lambda _: IRIS)
        return series["value"], [time // 1000 - THEN for time, _ in series["points"]]

    assert shown((THEN + 9, 501), (THEN, 300)) == (24.11, [0, 9])
    assert shown((THEN, 501), (THEN + 9, 0)) == (None, [0])


def test_of_two_times_in_one_record_the_finer_one_counts():
    core = sent((SECONDS, HEAT, MILLIS), struct.pack("!IHQ", THEN, 501, THEN * 1000 + 500))
    assert senml_times(core)["temperature"] == THEN + 0.5


def test_a_failed_value_keeps_its_place_among_the_others():
    core = Core(RULES).send(
        hexadecimal(
            "0427000224800480a50002f0aa00aa80a00002f0aa00aa80a50002f0aa00aa80a00002f0aa00aa"
        ),
        hexadecimal("080d01800a00010000000201f5"),
        hexadecimal("080d02800a0001000000020000"),
    )
    first, second = (json.loads(each)["readings"] for each in core.encode("json"))
    assert (first, second) == ({"temperature": [None, {"value": 24.11, "unit": "Cel"}]}, {})


def test_the_last_11_bits_of_a_time_in_microseconds_are_ignored():
    # The first fraction is just short of half a microsecond, and the second would be past it.
    records = b"".join(struct.pack("!II", 3_900_000_000, fraction) for fraction in (2048, 4095))
    core = Core().send(template([(0, 324, 8)]), data(1, records))
    first, second = (json.loads(line)["fields"] for line in core.encode("json"))
    assert first == second == {"observationTimeMicroseconds": "2023-08-02T21:20:00.000000"}
