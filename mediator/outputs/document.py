"""How a format's packets make up a whole, such as a file or a request's body."""

import re
from collections.abc import Callable, Sequence
from typing import BinaryIO, ClassVar, NamedTuple

_BLOCK = 4096
_NOT_ZERO, _LINE_END = re.compile(rb"[^\0]"), re.compile(rb"\n")


class Dropped(NamedTuple):
    """The packets of a body that a database will never take."""

    packets: int
    example: int
    """One of them has this index."""


class Document:
    """All that a transport may know of a format."""

    appendable: ClassVar[bool] = True
    """Whether a new session may go on in an old file."""
    file_starts: ClassVar[tuple[bytes, ...]] = (b"",)
    """How a file of its lines may start, so that one in another format is told."""
    header = b""
    """This starts each file, stream or body. It may differ from one session to the next."""
    is_one_series = False
    """Packets of different domains depend on one another, so none may overtake another."""
    media_type: ClassVar[str | None] = None
    """If it can be the body of a request."""
    database_paths: ClassVar[tuple[str, ...]] = ()
    """If it is made for a database, the paths at which that takes writes end like this."""

    @classmethod
    def dropped(cls, answer: str, packets: Sequence[bytes]) -> Dropped | None:
        """Read an answer that refuses a body. Return what was dropped, if it says that all else is kept."""
        return None

    def body(self, packets: Sequence[bytes]) -> bytes:
        """Return what follows the header in a request. This may be called in a thread."""
        return b"".join(packets)

    def can_continue(self, file: BinaryIO) -> bool:
        """Tell whether this session may go on in a sound file of its format."""
        file.seek(0)
        return self.appendable and file.read(len(self.header)) == self.header

    @classmethod
    def whole_length(cls, file: BinaryIO) -> int | None:
        """A file's length without the torn message or the zeros that a crash leaves at its end.
        None if it is damaged elsewhere, or in another format. By default a message is a line."""
        file.seek(0)
        if not file.read(64).startswith(cls.file_starts):
            return None if _last(file, _NOT_ZERO) else 0
        return _last(file, _LINE_END)


def whole_messages(file: BinaryIO, end_of: Callable[[int], int]) -> int | None:
    """`whole_length` for a binary format. `end_of` raises ValueError where no message starts."""
    size, zeros, at = file.seek(0, 2), _last(file, _NOT_ZERO), 0
    while at < zeros:
        try:
            end = end_of(at)
        except ValueError:
            return None if zeros - at > 4 else at
        # Zeros from a block's start to beyond the message were never written: they are no values.
        if end > size or size > end > zeros + -zeros % _BLOCK:
            break
        at = end
    return at


def _last(file: BinaryIO, pattern: re.Pattern[bytes]) -> int:
    """The end of the last octet that matches, or 0."""
    end = file.seek(0, 2)
    while end:
        start = file.seek(max(0, end - 65536))
        if found := pattern.search(file.read(end - start)[::-1]):
            return end - found.start()
        end = start
    return 0
