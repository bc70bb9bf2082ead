"""The state folder as the event loop sees it: one owner, no waiting, and damage dealt with."""

import asyncio
import contextlib
import fcntl
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from mediator.store import recovery
from mediator.store.contents import FILE_NAME
from mediator.store.database import Database, sync
from mediator.store.errors import DamageError, InUseError, StoreError, is_damage
from mediator.system.files import is_same_file, make_folder
from mediator.system.worker import Worker
from mediator.trouble import kinds
from mediator.trouble.process import report

T = TypeVar("T")
FAULTS = (sqlite3.Error, OSError, DamageError, UnicodeDecodeError)
PATIENCE = 5
"""A call that takes more seconds than this is a hang. A sound card may pause for one or two."""


class Disk:
    """Owns the state folder's lock, and runs calls on the database in a thread. If a call meets
    damage, the store is rebuilt and the call is made again."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self.replacements = 0
        """A damaged store has been replaced so often."""
        self.is_loaded = False
        """Once the store is loaded, a repair that would save only a part of it is put off."""
        self._lock = _lock(folder)
        if self.path.exists() and not self.path.stat().st_size:
            report(kinds.STORE_EMPTY, cause="whatever it held is lost")
        self._database: Database | None = None
        self._worker = Worker("store")
        self._syncer = Worker("store-sync")

    @property
    def trouble(self) -> str | None:
        """Say so while a call hangs. That is no error, so nothing else would."""
        seconds = max(self._worker.busy_for, self._syncer.busy_for)
        return f"the disk has not answered for {seconds:.0f} s" if seconds > PATIENCE else None

    async def run(self, call: Callable[[Database], T]) -> T:
        """Make a call in the store's thread. Raises one of FAULTS if the disk is full or
        failing."""
        with self._timed():
            return await self._worker.run(self._call, call)

    async def sync(self, *, spool_only: bool = False) -> None:
        """After this has raised, `Database.write_anew` must come before another sync counts."""
        with self._timed():
            await self._syncer.run(self._sync, spool_only)

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        """Report a call that hangs, and again at its end. Loading a large store may take long."""
        began, is_watched = time.monotonic(), self.is_loaded

        def tell() -> None:
            if is_watched:
                report(kinds.DISK_HUNG, seconds=round(time.monotonic() - began))

        timer = asyncio.get_running_loop().call_later(PATIENCE, tell)
        try:
            yield
        finally:
            timer.cancel()
            if time.monotonic() > began + PATIENCE:
                tell()

    def _sync(self, spool_only: bool) -> None:
        database = self._database
        log = database.connection.log if database else None
        count = log.count if log else 0
        spool_only = spool_only and log is not None and not log.is_in_doubt
        try:
            sync(self.path, spool_only=spool_only)
        except OSError:
            if log:
                log.note_failure()
            if self._database:
                self._database.is_doubted = True
            raise
        if log and not spool_only:
            log.note_synced(count)

    async def reclaim(self) -> None:
        """Make and lock the folder again if it has been deleted or moved. Raises StoreError."""
        await self._worker.run(self._reclaim)

    def _reclaim(self) -> None:
        if not is_same_file(self.path.parent, self._lock):
            old, self._lock = self._lock, _lock(self.path.parent)
            os.close(old)

    async def close(self) -> None:
        await self._worker.run(self._close)
        self._worker.close()
        self._syncer.close()
        os.close(self._lock)

    def _call(self, call: Callable[[Database], T]) -> T:
        try:
            if self._database is None:
                self._database = recovery.open_checked(self.path)
            return call(self._database)
        except FAULTS as error:
            if not is_damage(error):
                raise
            if self.is_loaded and not recovery.has_room_to_rebuild(self.path):
                raise DamageError(
                    f"it is damaged ({error}), and a repair needs more free space"
                ) from None
            return call(self._replace(error))

    def _replace(self, error: Exception) -> Database:
        self._close()
        aside, saved = recovery.rebuild(self.path)
        self.replacements += 1
        details: dict[str, Any] = {"cause": error, "kept_as": aside, **saved}
        report(kinds.STORE_DAMAGED, **details)
        self._database = recovery.with_spool_checked(Database(self.path))
        return self._database

    def _close(self) -> None:
        if self._database:
            with contextlib.suppress(*FAULTS):
                self._database.close()
        self._database = None


def _lock(folder: Path) -> int:
    """The folder itself is locked, which takes no file and ends with the process."""
    try:
        make_folder(folder, 0o750)
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise StoreError(
            f"state_dir {folder} cannot be used: {error.strerror}. Choose a folder that this user "
            "may write to"
        ) from None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise InUseError(
            f"another tinyipfix-mediator is already using state_dir {folder}; stop it, or give "
            "this one a folder of its own"
        ) from None
    return descriptor
