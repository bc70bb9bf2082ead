"""`every`: one row for each meter, reading and interval.

A record with a time of its own may come long after its interval. So nothing is given out until all is
read, and what has been gathered waits in a temporary database, which keeps the memory flat.
"""

import asyncio
import contextlib
import json
import sqlite3
from bisect import bisect_left
from collections.abc import AsyncGenerator, Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

from mediator.history.found import Found
from mediator.history.search import Query
from mediator.model.elements import Element, Profile, carrying, made_once, without_noise
from mediator.model.memo import Memory
from mediator.model.state import DataSet
from mediator.model.template import Layout
from mediator.outputs.context import Context
from mediator.outputs.formats.rows import pass_over
from mediator.outputs.reduction.intervals import Every
from mediator.system.worker import Worker
from mediator.wire.ipfix.decoder import decoder_for
from mediator.wire.ipfix.values import Value

_LAST, _SUM, _HIGHEST, _MEAN = "last", "sum", "highest", "mean"
_NUMBERS = Memory(2**14)
_IN_MEMORY, _AT_ONCE = 1000, 100
"""So many summaries are gathered before they are put aside, and so many are given out at a time."""


class Series(NamedTuple):
    label: str
    unit: str | None
    how: str


@dataclass(slots=True)
class Summary:
    """One meter's interval. Its device and its tags are those of its last record."""

    start: int
    name: str
    key: str = ""
    domain: int = 0
    arrival: int = 0
    cells: dict[Series, list[float]] = field(default_factory=dict)
    """Each has a number so far, and beside it a count, or for the last value its time."""

    def values(self) -> dict[Series, float]:
        found = {}
        for series, (number, count) in self.cells.items():
            exact = number / count if series.how == _MEAN else number
            found[series] = exact if isinstance(exact, int) else without_noise(exact)
        return found

    def note_record(self, key: str, domain: int, arrival: int) -> None:
        if arrival >= self.arrival:
            self.key, self.domain, self.arrival = key, domain, arrival

    def take(self, series: Series, numbers: Iterator[float | None], time: int) -> None:
        """Add some numbers, which come the latest first. None is for a sensor that has failed."""
        valid = (each for each in numbers if each is not None)
        if series.how == _LAST:
            for number in islice(valid, 1):
                self.add(series, number, time)
        elif some := list(valid):
            self.add(series, max(some) if series.how == _HIGHEST else sum(some), len(some))

    def add(self, series: Series, number: float, more: float) -> None:
        if (cell := self.cells.get(series)) is None:
            self.cells[series] = [number, more]
        elif series.how == _LAST:
            if more >= cell[1]:
                cell[:] = number, more
        elif series.how == _HIGHEST:
            cell[0] = max(cell[0], number)
        else:
            cell[0] += number
            cell[1] += more


def _how(reading: Element) -> str:
    if reading.is_binary:
        return _HIGHEST
    return {"totalCounter": _LAST, "deltaCounter": _SUM}.get(reading.semantics, _MEAN)


@made_once
def _numberings(layout: Layout, profile: Profile) -> list[Callable[[Value], float | None]]:
    """Return what calibrates each reading. A short field has few values, so those are remembered."""
    measured = decoder_for(layout, profile).measured
    return [
        _NUMBERS.remember(c.numbering()) if c.column.length <= 2 else c.numbering()
        for c in measured
    ]


class Summaries:
    """Takes what a search finds, and then gives their summaries in the order of time. It must be closed."""

    def __init__(
        self, every: Every, query: Query, labels: Collection[str], context: Context
    ) -> None:
        """If there are `labels`, only those readings are wanted."""
        self._every, self._dates, self._labels = every, (query.since, query.until), labels
        self._context = context
        self._gathered: dict[tuple[int, str], Summary] = {}
        self._start, self._same = 0, range(0)
        """The interval with this start holds all these dates."""
        self._worker = Worker("summary")
        self._aside: sqlite3.Connection | None = None
        self._number = 0

    async def add(self, found: Found) -> None:
        meter, _, _, layout, _, carries, _ = found.kind
        name, profile = found.directory.describe_series(meter)
        profile = carrying(profile, carries) if carries else profile
        decoder = decoder_for(layout, profile)
        if not decoder.measured:
            whole = DataSet(meter, 0, 0, layout, 0, b"".join(found.records))
            pass_over(self._context.passed_over, whole, profile, self._context)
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
                runs[group] = [*self._runs(found, name, times)]
            for summary, indexes, time in runs[group]:
                by_unit = {decoder.unit(channel, values[indexes[0]]): indexes}
                if decoder.has_own_units:
                    by_unit = {}
                    for index in indexes:
                        by_unit.setdefault(decoder.unit(channel, values[index]), []).append(index)
                for unit, some in by_unit.items():
                    numbers = (number_of(values[index][at]) for index in reversed(some))
                    summary.take(Series(channel.label, unit, how), numbers, time)
        if len(self._gathered) >= _IN_MEMORY:
            await self._put_aside()
        await asyncio.sleep(0)  # The listeners come first.

    def _runs(
        self, found: Found, name: str, times: Sequence[int]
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
                summary = self._gathered[key] = Summary(*key)
            time, arrival = times[indexes[-1]], found.arrivals[indexes[-1]]
            summary.note_record(kind.meter.key, kind.domain, arrival)
            # What was overtaken on its way is not the last, though it came last.
            yield summary, indexes, 0 if kind.is_late and time == arrival else time

    async def _put_aside(self) -> None:
        gathered, self._gathered, self._number = self._gathered, {}, self._number + 1
        rows = []
        for each in gathered.values():
            cells = [(*k, *v) for k, v in each.cells.items()]
            if cells:
                rest = json.dumps(
                    [each.key, each.domain, each.arrival, cells], separators=(",", ":")
                )
                rows.append((each.start, each.name, self._number, rest))
        await self._run(lambda sql: sql.executemany("INSERT INTO aside VALUES (?, ?, ?, ?)", rows))

    async def _run(self, call: Callable[[sqlite3.Connection], Any]) -> Any:
        """Raises OSError."""
        try:
            return await self._worker.run(lambda: call(self._connection()))
        except sqlite3.Error as error:
            raise OSError(f"a temporary file cannot be written: {error}; set TMPDIR") from None

    def _connection(self) -> sqlite3.Connection:
        if self._aside is None:
            # SQLite makes the file of a nameless database only when that outgrows the cache.
            self._aside = sqlite3.connect("")
            self._aside.executescript(
                "PRAGMA journal_mode = OFF; PRAGMA temp_store = FILE; CREATE TABLE aside "
                "(start, name, number, rest, PRIMARY KEY (start, name, number)) WITHOUT ROWID"
            )
        return self._aside

    async def all(self) -> AsyncGenerator[list[Summary], None]:
        await self._put_aside()
        found = await self._run(
            lambda sql: sql.execute("SELECT start, name, rest FROM aside ORDER BY 1, 2, number")
        )
        joined: list[Summary] = []
        while rows := await self._run(lambda _: found.fetchmany(_AT_ONCE)):
            for start, name, rest in rows:
                if not joined or (joined[-1].start, joined[-1].name) != (start, name):
                    joined.append(Summary(start, name))
                summary = joined[-1]
                *record, cells = json.loads(rest)
                summary.note_record(*record)
                for label, unit, how, number, more in cells:
                    summary.add(Series(label, unit, how), number, more)
            yield joined[:-1]
            del joined[:-1]
        yield joined

    def close(self) -> None:
        def last() -> None:
            with contextlib.suppress(sqlite3.Error):
                if self._aside:
                    self._aside.close()

        self._worker.close(last)
