"""Whether an output's records are getting through, for its health."""

import time
from collections.abc import Callable

from mediator.model.state import Entry
from mediator.system import clock
from mediator.trouble import kinds
from mediator.trouble.reporter import Reporter

_AT_LEAST = 3
"""A wait of up to so many seconds is never a stall."""


class Progress:
    """Only what passes the furthest acknowledgement counts, not what is sent again."""

    def __init__(self, reporter: Reporter, patience: Callable[[], float], position: int) -> None:
        self._reporter, self._patience, self._furthest = reporter, patience, position
        self.moved_at = time.monotonic()
        self._waiting_since: float | None = None

    @property
    def stalled_for(self) -> float | None:
        waited = time.monotonic() - self._waiting_since if self._waiting_since else 0
        return waited if waited > _AT_LEAST and waited > self._patience() else None

    def sending(self, entries: list[Entry]) -> None:
        """What is sent again starts the wait too, for new records queue behind it."""
        if self._waiting_since is None:
            age = 0.0
            for entry in entries:
                # The first new record may have waited since an outage.
                if entry.end > self._furthest:
                    age = max(0, clock.today() - entry.came / 1000)
                    break
            self._waiting_since = max(self.moved_at, time.monotonic() - age)

    def acknowledged(self, position: int, *, is_waiting: bool) -> None:
        if position > self._furthest or (position == self._furthest and not is_waiting):
            if waited := self.stalled_for:
                self._reporter.report(kinds.WAS_STALLED, seconds=waited)
            self._furthest, self.moved_at = position, time.monotonic()
            self._waiting_since = self.moved_at if is_waiting else None
