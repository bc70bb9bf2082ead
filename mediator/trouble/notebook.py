"""An outlet that keeps reports for its owner to read, as `decode` and `replay` do."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from mediator.trouble.reporter import Details, Occurrence


class Notice(NamedTuple):
    """A line that the daemon would have logged."""

    level: str
    event: str
    details: Details


class Notebook:
    """It has no clock and no health of its own. Its owner sets `time`, in seconds."""

    def __init__(self, *, mutes: bool = True) -> None:
        self.mutes, self.time = mutes, 0.0
        self.problems: Counter[str] = Counter()
        """These are the subjects that would have degraded health, each with its count."""
        self.causes: dict[str, str] = {}
        self._notices: list[Notice] = []

    def take_notices(self) -> list[Notice]:
        notices, self._notices = self._notices, []
        return notices

    def now(self) -> float:
        return self.time

    def later(self, seconds: float, call: Callable[[], None]) -> None:
        """Without a clock, only what is due at once is ever called."""
        if not seconds:
            call()

    def log(self, level: str, event: str, details: Details) -> None:
        self._notices.append(Notice(level, event, details))

    def degrade(self, subject: str, cause: str, count: int) -> None:
        self.problems[subject] += count
        self.causes[subject] = cause

    def show_on_page(self, occurrence: Occurrence) -> None:
        """Do nothing: there is no page, and the notice has said the same."""
