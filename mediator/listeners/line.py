"""One stream that the daemon opens itself. It may start inside a message, and carry noise."""

import asyncio
import contextlib
import os
from abc import abstractmethod
from functools import cached_property

from mediator.listeners.base import PAUSE, Listener
from mediator.listeners.prompter import Prompter
from mediator.wire.framing import Framer, Frames

_READ = 4096
_READS_AT_CLOSE = 128


class Line:
    def __init__(self, listener: "LineListener", descriptor: int, sender: tuple[str, int]) -> None:
        self._listener, self._descriptor, self._sender = listener, descriptor, sender
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._unsent = b""
        self.has_spoken = False
        self.prompter = Prompter(listener.sink, sender, self._write, repeats=True)
        self.prompter.start()
        self._loop.add_reader(descriptor, self._on_readable)

    @cached_property
    def _framer(self) -> Framer:
        """Made at the first octets, when the configuration's meters are in force."""
        return self._listener.sink.framer(self._sender)

    def _on_readable(self) -> None:
        try:
            if self._read():
                return
            cause = None
        except BlockingIOError:
            return
        except OSError as error:
            cause = error
        self._loop.remove_reader(self._descriptor)
        self._listener.lost(cause)

    def _read(self) -> bool:
        octets = os.read(self._descriptor, _READ)
        self.has_spoken |= bool(octets)
        if self._timer:
            self._timer.cancel()
        self._pass_on(self._framer.feed(octets))
        if self._framer.buffer:
            self._timer = self._loop.call_later(PAUSE, self._pause)
        return bool(octets)

    def _pause(self) -> None:
        self._pass_on(self._framer.pause())

    def _pass_on(self, frames: Frames) -> None:
        for _, reply in self._listener.deliver([(self._sender, frames)]):
            self.prompter.say(reply)

    def _write(self, octets: bytes) -> None:
        if not self._unsent:  # one that does not read is told no more
            self._unsent = octets
            self._loop.add_writer(self._descriptor, self._on_writable)

    def _on_writable(self) -> None:
        try:
            self._unsent = self._unsent[os.write(self._descriptor, self._unsent) :]
        except BlockingIOError:
            return
        except OSError:  # reading finds that the stream has ended
            self._unsent = b""
        if not self._unsent:
            self._loop.remove_writer(self._descriptor)

    def close(self, *, drain: bool) -> None:
        """The descriptor stays open, for its owner to close."""
        with contextlib.suppress(OSError):
            for _ in range(_READS_AT_CLOSE * drain):
                if not self._read():
                    break
        if self._timer:
            self._timer.cancel()
        self._pass_on(self._framer.finish())
        self.prompter.stop()
        self._loop.remove_reader(self._descriptor)
        self._loop.remove_writer(self._descriptor)


class LineListener(Listener):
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
            line.close(drain=drain)
