"""Trying again until something answers: a collector, a meter that is dialled, or a listener's port."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar

from mediator.system.garbage import GARBAGE

T = TypeVar("T")


class Pace:
    """When one peer may next be tried. The wait grows by a factor, from `first` up to `longest`
    seconds."""

    def __init__(self, first: float, longest: float = 0, factor: float = 2) -> None:
        self.wait = self._first = first
        """The next failure is followed by so many seconds."""
        self.not_before = 0.0
        """This is a time on the monotonic clock."""
        self._longest, self._factor = max(first, longest), factor
        self._sleepers: set[asyncio.Event] = set()

    @property
    def left(self) -> float:
        """Return the seconds until the next attempt is due."""
        return max(0.0, self.not_before - time.monotonic())

    def back_off(self) -> None:
        """Start the wait, and make the one after it longer."""
        self.wait_for(self.wait)
        self.wait = min(self._factor * self.wait, self._longest)

    def wait_for(self, seconds: float) -> None:
        self.not_before = time.monotonic() + seconds

    def start_over(self) -> None:
        """Make the next wait the shortest again, since the peer has worked."""
        self.wait = self._first

    def hurry(self) -> None:
        """End the present wait."""
        self.not_before = 0
        for each in self._sleepers:
            each.set()

    @staticmethod
    async def until_one_is_due(paces: list["Pace"]) -> None:
        """It may return a little early, as the loop's clock is coarser than ours."""
        woken = asyncio.Event()
        timer = asyncio.get_running_loop().call_later(
            max(min(each.left for each in paces), 0.001), woken.set
        )
        for each in paces:
            each._sleepers.add(woken)
        try:
            await woken.wait()
        finally:
            timer.cancel()
            for each in paces:
                each._sleepers.discard(woken)


async def dial(attempts: Mapping[Pace, Callable[[], Awaitable[T | None]]]) -> T:
    """Make each attempt when its pace allows, in their order, and return the first result.

    An attempt that fails reports why and returns None. This goes on for however long it takes.
    """
    while True:
        for pace, attempt in attempts.items():
            if not pace.left:
                GARBAGE.note_attempt()
                if (result := await attempt()) is not None:
                    return result
                pace.back_off()
        await Pace.until_one_is_due(list(attempts))
