"""A Transport Session (RFC 7011): an encoder joined to a transport, and what has got across."""

import asyncio
import contextlib
import math
import re
import time
from abc import ABC, abstractmethod
from collections import deque

from mediator.model.state import Entry
from mediator.notation.endpoint import Endpoint
from mediator.outputs.context import Context
from mediator.outputs.errors import BrokenError, RefusalError, RenewalError, SessionEndedError
from mediator.outputs.parcel import Parcel
from mediator.outputs.settings import OutputSettings
from mediator.outputs.transports import TRANSPORTS
from mediator.outputs.transports.base import Watcher
from mediator.system import clock

_SLICE = 48 * 1024
_GREETING_POLL = 0.05
_SET_BACK = 60_000
_WEB_SERVER = re.compile(rb"\s*(HTTP/\d|<!doctype html|<html)", re.IGNORECASE)
"""Its kernel acknowledges whatever it is sent, and then it closes in order."""


class Session(ABC):
    """One connection or file, from its opening to its end, as its output sees it.

    Its methods raise SessionEndedError or OSError when the session is over.
    """

    octets = 0
    """So many octets have been acknowledged."""
    resend_windows: tuple[tuple[float, int], tuple[float, int]]
    """These are known once it is open. `Transport` describes them."""

    @property
    def holds_for(self) -> float:
        """Return for how many seconds it keeps packets back of its own accord."""
        return 0

    @abstractmethod
    async def open(self) -> None: ...

    @abstractmethod
    async def prove(self) -> None:
        """Make sure that the peer is there, before a working standby is left for it."""

    @abstractmethod
    async def send(self, entries: list[Entry]) -> None: ...

    @abstractmethod
    async def tend(self) -> None:
        """Notice an ended session and do what is due."""

    async def caught_up(self) -> None:  # noqa: B027
        """Do what must wait until no record does."""

    @property
    def due(self) -> float:
        """Return when to call `tend` again, if ever."""
        return math.inf

    @abstractmethod
    def unacknowledged(self) -> int | None:
        """Return the first position that was given to `send` and is not confirmed."""

    @abstractmethod
    async def settle(self) -> None:
        """Wait until all that was sent is acknowledged."""

    async def outlives_refusal(self) -> bool:
        """After a RefusalError, tell whether the connection can still be used. If so, what is
        unacknowledged now stays so, and `resume` must follow."""
        return False

    def resume(self) -> None:  # noqa: B027
        """Forget all that is unacknowledged, so that it can be sent again."""

    @abstractmethod
    async def finish(self) -> None: ...

    @abstractmethod
    async def release(self) -> None: ...


class SingleSession(Session):
    """Encodes entries, hands the packets to a transport, and turns its acknowledgements back into
    positions in the journal."""

    def __init__(
        self,
        settings: OutputSettings,
        endpoint: Endpoint,
        context: Context,
        watcher: Watcher,
        attempt: int,
    ) -> None:
        encoder, transport = settings.encoder, TRANSPORTS[endpoint.scheme]
        if transport.takes_bodies:
            encoder = encoder.for_bodies()
        self._watcher = watcher
        self._transport = transport(
            endpoint, transport.Keys.among(settings), context, self, attempt
        )
        self._encoder = encoder(
            encoder.Keys.among(settings), context, self._transport.max_packet, transport.standalone
        )
        self._transport.document = self._encoder
        self._outstanding: deque[tuple[int, int, Parcel]] = deque()
        """These parcels are not acknowledged. Each has the packets before it, and its octets."""
        present = context.gateway.present
        self._domain_watchers = present.domain_watchers if present else set()
        self._packets = 0
        self._has_heard = False
        self._correction = clock.correction()
        self._final: int | None = None
        """Once sending has ended, so many packets were acknowledged in the end."""

    def wake(self) -> None:
        self._watcher.wake()

    def stalled(self, seconds: float) -> None:
        self._watcher.stalled(seconds)

    def heard(self, octets: bytes) -> None:
        if not self._has_heard and _WEB_SERVER.match(octets):
            raise BrokenError(
                "a web server answers, and no collector; check the port, and that no captive "
                "portal holds the uplink"
            )
        self._has_heard = True
        self._encoder.heard(octets, time.monotonic())

    async def open(self) -> None:
        if cause := self._transport.unavailable():
            raise BrokenError(cause)
        await self._transport.open()
        self.resend_windows = self._transport.resend_windows
        self._header = self._encoder.header if self._transport.wants_header else b""
        await self._greet()
        self._domain_watchers.add(self._released)

    @property
    def holds_for(self) -> float:
        return self._transport.holds_for

    async def _greet(self) -> None:
        """Greeting is a part of opening, so that records wait in the journal meanwhile."""
        self._encoder.greet(parcel := Parcel([]), time.monotonic())
        await self._dispatch(parcel)
        while time.monotonic() < self._encoder.ready_at:
            await asyncio.sleep(_GREETING_POLL)
            self._transport.check()
        self._encoder.greeted()

    async def prove(self) -> None:
        await self._transport.prove()

    async def send(self, entries: list[Entry]) -> None:
        parcel = Parcel(entries)
        wall, now = clock.today(), time.monotonic()
        try:
            for entry in entries:
                self._encoder.encode(entry, parcel, wall, now)
        except RenewalError:
            await self._dispatch(parcel)
            raise
        except Exception as error:
            # A bug in a format must not let the cursor pass what it failed on.
            unsent = [data_set for entry in entries for data_set in entry.data_sets]
            self._outstanding.append((self._packets, 0, Parcel(entries, data_sets=unsent)))
            if isinstance(error, MemoryError):
                raise
            raise RefusalError(f"the format met a bug; please report it: {error!r}") from None
        await self._dispatch(parcel)

    async def _dispatch(self, parcel: Parcel) -> None:
        if self._header and parcel.packets:
            parcel.packets[0], self._header = self._header + parcel.packets[0], b""
        octets = sum(map(len, parcel.packets))
        if parcel.data_sets and parcel.entries:
            self._outstanding.append((self._packets, octets, parcel))
        self._packets += len(parcel.packets)
        if 0 < octets <= _SLICE:
            await self._transport.send(parcel)
            return
        for number, part in enumerate(parcel.slices(_SLICE, octets)):
            if number and self._encoder.context.must_stop():
                raise RenewalError("the output is stopping")
            await self._transport.send(part)

    async def tend(self) -> None:
        self._transport.check()
        # Export Time must not go back within a session, and would stand still until it is reached.
        correction = clock.correction()
        if correction < self._correction - _SET_BACK:
            raise RenewalError("the clock was set back")
        self._correction = max(self._correction, correction)
        encoder = self._encoder
        if encoder.refresh_at is not None and (now := time.monotonic()) >= encoder.refresh_at:
            encoder.refresh(parcel := Parcel([]), clock.today(), now)
            await self._dispatch(parcel)

    def _released(self, domain: int) -> None:
        self._encoder.released(domain)
        if self._encoder.in_doubt:
            self.wake()

    async def caught_up(self) -> None:
        if self._encoder.in_doubt:
            self._encoder.withdraw(parcel := Parcel([]), clock.today())
            await self._dispatch(parcel)
            if self._encoder.in_doubt:
                await asyncio.sleep(0)  # The listeners come first.
                self.wake()

    @property
    def due(self) -> float:
        return min(self._encoder.refresh_at or math.inf, self._transport.check_at or math.inf)

    def unacknowledged(self) -> int | None:
        if not self._outstanding:
            return None
        confirmed = self._transport.acknowledged() if self._final is None else self._final
        while self._outstanding:
            before, octets, parcel = self._outstanding[0]
            if confirmed < before + len(parcel.data_sets):
                # Finding the very Data Set takes a search, which only the end of a session is worth.
                return parcel.position(0 if self._final is None else max(0, confirmed - before))
            self.octets += octets
            self._outstanding.popleft()
        return None

    async def settle(self) -> None:
        await self._transport.settle()

    async def outlives_refusal(self) -> bool:
        if await self._transport.outlives_refusal():
            self._final = self._transport.acknowledged()
        return self._final is not None

    def resume(self) -> None:
        self._transport.resume()
        self._outstanding.clear()
        self._packets, self._final = self._transport.sent, None

    async def finish(self) -> None:
        await self._transport.finish()

    async def release(self) -> None:
        self._domain_watchers.discard(self._released)
        self._transport.ended = self._transport.ended or SessionEndedError()
        self._final = self._transport.acknowledged() if self._outstanding else 0
        with contextlib.suppress(Exception):  # What a library raises now can end nothing more.
            await self._transport.release()
