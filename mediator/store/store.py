"""Getting changes to the disk in time, and carrying on when it takes none.

A record takes the cheapest road that keeps the promise. One that every output acknowledges at once
is *spared*: it stays in memory, for the resend window. Others go to the `spool`. SQLite gets both
kinds in one commit, when enough have gathered.
"""

import asyncio
import contextlib
import json
import os
import secrets
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import structlog

from mediator.model.state import Changes, MeterState
from mediator.store.contents import Contents
from mediator.store.cursor import CursorRow
from mediator.store.database import Database
from mediator.store.disk import FAULTS, Disk
from mediator.store.errors import StoreError
from mediator.store.journal import Journal
from mediator.store.syncer import Syncer
from mediator.store.work import CHANGE_SIZE, Outcome, Work
from mediator.system.clock import Boot
from mediator.trouble import kinds
from mediator.trouble.process import report

COMMIT_EVERY = 0.04
CURSORS_AFTER = 0.25
RETRY_EVERY = 1.0
_SYNC_NEWS_AFTER = 0.5
_LOOKS = 0, 0.005, COMMIT_EVERY - 0.005
_FULL = "the disk is full"
_MANY_GAPS, _MANY_GAPS_EVERY = 1000, 60
_GATHERED_AT_MOST = 512 * 1024
_TIDY_EVERY = 2000
"""Records that every output has passed."""

log = structlog.get_logger()


class Store:
    def __init__(self, disk: Disk, contents: Contents) -> None:
        self.journal = Journal(disk, contents)
        self.journal.cursor_moved = self._save_soon
        self.journal.cursor_advanced = self._follow_outputs
        self.id = contents.id or secrets.token_hex(8)
        self.max_size = 2**62
        """Nothing is evicted before the configuration says how much may stay."""
        self.memory = 2**25
        self.resave: Callable[[], Changes] = Changes
        """Asked for all the meters and held data when a damaged store has been replaced."""
        self._disk, self._syncer = disk, Syncer(disk, self.journal)
        self._write_trouble: str | None = None
        self._replacements = disk.replacements
        self._is_running = contents.is_running
        self._pending = Changes()
        self._changes_at_work = 0
        self._must_last = False
        """Some of what is pending is more than statistics."""
        self._has_news = False
        """Some is about a meter. Its template may never come again, so that is synced soon."""
        self._must_commit = True
        """The spool will not do for the next write."""
        self._size = 0
        """Of the rows in SQLite, which lie between these two positions."""
        self._tidied, self._committed = contents.tail, contents.head
        self._safe = self._stored = contents.head
        """Up to `_safe` each row is on the disk or spared; `_stored` ends the last on the disk."""
        self._spared = 0
        self._highest_held = max((held.number for held in contents.held), default=0)
        self._saved = {cursor.name: cursor.row() for cursor in contents.cursors}
        self._saved_floor = self.journal.floor
        self._saved_gaps = {c.name: (len(c.gaps), c.missed) for c in contents.cursors}
        self._gaps_saved_at = -float("inf")
        self._boots = list(contents.boots)
        self._saved_boots = set(contents.boots)
        self._loop, self._wake = asyncio.get_running_loop(), asyncio.Event()
        self._grace: asyncio.Handle | None = None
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
        return self._write_trouble or self._syncer.trouble

    @property
    def size(self) -> int:
        return self._size + sum(r.size for r in self.journal.unwritten_since(self.journal.floor))

    @property
    def unsafe_size(self) -> int:
        """Of what a kill would lose."""
        changes = self._changes_at_work + len(self._pending.meters) + len(self._pending.held)
        rows = self.journal.unwritten_since(self._exposed_from())
        return sum(row.size for row in rows) + CHANGE_SIZE * changes

    def set_sync_interval(self, seconds: float) -> None:
        self.journal.sync_after = seconds - min(seconds / 2, 3)  # syncing takes time too
        self._syncer.reconsider()

    def apply(self, changes: Changes) -> None:
        journal = self.journal
        for batch in changes.batches:
            journal.append(batch)
        if changes.meters or changes.held:
            self._pending.meters.update(changes.meters)
            self._pending.held.update(changes.held)
            self._must_last = True
            self._has_news |= bool(changes.meters)
            self._wake.set()
        if not changes.batches:
            return
        journal.shed(self.memory)
        if journal.needed < self._safe or self._is_crowded():
            self._wake.set()
        elif self._grace is None:  # the outputs keep up, so these may be spared
            self._grace = self._loop.call_soon(self._wait_for_outputs)

    def _wait_for_outputs(self) -> None:
        """They have had their turn, in which a near collector answers. A timer costs more."""
        self._grace = self._loop.call_later(COMMIT_EVERY, self._wake.set)

    def save_statistics(self, meters: Iterable[MeterState]) -> None:
        """They are not worth a sync."""
        self._pending.meters.update((state.identity, state) for state in meters)
        self._wake.set()

    def save_boots(self, boots: Iterable[Boot]) -> None:
        self._boots = list(boots)
        self._wake.set()

    def _is_crowded(self) -> bool:
        room = min(_GATHERED_AT_MOST, self.memory // 2, self.max_size - self._size)
        return self.journal.unwritten_size > room

    def _is_untidy(self) -> bool:
        first, end = self._tidied, self._committed
        return first < end and self.journal.floor >= min(first + _TIDY_EVERY, end)

    def _follow_outputs(self) -> None:
        journal = self.journal
        if self._grace and journal.needed >= journal.head:
            self._grace.cancel()
            self._grace, self._safe, self._spared = None, journal.head, journal.head
        # A stored position need not follow records that are not stored themselves.
        if self._saved_floor < self._stored or self._is_untidy():
            self._save_soon()

    def _save_soon(self) -> None:
        if self._exposed_from() < self._safe:
            self._wake.set()
        if self._timer is None:
            self._timer = self._loop.call_later(CURSORS_AFTER, self._save_now)

    def _save_now(self) -> None:
        self._timer = None
        self._must_commit |= self._is_untidy()
        self._wake.set()

    def _exposed_from(self) -> int:
        """Where the rows start that are needed and only in memory. That is before `_safe` if an
        output has gone back to some that were spared."""
        journal = self.journal
        needed = (
            max(journal.needed, journal.unwritten[0].first) if journal.unwritten else journal.head
        )
        return needed if needed < self._spared else max(needed, self._safe)

    async def write_forever(self) -> None:
        """Nothing here runs on a timer of its own: an idle daemon writes nothing."""
        while True:
            await self._wake.wait()
            await asyncio.shield(self.commit())
            await asyncio.sleep(RETRY_EVERY if self._write_trouble else COMMIT_EVERY)

    async def secure(self) -> bool:
        """Wait until a kill could lose nothing of what has been applied. False if that cannot be."""
        for pause in _LOOKS:  # outputs that keep up spare the disk
            await asyncio.sleep(pause)
            if not self.unsafe_size:
                return True
        if not self._write_trouble:
            await asyncio.shield(self.commit())
        return not self._write_trouble

    async def sync_forever(self) -> None:
        await self._syncer.run()

    async def commit(self, *, final: bool = False) -> None:
        async with self._committing:
            self._wake.clear()
            if self._grace:
                self._grace.cancel()
            self._grace = None
            work, urgent = self._gather(final)
            if urgent is not None and not urgent:
                return
            must_last, self._must_last, self._must_commit = self._must_last, False, False
            has_news, self._has_news = self._has_news or bool(work.boots), False
            self.journal.being_written, synced = len(work.rows), self._syncer.generation
            self._changes_at_work = len(work.meters) + len(work.held)
            try:
                outcome = await self._disk.run(lambda database: database.save(work, urgent, synced))
            except FAULTS as error:
                self._put_back(work)
                self._has_news |= has_news
                self._set_trouble(str(error))
            else:
                if outcome:
                    self._settle(work, outcome)
                elif urgent:
                    self._settle_spooled(urgent, must_last)
                if has_news:
                    self._syncer.sync_within(_SYNC_NEWS_AFTER)
            self.journal.being_written = self._changes_at_work = 0
            if self._replacements != self._disk.replacements:
                self._replacements = self._disk.replacements
                self._saved, self._saved_gaps, self._is_running = {}, {}, False
                self._saved_boots = set()
                self.apply(self.resave())
                self._wake.set()

    def _gather(self, final: bool) -> tuple[Work, Work | None]:
        """All that SQLite lacks; and the part that is urgent, if the spool may take that."""
        journal = self.journal
        journal.mark_written(journal.floor)
        exposed = journal.unwritten_since(self._exposed_from())
        first = exposed[0].first if exposed else journal.head
        has_gone_back = first < self._safe
        if first > self._safe:
            self._safe = self._spared = first
        pending, self._pending = self._pending, Changes()
        work = Work(
            journal.floor, self.max_size, list(journal.unwritten), pending.meters, pending.held
        )
        work.boots = {boot.start: boot for boot in self._boots if boot not in self._saved_boots}
        if self._is_running == final:
            work.is_running = not final
        self._gather_cursors(work, final)
        is_special = final or work.boots or work.is_running is not None or self._write_trouble
        if is_special or has_gone_back or self._must_commit or self._is_crowded():
            return work, None
        return work, replace(work, rows=exposed)

    def _gather_cursors(self, work: Work, final: bool) -> None:
        journal = self.journal
        for name in self._saved.keys() - journal.cursors.keys():
            work.cursors[name] = work.gaps[name] = None
        now = self._loop.time()
        may_save_many = final or now > self._gaps_saved_at + _MANY_GAPS_EVERY
        for name, cursor in journal.cursors.items():
            if (row := cursor.row(self._spared)) != self._saved.get(name):
                work.cursors[name] = row
            state = len(cursor.gaps), cursor.missed
            if state != self._saved_gaps.get(name, (0, 0)) and (
                may_save_many or len(cursor.gaps) < _MANY_GAPS
            ):
                work.gaps[name] = json.dumps(cursor.gaps) if cursor.gaps else None
                self._saved_gaps[name], self._gaps_saved_at = state, now

    def _settle_spooled(self, work: Work, must_last: bool) -> None:
        if must_last or any(self._must_cursor_last(*each) for each in work.cursors.items()):
            self._syncer.note_change()
        self._note_saved(work, work.rows[-1].until if work.rows else 0)

    def _must_cursor_last(self, name: str, row: CursorRow | None) -> bool:
        """Not if it has only passed records that were never synced."""
        old = self._saved.get(name)
        if row is None or old is None or row._replace(position=old.position) != old:
            return True
        return not self._syncer.head <= old.position <= row.position

    def _note_saved(self, work: Work, head: int) -> None:
        for name, row in work.cursors.items():
            if row is None:
                self._saved.pop(name, None)
            else:
                self._saved[name] = row
        self._saved_floor = min((row.position for row in self._saved.values()), default=head)
        self._highest_held = max([self._highest_held, *work.held])
        if head > self._stored:
            self._stored, self._safe = head, max(self._safe, head)
            self._syncer.note_records(head)
        cursors = self.journal.cursors.items()
        if any(cursor.row(self._spared) != self._saved.get(name) for name, cursor in cursors):
            self._follow_outputs()  # one has moved while the disk was at work

    def _settle(self, work: Work, outcome: Outcome) -> None:
        self._size = outcome.size
        self._saved_boots.update(filter(None, work.boots.values()))
        if work.is_running is not None:
            self._is_running = work.is_running
        self.journal.lose(outcome.evicted, "journal.max_size is reached")
        self.journal.mark_written(outcome.head)
        self._note_saved(work if outcome.had_room else replace(work, held={}), outcome.head)
        self._committed = max(self._committed, outcome.head)
        self._tidied = max(self._tidied, work.floor)
        if outcome.wrote:
            self._syncer.note_commit(outcome.generation)
        if outcome.wrote and outcome.wants_sync:
            self._syncer.sync_within(0)
        if outcome.unfinished:
            self._must_commit = True
            self._wake.set()
        if not outcome.had_room:
            self._put_back(Work(held=work.held))
            self._set_trouble(_FULL)
        elif self._write_trouble and (outcome.wrote or self._write_trouble == _FULL):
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
            report(kinds.CANNOT_WRITE, cause=cause, path=self._disk.path)
        self._write_trouble = cause
        self._wake.set()

    async def close(self) -> None:
        await self.commit(final=True)
        self.journal.reporter.log_sums()
        lost = self.journal.unwritten_since(self._exposed_from())
        if unsaved := sum(row.until - row.first for row in lost):
            report(kinds.LOST_FROM_MEMORY, records=unsaved, cause=self.trouble)
        await self._syncer.sync()
        if not self._syncer.trouble:
            with contextlib.suppress(*FAULTS):
                await self._disk.run(lambda database: database.spool.remove())
        await self._disk.close()


def _is_new_on_a_full_disk(path: Path) -> bool:
    """Then there is nothing to load, and the store can be made when there is room."""
    disk = os.statvfs(path.parent)
    is_new = not path.exists() or path.stat().st_size <= 4096
    return is_new and disk.f_bavail * disk.f_frsize < 2**20
