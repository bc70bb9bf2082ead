"""Meters whose clocks are wrong: `clock`, and the hints that name it."""

import json
from datetime import UTC, datetime

import pytest

from mediator.cli import main
from mediator.config.load import load
from mediator.core.fleet import Fleet
from mediator.core.intake import Policy
from mediator.core.protocols import PROTOCOLS
from mediator.core.tinyipfix.hints import hints_for
from tests.support import site
from tests.support.captures import TIME, ip_packet, pcap
from tests.support.core import START
from tests.support.messages import data, template
from tests.support.tools import wait_for

ELEMENTS = [{"id": 1, "name": "level", "type": "unsigned8"}]
TEMPLATE = template([(0, 322, 4), (9, 1, 1)])
NOW, HOUR, DAY, Y2K = START // 1000 + 100, 3600, 86400, 946_684_800
BERLIN = {"zone": "Europe/Berlin"}


def at(text):
    return int(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp())


def record(sequence, shown):
    return data(sequence, shown.to_bytes(4) + b"\7")


def configured(folder, clock):
    return site.write_config(folder, ELEMENTS, **({"clock": clock} if clock else {}))


def heard(folder, clock, *pairs):
    """Each pair is an arrival, and the time that the meter's clock shows."""
    core = site.core_of(configured(folder, clock))
    core.now = pairs[0][0] * 1000
    core.send(TEMPLATE, after=0)
    for sequence, (arrival, shown) in enumerate(pairs, 1):
        core.send(record(sequence, shown), after=arrival * 1000 - core.now)
    return core


@pytest.mark.parametrize(
    ("clock", "arrival", "shown", "meant"),
    [
        (None, NOW, NOW - 399 * DAY, NOW - 399 * DAY),
        (None, NOW, NOW - 401 * DAY, None),
        (None, NOW, NOW - Y2K, None),
        ("trust", NOW, Y2K + 5, Y2K + 5),
        ("trust", NOW, 500, None),
        ("ignore", NOW, NOW - 5, None),
        ({"epoch": "2000-01-01"}, NOW, NOW - Y2K - 5, NOW - 5),
        ({"epoch": "2000-01-01"}, NOW, 500, None),
        ({"epoch": "2027-01-01"}, NOW, 500, at("2027-01-01 00:08:20")),
        ({"epoch": "2027-01-01"}, NOW, 0, None),
        ({"epoch": "1900-01-01"}, NOW, NOW + 2_208_988_800 - 5, NOW - 5),
        ({"epoch": "9999-01-01"} | BERLIN, NOW, NOW, None),
        ({"epoch": "0001-01-01"} | BERLIN, NOW, 5, None),
        ({"epoch": "2000-01-01"} | BERLIN, NOW, NOW - Y2K + HOUR - 5, NOW - 5),
        (BERLIN, NOW, at("2026-07-01 12:00"), at("2026-07-01 10:00")),
        ({"zone": "America/New_York"}, NOW, NOW - 5 * HOUR - 5, NOW - 5),
        # Half past two comes twice on 25 October, and never on 29 March.
        (BERLIN, at("2026-10-25 00:31"), at("2026-10-25 02:30"), at("2026-10-25 00:30")),
        (BERLIN, at("2026-10-25 01:10"), at("2026-10-25 02:30"), at("2026-10-25 00:30")),
        (BERLIN, at("2026-10-25 01:29"), at("2026-10-25 02:30"), at("2026-10-25 01:30")),
        (BERLIN, at("2026-03-29 01:31"), at("2026-03-29 02:30"), at("2026-03-29 01:30")),
    ],
)
def test_every_format_dates_a_reading_by_its_clock(tmp_path, clock, arrival, shown, meant):
    core, time = heard(tmp_path, clock, (arrival, shown)), meant or arrival
    text = f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%S}.000Z"
    assert site.as_json(core).get("observed") == (meant and text)
    assert site.as_senml(core)[0]["bt"] == time
    assert site.as_csv(core)[0][0] == text
    assert site.as_influx(core)[1] == site.as_ipfix_readings(core)[0][0] == time * 1000


def steady(offset, count=6, start=NOW, step=300):
    return [(start + step * n, start + step * n + offset) for n in range(count)]


def dumps(order):
    """Each hour the meter sends the last hour's records, a second apart."""
    return [
        (NOW + hour * HOUR + n, NOW + (hour - 1) * HOUR + 300 * logged)
        for hour in range(8)
        for n, logged in enumerate(order)
    ]


@pytest.mark.parametrize(
    ("clock", "pairs", "words"),
    [
        (None, steady(-Y2K), "set clock: {epoch: 2000-01-01}"),
        (None, steady(-Y2K + HOUR), "set clock: {epoch: 2000-01-01}"),
        (None, steady(-at("1980-01-06")), "set clock: {epoch: 1980-01-06}"),
        (None, steady(-at("2010-01-01")), "set clock: {epoch: 2010-01-01}"),
        (None, steady(2_208_988_800), "set clock: {epoch: 1900-01-01}"),
        (None, steady(Y2K - NOW), "it says 2000-01-01; set its time, or clock: ignore"),
        (None, steady(60 - NOW), "from its last start"),
        (None, steady(0) + steady(Y2K - NOW, start=NOW + HOUR), "it says 2000-01-01"),
        (None, steady(2 * HOUR - 20), "2 h ahead; if it keeps local time, name its zone"),
        (None, steady(-5 * HOUR), "5 h behind"),
        (None, steady(HOUR, 200, step=1), "1 h ahead"),
        ({"epoch": "2000-01-01"}, steady(HOUR - Y2K), "1 h ahead"),
        (BERLIN, steady(0), "1 h behind even in Europe/Berlin"),
        (None, steady(-3), None),
        (None, steady(HOUR, 2), None),
        (None, steady(-40 * 60), None),
        (None, steady(-30 * DAY), None),
        (None, [(NOW + 70 * n, NOW - (12 - n) * HOUR) for n in range(12)], None),
        (None, dumps(range(12)), None),
        (None, dumps(range(11, -1, -1)), None),
        (None, steady(-6 * HOUR, start=at("2027-01-01 06:00"), step=DAY), None),
        (None, steady(NOW, start=100), None),
        (None, steady(HOUR, start=Y2K), None),
        (None, steady(-Y2K, start=at("2023-03-01")), None),
        (None, steady(500 * DAY), None),
        ("trust", steady(-Y2K), None),
        ("ignore", steady(HOUR), None),
        (BERLIN, steady(HOUR), None),
    ],
)
def test_a_wrong_clock_gets_one_hint_and_old_readings_get_none(tmp_path, clock, pairs, words):
    core = heard(tmp_path, clock, *pairs)
    logged = [n.details["hint"] for n in core.notebook.take_notices() if "hint" in n.details]
    assert logged == [each.remedy for each in hints_for(core.fleet, core.meter())]
    assert [words in each for each in logged] == [True] * bool(words)


def test_the_hint_goes_once_the_clock_is_set_or_configured(tmp_path):
    core = heard(tmp_path, None, (NOW, Y2K), (NOW + 300, NOW + 300))
    assert not hints_for(core.fleet, core.meter())
    core = heard(tmp_path, None, (NOW, Y2K))
    for clock, count in ((None, 1), ("ignore", 0)):
        load(configured(tmp_path, clock)).configure_fleet(core.fleet)
        assert len(hints_for(core.fleet, core.meter())) == count


def test_layouts_without_a_time_are_not_examined(tmp_path):
    core = site.core_of(configured(tmp_path, None)).send(template(), data(1), data(2))
    assert not core.fleet.clocks.is_needed


def decoded(folder, capsys, clock, content):
    (folder / "file").write_bytes(content)
    assert main(["decode", str(folder / "file"), "--config", str(configured(folder, clock))]) == 0
    out, errors = capsys.readouterr()
    return json.loads(out.splitlines()[-1]).get("observed"), errors


def test_decode_gives_the_hint_and_follows_it(tmp_path, capsys):
    capture = pcap([ip_packet("10.0.0.1", 4739, m) for m in (TEMPLATE, record(1, TIME - Y2K))])
    observed, errors = decoded(tmp_path, capsys, None, capture)
    assert observed is None and "set clock: {epoch: 2000-01-01}" in errors
    found = decoded(tmp_path, capsys, {"epoch": "2000-01-01"}, capture)
    assert found == ("2023-11-14T22:13:20.000Z", "")


def test_decode_does_not_apply_a_clock_twice_to_an_archive_of_readings(tmp_path, capsys):
    core = heard(tmp_path, BERLIN, (NOW, at("2027-01-15 08:00")))
    archive = b"".join(site.readings_messages(core))
    assert decoded(tmp_path, capsys, BERLIN, archive)[0] == "2027-01-15T07:00:00.000Z"


@pytest.mark.slow
def test_the_daemon_logs_and_shows_the_hint(start, collector):
    daemon = start(collector)
    daemon.send(TEMPLATE, record(1, int(datetime.now(UTC).timestamp()) - Y2K))
    wait_for(lambda: daemon.log("own time is not believed"))
    (row,) = daemon.ask("meters")
    assert "clock: {epoch: 2000-01-01}" in row["hints"][0] and not daemon.problems()


def test_in_a_flood_every_wrong_clock_is_still_found_in_time():
    fleet = Fleet()
    intake = PROTOCOLS["tinyipfix"].intake(fleet, Policy(), lambda sender: sender)
    senders = [(f"10.0.{n // 250}.{n % 250}", 1) for n in range(1200)]
    intake.receive(senders, [TEMPLATE] * len(senders), START)
    counts = []
    for second in range(1, 18):
        for at in range(0, len(senders), 100):
            messages = [record(second, NOW - Y2K + second)] * 100
            intake.receive(senders[at : at + 100], messages, START + 1000 * second)
        fleet.take_changes()
        counts.append(sum(bool(fleet.clocks.hint(meter)) for meter in fleet.meters))
    assert counts[0] < counts[-1] == len(senders)
