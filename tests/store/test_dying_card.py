"""A disk that hangs, fails one sync, fills up or loses files, under the real process."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from itertools import accumulate

import pytest

from tests.support.disk import Disk, full, small_disk
from tests.support.messages import bulk, data, template
from tests.support.tools import COMMAND, cli, output_of, running, shell, wait_for

pytestmark = pytest.mark.slow


def is_failing(daemon, words):
    status = daemon.status()
    return status["status"] == "failing" and words in "\n".join(status["problems"])


def survivors(daemon, collector, count):
    """Kill the daemon, and return what the next one delivers."""
    daemon.kill()
    collector.start()
    daemon.start().wait_delivered()
    collector.wait(count)
    return collector.numbers


def test_a_hang_is_named_and_stops_neither_records_nor_status(start, tcp, collector, disk):
    daemon = start(collector, tcp(listening=False), environment=disk.environment)
    with disk.hanging():
        for meter in range(1, 6):  # Each of them logs a line.
            daemon.send(template(), meter=meter)
        daemon.send_numbers(0, 25_000)
        assert [record.number for record in collector.wait(25_000)] == list(range(25_000))
        wait_for(lambda: is_failing(daemon, "the disk has not answered for"))
        assert "the log cannot be written: standard error has taken nothing" in daemon.problems()
    wait_for(lambda: daemon.status()["status"] == "degraded")
    daemon.wait_stored(505)
    assert "the disk has hung" in daemon.problems()
    wait_for(lambda: len(daemon.log("new meter")) == 5 and daemon.log("the disk hangs"))


def test_a_reload_that_hangs_holds_up_neither_records_nor_a_stop(start, collector, disk, tmp_path):
    daemon = start(collector, environment=disk.environment, state_dir=str(tmp_path / "state"))
    with disk.hanging():
        daemon.process.send_signal(signal.SIGHUP)
        daemon.send(template(), data(1))
        assert collector.wait(1)
        daemon.stop()


def test_a_log_that_nobody_reads_costs_only_its_lines(start, collector):
    daemon = start(collector, wait=False)
    command = *COMMAND, "run", "--config", daemon.path, "--log-format", "json"
    with running(*command, stderr=subprocess.PIPE) as daemon.process:
        wait_for(daemon.answers)
        # Each refused reload logs these mistakes.
        daemon.config["meters"] = [{"match": f"127.0.1.{n}", "x" * 999: 1} for n in range(250)]
        while not daemon.status()["logLinesLeftOut"]:
            daemon.reload()
        daemon.send(template())
        daemon.send_numbers(0, 2000)
        assert [record.number for record in collector.wait(2000)] == list(range(2000))
        wait_for(lambda: "lines were left out" in daemon.problems())
        left_out = daemon.status()["logLinesLeftOut"]
        # The queue may have overflowed during a write that then ended, and been reported in parts.
        notices = (each for each in daemon.process.stderr if b"left out of the log" in each)
        sums = accumulate(json.loads(each)["lines"] for each in notices)
        assert next(each for each in sums if each >= left_out) == left_out


@pytest.mark.parametrize("size", [1, 10_000], ids=["in the spool", "in the log"])
def test_what_a_failed_sync_covered_is_written_anew(start, tcp, disk, size):
    daemon = start(collector := tcp(listening=False), environment=disk.environment)
    daemon.send(template())

    def send(first, end):
        if size == 1:
            daemon.send(*map(data, range(first, end)))
        else:  # So much at once is too large for the spool.
            for at in range(first * 100, end * 100, size):
                daemon.send(b"".join(bulk(n) for n in range(at, at + size, 50)))

    send(0, 100)
    time.sleep(1.5)
    # The spool is synced first, and then the log.
    with disk.failing_one_sync(after=size > 1):
        send(100, 200)
    wait_for(lambda: is_failing(daemon, "syncing failed"))
    send(200, 300)
    wait_for(lambda: daemon.status()["status"] == "degraded")
    assert "the disk has failed to sync" in daemon.problems()
    count = 300 if size == 1 else 30_000
    wait_for(lambda: daemon.output()["backlogRecords"] == count)
    daemon.wait_stored(0)
    assert survivors(daemon, collector, count) == list(range(count))
    assert not daemon.log("damaged")


def test_a_sync_that_fails_in_sqlites_own_hands_is_made_good_too(start, tcp, disk):
    collector = tcp(listening=False)
    daemon = start(collector, environment=disk.environment, journal={"sync_interval": "1h"})
    daemon.send(template())

    def send(first, end):
        """Each burst is too large for the spool, whose filling would cause a sync of our own."""
        for at in range(first, end, 10_000):
            daemon.send(b"".join(map(bulk, range(at, at + 10_000, 50))))
            daemon.wait_received(201 + at // 50)

    send(0, 10_000)
    time.sleep(1.5)  # A new meter is synced whatever the interval.
    with disk.failing_one_sync():  # SQLite syncs its log when that passes 4 MiB.
        send(10_000, 10**6)
    daemon.wait_stored(0)
    assert wait_for(lambda: daemon.log("fails to sync"))[0]["cause"] == "disk I/O error"
    assert survivors(daemon, collector, 10**6) == list(range(10**6))


def test_a_file_output_writes_anew_what_its_failed_sync_covered(start, tmp_path):
    disk, path = Disk(tmp_path, tmp_path / "files"), tmp_path / "files" / "r.jsonl"
    daemon = start(path.as_uri(), environment=disk.environment)
    daemon.send(template(), data(1))
    daemon.wait_received(2)
    daemon.wait_delivered()
    with disk.failing_one_sync():
        daemon.send(data(2))
    daemon.send(data(3))
    daemon.wait_received(4)
    daemon.wait_delivered()
    assert re.findall(r'"32473/1":"0+(\d)"', path.read_text()) == ["1", "2", "3"]
    assert "\0" not in path.read_text()


@pytest.mark.namespace
@pytest.mark.parametrize("when", ["running", "stopped", "killed"])
def test_a_disk_that_is_full_to_the_last_block_frees_itself(start, tcp, tmp_path, when):
    folder, collector = small_disk(tmp_path / "disk", "8m"), tcp(listening=False)
    daemon = start({"url": collector, "timeout": "10m"}, state_dir=str(folder / "state"))
    daemon.send(template())
    daemon.send_numbers(0, 500_000)
    daemon.wait_stored(10_001)
    {"running": lambda: None, "stopped": daemon.stop, "killed": daemon.kill}[when]()
    with full(folder):
        if not daemon.is_running:
            daemon.start()
        collector.start()
        collector.wait(500_000)
        wait_for(lambda: shutil.disk_usage(folder).free > 2**20)
        wait_for(lambda: daemon.status()["status"] != "failing")
        daemon.stop()
        daemon.start().send_numbers(500_000, 500_050)
        daemon.stop()
    assert collector.numbers == list(range(500_050))


@pytest.mark.namespace
@pytest.mark.parametrize("has_reserve", [True, False])
def test_after_a_start_on_a_full_disk_a_backup_can_be_made(start, tcp, tmp_path, has_reserve):
    folder = small_disk(tmp_path / "disk", "4m")
    daemon = start(tcp(listening=False), state_dir=str(folder))
    daemon.send(template(), data(1))
    daemon.wait_stored(2)
    daemon.stop()
    if not has_reserve:
        (folder / "reserve").unlink()
    with full(folder):
        daemon.start()
        wait_for(lambda: is_failing(daemon, "disk is full"))
    wait_for(lambda: daemon.status()["status"] != "failing")
    result = cli("backup", tmp_path / "copy", "--config", daemon.path)
    assert "a backlog of 1 records" in result.stdout, result.stderr


@pytest.mark.parametrize(
    ("what", "more"),
    [
        ("-spool", 100),
        ("-spool", 0),
        ("-wal", 100),
        ("-shm", 0),
        ("", 100),
        ("*", 0),
        ("folder", 100),
    ],
)
def test_a_file_that_is_deleted_is_written_again(start, tcp, what, more):
    daemon = start(collector := tcp(listening=False))
    daemon.send(template(), b"".join(bulk(n) for n in range(0, 10_000, 50)))
    daemon.wait_stored(201)
    daemon.send(*map(data, range(10_000, 10_100)))
    daemon.wait_stored(301)
    folder = daemon.state_dir
    shell(f"rm -r {folder}" if what == "folder" else f"rm {folder}/store.sqlite3{what}")
    daemon.send(*map(data, range(10_100, 10_100 + more)))
    wait_for(lambda: daemon.answers() and "was deleted" in daemon.problems())
    wait_for(lambda: daemon.status()["status"] == "degraded")
    daemon.wait_stored(301 + more)
    wait_for((folder / "store.sqlite3-spool").exists)
    assert cli("run", "--config", daemon.path).returncode == 1  # The folder is still locked.
    assert survivors(daemon, collector, 10_100 + more) == list(range(10_100 + more))
    assert not daemon.log("set aside")


@pytest.mark.needs("strace")
def test_each_rename_is_followed_by_a_sync_of_its_folder(start, tmp_path):
    def check(trace, count):
        calls = re.findall(
            r'rename\w*\(.*"([^"\n]+)"[^"\n]*\) += 0|sync\(\d+<(.+)>', trace.read_text()
        )
        renamed = [at for at, (target, _) in enumerate(calls) if target]
        assert len(renamed) >= count
        for at in renamed:
            assert ("", os.path.dirname(calls[at][0])) in calls[at + 1 : at + 3]

    def tracing(trace):
        return "strace", "-f", "-qq", "-y", "-o", trace, "-e", "trace=/rename|sync"

    output = {"url": f"file://{tmp_path}/files/r.jsonl", "rotate_size": 100}
    daemon = start(output, wait=False, environment={"PYTHONDONTWRITEBYTECODE": "1"})
    daemon.state_dir.mkdir()
    (daemon.state_dir / "store.sqlite3").write_bytes(b"rubbish" * 999)
    daemon.prefix = [*tracing(tmp_path / "run"), "-D"]
    daemon.start().send(template(), data(1), data(2))
    daemon.wait_received(3)
    daemon.wait_delivered()
    check(tmp_path / "run", 3)
    backup = sys.executable, "-B", "-m", "mediator", "backup", tmp_path / "b", "-c", daemon.path
    output_of(*tracing(tmp_path / "backup"), *backup)
    check(tmp_path / "backup", 1)


@pytest.mark.parametrize("after", range(3))
def test_a_sync_that_fails_at_a_stop_loses_nothing(start, tcp, disk, after):
    daemon = start(collector := tcp(listening=False), environment=disk.environment)
    daemon.send(template())
    daemon.send_numbers(0, 2000)
    daemon.wait_stored(41)
    time.sleep(1)
    with disk.failing_one_sync(after):
        daemon.stop()
    assert survivors(daemon, collector, 2000) == list(range(2000))
    assert not daemon.log("damaged") and not daemon.log("did not end in order")


def test_an_idle_store_is_well_again_once_the_disk_is(start, collector, disk):
    daemon = start(collector, environment=disk.environment)
    with disk.failing_writes():
        (daemon.state_dir / "store.sqlite3-shm").unlink()
        wait_for(lambda: daemon.status()["status"] == "failing")
    wait_for(lambda: daemon.status()["status"] != "failing")


@pytest.mark.namespace
def test_a_program_that_keeps_filling_the_disk_does_not_get_the_reserve(start, tcp, tmp_path):
    folder, collector = small_disk(tmp_path / "disk", "8m"), tcp(listening=False)
    daemon = start({"url": collector, "timeout": "10m"}, state_dir=str(folder / "state"))
    daemon.send(template())
    daemon.send_numbers(0, 400_000)
    with running("sh", "-c", f"while :; do cat /dev/zero >> {folder}/log; sleep 0.3; done"):
        for number in range(400_000, 400_080):
            daemon.send(data(number))
            time.sleep(0.05)
        collector.start()
        collector.wait(400_080)
        wait_for(lambda: (daemon.state_dir / "store.sqlite3").stat().st_size < 2**20)
        daemon.stop()
        daemon.start().wait_delivered()
        daemon.stop()
    assert collector.numbers == list(range(400_080))
