"""A place's total, put together from the counts of the devices that it has had.

The total is worked out on the way out, from the configuration as it is then. So a swap that is entered
late still gives the backlog its right totals. Two things are remembered so that no change to the
configuration makes a total fall: a *shift* for the use of devices that are no longer listed, and
*floors* where more was sent than now proves true.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mediator.core.tally import Dater, Tally
from mediator.model.derived import Total
from mediator.model.elements import without_noise

_MOST_FLOORS = 4


class Stay(NamedTuple):
    """A period for which a place has one counter with one calibration."""

    counter: str
    """This is the key of its tally."""
    since: int
    until: int
    scale: float
    offset: float


class _Leg(NamedTuple):
    """A stay in which records have come."""

    stay: Stay
    first: float
    start: float
    """At the count `first`, the place had this total."""
    last: float
    has_left: bool
    """The counter has gone on after the stay."""

    def total(self, count: float) -> float:
        return without_noise(self.start + self.stay.scale * (count - self.first))


class Counts(NamedTuple):
    """Where a place finds its counters."""

    tally: Callable[[str], Tally | None]
    date: Dater


class Place:
    """One total of one place."""

    def __init__(self, packed: str | None = None) -> None:
        stays, shift, floors = json.loads(packed or "[[],0,[]]")
        self._shift: float = shift
        self._stays = [Stay(*each) for each in stays]
        self.floors: list[tuple[int, float]] = [(date, total) for date, total in floors]
        """From each date on, the total is at least so much."""

    def packed(self) -> str:
        return json.dumps([self._stays, self._shift, self.floors], separators=(",", ":"))

    def total_of(self, counter: str, date: int, counts: Counts) -> Total:
        """Return how a counter gives the total at a date."""
        least = max((total for since, total in self.floors if since <= date), default=None)
        plain = Total() if least is None else Total(least=least)
        for number, leg in enumerate(_legs(self._stays, self._shift, counts)):
            if leg.stay.counter == counter and leg.stay.since <= date < leg.stay.until:
                found = plain._replace(last_count=leg.last) if leg.has_left else plain
                is_own = number == 0 and not self._shift
                return found if is_own else found._replace(start=(leg.first, leg.start))
        return plain

    def rearrange(self, stays: Sequence[Stay], sent_until: int, counts: Counts) -> None:
        """Take the stays of a new configuration. Totals from before `sent_until` may have been sent."""
        stays = _joined(stays)
        old = list(_legs(self._stays, self._shift, counts))
        new = list(_legs(stays, 0, counts))
        if stays == self._stays or (old and not new):  # It is decided when a record has come.
            return
        if old:
            self._shift = self._shift_between(old, new)
            self._keep_up(old, list(_legs(stays, self._shift, counts)), sent_until, counts)
        self._stays = stays

    def _shift_between(self, old: list[_Leg], new: list[_Leg]) -> float:
        before, after = ({each.stay.counter for each in legs} for legs in (old, new))
        so_far = old[-1].total(old[-1].last)
        if before.isdisjoint(after):  # The item has simply been given another device.
            return without_noise(so_far - new[0].start)
        is_cut = len(old) > 1 and old[0].stay.until <= new[0].stay.since
        if is_cut or not before <= after:  # An item has been deleted, which takes nothing away.
            same = [each for each in new if each.stay.counter == old[-1].stay.counter]
            leg = (same or new)[-1]
            return without_noise(so_far - leg.total(leg.last))
        # A device that is listed again brings its own use back.
        return self._shift if new[0].stay.counter in before else 0

    def _keep_up(self, old: list[_Leg], new: list[_Leg], date: int, counts: Counts) -> None:
        """Set a floor if less is now true than was sent. But a calibration that has been corrected
        corrects the past, or the total might stand still for years."""
        was, now = ({(each.stay.scale, each.stay.offset) for each in legs} for legs in (old, new))
        if was.isdisjoint(now):
            self.floors = []
            return
        sent, true = _total_before(date, old, counts), _total_before(date, new, counts)
        if sent is not None and (true is None or true < sent):
            self.floors = [*self.floors, (date, sent)][-_MOST_FLOORS:]


def _joined(stays: Sequence[Stay]) -> list[Stay]:
    """Put stays in order. A new tenant changes nothing for the total, so those two become one."""
    joined: list[Stay] = []
    for stay in sorted(stays, key=lambda each: each.since):
        if joined and joined[-1] == stay._replace(since=joined[-1].since, until=stay.since):
            joined[-1] = joined[-1]._replace(until=stay.until)
        else:
            joined.append(stay)
    return joined


def _legs(stays: Sequence[Stay], shift: float, counts: Counts) -> Iterator[_Leg]:
    before: _Leg | None = None
    is_same, previous = False, None
    for stay in stays:
        # A device that stays on, as with a new calibration, loses nothing between two records.
        is_same &= previous is not None and (previous.counter, previous.until) == stay[:2]
        previous, tally = stay, counts.tally(stay.counter)
        if tally is None:
            continue
        earlier, first = tally.around(stay.since, counts.date)
        last, later = tally.around(stay.until, counts.date)
        if first is None or last is None or last < first:
            continue
        if is_same and earlier is not None:
            first = earlier
        start = before.total(before.last) if before else stay.scale * first + stay.offset + shift
        before, is_same = _Leg(stay, first, start, last, later is not None), True
        yield before


def _total_before(date: int, legs: list[_Leg], counts: Counts) -> float | None:
    for leg in reversed(legs):
        tally = counts.tally(leg.stay.counter)
        assert tally
        count, _ = tally.around(min(date, leg.stay.until), counts.date)
        if leg.stay.since < date and count is not None and count >= leg.first:
            return leg.total(count)
    return None
