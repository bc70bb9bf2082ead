"""Each meter's latest records, kept as raw octets for those who want its latest readings."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

from mediator.core.counter import LATE_WITHIN
from mediator.model.elements import NO_PROFILE, Profile
from mediator.model.reading import Reading
from mediator.model.state import Batch
from mediator.model.template import Layout
from mediator.system import clock
from mediator.wire.dtpdia.records import redated
from mediator.wire.ipfix.readings import Rows, reading_rows
from mediator.wire.ipfix.records import Column, reader_for

POINTS = 24
_OCTETS = 1024
_LAYOUTS = 4
_TIME = 6
_SLACK = 128
_FIELDS = 32
_LATE_BY = 64
"""Messages. One that was overtaken would set a counter back, so it is left out."""


class _Point(NamedTuple):
    rank: tuple[int, int]
    time: int
    value: Any
    """None if the sensor had failed."""
    unit: str | None


class _Track:
    __slots__ = ("counter", "earlier", "layout", "points", "size")

    def __init__(self, layout: Layout) -> None:
        self.layout, self.counter = layout, 0
        self.points = bytearray()
        """Each is 6 octets of time, then a record."""
        step = _TIME + layout.record_length
        self.size = step * min(POINTS, _OCTETS // step + 1)
        """Of the points that count. Older ones are cut off only from time to time."""
        self.earlier: tuple[_Track, ...] = ()
        """In a meter's latest track: those of its other layouts, the latest first."""

    @property
    def last(self) -> bytes:
        return bytes(self.points[-_TIME - self.layout.record_length :])

    @property
    def time(self) -> int:
        """When its last record arrived."""
        return int.from_bytes(self.last[:_TIME])

    def split(self) -> list[bytes]:
        points, step = bytes(self.points[-self.size :]), _TIME + self.layout.record_length
        return [points[start : start + step] for start in range(0, len(points), step)]

    def newest(self) -> bytes:
        best, found = (-1, -1), self.last
        if not (times := reader_for(self.layout, NO_PROFILE).times):
            return found
        for point in reversed(self.split()):
            arrival = clock.date(int.from_bytes(point[:_TIME]))
            if arrival < best[0]:  # none ranks above its arrival
                break
            own = times.of_fields(times.of_groups(point[_TIME:], arrival), arrival)
            if (rank := _rank(max(own) // 10**6, arrival)) > best:
                best, found = rank, point
        return found


def _rank(time: int, arrival: int) -> tuple[int, int]:
    """Which is newest. One record from a clock that was ahead must not hide those that follow."""
    return min(time, arrival), time


class History:
    def __init__(self) -> None:
        self._tracks: dict[str, _Track] = {}

    def note(self, batch: Batch) -> None:
        time, tracks = batch.time.to_bytes(_TIME), self._tracks
        for meter, _, _, layout, counter, records in batch.data_sets:
            track = tracks.get(meter)
            if track is None or track.layout is not layout:
                track = self._bring_forward(meter, layout)
            if (
                counter < track.counter <= counter + _LATE_BY
                and batch.time < track.time + LATE_WITHIN
            ):
                continue
            track.counter, points, length = counter, track.points, layout.record_length
            if len(records) == length:
                points += time + records
            else:
                points += time + time.join(layout.split(records[-POINTS * length :]))
            if len(points) > track.size + _SLACK:
                del points[: -track.size]

    def _bring_forward(self, meter: str, layout: Layout) -> _Track:
        tracks = {each.layout: each for each in self._of(meter)}
        track = self._tracks[meter] = tracks.pop(layout) if layout in tracks else _Track(layout)
        for each in tracks.values():
            each.earlier = ()
        track.earlier = (*tracks.values(),)[: _LAYOUTS - 1]
        return track

    def _of(self, meter: str) -> tuple[_Track, ...]:
        latest = self._tracks.get(meter)
        return (latest, *latest.earlier) if latest else ()

    def forget(self, meter: str) -> None:
        self._tracks.pop(meter, None)

    def packed(self, meter: str) -> str | None:
        """The newest record of each layout, with its arrival time, for the store."""
        return (
            " ".join(f"{t.layout.packed.hex()}:{t.newest().hex()}" for t in self._of(meter)) or None
        )

    def restore(self, meter: str, packed: str) -> None:
        for each in reversed(packed.split()):
            layout, point = map(bytes.fromhex, each.split(":"))
            self._bring_forward(meter, Layout.unpack(layout)).points += point

    def latest(
        self, meter: str, profile: Profile, counts: Callable[[Layout, int], bool] = lambda *_: True
    ) -> list[Reading]:
        """Each calibrated reading's value that was measured last. `counts` is asked of each layout,
        with the time of its last record."""
        tracks = [each for each in self._of(meter) if counts(each.layout, each.time)]
        return [
            Reading(time, column.label, column.element, value, unit)
            for column, (*_, (_, time, value, unit)) in self._series(tracks, profile)
            if column.is_reading and column.element
        ]

    def readings(self, meter: str, profile: Profile) -> list[dict[str, Any]]:
        """For the page. A record without calibrated readings shows its fields as they are."""
        return [
            {
                "name": column.label,
                "points": sorted(
                    ([p.time, p.value] for p in points if isinstance(p.value, int | float)),
                    key=itemgetter(0),
                ),
                "gaps": [p.time for p in points if p.value is None],
                "time": points[-1].time,
                "value": points[-1].value,
                "unit": points[-1].unit,
            }
            for column, points in self._series(self._of(meter), profile)
        ]

    @staticmethod
    def _series(
        tracks: Iterable[_Track], profile: Profile
    ) -> Iterable[tuple[Column, list[_Point]]]:
        """If two layouts have a name in common, the later one has it."""
        series: dict[str, tuple[Column, list[_Point]]] = {}
        for track in tracks:
            rows, known = _rows(track.layout, profile), set(series)
            for point in track.split():
                arrival = clock.date(int.from_bytes(point[:_TIME]))
                *_, record = redated(("", 0, 0, track.layout, 0, point[_TIME:]), arrival)
                for own, (column, value, unit) in rows(record, arrival):
                    if (name := column.label) not in known:
                        time, (_, found) = own // 10**6, series.setdefault(name, (column, []))
                        found.append(_Point(_rank(time, arrival), time, value, unit))
        for _, found in series.values():
            found.sort(key=itemgetter(0))
        return series.values()


@lru_cache(maxsize=256)
def _rows(layout: Layout, profile: Profile) -> Rows[tuple[Column, Any, str | None]]:
    reader = reader_for(layout, profile)

    def as_sent(record: bytes, arrival: int) -> Iterable[tuple[int, tuple[Column, Any, None]]]:
        times = reader.times.of_fields(reader.times.of_groups(record, arrival), arrival)
        values = reader.values(record)
        return [
            (times[each.at], (each, values[each.at], None)) for each in reader.columns[:_FIELDS]
        ]

    calibrated: Rows[tuple[Column, Any, str | None]] | None = reading_rows(
        reader,
        lambda column, unit: lambda number: (column, number, unit),
        lambda column, unit: (column, None, unit),
    )
    return calibrated or as_sent
