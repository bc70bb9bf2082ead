"""The state of all totals, and when it is stored.

`tally` follows one counter of a device, and `places` joins the devices of a place. `counting` brings
the records. The state is stored as notes.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice

from mediator.core.places import Counts, Place, Stay
from mediator.core.tally import Dater, Tally
from mediator.model.derived import Total
from mediator.model.directory import Directory
from mediator.model.elements import NO_PROFILE, Element, Profile, fitted
from mediator.model.identity import Identity
from mediator.model.matching import is_wide
from mediator.model.rules import ALWAYS, FOREVER, Rule
from mediator.model.state import Changes

_TALLY, _SPANS, _PLACE = "tally ", "spans ", "place "
_SAVES_A_SECOND = 1000
"""A counter that has only risen is saved at once, unless more than so many do so in a second."""
_SPANS_EVERY = 6 * 3600_000
_FEW_SPANS = 64
"""The spans of a new counter are saved with each record, while they are no more than so many numbers."""


def counter_key(meter: Identity, element: Element) -> str:
    return f"{element.enterprise}/{element.number} {meter.key}"


def _meter_of(key: str) -> Identity:
    return Identity.parse(key.partition(" ")[2])


class Totals:
    """The tallies of all devices, and the totals of the places that have a name."""

    def __init__(self, notes: Mapping[str, str], date: Dater) -> None:
        self.is_needed = False
        """Some profile in use has a total."""
        self.tallies = {
            key.removeprefix(_TALLY): Tally.unpack(
                text, notes.get(_SPANS + key.removeprefix(_TALLY))
            )
            for key, text in notes.items()
            if key.startswith(_TALLY)
        }
        self._places = {key: Place(text) for key, text in notes.items() if key.startswith(_PLACE)}
        self._counts = Counts(self.tallies.get, date)
        self.date, self._directory = date, Directory()
        self._any_profile = NO_PROFILE
        """A device that is not listed yet may be a place's new one, so it is counted by this."""
        self._stays: defaultdict[str, list[Stay]] = defaultdict(list)
        self._bounds: dict[str, list[int]] = {}
        self.risen: dict[str, Tally] = {}
        """These tallies have changed, and wait their turn to be saved."""
        self._notes: dict[str, str | None] = {}
        self._allowance, self._allowed_at = 0.0, 0

    def configure(self, directory: Directory, sent_until: int) -> None:
        """Take a new directory. The totals of records from before `sent_until` may have been sent."""
        counters = {
            (e.enterprise, e.number): e for p in self._profiles(directory) for e in p.counters
        }
        self._directory, self.is_needed = directory, bool(counters)
        self._any_profile = Profile("", counters)
        self._bounds = {}
        self._stays.clear()
        for key in self.tallies if counters else ():
            self._list_stays(key)
        for name in self._stays:
            self._rearrange(name, sent_until)
        directory.use_totals(self)

    @staticmethod
    def _profiles(directory: Directory) -> list[Profile]:
        """The first in the configuration wins, so it comes last."""
        return [*reversed(directory.profiles), directory.default_profile]

    def _periods(self, key: str) -> Iterator[tuple[str | None, Stay]]:
        """Yield a counter's stays, each with the key of its place if that outlasts the device."""
        meter, directory = _meter_of(key), self._directory
        for rule in directory.periods(meter):
            for element in directory.profile_of(rule).counters:
                if counter_key(meter, element) == key:
                    own = replace(element, adjustment=rule.calibrate.get(element.name))
                    yield (
                        _place_of(meter, rule, element),
                        Stay(key, rule.since, rule.until, *own.line),
                    )

    def _list_stays(self, key: str) -> set[str]:
        """Return the places that the counter has been at."""
        places, bounds = set(), set()
        for place, stay in self._periods(key):
            bounds |= {stay.since, stay.until}
            if place:
                places.add(place)
                self._stays[place].append(stay)
        if bounds - {ALWAYS, FOREVER}:
            self._bounds[key] = sorted(bounds)
        return places

    def _rearrange(self, name: str, sent_until: int) -> None:
        place = self._places.setdefault(name, Place())
        before = place.packed()
        place.rearrange(self._stays[name], sent_until, self._counts)
        if (packed := place.packed()) != before:
            self._notes[name] = packed

    @property
    def dates(self) -> Iterable[int]:
        return [date for name in self._stays for date, _ in self._places[name].floors]

    def of(self, meter: Identity, counter: Element, date: int) -> Total:
        """Return how a counter gives its place's total at a date."""
        key, rule = counter_key(meter, counter), self._directory.at(date).rule(meter)
        if name := _place_of(meter, rule, counter):
            place = self._places.get(name)
        elif key in self._bounds:  # It is a place of its own, whose calibration may have changed.
            place = Place()
            own = [stay for name, stay in self._periods(key) if not name]
            place.rearrange(own, date, self._counts)
        else:
            place = None
        return place.total_of(key, date, self._counts) if place else Total()

    def profile_of(self, meter: Identity) -> Profile:
        """Return the profile by which a meter's records are counted."""
        rule = self._directory.rule(meter)
        if (profile := self._directory.profile_of(rule)) is NO_PROFILE:
            profile = self._any_profile
        return fitted(profile, (), rule.clock) if rule.clock else profile

    def tally(self, key: str, value: float, time: int, date: int) -> Tally:
        """Return a counter's tally. If it has none yet, this is its first value."""
        if key in self.tallies:
            return self.tallies[key]
        tally = self.tallies[key] = Tally(value, time)
        tally.second = date // 1000
        self._save(key, tally, time, with_spans=True)
        for place in self._list_stays(key):
            self._rearrange(place, date)
        return tally

    def note_count(self, key: str, time: int, date: int, *, must_last: bool) -> None:
        """A tally has taken a value. A wrap or a reset `must_last`, so it is saved at once."""
        tally = self.tallies[key]
        before = int(tally.spans[-2])
        if tally.note_time(time, date // 1000) and self._has_crossed(key, tally, before, date):
            self._save(key, tally, time, with_spans=True)
        elif must_last:
            self._save(key, tally, time)
        else:
            self.risen[key] = tally

    def _has_crossed(self, key: str, tally: Tally, before: int, date: int) -> bool:
        """A span has begun. Tell whether one of the counter's periods has ended since the last."""
        bounds, dated = self._bounds.get(key, ()), self.date
        tally.thin(bounds, dated)
        if not bounds or bisect_right(bounds, dated(before)) == bisect_right(bounds, date):
            return False
        for place, _ in self._periods(key):
            if place:
                self._rearrange(place, date)
        return True

    def _save(self, key: str, tally: Tally, time: int, *, with_spans: bool = False) -> None:
        self._notes[_TALLY + key] = tally.packed()
        is_young = len(tally.spans) <= _FEW_SPANS
        if with_spans or is_young or time > tally.spans_saved_at + _SPANS_EVERY:
            self._notes[_SPANS + key], tally.spans_saved_at = tally.packed_spans(), time

    def add_notes(self, changes: Changes, time: int) -> None:
        """Add what is to be stored. A counter that has only risen is not worth a sync."""
        changes.notes_must_last |= bool(self._notes)
        gained = abs(time - self._allowed_at) * _SAVES_A_SECOND / 1000
        self._allowance, self._allowed_at = min(self._allowance + gained, _SAVES_A_SECOND), time
        for key in list(islice(self.risen, int(self._allowance))):
            self._save(key, self.risen.pop(key), time)
            self._allowance -= 1
        changes.notes |= self._notes
        self._notes = {}

    def forget(self, meter: Identity) -> None:
        """Drop a forgotten meter's tallies, unless a place's total needs them."""
        for element in self._any_profile.counters:
            key = counter_key(meter, element)
            if key in self.tallies and not any(place for place, _ in self._periods(key)):
                del self.tallies[key]
                self.risen.pop(key, None)
                self._notes |= {_TALLY + key: None, _SPANS + key: None}

    def everything(self) -> dict[str, str | None]:
        """Return all the notes, as for a stop."""
        notes: dict[str, str | None] = {key: each.packed() for key, each in self._places.items()}
        for key, tally in self.tallies.items():
            notes |= {_TALLY + key: tally.packed(), _SPANS + key: tally.packed_spans()}
        return notes


def _place_of(meter: Identity, rule: Rule, counter: Element) -> str | None:
    """A name is a place only if its item is for this one meter."""
    is_own = (rule.port, rule.source) == (meter.port, meter.source) and not is_wide(rule.match)
    return f"{_PLACE}{counter.total} {rule.name}" if rule.name and is_own else None
