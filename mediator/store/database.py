"""Commits, and the care of the files that take them. Every call here waits on the disk."""

import contextlib
import sqlite3
from dataclasses import replace
from pathlib import Path

from mediator.model.state import Entry
from mediator.store import rows, shelf, spool, tables
from mediator.store.connection import LOG_SIZE, Connection
from mediator.store.contents import Contents, generation_of, load
from mediator.store.errors import DamageError
from mediator.store.pages import PAGE
from mediator.store.reserve import Reserve
from mediator.store.spool import Spool
from mediator.store.work import CHANGE_SIZE, Outcome, Work
from mediator.system.files import sync_file
from mediator.trouble import kinds
from mediator.trouble.process import report

_DISK_FULL = "the disk is full; free some space on it"
_JOURNAL_FULL = (
    "journal.max_size is reached, and a listener has acknowledged records, so the oldest stay; "
    "mend the output that is behind, or raise it"
)
_MOST_IN_DOUBT = 2**20
"""While syncs fail, the log takes no more than so many octets. Each try writes them all again."""


class Database:
    """The store's SQLite file, with the spool beside it.

    It commits work, keeps the journal within its size, and reads entries back. Its methods block,
    so only the thread of `Disk` calls them.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_doubted = False
        """A sync has failed, and what it covered has yet to be written anew."""
        self._shrinking = False
        self._reserve = Reserve(path.parent)
        self.connection = Connection(path, self._reserve)
        self._is_open = self._may_share = True
        try:
            self.spool = Spool(path, generation_of(self._sql))
        except BaseException:
            self.connection.close()
            raise

    @property
    def _sql(self) -> sqlite3.Connection:
        return self.connection.sql

    def close(self) -> None:
        self.spool.close()
        self.connection.close()

    def load(self) -> Contents:
        for table in rows.CHECKSUMS:  # A query would pass over some damage in silence.
            if tables.one(self._sql, f"PRAGMA quick_check({table})") != "ok":
                raise DamageError(f"the table {table} is malformed")
        return load(self._sql, self.spool.owed)

    def readable(self) -> sqlite3.Connection:
        """Return the connection, for a caller that only reads."""
        with contextlib.suppress(OSError):  # A card that takes no writes may still be read.
            self.connection.write_anew()
        return self._sql

    def time_at(self, position: int) -> int | None:
        query = "SELECT (SELECT time FROM journal WHERE until > ? ORDER BY until LIMIT 1)"
        time: int | None = tables.one(self._sql, query, position)
        return time

    def save(self, work: Work, urgent: Work | None, synced: int) -> Outcome | None:
        """Make a running daemon's commit. `urgent` is the part of the work that must outlast a
        kill, if the rest can wait in memory. Returns None if the spool has taken that."""
        self.spool.synced(synced)
        self.write_anew()
        self._mend_files()
        log = self.connection.log
        if log and log.is_in_doubt and log.size > _MOST_IN_DOUBT:
            raise OSError("a sync has failed")
        if urgent is not None and self._has_room(0) and self.spool.append(urgent):
            return None
        try:
            outcome = self.commit(work)
        finally:
            with contextlib.suppress(OSError, sqlite3.Error):
                self._reserve.keep(max(0, self.connection.size() - self.path.stat().st_size))
        if outcome.wrote and not outcome.no_room and work.is_running is not False:
            self.spool.open()
        return outcome

    def write_anew(self) -> None:
        """After a failed sync, write again from memory all that it covered. The log is written
        where it was, and what the spool had goes into the log."""
        self._reopen()
        self.connection.write_anew()
        if self.is_doubted:
            self.is_doubted = False
            try:
                self.commit(Work())
            except BaseException:
                self.is_doubted = True
                raise

    def _mend_files(self) -> None:
        """Write again any file that has been deleted, and stop being exclusive once there is room."""
        connection = self.connection
        lost = connection.lost_files()
        may_share = connection.is_exclusive and self._may_share and self._reserve.has_room(0)
        if lost or may_share:
            connection.close_whole(self._reserve)
            self._is_open = False
            self._reopen()
            # If room has not helped, the file system cannot share memory, and never will.
            self._may_share = not (may_share and self.connection.is_exclusive)
        if self.spool.is_lost():
            self.spool.close()  # The commit that follows takes what it had.
            lost.append(self.spool.path)
        for each in lost:
            report(kinds.FILE_VANISHED, file=each.name)

    def _reopen(self) -> None:
        if not self._is_open:
            self.connection, self._is_open = Connection(self.path, self._reserve), True

    def commit(self, work: Work) -> Outcome:
        size = sum(row.size for row in work.rows) + CHANGE_SIZE * len(work.held)
        no_room = self._why_no_room(work, size)
        if work.history and (new := work.history.new) and not self._has_room(size + new.part.size):
            work = replace(work, history=None)
        owed = self.spool.owed
        if no_room:
            # A stop that leaves records out does not count as orderly.
            if work.rows and work.is_running is False:
                work = replace(work, is_running=True)
            # What the spool has taken is promised, so it may use the last space.
            promised = owed.rows[-1].until if owed.rows else 0
            work = replace(work, rows=[row for row in work.rows if row.until <= promised], held={})
        work = work.after(owed) if owed else work
        evicted, wrote, unfinished = self._reserve.lend_to(lambda: self._transact(work))
        if wrote:
            self.spool.committed(work)
        with contextlib.suppress(sqlite3.OperationalError):  # The commit stands even if this fails.
            is_tight = no_room == _DISK_FULL
            unfinished |= self._reserve.lend_to(lambda: self._tidy(work, is_tight=is_tight))
        self.connection.note_commits()
        size = tables.size(self._sql)
        unfinished |= bool(evicted) and size > work.max_size
        head, log = work.rows[-1].until if work.rows else 0, self.connection.log
        wants_sync = self.spool.wants_sync or bool(log and log.is_in_doubt)
        generation = self.spool.generation
        has_shelved = work.history is not None
        return Outcome(
            evicted, size, wrote, unfinished, no_room, head, generation, wants_sync, has_shelved
        )

    def _why_no_room(self, work: Work, size: int) -> str | None:
        if not self._has_room(size):
            return _DISK_FULL
        if (first := work.kept_from) is not None:
            new = sum(row.size for row in work.rows if row.until > first)
            if tables.size(self._sql, first) + new > work.max_size:
                return _JOURNAL_FULL
        return None

    def _has_room(self, size: int) -> bool:
        if self._reserve.has_room(size):
            return True
        with contextlib.suppress(sqlite3.OperationalError):  # It may just have no room for this.
            self._reserve.lend_to(lambda: self.connection.checkpoint("TRUNCATE"))
        return self._reserve.has_room(size)

    def _transact(self, work: Work) -> tuple[list[Entry], bool, bool]:
        """Return what was evicted, whether anything was written, and whether more is to delete."""
        sql, connection = self._sql, self.connection
        before = sql.total_changes
        sql.execute("BEGIN IMMEDIATE")
        try:
            meters = {
                each.key: rows.meter_row(state) if state else None
                for each, state in work.meters.items()
            }
            tables.update(sql, "meters", "key", meters)
            tables.update(sql, "cursors", "name", work.cursors)
            tables.update(
                sql, "gaps", "name", {k: (k, v) if v else None for k, v in work.gaps.items()}
            )
            notes = {key: None if text is None else (key, text) for key, text in work.notes.items()}
            tables.update(sql, "notes", "key", notes)
            tables.update(sql, "boots", "start", work.boots)
            # Each page that is emptied goes through the log, so the free space sets the step.
            unfinished = tables.delete_passed(sql, work.floor, self._reserve.free // 4)
            held = {n: each and rows.held_row(each) for n, each in work.held.items()}
            tables.update(sql, "held", "number", held)
            tables.append(sql, work.rows)
            if work.history:
                shelf.apply(sql, work.history)
            evicted = [] if unfinished else tables.evict(sql, work.max_size, work.kept_from)
            if work.is_running is not None:
                query = "UPDATE store SET is_running = ?, head = max(head, ?)"
                sql.execute(query, (work.is_running, work.head))
            if wrote := sql.total_changes > before or bool(self.spool.owed):
                self.set_generation(self.spool.generation + 1)
            if wrote and not connection.has_written:
                connection.mark()
            sql.execute("COMMIT")
            connection.has_written |= wrote
        finally:
            if sql.in_transaction:
                sql.execute("ROLLBACK")
        return evicted, wrote, unfinished

    def set_generation(self, generation: int) -> None:
        self._sql.execute("UPDATE store SET generation = ?", (generation,))

    def _tidy(self, work: Work, *, is_tight: bool) -> bool:
        """Give space back after a commit, and return whether there is more to give."""
        connection = self.connection
        connection.note_commits()
        unfinished = self._shrink(is_tight=is_tight)
        if is_tight:
            connection.checkpoint("TRUNCATE")
        # The log may be lost, so a start is noted in the main file.
        elif connection.has_written and (work.is_running or connection.log_size() > LOG_SIZE):
            connection.checkpoint("PASSIVE")
        return unfinished

    def _shrink(self, *, is_tight: bool) -> bool:
        """Give free pages back once they are most of the file. True if some are left."""
        sql = self._sql
        free = tables.one(sql, "PRAGMA freelist_count")
        if free and (is_tight or (free > 64 and free > tables.one(sql, "PRAGMA page_count") // 2)):
            self._shrinking = True
        if not self._shrinking:
            return False
        step = min(max(self._reserve.free // PAGE // 4, 8), 1024)
        sql.executescript(f"PRAGMA incremental_vacuum({step})")
        self._shrinking = bool(0 < tables.one(sql, "PRAGMA freelist_count") < free)
        if not self._shrinking:
            self.connection.checkpoint("TRUNCATE")
        return self._shrinking


def sync(path: Path, *, spool_only: bool = False) -> None:
    """Make every commit durable. SQLite holds no lock on these files that closing could drop."""
    for name in (f"{path}{spool.SUFFIX}", *(() if spool_only else (f"{path}-wal",))):
        with contextlib.suppress(FileNotFoundError):
            sync_file(Path(name))
    if not spool_only:
        sync_file(path.parent)
