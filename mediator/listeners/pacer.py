"""Spreading a burst of work over several turns of the event loop."""

import asyncio
import time
from collections import deque
from collections.abc import Callable

_SLICE = 0.004


class Pacer:
    """Makes calls in their order, for a few milliseconds in each turn of the loop.

    The loop itself serves all ready sockets in one turn. A thousand TLS handshakes at once would
    then keep every other listener waiting for seconds.
    """

    def __init__(self) -> None:
        self._calls: deque[Callable[[], None]] = deque()
        self._is_due = False

    def soon(self, call: Callable[[], None]) -> None:
        self._calls.append(call)
        self._schedule()

    def _schedule(self) -> None:
        if self._calls and not self._is_due:
            self._is_due = True
            asyncio.get_running_loop().call_soon(self._work)

    def _work(self) -> None:
        until = time.monotonic() + _SLICE
        self._calls.popleft()()
        while self._calls and time.monotonic() < until:
            self._calls.popleft()()
        self._is_due = False
        self._schedule()
