"""SQLite's write-ahead log, as a crash has left it.

SQLite trusts it in two ways that can lose records without a word. It stops at the first damaged
frame and drops all the commits after it. And it lays the log over whatever file has the right name,
even a backup that was put there since.

Against the second, the store's `mark` changes in each log's first commit and again before the log is
copied into the main file. It holds its own token and the one before, so a log names every token that
its main file can have.
"""

import os
import secrets
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mediator.store.pages import HEADER, PAGE, read_at, rows_in

_MARK = b"TIPF log"
_HEADER = struct.Struct("!4I8sII")  # magic, version, page size, checkpoints, salt, checksum
_FRAME = struct.Struct("!II8sII")  # page number, pages if it commits, salt, checksum
_MAGIC, _VERSION = 0x377F0682, 3007000  # the magic's last bit: checksums are big-endian
_INDEX = struct.Struct("=16xI12x8s")  # of the -shm file: committed frames, salt
INDEX_SIZE = _INDEX.size

_Sum = tuple[int, int]


def committed(index: bytes) -> tuple[bytes, int]:
    """Read the start of a log's index, the `-shm` file. Return the salt that tells this log from
    those before it, and the offset at which its last commit ends."""
    count, salt = _INDEX.unpack(index)
    return salt, _HEADER.size + count * (_FRAME.size + PAGE) if count else 0


def next_mark(before: bytes) -> bytes:
    return _MARK + before[-8:].rjust(8, b"\0") + secrets.token_bytes(8)


def _marks(page: bytes) -> list[bytes]:
    rows = rows_in(page, lambda _: bytes(PAGE)) if _MARK in page else ()
    return [v for row in rows for v in row[3:4] if isinstance(v, bytes) and v[:-16] == _MARK]


def _checksum(octets: bytes, seed: _Sum, is_big: bool) -> _Sum:
    first, second = seed
    for one, other in struct.iter_unpack(">II" if is_big else "<II", octets):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return first, second


class Frame(NamedTuple):
    number: int
    page: int
    commits: int
    """If the frame ends a transaction, this is the store's size in pages. Otherwise it is 0."""

    @property
    def content_at(self) -> int:
        return _HEADER.size + self.number * (_FRAME.size + PAGE) + _FRAME.size


class Log:
    """SQLite's write-ahead log as a crash has left it. This reads it before SQLite does, which
    would drop everything after the first damaged frame without a word."""

    def __init__(self, store: Path) -> None:
        """Read a store's log. One that is not there reads as empty."""
        self.path = Path(f"{store}-wal")
        self.frames: list[Frame] = []
        """These are the sound frames, up to the last commit."""
        self.is_broken = False
        """Damage lies among the frames, so SQLite would not reach them all."""
        self._store, self._salt = store, b""
        self._descriptor = os.open(self.path if self.path.exists() else os.devnull, os.O_RDONLY)
        header = read_at(self._descriptor, 0, _HEADER.size)
        magic, *_, salt, first, second = _HEADER.unpack(header)
        self._is_big = bool(magic & 1) if magic & ~1 == _MAGIC else sys.byteorder == "big"
        has_header = magic & ~1 == _MAGIC and _checksum(header[:24], (0, 0), self._is_big) == (
            first,
            second,
        )
        self._salt = salt if has_header else b""
        self.frames = list(self._sound_frames((first, second)))
        while self.frames and not self.frames[-1].commits:
            self.frames.pop()
        if self.frames:
            self.is_broken = not has_header or self.frames[-1].number >= len(self.frames)

    def close(self) -> None:
        os.close(self._descriptor)

    def _sound_frames(self, seed: _Sum) -> Iterator[Frame]:
        """A checksum goes on from the one before, as that is written. Other salts are older logs'."""
        for number in range(
            (os.fstat(self._descriptor).st_size - _HEADER.size) // (_FRAME.size + PAGE)
        ):
            at = Frame(number, 0, 0).content_at - _FRAME.size
            octets = read_at(self._descriptor, at, _FRAME.size + PAGE)
            page, commits, salt, first, second = _FRAME.unpack_from(octets)
            if page and self._salt in (salt, b""):
                found = _checksum(octets[:8] + octets[_FRAME.size :], seed, self._is_big)
                if found == (first, second):
                    self._salt = salt
                    yield Frame(number, page, commits)
            seed = first, second

    def content(self, frame: Frame) -> bytes:
        return read_at(self._descriptor, frame.content_at)

    @property
    def is_cut_short(self) -> bool:
        """Tell whether the log's index, which outlasts a kill, knows of later commits than the log
        has."""
        try:
            with open(f"{self._store}-shm", "rb") as file:
                count, salt = _INDEX.unpack(file.read(_INDEX.size))
        except (OSError, struct.error):
            return False
        return self._salt in (salt, b"") and count > (
            self.frames[-1].number + 1 if self.frames else 0
        )

    def is_foreign(self) -> bool:
        """Tell whether the main file is another than the one that this log was written for."""
        with self._store.open("rb") as main:
            header = read_at(main.fileno(), 0)
            # The main file has never had a log.
            if header.startswith(HEADER) and header[18:20] == b"\1\1":
                return True
            marks = {mark: each.page for each in self.frames for mark in _marks(self.content(each))}
            tokens = {token for mark in marks for token in (mark[-16:-8], mark[-8:])}
            # The log is from version 1, or is the store's very first.
            if not tokens or bytes(8) in tokens:
                return False
            pages = b"".join(
                read_at(main.fileno(), (page - 1) * PAGE) for page in set(marks.values())
            )
            # Half a token will do, so that a changed bit does not disown the log.
            return not any(token[:4] in pages or token[4:] in pages for token in tokens)

    def write_mended(self, path: Path) -> None:
        """Write the sound frames alone, as a log that SQLite reads to its end."""
        header = struct.pack("!4I8s", _MAGIC | self._is_big, _VERSION, PAGE, 0, self._salt)
        checksum = _checksum(header, (0, 0), self._is_big)
        with path.open("wb") as file:
            file.write(header + struct.pack("!II", *checksum))
            for frame in self.frames:
                start, content = struct.pack("!II", frame.page, frame.commits), self.content(frame)
                checksum = _checksum(start + content, checksum, self._is_big)
                file.write(_FRAME.pack(frame.page, frame.commits, self._salt, *checksum) + content)
            file.flush()
            os.fsync(file.fileno())
