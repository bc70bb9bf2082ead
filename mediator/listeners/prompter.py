"""Speaking first on a stream, for a meter that sends nothing until it is asked."""

import asyncio
import time
from collections.abc import Callable

from mediator.listeners.base import PAUSE, Sink

_FIRST_AFTER = 2 * PAUSE
"""Time for a meter that needs no asking to show it. One that never reads would close with a reset,
and drop what it has yet to send, if a prompt lay unread in its socket."""
_REPEAT_EVERY = 5


class Prompter:
    """All that is written to one stream: prompts, and answers to what it has sent."""

    def __init__(
        self, sink: Sink, sender: tuple[str, int], write: Callable[[bytes], None], *, repeats: bool
    ) -> None:
        """It `repeats` where the meter can be switched on and off while the stream stays open."""
        self._sink, self._sender, self._write, self._repeats = sink, sender, write, repeats
        self._said, self._since = b"", time.monotonic()
        self._timer: asyncio.TimerHandle | None = None

    def start(self, after: float = _FIRST_AFTER) -> None:
        self.stop()
        self._timer = asyncio.get_running_loop().call_later(after, self._prompt)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def say(self, octets: bytes) -> None:
        self._said, self._since = octets, time.monotonic()
        self._write(octets)

    def _prompt(self) -> None:
        prompt = self._sink.prompt(self._sender, time.monotonic() - self._since)
        if prompt and prompt != self._said:
            self.say(prompt)
        if self._repeats:
            self._said, self._since = b"", time.monotonic()
            self.start(_REPEAT_EVERY)
