"""Where one output stands in the journal, and what it has missed."""

import json
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from mediator.model.state import DataSet, Entry
from mediator.store.errors import DamageError

HISTORY = "(history)"
"""The history has a cursor too, under this name, which no output can have."""


@dataclass(eq=False)
class Resend:
    """Some of the history that an output is to be sent."""

    since: int
    """This and `until` are dates."""
    until: int
    meters: list[str]
    """These are as in `only`. If there are none, all are meant."""
    end: int
    """From this position on, records reach the output by the journal."""
    position: int = 0
    """All before this has been delivered."""
    records: int = 0
    """So many have been sent, with any repeats."""
    skipped: int = 0
    """So many of them have not arrived whole, as the format or the peer would not take them."""
    damage: str | None = None
    """This tells of the first part of the history that could not be read."""
    share: float = 0
    """So much of the work is done, from 0 to 1."""


class CursorRow(NamedTuple):
    name: str
    position: int
    missed: int
    lost: str
    destination: str | None
    removed_for: float | None


@dataclass(eq=False)
class Cursor:
    """keep <= resume <= acknowledged <= sent."""

    name: str
    keep: int
    """After a reset, the output starts again here. The journal keeps all from here on."""
    missed: int = 0
    lost: list[list[int]] = field(default_factory=list)
    """`missed` has counted these stretches, which are kept so that none is counted twice."""
    gaps: Counter[int] = field(default_factory=Counter)
    """This counts missed records by domain, until a Sequence Number has shown them to the
    collector."""
    destination: str | None = None
    """This stands for where the records go, so that a renamed output is recognised."""
    removed_for: float | None = None
    """Its output was left out of the configuration so many seconds of running time ago."""
    takes: Callable[[DataSet, int], bool] | None = None
    """If not all Data Sets are this cursor's, this tells which are, given their date."""
    resume: int = 0
    """After a timeout the output starts again here. So it does after our own crash, as far as the
    disk has the records."""
    acknowledged: int = 0
    sent: int = 0
    taken: int = 0
    """An output that sums up or thins out has all before here in memory, whatever it has sent."""
    dropped: int = 0
    """Since the start, the journal has had to drop records up to here."""
    stores_window: bool = False
    """All from `resume` on must reach the disk, even if it is acknowledged."""
    resends: list[Resend] = field(default_factory=list)
    """They take turns in this order. They are stored apart from the row, as a note."""

    def __post_init__(self) -> None:
        self.restart_at(self.keep)

    def restart_at(self, position: int) -> None:
        self.keep = self.resume = self.acknowledged = self.sent = position

    @property
    def needed(self) -> int:
        """From here on a crash must lose nothing."""
        return self.resume if self.stores_window else self.acknowledged

    def add_resend(self, since: int, until: int, meters: list[str]) -> Resend:
        """What the output has yet to be sent is left to the journal. A resend that waits and has sent
        nothing is not asked for twice."""
        for each in self.resends:
            if (each.since, each.until, each.meters, each.end, each.records) == (
                since,
                until,
                meters,
                self.sent,
                0,
            ):
                return each
        self.resends.append(resend := Resend(since, until, meters, self.sent))
        return resend

    def backlog(self, head: int) -> int:
        gone = sum(max(0, end - max(start, self.acknowledged)) for start, end in self.lost)
        return head - self.acknowledged - gone

    def miss_entry(self, entry: Entry) -> int:
        """An entry is leaving the journal. Returns how many of its records were still to send."""
        self.dropped, position = max(self.dropped, entry.end), max(self.sent, self.taken)
        if entry.end <= position:
            return 0
        entry = entry.since(position)
        if not self._note(entry.first, entry.end):
            return 0
        count = 0
        for data_set in (entry.filtered(self.takes) if self.takes else entry).data_sets:
            self.gaps[data_set.domain] += data_set.record_count
            count += data_set.record_count
        self.missed += count
        return count

    def skip_to(self, position: int) -> int:
        """The journal has a hole up to here. Returns how many of its records are news."""
        count = self._note(self.sent, position)
        self.missed += count
        self.sent = position
        return count

    def _note(self, start: int, end: int) -> int:
        before = sum(b - a for a, b in self.lost)
        merged: list[list[int]] = []
        for a, b in sorted([*self.lost, [start, end]]):
            if merged and a <= merged[-1][1]:
                merged[-1][1] = max(merged[-1][1], b)
            else:
                merged.append([a, b])
        self.lost = [[a, b] for a, b in merged if b > self.keep]
        return sum(b - a for a, b in merged) - before

    def row(self, spared: int = 0) -> CursorRow:
        """Return the row to store. Records before `spared` may never have reached the disk."""
        seconds = None if self.removed_for is None else float(self.removed_for)
        return CursorRow(
            self.name,
            max(self.resume, min(spared, self.needed)),
            self.missed,
            json.dumps(self.lost),
            self.destination,
            seconds,
        )

    @staticmethod
    def from_row(row: tuple[Any, ...], gaps: str | None = None) -> "Cursor":
        name, *rest = row
        try:
            position, missed, stretches, destination, removed_for, *_ = *rest, None, None
            lost = [[int(start), int(end)] for start, end in json.loads(stretches)]
            by_domain = {int(domain): int(n) for domain, n in json.loads(gaps or "{}").items()}
            seconds = None if removed_for is None else float(removed_for)
            return Cursor(
                str(name),
                int(position),
                int(missed),
                lost,
                Counter(by_domain),
                destination,
                seconds,
            )
        except (ValueError, TypeError, AttributeError) as error:
            raise DamageError(f"the cursor {name!r} cannot be read: {error}") from None


def pack_resends(cursors: Iterable[Cursor]) -> str | None:
    found = {each.name: list(map(asdict, each.resends)) for each in cursors if each.resends}
    return json.dumps(found, separators=(",", ":")) if found else None


def unpack_resends(cursors: Iterable[Cursor], text: str | None) -> None:
    found = json.loads(text or "{}")
    for cursor in cursors:
        cursor.resends = [Resend(**each) for each in found.get(cursor.name, ())]
