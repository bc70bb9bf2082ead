"""Each meter's latest records, kept as raw octets for the status page to plot."""

from operator import itemgetter
from typing import Any

from mediator.model.elements import Profile
from mediator.model.state import Batch
from mediator.model.template import Layout
from mediator.system import clock
from mediator.wire.dtpdia.records import redated
from mediator.wire.ipfix.records import reader_for

POINTS = 24
_OCTETS = 1024
_LAYOUTS = 4
_TIME = 6
_SLACK = 128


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

    def readings(self, meter: str, profile: Profile) -> list[dict[str, Any]]:
        """A meter without calibrated readings shows its fields as they are."""
        series: dict[str, list[tuple[int, Any, str | None]]] = {}
        for track in self._of(meter):
            layout, points = track.layout, track.points[-track.size :]
            reader, step = reader_for(layout, profile), _TIME + layout.record_length
            is_calibrated = any(column.is_reading for column in reader.columns)
            known = set(series)
            for start in range(0, len(points), step):
                time = clock.date(int.from_bytes(points[start : start + _TIME]))
                record = bytes(points[start + _TIME : start + step])
                *_, record = redated((meter, 0, 0, layout, 0, record), time)
                decoded = reader.values(record)
                times = reader.times.of_fields(reader.times.of_groups(record, time), time)
                for at, column in enumerate(reader.columns[:32]):
                    name = column.label
                    if name in known or (is_calibrated and not column.is_reading):
                        continue
                    reading = reader.reading(at, decoded) if is_calibrated else (decoded[at], None)
                    value, unit = reading or (None, None)
                    series.setdefault(name, []).append((times[at] // 10**6, value, unit))
        return [_series(name, values) for name, values in series.items()]


def _series(name: str, values: list[tuple[int, Any, str | None]]) -> dict[str, Any]:
    """Its value is the one that was measured last, and None if the sensor had failed then."""
    values.sort(key=itemgetter(0))
    points = [[time, value] for time, value, _ in values if isinstance(value, int | float)]
    _, value, unit = values[-1]
    return {"name": name, "points": points, "value": value, "unit": unit}
