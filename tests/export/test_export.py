"""`export`, on the store of a stopped daemon."""

import csv
import io
import json
import struct

import pytest

from mediator.cli import main
from mediator.wire import senml
from tests.support.history import DAY, HOUR, TEMPLATE, at, fill, heat, site, steady
from tests.support.ipfix import Session
from tests.support.messages import data, template

MARCH = at("2026-03-01T00:00+01:00")


@pytest.fixture
def past(start):
    def past(messages, **config):
        config = site() | {"timezone": "Europe/Berlin"} | config
        return fill(start("stdout:", wait=False, **config), messages)

    return past


@pytest.fixture
def export(capfdbinary):
    def export(daemon, *flags, status=0):
        """Return what was printed, or for a failure what was said."""
        daemon.write_config()
        capfdbinary.readouterr()
        got = main(["export", "--config", str(daemon.path), *flags])
        out, errors = capfdbinary.readouterr()
        assert got == status and not (status and out), errors
        return errors.decode() if status else out

    return export


def table(octets, *columns):
    rows = csv.DictReader(io.StringIO(octets.decode()))
    return [tuple(float(row[c]) if c == "value" else row[c] for c in columns) for row in rows]


def test_a_corrected_profile_corrects_the_past_in_every_format(past, export):
    daemon = past(steady(MARCH, HOUR, 400))
    flags = "--meter", "flat-2", "--from", "2026-03-02", "--to", "2026-03-02 02:00"
    wrong = export(daemon, *flags)
    daemon.config |= site(scale=0.01)
    daemon.config["meters"][1]["tags"] = {"tenant": "0471"}
    right = export(daemon, *flags)
    assert table(wrong, "id", "time") == table(right, "id", "time")
    assert table(right, "time", "reading", "value", "tenant")[::2] == [
        ("2026-03-01T23:00:00.002Z", "energy", 20.48, "0471"),
        ("2026-03-02T00:00:00.002Z", "energy", 20.5, "0471"),
    ]
    lines = list(map(json.loads, export(daemon, *flags, "--format", "json").splitlines()))
    assert [each["readings"]["energy"]["value"] for each in lines] == [20.48, 20.5]
    assert export(daemon, *flags, "--format", "influx").splitlines()[0] == (
        b"readings,address=127.0.1.2,meter=flat-2,tenant=0471 energy=20.48,flow=54.0 1772406000002000049"
    )
    pack = json.loads(export(daemon, *flags, "--format", "senml+json"))
    assert pack[0]["bver"] == senml.SECONDARY_UNITS_VERSION
    assert [each["v"] for each in pack if each["n"] == "energy"] == [20.48, 20.5]
    first, _ = Session().feed(export(daemon, *flags, "--format", "ipfix")).records
    assert [int.from_bytes(each) for each in first.values] == [2048, 54, MARCH + DAY + 2]


def test_each_flat_s_total_at_the_end_of_each_month_goes_through_a_wrap_and_a_swap(past, export):
    config = site(total="used", scale=1)
    config["meters"][0]["until"] = "2026-04-10"
    config["meters"][1]["name"] = "flat-1"
    days = {
        "03-05T12:00+01:00": (1, 2**32 - 10),
        "03-31T23:59+02:00": (1, 2**32 - 5),
        "04-01T00:00+02:00": (1, 3),
        "04-02T00:00+02:00": (1, 5),
        "04-11T00:00+02:00": (2, 700),
        "04-30T23:00+02:00": (2, 720),
        "06-02T00:00+02:00": (2, 800),
    }
    messages = [
        (at(f"2026-{day}"), n, heat(k, v)) for k, (day, (n, v)) in enumerate(days.items(), 1)
    ]
    daemon = past([(MARCH, 1, TEMPLATE), (MARCH, 2, TEMPLATE), *messages], **config)
    flags = "--every", "month", "--reading", "used"
    assert table(export(daemon, *flags, "--local-time"), "time", "meter", "address", "value") == [
        ("2026-03-01 00:00:00", "flat-1", "127.0.1.1", 2**32 - 5),
        ("2026-04-01 00:00:00", "flat-1", "127.0.1.2", 2**32 + 25),
        ("2026-06-01 00:00:00", "flat-1", "127.0.1.2", 2**32 + 105),
    ]
    assert export(daemon, *flags, "--format", "influx").splitlines()[0] == (
        b"readings,address=127.0.1.1,meter=flat-1 used=4294967291.0 1772319600000000000"
    )
    line = json.loads(export(daemon, *flags, "--format", "json").splitlines()[0])
    assert (line["time"], line["readings"]["used"]["unit"]) == ("2026-02-28T23:00:00.000Z", "kWh")
    assert len(json.loads(export(daemon, *flags, "--format", "senml+json"))) == 3
    assert export(daemon, *flags, "--format", "ipfix").count(b"4294967291") == 1


def test_every_takes_the_last_the_sum_the_highest_or_the_mean_by_the_readings_own_times(
    past, export
):
    elements = [
        {"id": 1, "name": "count", "type": "unsigned8", "semantics": "totalCounter"},
        {"id": 2, "name": "rain", "type": "unsigned8", "semantics": "deltaCounter"},
        {
            "id": 3,
            "name": "flow",
            "type": "unsigned8",
            "failure": 255,
            "alarms": {"hot": {"above": 80}},
        },
    ]

    def log(hours, *values):
        return struct.pack("!IBBB", (MARCH + hours * HOUR) // 1000, *values)

    messages = [
        (MARCH, 1, template([(0, 322, 4), (32473, 1, 1), (32473, 2, 1), (32473, 3, 1)])),
        (
            MARCH + DAY + HOUR,
            1,
            data(1, log(2, 10, 1, 90) + log(23, 30, 2, 50) + log(24, 40, 8, 1)),
        ),
        (MARCH + 20 * DAY, 1, data(2, log(12, 20, 4, 255))),
    ]
    daemon = past(messages, profiles={"heat": {"enterprise": 32473, "elements": elements}})
    said = export(daemon, "--every", "1d", "--from", "2026-03-01", "--to", "2026-03-02")
    assert table(said, "reading", "value") == [("count", 30), ("rain", 7), ("flow", 70), ("hot", 1)]


def test_summaries_that_were_put_aside_are_joined_and_come_in_order(past, export):
    daemon = past(steady(MARCH, 1_200_000, 2400))
    rows = table(export(daemon, "--every", "1h", "--reading", "energy"), "time", "meter", "value")
    assert rows == sorted(rows) and len(rows) == 1600
    assert [value for _, name, value in rows if name == "flat-1"] == [
        (1002 + 3 * n) / 10 for n in range(800)
    ]


@pytest.mark.parametrize(
    ("flags", "status", "said"),
    [
        ("--from soon", 2, "--from: 'soon' is not a time; write a date such as"),
        ("--from 2026-03-02 --to 2026-03-01", 2, "--to: this must be later"),
        (
            "--meter flat-1 --meter flta-2",
            2,
            "no meter has the name 'flta-2'; did you mean flat-2?",
        ),
        ("--every 1d --reading enrgy", 2, "did you mean energy?"),
        ("--format xml", 2, "use csv, json, influx, senml+json, ipfix"),
        ("--format json --bom", 2, "--bom: this applies only to the format csv"),
        ("--decimal x", 2, "--decimal:"),
        ("--to 2026-02", 1, "from 2026-03-01 00:00:00 to 2026-03-01 09:00:00 (Europe/Berlin)"),
        ("--meter 10.9.9.9", 1, "nothing of these meters"),
    ],
)
def test_a_wrong_request_is_told_what_there_is(past, export, flags, status, said):
    assert said in export(past(steady(MARCH, HOUR, 10)), *flags.split(), status=status)


def test_without_a_history_or_a_profile_the_remedy_is_named(start, past, export):
    assert "add `history" in export(start("stdout:", wait=False), status=1)
    assert "start or reload it" in export(start("stdout:", wait=False, history={}), status=1)
    assert "20 records are left out" in export(past(steady(MARCH, HOUR, 10), meters=[]), status=1)
