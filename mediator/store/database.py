"""The SQL. Every call here waits on the disk, so the daemon makes them from one worker thread."""

import contextlib
import os
import sqlite3
from dataclasses import replace
from pathlib import Path

from mediator.model.state import Entry
from mediator.store import rows, schema, spool, tables, wal
from mediator.store.contents import Contents, generation_of, is_damage, load
from mediator.store.errors import DamageError
from mediator.store.pages import PAGE
from mediator.store.spool import Spool
from mediator.store.work import CHANGE_SIZE, Outcome, Work

_RESERVE = 16 * 2**20
"""Records never take this last space, because deleting them needs some too."""
_LOG_SIZE = 4 * 2**20


class Database:
    """The store's SQLite file, with the spool beside it.

    It commits work, keeps the journal within its size, and reads entries back. Its methods block,
    so only the thread of `Disk` calls them.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._shrinking = self._has_written = False
        """`_has_written` tells whether the log has grown since it was last copied into the main
        file."""
        try:
            self._sql = self._connect("NORMAL")
        except sqlite3.OperationalError as error:
            if is_damage(error):
                raise
            # This mode needs no new file, so a full disk allows it.
            self._sql = self._connect("EXCLUSIVE")
        with contextlib.suppress(sqlite3.OperationalError):
            # A checkpoint writes a mark into the main file. Until it has one, recovery cannot tell
            # whether a log belongs to it.
            if not tables.one(self._sql, "SELECT (SELECT mark FROM store)"):
                self._has_written = True
                self._checkpoint("TRUNCATE")
        try:
            self.spool = Spool(path, generation_of(self._sql))
        except BaseException:
            self._sql.close()
            raise

    def _connect(self, locking: str) -> sqlite3.Connection:
        connection = sqlite3.connect(self.path, isolation_level=None, timeout=1)
        try:
            connection.execute(f"PRAGMA locking_mode = {locking}")
            if not connection.execute("PRAGMA page_count").fetchone()[0]:
                connection.executescript(
                    f"PRAGMA page_size = {PAGE}; PRAGMA auto_vacuum = INCREMENTAL"
                )
            # Commits are not synced here: `sync` does it from a thread of its own.
            connection.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA secure_delete = OFF;"
                f"PRAGMA journal_size_limit = {_LOG_SIZE}; PRAGMA wal_autocheckpoint = 0;"
                "PRAGMA temp_store = MEMORY; PRAGMA cache_size = -512;"
            )
            schema.migrate(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def close(self) -> None:
        self.spool.close()
        with contextlib.closing(self._sql), contextlib.suppress(sqlite3.Error, DamageError):
            if self._has_written:
                self._mark()

    def load(self) -> Contents:
        for table in rows.CHECKSUMS:  # A query would pass over some damage in silence.
            if tables.one(self._sql, f"PRAGMA quick_check({table})") != "ok":
                raise DamageError(f"the table {table} is malformed")
        return load(self._sql, self.spool.owed)

    def read_past_damage(self, position: int) -> list[Entry]:
        """Return the next entry that can be read, found by leaping ever further."""
        leap = 1
        while position < 2**62:
            with contextlib.suppress(sqlite3.DatabaseError, DamageError):
                return self.read(position, 1)
            position, leap = position + leap, leap + leap // 8 + 1
        return []

    def read(self, position: int, size: int) -> list[Entry]:
        return tables.read(self._sql, position, size)

    def time_at(self, position: int) -> int | None:
        query = "SELECT (SELECT time FROM journal WHERE until > ? ORDER BY until LIMIT 1)"
        time: int | None = tables.one(self._sql, query, position)
        return time

    def save(self, work: Work, urgent: Work | None, synced: int) -> Outcome | None:
        """Make a running daemon's commit. `urgent` is the part of the work that must outlast a
        kill, if the rest can wait in memory. Returns None if the spool has taken that."""
        self.spool.synced(synced)
        if (
            urgent is not None
            and self.path.exists()
            and self._has_room(0)
            and self.spool.append(urgent)
        ):
            return None
        outcome = self.commit(work)
        if outcome.wrote and outcome.had_room and work.is_running is not False:
            self.spool.open()
        return outcome

    def commit(self, work: Work) -> Outcome:
        if not self.path.exists():
            raise OSError(f"{self.path} has been deleted; restart the daemon to make a new one")
        had_room = self._has_room(sum(row.size for row in work.rows) + CHANGE_SIZE * len(work.held))
        leaves_out, owed = bool(work.rows) and not had_room, self.spool.owed
        if not had_room:  # What the spool has taken is promised, so it may use the reserve.
            promised = owed.rows[-1].until if owed.rows else 0
            work = replace(work, rows=[row for row in work.rows if row.until <= promised], held={})
        work = work.after(owed) if owed else work
        before = self._sql.total_changes
        self._sql.execute("BEGIN IMMEDIATE")
        try:
            meters = {
                each.key: rows.meter_row(state) if state else None
                for each, state in work.meters.items()
            }
            tables.update(self._sql, "meters", "key", meters)
            tables.update(self._sql, "cursors", "name", work.cursors)
            tables.update(
                self._sql, "gaps", "name", {k: (k, v) if v else None for k, v in work.gaps.items()}
            )
            tables.update(self._sql, "boots", "start", work.boots)
            unfinished = tables.delete_passed(self._sql, work.floor)
            held = {n: each and rows.held_row(each) for n, each in work.held.items()}
            tables.update(self._sql, "held", "number", held)
            tables.append(self._sql, work.rows)
            evicted = [] if unfinished else tables.evict(self._sql, work.max_size)
            size = tables.size(self._sql)
            # A stop that leaves records out does not count as orderly.
            if work.is_running is not None:
                query = "UPDATE store SET is_running = ?, head = max(head, ?)"
                self._sql.execute(query, (work.is_running or leaves_out, work.head))
            if wrote := self._sql.total_changes > before or bool(owed):
                self.set_generation(self.spool.generation + 1)
            if wrote and not self._has_written:
                self._mark()
            self._sql.execute("COMMIT")
            self._has_written |= wrote
        finally:
            if self._sql.in_transaction:
                self._sql.execute("ROLLBACK")
        if wrote:
            self.spool.committed(work)
        unfinished |= size > work.max_size
        with contextlib.suppress(sqlite3.OperationalError):  # The commit stands even if this fails.
            unfinished |= self._shrink(urgent=not had_room)
            # The log may be lost, so a start is noted in the main file; so is all, once it is gone.
            if self._has_written and (work.is_running or not 0 < self._log_size() <= _LOG_SIZE):
                self._checkpoint("PASSIVE")
        head, spooled = work.rows[-1].until if work.rows else 0, self.spool
        return Outcome(
            evicted, size, wrote, unfinished, had_room, head, spooled.generation, spooled.wants_sync
        )

    def set_generation(self, generation: int) -> None:
        self._sql.execute("UPDATE store SET generation = ?", (generation,))

    def _mark(self) -> None:
        query = "UPDATE store SET mark = ?, head = max(head, ifnull((SELECT max(until) FROM journal), 0))"
        before = tables.one(self._sql, "SELECT CAST(ifnull((SELECT mark FROM store), '') AS BLOB)")
        self._sql.execute(query, (wal.next_mark(before),))

    def _checkpoint(self, mode: str) -> None:
        # A full disk needs the checkpoint all the more.
        with contextlib.suppress(sqlite3.OperationalError):
            if self._has_written:
                self._mark()
        ((is_busy, frames, copied),) = self._sql.execute(f"PRAGMA wal_checkpoint({mode})")
        self._has_written &= bool(is_busy or copied < frames)

    def _log_size(self) -> int:
        with contextlib.suppress(FileNotFoundError):
            return os.stat(f"{self.path}-wal").st_size
        return 0

    def _has_room(self, size: int) -> bool:
        def enough() -> bool:
            disk = os.statvfs(self.path.parent)
            reserve = min(_RESERVE, disk.f_blocks * disk.f_frsize // 8)
            reserve += self._log_size()  # The log has yet to be copied to the main file.
            return not disk.f_blocks or disk.f_bavail * disk.f_frsize >= reserve + 2 * size

        if enough():
            return True
        self._checkpoint("TRUNCATE")
        return enough()

    def _shrink(self, *, urgent: bool) -> bool:
        """Give free pages back once they are most of the file. True if some are left."""
        free, pages = (
            tables.one(self._sql, "PRAGMA freelist_count"),
            tables.one(self._sql, "PRAGMA page_count"),
        )
        if free and (urgent or (free > 64 and free > pages // 2)):
            self._shrinking = True
        if not self._shrinking:
            return False
        self._sql.executescript(f"PRAGMA incremental_vacuum({16 if urgent else 1024})")
        self._shrinking = bool(0 < tables.one(self._sql, "PRAGMA freelist_count") < free)
        if not self._shrinking:
            self._checkpoint("TRUNCATE")
        return self._shrinking


def sync(path: Path, *, spool_only: bool = False) -> None:
    """Make every commit durable. SQLite holds no lock on these files that closing could drop."""
    for name in (f"{path}{spool.SUFFIX}", *(() if spool_only else (f"{path}-wal", path.parent))):
        with contextlib.suppress(FileNotFoundError):
            descriptor = os.open(name, os.O_RDONLY)
            try:
                os.fdatasync(descriptor)
            finally:
                os.close(descriptor)
