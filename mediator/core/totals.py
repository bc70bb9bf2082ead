"""The state of all totals, and when it is stored.

`tally` follows one counter of a device, and `places` joins the devices of a place. `counting` brings
the records. The state is stored as notes.
"""

import contextlib
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice

from mediator.core.places import Counts, Place, Stay
from mediator.core.tally import Dater, Tally
from mediator.model.derived import UNKNOWN_TOTAL, Total, label
from mediator.model.directory import Directory
from mediator.model.elements import BY_NAME, NO_PROFILE, Element, Profile, applied_by_name, fitted
from mediator.model.identity import Identity
from mediator.model.introductions import NO_INTRODUCTION
from mediator.model.rules import ALWAYS, FOREVER, Rule
from mediator.model.state import Changes
from mediator.trouble import kinds
from mediator.trouble.reporter import Reporter

_TALLY, _SPANS, _PLACE = "tally ", "spans ", "place "
_SAVES_AT_ONCE, _SAVES_A_SECOND = 1000, 100
"""A counter that has only risen is saved at once. Beyond such a burst or pace, they take turns."""
_SAVES_TOGETHER = 50
"""Those that take turns go so many at a time, since each write costs more than its notes."""
_SPANS_EVERY = 6 * 3600_000
_FEW_SPANS = 64
"""The spans of a new counter are saved with each record, while they are no more than so many numbers."""


def counter_key(meter: Identity, enterprise: int, number: int, occurrence: int) -> str:
    """A field that is repeated in a record, as for several tariffs, is a counter each time."""
    return f"{enterprise}/{number}/{occurrence} {meter.key}"


def has_counted(notes: Mapping[str, str]) -> bool:
    return any(key.startswith(_TALLY) for key in notes)


def _meter_of(key: str) -> Identity:
    return Identity.parse(key.partition(" ")[2])


def _field_of(key: str) -> tuple[int, int, int]:
    enterprise, number, occurrence = key.partition(" ")[0].split("/")
    return int(enterprise), int(number), int(occurrence)


class Totals:
    """The tallies of all devices, and the totals of the places that have a name."""

    def __init__(self, notes: Mapping[str, str], date: Dater, reporter: Reporter) -> None:
        self.are_known = True
        """If this is false, the records are not those that the places' totals have followed."""
        self.is_needed = False
        """Some profile in use has a total."""
        self.tallies = {
            key.removeprefix(_TALLY): Tally.unpack(
                text, notes.get(_SPANS + key.removeprefix(_TALLY))
            )
            for key, text in notes.items()
            if key.startswith(_TALLY)
        }
        self._fields = set(map(_field_of, self.tallies))
        """Each tally is for one of these: an enterprise, a number and an occurrence."""
        self._report = reporter.report
        self._places = {key: Place(text) for key, text in notes.items() if key.startswith(_PLACE)}
        self._counts = Counts(self.tallies.get, date)
        self.date, self._directory = date, Directory()
        self._any_profile = NO_PROFILE
        """A device that is not listed yet may be a place's new one, so it is counted by this."""
        self._any_by_name = NO_PROFILE
        """This is the same for a device that names its readings."""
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
        self._directory, self.is_needed = (
            directory,
            bool(counters) or self._counts_relayed(directory),
        )
        self._any_profile = Profile("", counters)
        by_name = (e for p in self._profiles(directory) for e in p.counters)
        self._any_by_name = Profile("", {(BY_NAME, at): e for at, e in enumerate(by_name)})
        self._bounds = {}
        self._stays.clear()
        for key in self.tallies if self.is_needed else ():
            self._list_stays(key)
        for name in {*self._stays, *self._places} if self.is_needed else ():
            self._rearrange(name, sent_until)
        self.look_again()

    @staticmethod
    def _counts_relayed(directory: Directory) -> bool:
        """A gateway's totals hold, unless the head end calibrates or describes a counter otherwise."""
        return directory.introductions.has_counters and directory.has_calibrations

    @contextlib.contextmanager
    def rearranging(self, meter: Identity, sent_until: int) -> Iterator[None]:
        """What the directory says of this one meter changes meanwhile."""
        keys = [key for each in self._fields if (key := counter_key(meter, *each)) in self.tallies]
        places = {place for key in keys for place, _ in self._periods(key) if place}
        yield
        self.is_needed |= self._counts_relayed(self._directory)
        for place in places:
            self._stays[place] = [each for each in self._stays[place] if each.counter not in keys]
        for key in keys:
            self._bounds.pop(key, None)
            places |= self._list_stays(key)
        for place in places:
            self._rearrange(place, sent_until)

    def hold_through_step(self, since: int, step: int) -> None:
        """The dates of the times from `since` on have moved by so much, though some totals were sent."""
        before = Counts(self.tallies.get, lambda time: self.date(time) - step * (time >= since))
        for name, place in self._places.items():
            packed = place.packed()
            place.hold_through_step(before, self._counts)
            if place.packed() != packed:
                self._notes[name] = place.packed()

    def look_again(self) -> None:
        """Have the directory ask anew, as it must once the clock has been set."""
        self._directory.use_totals(self)

    @staticmethod
    def _profiles(directory: Directory) -> list[Profile]:
        """The first in the configuration wins, so it comes last."""
        return [*reversed(directory.profiles), directory.default_profile]

    def _periods(self, key: str) -> Iterator[tuple[str | None, Stay]]:
        """Yield a counter's stays, each with the key of its place if that outlasts the device."""
        meter, directory = _meter_of(key), self._directory
        enterprise, number, occurrence = _field_of(key)
        for rule in directory.periods(meter):
            element = directory.profile_of(rule).elements.get((enterprise, number))
            if element and element.total:
                own = replace(element, adjustment=rule.calibrate.get(element.name))
                stay = Stay(key, rule.since, rule.until, *own.line, element.scale)
                yield _place_of(meter, rule, label(element.total, occurrence)), stay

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
        floor = place.rearrange(self._stays.get(name, ()), sent_until, self._counts)
        if floor is not None:
            reading, _, meter = name.removeprefix(_PLACE).partition(" ")
            meter = meter.replace("\n", " at ")
            self._report(kinds.TOTAL_STANDS_STILL, name=meter, reading=reading, total=floor)
        if (packed := place.packed()) != before:
            self._notes[name] = packed

    @property
    def dates(self) -> Iterable[int]:
        return [date for place in self._places.values() for date, _ in place.floors]

    def of(self, meter: Identity, counter: Element, date: int) -> Iterator[tuple[str, Total]]:
        """Yield how a counter gives its place's totals at a date, unless it is only calibrated."""
        for enterprise, number, occurrence in sorted(self._fields):
            if (enterprise, number) == (counter.enterprise, counter.number):
                key = counter_key(meter, enterprise, number, occurrence)
                reading = label(counter.total or "", occurrence)
                if (total := self._total(meter, key, reading, date)) != Total():
                    yield reading, total

    def _total(self, meter: Identity, key: str, reading: str, date: int) -> Total:
        if not self.are_known:
            return UNKNOWN_TOTAL
        if name := _place_of(meter, self._directory.at(date).rule(meter), reading):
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
        if rule.totals is not None:
            return NO_PROFILE
        if (profile := self._directory.profile_of(rule)) is NO_PROFILE:
            profile = self._any_profile
        elif profile.is_named and not profile.counters:
            own = self._directory.introductions.of.get(meter, NO_INTRODUCTION).profile
            profile = applied_by_name(self._any_by_name, own)
        return fitted(profile, (), rule.clock) if rule.clock else profile

    def tally(self, key: str, value: float, time: int, date: int) -> Tally:
        """Return a counter's tally. If it has none yet, this is its first value."""
        if key in self.tallies:
            return self.tallies[key]
        tally = self.tallies[key] = Tally(value, time)
        tally.second = date // 1000
        self._fields.add(_field_of(key))
        self._save(key, tally, with_spans=True)
        for place in self._list_stays(key):
            self._rearrange(place, date)
        return tally

    def note_count(self, key: str, time: int, date: int, *, has_fallen: bool) -> None:
        """A tally has taken a value. A fall that it has believed is saved at once."""
        tally = self.tallies[key]
        before = tally.last_time
        if has_fallen:
            field = "{}/{}".format(*_field_of(key))
            self._report(kinds.COUNTER_FELL, _meter_of(key), field=field, value=tally.last)
        if tally.note_time(time, date // 1000) and self._has_crossed(key, tally, before, date):
            self._save(key, tally, with_spans=True)
        elif has_fallen:
            self._save(key, tally)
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

    def _save(self, key: str, tally: Tally, *, with_spans: bool = False) -> None:
        time = tally.last_time
        self._notes[_TALLY + key] = tally.packed()
        is_young = len(tally.spans) <= _FEW_SPANS
        if with_spans or is_young or time > tally.spans_saved_at + _SPANS_EVERY:
            self._notes[_SPANS + key], tally.spans_saved_at = tally.packed_spans(), time

    def add_notes(self, changes: Changes, time: int) -> None:
        """Add what is to be stored. A counter that has only risen is not worth a sync."""
        changes.notes_must_last |= bool(self._notes)
        gained = abs(time - self._allowed_at) * _SAVES_A_SECOND / 1000
        self._allowance, self._allowed_at = min(self._allowance + gained, _SAVES_AT_ONCE), time
        is_enough = self._allowance >= min(len(self.risen), _SAVES_TOGETHER)
        for key in list(islice(self.risen, int(self._allowance))) if is_enough else ():
            self._save(key, self.risen.pop(key))
            self._allowance -= 1
        changes.notes |= self._notes
        self._notes = {}

    def forget(self, meter: Identity) -> None:
        """Drop a forgotten meter's tallies, unless a place's total needs them."""
        for field in self._fields:
            key = counter_key(meter, *field)
            if key in self.tallies and not any(each.needs(key) for each in self._places.values()):
                del self.tallies[key]
                self.risen.pop(key, None)
                self._notes |= {_TALLY + key: None, _SPANS + key: None}

    def everything(self) -> dict[str, str | None]:
        """Return all the notes, as for a stop."""
        notes: dict[str, str | None] = {key: each.packed() for key, each in self._places.items()}
        for key, tally in self.tallies.items():
            notes |= {_TALLY + key: tally.packed(), _SPANS + key: tally.packed_spans()}
        return notes


def _place_of(meter: Identity, rule: Rule, reading: str) -> str | None:
    """A name is a place only if its item is for this one meter."""
    if not (rule.name and rule.is_only_for(meter)):
        return None
    return f"{_PLACE}{reading} {meter.place(rule.name)}"
