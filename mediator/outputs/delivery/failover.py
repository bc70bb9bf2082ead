"""Choosing among an output's URLs: its own first, and the standbys in their order."""

import asyncio
import time

from mediator.outputs.context import Context
from mediator.outputs.delivery.destination import Connected, Destination, connect, find
from mediator.outputs.delivery.route import Route
from mediator.outputs.errors import BrokenError

_MOST_DOUBLINGS = 8


class Failover:
    """Watches the other destinations during a session.

    It keeps dialling those that are preferred to the present one, and looks for a standby when the
    present one is slow. With a single URL it has nothing to do.

    It is the `Watcher` of each session, so transports call its `wake` and `stalled`.
    """

    def __init__(self, route: Route, context: Context, woken: asyncio.Event) -> None:
        self.destinations = [Destination(route, each, context, self) for each in route.endpoints]
        self.preferred: asyncio.Task[Connected] | None = None
        """Once this is done, the present session should make way for its result."""
        self.left_as_slow = 0
        """So many peers in a row were left for being slow, since the backlog was last empty."""
        self._timeout: float = route.settings.timeout
        self._woken = woken
        self._later: list[Destination] = []
        self._standby: asyncio.Task[float] | None = None

    def begin(self, destination: Destination) -> None:
        """A session with this destination starts."""
        at = self.destinations.index(destination)
        self._later = self.destinations[at + 1 :]
        if at:
            self.preferred = asyncio.create_task(connect(self.destinations[:at], prove=True))
            self.preferred.add_done_callback(lambda _: self.wake())

    def end(self) -> Connected | None:
        """The session is over. Return one with a preferred destination, if that has come up."""
        better = self.preferred.result() if self.preferred and self.preferred.done() else None
        for probe in filter(None, (self.preferred, self._standby)):
            probe.cancel()
        self.preferred, self._standby, self._later = None, None, []
        return better

    def wake(self) -> None:
        self._woken.set()

    def stalled(self, seconds: float) -> None:
        """A peer that is merely slow is left only for one that is there. If that is slow too, each
        gets twice as long as the one before, so that they do not take turns for ever."""
        timeout, standby = self._timeout, self._standby
        if seconds <= timeout * 2**self.left_as_slow:
            return
        is_found = standby and standby.done() and time.monotonic() < standby.result() + timeout
        if is_found or (self.preferred and self.preferred.done()):
            self.left_as_slow = min(self.left_as_slow + 1, _MOST_DOUBLINGS)
            raise BrokenError(f"the peer has taken nothing for {seconds:.0f} s")
        if self._later and (standby is None or standby.done()):
            self._standby = asyncio.create_task(find(self._later))
