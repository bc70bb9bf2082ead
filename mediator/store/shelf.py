"""The history's two tables. To the store, what they hold is only octets.

The history is a row of *parts*, each of which has a stretch of the journal. A part's records are in
*blocks*, and its *contents* say which block has which meter. A block can be read alone, so the
contents are only a shortcut, and damage costs no more than the blocks that it has hit.

The caller makes the transactions. Reading passes over damage, and raises only other errors.
"""

import contextlib
import sqlite3
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from mediator.store.errors import is_damage
from mediator.store.pages import PAGE
from mediator.store.tables import leaps

_END = 2**62


class Part(NamedTuple):
    first: int
    """This is a position in the journal. Its blocks are numbered from here on."""
    until: int
    earliest: int
    """This and `latest` bound the arrivals of its records, in the gateway's own time."""
    latest: int
    records: int
    size: int
    blocks: int
    is_timed: int
    """This is 1 if some of its records have times of their own."""

    @property
    def is_orphan(self) -> bool:
        """Tell whether its own row is lost, so that nothing is known of it but its blocks."""
        return not self.records


class Packed(NamedTuple):
    part: Part
    contents: bytes
    blocks: list[bytes]


class Change(NamedTuple):
    new: Packed | None = None
    """This replaces a part that starts at the same position."""
    drop_before: int = 0


def size_of(bodies: Iterable[bytes]) -> int:
    """Return about what these take on the disk, where rows do not fill their pages."""
    return sum(len(each) + min(len(each), PAGE) // 5 + 32 for each in bodies)


def _checksum(numbers: tuple[Any, ...], body: bytes = b"") -> int:
    return zlib.crc32(body, zlib.crc32(struct.pack(f"<{len(numbers)}q", *numbers)))


def _is_sound(numbers: tuple[Any, ...], checksum: object, body: Any = b"") -> bool:
    with contextlib.suppress(struct.error, TypeError):
        return checksum == _checksum(numbers, body)
    return False


def apply(sql: sqlite3.Connection, change: Change) -> None:
    if change.drop_before:
        sql.execute("DELETE FROM history_blocks WHERE number < ?", (change.drop_before,))
        sql.execute("DELETE FROM history_parts WHERE first < ?", (change.drop_before,))
    if change.new:
        part, contents, blocks = change.new
        sql.execute("DELETE FROM history_blocks WHERE number >= ?", (part.first,))
        for number, body in enumerate(blocks, part.first):
            _put(
                sql,
                "history_blocks",
                (number, part.until, _checksum((number, part.until), body), body),
            )
        _put(sql, "history_parts", (*part, _checksum(part), contents))


def _put(sql: sqlite3.Connection, table: str, row: tuple[Any, ...]) -> None:
    sql.execute(f"INSERT OR REPLACE INTO {table} VALUES ({','.join('?' * len(row))})", row)


def salvage(sql: sqlite3.Connection, values: tuple[Any, ...]) -> bool:
    """Keep a row that was found in a damaged store, if it is a sound one of the history. Return
    whether it is. If a replaced version turns up too, the later one wins."""
    match values:
        case (number, until, checksum, bytes(body)) if _is_sound((number, until), checksum, body):
            table, key = "history_blocks", "number"
        case (*numbers, checksum, bytes()) if len(numbers) == 8 and _is_sound(
            (*numbers,), checksum
        ):
            table, key = "history_parts", "first"
        case _:
            return False
    if not sql.execute(
        f"SELECT 1 FROM {table} WHERE {key} = ? AND until > ?", values[:2]
    ).fetchall():
        _put(sql, table, values)
    return True


@contextlib.contextmanager
def _past_damage() -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError) as error:
        is_unreadable = getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_IOERR
        if not (is_damage(error) or is_unreadable):
            raise


def parts(sql: sqlite3.Connection) -> list[Part]:
    """Return all the parts, the oldest first."""
    found: list[Part] = []
    reached = 0
    for part in _listed(sql):
        if part.first >= reached:
            found += [*_orphans(sql, reached, part.first), part]
            reached = part.until
    return found + _orphans(sql, reached, _END)


def _listed(sql: sqlite3.Connection) -> Iterator[Part]:
    query = (
        f"SELECT {', '.join(Part._fields)}, checksum FROM history_parts WHERE first >= ? ORDER BY 1"
    )
    for position in leaps(0):
        with _past_damage():
            for *numbers, checksum in sql.execute(query, (position,)):
                if _is_sound((*numbers,), checksum):
                    yield Part(*numbers)
            return


def _orphans(sql: sqlite3.Connection, start: int, end: int) -> list[Part]:
    """Find the blocks between two parts. There are none unless the row of a part is lost."""
    found: dict[int, Part] = {}
    query = (
        "SELECT number, until, length(body) FROM history_blocks WHERE number >= ? AND number < ?"
    )
    with _past_damage():
        for number, until, size in sql.execute(query, (start, end)) if start < end else ():
            if isinstance(until, int) and number < until <= end:
                part = found.get(until) or Part(number, until, 0, 0, 0, 0, 0, 1)
                found[until] = part._replace(size=part.size + size, blocks=number + 1 - part.first)
    return sorted(found.values())


def contents(sql: sqlite3.Connection, part: Part) -> bytes:
    """Return a part's contents, or nothing if they cannot be read."""
    query = "SELECT CAST(contents AS BLOB) FROM history_parts WHERE first = ? AND until = ?"
    with _past_damage():
        for (body,) in sql.execute(query, (part.first, part.until)).fetchall():
            return body or b""
    return b""


def blocks(
    sql: sqlite3.Connection, part: Part, indexes: Iterable[int]
) -> list[bytes | None] | None:
    """Return some of a part's blocks, with None for each that is damaged. Return None for them all
    if the part has been replaced or dropped since it was listed."""
    found = [_block(sql, part.first + index, part.until) for index in indexes]
    return None if None in found and part not in parts(sql) else found


def _block(sql: sqlite3.Connection, number: int, until: int) -> bytes | None:
    query = "SELECT checksum, body FROM history_blocks WHERE number = ?"
    with _past_damage():
        for checksum, body in sql.execute(query, (number,)).fetchall():
            if _is_sound((number, until), checksum, body):
                return bytes(body)
    return None


def reach(sql: sqlite3.Connection) -> tuple[int, int | None]:
    """Return the position and the time at which the history ends. No later record may have less."""
    listed = parts(sql)
    times = (each.latest for each in listed if not each.is_orphan)
    return listed[-1].until if listed else 0, max(times, default=None)
