from abc import ABC, abstractmethod
from typing import BinaryIO, ClassVar

from mediator.model.state import Entry
from mediator.outputs.context import Context, Traits
from mediator.outputs.parcel import Parcel

IP_AND_UDP_HEADERS = 48


class Session(ABC):
    """A format's state for one transport session."""

    keys: ClassVar[frozenset[str]] = frozenset()
    """The options that it reads."""
    schemes: ClassVar[frozenset[str] | None] = None
    """The transports that can carry it, if not all."""
    per_meter: ClassVar[bool] = False
    """Each meter needs a transport session of its own."""
    appendable: ClassVar[bool] = True

    def __init__(self, context: Context, traits: Traits) -> None:
        self.context = context
        self.options = context.options
        self.traits = traits
        self.refresh_at: float | None = None
        """When `refresh` has something to send, on the monotonic clock."""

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
