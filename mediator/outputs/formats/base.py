import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, BinaryIO, ClassVar, Generic, TypeVar

from mediator.model.directory import Directory
from mediator.model.memo import Memory
from mediator.model.state import Entry
from mediator.notation.keys import OwnKeys
from mediator.outputs.context import Context
from mediator.outputs.parcel import Parcel

T = TypeVar("T")

_METERS = 2**17
_BLOCK = 4096
_NOT_ZERO, _LINE_END = re.compile(rb"[^\0]"), re.compile(rb"\n")


class Encoder(ABC):
    """A format's state for one session."""

    class Keys(OwnKeys):
        pass

    schemes: ClassVar[frozenset[str] | None] = None
    """The transports that can carry it, if not all."""
    port: ClassVar[int | None] = None
    """The default port, if not the transport's."""
    suffixes: ClassVar[tuple[str, ...]] = ()
    """Of the files that are in this format unless told otherwise."""
    appendable: ClassVar[bool] = True
    file_starts: ClassVar[tuple[bytes, ...]] = (b"",)
    """How a file of its lines may start, so that one in another format is told."""

    def __init__(
        self, keys: Keys, context: Context, max_packet: int | None = None, standalone: bool = False
    ) -> None:
        self.keys, self.context = keys, context
        self.max_packet, self.lossy, self.standalone = max_packet, bool(max_packet), standalone
        """As the transport says."""
        self.refresh_at: float | None = None
        """When `refresh` has something to send, on the monotonic clock."""
        self.ready_at = 0.0
        """Until then the session waits for the peer to answer the greeting. `heard` may move it."""

    @staticmethod
    def meter_sessions(keys: Any) -> int:
        """If each meter needs a session of its own, how many may be open."""
        return 0

    def greet(self, parcel: Parcel, now: float) -> None:  # noqa: B027
        """Add what opens a session."""

    def heard(self, octets: bytes, now: float) -> None:  # noqa: B027
        """The peer has said this."""

    def greeted(self) -> None:  # noqa: B027
        """The wait for its answer is over."""

    @abstractmethod
    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        """Add an entry's packets. Raises RenewalError at a Data Set that needs a new session."""

    def refresh(self, parcel: Parcel, wall: float, now: float) -> None:  # noqa: B027
        """Add what must be repeated from time to time."""

    @classmethod
    def whole_length(cls, file: BinaryIO) -> int | None:
        """A file's length without the torn message or the zeros that a crash leaves at its end.
        None if it is damaged elsewhere, or in another format. By default a message is a line."""
        file.seek(0)
        if not file.read(64).startswith(cls.file_starts):
            return None if _last(file, _NOT_ZERO) else 0
        return _last(file, _LINE_END)


class PerMeter(Generic[T]):
    """What a format makes of each meter's name and profile, kept until the next reload."""

    def __init__(self, make: Callable[[Directory, str], T]) -> None:
        self._make = make
        self._directory: Directory | None = None

    def under(self, directory: Directory) -> Callable[[str], T]:
        if directory is not self._directory:
            self._directory = directory
            self._find = Memory(_METERS).remember(partial(self._make, directory))
        return self._find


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
