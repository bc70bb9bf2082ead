"""No slip of the operator's destroys data."""

import shutil
import socket
import sqlite3

import pytest

from tests.support.messages import data, template
from tests.support.tools import ROOT, cli, wait_for

pytestmark = pytest.mark.slow


def with_backlog(start, *collectors, count=1000, **config):
    daemon = start(*collectors, **config)
    daemon.send(template())
    daemon.send_numbers(0, count)
    daemon.wait_stored(1 + count // 50)
    return daemon


def test_a_failed_start_changes_nothing(start, tcp, collector):
    late = tcp(listening=False)
    daemon = with_backlog(start, collector, late)
    daemon.send(data(1), meter=2)
    daemon.stop()
    proper, before = dict(daemon.config), (daemon.state_dir / "store.sqlite3").read_bytes()
    daemon.config |= {"outputs": proper["outputs"][:1], "limits": {"held_age": "1ms"}}
    daemon.config["journal"] = {"keep_removed": 0, "max_size": 1024}
    daemon.write_config()
    with socket.socket(type=socket.SOCK_DGRAM) as rival:
        rival.bind(("0.0.0.0", daemon.port))
        assert cli("run", "--config", daemon.path).returncode == 1
    assert (daemon.state_dir / "store.sqlite3").read_bytes() == before
    daemon.config = proper
    late.start()
    daemon.start()
    assert [record.number for record in late.wait(1000)] == list(range(1000))


@pytest.mark.parametrize("name", ["out1", "another"])
def test_an_output_that_was_left_out_gets_everything_when_it_is_back(start, tcp, collector, name):
    late = tcp(listening=False)
    daemon = with_backlog(start, collector, late)
    left_out = daemon.config["outputs"].pop()
    daemon.reload()
    assert "1000 records wait for the removed output out1" in daemon.problems()
    daemon.stop()
    daemon.start().send_numbers(1000, 1050)
    assert "out1 was removed; its 1,050 records" in cli("status", "--config", daemon.path).stdout
    daemon.config["outputs"].append(left_out | {"name": name})
    late.start()
    daemon.reload()
    assert [record.number for record in late.wait(1050)] == list(range(1050))
    assert daemon.status()["removedOutputs"] == []


def test_the_place_of_a_removed_output_is_given_up_in_time(start, tcp, collector):
    outputs = {"url": collector, "resend_window": 0}, tcp(listening=False)
    daemon = with_backlog(start, *outputs, journal={"keep_removed": "1s"})
    daemon.config["outputs"].pop()
    daemon.reload()
    assert wait_for(lambda: daemon.log("is given up"))[0]["records"] == 1000
    wait_for(lambda: daemon.status()["journal"]["bytes"] == 0)


@pytest.mark.parametrize("names", [("a", "b"), ("out1", "out0")], ids=["renamed", "swapped"])
def test_outputs_that_are_renamed_together_each_keep_their_place(start, tcp, collector, names):
    late = tcp(listening=False)
    daemon = with_backlog(start, collector, late)
    daemon.stop()
    for output, name in zip(daemon.config["outputs"], names, strict=True):
        output["name"] = name
    late.start()
    daemon.start().send_numbers(1000, 1050)
    daemon.stop()
    assert collector.numbers == late.numbers == list(range(1050))


@pytest.mark.parametrize("way", ["backup", "sqlite3", "cp"])
def test_a_backup_restored_over_a_crashed_folder_is_whole(start, tcp, tmp_path, way):
    collector, copy = tcp(listening=False), tmp_path / "copy"
    daemon = with_backlog(start, {"url": collector, "resend_window": 0}, count=5000)
    store = daemon.state_dir / "store.sqlite3"
    if way == "backup":
        result = cli("backup", copy, "--config", daemon.path)
        assert "holds 1 meters, 0 held messages and a backlog of 5000 records" in result.stdout
    elif way == "sqlite3":  # which knows nothing of the spool
        daemon.stop()
        daemon.start()
        source, target = sqlite3.connect(store), sqlite3.connect(copy)
        source.backup(target)
        source.close()
        target.close()
    daemon.stop()
    if way == "cp":
        shutil.copy(store, copy)
    collector.start()
    daemon.start().wait_delivered()
    daemon.stop()
    daemon.start().send_numbers(5000, 5050)
    daemon.wait_stored(1)
    collector.wait(5050)
    daemon.kill()
    shutil.copy(copy, store)
    daemon.start()
    assert [record.number for record in collector.wait(10_050)[5050:]] == list(range(5000))
    assert "log is from another store" in daemon.problems() and not daemon.log("is damaged")


def test_a_backup_overwrites_only_a_backup(start, collector, tmp_path):
    daemon = start(collector)

    def back_up(path):
        return cli("backup", path, "--config", daemon.path).returncode

    targets = tmp_path / "b", tmp_path / "b", daemon.path, daemon.state_dir / "store.sqlite3-new"
    assert [back_up(each) for each in (*targets, tmp_path / "no/b")] == [0, 0, 1, 1, 1]
    assert "listeners" in daemon.path.read_text()


def test_an_unset_variable_makes_no_folder(start, collector):
    daemon = start(collector, wait=False, state_dir="$METER_DATA/state")
    check, run = (cli(command, "--config", daemon.path) for command in ("check", "run"))
    assert (check.returncode, run.returncode, daemon.state_dir.exists()) == (0, 2, False)
    assert "$METER_DATA is not set" in check.stderr and "$METER_DATA" in run.stderr
    daemon.state_dir.mkdir(parents=True)
    assert daemon.start().is_running


@pytest.mark.parametrize("taken", ["listener", "admin"])
def test_a_failed_start_does_not_migrate_the_store(start, collector, taken):
    with socket.create_server(("127.0.0.1", 0)) as rival:
        url = f"://127.0.0.1:{rival.getsockname()[1]}"
        keys = {taken: {"url": ("tcp" if taken == "listener" else "http") + url}}
        daemon = start(collector, wait=False, **keys)
        daemon.state_dir.mkdir()
        store = sqlite3.connect(daemon.state_dir / "store.sqlite3")
        store.executescript((ROOT / "tests/data/store-v1.sql").read_text())
        assert "another program has this port" in cli("run", "--config", daemon.path).stderr
    assert store.execute("PRAGMA user_version").fetchall() == [(1,)]
    store.close()


def test_a_pool_that_was_left_out_and_comes_back_changed_gets_its_backlog(start, tcp, collector):
    late = tcp(listening=False)
    daemon = with_backlog(start, collector, {"url": late, "balance": tcp(listening=False).url})
    pool = daemon.config["outputs"].pop()
    daemon.reload()
    daemon.config["outputs"].append(pool | {"balance": None})
    late.start()
    daemon.reload()
    assert [record.number for record in late.wait(1000)] == list(range(1000))
