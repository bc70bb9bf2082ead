from abc import ABC, abstractmethod
from typing import Any, BinaryIO, ClassVar

from mediator.model.state import Entry
from mediator.notation.keys import OwnKeys
from mediator.outputs.context import Context, LossyKeys
from mediator.outputs.parcel import Parcel

IP_AND_UDP_HEADERS = 48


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

    def __init__(
        self, keys: Keys, context: Context, lossy: LossyKeys | None = None, standalone: bool = False
    ) -> None:
        self.keys, self.context = keys, context
        self.lossy, self.standalone = lossy, standalone
        """As the transport says."""
        self.refresh_at: float | None = None
        """When `refresh` has something to send, on the monotonic clock."""

    @staticmethod
    def meter_sessions(keys: Any) -> int:
        """If each meter needs a session of its own, how many may be open."""
        return 0

    @abstractmethod
    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        """Add an entry's packets. Raises RenewalError at a Data Set that needs a new session."""

    def refresh(self, parcel: Parcel, wall: float, now: float) -> None:  # noqa: B027
        """Add what must be repeated from time to time."""

    @staticmethod
    def whole_length(file: BinaryIO) -> int:
        """A file's length without a torn last message, or 0 if it is damaged or in another format.

        By default a message is a line of JSON.
        """
        file.seek(0)
        end = 0 if file.read(2) not in (b'{"', b"[{") else file.seek(0, 2)
        while end:
            start = file.seek(max(0, end - 65536))
            if (found := file.read(end - start).rfind(b"\n")) >= 0:
                return start + found + 1
            end = start
        return 0
