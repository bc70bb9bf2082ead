"""Asking a device at an interval: when it is asked, and what becomes of its answer or its silence.

A poller holds a socket only while it waits for an answer, and each has a task of its own. So an
idle device costs no descriptor, and a dead one delays no other.
"""

import asyncio
import hashlib
import socket
import time
from abc import abstractmethod
from typing import Annotated, Any

from pydantic import AfterValidator

from mediator.listeners.base import Listener, Sink, Site
from mediator.listeners.network import ip_literal, needs_interface
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.notation.settings import Interval
from mediator.notation.text import printable
from mediator.system import clock
from mediator.system.causes import in_words
from mediator.system.dialler import Pace
from mediator.system.loop import start_task
from mediator.trouble import kinds
from mediator.wire.errors import MalformedError

_LONGEST_CAUSE = 300


class PollError(Exception):
    """The device has answered, but without readings. The text is for the operator."""


def next_slot(url: str, interval: float, wall: float) -> float:
    """Return the seconds from the time of day `wall` until this URL's place in the interval.

    The place depends on nothing but the URL and the interval, so a restart does not move it.
    """
    share = int.from_bytes(hashlib.blake2s(url.encode(), digest_size=4).digest()) / 2**32
    return (share * interval - wall) % interval


class Turns:
    """Gives out the times for polls that are made ahead of their slots, at most one a second."""

    def __init__(self) -> None:
        self._free_at = 0.0

    def take(self, now: float, slot: float) -> float:
        """Return the next free turn, unless the poller's own slot comes sooner."""
        turn = max(now, self._free_at)
        if slot <= turn:
            return slot
        self._free_at = turn + 1
        return turn


_TURNS = Turns()


def _often_enough(seconds: float) -> float:
    if seconds < 0.1:
        raise ValueError("this must be at least 100ms")
    return seconds


class Poller(Listener):
    """Asks one device at every interval, and hands the body of its answer to the sink."""

    class Keys(Listener.Keys):
        poll: Annotated[Interval, AfterValidator(_often_enough)] | None = None
        """Ask the device at the URL so often with a GET, instead of listening there."""
        timeout: Interval = 30
        """How long one poll may take in all."""

    keys: Keys
    activity = "polling"
    has_framers = False

    def __init__(self, site: Site, sink: Sink, inherited: socket.socket | None = None) -> None:
        super().__init__(site, sink, inherited)
        self.cause: str | None = None
        """If the last poll has brought no readings, this says why. Unlike `trouble`, it leaves
        health as it is."""
        self.answered_at: int | None = None
        """The last good answer came at this time of the gateway's own clock."""
        self.waits_for = ""
        """A poll that times out now gives this as what it has not had."""

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        address = ip_literal(endpoint.host or "::")
        if (address and (address.is_unspecified or address.is_multicast)) or endpoint.port == 0:
            example = f"{endpoint.scheme}://[fd00::17]/sensors"
            return [("url", f"with poll this must name one device, as in {example}")]
        if address and needs_interface(address) and "%" not in endpoint.host:
            return [("url", f"a link-local address needs its interface, as in [{address}%lowpan0]")]
        return []

    @abstractmethod
    async def ask(self) -> bytes:
        """Return the body of the device's answer. Raises OSError, PollError, or MalformedError for
        a body that is refused."""

    @property
    def sender(self) -> tuple[str, int]:
        """A name's address may change, so such a device is known as `//NAME:PORT`."""
        host, port = self.endpoint.host, self.endpoint.port or 0
        if not (address := ip_literal(host)):
            return f"//{host}:{port}", 0
        return str(getattr(address, "ipv4_mapped", None) or host), port

    def open(self) -> None:
        assert self.keys.poll
        self._interval, self._pace = self.keys.poll, Pace(self.keys.poll)
        slot = next_slot(self.endpoint.in_full, self._interval, clock.wall() / 1000)
        self._phase = self._pace.not_before = time.monotonic() + slot
        self._ask_soon()
        self._task = start_task(self._run())

    def reload(self) -> None:
        """Ask a failing device again soon, since the operator may just have mended something."""
        if self.cause:
            self._ask_soon()

    def close(self, *, drain: bool = True) -> None:
        self._task.cancel()

    def _ask_soon(self) -> None:
        turn = _TURNS.take(time.monotonic(), self._pace.not_before)
        self._pace.hurry()  # This wakes the task, which then waits for the new time.
        self._pace.not_before = turn

    async def _run(self) -> None:
        while True:
            while self._pace.left:
                await Pace.until_one_is_due([self._pace])
            # A slot that comes within half an interval, or while the device is awaited, is left out.
            earliest = time.monotonic() + self._interval / 2
            self._note(await self._poll())
            earliest = max(earliest, time.monotonic())
            self._pace.not_before = earliest + (self._phase - earliest) % self._interval

    async def _poll(self) -> str | None:
        """Return the cause if there are no readings."""
        self.waits_for = "no answer"
        try:
            async with asyncio.timeout(self.keys.timeout):
                body = await self.ask()
            if not body:
                raise PollError("the answer is empty")
        except MalformedError as error:
            self.sink.reject(self.sender[0], error.reason, error)
            return f"the answer is refused for {error.reason}: {error}"
        except TimeoutError:
            return self._tell(f"{self.waits_for} within {self.keys.timeout:g} s")
        except (OSError, PollError) as error:
            return self._tell(in_words(error))
        except Exception as error:
            self.sink.survive(error)
            return "the poll met a bug"
        if refusal := await self.sink.take_body(self.sender, body):
            return f"the answer is refused for {refusal.reason}: {refusal.cause}"
        return None

    def _tell(self, cause: str) -> str:
        url, cause = str(self.endpoint), printable(cause[:_LONGEST_CAUSE])
        self.sink.tell(kinds.POLL_FAILED, self.sender[0], topic=url + cause, url=url, cause=cause)
        return cause

    def _note(self, cause: str | None) -> None:
        if not cause:
            self.answered_at = clock.now()
            if self.cause:
                url = str(self.endpoint)
                self.sink.tell(kinds.POLL_ANSWERED, self.sender[0], topic=url, url=url)
        self.cause = cause
