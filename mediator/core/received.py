"""Which of a site's records a head end has had, so that sending one again adds nothing.

A record is named by its gateway's run and its position there, whichever request brings it. Mostly a
gateway sends every position, and then one stretch for each run says exactly what has come, for any
time back.

A gateway that leaves records out, as with `only`, would need a stretch for each record. But each
*lane*, which is an output or one of its resends, sends in order. So for such a lane a mark says how
far it has come.
"""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any, NamedTuple

_MOST_RUNS, _MOST_STRETCHES, _MOST_LANES = 200, 64, 16


class _Run(NamedTuple):
    bounds: list[int]
    """These are the start and the end of each stretch, in order."""
    marks: dict[int, int]

    @property
    def size(self) -> int:
        return max(sum(self.bounds[1::2]) - sum(self.bounds[::2]), 2**32 * bool(self.marks))


class Received:
    """What it must forget for want of room is taken again, so no record is ever lost by it."""

    def __init__(self, packed: Sequence[Any] = ()) -> None:
        self._runs = {run: _Run(bounds, dict(marks)) for run, bounds, marks in packed}
        """The run that was added to last comes last."""

    def packed(self) -> list[Any]:
        return [(run, each.bounds, [*each.marks.items()]) for run, each in self._runs.items()]

    def has(self, run: int, lane: int, position: int) -> bool:
        if (known := self._runs.get(run)) is None:
            return False
        return bisect_right(known.bounds, position) % 2 == 1 or position < known.marks.get(lane, 0)

    def add(self, run: int, start: int, end: int) -> None:
        """Every record of this stretch has come."""
        bounds = self._touched(run).bounds
        first, last = bisect_right(bounds, start - 1), bisect_right(bounds, end)
        bounds[first:last] = [start] * (first % 2 == 0) + [end] * (last % 2 == 0)
        if len(bounds) > 2 * _MOST_STRETCHES:
            others = (
                at for at in range(0, len(bounds), 2) if not bounds[at] < end <= bounds[at + 1]
            )
            shortest = min(others, key=lambda at: bounds[at + 1] - bounds[at])
            del bounds[shortest : shortest + 2]

    def mark(self, run: int, lane: int, end: int) -> None:
        """A lane has sent all that it has before this position."""
        marks = self._touched(run).marks
        marks[lane] = max(end, marks.pop(lane, 0))
        if len(marks) > _MOST_LANES:
            del marks[next(iter(marks))]

    def _touched(self, run: int) -> _Run:
        runs = self._runs
        known = runs[run] = runs.pop(run, _Run([], {}))
        if len(runs) > _MOST_RUNS:  # A replay may give each record a run of its own.
            del runs[min([*runs][: _MOST_RUNS // 2], key=lambda each: runs[each].size)]
        return known
