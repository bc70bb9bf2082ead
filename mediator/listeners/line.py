"""One stream that the daemon opens itself. It may start inside a message, and carry noise."""

import os
from abc import abstractmethod

from mediator.listeners.base import Listener
from mediator.listeners.messages import MessageStream
from mediator.wire.framing import Frames

_READ = 4096


class Line(MessageStream):
    """The one stream of a `LineListener`. Its messages are passed on at once."""

    is_line = True

    def __init__(self, listener: "LineListener", descriptor: int, sender: tuple[str, int]) -> None:
        super().__init__(listener.sink, descriptor, sender)
        self._listener, self._unsent = listener, b""
        self.prompter.start()

    def receive(self) -> bytes:
        return os.read(self._descriptor, _READ)

    def ended(self, error: OSError | None) -> None:
        self._loop.remove_reader(self._descriptor)
        if self._listener.line is self:  # Otherwise the listener is already closing it.
            self._listener.lost(error)

    def pass_on(self, frames: Frames) -> None:
        for _, reply in self._listener.deliver([(self.sender, frames)]):
            self.prompter.say(reply)

    def write(self, octets: bytes) -> None:
        if not self._unsent:  # A meter that does not read is told no more.
            self._unsent = octets
            self._loop.add_writer(self._descriptor, self._on_writable)

    def _on_writable(self) -> None:
        try:
            self._unsent = self._unsent[os.write(self._descriptor, self._unsent) :]
        except BlockingIOError:
            return
        except OSError:  # Reading will find that the stream has ended.
            self._unsent = b""
        if not self._unsent:
            self._loop.remove_writer(self._descriptor)

    def stop(self) -> None:
        super().stop()
        self._loop.remove_writer(self._descriptor)


class LineListener(Listener):
    """A listener that has one stream, which is its meter."""

    line: Line | None = None

    @abstractmethod
    def lost(self, error: OSError | None) -> None:
        """The line has failed, or without an error it has ended."""

    def prompt(self) -> None:
        if self.line:
            self.line.prompter.start()

    def close(self, *, drain: bool = True) -> None:
        line, self.line = self.line, None
        if line:
            if drain:
                line.drain()
            line.stop()
