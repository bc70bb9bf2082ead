"""The arithmetic of `every`: one row for each meter, reading and interval."""

import math
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from mediator.history.found import Found
from mediator.model.elements import Element, Profile, carrying, made_once, without_noise
from mediator.model.memo import Memory
from mediator.model.rules import ALWAYS, FOREVER
from mediator.model.state import DataSet
from mediator.model.template import Layout
from mediator.outputs.context import Context
from mediator.outputs.formats.rows import pass_over
from mediator.outputs.reduction.intervals import Intervals
from mediator.wire.ipfix.decoder import decoder_for
from mediator.wire.ipfix.values import Value

LAST, SUM, HIGHEST, MEAN = "last", "sum", "highest", "mean"
_NUMBERS = Memory(2**14)


class Series(NamedTuple):
    label: str
    unit: str | None
    how: str


@dataclass(slots=True)
class Summary:
    """One meter's interval. Its device and its tags are those of its last record."""

    start: int
    name: str
    """This is as `Identity.place` has it."""
    key: str = ""
    domain: int = 0
    arrival: int = 0
    cells: dict[Series, list[float]] = field(default_factory=dict)
    """Each has a number so far, and beside it a count, or for the last value its time."""
    records: int = 0
    """So many records are in it. One with several times counts where its first reading is."""
    lag: int | None = None
    """If records have times of their own, they came up to so many milliseconds after those."""

    def values(self) -> dict[Series, float]:
        found = {}
        for series, (number, count) in self.cells.items():
            exact = number / count if series.how == MEAN else number
            if math.isfinite(exact):  # A sum of huge floats is not, and no format could write it.
                found[series] = rounded(exact)
        return found

    def note_record(self, key: str, domain: int, arrival: int) -> None:
        if arrival >= self.arrival:
            self.key, self.domain, self.arrival = key, domain, arrival

    def absorb(self, later: "Summary") -> None:
        self.note_record(later.key, later.domain, later.arrival)
        self.records += later.records
        for series, (number, more) in later.cells.items():
            self.add(series, number, more)

    def take(self, series: Series, numbers: Iterator[float | None], time: int) -> None:
        """Add some numbers, which come the latest first. None is for a sensor that has failed."""
        valid = (each for each in numbers if each is not None)
        if series.how == LAST:
            for number in islice(valid, 1):
                self.add(series, number, time)
        elif some := list(valid):
            self.add(series, max(some) if series.how == HIGHEST else sum(some), len(some))

    def add(self, series: Series, number: float, more: float) -> None:
        if (cell := self.cells.get(series)) is None:
            self.cells[series] = [number, more]
        elif series.how == LAST:
            if more >= cell[1]:
                cell[:] = number, more
        elif series.how == HIGHEST:
            cell[0] = max(cell[0], number)
        else:
            cell[0] += number
            cell[1] += more


def rounded(number: float) -> float:
    """Return a number as a summary gives it: a whole one as it is, and a float without its noise."""
    return number if isinstance(number, int) else without_noise(number)


def _how(reading: Element) -> str:
    if reading.is_binary:
        return HIGHEST
    return {"totalCounter": LAST, "deltaCounter": SUM}.get(reading.semantics, MEAN)


@made_once
def _numberings(layout: Layout, profile: Profile) -> list[Callable[[Value], float | None]]:
    """Return what calibrates each reading. A short field has few values, so those are remembered."""
    measured = decoder_for(layout, profile).measured
    return [
        _NUMBERS.remember(c.numbering()) if c.column.length <= 2 else c.numbering()
        for c in measured
    ]


class Gatherer:
    """Sorts records into summaries, by their meters' names and their intervals."""

    kind: type[Summary] = Summary

    def __init__(
        self,
        every: Intervals,
        context: Context,
        dates: tuple[int, int] = (ALWAYS, FOREVER),
        labels: Collection[str] = (),
    ) -> None:
        """Only readings between the `dates` are wanted, and if there are `labels` only those."""
        self._every, self._dates, self._labels = every, dates, labels
        self._context = context
        self._describe = lru_cache(maxsize=1024)(lambda view, meter: view.describe_series(meter))
        """Fitting a profile to a place whose device was swapped takes longer than a day's records."""
        self._gathered: dict[tuple[int, str], Summary] = {}
        self._start, self._same = 0, range(0)
        """The interval with this start holds all these dates."""

    def __len__(self) -> int:
        return len(self._gathered)

    def take(self) -> list[Summary]:
        """Return what has been gathered, and start anew."""
        gathered, self._gathered = self._gathered, {}
        return [*gathered.values()]

    def add(self, found: Found, position: int | None = None) -> None:
        """Whoever may add a Data Set twice gives its `position`, so that it is reported once."""
        meter, _, _, layout, _, carries, _, _ = found.kind
        name, profile = self._describe(found.directory, meter)
        profile = carrying(profile, carries) if carries else profile
        decoder = decoder_for(layout, profile)
        if not decoder.measured:
            whole = DataSet(meter, 0, 0, layout, 0, b"".join(found.records))
            first = self._context.passed_over if position is None else position
            pass_over(first, whole, profile, self._context)
            return
        values, arrivals = [*map(decoder.fields.values, found.records)], found.arrivals
        own_times = None
        if decoder.fields.times:
            own_times = [*zip(*map(decoder.times, found.records, arrivals), strict=True)]
        runs: dict[object, list[tuple[Summary, list[int], int]]] = {}
        for channel, number_of in zip(decoder.measured, _numberings(layout, profile), strict=True):
            if self._labels and channel.label not in self._labels:
                continue
            assert channel.reading
            at, how = channel.column.at, _how(channel.reading)
            group = decoder.fields.times.group_of[at]
            if group not in runs:
                times = [each // 10**6 for each in own_times[at]] if own_times else arrivals
                runs[group] = [*self._runs(found, meter.place(name), times, is_first=not runs)]
            for summary, indexes, time in runs[group]:
                by_unit = {decoder.unit(channel, values[indexes[0]]): indexes}
                if decoder.has_own_units:
                    by_unit = {}
                    for index in indexes:
                        by_unit.setdefault(decoder.unit(channel, values[index]), []).append(index)
                for unit, some in by_unit.items():
                    numbers = (number_of(values[index][at]) for index in reversed(some))
                    summary.take(Series(channel.label, unit, how), numbers, time)

    def _runs(
        self, found: Found, name: str, times: Sequence[int], *, is_first: bool
    ) -> Iterator[tuple[Summary, list[int], int]]:
        """Yield each interval's summary, the indexes of its records in the order of these times, and
        how late the last of them is."""
        kind, zone, time_of = found.kind, found.directory.zone, times.__getitem__
        order = sorted(range(len(times)), key=time_of)
        at, end = (bisect_left(order, each, key=time_of) for each in self._dates)
        while at < end:
            if times[order[at]] not in self._same:
                self._start, self._same = self._every.around(times[order[at]], zone)
            stop = bisect_left(order, self._same.stop, at, end, key=time_of)
            indexes, at = order[at:stop], stop
            if (summary := self._gathered.get(key := (self._start, name))) is None:
                summary = self._gathered[key] = self.kind(*key)
            time, arrival = times[indexes[-1]], found.arrivals[indexes[-1]]
            summary.note_record(kind.meter.key, kind.domain, arrival)
            summary.records += len(indexes) if is_first else 0
            if times is not found.arrivals:
                lag = found.arrivals[indexes[0]] - times[indexes[0]]
                summary.lag = max(summary.lag or 0, lag)
            # What was overtaken on its way is not the last, though it came last.
            yield summary, indexes, 0 if kind.is_late and time == arrival else time
