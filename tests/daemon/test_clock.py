"""A board without a clock: it boots in 1970 or in the past, and may be set by years either way."""

import contextlib
import json
import os
import sqlite3
import struct
import time
from datetime import datetime

import pytest

from mediator.store.contents import read_contents
from tests.support.clock import Clock
from tests.support.http import fetch
from tests.support.messages import data, dtpdia, template
from tests.support.tools import cli, free_port, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.needs("cc")]

DAY = 86400
YEAR = 365 * DAY
UNSET = -55 * YEAR
"""Long before any date that passes for set. Test names hold it, so it must not vary."""


@pytest.fixture
def clock(tmp_path):
    return Clock(tmp_path)


@pytest.fixture
def boot(start, clock):
    def boot(offset, *outputs, **config):
        clock.set(offset)
        return start(*outputs, environment=clock.environment, **config)

    return boot


def reboot(daemon, clock, offset, end="stop"):
    """The store is told that its boots were others."""
    getattr(daemon, end)()
    with contextlib.closing(sqlite3.connect(daemon.state_dir / "store.sqlite3")) as sql, sql:
        sql.execute("UPDATE boots SET id = 'earlier', checksum = NULL")
    clock.set(offset)
    return daemon.start()


def lines(collector, count):
    wait_for(lambda: collector.octets.count(b"\n") >= count)
    return [json.loads(line) for line in collector.octets.splitlines()]


@pytest.mark.parametrize(
    ("before", "after"), [(UNSET, 0), (0, 9 * YEAR), (9 * YEAR, 0), (0, UNSET)]
)
def test_a_step_drops_no_held_data_and_makes_no_meter_quiet(boot, clock, collector, before, after):
    daemon = boot(before, collector)
    daemon.send(data(1))
    daemon.send(template(), meter=2)
    daemon.wait_received(2)
    clock.set(after)
    daemon.reload()
    assert daemon.status()["meters"] == {
        "waiting": 1,
        "quiet": 0,
        "never_heard": 0,
        "dropped": 0,
        "ok": 1,
        "retired": 0,
    }
    assert max(row["silentSeconds"] for row in daemon.ask("meters")) < 170
    daemon.send(template())
    assert collector.wait(1)[0].number == 1


@pytest.mark.parametrize(("before", "after"), [(UNSET, 0), (0, UNSET), (0, 9 * YEAR)])
def test_held_data_outlasts_a_boot_at_any_date_and_keeps_its_own(
    boot, clock, collector, before, after
):
    daemon = boot(before, {"url": collector, "format": "json"})
    daemon.send(data(1))
    daemon.wait_stored(1)
    reboot(daemon, clock, after, "kill").send(template(), data(2))
    old, new = lines(collector, 2)
    assert clock.is_now(new["time"])
    clock.offset = before
    assert clock.is_now(old["time"])


def test_held_data_still_expires_while_the_clock_goes_back(boot, clock, collector):
    daemon = boot(9 * YEAR, collector, limits={"held_age": "2s"})
    daemon.send(data(1))
    daemon.wait_received(1)
    clock.set(0)
    assert wait_for(lambda: daemon.status()["messages"]["dropped"]) == {"held_too_long": 1}


@pytest.mark.parametrize("before", [UNSET, -3 * DAY, 9 * YEAR])
@pytest.mark.parametrize("then", ["nothing", "kill", "reboot"])
def test_what_has_not_left_is_dated_anew(boot, clock, tcp, before, then):
    collector = tcp(listening=False)
    daemon = boot(before, {"url": collector, "format": "json"})
    assert ("the clock is not set" in daemon.problems()) == (before == UNSET)
    daemon.send(template(), data(1))
    daemon.wait_stored(2)
    clock.set(0)
    assert "clock" not in daemon.problems() and daemon.output()["backlogSeconds"] < 170
    (line,) = wait_for(lambda: daemon.log("dated anew"))
    assert line["seconds"] == -before and clock.is_now(daemon.ask("meters")[0]["lastHeard"])
    daemon.send(data(2))
    daemon.wait_stored(3)
    if then == "kill":
        daemon.kill()
        daemon.start()
    elif then == "reboot":
        reboot(daemon, clock, UNSET)
    collector.start()
    dates = [line["time"] for line in lines(collector, 2)]
    daemon.stop()
    clock.offset = 0
    (row,) = map(json.loads, cli("meters", "--json", "--config", daemon.path).stdout.splitlines())
    assert all(map(clock.is_now, [*dates, row["lastHeard"]])), dates


def test_a_clock_that_is_set_while_the_daemon_is_stopped_dates_its_boot(boot, clock, tcp):
    collector = tcp(listening=False)
    daemon = boot(UNSET, {"url": collector, "format": "json"})
    daemon.send(template(), data(1))
    daemon.stop()
    clock.set(0)
    collector.start()
    daemon.start()
    assert clock.is_now(lines(collector, 1)[0]["time"]) and daemon.log("dated anew")


def test_setting_the_clock_leaves_the_records_of_an_earlier_boot_alone(boot, clock, tcp):
    collector = tcp(listening=False)
    daemon = boot(-3 * DAY, {"url": collector, "format": "json"})
    daemon.send(template(), data(1))
    reboot(daemon, clock, UNSET).send(data(2))
    daemon.wait_stored(1)
    clock.set(0)
    collector.start()
    old, new = lines(collector, 2)
    assert clock.is_now(new["time"])
    clock.offset = -3 * DAY
    assert clock.is_now(old["time"])


def test_a_clock_that_loses_its_date_is_not_followed(boot, clock, collector):
    daemon = boot(0, {"url": collector, "format": "json"})
    clock.set(UNSET)
    daemon.send(template(), data(1))
    clock.offset = 0
    assert clock.is_now(lines(collector, 1)[0]["time"]) and "not set" in daemon.problems()


def test_an_instruments_short_time_is_completed_from_the_new_date(boot, clock, tcp):
    collector, taken = tcp(listening=False), int(time.time()) - 1000
    daemon = boot(UNSET, {"url": collector, "format": "json"}, listener={"protocol": "dtpdia"})
    daemon.send(dtpdia(1, struct.pack(">i", 235), timestamp=taken % 2**24))
    daemon.wait_stored(1)
    clock.set(0)
    collector.start()
    assert datetime.fromisoformat(lines(collector, 1)[0]["observed"]).timestamp() == taken


def test_export_time_follows_a_clock_that_is_set_back_in_a_new_session(boot, clock, collector):
    daemon = boot(9 * YEAR, collector)
    daemon.send(template(), data(1))
    collector.wait(1)
    clock.set(0)
    daemon.send(data(2))
    assert [record.number for record in collector.wait(2)] == [1, 2]
    assert all(clock.is_now(int.from_bytes(m[4:8])) for m in collector.sessions[1].messages)


@pytest.mark.parametrize("name", ["r.ipfix", "r.jsonl"])
def test_boots_and_steps_delete_no_archive_but_a_new_day_does(boot, clock, tmp_path, name):
    (folder := tmp_path / "archive").mkdir()
    noon = DAY // 2 - int(time.time()) % DAY  # so that no real midnight falls into the test
    stamps = (
        time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time() - n * DAY)) for n in (3, 2, 1)
    )
    days = [folder / name.replace("r.", f"r-00000{n}-{at}.") for n, at in enumerate(stamps, 1)]
    for each in days:
        each.write_bytes(b"a day")
    daemon = boot(
        UNSET, {"url": f"file://{folder}/{name}", "rotate_interval": "1d", "rotate_keep": 3}
    )
    for number in (1, 2, 3):
        daemon.send(template(), data(number))
        daemon.wait_received(2)
        daemon.stop()
        os.utime(folder / name, (100, 100))
        daemon.start()
    for number, offset in enumerate((0, YEAR, 0, 2 * YEAR, 3 * YEAR, 0), 4):
        clock.set(noon + offset)
        daemon.status()
        daemon.send(data(number))
        daemon.wait_received(number - 3)
        daemon.wait_delivered()
    assert all(each.exists() for each in days)
    daemon.stop()
    os.utime(folder / name, (time.time() + noon,) * 2)
    reboot(daemon, clock, UNSET, "kill")
    clock.set(noon + DAY)
    wait_for(lambda: not days[0].exists())
    assert days[2].exists()


@pytest.mark.parametrize("step", [25 * 3600, -25 * 3600])
def test_a_step_into_another_day_starts_that_days_file(boot, clock, tmp_path, step):
    noon = DAY // 2 - int(time.time()) % DAY
    daemon = boot(noon, {"url": f"file://{tmp_path}/days/r.jsonl", "rotate_interval": "1d"})
    daemon.send(template(), data(1))
    daemon.wait_received(2)
    daemon.wait_delivered()
    clock.set(noon + step)
    daemon.send(data(2), data(3))
    daemon.wait_received(4)
    daemon.stop()
    files = [each.read_text().splitlines() for each in sorted((tmp_path / "days").iterdir())]
    assert [len(each) for each in files] == [1, 2]
    assert [len({json.loads(line)["time"][:10] for line in each}) for each in files] == [1, 1]


def test_a_step_is_stored_with_the_next_record_though_nothing_asks_for_a_date(boot, clock, tcp):
    collector = tcp(listening=False)
    daemon = boot(-YEAR, {"url": collector, "format": "json"})
    clock.set(0)
    daemon.send(template(), data(1))
    wait_for(lambda: read_contents(daemon.state_dir / "store.sqlite3").head)
    reboot(daemon, clock, -YEAR, "kill")
    collector.start()
    clock.offset = 0
    assert clock.is_now(lines(collector, 1)[0]["time"])


@pytest.mark.parametrize("before", [UNSET, 9 * YEAR])
def test_the_page_shows_an_instruments_own_time_once_the_clock_is_set(
    boot, clock, collector, before
):
    url, taken = f"http://127.0.0.1:{free_port()}", int(time.time()) - 1000
    daemon = boot(before, collector, listener={"protocol": "dtpdia"}, admin={"url": url})
    for value, seconds in ((235, taken), (100, taken - 60)):
        daemon.send(dtpdia(1, struct.pack(">i", value), timestamp=seconds % 2**24))
    daemon.wait_stored(2)
    clock.set(0)

    def shown():
        ((reading,),) = (m["readings"] for m in json.loads(fetch(f"{url}/api/meters"))["meters"])
        return reading["time"], reading["value"], reading["points"]

    newest = [1000 * taken, 23.5]
    assert shown() == (*newest, [[1000 * (taken - 60), 10], newest])
    daemon.stop()
    daemon.start()
    assert shown() == (*newest, [newest])
