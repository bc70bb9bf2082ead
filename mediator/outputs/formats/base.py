from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

from mediator.model.state import Entry
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import OwnKeys
from mediator.outputs.context import Context
from mediator.outputs.document import Document
from mediator.outputs.parcel import Parcel


class Encoder(Document, ABC):
    """A format's state for one session."""

    class Keys(OwnKeys):
        pass

    schemes: ClassVar[frozenset[str] | None] = None
    """If not every transport can carry the format, these can."""
    port: ClassVar[int | None] = None
    """This is set if the default port is not the transport's."""
    suffixes: ClassVar[tuple[str, ...]] = ()
    """A file with one of these suffixes is in this format, unless the configuration says
    otherwise."""

    def __init__(
        self, keys: Keys, context: Context, max_packet: int | None = None, standalone: bool = False
    ) -> None:
        self.keys, self.context = keys, context
        self.max_packet, self.lossy, self.standalone = max_packet, bool(max_packet), standalone
        """The transport decides these three."""
        self.refresh_at: float | None = None
        """At this time on the monotonic clock, `refresh` has something to send."""
        self.in_doubt: dict[int, bool] = {}
        """`withdraw` has yet to look at these domains. True says that a meter has given one up."""
        self.ready_at = 0.0
        """Until then the session waits for the peer to answer the greeting. `heard` may move it."""

    @classmethod
    def url_mistakes(cls, url: Endpoint) -> Iterator[str]:
        """Say what is wrong with a URL for this format, if its scheme is right."""
        yield from ()

    @classmethod
    def for_bodies(cls) -> type["Encoder"]:
        """Return what writes the format where each request must be complete in itself."""
        return cls

    @staticmethod
    def meter_sessions(keys: Any) -> int:
        """If each meter needs a session of its own, return how many may be open."""
        return 0

    @staticmethod
    def output_starts(context: Context) -> None:
        """Note in the context what all sessions of an output will need to know of this moment."""

    def greet(self, parcel: Parcel, now: float) -> None:
        """Add what opens a session."""

    def heard(self, octets: bytes, now: float) -> None:
        """The peer has said this."""

    def greeted(self) -> None:
        """The wait for its answer is over."""

    @abstractmethod
    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        """Add an entry's packets. Raises RenewalError at a Data Set that needs a new session."""

    def refresh(self, parcel: Parcel, wall: float, now: float) -> None:
        """Add what must be repeated from time to time."""

    def released(self, domain: int) -> None:
        """A meter has given up this domain, though some of its records may be still to come."""

    def withdraw(self, parcel: Parcel, wall: float) -> None:
        """Take back what the peer no longer needs of some domains `in_doubt`. This is called only
        when no record waits."""
