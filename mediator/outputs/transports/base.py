"""What every transport has: its keys, its methods, and the watch on its peer's progress."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Protocol

from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import OwnKeys, Remark
from mediator.notation.settings import Interval
from mediator.outputs.context import Context
from mediator.outputs.document import Document
from mediator.outputs.errors import BrokenError, SessionEndedError, SilenceError
from mediator.outputs.parcel import Parcel


class Watcher(Protocol):
    """Whoever waits for a session, and may give it up."""

    def wake(self) -> None:
        """Something has happened that `check` or `acknowledged` will show."""

    def stalled(self, seconds: float) -> None:
        """The peer answers but takes nothing. This raises BrokenError if another peer would."""


class Owner(Watcher, Protocol):
    """The session that a transport belongs to."""

    def heard(self, octets: bytes) -> None:
        """The peer of a socket has said this."""


class Transport(ABC):
    """The I/O of one session. Its methods raise SessionEndedError or OSError when it is over."""

    class Keys(OwnKeys):
        timeout: Interval = 30
        """How long the peer may take to connect, or to acknowledge anything."""

    port: ClassVar[int | None] = None
    """A transport that connects to a host has its default port here."""
    format: ClassVar[str] = "ipfix"
    reconnect: ClassVar[float] = 60  # RFC 7011 section 10.4.4
    standalone: ClassVar[bool] = False
    """A consumer may see any packet without the others."""
    takes_bodies: ClassVar[bool] = False
    """It carries only the formats that have a media type."""
    has_one_format: ClassVar[bool] = False
    """It carries only its default `format`."""
    dials: ClassVar[bool] = True
    """Opening it costs the uplink something."""
    has_connection: ClassVar[bool] = True
    """It costs something to stay connected, and a session's end shows that all has arrived."""
    is_exclusive: ClassVar[bool] = False
    """Two outputs cannot have the same URL."""

    def __init__(
        self,
        endpoint: Endpoint,
        keys: Keys,
        context: Context,
        owner: Owner,
        attempt: int = 0,
    ) -> None:
        self.endpoint = endpoint
        self.keys = keys
        self.context = context
        self.document = Document()
        """The session puts its encoder here before it opens, for what depends on its header."""
        self.attempt = attempt
        self.sent = 0
        """So many packets have been sent. `send` adds to it."""
        self.ended: SessionEndedError | None = None
        self.check_at: float | None = None
        """At this time on the monotonic clock, `check` must be called even if nothing happens."""
        self.owner = owner
        self._mark: int | None = None
        self._progress_at = self._answered_at = time.monotonic()

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        """Return what is wrong with a URL, or with the keys for it."""
        if not endpoint.host or endpoint.port == 0 or endpoint.path.strip("/") or endpoint.query:
            return [
                ("url", f"this must be {endpoint.scheme}://host or {endpoint.scheme}://host:port")
            ]
        return []

    @classmethod
    def warnings(cls, endpoint: Endpoint, keys: Any) -> Iterator[Remark]:
        """Say what is valid for a URL, but unwise or will not work on this machine."""
        if cause := cls.unavailable():
            yield "url", cause

    @classmethod
    def unavailable(cls) -> str | None:
        """Say why it cannot work on this machine, and the remedy."""
        return None

    @property
    def max_packet(self) -> int | None:
        """If packets may vanish or be fragmented, return how large one should be."""
        return None

    @property
    def resend_windows(self) -> tuple[tuple[float, int], tuple[float, int]]:
        """Return the seconds and octets of acknowledged data that may still be lost in the peer's
        socket: after a reset, and after a timeout or our own crash."""
        return (0, 0), (0, 0)

    @property
    def wants_header(self) -> bool:
        """Tell, once it is open, whether its first packet starts a file or a stream."""
        return True

    @property
    def holds_for(self) -> float:
        """Return for how many seconds it keeps packets back of its own accord. It then wakes its
        output."""
        return 0

    @abstractmethod
    async def open(self) -> None: ...

    async def prove(self) -> None:  # noqa: B027
        """Make sure that the peer is there. Most transports need do nothing, since opening has
        proved that."""

    @abstractmethod
    async def send(self, parcel: Parcel) -> None: ...

    @abstractmethod
    def acknowledged(self) -> int:
        """Return how many packets the peer has confirmed, with none missing before them."""

    async def finish(self) -> None:
        """Wait for what is outstanding and end in order."""
        await self.settle()

    async def outlives_refusal(self) -> bool:
        """After a RefusalError, wait for the answers to all else that was sent, and tell whether
        the connection is still open."""
        return False

    def resume(self) -> None:
        """Go on after a refusal, as if the unacknowledged packets had not been sent."""
        self.sent, self.ended = self.acknowledged(), None

    @abstractmethod
    async def release(self) -> None:
        """Free everything, finished or not. Never raises."""

    def end(self, cause: SessionEndedError) -> None:
        self.ended = self.ended or cause
        self.owner.wake()

    def guard(self, call: Callable[[], object]) -> None:
        """Make a call from the event loop. Whatever it raises ends this session, and nothing else."""
        try:
            call()
        except MemoryError:
            raise
        except SessionEndedError as error:
            self.end(error)
        except Exception as error:
            self.end(BrokenError(f"what the peer sent cannot be read: {error!r:.200}"))

    def check(self) -> None:
        if self.ended:
            raise self.ended
        self.check_progress()

    def progress(self) -> int | None:
        """Return a number that grows while the peer takes data, or None if nothing is
        outstanding."""
        acknowledged = self.acknowledged()
        return acknowledged if acknowledged < self.sent else None

    def is_answering(self) -> bool:
        """Tell whether a peer that takes nothing is still there, and merely slow."""
        return False

    def check_progress(self) -> None:
        mark, now, timeout = self.progress(), time.monotonic(), self.keys.timeout
        if mark is None or mark != self._mark:
            self._mark, self._progress_at, self._answered_at = mark, now, now
        elif self.is_answering():
            self._answered_at = now
        if now - self._answered_at > timeout:
            was_full = self._answered_at > self._progress_at + 1
            cause = f"the peer has taken nothing for {timeout:g} s, and does not answer"
            raise BrokenError(cause) if was_full else SilenceError(cause)
        if now - self._progress_at > timeout:
            self.owner.stalled(now - self._progress_at)

    async def settle(self) -> None:
        pause = 0.001
        while self.acknowledged() < self.sent:
            self.check()
            await asyncio.sleep(pause := min(2 * pause, 0.05))
