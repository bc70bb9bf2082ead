"""The way from the log to standard error, on which nobody waits.

Standard error may be a file on a card that hangs, or a pipe that nobody reads. So a thread does the
writing, and the lines wait for it in a queue of a fixed size. Those that find no room are counted.
"""

import os
import select
import threading
import time

from mediator.trouble import kinds
from mediator.trouble.process import report

_ROOM = 256 * 1024
_PATIENCE = 3
_STDERR = 2


class LogQueue:
    """Takes lines from any thread. Its own thread starts with the first of them."""

    def __init__(self) -> None:
        self.left_out = 0
        """So many lines have found no room, or could not be written."""
        self._reported = 0
        self._waiting = bytearray()
        self._writing_since: float | None = None
        # The lock is re-entrant, because the garbage collector may log a warning at any moment.
        self._changed = threading.Condition(threading.RLock())
        self._thread = threading.Thread(target=self._work, name="log", daemon=True)
        self._failure: str | None = None

    @property
    def trouble(self) -> str | None:
        """Say why the log is not being written, while it is not."""
        since = self._writing_since
        if since is not None and (seconds := time.monotonic() - since) > _PATIENCE:
            return f"standard error has taken nothing for {seconds:.0f} s"
        return self._failure

    def put(self, line: str) -> None:
        octets = f"{line}\n".encode(errors="backslashreplace")
        with self._changed:
            is_full = self._waiting and len(self._waiting) + len(octets) > _ROOM
            # The thread's own line says how many were left out, so it must not be one of them.
            if is_full and threading.current_thread() is not self._thread:
                self.left_out += 1
                return
            self._waiting += octets
            self._changed.notify_all()
            if self._thread.ident is None:
                self._thread.start()

    def drain(self) -> None:
        """Give the thread a moment to write what is left, before the process ends."""
        with self._changed:
            self._changed.wait_for(
                lambda: not self._waiting and self._writing_since is None, _PATIENCE
            )

    def _work(self) -> None:
        while True:
            with self._changed:
                self._writing_since = None
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting)
                octets, self._waiting = self._waiting, bytearray()
                self._writing_since = time.monotonic()
            self._write(octets)
            if not self._failure and (count := self.left_out - self._reported):
                self._reported += count
                report(kinds.LINES_LEFT_OUT, count=count, lines=count)

    def _write(self, octets: bytearray) -> None:
        self._failure = None
        while octets:
            try:
                del octets[: os.write(_STDERR, octets)]
                self._writing_since = time.monotonic()
            except BlockingIOError:
                select.select([], [_STDERR], [])
            except OSError as error:
                self._failure = error.strerror
                with self._changed:
                    self.left_out += octets.count(b"\n")
                return


LOG_QUEUE = LogQueue()
