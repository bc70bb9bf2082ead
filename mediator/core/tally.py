"""One counter of one device, followed through wraps, resets and stray values.

Its *count* is the counter as if it had never fallen. The tally also remembers roughly when the count
was what, for a swap or a move is often entered days after it happened.
"""

import json
import math
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

from mediator.model.rules import ALWAYS, FOREVER, NO_DATE

Dater = Callable[[int], int]
"""It turns one of the gateway's own times into a date."""

_Around = tuple[float | None, float | None]

_NEAR_THE_TOP = 0.9
_A_LITTLE = 0.05
"""A counter that falls by less than this share has run backwards, and will soon make up for it."""
_STEPS_FROM_ZERO = 20
"""A counter that has been reset is heard again within so many of its steps."""
_STRAGGLERS_FOR = 8
"""For so many records after a wrap or a reset, one from before it may still turn up."""
_MOST_SPANS, _THINNED_TO = 96, 64
_WIDTH = 4


class Dial(NamedTuple):
    """The values that a counter can show. After the `top` comes the `bottom`."""

    bottom: float
    top: float

    @property
    def size(self) -> float:
        return self.top - self.bottom + 1


@dataclass(slots=True)
class _Fall:
    """The latest fall that has been believed, with the tally's `last` and `carry` before it."""

    last: float
    carry: float
    measured_at: int
    """If records have times of their own, this is that of the first low value."""
    records_since: int = 0
    has_had_straggler: bool = False


class Tally:
    """Takes a counter's values in the order of their arrival, and gives each its carry.

    `spans` holds four numbers for each stretch of time: the time and the count of its first record, and
    those of its last. Between two spans no record came. A new span starts each second, and old ones
    are joined, so a recent date gives an exact count and an old one an estimate.
    """

    __slots__ = (
        "carry",
        "doubted",
        "fall",
        "last",
        "measured_at",
        "second",
        "spans",
        "spans_saved_at",
    )

    def __init__(self, first: float, time: int) -> None:
        self.last = first
        """This is the latest value that is believed. With the `carry` it makes the count."""
        self.carry: float = 0
        self.doubted: float | None = None
        """The counter has fallen to this, and the next value will show whether it has really."""
        self.fall: _Fall | None = None
        self.measured_at = 0
        """If records have times of their own, this is that of the last value."""
        self.spans = array("d", (time, first, time, first))
        self.second = 0
        """This is the date of the last span, in seconds."""
        self.spans_saved_at = -math.inf

    def take(self, value: float, dial: Dial, is_late: bool, measured_at: int) -> float:
        """Return what must be added to this value to give the count. `measured_at` is 0 unless its
        record has a time of its own."""
        fall, previous = self.fall, self.measured_at
        is_before_fall = fall and 0 < measured_at < min(fall.measured_at, previous)
        if fall and is_before_fall and (value < self.last or value >= self._old_from(fall)):
            return fall.carry + min(0, fall.last - value)
        is_older = 0 < measured_at < previous and value < self.last
        if is_older and value > 0:  # It is shown at its own time, so it has the count of that time.
            return self.carry
        is_overtaken = is_late or is_older
        if measured_at and not is_overtaken:
            self.measured_at = measured_at
        # A sensor that fails often sends all ones.
        has_leapt = value == dial.top and not self._is_near_the_top(dial)
        if is_overtaken or has_leapt or self._is_straggler(value):
            pass
        elif value >= self.last:
            self.last, self.doubted = value, None
        elif self.doubted is not None and value > self.doubted:
            self._believe_fall(value, self.doubted, dial, previous)
        else:
            self.doubted = value
        return self.carry if value == self.last else self.last + self.carry - value

    def steady_below(self, dial: Dial) -> float | None:
        """Return a bound below which any value from the last on will simply be believed. There is
        none while something is in doubt."""
        fall = self.fall
        if self.doubted is not None or (fall and fall.records_since < _STRAGGLERS_FOR):
            return None
        return min(self._old_from(fall), dial.top) if fall and fall.measured_at else dial.top

    def _old_from(self, fall: _Fall) -> float:
        """A value above this is more like those before the fall than like those since. Once the
        counter is back where it was, none is."""
        return (self.last + 2 * fall.last) / 3 if self.last < fall.last else math.inf

    def _is_straggler(self, value: float) -> bool:
        """Tell whether it is like the values before the last fall. Only one is let off so. If a
        second goes on from them, it was the low values that were wrong, and the fall is undone."""
        if (fall := self.fall) is None or fall.records_since >= _STRAGGLERS_FOR:
            return False
        fall.records_since += 1
        if 2 * abs(value - fall.last) >= value - self.last:
            return False
        if not fall.has_had_straggler:
            fall.has_had_straggler = True
            return True
        if value >= fall.last:
            self.carry = max(fall.carry, self.last + self.carry - value)
        self.fall = None
        return False

    def _is_near_the_top(self, dial: Dial) -> bool:
        return self.last - dial.bottom >= _NEAR_THE_TOP * dial.size

    def _believe_fall(self, value: float, lowest: float, dial: Dial, measured_at: int) -> None:
        # A sensor that is not ready often starts with all ones, so that proves no wrap.
        is_proven = not self.last == self.spans[1] == dial.top
        is_from_zero = lowest <= max(is_proven * self.last / 2, _STEPS_FROM_ZERO * (value - lowest))
        counts = self.spans[1::2]
        are_repeats = lowest + self.carry in counts and value + self.carry in counts
        if are_repeats or (not is_from_zero and lowest >= self.last * (1 - _A_LITTLE)):
            self.doubted = value
            return
        self.fall = _Fall(self.last, self.carry, measured_at)
        if not is_from_zero:  # It has been set to this, which nobody has used.
            self.carry += self.last - lowest
        elif self._is_near_the_top(dial):
            self.carry += dial.size
        else:
            self.carry += self.last - min(lowest, 0)
        self.last, self.doubted = value, None

    def note_time(self, time: int, second: int) -> bool:
        """The count is as it is at this time. Return whether that has begun a span."""
        spans, count = self.spans, self.last + self.carry
        if second == self.second or time <= spans[-2]:
            spans[-2], spans[-1] = max(time, spans[-2]), count
            self.second = second
            return False
        spans.extend((time, count, time, count))
        self.second = second
        return True

    def thin(self, bounds: Sequence[int], date: Dater) -> None:
        """Join spans once there are too many, but none at a date where a period starts or ends."""
        if len(self.spans) <= _MOST_SPANS * _WIDTH:
            return
        spans = [list(self.spans[at : at + _WIDTH]) for at in range(0, len(self.spans), _WIDTH)]
        now = spans[-1][2]

        def cost(at: int) -> float:
            """A long silence is where a swap is likeliest, so it is joined last."""
            (start, _, before, _), (after, _, end, _) = spans[at], spans[at + 1]
            if bisect_left(bounds, date(int(start))) != bisect_left(bounds, date(int(end)) + 1):
                return math.inf
            return (end - start) * (after - before) / (now - start + 1)

        costs = [cost(at) for at in range(len(spans) - 1)]
        joined: set[int] = set()
        for at in sorted(range(len(costs)), key=costs.__getitem__):
            if len(spans) - len(joined) <= _THINNED_TO or costs[at] == math.inf:
                break
            if at - 1 not in joined and at + 1 not in joined:
                joined.add(at)
        self.spans = array("d")
        for at, span in enumerate(spans):
            if at - 1 in joined:
                self.spans[-2:] = array("d", span[2:])
            else:
                self.spans.extend(span)

    @property
    def last_time(self) -> int:
        return int(self.spans[-2])

    def around(self, bound: int, date: Dater, *, is_start: bool = False) -> _Around:
        """Return the counts of the last record before a date, and of the first from then on.

        A clock that was set back passes a date twice. Then a period starts the first time, and ends
        the last time.
        """
        if bound == ALWAYS:
            return None, self.spans[1]
        passings = self._passings(bound, date)
        return [*passings][-1] if is_start else next(passings)

    def _passings(self, bound: int, date: Dater) -> Iterator[_Around]:
        """Yield `around` for each time that the dates pass a bound, the latest first. What came while
        the clock was not set counts as just before the next record that has a date."""
        after, began, is_past = None, FOREVER - 1, True
        for at in reversed(range(0, len(self.spans), _WIDTH)):
            start, first, end, last = self.spans[at : at + _WIDTH]
            ended = _or_else(date(int(end)), began)
            began = _or_else(date(int(start)), ended)
            if ended < bound and is_past:
                yield last, after
            elif began < bound <= ended:
                estimate = first + (last - first) * (bound - began) // (ended - began)
                yield estimate, estimate
            after, is_past = first, began >= bound
        if is_past:
            yield None, after

    def last_date(self, date: Dater) -> int:
        return _or_else(date(self.last_time), FOREVER - 1)

    def packed(self) -> str:
        """Return what changes with each record. The spans are saved apart, and seldom."""
        state = self.last, self.carry, self.doubted, self.fall and astuple(self.fall)
        return json.dumps([*state, self.measured_at, self.last_time], separators=(",", ":"))

    def packed_spans(self) -> str:
        numbers = (int(each) if each.is_integer() else each for each in self.spans)
        return json.dumps(list(numbers), separators=(",", ":"))

    @staticmethod
    def unpack(packed: str, spans: str | None) -> "Tally":
        last, carry, doubted, fall, measured_at, time = json.loads(packed)
        tally = Tally(last + carry, time)
        tally.last, tally.carry = last, carry
        tally.doubted, tally.measured_at = doubted, measured_at
        tally.fall = fall and _Fall(*fall)
        if spans:  # After a crash, the last span takes in all that came since they were saved.
            tally.spans = array("d", json.loads(spans))
            tally.spans[-2], tally.spans[-1] = time, last + carry
        return tally


def _or_else(date: int, otherwise: int) -> int:
    return date if date >= NO_DATE else otherwise
