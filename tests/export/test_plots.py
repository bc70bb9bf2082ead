"""What a meter's page plots, from the real daemon's history."""

import csv
import io

import pytest

from tests.support.admin import answer, get, with_admin
from tests.support.history import DAY, HOUR, TEMPLATE, at, fill, heat, site

START = at("2025-03-27T00:00+01:00")
SWAP = "2025-04-06 12:00"
ALL = "from=2025-03-27&to=2025-04-09"


def messages():
    """Flat-1 uses 1 kWh an hour, and is silent for the 2nd and 3rd of April. Its second device starts
    at 0. Flat-2 sends a stray 0 as a day ends."""
    yield from ((START, number, TEMPLATE) for number in (1, 2, 3))
    swap, silent = (
        at(f"{SWAP}+02:00"),
        range(at("2025-04-02T00:00+02:00"), at("2025-04-04T00:00+02:00")),
    )
    for turn, date in enumerate(range(START + HOUR // 2, START + 13 * DAY - HOUR, HOUR)):
        flow = {30: 255, 31: 255, 40: 3}.get(turn, 60)
        if date > swap:
            yield date, 3, heat((turn + 1) % 256, 10 * ((date - swap) // HOUR), flow=flow)
        elif date not in silent:
            yield date, 1, heat((turn + 1) % 256, 5000 + 10 * turn, flow=flow)
        yield date, 2, heat((turn + 1) % 256, 0 if turn == 47 else 9000 + turn)


def started(start, collector, **energy):
    config = site(**energy) | {"timezone": "Europe/Berlin"}
    config["profiles"]["heat"]["elements"][1] = config["profiles"]["heat"]["elements"][1] | {
        "failure": 255
    }
    config["meters"].append(config["meters"][0] | {"match": "127.0.1.3", "since": SWAP})
    config["meters"][0]["until"] = SWAP
    return fill(with_admin(start, collector, wait=False, **config), messages(), 200).start()


def series(daemon, query, place="127.0.1.3"):
    found = answer(daemon, f"/api/series?place={place}&{query}")
    return found | {each["name"]: each for each in found["readings"]}


def use(reading):
    return [(amount, intervals) for _, _, amount, intervals in reading["use"]]


def test_use_per_day_follows_the_place_through_summer_time_a_gap_and_a_swap(start, collector):
    daemon = started(start, collector, total="used")
    found = series(daemon, ALL)
    days = [23, 24, 24, 23, 24, 24, 72, 24, 23, 24, 24]
    assert use(found["used"]) == [(each, 3 if each == 72 else 1) for each in days]
    assert found["energy"]["use"] is found["flow"]["use"] is None
    assert found["swaps"] == [{"time": at(f"{SWAP}+02:00"), "old": "127.0.1.1", "new": "127.0.1.3"}]
    points, (gap,) = found["used"]["points"], found["used"]["afterGaps"]
    assert [points[gap - 1][0], points[gap][0]] == [
        at("2025-04-01T23:30+02:00"),
        at("2025-04-04T00:30+02:00"),
    ]
    assert [each[1] for each in found["flow"]["points"][29:33]] == [60, None, None, 60]
    assert series(daemon, "from=2025-04-06+11:45&to=2025-04-06+12:15")["swaps"] == found["swaps"]
    assert series(daemon, ALL, place="127.0.1.1") == found  # The retired device shows its place.

    # A range starts from the last value before it, so ranges add up, and agree with a bill.
    parts = [
        series(daemon, each) for each in ("from=2025-03&to=2025-04", "from=2025-04&to=2025-05")
    ]
    assert [sum(amount for amount, _ in use(each["used"])) for each in parts] == [118, 191]
    bill = get(daemon, "/api/readings?place=127.0.1.3&every=month&reading=used")[1]
    assert [row["value"] for row in csv.DictReader(io.StringIO(bill))] == ["618.0", "809.0"]
    assert use(series(daemon, "from=2025-04-04&to=2025-04-08")["used"])[0] == (72, 3)
    assert parts[0]["later"] == {
        "from": "2025-04-01T00:00:00+02:00",
        "to": "2025-05-01T00:00:00+02:00",
    }
    assert use(series(daemon, "from=2025-03-30&to=2025-03-31")["used"]) == [(1, 1)] * 23

    year = series(daemon, "from=2025&to=2026")
    assert year["everySeconds"] == 86400 and year["flow"]["failures"] == 2
    assert year["flow"]["points"][1] == [START + DAY, pytest.approx((21 * 60 + 3) / 22), 3, 60, 24]
    assert year["used"]["use"] == found["used"]["use"] and year["flow"]["afterGaps"] == [6]
    query = "place=127.0.1.3&from=2025&to=2026&format=csv&local_time=true&separator=;&decimal=,"
    lines = get(daemon, f"/api/series?{query}")[1].splitlines()
    assert len(lines) == 1 + 4 * 11
    assert "2025-03-27 00:00:00;flat-1;127.0.1.1;used;523,0;kWh;500,0;523,0;24" in lines
    assert "2025-04-02 00:00:00;flat-1;;used: use in 3 days;72,0;kWh;;;" in lines


def test_a_counter_without_a_total_gives_no_use_where_it_fell_or_was_swapped(start, collector):
    daemon = started(start, collector)
    assert [amount for amount, _ in use(series(daemon, ALL)["energy"])][-4:] == [24, None, 24, 24]
    stray = series(daemon, ALL, place="127.0.1.2")
    assert [amount for amount, _ in use(stray["energy"])][:5] == [2.3, None, None, 2.3, 2.4]
    after = series(daemon, "from=2025-03-29&to=2025-04-02", place="127.0.1.2")
    assert [amount for amount, _ in use(after["energy"])] == [None, 2.3, 2.4, 2.4]
    assert stray["swaps"] == stray["energy"]["afterGaps"] == []

    assert series(daemon, "from=2024&to=2025")["readings"] == []
    assert series(daemon, "from=1970&to=2099")["energy"]["points"]
    for query in (
        "from=x",
        "from=2025&to=2024",
        "from=2999",
        "format=xml",
        "step=1",
        "meter=flat-1",
    ):
        status, text = get(daemon, f"/api/series?place=127.0.1.2&{query}")
        assert status == 400 and '"error"' in text
    assert {get(daemon, f"/api/series?{each}")[0] for each in ("", "place=", "place=flat-1")} == {
        400
    }


def test_a_delta_counters_use_is_its_sum(start, collector):
    daemon = started(start, collector, semantics="deltaCounter")
    (first, _), *_ = use(series(daemon, ALL, place="127.0.1.2")["energy"])
    assert first == sum(range(9000, 9024)) / 10
