"""InfluxDB's line protocol: one point a record, or one for each of its times."""

import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

from mediator.model.directory import Directory
from mediator.model.elements import Profile, carrying
from mediator.model.identity import Identity
from mediator.model.state import Entry
from mediator.model.template import Layout
from mediator.notation.endpoint import Endpoint
from mediator.notation.text import percent_encoded
from mediator.outputs.document import Dropped
from mediator.outputs.formats.base import Encoder
from mediator.outputs.formats.rows import pass_over, rows_in
from mediator.outputs.parcel import Parcel
from mediator.outputs.per_meter import PerMeter
from mediator.wire.dtpdia.records import is_correction
from mediator.wire.ipfix.decoder import Channel, Rows, decoder_for, readings_of
from mediator.wire.ipfix.times import has_time

_MILLISECOND = 10**6
_PARTIAL_WRITE = re.compile(
    r'partial write: (field type conflict: input field \\"(?P<field>.+?)\\"|points beyond retention)'
    r".* dropped=(?P<points>[1-9]\d{0,8})"
)
_ESCAPES = str.maketrans({each: "\\" + each for each in " ,="})
_TAKEN = frozenset(("address", "meter", "_name", "_fieldKey", "_seriesKey", "_tagKey", "_tagValue"))
"""Like `time`, these cannot name a field. The first two are our tags, which a field of that name
hides from every query. InfluxDB answers a query for the others with something of its own."""

_FindRows = Callable[[Layout, Profile], Rows[str | None] | None]


def _escaped(text: str) -> str:
    """A line's end has no escape, and the databases disagree on that of a backslash."""
    return percent_encoded(text, "\\").translate(_ESCAPES)


def _field(clashing: frozenset[str], channel: Channel, unit: str | None) -> Callable[[float], str]:
    """A name that clashes gets an underscore. So does that name with underscores, to make way."""
    key = _escaped(channel.label)
    if channel.label.rstrip("_") in clashing:
        key += "_"
    return lambda number: f"{key}={float(number)!r}"


@lru_cache(maxsize=256)
def _rows_under(profile: Profile, tags: tuple[str, ...]) -> _FindRows:
    names = {each.name for element in profile.elements.values() for each in readings_of(element)}
    return _rows_avoiding(frozenset(names & {*_TAKEN, *tags} | {"time"}))


@lru_cache(maxsize=16)
def _rows_avoiding(clashing: frozenset[str]) -> _FindRows:
    return rows_in(partial(_field, clashing))


def _series(
    has_address: bool, directory: Directory, meter: Identity
) -> tuple[str, Profile, _FindRows]:
    name, profile = directory.describe_series(meter)
    tags = {"meter": name, **directory.tags(meter)}
    if has_address:
        tags["address"] = meter.address
    pairs = "".join(f",{_escaped(key)}={_escaped(tags[key])}" for key in sorted(tags))
    shared = directory.profile_of(directory.rule(meter))  # It has the names of a fitted one.
    return f"readings{pairs}", profile, _rows_under(shared, directory.tag_keys)


def _has_own_time(layout: Layout, record: bytes, profile: Profile, arrival: int) -> bool:
    """Tell whether a record has a time of its own that is believed."""
    return any(decoder_for(layout, profile).fields.times.of_groups(record, arrival))


class InfluxEncoder(Encoder):
    """A point replaces another of the same series and time. So below the millisecond a time holds
    the record's position, which is the same when it is sent again and differs for its neighbours.

    A time of the record's own holds a checksum of the record instead. So it makes the same point
    from any gateway, from a replay, and if the meter sends it twice.

    A DTP/DIA source has only one reading for a timestamp. That has no position, so that a
    correction replaces it. A correction is marked too, for the databases that keep both points.
    """

    class Keys(Encoder.Keys):
        address_tag: bool = True
        """False leaves the device's address out, so that a place is one series through a swap."""

    keys: Keys
    media_type = "text/plain; charset=utf-8"
    database_paths = "/write", "/write_lp"
    file_starts = (b"readings,",)

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._meters = PerMeter(partial(_series, self.keys.address_tag))

    @classmethod
    def dropped(cls, answer: str, packets: Sequence[bytes]) -> Dropped | None:
        """InfluxDB counts the points that it drops, and gives the reason for one of them."""
        if not (found := _PARTIAL_WRITE.search(answer)):
            return None
        points, field = int(found["points"]), found["field"]
        if field:
            mark = re.compile(b"[ ,]%b=" % re.escape(_escaped(field).encode()))
            example = next((at for at, each in enumerate(packets) if mark.search(each)), 0)
        else:
            example = min(range(len(packets)), key=lambda at: int(packets[at].split()[-1]))
        lines = sum(each.count(b"\n") for each in packets)
        return Dropped(max(1, min(points, lines) * len(packets) // lines), example)

    @classmethod
    def url_mistakes(cls, url: Endpoint) -> Iterator[str]:
        if url.options.get("precision", "ns") not in ("n", "ns"):
            yield "times are in nanoseconds, so leave precision out"

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        series_of = self._meters.under(self.context.directory.at(entry.time))
        for first, data_set in entry.numbered():
            meter, layout = data_set.meter, data_set.layout
            series, profile, find_rows = series_of(meter)
            if data_set.carries:
                profile = carrying(profile, data_set.carries)
            if (rows := find_rows(layout, profile)) is None:
                pass_over(first, data_set, profile, self.context)
                continue
            serial, mark = None, ""
            if meter.source and meter.is_instrument:
                if _has_own_time(layout, data_set.records, profile, entry.time):
                    serial = meter.port or 0  # The ports of one address may share a series.
                if is_correction(data_set):
                    mark = ",correction=1.0"
            is_timed = serial is None and has_time(layout)
            for position, record in enumerate(data_set.split(), first + entry.shift):
                points: dict[int, list[str]] = {}
                for time, field in rows(record, entry.time):
                    if field:
                        points.setdefault(time // _MILLISECOND, []).append(field)
                lines = ""
                for time, fields in points.items():
                    below = position if serial is None else serial
                    if is_timed and (
                        time != entry.time or _has_own_time(layout, record, profile, time)
                    ):
                        below = zlib.crc32(record)
                    stamp = time * _MILLISECOND + below % _MILLISECOND
                    lines += f"{series} {','.join(fields)}{mark} {stamp}\n"
                if lines:
                    parcel.add((lines[:-1] if self.standalone else lines).encode(), data_set)
