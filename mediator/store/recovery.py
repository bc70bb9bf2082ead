"""Setting a damaged store aside, and saving what can still be read of it."""

import contextlib
import sqlite3
import time
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

from mediator.store import rows
from mediator.store.cursor import Cursor
from mediator.store.database import Database, Work, read_only
from mediator.store.errors import DamageError
from mediator.store.rows import Row

_SUFFIXES = ("-wal", "-shm", "")
_FAULTS = (sqlite3.Error, UnicodeDecodeError)


def rebuild(path: Path) -> tuple[Path, dict[str, int]]:
    """Returns where the damaged store is kept, and how much of it was saved.

    It stays in its place until the new one is complete, so an interrupted rebuild starts over.
    """
    new = Path(f"{path}.new")
    for suffix in _SUFFIXES:
        Path(f"{new}{suffix}").unlink(missing_ok=True)
    with contextlib.closing(Database(new)) as database:
        saved = _salvage(path, database)
    aside = _set_aside(path)
    finish_rebuild(path)
    return aside, saved


def finish_rebuild(path: Path) -> None:
    for suffix in () if path.exists() else _SUFFIXES:
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}.new{suffix}").rename(f"{path}{suffix}")


def _set_aside(path: Path) -> Path:
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    names = (Path(f"{path}.damaged-{stamp}{f'-{n}' if n else ''}") for n in count())
    aside = next(name for name in names if not name.exists())
    for suffix in _SUFFIXES:
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return aside


def _salvage(damaged: Path, database: Database) -> dict[str, int]:
    saved = {"saved_meters": 0, "saved_held": 0, "saved_records": 0}
    with contextlib.suppress(*_FAULTS, OSError), contextlib.closing(read_only(damaged)) as old:
        work = Work()
        for row in _from_both_ends(old, "meters", "key"):
            with contextlib.suppress(DamageError):
                state = rows.meter_state(row)
                work.meters[state.key] = state
        for row in _from_both_ends(old, "held", "number"):
            with contextlib.suppress(DamageError):
                held = rows.held_message(row)
                work.held[held.number] = held
        for row in _from_both_ends(old, "cursors", "name"):
            with contextlib.suppress(DamageError):
                cursor = Cursor.from_row(row)
                work.cursors[cursor.name] = cursor.row
        database.commit(work)
        saved.update(saved_meters=len(work.meters), saved_held=len(work.held))
        journal = _journal(old)
        while (some := list(islice(journal, 64))) and database.commit(Work(rows=some)).had_room:
            saved["saved_records"] += sum(row.until - row.first for row in some)
    return saved


def _from_both_ends(old: sqlite3.Connection, table: str, key: str) -> Iterator[tuple[Any, ...]]:
    for order in ("ASC", "DESC"):
        with contextlib.suppress(*_FAULTS):
            yield from old.execute(f"SELECT * FROM {table} ORDER BY {key} {order}")
            return


def _journal(old: sqlite3.Connection) -> Iterator[Row]:
    """In order, leaping ever further over what cannot be read."""
    query = (
        "SELECT until, first, time, run, body FROM journal WHERE until > ? ORDER BY until LIMIT 1"
    )
    position, leap = 0, 1
    while position < 2**62:
        try:
            found = old.execute(query, (position,)).fetchone()
        except _FAULTS:
            found = ()
        if found is None:
            return
        if found and (row := Row._make(found)).until > position and rows.is_sound(row):
            position, leap = row.until, 1
            yield row
        else:
            position, leap = position + leap, leap + leap // 8 + 1
