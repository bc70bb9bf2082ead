"""Counting the counters that have a `total`, as their records arrive.

Each record gets its carries here, once, and they go into the journal with it. So it has the same total
on every output and each time that it is sent. `tally` follows a device, and `places` joins the
devices of a place. Their state is stored as notes.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import Any, NamedTuple

from mediator.core.places import Counts, Place, Stay
from mediator.core.tally import Dater, Dial, Tally
from mediator.model.derived import Carries, Total
from mediator.model.directory import Directory
from mediator.model.elements import NO_PROFILE, Element, Profile, fitted
from mediator.model.identity import Identity
from mediator.model.matching import is_wide
from mediator.model.rules import ALWAYS, FOREVER, Rule
from mediator.model.state import Batch, Changes, DataSet
from mediator.model.template import Layout
from mediator.wire.ipfix.decoder import Decoder, decoder_for
from mediator.wire.ipfix.records import Column

_TALLY, _SPANS, _PLACE = "tally ", "spans ", "place "
_SAVES_A_SECOND = 1000
"""A counter that has only risen is saved at once, unless more than so many do so in a second."""
_SPANS_EVERY = 6 * 3600_000
_FEW_SPANS = 64
"""The spans of a new counter are saved with each record, while they are no more than so many numbers."""


class _Counter(NamedTuple):
    """A field that is counted."""

    column: Column
    element: Element
    dial: Dial
    key: str


@dataclass(slots=True)
class _Plan:
    """How one meter's records of one layout are counted."""

    layout: Layout
    decoder: Decoder
    counters: list[_Counter]
    second: int | None = None
    """In this second, a record whose counters have only risen may take the shortcut."""
    rising: Sequence[tuple[int, Tally, Dial, str]] = ()
    """For the shortcut, this has each counter's place in the record, its tally, dial and key."""
    carries: Carries = ()
    last: bytes = b""
    """This record has taken the shortcut last."""


def _key(meter: Identity, element: Element) -> str:
    return f"{element.enterprise}/{element.number} {meter.key}"


def _meter_of(key: str) -> Identity:
    return Identity.parse(key.partition(" ")[2])


def _dial(element: Element, length: int) -> Dial:
    if element.range:
        return Dial(*element.range)
    if element.type.startswith("float"):
        return Dial(0, math.inf)
    half = 2 ** (8 * length - 1)
    return Dial(0, 2 * half - 1) if element.type.startswith("unsigned") else Dial(-half, half - 1)


class Totals:
    """The tallies of all devices, and the totals of the places that have a name."""

    def __init__(self, notes: Mapping[str, str], date: Dater) -> None:
        self.is_needed = False
        """Some profile in use has a total."""
        self._tallies = {
            key.removeprefix(_TALLY): Tally.unpack(
                text, notes.get(_SPANS + key.removeprefix(_TALLY))
            )
            for key, text in notes.items()
            if key.startswith(_TALLY)
        }
        self._places = {key: Place(text) for key, text in notes.items() if key.startswith(_PLACE)}
        self._counts = Counts(self._tallies.get, date)
        self._directory = Directory()
        self._any_profile = NO_PROFILE
        """A device that is not listed yet may be a place's new one, so it is counted by this."""
        self._plans: dict[Identity, _Plan] = {}
        self._stays: defaultdict[str, list[Stay]] = defaultdict(list)
        self._bounds: dict[str, list[int]] = {}
        self._risen: dict[str, Tally] = {}
        self._notes: dict[str, str | None] = {}
        self._allowance, self._allowed_at = 0.0, 0

    def configure(self, directory: Directory, sent_until: int) -> None:
        """Take a new directory. The totals of records from before `sent_until` may have been sent."""
        counters = {
            (e.enterprise, e.number): e for p in self._profiles(directory) for e in p.counters
        }
        self._directory, self.is_needed = directory, bool(counters)
        self._any_profile = Profile("", counters)
        self._plans, self._bounds = {}, {}
        self._stays.clear()
        for key in self._tallies if counters else ():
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
                if _key(meter, element) == key:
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
        key, rule = _key(meter, counter), self._directory.at(date).rule(meter)
        if name := _place_of(meter, rule, counter):
            place = self._places.get(name)
        elif key in self._bounds:  # It is a place of its own, whose calibration may have changed.
            place = Place()
            own = [stay for name, stay in self._periods(key) if not name]
            place.rearrange(own, date, self._counts)
        else:
            place = None
        return place.total_of(key, date, self._counts) if place else Total()

    def count(self, batch: Batch) -> None:
        """Give the batch's Data Sets their carries. One whose records need different ones is cut."""
        date = self._counts.date(batch.time)
        second, counted = date // 1000, list[DataSet]()
        for data_set in batch.data_sets:
            plan = self._plans.get(data_set.meter)
            if plan is None or plan.layout is not data_set.layout:
                plan = self._plans[data_set.meter] = self._plan(data_set)
            if plan.second == second and self._has_risen(plan, data_set, batch.time):
                counted.append(
                    data_set._replace(carries=plan.carries) if plan.carries else data_set
                )
            elif plan.counters:
                counted += self._count_all(plan, data_set, batch.time, date)
            else:
                counted.append(data_set)
        batch.data_sets[:] = counted

    def _has_risen(self, plan: _Plan, data_set: DataSet, time: int) -> bool:
        """Count a record as `_count` would, if it is of the usual kind. A test holds the two alike."""
        record = data_set.records
        if data_set.is_late or len(record) != plan.layout.record_length:
            return False
        values: list[Any] = plan.decoder.fields.values(record)
        for at, tally, dial, _ in plan.rising:
            if not tally.last <= values[at] <= dial.top:
                return False
        for at, tally, _, key in plan.rising:
            tally.rise(values[at], time)
            self._risen[key] = tally
        plan.last = record
        return True

    def _open_shortcut(self, plan: _Plan, carries: Carries, second: int) -> None:
        """It needs each counter once in the record, and nothing in doubt."""
        tallies = [self._tallies.get(each.key) for each in plan.counters]
        plan.rising = [
            (each.column.at, tally, each.dial, each.key)
            for each, tally in zip(plan.counters, tallies, strict=True)
            if tally and tally.is_steady and not (each.column.occurrence or each.element.failure)
            if each.column.at not in plan.decoder.fields.non_integers
        ]
        plan.carries = tuple((at, tally.carry) for at, tally, _, _ in plan.rising if tally.carry)
        is_whole = len(plan.rising) == len(tallies) and plan.carries == carries
        plan.second = (
            second if is_whole and all(t.second == second for _, t, _, _ in plan.rising) else None
        )

    def _plan(self, data_set: DataSet) -> _Plan:
        meter, directory = data_set.meter, self._directory
        rule = directory.rule(meter)
        if (profile := directory.profile_of(rule)) is NO_PROFILE:
            profile = self._any_profile
        decoder = decoder_for(
            data_set.layout, fitted(profile, (), rule.clock) if rule.clock else profile
        )
        counters = [
            _Counter(
                each, each.element, _dial(each.element, each.length), _key(meter, each.element)
            )
            for each in decoder.fields.columns
            if each.element and each.element.total and not each.is_opaque
        ]
        return _Plan(data_set.layout, decoder, counters)

    def _count_all(self, plan: _Plan, data_set: DataSet, time: int, date: int) -> list[DataSet]:
        if plan.last and plan.decoder.fields.times:  # The shortcut has not looked at its time.
            own_times = _own_times(plan, plan.last, date)
            for at, tally, _, _ in plan.rising:
                tally.measured_at = own_times[at] or tally.measured_at
        records, plan.last = data_set.split(), b""
        if len(records) == 1:
            same = self._count(plan, records[0], data_set.is_late, time, date)
            self._open_shortcut(plan, same, date // 1000)
            return [data_set._replace(carries=same) if same else data_set]
        plan.second = None
        order = list(range(len(records)))
        if plan.decoder.fields.times:
            order.sort(
                key=lambda at: plan.decoder.times(records[at], date)[plan.counters[0].column.at]
            )
        carries = {at: self._count(plan, records[at], data_set.is_late, time, date) for at in order}
        return [
            data_set._replace(records=b"".join(records[at] for at in run), carries=same)
            for same, run in groupby(range(len(records)), carries.__getitem__)
        ]

    def _count(self, plan: _Plan, record: bytes, is_late: bool, time: int, date: int) -> Carries:
        fields, counters, second = plan.decoder.fields, plan.counters, date // 1000
        values, own_times = fields.values(record), None
        if fields.times:
            own_times = _own_times(plan, record, date)
            counters = sorted(counters, key=lambda each: own_times[each.column.at])
        carries: Carries = ()
        for column, element, dial, key in counters:
            value = values[column.at]
            if isinstance(value, str) or not element.is_valid(value):
                continue
            tally = self._tallies.get(key) or self._begin(key, value, time, date)
            is_overtaken = is_late
            if own_times and (measured_at := own_times[column.at]):
                is_overtaken |= measured_at < tally.measured_at and value < tally.last
                tally.measured_at = tally.measured_at if is_overtaken else measured_at
            before = tally.carry
            if carry := tally.take(value, dial, is_overtaken):
                carries += ((column.at, carry),)
            ended = tally.spans[-2]
            if tally.note_time(time, second) and self._has_crossed(key, tally, int(ended), date):
                self._save(key, tally, time, with_spans=True)
            elif tally.carry != before:
                self._save(key, tally, time)
            else:
                self._risen[key] = tally
        return carries

    def _begin(self, key: str, value: float, time: int, date: int) -> Tally:
        tally = self._tallies[key] = Tally(value, time)
        tally.second = date // 1000
        self._save(key, tally, time, with_spans=True)
        for place in self._list_stays(key):
            self._rearrange(place, date)
        return tally

    def _has_crossed(self, key: str, tally: Tally, before: int, date: int) -> bool:
        """A span has begun. Tell whether one of the counter's periods has ended since the last."""
        bounds, dated = self._bounds.get(key, ()), self._counts.date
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

    @property
    def is_behind(self) -> bool:
        """Tell whether `add_notes` has had to leave some for later."""
        return bool(self._risen)

    def add_notes(self, changes: Changes, time: int) -> None:
        """Add what is to be stored. A counter that has only risen is not worth a sync."""
        changes.notes_must_last |= bool(self._notes)
        gained = abs(time - self._allowed_at) * _SAVES_A_SECOND / 1000
        self._allowance, self._allowed_at = min(self._allowance + gained, _SAVES_A_SECOND), time
        for key in list(islice(self._risen, int(self._allowance))):
            self._save(key, self._risen.pop(key), time)
            self._allowance -= 1
        changes.notes |= self._notes
        self._notes = {}

    def forget(self, meter: Identity) -> None:
        """Drop a forgotten meter's tallies, unless a place's total needs them."""
        self._plans.pop(meter, None)
        for element in self._any_profile.counters:
            key = _key(meter, element)
            if key in self._tallies and not any(place for place, _ in self._periods(key)):
                del self._tallies[key]
                self._risen.pop(key, None)
                self._notes |= {_TALLY + key: None, _SPANS + key: None}

    def everything(self) -> dict[str, str | None]:
        """Return all the notes, as for a stop."""
        notes: dict[str, str | None] = {key: each.packed() for key, each in self._places.items()}
        for key, tally in self._tallies.items():
            notes |= {_TALLY + key: tally.packed(), _SPANS + key: tally.packed_spans()}
        return notes


def _own_times(plan: _Plan, record: bytes, date: int) -> list[int]:
    """Return when each field was measured, or 0 where the record does not say."""
    times = plan.decoder.fields.times
    groups = times.of_groups(record, date)
    return [0 if each is None else groups[each] or 0 for each in times.group_of]


def _place_of(meter: Identity, rule: Rule, counter: Element) -> str | None:
    """A name is a place only if its item is for this one meter."""
    is_own = (rule.port, rule.source) == (meter.port, meter.source) and not is_wide(rule.match)
    return f"{_PLACE}{counter.total} {rule.name}" if rule.name and is_own else None
