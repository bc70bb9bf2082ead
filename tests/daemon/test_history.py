"""The history of the real daemon, through kills, a full disk and a wrong clock."""

import json
import os
import random
import re
import shutil
import subprocess
import sys
import time
import urllib.error

import pytest

from tests.support.clock import Clock
from tests.support.disk import full, small_disk
from tests.support.heat_meter import typed
from tests.support.history import DAY, HOUR, TEMPLATE, fill, heat, site, steady
from tests.support.http import fetch, influx, numbers_in
from tests.support.messages import COUNTED, data, template
from tests.support.tools import COMMAND, cli, free_port, wait_for

KEPT = COUNTED | {"history": {}}
SOON = {"max_size": "400KiB"}
"""A small journal makes the history pack often."""


def exported(daemon, *flags):
    result = cli("export", "--config", daemon.path, "--format", "influx", *flags)
    assert result.returncode == 0, result.stderr
    return result.stdout.encode()


def test_export_and_the_route_give_just_what_an_output_was_sent(start, serve, tmp_path):
    server, port = serve(), free_port()
    daemon = start(influx(server), admin={"url": f"http://127.0.0.1:{port}"}, journal=SOON, **KEPT)
    daemon.send(template())
    daemon.send_numbers(0, 30_000)
    daemon.wait_delivered()
    wait_for(lambda: daemon.status()["history"]["bytes"])
    daemon.send(data(600))
    daemon.wait_stored(602)
    daemon.wait_delivered()
    url = f"http://127.0.0.1:{port}/api/readings"
    assert exported(daemon) == server.taken == fetch(f"{url}?format=influx&from=1h").encode()
    assert len(json.loads(fetch(f"{url}?format=senml+json&every=year&meter=127.0.1.1"))) == 1
    for query, status, said in (
        ("from=x", 400, "from: 'x'"),
        ("metre=a", 400, "meter?"),
        ("to=2020", 404, "arrived from"),
    ):
        with pytest.raises(urllib.error.HTTPError) as refusal:
            fetch(f"{url}?{query}")
        assert refusal.value.code == status and said in json.load(refusal.value)["error"]
    assert re.search(
        r"history: back to 20.*, 30,001 records", cli("status", "-c", daemon.path).stdout
    )
    assert "tinyipfix_history_records 30001.0" in fetch(f"http://127.0.0.1:{port}/metrics")
    assert "with the history" in cli("backup", "-c", daemon.path, tmp_path / "copy").stdout
    daemon.stop()
    shutil.rmtree(daemon.state_dir)
    daemon.state_dir.mkdir()
    shutil.copy(tmp_path / "copy", daemon.state_dir / "store.sqlite3")
    assert exported(daemon) == server.taken


def test_nothing_of_the_history_is_loaded_unless_it_is_configured(start, collector):
    daemon = start(
        collector, command=[sys.executable, "-X", "importtime", "-m", "mediator"], wait=False
    )
    daemon.start().stop()
    assert not re.search(
        r"mediator\.(history|export)|pg8000|\.reduc|packed_file", daemon.log_text()
    )
    (daemon.folder / "log").unlink()


@pytest.mark.slow
def test_kills_at_random_neither_lose_nor_repeat_a_stored_record(start, collector):
    daemon, chance, sent = start(collector, journal=SOON, **KEPT), random.Random(1), 0
    daemon.send(template())
    for _ in range(10):
        daemon.send_numbers(sent, sent := sent + 5000 * chance.randint(1, 8))
        wait_for(lambda: not daemon.status()["journal"]["unwrittenBytes"])
        time.sleep(chance.random() / 20)
        daemon.kill()
        daemon.start()
    assert numbers_in(exported(daemon)) == [*range(sent)]
    assert daemon.status()["history"]["records"] == sent


@pytest.mark.slow
def test_a_history_that_is_turned_off_keeps_what_it_has_and_lets_the_journal_go(start, serve):
    daemon = start(influx(serve()), **KEPT)
    daemon.send(template(), data(1))
    daemon.wait_stored(2)
    for number, keys in ((2, COUNTED), (3, KEPT)):
        daemon.config.pop("history", None)
        daemon.config |= keys
        daemon.reload()
        wait_for(lambda: not daemon.status()["journal"]["bytes"])
        daemon.send(data(number))
        daemon.wait_stored(number + 1)
    assert numbers_in(exported(daemon)) == [1, 3] and daemon.problems() == ""


@pytest.mark.slow
@pytest.mark.namespace
def test_a_full_disk_costs_the_history_nothing(start, collector, tmp_path):
    card = small_disk(tmp_path / "card", "8m")
    daemon = start(
        collector, state_dir=str(card / "state"), history={"keep": "1d"}, journal=SOON, **COUNTED
    )
    daemon.send(template())
    daemon.send_numbers(0, 30_000)
    with full(card):
        daemon.send_numbers(30_000, 60_000)
        wait_for(lambda: "the history cannot be packed" in daemon.problems())
    wait_for(lambda: not daemon.status()["journal"]["unwrittenBytes"])
    daemon.kill()
    assert numbers_in(exported(daemon)) == [*range(60_000)]


@pytest.mark.slow
def test_a_failed_sync_costs_the_history_nothing(start, collector, disk):
    daemon = start(collector, environment=disk.environment, journal=SOON, **KEPT)
    daemon.send(template())
    with disk.failing_syncs():
        daemon.send_numbers(0, 25_000)
        wait_for(lambda: "the history cannot be packed" in daemon.problems())
    wait_for(lambda: daemon.status()["history"]["bytes"])
    wait_for(lambda: not daemon.status()["journal"]["unwrittenBytes"])
    daemon.kill()
    assert numbers_in(exported(daemon.start())) == [*range(25_000)]


@pytest.mark.slow
@pytest.mark.needs("cc")
def test_a_clock_that_jumps_expires_nothing_and_what_has_left_keeps_its_date(
    start, serve, tmp_path
):
    server, clock = serve(), Clock(tmp_path)
    daemon = start(influx(server), environment=clock.environment, history={"keep": "1d"}, **COUNTED)
    daemon.send(template())
    for number, offset in enumerate((0, 5 * 365 * 86400, 7, 9000), 1):
        if number == 4:
            daemon.stop()
        clock.set(offset)
        if number == 4:
            daemon.start()
        server.answer = lambda _: 204
        daemon.send(data(number))
        wait_for(lambda: number in server.numbers)  # noqa: B023
        daemon.wait_delivered()
    server.answer = lambda _: clock.set(20_000) or (daemon.status() and 503)
    daemon.send(data(5))
    wait_for(
        lambda: len(daemon.log("the clock was set")) == 4 and server.requests[-1].status == 503
    )
    server.answer = lambda _: 204
    daemon.wait_delivered()
    daemon.stop()
    daemon.start()
    wait_for(lambda: daemon.status()["history"]["bytes"])
    assert exported(daemon) == server.taken and numbers_in(server.taken) == [1, 2, 3, 4, 5]


@pytest.mark.slow
@pytest.mark.needs("cc")
@pytest.mark.parametrize("steps", [[3600], [-3600], [365 * 86400, 0]])
def test_a_step_of_the_clock_does_not_move_a_swap(start, serve, tmp_path, steps):
    server, clock, config = serve(), Clock(tmp_path), site(total="used", scale=1)
    daemon = start(influx(server), environment=clock.environment, **config)
    daemon.send(TEMPLATE, heat(1, 9000), heat(2, 9200))
    daemon.wait_received(3)
    config["meters"][0]["until"], config["meters"][1]["name"] = typed(time.time()), "flat-1"
    time.sleep(1.1)
    daemon.reload()
    daemon.send(TEMPLATE, heat(1, 50), heat(2, 150), meter=2)
    daemon.wait_received(6)
    for count, offset in enumerate(steps, 1):
        daemon.wait_delivered()
        clock.set(offset)
        daemon.send(heat(2 + count, 150 + 100 * count), meter=2)
        daemon.wait_stored(6 + count)
    daemon.wait_delivered()
    totals = re.findall(rb"meter=flat-1 .*used=(\d+)", exported(daemon))
    assert [*map(int, totals)] == [
        9000,
        9200,
        9200,
        9300,
        *[9400, 9500][: sum(s >= 0 for s in steps)],
    ]
    assert exported(daemon) == server.taken


@pytest.mark.slow
def test_a_long_export_shows_its_progress_on_a_terminal(start):
    daemon = fill(
        start("stdout:", wait=False, **site()),
        steady(int(time.time()) * 1000 - 99 * DAY, HOUR, 2000),
    )
    terminal, device = os.openpty()
    size = {"TQDM_NCOLS": "80", "TQDM_NROWS": "24"}
    command = [*COMMAND, "export", "-c", daemon.path]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=device, env=os.environ | size
    ) as process:
        process.stdout.read(1)
        time.sleep(1.2)
        assert process.stdout.read().count(b"\n") == 8001
    assert b"%|" in os.read(terminal, 99999)
