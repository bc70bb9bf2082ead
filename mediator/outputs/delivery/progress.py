"""Whether an output's records are getting through, for its health."""

import time
from collections.abc import Callable

from mediator.model.state import Entry
from mediator.system import clock, incidents

_AT_LEAST = 3
"""Seconds."""


class Progress:
    """Only what passes the furthest acknowledgement counts, not what is sent again."""

    def __init__(self, name: str, patience: Callable[[], float], position: int) -> None:
        self._name, self._patience, self._furthest = name, patience, position
        self._moved_at = time.monotonic()
        self._waiting_since: float | None = None

    @property
    def stalled_for(self) -> float | None:
        waited = time.monotonic() - self._waiting_since if self._waiting_since else 0
        return waited if waited > max(self._patience(), _AT_LEAST) else None

    def sending(self, entries: list[Entry]) -> None:
        """What is sent again starts the wait too, for new records queue behind it."""
        if self._waiting_since is None:
            new = next((entry for entry in entries if entry.end > self._furthest), None)
            age = max(0, clock.today() - new.time / 1000) if new else 0  # it may be from an outage
            self._waiting_since = max(self._moved_at, time.monotonic() - age)

    def acknowledged(self, position: int, *, is_waiting: bool) -> None:
        if position > self._furthest or (position == self._furthest and not is_waiting):
            if waited := self.stalled_for:
                incidents.note(
                    f"output {self._name} was stalled", f"records waited for {waited:.0f} s"
                )
            self._furthest, self._moved_at = position, time.monotonic()
            self._waiting_since = self._moved_at if is_waiting else None
