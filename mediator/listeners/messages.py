"""Reading messages from a stream of octets: a connection, a serial line or a dialled meter."""

import asyncio
import ssl
from abc import ABC, abstractmethod
from functools import cached_property

from mediator.listeners.base import PAUSE, Sink
from mediator.listeners.prompter import Prompter
from mediator.wire.framing import Framer, Frames

NOTHING_YET = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_READS_AT_CLOSE = 128


class MessageStream(ABC):
    """Reads one stream whenever it has octets, and has a framer cut them into messages.

    A pause ends a message that the framer still holds. A subclass does the I/O itself, and says
    where the messages go and what follows when the stream ends.
    """

    is_line: bool
    """A line may start inside a message and carry noise. Its meter can be switched off and on while
    it stays open, so it is prompted again and again."""

    def __init__(self, sink: Sink, descriptor: int, sender: tuple[str, int]) -> None:
        self.sender = sender
        self.prompter = Prompter(sink, sender, self.write, repeats=self.is_line)
        self.has_spoken = False
        self._sink, self._descriptor = sink, descriptor
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._loop.add_reader(descriptor, self.read)

    @cached_property
    def framer(self) -> Framer:
        """It is made at the first octets, when the configuration's meters are in force."""
        return self._sink.framer(self.sender if self.is_line else None)

    @abstractmethod
    def receive(self) -> bytes:
        """Return the octets that wait, or none at the end of the stream. Raises OSError."""

    @abstractmethod
    def write(self, octets: bytes) -> None:
        """Say something to the meter, unless it has stopped reading."""

    @abstractmethod
    def pass_on(self, frames: Frames) -> None: ...

    @abstractmethod
    def ended(self, error: OSError | None) -> None:
        """The stream has failed, or without an error it has ended in order."""

    def read(self) -> bool:
        """Read once, and return whether there may be more."""
        try:
            octets = self.receive()
        except NOTHING_YET:
            return False
        except OSError as error:
            self.ended(error)
            return False
        if not octets:
            self.ended(None)
            return False
        self.has_spoken = True
        self._cancel_timer()
        self.pass_on(self.framer.feed(octets))
        if self.framer.buffer:
            self._timer = self._loop.call_later(PAUSE, self._pause)
        return True

    def drain(self) -> None:
        """Read what has already arrived, but not for ever."""
        for _ in range(_READS_AT_CLOSE):
            if not self.read():
                return

    def stop(self) -> None:
        """Pass on what the framer still holds, and read no more. The descriptor stays open."""
        self._cancel_timer()
        self.pass_on(self.framer.finish())
        self.prompter.stop()
        self._loop.remove_reader(self._descriptor)

    def _pause(self) -> None:
        self.pass_on(self.framer.pause())

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
