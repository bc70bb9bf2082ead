"""The spool: what it spares the card, and that it keeps the promise through kills and damage."""

import asyncio
import json
import os
import random
import shutil

import pytest
import structlog
from structlog.testing import capture_logs

from mediator.model.state import Batch, Changes, DataSet, HeldMessage, MeterState
from mediator.model.template import Field, Layout, Templates
from mediator.store import disk, spool
from mediator.store.contents import FILE_NAME, read_contents
from tests.support.messages import data, template
from tests.support.meters import who
from tests.support.store import open_store
from tests.support.tools import cli, shell, wait_for

LAYOUT = Layout.of([Field(32473, 1, 4)])
TEMPLATES = Templates.of("rfc8272", {256: LAYOUT})
SPOOL = FILE_NAME + spool.SUFFIX


def reading(number, count=1):
    records = b"".join(n.to_bytes(4) for n in range(number, number + count))
    return Changes([Batch(1, [DataSet(who("::1"), 1, 256, LAYOUT, 0, records)])])


def meter(key, messages):
    return MeterState(who(key), 1, False, 0, TEMPLATES, None, None, 0, 0, messages, (0,) * 6)


async def started(folder, *outputs):
    structlog.reset_defaults()
    store, _ = await open_store(folder)
    store.roster.set_outputs({name: name for name in outputs or "a"})
    await store.writer.commit()
    return store


def acknowledge(store, name, position):
    cursor = store.journal.cursors[name]
    cursor.acknowledged = cursor.sent = position
    store.schedule.cursor_advanced()


async def after_a_kill(folder, copy):
    """What each output would be sent, the contents, and the log."""
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(folder, copy)
    with capture_logs() as lines:
        store, contents = await open_store(copy)
        found = {name: [] for name in store.journal.cursors}
        for name, cursor in store.journal.cursors.items():
            while entries := await store.reader.read(cursor):
                sets = (each.records for entry in entries for each in entry.data_sets)
                found[name] += [int.from_bytes(r) for each in sets for r in LAYOUT.split(each)]
        await store.close()
    return found, contents, lines


def files(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir() if "-shm" not in each.name}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
async def test_a_kill_after_any_write_loses_nothing_that_an_output_needs(tmp_path, seed):
    store, pick = await started(tmp_path / "own", "a", "b"), random.Random(seed)
    journal, meters, held = store.journal, {}, {}
    syncing = asyncio.create_task(store.syncer.run())
    for step in range(400):
        store.apply(
            reading(journal.head, pick.choice([1, 1, 1, 1000, 1000, 9000 * (step % 9 == 0) + 1]))
        )
        for name, cursor in journal.cursors.items():
            match pick.randrange(12):
                case 0:  # a reset
                    cursor.restart_at(cursor.keep)
                    store.schedule.cursor_moved()
                case 1:
                    acknowledge(store, name, pick.randint(cursor.acknowledged, journal.head))
                case 2 | 3 | 4:
                    cursor.keep = cursor.resume = max(cursor.keep, cursor.acknowledged - 3000)
                case _:
                    acknowledge(store, name, journal.head)
        if pick.random() < 0.2:
            key, number = who(str(pick.randrange(4))), pick.randrange(1, 4)
            meters[key] = pick.choice([None, meter(key.key, step)])
            held[number] = pick.choice([None, HeldMessage(number, key, 0, step, 0, data(1))])
            store.apply(Changes([], {key: meters[key]}, {number: held[number]}))
        await store.writer.commit()
        assert store.unsafe_size == 0
        if step % 20 == 19:
            found, contents, log = await after_a_kill(tmp_path / "own", tmp_path / "copy")
            assert not log
            for name, cursor in journal.cursors.items():
                first = found[name][0] if found[name] else journal.head
                assert first <= cursor.acknowledged
                assert found[name] == list(range(first, first + len(found[name])))
                assert cursor.acknowledged == journal.head or found[name][-1] == journal.head - 1
            assert sorted(contents.meters) == sorted(filter(None, meters.values()))
            assert contents.held == sorted(filter(None, held.values()))
    syncing.cancel()
    await store.close()
    assert set(files(tmp_path / "own")) == {FILE_NAME, "reserve"}


async def test_what_every_output_acknowledges_at_once_is_not_written_until_one_goes_back(tmp_path):
    store = await started(own := tmp_path / "own")
    before = files(own)
    for number in range(100):
        store.apply(reading(number))
        acknowledge(store, "a", number + 1)
    assert (store.unsafe_size, files(own)) == (0, before)
    store.journal.cursors["a"].restart_at(0)
    assert store.unsafe_size > 0
    await store.writer.commit()
    assert (await after_a_kill(own, tmp_path / "copy"))[0] == {"a": list(range(100))}
    await store.close()


async def test_only_what_an_output_still_needs_is_synced(tmp_path, monkeypatch):
    store, syncs = await started(tmp_path), []
    monkeypatch.setattr(disk, "sync", lambda path, spool_only: syncs.append(spool_only))
    syncer = store.syncer
    await syncer.sync()
    store.syncer.set_interval(0.1)
    store.apply(reading(0))
    store.save_statistics([meter("x", 1)])
    await store.writer.commit()
    acknowledge(store, "a", 1)
    store.journal.cursors["a"].resume = 1
    await store.writer.commit()
    syncing = asyncio.create_task(store.syncer.run())
    await asyncio.sleep(0.2)
    assert syncs == [False]
    store.apply(reading(1))
    await store.writer.commit()
    while len(syncs) < 2:
        await asyncio.sleep(0.01)
    assert syncs == [False, True]
    syncing.cancel()
    await store.close()


async def test_a_meters_template_is_synced_whatever_the_interval(tmp_path, monkeypatch):
    store, syncs = await started(tmp_path), []
    await store.syncer.sync()
    monkeypatch.setattr(disk, "sync", lambda path, spool_only: syncs.append(spool_only))
    store.syncer.set_interval(86400)
    syncing = asyncio.create_task(store.syncer.run())
    store.apply(Changes(meters={who("x"): meter("x", 1)}))
    await store.writer.commit()
    while not syncs:
        await asyncio.sleep(0.01)
    assert syncs == [True]
    syncing.cancel()
    await store.close()


async def test_a_full_spool_is_not_written_over_before_its_commit_is_synced(tmp_path):
    store = await started(tmp_path)

    async def write(count):
        for _ in range(count):
            store.apply(reading(store.journal.head, 2000))
            await store.writer.commit()
        return (tmp_path / SPOOL).read_bytes()

    full = await write(40)
    assert await write(3) == full
    await store.syncer.sync()
    assert await write(1) != full
    await store.close()


@pytest.fixture
async def crashed(tmp_path):
    store = await started(tmp_path / "own")
    for number in range(300):
        store.apply(reading(number))
        await store.writer.commit()
    yield shutil.copytree(tmp_path / "own", tmp_path / "crashed")
    await store.close()


@pytest.mark.parametrize("harm", [bytes(4096), b"\xa5" * 4096, b"\1", None])
@pytest.mark.parametrize("at", [0, 8192, 20480])
async def test_damage_to_the_spool_costs_only_itself_and_is_reported(crashed, tmp_path, harm, at):
    whole = (crashed / SPOOL).read_bytes()
    at += harm is None
    (crashed / SPOOL).write_bytes(whole[:at] + (harm + whole[at + len(harm) :] if harm else b""))
    found, _, log = await after_a_kill(crashed, tmp_path / "copy")
    assert found["a"] == sorted(set(found["a"])) and len(found["a"]) >= (250 if harm else at // 120)
    assert len(found["a"]) == 300 or log[0]["event"] == "the spool is damaged"


@pytest.mark.parametrize("lost", ["header", "file"])
async def test_the_spool_is_saved_when_the_main_file_is_not(crashed, tmp_path, lost):
    whole = (crashed / FILE_NAME).read_bytes()
    (crashed / FILE_NAME).write_bytes(
        bytes(4096) + whole[4096:] if lost == "header" else b"x" * 999
    )
    await after_a_kill(crashed, copy := tmp_path / "copy")
    store = await started(copy)
    entries = await store.reader.read(store.journal.cursors["a"])
    assert (entries[0].first, store.journal.head) == (0, 300)
    await store.close()


async def test_a_spool_that_fails_leaves_the_work_to_sqlite(tmp_path):
    store = await started(own := tmp_path / "own")
    os.truncate(own / SPOOL, 0)  # touching its pages now would raise SIGBUS
    store.apply(reading(0))
    await store.writer.commit()
    assert store.trouble is None
    assert (await after_a_kill(own, tmp_path / "copy"))[0] == {"a": [0]}
    await store.close()


@pytest.mark.slow
def test_the_commands_see_what_a_kill_has_left_in_the_spool(start, tcp, tmp_path):
    daemon = start(collector := tcp(listening=False), journal={"sync_interval": "1h"})
    for number in (1, 2):
        daemon.send(template(), data(number), meter=number)
    daemon.wait_stored(4)
    daemon.kill()
    config = "--config", daemon.path
    assert (
        "2 meters, 0 held messages and a backlog of 2"
        in cli("backup", tmp_path / "b", *config).stdout
    )
    assert cli("meters", "forget", "127.0.1.2", *config).returncode == 0
    assert json.loads(cli("meters", "--json", *config).stdout)["key"] == "127.0.1.1"
    collector.start()
    assert [row["key"] for row in daemon.start().ask("meters")] == ["127.0.1.1"]
    assert [record.number for record in collector.wait(2)] == [1, 2]
    assert len(read_contents(tmp_path / "b").meters) == 2


@pytest.mark.slow
def test_a_backup_of_the_same_run_is_restored_without_that_runs_spool(start, tcp, tmp_path):
    daemon = start({"url": (collector := tcp(listening=False)), "resend_window": 0})
    daemon.send(template(), data(1))
    daemon.wait_stored(2)
    cli("backup", tmp_path / "b", "--config", daemon.path)
    collector.start()
    collector.wait(1)
    daemon.send(template(), meter=2)
    daemon.wait_stored(3)
    daemon.kill()
    shutil.copy(tmp_path / "b", daemon.state_dir / FILE_NAME)
    for suffix in ("-wal", "-shm"):
        (daemon.state_dir / (FILE_NAME + suffix)).unlink()
    assert "spool is from another store" in daemon.start().problems()
    assert [record.number for record in collector.wait(2)] == [1, 1]
    assert len(daemon.ask("meters")) == 1


@pytest.mark.slow
@pytest.mark.namespace
def test_what_the_spool_has_taken_outlasts_a_disk_that_then_fills(start, tcp, tmp_path):
    shell(f"mkdir {tmp_path}/disk; mount -t tmpfs -o size=4m small {tmp_path}/disk")
    daemon = start(collector := tcp(listening=False), state_dir=str(tmp_path / "disk"))
    daemon.send(template(), data(1))
    daemon.wait_stored(2)
    shell(f"cat /dev/zero > {tmp_path}/disk/filler || true")
    daemon.send(data(2))
    wait_for(lambda: daemon.status()["status"] == "failing")
    daemon.kill()
    collector.start()
    daemon.start()
    assert collector.wait(1)[0].number == 1
