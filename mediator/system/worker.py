"""A thread for calls that wait on a disk, so that the event loop never does."""

import asyncio
import atexit
import contextlib
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_ONCE, _LAST_WAIT = "once", 3


class Worker:
    """Runs calls in order. Unlike an executor's, its thread cannot keep the process from ending."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._busy_since: float | None = None
        threading.Thread(target=self._work, name=name, daemon=True).start()

    @property
    def busy_for(self) -> float:
        """Return for how many seconds the present call has run, or 0."""
        since = self._busy_since
        return 0 if since is None else time.monotonic() - since

    async def run(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        future: Future[T] = Future()
        self._jobs.put((future, lambda: function(*args, **kwargs)))
        return await asyncio.wrap_future(future)

    def close(self, last: Callable[[], object] | None = None) -> None:
        """End the thread after the calls that wait, and a last one that nobody waits for."""
        if last:
            self._jobs.put((Future(), last))
        self._jobs.put(None)

    def _work(self) -> None:
        while job := self._jobs.get():
            self._busy_since = time.monotonic()
            with contextlib.suppress(RuntimeError):  # The loop that asked may have been closed.
                self._do(*job)
            self._busy_since = None
            del job

    @staticmethod
    def _do(future: Future[Any], call: Callable[[], Any]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                result = call()
            except Exception as error:
                future.set_exception(error)
            else:
                future.set_result(result)


async def in_thread(function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Make one call in a thread of its own. If it hangs, the process can still end."""
    with contextlib.closing(Worker(_ONCE)) as worker:
        return await worker.run(function, *args, **kwargs)


@atexit.register
def _let_calls_end() -> None:
    """OpenSSL frees its tables at the exit, and a thread that is loading certificates just then
    would crash the process."""
    deadline = time.monotonic() + _LAST_WAIT
    for thread in threading.enumerate():
        if thread.name == _ONCE:
            thread.join(max(0, deadline - time.monotonic()))
