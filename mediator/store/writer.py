"""Getting changes to the disk, and carrying on when it takes none."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import structlog

from mediator.model.state import Changes
from mediator.store.disk import FAULTS, Disk
from mediator.store.journal import Journal
from mediator.store.limits import Limits
from mediator.store.pending import Pending
from mediator.store.saved_cursors import SavedCursors
from mediator.store.schedule import COMMIT_EVERY, Schedule
from mediator.store.shelf import Change
from mediator.store.syncer import Syncer
from mediator.store.work import Outcome, Work
from mediator.trouble import kinds
from mediator.trouble.process import report

_RETRY_EVERY = 1.0
_SYNC_NEWS_AFTER = 0.5

log = structlog.get_logger()


@dataclass(eq=False)
class Writer:
    """Makes one write at a time, to the spool or to SQLite, when the schedule says so.

    What a failed write held stays in memory, and goes into the next.
    """

    disk: Disk
    journal: Journal
    pending: Pending
    saved: SavedCursors
    schedule: Schedule
    syncer: Syncer
    limits: Limits
    everything: Callable[[], Changes]
    """This gives all the meters and held data, for when a damaged store has been replaced."""
    trouble: str | None = field(init=False, default=None)
    """While writes fail, this says why."""
    changes_at_work: int = field(init=False, default=0)
    """So many meters and held messages are with the disk now."""

    def __post_init__(self) -> None:
        self._replacements = self.disk.replacements
        self._writing = asyncio.Lock()
        self._must_write = False
        """The trouble is over only when something has been written."""

    async def run(self) -> None:
        while True:
            await self.schedule.is_due.wait()
            await asyncio.shield(self.commit())
            # A full disk is freed in many small steps, which should not take a second each.
            is_stuck = self.trouble and not self.schedule.must_commit
            await asyncio.sleep(_RETRY_EVERY if is_stuck else COMMIT_EVERY)

    async def commit(self, *, final: bool = False, history: Change | None = None) -> bool:
        """Write what a kill would lose. The `final` commit notes an orderly stop. Return whether a
        change to the `history` has been made too."""
        async with self._writing:
            self.schedule.must_commit |= history is not None
            work, urgent = self._gather(final)
            if urgent is not None and not urgent:
                return False
            work.history = history
            outcome = await self._write(work, urgent)
            if self._replacements != self.disk.replacements:
                self._replacements = self.disk.replacements
                self.saved.forget()
                self.pending.forget_saved()
                self.pending.add(self.everything())
                self.schedule.is_due.set()
            return outcome is not None and outcome.has_shelved

    def _gather(self, final: bool) -> tuple[Work, Work | None]:
        """Return all that SQLite lacks. If the spool will do, also return the part that is urgent."""
        journal = self.journal
        journal.mark_written(journal.floor)
        exposed, must_commit = self.schedule.begin_write()
        work = self.pending.take(final=final)
        work.floor, work.max_size = journal.floor, self.limits.max_size
        if self.limits.promised_until and journal.undelivered < self.limits.promised_until:
            work.kept_from = journal.undelivered
        work.rows = list(journal.unwritten)
        self.saved.add_changes(work, self.schedule.spared, final=final)
        if must_commit or final or work.boots or work.is_running is not None or self.trouble:
            return work, None
        return work, replace(work, rows=exposed)

    async def _write(self, work: Work, urgent: Work | None) -> Outcome | None:
        pending, synced = self.pending, self.syncer.generation
        must_last, has_news = pending.must_last, pending.has_news or bool(work.boots)
        pending.must_last = pending.has_news = False
        self.journal.being_written = len(work.rows)
        self.changes_at_work = len(work.meters) + len(work.held) + len(work.notes)
        try:
            outcome = await self.disk.run(lambda database: database.save(work, urgent, synced))
        except FAULTS as error:
            outcome = None
            pending.put_back(work)
            pending.has_news |= has_news
            self.saved.doubt_gaps(work.gaps)
            self._must_write = bool(work)
            self._set_trouble(str(error))
            self.syncer.sync_within(_RETRY_EVERY)  # The log may take no more until it is synced.
        else:
            if outcome:
                self._note_committed(work, outcome)
            elif urgent:
                if must_last or self.saved.need_a_sync(urgent.cursors, self.syncer.head):
                    self.syncer.note_change()
                self._note_written(urgent, urgent.rows[-1].until if urgent.rows else 0)
            if has_news:
                self.syncer.sync_within(_SYNC_NEWS_AFTER)
        self.journal.being_written = self.changes_at_work = 0
        return outcome

    def _note_written(self, work: Work, head: int) -> None:
        """The spool or SQLite has this work, and the rows up to `head`."""
        self.saved.note_written(work.cursors, head)
        self.pending.note_written(work)
        self.journal.promised = max(self.journal.promised, head)
        if self.schedule.note_stored(head):
            self.syncer.note_records(head)
        if self.saved.are_behind(self.schedule.spared):
            self.schedule.cursor_advanced()  # One has moved while the disk was at work.

    def _note_committed(self, work: Work, outcome: Outcome) -> None:
        if self.journal.lose(outcome.evicted, "journal.max_size is reached"):
            self.schedule.cursor_moved()
        self.journal.mark_written(outcome.head)
        self._note_written(replace(work, held={}) if outcome.no_room else work, outcome.head)
        self.schedule.note_committed(work.floor, outcome)
        if outcome.wrote:
            self.syncer.note_commit(outcome.generation)
        if outcome.wrote and outcome.wants_sync:
            self.syncer.sync_within(0)
        if outcome.no_room:
            self.pending.put_back(Work(held=work.held))
            self._must_write = False
            self._set_trouble(outcome.no_room)
        elif self.trouble and (outcome.wrote or not self._must_write):
            self.trouble = None
            log.info("the store is being written again")

    def _set_trouble(self, cause: str) -> None:
        if not self.trouble:
            report(kinds.CANNOT_WRITE, cause=cause, path=self.disk.path)
        self.trouble = cause
        self.schedule.is_due.set()
