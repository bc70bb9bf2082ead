"""The statements that read and change the store's tables. The caller makes the transactions."""

import contextlib
import sqlite3
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from mediator.model.state import Entry
from mediator.store import rows
from mediator.store.errors import DamageError
from mediator.store.pages import PAGE
from mediator.store.rows import ROW_OVERHEAD, Row

_STEP = 2**20
"""One commit tidies at most so many octets, so that new records never wait long behind it."""
_ROWS_PER_STEP = 5000
_VARIABLES = 999


def read(sql: sqlite3.Connection, position: int, octets: int) -> list[Entry]:
    """Return the entries past a position, until they have about so many octets."""
    entries = []
    query = "SELECT until, first, time, run, body FROM journal WHERE until > ? ORDER BY until"
    with contextlib.closing(sql.execute(query, (position,))) as found:
        for row in map(Row._make, found):
            entries += rows.unpack_entries(row)
            if (octets := octets - row.size) <= 0:
                break
    return entries


def read_past_damage(sql: sqlite3.Connection, position: int) -> list[Entry]:
    """Return the next entry that can be read."""
    for each in leaps(position):
        with contextlib.suppress(sqlite3.DatabaseError, DamageError):
            return read(sql, each, 1)
    return []


def leaps(position: int) -> Iterator[int]:
    """Yield a position and ever further ones, at which to look for the end of some damage."""
    leap = 1
    while position < 2**62:
        yield position
        position, leap = position + leap, leap + leap // 8 + 1


def update(sql: sqlite3.Connection, table: str, key: str, changes: dict[Any, Any]) -> None:
    new = [row for row in changes.values() if row is not None]
    insert(sql, table, rows.with_checksums(new, table) if table in rows.CHECKSUMS else new)
    gone = [name for name, row in changes.items() if row is None]
    for at in range(0, len(gone), _VARIABLES):
        some = gone[at : at + _VARIABLES]
        sql.execute(f"DELETE FROM {table} WHERE {key} IN ({_marks(len(some))})", some)


def insert(sql: sqlite3.Connection, table: str, new: Sequence[Sequence[object]]) -> None:
    """Insert many rows with one statement, because after each this thread must win the
    interpreter back."""
    if not new:
        return
    width = len(new[0])
    most = min(sql.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // width, 256)
    at = 0
    while at < len(new):
        # Powers of two keep the statements few, for each is cached and a long one is large.
        count = 1 << min(most, len(new) - at).bit_length() - 1
        values = ",".join([f"({_marks(width)})"] * count)
        flat = list(chain.from_iterable(new[at : at + count]))
        sql.execute(f"INSERT OR REPLACE INTO {table} VALUES {values}", flat)
        at += count


def append(sql: sqlite3.Connection, new: Sequence[Row]) -> None:
    if new:
        query = "SELECT until, total FROM journal ORDER BY until DESC LIMIT 1"
        ((head, total),) = sql.execute(query).fetchall() or [(0, 0)]
        columns = [
            (r.until, r.first, r.time, r.run, total := total + r.size, r.body)
            for r in new
            if r.until > head
        ]
        insert(sql, "journal", columns)


def size(sql: sqlite3.Connection, since: int = 0) -> int:
    """Return the octets of the journal's rows past a position."""
    total: int | None = one(
        sql,
        "SELECT (SELECT total FROM journal ORDER BY until DESC LIMIT 1) - (SELECT total - "
        f"length(body) - {ROW_OVERHEAD} FROM journal WHERE until > ? ORDER BY until LIMIT 1)",
        since,
    )
    return total or 0


def delete_passed(sql: sqlite3.Connection, floor: int, most: int) -> bool:
    """Delete rows that every output has passed, up to about `most` octets. Return whether more are
    left."""
    sql.execute(
        "DELETE FROM journal WHERE until IN (SELECT until FROM journal WHERE until <= ? "
        "ORDER BY until LIMIT ?) AND total <= (SELECT total FROM journal ORDER BY until "
        "LIMIT 1) + ?",
        (floor, _ROWS_PER_STEP, min(most, 16 * _STEP)),
    )
    return bool(one(sql, "SELECT EXISTS (SELECT 1 FROM journal WHERE until <= ?)", floor))


def evict(sql: sqlite3.Connection, max_size: int, kept_from: int | None) -> list[Entry]:
    """Delete and return some of the oldest entries if the journal is too large, but none past
    `kept_from`."""
    excess = size(sql) - max_size
    if excess <= 0:
        return []
    if excess + max_size > 4 * PAGE * one(sql, "PRAGMA page_count"):
        raise DamageError("the journal's running total is more than its file can hold")
    evicted = read(sql, 0, min(excess + max_size // 50, _STEP))
    if evicted := [each for each in evicted if kept_from is None or each.end <= kept_from]:
        sql.execute("DELETE FROM journal WHERE until <= ?", (evicted[-1].end,))
    return evicted


def one(sql: sqlite3.Connection, query: str, *values: object) -> Any:
    return sql.execute(query, values).fetchall()[0][0]


def _marks(count: int) -> str:
    return ",".join("?" * count)
