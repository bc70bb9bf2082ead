"""A compressed file that is whole after each write, and small however its records trickle in.

Each write appends one *member*: a gzip member or an xz stream, which every reader takes in a row. A
member of one record is hardly smaller than the record. So once the small members make up an eighth of
the file, the file is *repacked*: a copy in which they are joined takes its name. Nothing is ever
overwritten, so a crash or a reader at any moment finds all that was synced. The copies grow rarer as
the file grows, which keeps their cost to the card below that of the syncs.

All of this waits on the disk or computes for long, so it belongs in a thread.
"""

import contextlib
import fcntl
import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from mediator.outputs.document import Document
from mediator.outputs.transports.packing import PACKERS, packing_of
from mediator.system.files import is_same_file

_SMALL, _JOINED = 2**18, 2**20
"""A member of fewer octets than the first is small. Such are joined up to about the second."""
_LEAST_SLACK, _MOST_SLACK = 2**11, 2**22
"""However small or large the file is, small members of between so many octets call for a repack."""
_LARGEST_MEMBER = 2**25
"""A member that unpacks to more is another program's."""
_TAIL, _RECENT = 2**23, 2**21
"""At a start so many octets of the file's end are read, and so many of their content are kept."""
_RECENT_FILES = 64
"""That content may come from so many rotated files."""
_CHUNK, _SECTOR, _MAGIC = 2**13, 512, 8
_FOREIGN_MEMORY, _FOREIGN_CHUNK = 2**27, 2**10
"""What `xz -9` has written needs so much memory. It is read in small pieces, as they may unpack to much."""


def _gzip_reader(memory: int) -> tuple[Any, type[Exception]]:
    return zlib.decompressobj(wbits=31), zlib.error


def _xz_reader(memory: int) -> tuple[Any, type[Exception]]:
    import lzma  # noqa: PLC0415

    return lzma.LZMADecompressor(lzma.FORMAT_XZ, memlimit=memory), lzma.LZMAError


_READERS: dict[str, Callable[[int], tuple[Any, type[Exception]]]] = {
    "gzip": _gzip_reader,
    "xz": _xz_reader,
}


class _Member(NamedTuple):
    content: bytes
    size: int | None
    """It takes so many octets in the file. This is None if its end is missing."""


class Survey(NamedTuple):
    """What a sound file is like."""

    length: int
    """Its whole members end here."""
    start: bytes
    """Its content begins with these whole packets."""
    recent: bytes
    """Its content ends with these, including the `salvage`."""
    salvage: bytes
    """These whole packets can still be read from a torn member at its end."""


class PackedFile:
    """Makes one file's members, knows which of them are small, and joins those."""

    def __init__(self, path: Path, packing: str) -> None:
        self._path, self._reader = Path(os.path.realpath(path)), _READERS[packing]
        self._copy = self._path.with_name(f".{self._path.name}.new")
        self._packing, self.pack = packing, PACKERS[packing]
        self.blank = self.pack(b"")
        """A file without records holds this, since gzip and xz take an empty file for a torn one."""
        self._magic = self.blank[:_MAGIC]
        self._runs: list[range] = []
        """Small members follow one another in these stretches of the file."""
        self._slack = 0
        """Those that have not been through a repack take so many octets."""

    def is_packed(self, file: BinaryIO) -> bool:
        file.seek(0)
        return file.read(2) == self._magic[:2]

    def is_foreign(self, file: BinaryIO, document: Document) -> bool:
        """Tell whether a file that fails its `survey` is sound and in the format all the same, as
        when another program has compressed it. This reads all of it."""
        (reader, damage), start = self._reader(_FOREIGN_MEMORY), b""
        file.seek(0)
        try:
            while chunk := (reader.eof and reader.unused_data) or file.read(_FOREIGN_CHUNK):
                if reader.eof:
                    reader, _ = self._reader(_FOREIGN_MEMORY)
                content = reader.decompress(chunk)
                if len(start) < _SMALL:
                    start += content
        except damage:
            return False
        return reader.eof and document.whole_length(BytesIO(start)) is not None

    def survey(self, file: BinaryIO, document: Document) -> Survey | None:
        """Return None if the file is damaged, or not as this class and the format would write it.
        Only its two ends are read, so that a large file opens quickly."""
        base = file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL))
        tail = file.read()
        try:
            end, torn = self._torn_end(tail)
            recent = self._walk_back(tail, base, end)
            start = next(filter(None, self._contents(file.fileno(), range(base + end))), b"")
        except ValueError:
            return None
        whole = document.whole_length(BytesIO(start + torn))
        if whole is None or whole < len(start):
            return None
        salvage = torn[: whole - len(start)]
        return Survey(base + end, start or salvage, recent + salvage, salvage)

    def _torn_end(self, tail: bytes) -> tuple[int, bytes]:
        """Return where the whole members end, and the content that can be read after that. Raises
        ValueError unless that is what a crash leaves: the start of a member, and zeros."""
        end = max(0, tail.rfind(self._magic))
        with contextlib.suppress(ValueError):
            end += self._unpack(iter([tail[end:]])).size or 0
        written = tail[end:].partition(bytes(_SECTOR))[0].rstrip(b"\0")
        if self._magic.startswith(written):
            return end, b""
        if not written.startswith(self._magic):
            raise ValueError("no member starts here")
        return end, self._unpack(iter([written])).content

    def _walk_back(self, tail: bytes, base: int, end: int) -> bytes:
        """Note the small members at the end, and return the latest content. Raises ValueError."""
        contents: list[bytes] = []
        at, run_start, length, oldest = end, end, 0, 0
        while at and (at == run_start or length < _RECENT):
            if (start := tail.rfind(self._magic, 0, at)) < 0 and base and contents:
                break
            content, size = self._unpack(iter([tail[start:at]]))
            if size != at - start:
                raise ValueError("the members do not meet")
            if at == run_start and len(content) < _SMALL:
                run_start, oldest = start, size
            if length < _RECENT:
                contents.append(content)
            at, length = start, length + len(content)
        if base and not contents:
            raise ValueError("there is no member")
        self._runs = [range(base + run_start, base + end)] if run_start < end else []
        self._slack = end - run_start - oldest
        return b"".join(reversed(contents))

    def _unpack(self, chunks: Iterator[bytes]) -> _Member:
        """Read the member with which some octets start. Raises ValueError."""
        (reader, damage), content, size = self._reader(_LARGEST_MEMBER), b"", 0
        for chunk in chunks:
            try:
                content += reader.decompress(chunk, _LARGEST_MEMBER - len(content))
            except damage as error:
                raise ValueError(error) from None
            size += len(chunk)
            if len(content) >= _LARGEST_MEMBER:
                raise ValueError("a member is too large")
            if reader.eof:
                return _Member(content, size - len(reader.unused_data))
        return _Member(content, None)

    def _contents(self, descriptor: int, stretch: range) -> Iterator[bytes]:
        """Yield the content of each member in a stretch of the file. Raises ValueError."""
        at = stretch.start
        while at < stretch.stop:
            content, size = self._unpack(_chunks(descriptor, range(at, stretch.stop), _CHUNK))
            if size is None:
                raise ValueError("a member is cut short")
            at += size
            yield content

    def begin(self, length: int) -> None:
        """The file is locked for a session, and has this length. A crash may have left a copy."""
        with contextlib.suppress(OSError):
            self._copy.unlink()
        if not length:
            self._runs, self._slack = [], 0

    def note_member(self, stretch: range, content: int) -> None:
        """A member with so many octets of content has been appended."""
        if content < _SMALL:
            self._slack += len(stretch)
            if self._runs and self._runs[-1].stop == stretch.start:
                stretch = range(self._runs.pop().start, stretch.stop)
            self._runs.append(stretch)

    def is_slack(self, length: int) -> bool:
        """Tell whether a file that goes on growing is worth a repack."""
        return self._slack > min(max(length // 8, _LEAST_SLACK), _MOST_SLACK)

    def has_slack(self, length: int) -> bool:
        """Tell whether a file that is left is worth one."""
        return self._slack > length // 64

    def repack(self, descriptor: int) -> int:
        """Return the locked descriptor of the file that has taken this one's place. The caller must
        sync the folder. Raises OSError or ValueError, and then all is as it was, but that those small
        members are not tried again."""
        runs, self._runs, self._slack = self._runs, [], 0
        flags = os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_EXCL
        copy, old = os.open(self._copy, flags, 0o600), os.fstat(descriptor)
        try:
            fcntl.flock(copy, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with open(copy, "ab", closefd=False) as file:
                last = self._join(descriptor, old.st_size, runs, file)
            with contextlib.suppress(OSError):  # Not every file system has owners and modes.
                os.fchown(copy, -1, old.st_gid)
            with contextlib.suppress(OSError):
                shutil.copystat(self._path, self._copy)
            os.fsync(copy)
            if not is_same_file(self._path, descriptor):
                raise OSError("another program has moved it")
            self._copy.replace(self._path)
        except BaseException:
            os.close(copy)
            with contextlib.suppress(OSError):
                self._copy.unlink()
            raise
        self._runs = last
        return copy

    def _join(self, descriptor: int, length: int, runs: list[range], copy: BinaryIO) -> list[range]:
        """Write the copy. Return the place of its last member, if that is still small."""
        at, last = 0, []
        for run in runs:
            copy.writelines(_chunks(descriptor, range(at, run.start), _JOINED))
            joined, at = bytearray(), run.stop
            for content in self._contents(descriptor, run):
                if len(joined) + len(content) > _JOINED:
                    copy.write(self.pack(bytes(joined)))
                    joined.clear()
                joined += content
            start = copy.tell()
            copy.write(self.pack(bytes(joined)))
            if run.stop == length and len(joined) < _SMALL:
                last.append(range(start, copy.tell()))
        copy.writelines(_chunks(descriptor, range(at, length), _JOINED))
        return last


def written_before(files: Iterable[Path], document: Document, recent: bytes) -> bytes:
    """Return the latest packets of some rotated files, of which the newest comes first, and then the
    `recent` ones of the present file. Headers are left out. A file that cannot be read ends the search."""
    recent = recent.removeprefix(document.header)
    with contextlib.suppress(OSError):
        for path in islice(files, _RECENT_FILES):
            if len(recent) >= _RECENT or not (packing := packing_of(path)):
                break
            with path.open("rb") as file:
                survey = PackedFile(path, packing).survey(file, document)
            if not (survey and document.can_continue(BytesIO(survey.start))):
                break
            recent = survey.recent.removeprefix(document.header) + recent
    return recent


def _chunks(descriptor: int, stretch: range, size: int) -> Iterator[bytes]:
    for at in stretch[::size]:
        yield os.pread(descriptor, min(size, stretch.stop - at), at)
