import socket
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, cast

from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import OwnKeys, Remark
from mediator.trouble.kinds import Kind, lacks_room
from mediator.trouble.process import PROCESS
from mediator.trouble.reporter import Reporter
from mediator.wire.errors import MalformedError
from mediator.wire.framing import Framer, Frames

NOT_ALLOWED = "the address is not in the listener's allow list"
PAUSE = 0.25
"""A stream that is silent for so long has ended its message."""


Receipt = Any
"""A sink gives this for a message that it has taken. A listener only hands it back."""


class Refusal(NamedTuple):
    """Why something was not taken, as its sender is told."""

    reason: str
    cause: str = ""

    @property
    def lacks_room(self) -> bool:
        """Tell whether the sender is not at fault, and should try again later."""
        return lacks_room(self.reason)


class Limits(Protocol):
    @property
    def connections(self) -> int: ...

    @property
    def sessions(self) -> int: ...

    @property
    def handshakes(self) -> int: ...


class Sink(Protocol):
    """Where a listener puts what it has read."""

    @property
    def limits(self) -> Limits: ...

    @property
    def content_formats(self) -> Sequence[int]:
        """A CoAP request may have one of these."""

    @property
    def protocol(self) -> str: ...

    @property
    def store_id(self) -> str:
        """This tells one state folder from another."""

    def receive(
        self, senders: Sequence[Hashable], datagrams: Sequence[bytes]
    ) -> list[tuple[Hashable, bytes]]:
        """Returns what to answer to whom."""

    def judge(
        self, senders: Sequence[Hashable], datagrams: Sequence[bytes]
    ) -> Sequence[Receipt | Refusal]:
        """Take datagrams as `receive` does, for senders who wait for an answer. Return for each a
        receipt, or else why it was not taken in full."""

    @property
    def knows_repeats(self) -> bool:
        """Tell whether the protocol itself knows a message that comes again, even after a kill."""

    def has_room(self) -> bool:
        """Tell whether `keep` may be given messages now."""

    def keep(
        self,
        senders: Sequence[Hashable],
        messages: Sequence[bytes],
        memos: Mapping[str, str | None],
    ) -> Receipt:
        """Take messages that will not be offered again, and of which none is a copy of another. Those
        that are refused have been reported. The memos are stored with the records, or neither is."""

    def recall(self, key: str) -> str | None:
        """Return a memo."""

    def count_repeat(self) -> None:
        """A message that was taken before has come again."""

    async def are_kept(self, receipts: Sequence[Receipt]) -> list[bool]:
        """Tell which of these may be acknowledged. The others may be asked about again."""

    async def take_body(self, sender: Hashable, body: bytes) -> Refusal | None:
        """Take a body of any size, and return None once all of it is kept. A refusal has been
        reported already."""

    def reject(self, address: str, reason: str, cause: object) -> None: ...

    def refuse(self, address: str, reason: str, cause: object) -> None:
        """A connection was turned away or closed."""

    def tell(self, kind: Kind, meter: str, **details: object) -> None:
        """Report something about the meter that has this address."""

    def address_of(self, name: bytes) -> str:
        """Return what stands for the address of a meter that is known by its credential."""

    def address_of_topic(self, topic: str) -> str:
        """Return what stands for the address of whoever publishes under a topic."""

    def allows(self, address: str) -> bool: ...

    def knows(self, sender: tuple[str, int]) -> bool:
        """Tell whether it is a meter that has sent data, or that the operator has named."""

    def framer(self, line: tuple[str, int] | None = None) -> Framer:
        """Make a framer for a clean stream, or for the noisy `line` of this sender."""

    def prompt(self, sender: tuple[str, int], seconds: float) -> bytes:
        """Return what to say to a sender, if it has not sent all that is expected in the last
        `seconds`."""

    def survive(self, bug: Exception) -> None:
        """Some input has met a bug, which must not end the process."""

    def broken(self, cause: str) -> None:
        """The listener must be closed and opened anew."""


@dataclass(frozen=True)
class Site:
    """All that a listener's socket depends on."""

    endpoint: Endpoint
    keys: OwnKeys
    dual_stack: bool = True
    """This tells whether `[::]` takes IPv4 too."""
    by_credential: bool = False


class Listener(ABC):
    """One transport in. It owns a socket or a device, and hands what arrives to its sink.

    It knows nothing of meters or templates. A subclass declares its configuration in `Keys`.
    """

    class Keys(OwnKeys):
        pass

    socket_type: ClassVar[tuple[int, int] | None] = None
    """A listener on a port has its socket's type and protocol here."""
    default_port: ClassVar[int | None] = None
    """This is set if the default port is not that of the protocol."""
    is_secure: ClassVar[bool] = False
    """Each sender has a credential, whatever the keys say."""
    is_wrapped: ClassVar[bool] = False
    """Its messages travel inside another protocol, so a capture does not show them as they are."""
    acknowledges: ClassVar[bool] = False
    """It tells its senders that their messages are kept, once its sink has said so."""
    has_framers: ClassVar[bool] = True
    """It reads streams, whose framers know the protocol and the dialect."""
    activity: ClassVar[str] = "listening"
    """The log says this once the listener is open."""

    def __init__(self, site: Site, sink: Sink, inherited: socket.socket | None = None) -> None:
        self.site, self.sink, self.inherited = site, sink, inherited
        self.endpoint, self.keys = site.endpoint, site.keys
        self.port: int | None = None
        """It is bound to this port."""
        self.connections = 0
        self.reporter = Reporter(PROCESS, listener=str(site.endpoint))
        self.trouble: str | None = None
        """If nothing can arrive for now, though it is open, this says why."""
        self.names: Collection[str] = ()
        """These are the names of the tokens that are in force."""

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        """Return what is wrong with the URL, or with the keys for it."""
        return []

    @classmethod
    def warnings(cls, endpoint: Endpoint, keys: Any, *, has_allow: bool) -> Iterator[Remark]:
        """Yield what is unwise about the keys at this URL."""
        yield from ()

    @classmethod
    def has_credentials(cls, keys: Any) -> bool:
        """Tell whether each sender has a credential, by which it is known by default."""
        return cls.is_secure

    @classmethod
    def unavailable(cls) -> str | None:
        """Say why it cannot work on this machine, and the remedy."""
        return None

    @staticmethod
    def resolve(sender: Hashable) -> tuple[str, int]:
        """Return the address and port behind a token that was given to the sink."""
        return cast(tuple[str, int], sender)

    @abstractmethod
    def open(self) -> None:
        """Start to receive. Raises OSError."""

    @abstractmethod
    def close(self, *, drain: bool = True) -> None:
        """Stop, after passing on what has already arrived if it is to `drain`."""

    async def wind_down(self) -> None:  # noqa: B027
        """Give the answers that are still owed, before the daemon stops."""

    def interrupt(self) -> bool:
        """Close, for the network has failed. Return whether this very listener is to be opened
        again."""
        self.close()
        return False

    def rehearse(self) -> None:  # noqa: B027
        """Raise what `open` would, and read nothing."""

    def kernel_drops(self) -> int:
        return 0

    def reload(self) -> None:  # noqa: B027
        """Read again any files that it depends on, and take up the limits. Raises OSError."""

    def prompt(self) -> None:  # noqa: B027
        """The configuration has changed, so there may be more to ask of its senders."""

    def deliver(
        self, frames: Sequence[tuple[tuple[str, int], Frames]]
    ) -> list[tuple[Hashable, bytes]]:
        """Hand on, as one batch, what framers have cut from streams."""
        senders: list[Any] = []
        messages = []
        for sender, own in frames:
            for frame in own:
                if isinstance(frame, MalformedError):
                    self.sink.reject(sender[0], frame.reason, frame)
                else:
                    senders.append(sender)
                    messages.append(frame)
        return self.sink.receive(senders, messages) if messages else []
