import socket
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, cast

from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import OwnKeys, Remark
from mediator.trouble.kinds import Kind
from mediator.trouble.process import PROCESS
from mediator.trouble.reporter import Reporter
from mediator.wire.errors import MalformedError
from mediator.wire.framing import Framer, Frames

NOT_ALLOWED = "the address is not in the listener's allow list"
PAUSE = 0.25
"""A stream that is silent for so long has ended its message."""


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

    def receive(
        self, senders: Sequence[Hashable], datagrams: Sequence[bytes]
    ) -> list[tuple[Hashable, bytes]]:
        """Returns what to answer to whom."""

    def judge(self, senders: Sequence[Hashable], datagrams: Sequence[bytes]) -> list[str | None]:
        """As `receive`, for senders who ask. Returns why each was not taken in full, or None."""

    async def secure(self) -> bool:
        """Wait until a kill could lose nothing that was taken. False if that cannot be."""

    def reject(self, address: str, reason: str, cause: object) -> None: ...

    def refuse(self, address: str, reason: str, cause: object) -> None:
        """A connection was turned away or closed."""

    def tell(self, kind: Kind, meter: str, **details: object) -> None:
        """Report something about the meter that has this address."""

    def address_of(self, name: bytes) -> str:
        """What stands for the address of a meter that is known by its credential."""

    def allows(self, address: str) -> bool: ...

    def knows(self, sender: tuple[str, int]) -> bool:
        """Whether it is a meter that has sent data, or that the operator has named."""

    def framer(self, line: tuple[str, int] | None = None) -> Framer:
        """For a clean stream, or for the noisy `line` of this sender."""

    def prompt(self, sender: tuple[str, int], seconds: float) -> bytes:
        """What to say to a sender, if it has not sent all that is expected in the last `seconds`."""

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
    """Whether `[::]` takes IPv4 too."""
    by_credential: bool = False


class Listener(ABC):
    class Keys(OwnKeys):
        pass

    socket_type: ClassVar[tuple[int, int] | None] = None
    """Type and protocol, for those that listen on a port."""
    default_port: ClassVar[int | None] = None
    """If not that of the protocol."""
    is_secure: ClassVar[bool] = False
    """Each sender has a credential, whatever the keys say."""
    is_wrapped: ClassVar[bool] = False
    """Its messages travel inside another protocol, so a capture does not show them as they are."""
    has_framers: ClassVar[bool] = True
    """It reads streams, whose framers know the protocol and the dialect."""
    activity: ClassVar[str] = "listening"
    """For the log, once it is open."""

    def __init__(self, site: Site, sink: Sink, inherited: socket.socket | None = None) -> None:
        self.site, self.sink, self.inherited = site, sink, inherited
        self.endpoint, self.keys = site.endpoint, site.keys
        self.port: int | None = None
        """The one that it is bound to."""
        self.connections = 0
        self.reporter = Reporter(PROCESS, listener=str(site.endpoint))
        self.trouble: str | None = None
        """Why nothing can arrive for now, though it is open."""

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        """What is wrong with the URL, or with the keys for it."""
        return []

    @classmethod
    def unavailable(cls) -> str | None:
        """Why it cannot work on this machine, and the remedy."""
        return None

    @staticmethod
    def resolve(sender: Hashable) -> tuple[str, int]:
        """The address and port behind a token that was given to the sink."""
        return cast(tuple[str, int], sender)

    @abstractmethod
    def open(self) -> None:
        """Raises OSError."""

    @abstractmethod
    def close(self, *, drain: bool = True) -> None:
        """Stop, after passing on what has already arrived if it is to `drain`."""

    async def wind_down(self) -> None:  # noqa: B027
        """Before the daemon stops: give the answers that are still owed."""

    def interrupt(self) -> bool:
        """Close, for the network has failed. True if this very listener is to be opened again."""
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
