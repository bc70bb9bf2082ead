"""One call that counts a piece of trouble, mutes its repeats, logs it, and degrades health.

What is done with each kind stands in `kinds.py`. Where it goes is up to an outlet: the daemon's is
in `process.py`, and `notebook.py` keeps reports for a caller to read. This file reads no clock and
does no I/O, so the core can use it.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import NamedTuple, Protocol

from mediator.model.identity import Identity
from mediator.trouble.kinds import Kind
from mediator.trouble.muter import Muter

_SUMS_EVERY = 60
_CAUSES = ("cause", "hint", "fields", "remedy")
"""A meter's page shows the first of these details that a report has."""

Details = dict[str, object]


class Occurrence(NamedTuple):
    """A report as its meter's page shows it."""

    meter: Identity
    event: str
    reason: str
    cause: str
    times: int
    is_harmless: bool


class Outlet(Protocol):
    """Where reports go."""

    @property
    def mutes(self) -> bool:
        """If this is false, every report is logged."""

    def now(self) -> float:
        """Return seconds on any clock."""

    def later(self, seconds: float, call: Callable[[], None]) -> None: ...

    def log(self, level: str, event: str, details: Details) -> None: ...

    def degrade(self, subject: str, cause: str, count: int) -> None: ...

    def show_on_page(self, occurrence: Occurrence) -> None: ...


class Reporter:
    """Reports for one part of the daemon. Each line says what it is `about`, such as an output."""

    def __init__(self, outlet: Outlet, **about: object) -> None:
        self.counts: defaultdict[Kind, Counter[str]] = defaultdict(Counter)
        """These add up the counts of all reports, muted or not, by kind and reason."""
        self._outlet, self._about = outlet, about
        self._muters: dict[tuple[Kind, str], Muter] = {}
        self._sums: Counter[tuple[Kind, tuple[tuple[str, object], ...]]] = Counter()
        self._sums_are_due = False

    def report(
        self,
        kind: Kind,
        meter: Identity | None = None,
        *,
        count: int = 0,
        is_harmless: bool = False,
        topic: str = "",
        **details: object,
    ) -> bool:
        """Report one occurrence, and return whether it was logged at once.

        `count` is the number of messages or records that it has cost. If it `is_harmless`, health
        stays as it is. Reports with another meter, `reason` or `topic` do not mute each other.
        """
        reason = str(details.get("reason", ""))
        self.counts[kind][reason] += count
        if kind.health and not is_harmless:
            values = {**self._about, "meter": meter, **details}
            cause = kind.cause.format_map(values) or _in_one_line(details)
            self._outlet.degrade(kind.health.format_map(values), cause, count)
        if meter and kind.level != "info" and (event := kind.on_page or kind.event):
            if "{" in event:
                event = event.format_map({**self._about, **details})
            why = next((details[key] for key in _CAUSES if details.get(key)), "")
            self._outlet.show_on_page(
                Occurrence(meter, event, reason, str(why), count or 1, is_harmless)
            )
        if kind.summed_as:
            self._add_up(kind, details, count)
            return False
        if not kind.event:
            return False
        if kind.quiet and self._outlet.mutes:
            muter = self._muters.get((kind, reason))
            if muter is None:
                muter = self._muters[kind, reason] = Muter(kind, is_rationed=meter is not None)
            if not muter.allows((meter, topic), self._outlet.now()):
                return False
            if muted := muter.take_muted():
                details["muted_before"] = muted
        self._log(kind, meter, details)
        return True

    def unmute(self, kind: Kind | None = None) -> None:
        """Let the next report of this kind, or of every kind, be logged."""
        self._muters = {
            key: each for key, each in self._muters.items() if kind not in (None, key[0])
        }

    def log_sums(self) -> None:
        """Log now what the summed kinds have gathered."""
        sums, self._sums = self._sums, Counter()
        for (kind, details), count in sums.items():
            self._log(kind, None, {kind.summed_as: count, **dict(details)})

    def _add_up(self, kind: Kind, details: Details, count: int) -> None:
        self._sums[kind, tuple(details.items())] += count
        if not self._sums_are_due:
            self._sums_are_due = True
            self._outlet.later(0, self._log_sums_regularly)

    def _log_sums_regularly(self) -> None:
        self._sums_are_due = bool(self._sums)
        if self._sums_are_due:
            self._outlet.later(_SUMS_EVERY, self._log_sums_regularly)
        self.log_sums()

    def _log(self, kind: Kind, meter: Identity | None, details: Details) -> None:
        line = dict(self._about)
        if meter:
            line["meter"] = meter.key
        for key, value in details.items():
            is_plain = value is None or isinstance(value, int) or key == "exc_info"
            line[key] = value if is_plain else str(value)
        self._outlet.log(kind.level, kind.event.format_map(line), line)


def _in_one_line(details: Details) -> str:
    others = (f"{key}={value}" for key, value in details.items() if key != "cause")
    return "; ".join([str(details.get("cause", "")), *others])
