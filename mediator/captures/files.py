"""A file's octets or text, a piece at a time, and what can be wrong with it."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, AnyStr, Generic, NamedTuple

from mediator.notation.text import text_encoding

LONGEST_LINE = 2**20

_CHUNK = 2**13  # damage in a packed file costs the chunk that it is in
_PACKINGS = {
    b"\x1f\x8b\x08": "gzip",
    b"\xfd7zXZ\0": "xz",
    **{b"BZh%d1AY" % level: "bzip2" for level in range(1, 10)},
}
_LONGEST_MATCH = 256
_STRAY = re.compile("[\udc00-\udcff]")


class Problem(NamedTuple):
    place: str
    """Where in the file, in words. Empty for all of it."""
    cause: object
    fails: bool = True
    """If not, it is only told, and leaves the exit status alone."""

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}" if self.place else str(self.cause)


class Window(Generic[AnyStr]):
    """Moves over a stream of octets or text, and keeps only what is near."""

    def __init__(self, chunks: Iterable[AnyStr], empty: AnyStr) -> None:
        self.buffer: AnyStr = empty
        self.at = 0
        self._chunks: Iterator[AnyStr] = iter(chunks)
        self._passed = 0

    @property
    def position(self) -> int:
        return self._passed + self.at

    def fill(self, size: int) -> bool:
        """Have so much in `buffer` after `at`. False if the stream ends before."""
        if (there := len(self.buffer) - self.at) < size:
            parts = [self.buffer[self.at :]]
            for chunk in self._chunks:
                parts.append(chunk)
                if (there := there + len(chunk)) >= size:
                    break
            self.buffer, self._passed, self.at = self.buffer[:0].join(parts), self.position, 0
        return there >= size

    def peek(self, size: int) -> AnyStr:
        self.fill(size)
        return self.buffer[self.at : self.at + size]

    def take(self, size: int) -> AnyStr:
        part = self.peek(size)
        self.at += len(part)
        return part

    def rest(self) -> Iterator[AnyStr]:
        while self.fill(1):
            yield self.take(min(len(self.buffer) - self.at, _CHUNK))

    def skip_to(self, pattern: re.Pattern[AnyStr]) -> bool:
        """Go to the next match, or else to the end."""
        while not (found := pattern.search(self.buffer, self.at)):
            self.at = max(self.at, len(self.buffer) - _LONGEST_MATCH)
            if not self.fill(len(self.buffer) - self.at + 1):
                self.at = len(self.buffer)
                return False
        self.at = found.start()
        return True


def _may_be_packed(start: bytes) -> bool:
    return any(magic.startswith(start) and magic != start for magic in _PACKINGS)


class _Counted(io.RawIOBase):
    """Gives again the start that was read to tell how it is packed, which a pipe cannot do."""

    def __init__(self, file: io.FileIO) -> None:
        self.start = b""
        while _may_be_packed(self.start) and (octet := file.read(1)):
            self.start += octet
        self._unread = self.start
        self.count = len(self.start)
        self._file = file

    def read(self, size: int = -1) -> bytes:
        if self._unread:
            part, self._unread = self._unread[:size], self._unread[size:]
            return part
        part = self._file.read(size)
        self.count += len(part)
        return part


class Source(Window[bytes]):
    """A file or a pipe, unpacked if need be."""

    def __init__(self, file: io.FileIO) -> None:
        self.damage: list[Problem] = []
        """Why it has ended early."""
        self._file = _Counted(file)
        super().__init__(self._read(), b"")

    @property
    def progress(self) -> int:
        """In octets of the file as it is stored."""
        return self._file.count

    def _read(self) -> Iterator[bytes]:
        packing = _PACKINGS.get(self._file.start)
        try:
            yield from iter(partial(_unpacker(packing, self._file), _CHUNK), b"")
        except EOFError:
            self.damage.append(Problem("", f"the {packing} file is cut short"))
        except (OSError, zlib.error, lzma.LZMAError) as error:
            cause = getattr(error, "strerror", None)
            text = (
                f"the rest cannot be read: {cause}"
                if cause
                else f"the {packing} file is damaged: {error}"
            )
            self.damage.append(Problem("", text))


def _unpacker(packing: str | None, file: Any) -> Callable[[int], bytes]:
    if packing == "gzip":
        return gzip.GzipFile(fileobj=file).read1
    if packing == "xz":
        return lzma.LZMAFile(file).read1
    return bz2.BZ2File(file).read1 if packing else file.read


@contextlib.contextmanager
def open_source(path: Path) -> Iterator[tuple[Source, int | None]]:
    """With its size, unless it is a pipe. Raises OSError."""
    with contextlib.ExitStack() as stack:
        try:
            # Without a buffer, whose lock a thread that waits for a pipe would hold at the exit.
            file = io.FileIO(0, closefd=False) if str(path) == "-" else io.FileIO(path)
            source = Source(stack.enter_context(file))
        except OSError as error:
            raise OSError(f"{path} cannot be read: {error.strerror}") from None
        if not source.fill(1):
            raise OSError(f"{path}: {source.damage[0]}" if source.damage else f"{path} is empty")
        yield source, os.fstat(file.fileno()).st_size or None


def _keep_stray(error: UnicodeError) -> tuple[str, int]:
    """As surrogateescape does, but for UTF-16 too."""
    assert isinstance(error, UnicodeDecodeError)
    return chr(0xDC00 + error.object[error.start]), error.end


codecs.register_error("mediator.stray", _keep_stray)


def as_text(start: bytes, chunks: Iterable[bytes]) -> Iterator[str]:
    """With Unix line ends. Stray octets stay for `wrong_encoding`: in a comment they do no harm."""
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(text_encoding(start))("mediator.stray"), translate=True
    )
    for chunk in chunks:
        yield decoder.decode(chunk).removesuffix("\x1a")
    yield decoder.decode(b"", final=True)


def is_text(start: str) -> bool:
    return sum(not (c.isprintable() or c.isspace()) for c in start[:4096]) <= len(start[:4096]) / 16


def wrong_encoding(text: str) -> str | None:
    if text.isascii() or not (stray := _STRAY.search(text)):
        return None
    return (
        f"the octet {ord(stray[0]) - 0xDC00:#04x} is not valid text, so the encoding may be an old "
        "one such as cp1252; save the file as UTF-8"
    )


def numbered_lines(chunks: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Those that are not blank. One that is longer than LONGEST_LINE is cut a little after that."""
    number, open_line = 1, ""
    for chunk in chunks:
        first, *others = chunk.split("\n") if open_line or chunk.strip() else [""]
        if len(open_line) <= LONGEST_LINE:
            open_line += first
        if others:
            lines, open_line = [open_line, *others[:-1]], others[-1]
            yield from (each for each in enumerate(lines, number) if each[1].strip())
        number += chunk.count("\n")
    if open_line.strip():
        yield number, open_line
