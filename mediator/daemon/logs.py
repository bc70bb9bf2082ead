"""Logging to standard error: for a terminal, for journald, or as JSON."""

import contextlib
import logging
import os
import sys
from collections.abc import Callable
from typing import Any

import structlog
from structlog.typing import EventDict, Processor

from mediator.notation.text import printable

_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}


class _Unescaped(str):
    """The renderer quotes a value with `repr`, which would escape a joiner or a no-break space."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "'" + self.replace("\\", "\\\\").replace("'", "\\'") + "'"


def _shown(text: str) -> str:
    text = printable(text)
    return text if text.isprintable() else _Unescaped(text)


def _escape(_: Any, __: str, event: EventDict) -> EventDict:
    return {
        k: _shown(v) if isinstance(v, str) and k != "exception" else v for k, v in event.items()
    }


def _is_journald() -> bool:
    with contextlib.suppress(OSError):
        found = os.fstat(2)
        return os.environ.get("JOURNAL_STREAM") == f"{found.st_dev}:{found.st_ino}"
    return False


def _write_now(line: str) -> None:
    with contextlib.suppress(OSError):  # A full disk or a closed pipe must not stop a command.
        sys.stderr.write(line + "\n")
        sys.stderr.flush()


class _Lines:
    """What structlog takes for a logger. Every level goes the same way."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self.debug = self.info = self.warning = self.error = self.critical = write


class _Forward(logging.Handler):
    """Libraries' warnings join our own log."""

    def emit(self, record: logging.LogRecord) -> None:
        level = min(record.levelno // 10 * 10, logging.ERROR)
        details = {"exc_info": record.exc_info} if record.exc_info else {}
        structlog.get_logger().log(level, record.getMessage(), library=record.name, **details)


def configure(
    level: str = "info", style: str = "text", write: Callable[[str], None] = _write_now
) -> None:
    """Each line goes to `write`. By default the caller waits until it is written."""
    lines = _Lines(write)
    journald = _is_journald()
    render: Processor = structlog.processors.JSONRenderer()
    processors: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.format_exc_info,
    ]
    if style == "json" or not journald:
        processors.append(
            structlog.processors.TimeStamper(
                "iso" if style == "json" else "%Y-%m-%d %H:%M:%S", utc=style == "json"
            )
        )
    if style == "text":
        colors = sys.stderr.isatty() and not os.environ.get("NO_COLOR")
        render = structlog.dev.ConsoleRenderer(
            colors=colors,
            sort_keys=False,
            pad_event_to=24,
            exception_formatter=structlog.dev.plain_traceback,
        )
        processors.append(_escape)

    def finish(logger: Any, method: str, event: EventDict) -> str:
        prefix = f"<{_PRIORITIES[event['level']]}>" if journald else ""
        return "\n".join(prefix + line for line in str(render(logger, method, event)).split("\n"))

    structlog.configure(
        processors=[*processors, finish],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: lines,
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_Forward()], force=True)
    logging.captureWarnings(True)
