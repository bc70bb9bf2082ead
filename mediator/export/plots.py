"""`GET /api/series`: what a meter's page plots of its place's history, as JSON or as CSV."""

import asyncio
import json
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from datetime import datetime, time
from typing import Any, NamedTuple

from mediator.export import use
from mediator.export.curves import Curves, Point, after_gaps
from mediator.export.request import RequestError, one, read_query, refuse_others
from mediator.export.use import Use
from mediator.history.search import Query, Search
from mediator.history.sources import Source
from mediator.model.directory import Directory
from mediator.model.identity import Identity, name_of
from mediator.model.rules import FOREVER
from mediator.notation.dates import Moment
from mediator.outputs.context import Context, unheard
from mediator.outputs.formats import sheet
from mediator.outputs.formats.csv import CsvEncoder
from mediator.outputs.formats.sheet import Asked
from mediator.outputs.reduction.intervals import Every, end_of
from mediator.outputs.reduction.summary import LAST, SUM, Series

_PARAMETERS = ("place", "from", "to", "format", *sheet.KEYS)
_HOUR, _DAY = 3600, 86_400
_STEPS = (1, 5, 15, 60, 300, 900, _HOUR, _DAY)
_MOST_POINTS = 1600
"""The step is the shortest that gives no more points than this, or else a day."""
_LOOK_BACK = (2, 40, 400)
"""A counter's last value before the range is sought in each of these numbers of days, until it is found."""
_LAST_DATE = 4_102_444_800_000
"""A range ends in 2100 at the latest, so that the one after it still has dates."""
_COLUMNS = ("time", "meter", "address", "reading", "value", "unit", "lowest", "highest", "records")


class _Plot(NamedTuple):
    series: Series
    points: list[Point]
    use: list[Use] | None


class Plots:
    """The answer to one request. Making it raises ValueError, and its chunks OSError."""

    def __init__(
        self,
        source: Source,
        asked: Asked,
        directory: Directory,
        known: Iterable[Identity],
        now: int,
        on_damage: Callable[[str], object],
    ) -> None:
        refuse_others(asked, _PARAMETERS)
        if "place" not in asked:
            raise RequestError("place", "give a meter's key, as `meters --json` has it")
        asked = {"from": ["7d"], **asked}
        query = read_query(asked, directory, known, now)
        self._source, self._directory, self._on_damage = source, directory, on_damage
        self._damage: list[str] = []
        self._is_open = query.until == FOREVER
        end = now + 1 if self._is_open else min(query.until, _LAST_DATE)
        query = query._replace(since=max(query.since, 0), until=end)
        if query.since >= end:
            raise RequestError("from", "this must be in the past, and the end after 1970")
        seconds = (end - query.since) / 1000
        self._step = Every(0, next((s for s in _STEPS if seconds <= s * _MOST_POINTS), _DAY))
        self._use_every = Every(0, _HOUR if seconds <= 2 * _DAY + _HOUR else _DAY)
        if seconds >= _DAY and one(asked, "from", Moment.parse, Moment(None)).when is None:
            query = query._replace(since=self._around(query.since).start)  # Its first bar is whole.
        self._query, self._has_later = query, end < now
        if (name := one(asked, "format", str, "json")) not in ("json", "csv"):
            raise RequestError("format", "this must be json or csv")
        self._sheet = sheet.Sheet(asked, directory.zone) if name == "csv" else None
        self.media_type = str(CsvEncoder.media_type) if self._sheet else "application/json"

    def _around(self, date: int) -> range:
        start, _ = self._use_every.around(date, self._directory.zone)
        return range(start, end_of(start, self._use_every, self._directory.zone))

    def _note_damage(self, cause: str) -> None:
        self._damage.append(cause)
        self._on_damage(cause)

    async def _gather(self, query: Query, curves: Curves) -> AsyncGenerator[bytes, None]:
        """It yields nothing but chances to notice that the client has gone."""
        search = Search(self._source, query, self._directory, self._note_damage)
        async for found, _ in search.stretches():
            for each in found:
                curves.add(each)
                await asyncio.sleep(0)
            yield b""

    def _curves(self, query: Query, step: Every) -> Curves:
        context = Context(self._directory, unheard())
        return Curves(step, context, (query.since, query.until))

    async def chunks(self) -> AsyncGenerator[bytes, None]:
        curves = self._curves(self._query, self._step)
        async for nothing in self._gather(self._query, curves):
            yield nothing
        points = curves.points()
        counters = {s for s in points if s.how == LAST and s.label not in curves.totalled}
        before: dict[Series, list[Point]] = {}
        for days in _LOOK_BACK:
            since = max(0, self._query.since - days * _DAY * 1000)
            if counters <= before.keys():
                break
            query = self._query._replace(since=since, until=self._query.since)
            earlier = self._curves(query, self._use_every)
            async for nothing in self._gather(query, earlier):
                yield nothing
            found = earlier.points().items()
            before |= {s: some for s, some in found if any(p.value is not None for p in some)}
        calendar = use.Calendar(self._around, 1000 * self._use_every.seconds)
        plots = []
        for series, own in points.items():
            used = use.of_deltas(own, calendar) if series.how == SUM else None
            if series in counters:
                is_total = series.label in curves.totals
                used = use.of_counter(own, before.get(series, ()), calendar, is_total=is_total)
            plots.append(_Plot(series, own, used))
            await asyncio.sleep(0)
        for text in self._as_csv(plots) if self._sheet else self._as_json(plots, curves):
            yield text
            await asyncio.sleep(0)

    def _as_json(self, plots: list[_Plot], curves: Curves) -> Iterator[bytes]:
        head = {
            "from": self._query.since,
            "to": self._query.until,
            "everySeconds": self._step.seconds,
            "useEverySeconds": self._use_every.seconds,
            "earlier": self._shifted(-1),
            "later": self._shifted(1) if self._has_later else None,
            "swaps": [each._asdict() for each in curves.swaps(self._query.place or "")],
            "damage": self._damage[:1],
        }
        yield _dumped(head)[:-1] + b',"readings":['
        for index, (series, points, used) in enumerate(plots):
            reading = {
                "name": series.label,
                "unit": series.unit,
                "summary": series.how,
                "points": [(each.time, *each.numbers) for each in points],
                "afterGaps": after_gaps(points, self._step.seconds * 1000),
                "failures": sum(each.spread.failures for each in points),
                "use": used,
            }
            yield b"," * bool(index) + _dumped(reading)
        yield b"]}"

    def _as_csv(self, plots: list[_Plot]) -> Iterator[bytes]:
        assert self._sheet and self._query.place
        out, name = self._sheet, name_of(self._query.place)
        per = "hour" if self._use_every.seconds == _HOUR else "day"
        yield out.header(_COLUMNS)
        for (label, unit, _), points, used in plots:
            rows: list[tuple[Any, ...]] = [
                (p.time, p.device, label, p.value, unit, *p.numbers[1:]) for p in points
            ]
            for start, _, amount, intervals in used or ():
                what = f"per {per}" if intervals == 1 else f"in {intervals} {per}s"
                rows.append((start, None, f"{label}: use {what}", amount, unit, None, None, None))
            yield b"".join(out.line((out.time(date), name, *rest)) for date, *rest in rows)

    def _shifted(self, direction: int) -> dict[str, str]:
        """Return the range of the same length before or after this, by the calendar. One that ends
        now counts as if it ended with its last day or hour."""
        zone = self._directory.zone
        end = self._around(self._query.until).stop if self._is_open else self._query.until
        ends = [datetime.fromtimestamp(each // 1000, zone) for each in (self._query.since, end)]
        if all(each.day == 1 and each.time() == time() for each in ends):
            first, last = (12 * each.year + each.month - 1 for each in ends)
            months = (each + direction * (last - first) for each in (first, last))
            ends = [datetime(each // 12, each % 12 + 1, 1, tzinfo=zone) for each in months]
        else:
            ends = [each + direction * (ends[1] - ends[0]) for each in ends]
        since, until = (each.isoformat(timespec="seconds") for each in ends)
        return {"from": since, "to": until}


def _dumped(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()
