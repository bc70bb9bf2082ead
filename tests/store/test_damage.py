"""Damage to any part of the store's files costs only that part, and is reported."""

import contextlib
import shutil
import sqlite3

import pytest
from structlog.testing import capture_logs

from mediator.model.state import DataSet, HeldMessage, MeterState
from mediator.model.template import Field, Layout, Templates
from mediator.store import rows
from mediator.store.contents import FILE_NAME
from mediator.store.cursor import Cursor
from mediator.store.database import Database
from mediator.store.work import Work
from tests.support.messages import data, template
from tests.support.meters import who
from tests.support.store import open_store
from tests.support.tools import shell, wait_for

LAYOUT = Layout.of([Field(32473, 1, 4)])
RECORDS, METERS = 6000, 120


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A store after a clean stop and after a crash, with small rows, long ones and free pages."""
    folder = tmp_path_factory.mktemp("store")
    (folder / "stopped").mkdir()
    database, position = Database(folder / "stopped" / FILE_NAME), 0
    templates = Templates.of("rfc8272", {256: LAYOUT})
    meters = {
        who(str(n)): MeterState(
            who(str(n)), n + 1, False, 0, templates, None, None, 0, 0, 0, (0,) * 6
        )
        for n in range(METERS)
    }
    held = {n: HeldMessage(n, who("x"), 0, 0, 0, data(n)) for n in range(1, 9)}
    database.commit(
        Work(meters=meters, held=held, cursors={"a": Cursor("a", 0).row()}, is_running=False)
    )
    while position < RECORDS + 3000:
        numbers = range(position, position + (1500 if position % 3000 == 0 else 50))
        records = b"".join(n.to_bytes(4) for n in numbers)
        database.commit(
            Work(
                rows=[
                    rows.pack_entry(position, 1, 1, [DataSet(who("0"), 1, 256, LAYOUT, 0, records)])
                ]
            )
        )
        position = numbers.stop
    database.commit(Work(floor=3000, cursors={"a": Cursor("a", 3000).row()}))
    shutil.copytree(folder / "stopped", folder / "crashed")
    database.close()
    return folder


async def what_is_left(folder):
    with capture_logs() as lines:
        store, contents = await open_store(folder)
        store.roster.set_outputs({"a": ""})
        cursor, numbers = store.journal.cursors["a"], []
        while entries := await store.reader.read(cursor):
            records = (r for e in entries for each in e.data_sets for r in each.split())
            numbers += map(int.from_bytes, records)
        await store.close()
    assert numbers == sorted(set(numbers))
    kept = [n for n in numbers if n >= 3000]
    return RECORDS - len(kept), METERS - len(contents.meters), 8 - len(contents.held), lines


@pytest.mark.parametrize("harm", ["zeros", "noise", "cut"])
@pytest.mark.parametrize(
    ("state", "suffix"), [("stopped", ""), ("crashed", ""), ("crashed", "-wal")]
)
async def test_each_block_costs_only_itself(files, tmp_path, state, suffix, harm):
    whole = (files / state / (FILE_NAME + suffix)).read_bytes()
    starts = range(0, len(whole), 4096)
    for at in (
        starts[-2:]
        if harm == "cut"
        else {*starts[:12], *starts[:: len(starts) // 30 + 1], starts[-1]}
    ):
        folder = shutil.copytree(files / state, tmp_path / str(at))
        block = {"zeros": bytes(4096), "noise": b"\xa5" * 4096}.get(harm)
        rest = (block + whole[at + 4096 :])[: len(whole) - at] if block else b""
        (folder / (FILE_NAME + suffix)).write_bytes(whole[:at] + rest)
        records, meters, held, log = await what_is_left(folder)
        blocks = 3 if suffix or harm == "cut" else 1  # a block of the log touches three frames
        assert records <= 2000 * blocks and meters <= 80 * blocks, at
        assert bool(records) + bool(meters) + bool(held) <= blocks, at
        assert not (records or meters or held) or [
            line for line in log if line["log_level"] == "error"
        ], at


@pytest.mark.parametrize("lost", ["", "-wal", "-shm"])
async def test_a_missing_file_is_noticed(files, tmp_path, lost):
    folder = shutil.copytree(files / "crashed", tmp_path / "copy")
    (folder / (FILE_NAME + lost)).unlink()
    records, _, _, log = await what_is_left(folder)
    assert (bool(records), bool(log)) == (lost == "-wal", lost != "-shm")


@pytest.mark.slow
def test_a_store_that_was_cut_short_gives_the_rest_and_counts_what_is_gone(start, tcp):
    collector = tcp(listening=False, check_sequence=False)
    daemon = start(collector)
    daemon.send(template())
    daemon.send_numbers(0, 20_000)
    daemon.stop()
    path = daemon.state_dir / "store.sqlite3"
    path.write_bytes(path.read_bytes()[:-4096])
    collector.start()
    daemon.start().send_numbers(20_000, 20_050)
    wait_for(lambda: 20_049 in collector.numbers)
    missed = daemon.output()["missedRecords"]
    assert 0 < missed <= 5000 and len(set(collector.numbers)) == 20_050 - missed
    assert (
        "the store is damaged" in daemon.problems()
        and f"{missed} records were missed" in daemon.problems()
    )


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE cursors SET position = position | 16384",
        "UPDATE meters SET templates = replace(templates, '32473', '32472') WHERE key = '7'",
        "UPDATE held SET message = x'080901800600000009' WHERE number = 1",
    ],
)
async def test_a_changed_value_is_noticed_and_costs_no_backlog(files, tmp_path, change):
    folder = shutil.copytree(files / "stopped", tmp_path / "copy")
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME, isolation_level=None)) as sql:
        sql.execute(change)
    records, meters, held, log = await what_is_left(folder)
    assert (records, meters + held <= 1, "fails its checksum" in log[0]["cause"]) == (0, True, True)


@pytest.mark.parametrize("place", ["format", "mark"])
async def test_a_changed_bit_in_the_main_file_costs_nothing(files, tmp_path, place):
    folder = shutil.copytree(files / "crashed", tmp_path / "copy")
    octets = bytearray((folder / FILE_NAME).read_bytes())
    octets[18 if place == "format" else octets.index(b"TIPF log") + 23] ^= 4
    (folder / FILE_NAME).write_bytes(octets)
    assert (await what_is_left(folder))[:3] == (0, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("gone", [("-wal",), ("-wal", "-shm")])
def test_a_log_that_is_lost_after_a_crash_is_reported(start, tcp, gone):
    daemon = start(tcp(listening=False))
    daemon.send(template(), data(1))
    daemon.wait_stored(2)
    daemon.send(data(2))
    daemon.wait_stored(3)
    daemon.kill()
    for suffix in gone:
        (daemon.state_dir / (FILE_NAME + suffix)).unlink()
    problems = daemon.start().problems()
    assert ("did not end in order" in problems, "log is lost" in problems) == (True, len(gone) == 1)


@pytest.mark.slow
@pytest.mark.namespace
def test_damage_on_a_full_disk_is_named_and_delivered_around(start, tcp, tmp_path):
    shell(f"mkdir {tmp_path}/disk; mount -t tmpfs -o size=4m small {tmp_path}/disk")
    collector = tcp(listening=False, check_sequence=False)
    daemon = start(collector, state_dir=str(tmp_path / "disk"))
    daemon.send(template())
    daemon.send_numbers(0, 20_000)
    daemon.stop()
    path = daemon.state_dir / FILE_NAME
    path.write_bytes(
        path.read_bytes().replace((12_000).to_bytes(4) + (12_001).to_bytes(4), bytes(8))
    )
    daemon.start()
    shell(f"cat /dev/zero > {tmp_path}/disk/filler || true")
    collector.start()
    daemon.send_numbers(20_000, 20_050)
    wait_for(lambda: 20_049 in collector.numbers)
    missed = daemon.output()["missedRecords"]
    assert 0 < missed <= 10_000 and len(collector.numbers) == 20_050 - missed
    assert "a repair needs more free space" in daemon.problems()
