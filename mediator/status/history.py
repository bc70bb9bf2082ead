"""Each meter's latest records, kept as raw octets for those who want its latest readings."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

from mediator.model.elements import NO_PROFILE, Profile, made_once
from mediator.model.identity import Identity
from mediator.model.reading import Reading
from mediator.model.state import Batch, DataSet
from mediator.model.template import Field, Layout
from mediator.system import clock
from mediator.wire.dtpdia.records import corrected_layout, redated
from mediator.wire.ipfix.decoder import Channel, Rows, decoder_for

POINTS = 24
_OCTETS = 1024
_LAYOUTS = 4
_TIME = 6
_SLACK = 128
_FIELDS = 32


class _Form(NamedTuple):
    """How the records of one layout are kept."""

    layout: Layout
    point: Layout
    """A point is 6 octets of arrival time, and then a record."""
    shown: int
    """So many points are shown."""
    room: int
    """A track is trimmed when it has more octets than this."""


@lru_cache(maxsize=256)
def _form(layout: Layout) -> _Form:
    point = Layout.of([Field(0, 0, _TIME), *layout.fields])
    usual = point.record_length or _OCTETS // POINTS
    count = min(POINTS, _OCTETS // usual + 1)
    return _Form(layout, point, count, count * usual + _SLACK)


class _Point(NamedTuple):
    rank: tuple[int, int]
    time: int
    value: Any
    """This is None if the sensor had failed."""
    unit: str | None


class _Track:
    """The latest records of one meter in one layout."""

    __slots__ = ("counter", "earlier", "form", "points")

    def __init__(self, layout: Layout) -> None:
        self.form, self.counter = _form(layout), 0
        self.points = bytearray()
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
        return self.form.point.split(bytes(self.points))[-self.form.shown :]

    def trim(self) -> None:
        """Cut off the points that no longer count."""
        del self.points[: self.form.point.start_of_last(self.points, self.form.shown)]

    def correct(self, point: bytes) -> None:
        """Put an instrument's point in place of the one with its timestamp, which ends a point."""
        others = (each for each in self.split() if each[-4:] != point[-4:])
        self.points[:] = b"".join(others) + point

    def dated(self, meter: Identity, point: bytes) -> tuple[int, bytes]:
        """Return a point's date of arrival and its record, by the clock's latest setting."""
        arrival = clock.date(int.from_bytes(point[:_TIME]))
        data_set = DataSet(meter, 0, 0, self.layout, 0, point[_TIME:])
        return arrival, redated(data_set, arrival).records

    def newest(self, meter: Identity) -> bytes:
        """Return the point that was measured last."""
        best, found = (-1, -1), self.last
        decoder = decoder_for(self.layout, NO_PROFILE)
        if not decoder.fields.times:
            return found
        for point in reversed(self.split()):
            arrival, record = self.dated(meter, point)
            if arrival < best[0]:  # No record ranks above its arrival.
                break
            own = decoder.times(record, arrival)
            if (rank := _rank(max(own) // 10**6, arrival)) > best:
                best, found = rank, point
        return found


def _rank(time: int, arrival: int) -> tuple[int, int]:
    """Order records by age. One record from a clock that was ahead must not hide those that follow."""
    return min(time, arrival), time


class History:
    """Keeps the last few records of each meter, and reads them when somebody asks."""

    def __init__(self) -> None:
        self._tracks: dict[Identity, _Track] = {}

    def note(self, batch: Batch) -> None:
        time, tracks = batch.time.to_bytes(_TIME), self._tracks
        for meter, _, _, layout, counter, records, is_late, _ in batch.data_sets:
            track = tracks.get(meter)
            if track is None or track.form.layout is not layout:
                if meter.is_instrument and (plain := corrected_layout(layout)):
                    self._bring_forward(meter, plain).correct(time + records[:-1])
                    continue
                track = self._bring_forward(meter, layout)
            if is_late and counter < track.counter:
                continue  # It would make a total seem to fall.
            track.counter, points = counter, track.points
            if len(records) == layout.record_length:
                points += time + records
            else:
                points += time + time.join(layout.split(records)[-POINTS:])
            if len(points) > track.form.room:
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

    def forget(self, meter: Identity) -> None:
        self._tracks.pop(meter, None)

    def packed(self, meter: Identity) -> str | None:
        """Return the newest record of each layout, with its arrival time, for the store."""
        parts = (f"{t.layout.packed.hex()}:{t.newest(meter).hex()}" for t in self._of(meter))
        return " ".join(parts) or None

    def restore(self, meter: Identity, packed: str) -> None:
        for each in reversed(packed.split()):
            layout, point = map(bytes.fromhex, each.split(":"))
            self._bring_forward(meter, Layout.unpack(layout)).points += point

    def latest(
        self,
        meter: Identity,
        profile: Profile,
        counts: Callable[[Layout, int], bool] = lambda *_: True,
    ) -> list[Reading]:
        """Return each reading that was measured last. `counts` says whether a layout is still
        wanted, given the time of its last record."""
        tracks = [each for each in self._of(meter) if counts(each.layout, each.time)]
        return [
            Reading(time * 10**6, channel.label, channel.reading, value, unit)
            for channel, (*_, (_, time, value, unit)) in self._series(meter, tracks, profile)
            if channel.reading
        ]

    def readings(self, meter: Identity, profile: Profile) -> list[dict[str, Any]]:
        """Return the series for the page. A record without readings shows its fields as sent."""
        return [
            {
                "name": channel.label,
                "points": sorted(
                    ([p.time, p.value] for p in points if isinstance(p.value, int | float)),
                    key=itemgetter(0),
                ),
                "gaps": [p.time for p in points if p.value is None],
                "time": points[-1].time,
                "value": points[-1].value,
                "unit": points[-1].unit,
            }
            for channel, points in self._series(meter, self._of(meter), profile)
        ]

    @staticmethod
    def _series(
        meter: Identity, tracks: Iterable[_Track], profile: Profile
    ) -> Iterable[tuple[Channel, list[_Point]]]:
        """If two layouts have a name in common, the later one has it."""
        series: dict[str, tuple[Channel, list[_Point]]] = {}
        for track in tracks:
            rows, known = _rows(track.layout, profile), set(series)
            for point in track.split():
                arrival, record = track.dated(meter, point)
                for own, (channel, value, unit) in rows(record, arrival):
                    if (name := channel.label) not in known:
                        time, (_, found) = own // 10**6, series.setdefault(name, (channel, []))
                        found.append(_Point(_rank(time, arrival), time, value, unit))
        for _, found in series.values():
            found.sort(key=itemgetter(0))
        return series.values()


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
