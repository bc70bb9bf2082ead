"""`every` for records as they come: which intervals are open, and when each is over.

An interval's row is made once and never changes. When that happens depends only on the records and
their dates, so reading them again after a restart gives the same rows.

Records that are dated by their arrival are complete when their interval ends. A meter that dates its
own records may send them much later, and so may a gateway to its head end. Such an interval stays open
until its meter has sent a later one, or has been silent for twice as long as its records were late. What
comes for an interval after that is left out.
"""

from dataclasses import dataclass
from datetime import tzinfo

from mediator.history.blocks import Kind
from mediator.history.found import Found
from mediator.model.rules import FOREVER
from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.reduction.intervals import Changed, Intervals, end_of
from mediator.outputs.reduction.recall import Recall
from mediator.outputs.reduction.summary import Gatherer, Summary

_MARGIN, _LONGEST_SILENCE = 60_000, 86_400_000
"""Records with their own times get so many milliseconds to straggle in, or a quarter of an interval
if that is less. A silent meter is waited for no longer than the second."""
_STRETCHES = 4
"""So many stretches of closed intervals are told apart for each name. Then the nearest two are joined."""


@dataclass(slots=True)
class Open:
    """An interval of one name that may get more records."""

    summary: Summary
    end: int
    position: int
    """Its records are in the journal from here on."""
    since: int
    """The first of them arrived at this date."""
    lag: int | None = None
    """If the meter dates its records, they have lately come up to so long after that."""
    overtaken_at: int | None = None
    """At this date, the meter was known to have gone on to a later interval."""

    @property
    def closes_at(self) -> int:
        if self.lag is None:
            return self.end
        margin = min((self.end - self.summary.start) // 4, _MARGIN)
        date = max(self.end, self.summary.arrival, self.overtaken_at or 0) + margin
        if self.overtaken_at is None:
            date += min(2 * self.lag + 3 * margin, _LONGEST_SILENCE)
        return date + -date % margin  # The rows of many meters then leave together.


class Summing:
    """Gathers the open intervals, and recalls for each name which are closed."""

    def __init__(self, every: Intervals, context: Context, recall: Recall, position: int) -> None:
        """It is given the journal from this position on."""
        self.now: int = recall.get("now", 0)
        """Time has come this far, by the records or the clock."""
        self.due = FOREVER
        """No interval closes before this date."""
        self.late: list[tuple[int, Summary]] = []
        """These have come for closed intervals, each with its entry's end. The caller takes them."""
        seen, was_now, listed = recall.get("open", (position, 0, ()))
        if isinstance(every, Changed):  # Before a change, no row was made of the dates after it.
            was_now = min([was_now, *(e.until for e in every.eras if was_now <= e.changed_at)])
        self._was_now: int = was_now
        self.seen: int = seen
        """An earlier run has come this far. Before here, only what it left open is gathered again."""
        self._were_open: dict[tuple[str, int], int | None] = {(n, s): lag for n, s, lag in listed}
        """It has listed these, with their lags, since the records alone would not tell of them."""
        self._every, self._recall, self._position = every, recall, position
        self._directory = context.directory
        self._zone: tzinfo = self._directory.zone
        self._gatherer = Gatherer(every, context)
        self._open: dict[tuple[str, int], Open] = {}
        self._latest: dict[str, Open] = {}
        """For each name whose records have their own times, this is its latest open interval."""
        self._lags: dict[str, tuple[int, int]] = {}
        """Since a date, each such name's records have come with up to this lag."""

    def __len__(self) -> int:
        return len(self._open)

    def intervals(self) -> set[tuple[str, int]]:
        """Return the name and the start of each that is open."""
        return set(self._open)

    def add(self, entry: Entry) -> None:
        directory = self._directory.at(entry.time)
        for position, data_set in entry.numbered():
            meter, domain, template_id, layout, counter, _, is_late, carries = data_set
            kind = Kind(
                meter, domain, template_id, layout, is_late, carries, entry.run, entry.shift
            )
            count = len(records := data_set.split())
            positions, arrivals = range(position, position + count), [entry.time] * count
            found = Found(kind, directory, positions, arrivals, [counter] * count, records)
            self._gatherer.add(found, position)
        for part in self._gatherer.take():
            key = part.name, part.start
            if entry.relayed_at:
                part.lag = (part.lag or 0) + max(0, entry.relayed_at - entry.time)
            if key in self._open:
                self._open[key].summary.absorb(part)
            elif self._may_open(part, entry):
                end = end_of(part.start, self._every, self._zone)
                self._open[key] = Open(part, end, max(entry.first, self._position), entry.came)
            else:
                if entry.first >= self.seen:
                    self.late.append((entry.end, part))
                continue
            if part.lag is not None:
                known = self._were_open.get(key) if entry.first < self.seen else None
                self._note_own_time(self._open[key], max(part.lag, known or 0), entry.came)
            self.due = min(self.due, self._open[key].closes_at)

    def _may_open(self, part: Summary, entry: Entry) -> bool:
        if (part.name, part.start) in self._were_open and entry.first < self.seen:
            return True
        if self._seems_closed(part):
            return False
        # A reload may have changed the name, under which nothing would then be recalled.
        return (
            entry.first >= self.seen or end_of(part.start, self._every, self._zone) > self._was_now
        )

    def _note_own_time(self, interval: Open, lag: int, date: int) -> None:
        name = interval.summary.name
        since, greatest = self._lags.get(name, (date, 0))
        if date > since + _MARGIN:  # What came at about one time tells how long the meter gathers.
            since, greatest = date, 0
        interval.lag = max(greatest, lag)
        self._lags[name] = since, interval.lag
        latest = self._latest.setdefault(name, interval)
        if latest is not interval:
            earlier, self._latest[name] = sorted((latest, interval), key=lambda each: each.end)
            earlier.overtaken_at = date
            self.due = min(self.due, earlier.closes_at)

    def close(self, date: int) -> list[Open]:
        """Go on to a date, before which all records have been added. Return what is then over."""
        self.now = date
        if date < self.due:
            return []
        closed = [each for each in self._open.values() if each.closes_at <= date]
        closed.sort(key=lambda each: (each.summary.start, each.summary.name))
        for each in closed:
            name, start = each.summary.name, each.summary.start
            del self._open[name, start]
            if self._latest.get(name) is each:
                del self._latest[name], self._lags[name]
            key = f"closed {name}"
            self._recall.put(key, _with(self._recall.get(key, []), start, each.end))
            self._recall.put("now", date)
        self.due = min((each.closes_at for each in self._open.values()), default=FOREVER)
        return closed

    def checkpoint(self, seen: int) -> int:
        """Note how to go on from here, and return the position from which that needs the journal."""
        listed = [[*key, each.lag] for key, each in self._open.items() if not self._is_plain(each)]
        self._recall.put("open", [seen, self.now, listed] if self._open else None)
        return min((each.position for each in self._open.values()), default=seen)

    def _is_plain(self, interval: Open) -> bool:
        """Tell whether a later run can see by itself that this interval was open, and for how long."""
        is_running = interval.lag is None and interval.end > self.now
        return is_running and not self._seems_closed(interval.summary)

    def _seems_closed(self, summary: Summary) -> bool:
        stretches = self._recall.get(f"closed {summary.name}", ())
        return any(a <= summary.start < b for a, b in stretches)


def _with(stretches: list[list[int]], start: int, end: int) -> list[list[int]]:
    """Return some stretches of time with one more. They are not a single date up to which all is
    closed, since one record from a clock that was years ahead would then end all rows."""
    joined: list[list[int]] = []
    for a, b in sorted([*stretches, [start, end]]):
        if joined and a <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], b)
        else:
            joined.append([a, b])
    if len(joined) > _STRETCHES:
        at = min(range(1, len(joined)), key=lambda each: joined[each][0] - joined[each - 1][1])
        joined[at - 1][1] = joined.pop(at)[1]
    return joined
