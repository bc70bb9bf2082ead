"""What a place has used in each day or hour, from the curve of a counter."""

from collections.abc import Callable, Sequence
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


Around = Callable[[int], range]
"""Given a date, it returns the day or the hour that holds it."""


def of_deltas(points: Sequence[Point], around: Around) -> list[Use]:
    """Each record says what was used since the one before."""
    known = [each for each in points if each.value is not None]
    return [
        Use(interval.start, interval.stop, without_noise(sum(each.value or 0 for each in some)))
        for interval, some in groupby(known, lambda each: around(each.start))
    ]


def of_counter(
    points: Sequence[Point], before: Point | None, around: Around, *, is_total: bool
) -> list[Use]:
    """An interval's use is its last value less the last before it, as in a bill. `before` is the last
    point before these. Without one, the use starts at the first value."""
    known, found = [each for each in points if each.value is not None], []
    if before is None and known:
        before = known[0]._replace(value=known[0].first)
    has_fallen = False
    for interval, group in groupby(known, lambda each: around(each.start)):
        assert before and before.value is not None
        some, start = list(group), min(around(before.start).stop, interval.start)
        assert some[-1].value is not None
        amount: float | None = _difference(some[-1].value, before.value)
        is_swapped = any(each.device != before.device for each in some)
        # A value after a fall may be a stray one, so the next interval cannot start from it either.
        is_unsure, has_fallen = has_fallen, some[-1].value < before.value and not is_swapped
        if not is_total and (is_unsure or has_fallen or is_swapped):
            amount = None
        found.append(
            Use(start, interval.stop, amount, round((interval.stop - start) / len(interval)))
        )
        before = some[-1]
    return found


def _difference(later: float, earlier: float) -> float:
    """A small difference of large numbers has their noise, far above its own last digits."""
    if isinstance(later, int) and isinstance(earlier, int):
        return later - earlier
    return float(Decimal(repr(later)) - Decimal(repr(earlier)))
