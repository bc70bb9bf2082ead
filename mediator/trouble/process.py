"""The outlet of a running process: its log, its health and its clock."""

import asyncio
import time
from collections.abc import Callable

import structlog

from mediator.trouble import health, of_meters
from mediator.trouble.reporter import Details, Occurrence, Reporter

_log = structlog.get_logger()


class _Process:
    mutes = True

    def now(self) -> float:
        return time.monotonic()

    def later(self, seconds: float, call: Callable[[], None]) -> None:
        asyncio.get_running_loop().call_later(seconds, call)

    def log(self, level: str, event: str, details: Details) -> None:
        getattr(_log, level)(event, **details)

    def degrade(self, subject: str, cause: str, count: int) -> None:
        health.note(subject, cause, count)

    def show_on_page(self, occurrence: Occurrence) -> None:
        of_meters.note(occurrence)


PROCESS = _Process()
report = Reporter(PROCESS).report
"""This reports for code that has no reporter of its own, as it is about no listener or output."""
