"""A copy of the store as of one moment, taken beside a running daemon or without one."""

import contextlib
import sqlite3
import tempfile
from pathlib import Path

from mediator.store import spool
from mediator.store.contents import (
    FILE_NAME,
    Contents,
    check_version,
    generation_of,
    read_contents,
    read_only,
)
from mediator.store.database import Database
from mediator.store.errors import DamageError, StoreError
from mediator.store.pages import HEADER
from mediator.store.work import Work
from mediator.system.files import rename, sync_file


def back_up(folder: Path, target: Path) -> Contents:
    """Returns what the copy holds. An earlier backup is replaced only by a whole one."""
    store = folder / FILE_NAME
    if not store.exists():
        raise StoreError(f"there is no store in {folder}")
    if target.resolve().name.startswith(FILE_NAME) and target.resolve().parent == folder.resolve():
        raise StoreError(f"{target} would be one of the store's own files; choose another name")
    if target.exists() and not _is_replaceable(target):
        raise StoreError(f"{target} exists and is not a backup; choose another name")
    try:
        check_version(store)
        with tempfile.TemporaryDirectory(
            dir=target.absolute().parent, prefix=".backup-"
        ) as scratch:
            copy = Path(scratch, FILE_NAME)
            # The spool is read first, because a running daemon moves its contents to SQLite.
            spooled = spool.read(store)
            with contextlib.closing(read_only(store)) as sql:
                sql.execute("VACUUM INTO ?", (str(copy),))
            _complete(copy, spooled)
            contents = read_contents(copy)
            sync_file(copy)
            rename(copy, target)
    except OSError as error:
        raise StoreError(f"{store} cannot be copied to {target}: {error.strerror}") from None
    except (sqlite3.Error, DamageError) as error:
        raise StoreError(f"{store} cannot be copied to {target}: {error}") from None
    return contents


def _complete(copy: Path, spooled: bytes) -> None:
    """Add what was in the spool, and see to it that no spool is ever laid over the copy."""
    with contextlib.closing(read_only(copy)) as sql:
        if (generation := generation_of(sql)) == spool.NO_GENERATION:
            return
    with contextlib.closing(Database(copy)) as database:
        database.spool.owed = spool.gather(spooled, generation).work
        database.commit(Work())
        database.set_generation(spool.NO_GENERATION)
    with contextlib.closing(sqlite3.connect(copy)) as sql:
        sql.execute("PRAGMA journal_mode = DELETE")


def _is_replaceable(path: Path) -> bool:
    """A store that a daemon has opened says in its header that it has a log; a backup does not."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        header = file.read(72)
    return not header or (header[:16], header[18:20], header[68:]) == (HEADER, b"\1\1", b"TIPF")
