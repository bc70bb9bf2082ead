"""An exception that nothing expected. In our own code it may have left a socket or a timer unarmed,
so it ends the process, for the supervisor to start it anew. In a library's it can cost only one
connection, whose timeout ends it."""

import asyncio
import contextlib
import os
import signal
import threading
import traceback
from typing import Any

import structlog

from mediator.trouble import kinds
from mediator.trouble.process import report

_ENDS_WITHIN = 60

log = structlog.get_logger()


class BugError(Exception):
    """It has been logged."""


def survived(what: str, error: BaseException) -> None:
    """Report a bug for a caller that is known to be sound afterwards. After a MemoryError no caller
    is, so that is raised again."""
    if isinstance(error, MemoryError):
        raise error
    report(kinds.BUG_SURVIVED, topic=what, what=what, exc_info=error)


def watch() -> asyncio.Future[None]:
    """Return a future that fails with BugError at the first bug in any callback, task or thread."""
    loop = asyncio.get_running_loop()
    found: asyncio.Future[None] = loop.create_future()

    def end(error: BaseException | None) -> None:
        if found.done():
            return
        signal.alarm(_ENDS_WITHIN)  # The orderly stop may be stuck too.
        try:
            report(kinds.FATAL_BUG, exc_info=error)
            found.set_exception(BugError(f"ended by an unexpected error: {error!r}"))
        except MemoryError:
            os._exit(1)

    def in_loop(_: object, context: dict[str, Any]) -> None:
        error = context.get("exception")
        if isinstance(error, MemoryError) or _is_ours(error):
            end(error)
        elif error and "handle" in context:
            report(kinds.LIBRARY_FAILED, count=1, cause=f"{error!r:.200}")
        else:  # It is from a library's own task or connection, whose end reaches us in other ways.
            log.debug(context["message"], cause=repr(error))

    def in_thread(arguments: threading.ExceptHookArgs) -> None:
        with contextlib.suppress(RuntimeError):  # The loop may have ended.
            loop.call_soon_threadsafe(end, arguments.exc_value)

    loop.set_exception_handler(in_loop)
    threading.excepthook = in_thread
    return found


def _is_ours(error: BaseException | None) -> bool:
    """Tell whether the callback or task that has raised is our own. The loop's frames come first."""
    for frame, _ in traceback.walk_tb(error.__traceback__ if error else None):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("asyncio", "uvloop"):
            return bool(package == "mediator")
    return False
