"""The event loop: uvloop where it is installed, and asyncio's own elsewhere."""

import asyncio
import importlib.util
from collections.abc import Coroutine
from typing import Any, TypeVar

_Result = TypeVar("_Result")


def run_loop(main: Coroutine[Any, Any, _Result]) -> _Result:
    if importlib.util.find_spec("uvloop") is None:
        return asyncio.run(main)
    import uvloop  # noqa: PLC0415

    return uvloop.run(main)


def start_task(work: Coroutine[Any, Any, _Result]) -> asyncio.Task[_Result]:
    """Start a task that nobody waits for. A bug in it is raised in the loop, and ends the process."""
    task = asyncio.create_task(work)
    task.add_done_callback(lambda done: done.cancelled() or done.result())
    return task
