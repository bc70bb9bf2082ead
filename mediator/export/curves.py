"""One place's readings as curves: a point for each interval, with its gaps and its swaps.

The points are the rows that `every` gives, so a plot agrees with a bill. Each also has its lowest and
highest value, or a mean over a day would hide the hour in which a pipe froze.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

from mediator.history.found import Found
from mediator.model.derived import Total
from mediator.outputs.context import Context
from mediator.outputs.reduction.intervals import Every
from mediator.outputs.reduction.summary import Gatherer, Series, Summary
from mediator.wire.ipfix.decoder import decoder_for

_USUAL_INTERVALS = 2.5
"""A longer silence is a gap. So one lost message is none, and two in a row are."""


class Point(NamedTuple):
    time: int
    """This is its interval's start, or the record's own time if the interval has only one."""
    value: float | None
    """This is None if the sensor had failed throughout."""
    low: float | None
    high: float | None
    records: int
    failures: int
    first: float | None
    """This is the interval's earliest value."""
    start: int
    last_time: int
    device: str


class Swap(NamedTuple):
    time: int
    old: str
    new: str


@dataclass(slots=True)
class _Spread:
    low: float | None = None
    high: float | None = None
    first: float | None = None
    records: int = 0
    failures: int = 0
    last_time: int = 0


@dataclass(slots=True)
class _Interval(Summary):
    spreads: dict[Series, _Spread] = field(default_factory=dict)

    def take(self, series: Series, numbers: Iterator[float | None], time: int) -> None:
        given = list(numbers)
        Summary.take(self, series, iter(given), time)
        spread = self.spreads.setdefault(series, _Spread())
        valid = [each for each in given if each is not None] if None in given else given
        spread.records += len(given)
        spread.failures += len(given) - len(valid)
        spread.last_time = max(spread.last_time, time or self.arrival)
        if valid:
            known = [] if spread.first is None else [spread.low, spread.high]
            spread.low, spread.high = min(valid + known), max(valid + known)  # type: ignore[type-var]
            spread.first = valid[-1] if spread.first is None else spread.first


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
                numbers = (
                    values.get(series),
                    own.low,
                    own.high,
                    own.records,
                    own.failures,
                    own.first,
                )
                point = Point(time, *numbers, start, own.last_time, interval.key)
                curves.setdefault(series, []).append(point)
        return curves

    def swaps(self) -> list[Swap]:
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
    intervals = [(b.last_time - a.last_time) / b.records for a, b in pairwise(points)]
    longest = _USUAL_INTERVALS * median_low(intervals or [0])
    return [
        index
        for index, (before, after) in enumerate(pairwise(points), 1)
        if after.start - before.start > 1.5 * step and after.time - before.last_time > longest
    ]
