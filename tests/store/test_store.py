"""Corners that a real process cannot be steered into."""

import asyncio
import errno

import pytest
import structlog
from structlog.testing import capture_logs

from mediator.model.directory import Directory
from mediator.model.state import Batch, Changes, DataSet
from mediator.model.template import Field, Layout
from mediator.outputs.context import Gateway
from mediator.outputs.delivery.output import Output
from mediator.outputs.delivery.route import Route
from mediator.outputs.settings import OutputSettings
from mediator.outputs.transports.stdout import StdoutTransport
from mediator.store import disk, recovery
from mediator.store.contents import FILE_NAME
from mediator.store.cursor import Cursor
from mediator.store.database import Database
from mediator.store.work import Work
from tests.support.meters import who
from tests.support.store import open_store

READING = Changes([Batch(1, [DataSet(who("::1"), 1, 256, Layout.of([Field(9, 1, 1)]), 0, b"abc")])])


@pytest.fixture
async def store(tmp_path):
    structlog.reset_defaults()
    opened, _ = await open_store(tmp_path)
    opened.roster.set_outputs({"a": ""})
    yield opened
    await opened.close()


async def test_a_stop_that_runs_out_while_releasing_leaves_the_backlog_to_send(store, monkeypatch):
    async def send(self, parcel):
        raise OSError("broken")

    monkeypatch.setattr(StdoutTransport, "send", send)
    monkeypatch.setattr(StdoutTransport, "release", lambda self: asyncio.sleep(60))
    store.apply(READING)
    settings = OutputSettings(name="a", url="stdout:")
    await Output(
        Route(settings, settings.url), store, Directory(), Gateway(store.limits, store.notes)
    ).stop(0.1)
    cursor = store.journal.cursors["a"]
    assert (cursor.sent, cursor.backlog(store.journal.head)) == (0, 3)


async def test_a_disk_that_fails_to_sync_is_reported_once_and_stays_in_trouble(store, monkeypatch):
    def sync(path, spool_only):
        raise OSError(errno.EIO, "I/O error")

    monkeypatch.setattr(disk, "sync", sync)
    syncing = asyncio.create_task(store.syncer.run())
    with capture_logs() as lines:
        for _ in range(3):
            store.apply(READING)
            await store.writer.commit()
            await asyncio.sleep(0.6)
    await store.writer.commit()
    syncing.cancel()
    assert (len(lines), "syncing failed" in store.trouble) == (1, True)


def test_losses_that_never_reached_the_disk_do_not_hide_a_later_backlog(tmp_path):
    database = Database(tmp_path / FILE_NAME)
    database.commit(Work(cursors={"a": Cursor("a", 0, 950, [[0, 950]]).row()}))
    (cursor,) = database.load().cursors
    database.close()
    assert (cursor.backlog(10), cursor.missed) == (10, 950)


def test_an_interrupted_rebuild_leaves_the_damaged_store_to_be_tried_again(tmp_path, monkeypatch):
    (path := tmp_path / FILE_NAME).write_bytes(b"rubbish" * 999)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(recovery, "_salvage", lambda *_: 1 / 0)
        recovery.rebuild(path)
    recovery._finish_rebuild(path)
    assert recovery.rebuild(path)[0].read_bytes() == b"rubbish" * 999


async def test_a_receipt_needs_the_disk_for_notes_that_must_last(store):
    assert not store.receipt_for(Changes(READING.batches, notes={"a": "1"})).needs_disk
    lasting = Changes(READING.batches, notes={"a": "1"}, notes_must_last=True)
    assert store.receipt_for(lasting).needs_disk
