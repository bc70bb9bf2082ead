"""What a place has used in each day or hour, from the curve of a counter."""

import math
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from itertools import groupby
from typing import NamedTuple

from mediator.export.curves import Point
from mediator.model.elements import without_noise


class Use(NamedTuple):
    start: int
    end: int
    amount: float | None
    """This is None if it cannot be known, as a plain counter has fallen or been swapped."""
    intervals: int = 1
    """After a gap, only the sum of several intervals is known."""


class Calendar(NamedTuple):
    around: Callable[[int], range]
    """Given a date, it returns the day or the hour that holds it."""
    length: int
    """Those have so many milliseconds, unless the clocks change."""


class _Stretch(NamedTuple):
    """What a counter has shown in one interval."""

    interval: range
    first: float
    last: float
    highest: float
    records: int
    first_device: str
    last_device: str
    has_fallen: bool


def of_deltas(points: Sequence[Point], calendar: Calendar) -> list[Use]:
    """Each record says what was used since the one before."""
    return [
        Use(interval.start, interval.stop, _finite(without_noise(sum(_values(some)))))
        for interval, some in _grouped(points, calendar)
    ]


def of_counter(
    points: Sequence[Point], earlier: Sequence[Point], calendar: Calendar, *, is_total: bool
) -> list[Use]:
    """An interval's use is its last value less the last before it, as in a bill. Without `earlier`
    points, the use starts at the first value."""
    before = [_stretch(*each) for each in _grouped(earlier, calendar)][-2:]
    stretches = before + [_stretch(*each) for each in _grouped(points, calendar)]
    doubtful, found = set() if is_total else _doubtful(stretches), []
    for at, own in list(enumerate(stretches))[len(before) :]:
        start, end, base = own.interval.start, own.interval.stop, own.first
        if at:
            start, base = min(stretches[at - 1].interval.stop, start), stretches[at - 1].last
        elif own.records == 1:
            continue  # One value alone says nothing of use.
        # A small difference of large floats would have their noise, far above its own last digits.
        amount = own.last - base
        if isinstance(amount, float):
            amount = float(Decimal(repr(own.last)) - Decimal(repr(base)))
        intervals = max(1, round((end - start) / calendar.length))
        found.append(Use(start, end, None if at in doubtful else _finite(amount), intervals))
    return found


def _doubtful(stretches: Sequence[_Stretch]) -> set[int]:
    """Return the indexes of the stretches in which a plain counter's gain may not be use. After a
    fall, either the value before it or the one after it may be a stray one."""
    found = set()
    for at, own in enumerate(stretches):
        before, highest = stretches[at - 1] if at else None, own.highest
        is_same_device = before is not None and before.last_device == own.first_device
        if before and is_same_device and own.first < before.last:
            found |= {at - 1, at}
            highest = max(highest, before.last)
        if own.has_fallen or own.first_device != own.last_device or (before and not is_same_device):
            found.add(at)
        if own.last < highest and own.first_device == own.last_device:
            found.add(at + 1)
    return found


def _grouped(points: Sequence[Point], calendar: Calendar) -> Iterator[tuple[range, list[Point]]]:
    known = (each for each in points if each.value is not None)
    for interval, some in groupby(known, lambda each: calendar.around(each.start)):
        yield interval, list(some)


def _values(points: Sequence[Point]) -> list[float]:
    return [each.value for each in points if each.value is not None]


def _stretch(interval: range, points: list[Point]) -> _Stretch:
    spreads, values = [each.spread for each in points], _values(points)
    falls = (later.first < value for value, later in zip(values, spreads[1:], strict=False))
    return _Stretch(
        interval,
        first=spreads[0].first,
        last=values[-1],
        highest=max(each.high for each in spreads),
        records=sum(each.records - each.failures for each in spreads),
        first_device=spreads[0].first_device,
        last_device=points[-1].device,
        has_fallen=any(each.has_fallen for each in spreads) or any(falls),
    )


def _finite(amount: float) -> float | None:
    return amount if math.isfinite(amount) else None
