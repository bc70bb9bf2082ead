"""Looking into a store without changing it: its version, and all that a start needs of it."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mediator.model.state import HeldMessage, MeterState
from mediator.store import rows, schema
from mediator.store.cursor import Cursor
from mediator.store.errors import DamageError, StoreError
from mediator.store.pages import HEADER

FILE_NAME = "store.sqlite3"

_PLAUSIBLE_VERSIONS = 1000


class Contents(NamedTuple):
    meters: list[MeterState]
    held: list[HeldMessage]
    cursors: list[Cursor]
    tail: int
    head: int
    id: str = ""
    """Drawn when the store was made."""
    is_running: bool = False
    """The daemon that had it last has not stopped in order."""


def is_damage(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    # Our statements are fixed, so a plain SQLITE_ERROR means that a table is not what it was.
    damaged = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    undecodable = isinstance(error, UnicodeDecodeError) or "decode to UTF-8" in str(error)
    return isinstance(error, DamageError) or code in damaged or undecodable


def _refuse_newer(path: Path, version: int) -> None:
    if not 0 <= version < _PLAUSIBLE_VERSIONS:
        raise DamageError(f"its schema version reads {version}")
    if version > len(schema.MIGRATIONS):
        raise StoreError(
            f"{path} has schema version {version}, from a newer release; this one knows version "
            f"{len(schema.MIGRATIONS)}. Upgrade, or choose another state_dir. It was not touched"
        )


def check_version(path: Path, *, with_log: bool = True) -> None:
    """Opening a store for writing changes its files, so look first."""
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        header = file.read(100)
        if header.startswith(HEADER):
            _refuse_newer(path, int.from_bytes(header[60:64]))
            if max(header[18:20], default=0) > 2:  # SQLite would only read it
                raise DamageError("its header names no known file format")
    if with_log and Path(f"{path}-wal").exists():
        with contextlib.suppress(sqlite3.Error), contextlib.closing(read_only(path)) as reader:
            _refuse_newer(path, reader.execute("PRAGMA user_version").fetchone()[0])


def read_only(path: Path) -> sqlite3.Connection:
    """With no log beside it, SQLite would make one, and as root lock the daemon's user out."""
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    return sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)


def load(sql: sqlite3.Connection) -> Contents:
    def read(table: str) -> Iterator[tuple[Any, ...]]:
        return rows.checked(sql.execute(f"SELECT * FROM {table} ORDER BY 1"), table)

    gaps, stored = dict(sql.execute("SELECT * FROM gaps")), read("cursors")
    cursors = [Cursor.from_row((name, *rest), gaps.get(name)) for name, *rest in stored]
    tail, head = sql.execute(
        "SELECT (SELECT first FROM journal ORDER BY until LIMIT 1), (SELECT max(until) FROM journal)"
    ).fetchone()
    (version,) = sql.execute("PRAGMA user_version").fetchone()  # it may be a reader's, and old
    query = "SELECT id, is_running, head FROM store" if version > 1 else "SELECT '', 0, 0"
    match sql.execute(query).fetchall():
        case [(str(own_id), int(is_running), int(reached))]:
            pass
        case _:
            raise DamageError("the table store cannot be read")
    head = max([head or 0, reached, *(cursor.keep for cursor in cursors)])
    for cursor in cursors:  # positions that never reached the disk will be given out again
        cursor.lost = [[start, min(end, head)] for start, end in cursor.lost if start < head]
    return Contents(
        list(map(rows.meter_state, read("meters"))),
        list(map(rows.held_message, read("held"))),
        cursors,
        tail if isinstance(tail, int) else head,
        head,
        own_id,
        bool(is_running),
    )


def read_contents(path: Path) -> Contents:
    """Look into a store without owning or changing it. One that is not there is empty."""
    if not path.exists():
        return Contents([], [], [], 0, 0)
    try:
        check_version(path)
        with contextlib.closing(read_only(path)) as sql:
            return load(sql)
    except (sqlite3.Error, DamageError) as error:
        remedy = ". At its next start the daemon saves what it can" if is_damage(error) else ""
        raise StoreError(f"{path} cannot be read: {error}{remedy}") from None
