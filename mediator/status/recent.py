"""Each meter's latest records, kept as raw octets for those who want its latest readings."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

from mediator.model.derived import Carries
from mediator.model.elements import NO_PROFILE, Profile, carrying, fitted, made_once
from mediator.model.identity import Identity
from mediator.model.meter_clock import MeterClock
from mediator.model.reading import Latest, Reading
from mediator.model.state import Batch, DataSet
from mediator.model.template import Field, Layout
from mediator.system import clock
from mediator.wire.dtpdia.records import corrected_layout, redated
from mediator.wire.ipfix.decoder import Channel, Rows, decoder_for

POINTS = 24
_OCTETS = 1024
_LAYOUTS = 16
_TIME = 6
_SLACK = 128
_FIELDS = 32
_SPARED_FOR = 3_600_000
_UNKNOWN_COUNTER = 2**62
"""A stored point has this Sequence Number, so that no late record can pass for a newer one."""

Profiles = Callable[[int], Profile | None]
"""Given a date of arrival, it returns the profile for that record, or None to leave it out."""
_Kept = tuple[bytes, Carries]
"""It is a point with its carries."""


class _Form(NamedTuple):
    """How the records of one layout are kept."""

    layout: Layout
    point: Layout
    """A point is 6 octets of arrival time, and then a record."""
    shown: int
    """So many points are shown."""
    room: int
    """A track is trimmed when it has more octets than this."""
    is_timed: bool
    """Its records have times of their own, so the last to arrive may not be the latest."""
    times: list[slice]
    """If all points have one length, this is where each has its dates."""


@lru_cache(maxsize=256)
def _form(layout: Layout) -> _Form:
    point = Layout.of([Field(0, 0, _TIME), *layout.fields])
    usual = point.record_length or _OCTETS // POINTS
    count = min(POINTS, _OCTETS // usual + 1)
    fields, times = decoder_for(layout, NO_PROFILE).fields, []
    if is_timed := bool(fields.times):
        spans = point.spans(bytes(point.record_length))[1:] if point.record_length else []
        dates = (
            c.at for c in fields.columns if c.element and c.element.type.startswith("dateTime")
        )
        times = [spans[at] for at in dates if spans]
    return _Form(layout, point, count, (count + is_timed) * usual + _SLACK, is_timed, times)


class _Point(NamedTuple):
    rank: tuple[int, int]
    time: int
    value: Any
    """This is None if the sensor had failed."""
    unit: str | None
    channel: Channel
    arrived: int
    """Unlike the other times, this is the gateway's own and no date."""


class _Track:
    """The latest records of one meter in one layout."""

    __slots__ = ("carries", "counter", "earlier", "form", "points", "spared_until")

    def __init__(self, layout: Layout) -> None:
        self.form, self.counter = _form(layout), 0
        self.points, self.spared_until = bytearray(), 0
        self.carries: tuple[Carries, ...] = ()
        """These belong to the last so many points. The points before those have none."""
        self.earlier: tuple[_Track, ...] = ()
        """A meter's latest track has those of its other layouts here, the latest first."""

    @property
    def layout(self) -> Layout:
        return self.form.layout

    @property
    def last(self) -> bytes:
        return bytes(self.points[self.form.point.start_of_last(self.points, 1) :])

    @property
    def time(self) -> int:
        """Return when its last record arrived."""
        return int.from_bytes(self.last[:_TIME])

    def split(self) -> list[bytes]:
        """Return the points that count. Older ones are cut off only from time to time."""
        points = self.form.point.split(bytes(self.points))
        return points if self.form.is_timed else points[-self.form.shown :]

    def kept(self) -> list[_Kept]:
        points = self.split()
        carries = ((),) * len(points) + self.carries
        return list(zip(points, carries[len(self.carries) :], strict=True))

    def trim(self) -> None:
        """Cut off the points that no longer count."""
        del self.points[: self.form.point.start_of_last(self.points, self.form.shown)]
        self.carries, self.spared_until = self.carries[-self.form.shown :], 0

    def may_cut_newest(self) -> bool:
        """Tell whether a trim might cut off the point that was measured last. Dates sort as their
        octets do, so mostly nothing needs to be decoded to see that it cannot."""
        form, points = self.form, self.points
        if not form.times:
            return form.is_timed
        size = form.point.record_length
        last, starts = points[-size:], range(0, len(points) - form.shown * size, size)
        for span in form.times:
            start, stop = span.start, span.stop
            if any(map(last[span].__lt__, [points[at + start : at + stop] for at in starts])):
                return True
        return False

    def trim_around(self, newest: _Kept) -> None:
        """Spare the point that was measured last while old records come, but not for ever. They may
        be new records from a clock that has been set back."""
        kept = self.kept()[-self.form.shown :]
        if newest in kept:
            self.spared_until = 0
        elif self.time < (until := self.spared_until or self.time + _SPARED_FOR):
            self.spared_until, kept = until, [newest, *kept]
        points, carries = zip(*kept, strict=True)
        self.points[:], self.carries = b"".join(points), carries if self.carries else ()

    def correct(self, point: bytes) -> None:
        """Put an instrument's point in place of the one with its timestamp, which ends a point."""
        others = [each for each in self.split() if each[-4:] != point[-4:]]
        self.points[:] = b"".join(others[-self.form.shown :]) + point

    def dated(self, meter: Identity, point: bytes) -> tuple[int, bytes]:
        """Return a point's date of arrival and its record, by the clock's latest setting."""
        arrival = clock.date(int.from_bytes(point[:_TIME]))
        data_set = DataSet(meter, 0, 0, self.layout, 0, point[_TIME:])
        return arrival, redated(data_set, arrival).records

    def candidates(self) -> list[_Kept]:
        """Return the points that may have been measured last."""
        if self.form.is_timed:
            return self.kept()
        return [max(reversed(self.kept()), key=lambda each: each[0][:_TIME])]

    def newest(self, meter: Identity, own_clock: MeterClock | None) -> _Kept:
        """Return the point that was measured last."""
        best, found = (-1, -1), (self.last, self.carries[-1] if self.carries else ())
        profile = fitted(NO_PROFILE, (), own_clock) if own_clock else NO_PROFILE
        decoder = decoder_for(self.layout, profile)
        if not decoder.fields.times:
            return found
        for point, carries in reversed(self.kept()):
            arrival, record = self.dated(meter, point)
            if arrival < best[0]:  # No record ranks above its arrival.
                break
            own = decoder.times(record, arrival)
            if (rank := _rank(max(own) // 10**6, arrival)) > best:
                best, found = rank, (point, carries)
        return found


def _rank(time: int, arrival: int) -> tuple[int, int]:
    """Order records by age. One record from a clock that was ahead must not hide those that follow."""
    return min(time, arrival), time


class RecentRecords:
    """Keeps the last few records of each meter, and reads them when somebody asks."""

    def __init__(self, clock_of: Callable[[Identity], MeterClock | None] = lambda _: None) -> None:
        self._clock_of = clock_of
        self._tracks: dict[Identity, _Track] = {}
        self._started = clock.now()

    def note(self, batch: Batch) -> None:
        time, tracks = batch.time.to_bytes(_TIME), self._tracks
        for meter, _, _, layout, counter, records, is_late, carries in batch.data_sets:
            track = tracks.get(meter)
            if track is None or track.form.layout is not layout:
                if meter.is_instrument and (plain := corrected_layout(layout)):
                    self._bring_forward(meter, plain).correct(time + records[:-1])
                    continue
                front, track = track, self._bring_forward(meter, layout)
                if is_late and front and counter < front.counter:
                    # The two layouts may share a reading, which the newer record must keep.
                    self._bring_forward(meter, front.layout)
            if is_late and counter < track.counter:
                continue  # It would make a total seem to fall.
            track.counter, points = counter, track.points
            if len(records) == layout.record_length:
                points += time + records
            else:
                points += time + time.join(layout.split(records))
            if carries or track.carries:
                track.carries += (carries,) * layout.count(records)
            if len(points) <= track.form.room:
                continue
            if track.may_cut_newest():
                track.trim_around(track.newest(meter, self._clock_of(meter)))
            else:
                track.trim()

    def _bring_forward(self, meter: Identity, layout: Layout) -> _Track:
        tracks = {each.layout: each for each in self._of(meter)}
        track = self._tracks[meter] = tracks.pop(layout) if layout in tracks else _Track(layout)
        for each in tracks.values():
            each.earlier = ()
        track.earlier = (*tracks.values(),)[: _LAYOUTS - 1]
        return track

    def _of(self, meter: Identity) -> tuple[_Track, ...]:
        latest = self._tracks.get(meter)
        return (latest, *latest.earlier) if latest else ()

    def newest(self, meter: Identity) -> Iterator[tuple[int, Layout, bytes]]:
        """Yield the record of each layout that was measured last, after its arrival and its layout."""
        for track in self._of(meter):
            point, _ = track.newest(meter, self._clock_of(meter))
            arrival, record = track.dated(meter, point)
            yield arrival, track.layout, record

    def forget(self, meter: Identity) -> None:
        self._tracks.pop(meter, None)

    def packed(self, meter: Identity) -> str | None:
        """Return the newest record of each layout for the store, with its arrival time and any
        carries."""
        packed = []
        for track in self._of(meter):
            point, carries = track.newest(meter, self._clock_of(meter))
            parts = [track.layout.packed.hex(), point.hex()]
            if carries:
                parts.append(json.dumps(carries, separators=(",", ":")))
            packed.append(":".join(parts))
        return " ".join(packed) or None

    def restore(self, meter: Identity, packed: str) -> None:
        for each in reversed(packed.split()):
            layout, point, *carries = each.split(":")
            track = self._bring_forward(meter, Layout.unpack(bytes.fromhex(layout)))
            track.points += bytes.fromhex(point)
            track.carries = tuple(tuple(map(tuple, json.loads(one))) for one in carries)
            track.counter = _UNKNOWN_COUNTER

    def latest(
        self,
        meter: Identity,
        profiles: Profiles,
        counts: Callable[[Layout, int], bool] = lambda *_: True,
    ) -> list[Latest]:
        """Return each reading that was measured last. `counts` says whether a layout is still
        wanted, given the time of its last record."""
        tracks = [each for each in self._of(meter) if counts(each.layout, each.time)]
        found = []
        for name, (*_, last) in self._series(meter, tracks, profiles, _Track.candidates).items():
            if element := last.channel.reading:
                reading = Reading(last.time * 10**6, name, element, last.value, last.unit)
                measured = last.arrived - (clock.date(last.arrived) - last.rank[0])
                found.append(Latest(reading, measured, last.arrived, last.arrived >= self._started))
        return found

    def readings(
        self, meter: Identity, profiles: Profiles, before: Iterable[tuple[Identity, Profiles]] = ()
    ) -> list[dict[str, Any]]:
        """Return the series for the page. A record without readings shows its fields as sent.
        The meters that were at its place `before` fill up the plots."""
        series = self._series(meter, self._of(meter), profiles, _Track.kept)
        for other, its_profiles in before:
            earlier = self._series(other, self._of(other), its_profiles, _Track.kept)
            for name in series.keys() & earlier.keys():
                own = series[name]
                alike = [each for each in earlier[name] if each.unit == own[-1].unit]
                series[name] = [*sorted(alike + own[:-1], key=itemgetter(0)), own[-1]][-POINTS:]
        return [
            {
                "name": name,
                "points": sorted(
                    ([p.time, p.value] for p in points if isinstance(p.value, int | float)),
                    key=itemgetter(0),
                ),
                "gaps": [p.time for p in points if p.value is None],
                "time": points[-1].time,
                "value": points[-1].value,
                "unit": points[-1].unit,
            }
            for name, points in series.items()
        ]

    def _series(
        self,
        meter: Identity,
        tracks: Iterable[_Track],
        profiles: Profiles,
        choose: Callable[[_Track], list[_Kept]],
    ) -> dict[str, list[_Point]]:
        """If two layouts have a name in common, the later one has it."""
        series: dict[str, list[_Point]] = {}
        for track in tracks:
            known = set(series)
            for point, carries in choose(track):
                arrival, record = track.dated(meter, point)
                if (profile := profiles(arrival)) is None:
                    continue
                rows = _rows(track.layout, carrying(profile, carries) if carries else profile)
                arrived = int.from_bytes(point[:_TIME])
                for own, (channel, value, unit) in rows(record, arrival):
                    if (name := channel.label) not in known:
                        time = own // 10**6
                        found = _Point(_rank(time, arrival), time, value, unit, channel, arrived)
                        series.setdefault(name, []).append(found)
        for points in series.values():
            points.sort(key=itemgetter(0))
            del points[:-POINTS]
        return series


@made_once
def _rows(layout: Layout, profile: Profile) -> Rows[tuple[Channel, Any, str | None]]:
    decoder = decoder_for(layout, profile)
    if decoder.measured:
        return decoder.rows(
            lambda channel, unit: lambda number: (channel, number, unit),
            lambda channel, unit: (channel, None, unit),
        )

    def as_sent(record: bytes, arrival: int) -> Iterable[tuple[int, tuple[Channel, Any, None]]]:
        times, values = decoder.times(record, arrival), decoder.fields.values(record)
        for each in decoder.channels[:_FIELDS]:
            yield times[each.column.at], (each, values[each.column.at], None)

    return as_sent
