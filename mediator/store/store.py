"""All that survives a restart, as the rest of the daemon sees it."""

import asyncio
import contextlib
import math
import os
import secrets
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from mediator.model.state import Changes, Entry, MeterState
from mediator.store.contents import Contents
from mediator.store.database import Database
from mediator.store.disk import FAULTS, PATIENCE, Disk
from mediator.store.errors import StoreError
from mediator.store.journal import Journal
from mediator.store.limits import Limits
from mediator.store.notes import Notes
from mediator.store.pending import Pending
from mediator.store.reader import Reader
from mediator.store.roster import Roster
from mediator.store.saved_cursors import SavedCursors
from mediator.store.schedule import COMMIT_EVERY, Schedule
from mediator.store.shelf import Change
from mediator.store.syncer import Syncer
from mediator.store.work import CHANGE_SIZE
from mediator.store.writer import Writer
from mediator.system.clock import Boot
from mediator.trouble import kinds
from mediator.trouble.process import report

_LOOKS = 0, 0.005, COMMIT_EVERY - 0.005
_PROMISED_UNTIL, _NO_END = "promised until", 2**62


class Receipt(NamedTuple):
    """What must be safe before a sender may be told that its message is kept."""

    position: int
    """The message's records lie before this position in the journal."""
    needs_disk: bool
    """It is more than records, such as a template or held data, so no collector can keep it."""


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
        self.notes = Notes(contents.notes, self.apply)

        def with_notes() -> Changes:
            changes = everything()
            changes.notes |= self.notes.all
            return changes

        self.writer = Writer(
            disk, journal, self._pending, saved, schedule, self.syncer, limits, with_notes
        )
        self.reader = Reader(journal, disk, schedule, dated)
        is_doubted = disk.replacements or not contents.cursors
        doubted_from = contents.tail if is_doubted else None
        self.roster = Roster(journal, schedule, limits, self.notes, doubted_from)
        self.has_gathered, self.gathers_until = asyncio.Event(), math.inf
        """The first is set when the journal's `appended_size` has reached the second."""

    @property
    def trouble(self) -> str | None:
        """Say why records are not safe on the disk, while they are not."""
        return self._disk.trouble or self.writer.trouble or self.syncer.trouble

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
        if changes.batches:
            journal.append(changes.batches)
        if changes.meters or changes.held or changes.notes:
            self._pending.add(changes)
            self.schedule.is_due.set()
        if changes.is_promised:
            journal.promised = journal.head
        if changes.is_withheld:
            self.schedule.withheld = journal.head
        if changes.batches:
            is_over = journal.unwritten_size > self.limits.memory and self.trouble
            if is_over and journal.shed(self.limits.memory):
                self.schedule.cursor_moved()
            self.schedule.records_came()
            if journal.appended_size >= self.gathers_until:
                self.has_gathered.set()

    def save_statistics(self, meters: Iterable[MeterState]) -> None:
        """Have meters written whose counts alone have changed. That is not worth a sync."""
        self._pending.add_statistics(meters)
        self.schedule.is_due.set()

    def keep_promises(self, acknowledges: bool) -> bool:
        """Say whether any listener acknowledges, and return whether one has since the last start.

        The journal does not mark what was acknowledged. So all that comes while there is such a
        listener counts as promised, even after it has been removed.
        """
        until = int(self.notes.get(_PROMISED_UNTIL) or 0)
        has_promised = acknowledges or until == _NO_END
        if has_promised:
            until = _NO_END if acknowledges else self.journal.head
            self.notes.put(_PROMISED_UNTIL, str(until))
        self.limits.promised_until = until
        return has_promised

    def can_promise(self) -> bool:
        """Tell whether to take records from a sender who will ask if they are kept. Those are never
        shed, so while the disk takes nothing they get a part of the memory, and no more."""
        if not self.trouble:
            return True
        room = self.limits.memory * 3 // 4
        self.journal.drop_delivered(room)
        return self.journal.unwritten_size <= room

    def receipt_for(self, changes: Changes) -> Receipt:
        """Return the receipt for changes that have just been applied."""
        is_more = changes.meters or changes.held or changes.notes_must_last
        return Receipt(self.journal.head, bool(is_more or not changes.batches))

    async def are_kept(self, receipts: Sequence[Receipt]) -> list[bool]:
        """Wait a little, and tell of each receipt whether its sender may be told so.

        This is the one answer for everything that acknowledges. A record is kept if every output has
        it, or the disk has. One that is not kept now stays in memory, so its receipt may be shown again.
        """
        is_stored = False
        for pause in _LOOKS:  # Outputs that keep up spare the disk.
            await asyncio.sleep(pause)
            if not self.unsafe_size:
                break
        if not (all(map(self._is_delivered, receipts)) or self.trouble):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(PATIENCE):
                    is_stored = await asyncio.shield(self._store_all())
        return [is_stored or self._is_delivered(each) for each in receipts]

    def _is_delivered(self, receipt: Receipt) -> bool:
        return not receipt.needs_disk and self.journal.needed >= receipt.position

    async def _store_all(self) -> bool:
        if self.unsafe_size:
            await self.writer.commit()
        if self.limits.syncs_before_answer and not self.trouble:
            await self.syncer.catch_up()
        return not self.trouble

    async def change_history(self, change: Change) -> None:
        """Make a change last through a power cut. Raises OSError."""
        if not await asyncio.shield(self.writer.commit(history=change)):
            raise OSError(self.trouble or "the disk has too little free space")
        await self.syncer.catch_up()
        if self.syncer.trouble:
            raise OSError(self.syncer.trouble)

    async def mend(self) -> None:
        """Something has left the state folder. Have whatever the store misses written again."""
        try:
            await self._disk.reclaim()
        finally:
            self.schedule.must_commit = True
            self.schedule.is_due.set()

    async def close(self) -> None:
        await self.writer.commit(final=True)
        if self.writer.trouble:  # No later write will make up for a fault that passes.
            await self.writer.commit(final=True)
        self.journal.reporter.log_sums()
        if unsaved := sum(row.until - row.first for row in self.schedule.exposed()):
            report(kinds.LOST_FROM_MEMORY, records=unsaved, cause=self.trouble)
        await self.syncer.sync()
        if self.syncer.trouble:  # This writes anew what that sync has dropped.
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
