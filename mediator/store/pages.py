"""Rows straight from SQLite's pages, by its documented file format.

SQLite reaches a row only through the file's header, the schema and every page above it. Without
them each page can still be read, so damage to one costs only its own rows.
"""

import contextlib
import os
import struct
from collections.abc import Callable, Iterator
from typing import Any

PAGE = 4096
HEADER = b"SQLite format 3\0"

_INDEX_INTERIOR, _INDEX_LEAF, _TABLE_LEAF = 2, 10, 13
_INTEGER_SIZES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}
_LEAST_LOCAL = (PAGE - 12) * 32 // 255 - 23
_LARGEST_ROW = 2**26

Pages = Callable[[int], bytes]
"""It returns a page by its number, which starts at 1."""


def read_at(descriptor: int, offset: int, size: int = PAGE) -> bytes:
    """Zeros stand for what is missing or cannot be read."""
    with contextlib.suppress(OSError):
        return os.pread(descriptor, size, offset).ljust(size, b"\0")
    return bytes(size)


def free_pages(pages: Pages, count: int) -> set[int]:
    """Find the pages on SQLite's free list, which still hold rows that were deleted."""
    free: set[int] = set()
    trunk = int.from_bytes(pages(1)[32:36]) if pages(1).startswith(HEADER) else 0
    while 0 < trunk <= count and trunk not in free:
        following, used, *leaves = struct.unpack(f"!{PAGE // 4}I", pages(trunk))
        if used > len(leaves) or max(following, *leaves[:used], 0) > count:
            break
        free.update([trunk, *leaves[:used]])
        trunk = following
    return free


def rows_in(page: bytes, pages: Pages) -> Iterator[tuple[Any, ...]]:
    """Find whatever parses as a row, of any table. An INTEGER PRIMARY KEY is in its column."""
    kind, count = struct.unpack_from("!B2xH", page)
    if kind in (_INDEX_INTERIOR, _INDEX_LEAF, _TABLE_LEAF) and count < PAGE // 4:
        for at in struct.unpack_from(f"!{count}H", page, 12 if kind == _INDEX_INTERIOR else 8):
            with contextlib.suppress(ValueError, LookupError, struct.error):
                yield _row(page, at + 4 * (kind == _INDEX_INTERIOR), kind == _TABLE_LEAF, pages)


def _row(page: bytes, at: int, has_rowid: bool, pages: Pages) -> tuple[Any, ...]:
    size, at = _varint(page, at)
    rowid, at = _varint(page, at) if has_rowid else (None, at)
    most = PAGE - 35 if has_rowid else (PAGE - 12) * 64 // 255 - 23
    local = size if size <= most else _LEAST_LOCAL + (size - _LEAST_LOCAL) % (PAGE - 4)
    local = local if local <= most else _LEAST_LOCAL
    payload, following = bytearray(page[at : at + local]), page[at + local : at + local + 4]
    while len(payload) < size <= _LARGEST_ROW and (number := int.from_bytes(following)):
        overflow = pages(number)
        following = overflow[:4]
        payload += overflow[4:]
    if len(payload) < size:
        raise ValueError("a page of the row is missing")
    first, *rest = _values(bytes(payload[:size]))
    return rowid if first is None else first, *rest


def _values(record: bytes) -> Iterator[Any]:
    start, at = _varint(record, 0)
    end = start
    while at < start:
        kind, at = _varint(record, at)
        if kind in _CONSTANTS:
            yield _CONSTANTS[kind]
            continue
        if kind >= 12:
            size = (kind - 12) // 2
        elif kind == 7:
            size = 8
        else:
            size = _INTEGER_SIZES[kind]
        octets, end = record[end : end + size], end + size
        if kind >= 12:
            yield octets.decode() if kind % 2 else octets
        else:
            yield (
                struct.unpack("!d", octets)[0] if kind == 7 else int.from_bytes(octets, signed=True)
            )
    if end != len(record):
        raise ValueError("the values do not fill the row")


def _varint(octets: bytes, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | octets[end] & 0x7F
        if octets[end] < 0x80:
            return value, end + 1
    return value << 8 | octets[at + 8], at + 9
