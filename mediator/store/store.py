"""All that survives a restart, as the rest of the daemon sees it."""

import asyncio
import contextlib
import os
import secrets
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from mediator.model.state import Changes, Entry, MeterState
from mediator.store.contents import Contents
from mediator.store.database import Database
from mediator.store.disk import FAULTS, Disk
from mediator.store.errors import StoreError
from mediator.store.journal import Journal
from mediator.store.limits import Limits
from mediator.store.pending import Pending
from mediator.store.reader import Reader
from mediator.store.roster import Roster
from mediator.store.saved_cursors import SavedCursors
from mediator.store.schedule import COMMIT_EVERY, Schedule
from mediator.store.syncer import Syncer
from mediator.store.work import CHANGE_SIZE
from mediator.store.writer import Writer
from mediator.system.clock import Boot
from mediator.trouble import kinds
from mediator.trouble.process import report

_LOOKS = 0, 0.005, COMMIT_EVERY - 0.005


class Store:
    """Takes the core's changes, and joins the parts that keep them.

    The `journal` has the newest records and the cursors in memory. The `schedule` says when they
    must be written, the `writer` does it, and the `syncer` makes it last through a power cut. The
    `roster` gives each output its cursor, and the `reader` gives it records. The owner must keep
    `writer.run` and `syncer.run` going.
    """

    def __init__(
        self,
        disk: Disk,
        contents: Contents,
        *,
        everything: Callable[[], Changes] = Changes,
        boots: Sequence[Boot] = (),
        dated: Callable[[Entry], Entry] = lambda entry: entry,
    ) -> None:
        """`everything` gives all meters and held data again if a damaged store is replaced. `boots`
        is the clock's list, which is kept with the records. `dated` gives an entry its date."""
        self.id = contents.id or secrets.token_hex(8)
        self.limits = limits = Limits()
        self.journal = journal = Journal(contents)
        self._disk, self._pending = disk, Pending(contents, boots)
        saved = SavedCursors(journal)
        self.schedule = schedule = Schedule(journal, saved, limits, contents)
        self.syncer = Syncer(disk, journal, limits)
        self.writer = Writer(
            disk, journal, self._pending, saved, schedule, self.syncer, limits, everything
        )
        self.reader = Reader(journal, disk, schedule, dated)
        is_doubted = disk.replacements or not contents.cursors
        self.roster = Roster(journal, schedule, limits, contents.tail if is_doubted else None)

    @property
    def trouble(self) -> str | None:
        """Say why records are not safe on the disk, while they are not."""
        return self.writer.trouble or self.syncer.trouble

    @property
    def size(self) -> int:
        """Return the octets that the journal takes, on the disk and in memory."""
        in_memory = self.journal.unwritten_since(self.journal.floor)
        return self.schedule.committed_size + sum(row.size for row in in_memory)

    @property
    def unsafe_size(self) -> int:
        """Return about how many octets a kill would lose."""
        changes = self.writer.changes_at_work + self._pending.count
        return sum(row.size for row in self.schedule.exposed()) + CHANGE_SIZE * changes

    def apply(self, changes: Changes) -> None:
        """Take what the core has done. The outputs can read its records at once."""
        journal = self.journal
        for batch in changes.batches:
            journal.append(batch)
        if changes.meters or changes.held:
            self._pending.add(changes)
            self.schedule.is_due.set()
        if changes.batches:
            if journal.unwritten_size > self.limits.memory and journal.shed(self.limits.memory):
                self.schedule.cursor_moved()
            self.schedule.records_came()

    def save_statistics(self, meters: Iterable[MeterState]) -> None:
        """Have meters written whose counts alone have changed. That is not worth a sync."""
        self._pending.add_statistics(meters)
        self.schedule.is_due.set()

    async def secure(self) -> bool:
        """Wait until a kill could lose nothing that was applied. Return False if that cannot be."""
        for pause in _LOOKS:  # Outputs that keep up spare the disk.
            await asyncio.sleep(pause)
            if not self.unsafe_size:
                return True
        if not self.writer.trouble:
            await asyncio.shield(self.writer.commit())
        return not self.writer.trouble

    async def close(self) -> None:
        await self.writer.commit(final=True)
        self.journal.reporter.log_sums()
        if unsaved := sum(row.until - row.first for row in self.schedule.exposed()):
            report(kinds.LOST_FROM_MEMORY, records=unsaved, cause=self.trouble)
        await self.syncer.sync()
        if not self.syncer.trouble:
            with contextlib.suppress(*FAULTS):
                await self._disk.run(lambda database: database.spool.remove())
        await self._disk.close()


async def load(folder: Path, first: Callable[[], None] = lambda: None) -> tuple[Disk, Contents]:
    """Lock a state folder and read it. Raises StoreError.

    `first` is called once the folder is ours, and may raise before anything in it has changed.
    """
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
    return disk, contents


def _is_new_on_a_full_disk(path: Path) -> bool:
    """Tell whether there is nothing to load, so that the store can be made once there is room."""
    disk = os.statvfs(path.parent)
    is_new = not path.exists() or path.stat().st_size <= 4096
    return is_new and disk.f_bavail * disk.f_frsize < 2**20
