"""Stores of every released version open whole, and take what later versions keep."""

import contextlib
import sqlite3

import pytest

from mediator.core.meter import Meter
from mediator.store import recovery, schema, tables
from mediator.store.contents import FILE_NAME, read_contents
from mediator.store.database import Database
from mediator.store.errors import DamageError
from mediator.store.work import Work
from tests.support.tools import ROOT

SOURCE = "127.0.1.4#1/2/3"


def execute(path, script):
    with contextlib.closing(sqlite3.connect(path)) as sql:
        sql.executescript(script)


def released(folder, version):
    execute(folder / FILE_NAME, (ROOT / f"tests/data/store-v{version}.sql").read_text())
    return folder / FILE_NAME


def opened(path):
    with contextlib.closing(Database(path)) as database:
        contents = database.load()
        records = sum(
            entry.end - entry.first for entry in tables.read(database.readable(), 0, 2**20)
        )
    return contents.meters, contents.held, [cursor.row() for cursor in contents.cursors], records


def set_state(path, state):
    (meter,) = (each for each in opened(path)[0] if each.identity.key == SOURCE)
    with contextlib.closing(Database(path)) as database:
        database.commit(Work(meters={meter.identity: meter._replace(device_state=state)}))


@pytest.mark.parametrize(("version", "counts"), [(1, (3, 1, 1, 4)), (2, (4, 1, 1, 3))])
def test_a_released_store_reads_the_same_before_and_after_its_migration(tmp_path, version, counts):
    before = read_contents(path := released(tmp_path, version))
    meters, held, cursors, records = opened(path)
    assert (meters, held) == (before.meters, before.held)
    assert (len(meters), len(held), len(cursors), records) == counts
    assert {meter.device_state for meter in meters} == {None}
    assert int.from_bytes(path.read_bytes()[60:64]) == len(schema.MIGRATIONS)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("is_migrated", [False, True])
def test_a_rebuild_saves_the_rows_of_every_version(tmp_path, version, is_migrated):
    path = released(tmp_path, version)
    if is_migrated:
        set_state(path, "00000001")
    meters = read_contents(path).meters
    path.write_bytes(bytes(4096) + path.read_bytes()[4096:])
    recovery.rebuild(path)
    assert opened(path)[0] == meters
    assert [m.device_state for m in meters if m.identity.key == SOURCE] == [
        "00000001" if is_migrated else None
    ]


@pytest.mark.parametrize(
    "change",
    ["device_state = '00000003'", "device_state = NULL", "latest = '00:00'", "domain = domain + 1"],
)
@pytest.mark.parametrize("state", [None, "00000001"])
def test_the_checksum_covers_the_device_state(tmp_path, state, change):
    set_state(path := released(tmp_path, 2), state)
    execute(path, f"UPDATE meters SET {change} WHERE key = '{SOURCE}'")
    with pytest.raises(DamageError, match="fails its checksum"):
        opened(path)


def test_a_migrated_row_keeps_its_checksum(tmp_path):
    opened(path := released(tmp_path, 2))
    execute(path, "UPDATE meters SET info = 'other'")
    with pytest.raises(DamageError, match="fails its checksum"):
        opened(path)


def test_sources_that_had_sent_readings_before_an_upgrade_still_have(tmp_path):
    meters = map(Meter, opened(released(tmp_path, 2))[0])
    assert [m.identity.key for m in meters if not m.counter.has_counted] == ["127.0.1.4#1/2/5"]
