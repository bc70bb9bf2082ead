"""Getting changes to the disk in time, and carrying on when it takes none."""

import asyncio
import contextlib
import json
import os
import secrets
from collections.abc import Callable
from pathlib import Path

import structlog

from mediator.model.state import Changes
from mediator.store.contents import Contents
from mediator.store.cursor import CursorRow
from mediator.store.database import Database, Outcome, Work
from mediator.store.disk import FAULTS, Disk
from mediator.store.errors import StoreError
from mediator.store.journal import Journal

COMMIT_EVERY = 0.04
SYNC_AFTER = 0.5
CURSORS_AFTER = 0.25
RETRY_EVERY = 1.0
_FULL = "the disk is full"
_MANY_GAPS, _MANY_GAPS_EVERY = 1000, 60

log = structlog.get_logger()


class Store:
    def __init__(self, disk: Disk, contents: Contents) -> None:
        self.journal = Journal(disk, contents.tail, contents.head, contents.cursors)
        self.journal.cursor_moved = self._save_soon
        self.id = contents.id or secrets.token_hex(8)
        self.max_size = 2**62
        """Nothing is evicted before the configuration says how much may stay."""
        self.memory = 2**25
        self.size = 0
        self._write_trouble: str | None = None
        self._sync_trouble: str | None = None
        self.resave: Callable[[], Changes] = Changes
        """Asked for all the meters and held data when a damaged store has been replaced."""
        self._disk = disk
        self._replacements = disk.replacements
        self._is_running = contents.is_running
        self._pending = Changes()
        self._highest_held = max((held.number for held in contents.held), default=0)
        self._saved: dict[str, CursorRow] = {cursor.name: cursor.row for cursor in contents.cursors}
        self._saved_gaps = {c.name: (len(c.gaps), c.missed) for c in contents.cursors}
        self._gaps_saved_at = -float("inf")
        self._wake = asyncio.Event()
        self._unsynced = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._committing = asyncio.Lock()

    @staticmethod
    async def open(
        folder: Path, first: Callable[[], None] = lambda: None
    ) -> tuple["Store", Contents]:
        """`first` may raise once the folder is ours, before anything in it has changed."""
        disk = Disk(folder)
        first()
        try:
            contents = await disk.run(Database.load)
        except StoreError:
            await disk.close()
            raise
        except FAULTS as error:
            if not _is_new_on_a_full_disk(disk.path):
                await disk.close()
                raise StoreError(
                    f"{disk.path} cannot be opened: {error}. Check that this user may write to it "
                    "and to its folder, and that the disk has room"
                ) from None
            contents = Contents([], [], [], 0, 0)
        disk.is_loaded = True
        return Store(disk, contents), contents

    @property
    def trouble(self) -> str | None:
        """Why records are not safe on the disk, while they are not."""
        return self._write_trouble or self._sync_trouble

    def apply(self, changes: Changes) -> None:
        if not (changes.batches or changes.meters or changes.held):
            return
        for batch in changes.batches:
            self.journal.append(batch)
        self.journal.shed(self.memory)
        self._pending.meters.update(changes.meters)
        self._pending.held.update(changes.held)
        self._wake.set()

    def _save_soon(self) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(CURSORS_AFTER, self._wake.set)

    async def write_forever(self) -> None:
        """Nothing here runs on a timer of its own: an idle daemon writes nothing."""
        while True:
            await self._wake.wait()
            await asyncio.shield(self.commit())
            await asyncio.sleep(RETRY_EVERY if self._write_trouble else COMMIT_EVERY)

    async def sync_forever(self) -> None:
        while True:
            await self._unsynced.wait()
            await asyncio.sleep(SYNC_AFTER)
            self._unsynced.clear()
            try:
                await self._disk.sync()
            except OSError as error:
                if not self._sync_trouble:
                    log.error(
                        "the disk fails to sync, so a power cut may lose records", cause=str(error)
                    )
                self._sync_trouble = f"syncing failed: {error}"
                self._unsynced.set()
            else:
                self._sync_trouble = None

    async def commit(self, *, final: bool = False) -> None:
        async with self._committing:
            self._wake.clear()
            if self._timer:
                self._timer.cancel()
            self._timer = None
            work = self._gather(final)
            self.journal.being_written = len(work.rows)
            try:
                outcome = await self._disk.run(lambda database: database.commit(work))
            except FAULTS as error:
                self._put_back(work)
                self._set_trouble(str(error))
            else:
                self._settle(work, outcome)
            self.journal.being_written = 0
            if self._replacements != self._disk.replacements:
                self._replacements = self._disk.replacements
                self._saved, self._saved_gaps, self._is_running = {}, {}, False
                self.apply(self.resave())
                self._wake.set()

    def _gather(self, final: bool) -> Work:
        journal = self.journal
        journal.mark_written(journal.floor)
        pending, self._pending = self._pending, Changes()
        work = Work(
            journal.floor, self.max_size, list(journal.unwritten), pending.meters, pending.held
        )
        if self._is_running == final:
            work.is_running = not final
        for name in self._saved.keys() - journal.cursors.keys():
            work.cursors[name] = work.gaps[name] = None
        now = asyncio.get_running_loop().time()
        may_save_many = final or now > self._gaps_saved_at + _MANY_GAPS_EVERY
        for name, cursor in journal.cursors.items():
            if (row := cursor.row) != self._saved.get(name):
                work.cursors[name] = row
            state = len(cursor.gaps), cursor.missed
            if state != self._saved_gaps.get(name, (0, 0)) and (
                may_save_many or len(cursor.gaps) < _MANY_GAPS
            ):
                work.gaps[name] = json.dumps(cursor.gaps) if cursor.gaps else None
                self._saved_gaps[name], self._gaps_saved_at = state, now
        return work

    def _settle(self, work: Work, outcome: Outcome) -> None:
        for name, row in work.cursors.items():
            if row is None:
                self._saved.pop(name, None)
            else:
                self._saved[name] = row
        self.size = outcome.size
        if work.is_running is not None:
            self._is_running = work.is_running
        self.journal.lose(outcome.evicted, "journal.max_size is reached")
        if outcome.wrote:
            self._unsynced.set()
        if outcome.unfinished:
            self._wake.set()
        if not outcome.had_room:
            self._put_back(Work(held=work.held))
            self._set_trouble(_FULL)
            return
        self._highest_held = max([self._highest_held, *work.held])
        if work.rows:
            self.journal.mark_written(work.rows[-1].until)
        if self._write_trouble and (outcome.wrote or self._write_trouble == _FULL):
            self._write_trouble = None
            log.info("the store is being written again")

    def _put_back(self, work: Work) -> None:
        self._pending.meters = work.meters | self._pending.meters
        merged = work.held | self._pending.held
        # What came and went without reaching the disk must not pile up in memory.
        self._pending.held = {
            n: held for n, held in merged.items() if held or n <= self._highest_held
        }
        for name in work.gaps:
            self._saved_gaps[name] = (-1, -1)

    def _set_trouble(self, cause: str) -> None:
        if not self._write_trouble:
            log.error(
                "the store cannot be written; forwarding from memory, so a restart would lose the "
                "backlog. Free some space on the disk",
                cause=cause,
                path=str(self._disk.path),
            )
        self._write_trouble = cause
        self._wake.set()

    async def close(self) -> None:
        await self.commit(final=True)
        self.journal.report_losses()
        if unsaved := sum(row.until - row.first for row in self.journal.unwritten):
            log.error(
                "records that were only in memory are lost", records=unsaved, cause=self.trouble
            )
        with contextlib.suppress(OSError):
            await self._disk.sync()
        await self._disk.close()


def _is_new_on_a_full_disk(path: Path) -> bool:
    """Then there is nothing to load, and the store can be made when there is room."""
    disk = os.statvfs(path.parent)
    is_new = not path.exists() or path.stat().st_size <= 4096
    return is_new and disk.f_bavail * disk.f_frsize < 2**20
