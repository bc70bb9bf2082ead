"""Each meter's latest records, kept as raw octets for those who want its latest readings."""

from collections.abc import Iterable
from functools import lru_cache
from operator import itemgetter
from typing import Any

from mediator.model.elements import Profile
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

_Point = tuple[int, Any, str | None]
"""Time, value and unit. The value is None if the sensor had failed."""


class _Track:
    __slots__ = ("earlier", "layout", "points", "size")

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.points = bytearray()
        """Each is 6 octets of time, then a record."""
        step = _TIME + layout.record_length
        self.size = step * min(POINTS, _OCTETS // step + 1)
        """Of the points that count. Older ones are cut off only from time to time."""
        self.earlier: tuple[_Track, ...] = ()
        """In a meter's latest track: those of its other layouts, the latest first."""


class History:
    def __init__(self) -> None:
        self._tracks: dict[str, _Track] = {}

    def note(self, batch: Batch) -> None:
        time, tracks = batch.time.to_bytes(_TIME), self._tracks
        for meter, _, _, layout, _, records in batch.data_sets:
            track = tracks.get(meter)
            if track is None or track.layout is not layout:
                track = self._bring_forward(meter, layout)
            points, length = track.points, layout.record_length
            points += time + (records if len(records) == length else records[-length:])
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
        """The last record of each layout, with its time, for the store."""
        last = (
            (each.layout, each.points[-_TIME - each.layout.record_length :])
            for each in self._of(meter)
        )
        return " ".join(f"{layout.packed.hex()}:{point.hex()}" for layout, point in last) or None

    def restore(self, meter: str, packed: str) -> None:
        for each in reversed(packed.split()):
            layout, point = map(bytes.fromhex, each.split(":"))
            self._bring_forward(meter, Layout.unpack(layout)).points += point

    def latest(self, meter: str, profile: Profile) -> list[Reading]:
        """Each calibrated reading's value that was measured last."""
        return [
            Reading(time, column.label, column.element, value, unit)
            for column, (*_, (time, value, unit)) in self._series(meter, profile)
            if column.is_reading and column.element
        ]

    def readings(self, meter: str, profile: Profile) -> list[dict[str, Any]]:
        """For the page. A record without calibrated readings shows its fields as they are."""
        return [
            {
                "name": column.label,
                "points": [[at, each] for at, each, _ in points if isinstance(each, int | float)],
                "time": points[-1][0],
                "value": points[-1][1],
                "unit": points[-1][2],
            }
            for column, points in self._series(meter, profile)
        ]

    def _series(self, meter: str, profile: Profile) -> Iterable[tuple[Column, list[_Point]]]:
        """If two layouts have a name in common, the later one has it."""
        series: dict[str, tuple[Column, list[_Point]]] = {}
        for track in self._of(meter):
            layout, points = track.layout, track.points[-track.size :]
            rows, step, known = _rows(layout, profile), _TIME + layout.record_length, set(series)
            for start in range(0, len(points), step):
                time = clock.date(int.from_bytes(points[start : start + _TIME]))
                record = bytes(points[start + _TIME : start + step])
                *_, record = redated((meter, 0, 0, layout, 0, record), time)
                for own, (column, value, unit) in rows(record, time):
                    if (name := column.label) not in known:
                        series.setdefault(name, (column, []))[1].append((own // 10**6, value, unit))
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
