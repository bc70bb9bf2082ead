"""The gateway's own time, and the dates that it stands for. Both are in milliseconds.

A board without a clock boots in 1970, or at its last shutdown, and is set later. So the core and
the store keep time by `now`, which no step of the wall clock moves and which goes on from boot to
boot. A time becomes a date only when it is shown or sent, by the best that is known of its boot.

A step gives the whole boot new dates. But what has been delivered must keep the date that it left
with, or sending it again would not replace it, and a swap would seem to have moved. So a step may
also cut the boot in two, with `keep_dates`. Only `record_date` heeds that.
"""

import contextlib
import time
from bisect import bisect_right
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from mediator.model.state import DATED

EARLIEST = 1_735_689_600_000
"""This is the start of 2025. A clock that says less has not been set."""

_JITTER = 20
_SET_BACK = 1000


class Boot(NamedTuple):
    start: int
    """The boot, or this part of it, begins at this time."""
    id: str
    """The kernel has given it this ID."""
    base: int
    """This is its time less its uptime."""
    correction: int
    """Adding this to one of its times gives the date."""


def _uptime() -> int:
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // 1_000_000


def wall() -> int:
    return time.time_ns() // 1_000_000


def _wall_less_uptime() -> int:
    while True:
        before, date = _uptime(), wall()
        if _uptime() - before < _JITTER // 2:  # Otherwise the thread was held up between the two.
            return date - before


def _boot_id() -> str:
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""


boots = [Boot(0, "", _wall_less_uptime(), 0)]
"""The last is this one. Until `resume`, times are dates."""
watchers: set[Callable[[int], None]] = set()
"""When the dates of this boot have moved, these are told at once by how much."""


def resume(earlier: Sequence[Boot], latest: int | None) -> int:
    """Go on from a store's boots and the latest time in it. Returns by how much the clock has
    stepped since a run in this same boot."""
    uptime, offset, own = _uptime(), _wall_less_uptime(), _boot_id()
    if earlier and own and (last := earlier[-1]).id == own:
        step = offset - last.base - last.correction
        # Of a clock that was set back while we did not run, we cannot say which date is right.
        if uptime + last.base >= max(latest or 0, last.start) and step > -_SET_BACK:
            step = step if abs(step) > _JITTER else 0
            boots[:] = *earlier[:-1], last._replace(correction=last.correction + step)
            return step
    known = [time for time in (latest, *(boot.start for boot in earlier)) if time]
    start = max(known) + 1 if known else max(uptime + offset, EARLIEST)
    boots[:] = *earlier, Boot(start, own, start - uptime, uptime + offset - start)
    return 0


def now() -> int:
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // 1_000_000 + boots[-1].base


def look() -> bool:
    """Follow the wall clock, unless it has gone from a date to none. Return whether it has stepped."""
    boot = boots[-1]
    if -_JITTER <= time.time_ns() // 1_000_000 - now() - boot.correction <= _JITTER:
        return False
    step = _wall_less_uptime() - boot.base - boot.correction
    if abs(step) > _JITTER and (is_set() or now() + boot.correction < EARLIEST):
        boots[-1] = boot._replace(correction=boot.correction + step)
        for each in watchers:
            each(step)
    return boots[-1].correction != boot.correction


def keep_dates(before: int, step: int) -> None:
    """Undo the step that has just been taken for the times before this one, if they had dates."""
    boot = boots[-1]
    if boot.start < before and before + boot.correction - step >= EARLIEST:
        boots[-1:] = boot._replace(correction=boot.correction - step), boot._replace(start=before)


def correction() -> int:
    return boots[-1].correction


def is_set() -> bool:
    return wall() >= EARLIEST


def _boot_of(time: int, known: Sequence[Boot]) -> Boot:
    if time >= known[-1].start:
        return known[-1]
    return known[max(0, bisect_right(known, time, key=lambda each: each.start) - 1)]


def date(time: int) -> int:
    """Return a time's date by the best that is known."""
    if time >= DATED:
        return time - DATED
    boot, last = _boot_of(time, boots), boots[-1]
    is_this_boot = (boot.id, boot.base) == (last.id, last.base)
    return max(0, time + (last if is_this_boot else boot).correction)


def record_date(time: int, known: Sequence[Boot] = boots) -> int:
    """Return the date of a record that arrived at this time: the one that it has left with, if it has."""
    return time - DATED if time >= DATED else max(0, time + _boot_of(time, known).correction)


def today() -> float:
    """Return the date and time of day, in Unix seconds."""
    return (now() + boots[-1].correction) / 1000


def since(time: int) -> int:
    """Return how long ago a time was. The time for which the machine was off counts if the dates
    can tell it."""
    at, then = now(), date(time)
    return max(0, at - time, date(at) - then if then >= EARLIEST else 0)
