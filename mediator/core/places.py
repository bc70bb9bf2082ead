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
    profile_scale: float
    """This part of the scale is the profile's, and so is that of the place's earlier devices too."""

    @property
    def kind(self) -> tuple[str, float, float]:
        return self.counter, self.scale, self.offset

    def overlaps(self, other: "Stay") -> bool:
        return self.since < other.until and other.since < self.until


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

    def of(self, leg: _Leg) -> Tally:
        tally = self.tally(leg.stay.counter)
        assert tally
        return tally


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

    def needs(self, counter: str) -> bool:
        return any(each.counter == counter for each in self._stays)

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

    def rearrange(self, stays: Sequence[Stay], sent_until: int, counts: Counts) -> float | None:
        """Take the stays of a new configuration. Totals from before `sent_until` may have been sent.
        If less is now true than that, return the total at which the place stands still."""
        if (stays := _joined(stays)) == self._stays:
            return None
        is_corrected = self._correct(stays)
        old = list(_legs(self._stays, self._shift, counts))
        new = list(_legs(stays, 0, counts))
        if old and not new:  # What the old devices count from now on is not this place's.
            self._stays = [leg.stay._replace(until=_end_of(leg, counts)) for leg in old]
            return None
        self._stays = stays
        if not old:
            return None
        self._shift = self._shift_between(old, new, counts)
        sent = None if is_corrected else _total_before(sent_until, old, counts)
        legs = list(_legs(stays, self._shift, counts))
        true = _total_before(sent_until, legs, counts)
        if sent is None or (true is not None and true >= sent):
            return None
        self.floors = [*self.floors, (sent_until, sent)][-_MOST_FLOORS:]
        return sent if legs[-1].total(legs[-1].last) < sent else None

    def hold_through_step(self, before: Counts, counts: Counts) -> None:
        """The clock has stepped, and some output has had totals by the dates of `before`. Records
        may have left their periods, which must not make the total fall."""
        old, new = (list(_legs(self._stays, self._shift, each)) for each in (before, counts))
        if not old:
            return
        latest, sent = old[-1], old[-1].total(old[-1].last)
        if same := next((each for each in new if each.stay == latest.stay), None):
            if same.last >= latest.last and (lost := sent - same.total(latest.last)) > 0:
                self._shift = without_noise(self._shift + lost)
        elif not new or new[-1].stay.since < latest.stay.since:
            self.floors = [*self.floors, (latest.stay.since, sent)][-_MOST_FLOORS:]
        else:
            self._shift = without_noise(self._shift + max(0, sent - new[-1].start))

    def _correct(self, stays: Sequence[Stay]) -> bool:
        """Where a calibration has been replaced, put the new one into the past as well, and tell
        whether there was one. With a floor instead, the total might stand still for years."""
        was, now = ({each.kind for each in some} for some in (self._stays, stays))
        fresh, is_corrected = [each for each in stays if each.kind not in was], False
        for at, old in enumerate(self._stays):
            rivals = (each for each in fresh if each.counter == old.counter and each.overlaps(old))
            if old.kind not in now and (new := next(rivals, None)):
                self._stays[at] = new._replace(since=old.since, until=old.until)
                self.floors, is_corrected = [], True
                if at == 0 and old.profile_scale:
                    self._shift = without_noise(self._shift * new.profile_scale / old.profile_scale)
        return is_corrected

    def _shift_between(self, old: list[_Leg], new: list[_Leg], counts: Counts) -> float:
        kept = [
            (was, now)
            for was in old
            for now in new
            if was.stay.kind == now.stay.kind and was.stay.overlaps(now.stay)
        ]
        if not kept:  # The item has simply been given another device.
            handed_over = _total_from(_end_of(old[-1], counts), new, counts)
            return without_noise(old[-1].total(old[-1].last) - handed_over)
        stayed, stays = zip(*kept, strict=True)
        added = [each.stay for each in new if each not in stays]
        was, now = kept[-1]
        for leg in old[: old.index(was)]:
            if leg not in stayed and not any(map(leg.stay.overlaps, added)):
                # An earlier item has been deleted, which takes nothing away.
                return without_noise(was.total(was.last) - now.total(was.last))
        # A device that is listed again brings its own use back.
        return self._shift if new[0] in stays else 0


def _joined(stays: Sequence[Stay]) -> list[Stay]:
    """Put stays in order. A new tenant changes nothing for the total, so those two become one."""
    joined: list[Stay] = []
    for stay in sorted(stays, key=lambda each: (each.since, each.until)):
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
        earlier, first = tally.around(stay.since, counts.date, is_start=True)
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
        count, _ = counts.of(leg).around(min(date, leg.stay.until), counts.date)
        if leg.stay.since < date and count is not None and count >= leg.first:
            return leg.total(count)
    return None


def _total_from(date: int, legs: list[_Leg], counts: Counts) -> float:
    """Return the total of the first record from a date on, or else of the last there is."""
    for leg in legs:
        _, count = counts.of(leg).around(date, counts.date)
        if count is not None and count <= leg.last:
            return leg.total(max(count, leg.first))
    return legs[-1].total(legs[-1].last)


def _end_of(leg: _Leg, counts: Counts) -> int:
    """Return the date just after its last record."""
    return min(leg.stay.until, counts.of(leg).last_date(counts.date) + 1)
