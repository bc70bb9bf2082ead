import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import OwnKeys, Remark
from mediator.notation.settings import Interval
from mediator.outputs.context import Context, LossyKeys
from mediator.outputs.errors import BrokenError, SessionEndedError
from mediator.outputs.parcel import Parcel


class Transport(ABC):
    """The I/O of one session. Its methods raise SessionEndedError or OSError when it is over."""

    class Keys(OwnKeys):
        timeout: Interval = 30
        """How long the peer may take to connect, or to acknowledge anything."""

    port: ClassVar[int | None] = None
    """The default port, for those that connect to a host."""
    format: ClassVar[str] = "ipfix"
    reconnect: ClassVar[float] = 60  # RFC 7011 section 10.4.4
    standalone: ClassVar[bool] = False
    """A consumer may see any packet without the others."""
    is_exclusive: ClassVar[bool] = False
    """Two outputs cannot have the same URL."""

    def __init__(
        self,
        endpoint: Endpoint,
        keys: Keys,
        context: Context,
        wake: Callable[[], None],
        attempt: int = 0,
    ) -> None:
        self.endpoint = endpoint
        self.keys = keys
        self.context = context
        self.attempt = attempt
        self.sent = 0
        """Packets."""
        self.ended: SessionEndedError | None = None
        self.check_at: float | None = None
        """When `check` must be called even if nothing happens, on the monotonic clock."""
        self._wake = wake
        self._mark: int | None = None
        self._progress_at = time.monotonic()

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        """What is wrong with a URL, or with the keys for it."""
        if not endpoint.host or endpoint.port == 0 or endpoint.path.strip("/") or endpoint.query:
            return [
                ("url", f"this must be {endpoint.scheme}://host or {endpoint.scheme}://host:port")
            ]
        return []

    @classmethod
    def unavailable(cls) -> str | None:
        """Why it cannot work on this machine, and the remedy."""
        return None

    @property
    def lossy(self) -> LossyKeys | None:
        return self.keys if isinstance(self.keys, LossyKeys) else None

    @staticmethod
    def resend_window(keys: Any) -> tuple[float, int]:
        """The seconds and octets of acknowledged data that may still be lost in the peer's socket."""
        return 0, 0

    @abstractmethod
    async def open(self) -> None: ...

    async def prove(self) -> None:  # noqa: B027
        """See `Session.prove`. For most, opening is proof enough."""

    @abstractmethod
    async def send(self, parcel: Parcel) -> None: ...

    @abstractmethod
    def acknowledged(self) -> int:
        """How many packets the peer has confirmed, with none missing before them."""

    async def finish(self) -> None:
        """Wait for what is outstanding and end in order."""
        await self.settle()

    @abstractmethod
    async def release(self) -> None:
        """Free everything, finished or not. Never raises."""

    def end(self, cause: SessionEndedError) -> None:
        self.ended = self.ended or cause
        self._wake()

    def check(self) -> None:
        if self.ended:
            raise self.ended
        self.check_progress()

    def progress(self) -> int | None:
        """A number that grows while the peer takes data. None if nothing is outstanding."""
        acknowledged = self.acknowledged()
        return acknowledged if acknowledged < self.sent else None

    def check_progress(self) -> None:
        mark, now = self.progress(), time.monotonic()
        if mark is None or mark != self._mark:
            self._mark, self._progress_at = mark, now
        elif now - self._progress_at > self.keys.timeout:
            raise BrokenError(f"the peer has taken nothing for {self.keys.timeout:g} s")

    async def settle(self) -> None:
        pause = 0.001
        while self.acknowledged() < self.sent:
            self.check()
            await asyncio.sleep(pause := min(2 * pause, 0.05))
