"""Gathering a stretch of the journal into a part, and the contents by which a part is searched."""

import asyncio
import json
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from mediator.history import blocks
from mediator.history.blocks import HEAD, Kind, Series
from mediator.model.meter_clock import SECOND
from mediator.model.rules import ALWAYS, FOREVER
from mediator.model.state import DATED, Entry
from mediator.store import shelf
from mediator.store.shelf import Packed, Part
from mediator.wire.ipfix.times import has_time, times_of

_SETS_IN_A_BLOCK, _OCTETS_IN_A_BLOCK = 1024, 2**15
"""A block ends with the series that takes it past either of these. Larger blocks pack better, and
smaller ones are quicker to read one meter from."""
_HEAD_SIZE, _SERIES_SIZE = 32, 256


class Contents(NamedTuple):
    meters: list[list[str]]
    """This has the keys of the meters in each block."""
    shown: dict[str, list[int]]
    """This has the least and the most that a meter's own clock has shown, in seconds."""
    relayed: Sequence[int] = ()
    """If some records were relayed, this has the first and the last of their dates."""

    @staticmethod
    def unpack(packed: bytes) -> "Contents | None":
        """Return None if it is damaged."""
        try:
            return Contents(*json.loads(zlib.decompress(packed)))
        except zlib.error:
            return None


class Builder:
    """Sorts the records of one part by their meters."""

    def __init__(self, first: int) -> None:
        self.first = self.until = first
        self.records = 0
        self.size = 0
        """What it has gathered takes about so many octets of memory."""
        self._earliest, self._latest = FOREVER, ALWAYS
        self._series: dict[tuple[Any, ...], Series] = {}

    @staticmethod
    async def reopen(part: Part, bodies: Iterable[bytes]) -> "Builder":
        """Return a builder that goes on from a part, whose blocks these are."""
        builder = Builder(part.first)
        builder.until, builder.records = part.until, part.records
        builder._earliest, builder._latest = part.earliest, part.latest
        for body in bodies:
            for kind, heads, records in blocks.unpack(body):
                series = builder._series.get(kind) or builder._new(kind)
                series.heads.extend(heads)
                series.records.extend(records)
                builder.size += heads.itemsize * len(heads) + len(records)
            await asyncio.sleep(0)  # The listeners come first.
        return builder

    def _new(self, kind: tuple[Any, ...]) -> Series:
        self.size += _SERIES_SIZE
        return self._series.setdefault(kind, Series(Kind(*kind), array("q"), bytearray()))

    def add(self, entry: Entry) -> None:
        """Take the journal's next entry, which has the gateway's own time."""
        time, run, known, size = entry.time, entry.run, self._series, 0
        position = entry.first
        for (
            meter,
            domain,
            template_id,
            layout,
            counter,
            records,
            is_late,
            carries,
        ) in entry.data_sets:
            kind = meter, domain, template_id, layout, is_late, carries, run, entry.shift
            _, heads, gathered = known.get(kind) or self._new(kind)
            length = len(records)
            heads.fromlist([position, time, counter & 0xFFFFFFFF, length])
            gathered += records
            position += 1 if length == layout.record_length else layout.count(records)
            size += length
        self.size += size + _HEAD_SIZE * len(entry.data_sets)
        self.until, self.records = entry.end, self.records + position - entry.first
        came = entry.came
        self._earliest, self._latest = min(self._earliest, came), max(self._latest, came)

    @property
    def series(self) -> list[Series]:
        return list(self._series.values())

    async def finish(self) -> Packed:
        bodies, contents = [], Contents([], {})
        for block in self._blocks():
            bodies.append(blocks.pack(block))
            contents.meters.append(list(dict.fromkeys(each.kind.meter.key for each in block)))
            for kind, _, records in block if has_time(block[0].kind.layout) else ():
                if times := [*times_of(kind.layout).shown_in_all(bytes(records))]:
                    seconds = [min(times) // SECOND, max(times) // SECOND]
                    seconds += contents.shown.get(kind.meter.key, ())
                    contents.shown[kind.meter.key] = [min(seconds), max(seconds)]
            await asyncio.sleep(0)  # The listeners come first.
        relayed = [each.heads[1::HEAD] for each in self.series if each.kind.meter.site]
        if relayed:
            dates = min(map(min, relayed)) - DATED, max(map(max, relayed)) - DATED
            contents = contents._replace(relayed=dates)
        packed = zlib.compress(json.dumps(contents, separators=(",", ":")).encode())
        stretch = self.first, self.until, self._earliest, self._latest
        size, is_timed = shelf.size_of([*bodies, packed]), int(bool(contents.shown or relayed))
        return Packed(Part(*stretch, self.records, size, len(bodies), is_timed), packed, bodies)

    def _blocks(self) -> Iterator[list[Series]]:
        def shape(series: Series) -> tuple[bytes, int]:
            return series.kind.layout.packed, series.kind.run

        in_order = sorted(
            self._series.values(), key=lambda each: (shape(each), each.kind.meter.key)
        )
        for _, alike in groupby(in_order, shape):
            block: list[Series] = []
            sets = octets = 0
            for piece in (piece for each in alike for piece in each.pieces(_SETS_IN_A_BLOCK)):
                block.append(piece)
                sets, octets = sets + len(piece.heads) // HEAD, octets + len(piece.records)
                if sets >= _SETS_IN_A_BLOCK or octets >= _OCTETS_IN_A_BLOCK:
                    yield block
                    block, sets, octets = [], 0, 0
            if block:
                yield block
