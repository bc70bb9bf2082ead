"""One place's readings as curves: a point for each interval, with its gaps and its swaps.

The points are the rows that `every` gives, so a plot agrees with a bill. Each also has its lowest and
highest value, or a mean over a day would hide the hour in which a pipe froze.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

from mediator.history.found import Found
from mediator.model.derived import Total
from mediator.outputs.context import Context
from mediator.outputs.reduction.intervals import Every
from mediator.outputs.reduction.summary import LAST, Gatherer, Series, Summary, rounded
from mediator.wire.ipfix.decoder import decoder_for

_USUAL_INTERVALS = 2.5
"""A longer silence is a gap. So one lost message is none, and two in a row are."""


@dataclass(slots=True)
class Spread:
    """What the records of one reading and interval have had, beside their summary."""

    records: int = 0
    failures: int = 0
    """So many of them had no value. If all had none, only `last_time` below means anything."""
    last_time: int = 0
    low: float = math.inf
    high: float = -math.inf
    first: float = 0
    first_device: str = ""
    has_fallen: bool = False
    """A counter has been lower than it was before."""


class Point(NamedTuple):
    time: int
    """This is its interval's start, or the record's own time if the interval has only one."""
    value: float | None
    """This is None if the sensor had failed throughout."""
    start: int
    device: str
    """Its last record came from this one."""
    spread: Spread

    @property
    def numbers(self) -> tuple[float | None, float | None, float | None, int]:
        """Return its value, its lowest, its highest, and how many records it has."""
        if self.value is None:
            return None, None, None, self.spread.records
        return self.value, self.spread.low, self.spread.high, self.spread.records


class Swap(NamedTuple):
    time: int
    old: str
    new: str


@dataclass(slots=True)
class _Interval(Summary):
    spreads: dict[Series, Spread] = field(default_factory=dict)

    def take(self, series: Series, numbers: Iterator[float | None], time: int) -> None:
        given = list(numbers)
        Summary.take(self, series, iter(given), time)
        spread = self.spreads.setdefault(series, Spread())
        if valid := [each for each in given if each is not None]:
            # The numbers come the latest first, and `time` is 0 for records that were overtaken.
            first, low, high = (rounded(each) for each in (valid[-1], min(valid), max(valid)))
            if spread.records == spread.failures:
                spread.first, spread.first_device = first, self.key
            if series.how == LAST and time >= spread.last_time:
                spread.has_fallen |= first < spread.high or valid != sorted(valid, reverse=True)
            spread.low, spread.high = min(low, spread.low), max(high, spread.high)
        spread.records += len(given)
        spread.failures += len(given) - len(valid)
        spread.last_time = max(spread.last_time, time or self.arrival)


class Curves(Gatherer):
    """Takes what a search has found of one place."""

    kind = _Interval

    def __init__(self, every: Every, context: Context, dates: tuple[int, int]) -> None:
        super().__init__(every, context, dates)
        self.totals: set[str] = set()
        """These readings are a place's totals."""
        self.totalled: set[str] = set()
        """These readings are the counters from which those come."""
        self._turns: list[tuple[int, int, str, int]] = []
        """Each has a first and a last arrival, the device, and when its item of `meters` starts."""

    def add(self, found: Found, position: int | None = None) -> None:
        super().add(found, position)
        meter = found.kind.meter
        rule = found.directory.rule(meter)
        profile = found.directory.unfitted_profile(meter, rule)
        for channel in decoder_for(found.kind.layout, profile).measured:
            assert channel.reading
            if isinstance(channel.reading.derivation, Total):
                self.totals.add(channel.label)
            elif channel.reading.total:
                self.totalled.add(channel.label)
        self._turns.append((min(found.arrivals), max(found.arrivals), meter.key, rule.since))

    def points(self) -> dict[Series, list[Point]]:
        """Return each reading's points in the order of time. This can be asked only once."""
        curves: dict[Series, list[Point]] = {}
        for interval in sorted(self.take(), key=lambda each: each.start):
            assert isinstance(interval, _Interval)
            values, start = interval.values(), interval.start
            for series, own in interval.spreads.items():
                time = own.last_time if own.records == 1 else start
                point = Point(time, values.get(series), start, interval.key, own)
                curves.setdefault(series, []).append(point)
        return curves

    def swaps(self, place: str) -> list[Swap]:
        """The configuration knows of a swap even if either device is silent. Of a place at another
        site, only the records tell."""
        items, (since, until) = self._context.directory.places.get(place), self._dates
        if not items:
            return self._changes_of_sender()
        found = (Swap(new.since, str(old.device), str(new.device)) for old, new in pairwise(items))
        return [each for each in found if each.old != each.new and since <= each.time < until]

    def _changes_of_sender(self) -> list[Swap]:
        """Devices that send side by side under one name have not been swapped."""
        found = []
        for before, (first, _, device, since) in pairwise(sorted(self._turns)):
            _, last, old, _ = before
            if device != old:
                if first < last:
                    return []
                found.append(Swap(since if last < since <= first else first, old, device))
        return found


def after_gaps(points: Sequence[Point], step: int) -> list[int]:
    """Return the indexes of the points that follow a gap. `step` is an interval's usual length."""
    intervals = [
        (b.spread.last_time - a.spread.last_time) / b.spread.records for a, b in pairwise(points)
    ]
    longest = _USUAL_INTERVALS * median_low(intervals or [0])
    return [
        index
        for index, (before, after) in enumerate(pairwise(points), 1)
        if after.start - before.start > 1.5 * step
        and after.time - before.spread.last_time > longest
    ]
