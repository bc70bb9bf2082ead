"""Looking into a store without changing it: its version, and all that a start needs of it."""

import contextlib
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mediator.model.state import HeldMessage, MeterState
from mediator.store import rows, schema, shelf, spool
from mediator.store.cursor import Cursor
from mediator.store.errors import DamageError, StoreError, is_damage
from mediator.store.pages import HEADER
from mediator.store.rows import Row
from mediator.store.work import Work
from mediator.system.clock import Boot

FILE_NAME = "store.sqlite3"

_PLAUSIBLE_VERSIONS = 1000
_DATES = Boot(0, "", 0, 0)
"""Before version 4, times were stored as dates."""


class Contents(NamedTuple):
    meters: list[MeterState]
    held: list[HeldMessage]
    cursors: list[Cursor]
    tail: int
    head: int
    id: str = ""
    """This ID was drawn when the store was made."""
    is_running: bool = False
    """The daemon that had it last has not stopped in order."""
    rows: Sequence[Row] = ()
    """These rows end the journal, and are only in the spool."""
    boots: Sequence[Boot] = (_DATES,)
    latest: int | None = None
    """This is the latest of all the times in the store."""
    notes: Mapping[str, str] = {}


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
    """Open a store without changing its folder. With no log beside it, SQLite would make one, and
    as root it would so lock the daemon's user out."""
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    return sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)


def generation_of(sql: sqlite3.Connection) -> int:
    match sql.execute("SELECT generation FROM store").fetchall() if _version(sql) > 3 else [(0,)]:
        case [(int(generation),)]:
            return generation
    raise DamageError("the table store cannot be read")


def _version(sql: sqlite3.Connection) -> int:
    """Return the store's version. A reader does not migrate, so it may be an old one."""
    return int(sql.execute("PRAGMA user_version").fetchone()[0])


def load(sql: sqlite3.Connection, spooled: Work) -> Contents:
    def read(table: str) -> Iterator[tuple[Any, ...]]:
        return rows.checked(sql.execute(f"SELECT * FROM {table} ORDER BY 1"), table)

    gaps = dict(sql.execute("SELECT * FROM gaps")) | spooled.gaps
    stored = {row[0]: row for row in read("cursors")} | spooled.cursors
    cursors = [Cursor.from_row(row, gaps.get(name)) for name, row in stored.items() if row]
    tail, head, time = sql.execute(
        "SELECT (SELECT first FROM journal ORDER BY until LIMIT 1), (SELECT max(until) FROM journal), "
        "(SELECT time FROM journal ORDER BY until DESC LIMIT 1)"
    ).fetchone()
    query = "SELECT id, is_running, head FROM store" if _version(sql) > 1 else "SELECT '', 0, 0"
    match sql.execute(query).fetchall():
        case [(str(own_id), int(is_running), int(reached))]:
            pass
        case _:
            raise DamageError("the table store cannot be read")
    later = [row for row in spooled.rows if row.first >= (head or 0)]
    head = max([head or 0, reached, *(c.keep for c in cursors), *(row.until for row in later)])
    for cursor in cursors:  # Positions that never reached the disk will be given out again.
        cursor.lost = [[start, min(end, head)] for start, end in cursor.lost if start < head]
    replaced = {each.key for each in spooled.meters}
    meters = [rows.meter_state(row) for row in read("meters") if row[0] not in replaced]
    meters += filter(None, spooled.meters.values())
    held = [rows.held_message(row) for row in read("held") if row[0] not in spooled.held]
    held = sorted([*held, *filter(None, spooled.held.values())])
    times = [time, *(each.time for each in held), *(meter.last_heard for meter in meters)]
    times += [row.time for row in later]
    notes = dict(read("notes") if _version(sql) > 4 else ()) | spooled.notes
    shelved, shelved_at = shelf.reach(sql) if _version(sql) > 4 else (0, None)
    head = max(head, shelved)
    times.append(shelved_at)
    if not isinstance(tail, int):
        tail = later[0].first if later else head
    return Contents(
        meters,
        held,
        cursors,
        tail,
        head,
        own_id,
        bool(is_running),
        later,
        list(map(Boot._make, read("boots"))) if _version(sql) > 3 else [_DATES],
        max((each for each in times if isinstance(each, int)), default=None),
        {key: text for key, text in notes.items() if text is not None},
    )


def read_contents(path: Path) -> Contents:
    """Look into a store without owning or changing it. One that is not there is empty."""
    if not path.exists():
        return Contents([], [], [], 0, 0)
    try:
        check_version(path)
        # The spool is read first, because a running daemon moves its contents to SQLite.
        spooled = spool.read(path)
        with contextlib.closing(read_only(path)) as sql:
            sql.execute("BEGIN")
            return load(sql, spool.gather(spooled, generation_of(sql)).work)
    except (sqlite3.Error, DamageError) as error:
        remedy = ". At its next start the daemon saves what it can" if is_damage(error) else ""
        raise StoreError(f"{path} cannot be read: {error}{remedy}") from None
