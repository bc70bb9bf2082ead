"""The connection to SQLite, and the three files behind it: the main one, the log and its index."""

import contextlib
import os
import sqlite3
from pathlib import Path

from mediator.store import schema, tables, wal
from mediator.store.errors import DamageError, is_damage
from mediator.store.log_copy import LogCopy
from mediator.store.pages import PAGE
from mediator.store.reserve import Reserve
from mediator.system.files import rename, sync_file
from mediator.trouble import kinds
from mediator.trouble.process import report

LOG_SIZE = 4 * 2**20
"""A log that is larger than this is copied into the main file."""


def _connect(path: Path, locking: str) -> sqlite3.Connection:
    sql = sqlite3.connect(path, isolation_level=None, timeout=1)
    try:
        sql.execute(f"PRAGMA locking_mode = {locking}")
        if not tables.one(sql, "PRAGMA page_count"):
            sql.executescript(f"PRAGMA page_size = {PAGE}; PRAGMA auto_vacuum = INCREMENTAL")
        # Commits are not synced here, since `Syncer` does that from a thread of its own.
        sql.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA secure_delete = OFF;"
            f"PRAGMA journal_size_limit = {LOG_SIZE}; PRAGMA wal_autocheckpoint = 0;"
            "PRAGMA temp_store = MEMORY; PRAGMA cache_size = -512;"
        )
        schema.migrate(sql)
    except BaseException:
        sql.close()
        raise
    return sql


def _inode(path: Path) -> int | None:
    with contextlib.suppress(FileNotFoundError):
        return path.stat().st_ino
    return None


class Connection:
    """One opening of the store. Its calls wait on the disk."""

    def __init__(self, path: Path, reserve: Reserve) -> None:
        self._path = path
        self.has_written = False
        """The log has grown since it was last copied into the main file."""
        self.is_exclusive = False
        """It has no index file, so it works on a full disk, but `backup` cannot read the store."""
        self.log: LogCopy | None = None
        """An exclusive connection has none. On a full disk each commit ends in a checkpoint."""
        try:
            self.sql = reserve.lend_to(lambda: _connect(path, "NORMAL"))
        except sqlite3.OperationalError as error:
            if is_damage(error):
                raise
            self.sql, self.is_exclusive = _connect(path, "EXCLUSIVE"), True
        try:
            if not self.is_exclusive:
                self.log = LogCopy(path)
            suffixes = ("", "-wal", "-shm") if self.log else ("", "-wal")
            self._inodes = {each: _inode(each) for each in (Path(f"{path}{s}") for s in suffixes)}
            with contextlib.suppress(sqlite3.OperationalError):
                # A checkpoint writes a mark into the main file. Until it has one, recovery cannot
                # tell whether a log belongs to it.
                if not tables.one(self.sql, "SELECT (SELECT mark FROM store)"):
                    self.has_written = True
                    self.checkpoint("TRUNCATE")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with contextlib.suppress(OSError):  # Closing copies the log into the main file.
            self.write_anew()
        with contextlib.closing(self.sql), contextlib.suppress(sqlite3.Error, DamageError):
            if self.has_written:
                self.mark()
        log, self.log = self.log, None
        if log:
            log.close()

    def mark(self) -> None:
        """Tie the log to this very main file. `wal` says why."""
        query = "UPDATE store SET mark = ?, head = max(head, ifnull((SELECT max(until) FROM journal), 0))"
        before = tables.one(self.sql, "SELECT CAST(ifnull((SELECT mark FROM store), '') AS BLOB)")
        self.sql.execute(query, (wal.next_mark(before),))

    def note_commits(self) -> None:
        """Call this after each commit, before anything can sync it."""
        if self.log:
            self.log.follow()

    def write_anew(self) -> None:
        """Put back what a failed sync may have taken from the log."""
        if self.log:
            self.log.write_anew()

    def checkpoint(self, mode: str) -> bool:
        """Copy the log into the main file. Return whether all of it could be."""
        # A full disk needs the checkpoint all the more.
        with contextlib.suppress(sqlite3.OperationalError):
            if self.has_written:
                self.mark()
        self.note_commits()
        try:
            ((is_busy, frames, copied),) = self.sql.execute(f"PRAGMA wal_checkpoint({mode})")
        except sqlite3.OperationalError as error:
            # Linux tells of a failed write once, so our own next sync would seem to succeed.
            if error.sqlite_errorcode == sqlite3.SQLITE_IOERR_FSYNC and self.log:
                report(kinds.CANNOT_SYNC, cause=error)
                self.log.note_failure()
                self.log.write_anew()
            raise
        if is_busy or copied < frames:
            return False
        self.has_written = False
        if self.log:
            self.log.forget()
        return True

    def log_size(self) -> int:
        with contextlib.suppress(FileNotFoundError):
            return os.stat(f"{self._path}-wal").st_size
        return 0

    def size(self) -> int:
        """Return the octets that the main file will have, once it has taken in the log."""
        return int(PAGE * tables.one(self.sql, "PRAGMA page_count"))

    def lost_files(self) -> list[Path]:
        """Return the files that have been deleted or replaced. SQLite would go on writing to them,
        and all of that would end with the process."""
        return [path for path, inode in self._inodes.items() if _inode(path) != inode]

    def close_whole(self, reserve: Reserve) -> None:
        """Put all that the store has into a main file under its name, and close. The files that
        were lost are still open, so nothing of them is gone. If this raises, it stays open."""
        path, new = self._path, Path(f"{self._path}.new")
        if path not in self.lost_files():
            if not reserve.lend_to(lambda: self.checkpoint("TRUNCATE")):
                raise OSError("another program is reading it")
            self.close()
            return
        if path.exists():
            raise OSError(f"{path} has been replaced; restart the daemon to use the new one")
        if reserve.free < self.size() * 1.1:
            raise OSError(f"{path} has been deleted, and the disk has no room to write it again")
        new.unlink(missing_ok=True)
        with contextlib.closing(sqlite3.connect(new)) as copy:
            self.sql.backup(copy)
        sync_file(new)
        for suffix in ("-wal", "-shm"):
            Path(f"{path}{suffix}").unlink(missing_ok=True)
        rename(new, path)
        self.has_written = False
        self.close()
