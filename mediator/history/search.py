"""Finding records in the history, by their meters and their times.

They come a stretch of the journal at a time: in columns for each meter, or in the order of their
arrival as entries like the journal's. Every format can write those, with the `id` that each first had.
"""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import chain
from typing import NamedTuple

from mediator.history import blocks
from mediator.history.blocks import Series
from mediator.history.found import Found, as_entries
from mediator.history.parts import Builder, Contents
from mediator.history.sources import Source
from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.meter_clock import SECOND
from mediator.model.rules import ALWAYS, FOREVER
from mediator.model.selection import Selection
from mediator.model.state import DATED, DataSet, Entry
from mediator.store import shelf
from mediator.store.shelf import Part
from mediator.wire.dtpdia.records import redated
from mediator.wire.ipfix.decoder import decoder_for
from mediator.wire.ipfix.values import arrival_time

_AT_ONCE = 500
"""After so many records, the listeners get their turn."""
_DAY = 86_400_000
"""A record's own time is believed up to so long after its arrival."""


class Query(NamedTuple):
    """The dates are those of the readings: a record's own time if it has one, and else its arrival."""

    since: int = ALWAYS
    until: int = FOREVER
    meters: tuple[str, ...] = ()
    """These are as in `only`. If there are none, all are meant."""
    place: str | None = None
    """If this is given, it alone is meant. It is a name as `Identity.place` has it."""


def place_of(view: Directory, meter: Identity) -> str:
    return meter.place(view.describe_series(meter).name)


class Search:
    """One query of one source. Its methods raise OSError."""

    def __init__(
        self, source: Source, query: Query, directory: Directory, on_damage: Callable[[str], object]
    ) -> None:
        self.share = 0.0
        """So much of the work is done, from 0 to 1."""
        self._share_after = 0.0
        """So much will be, once the latest stretch has been taken."""
        self._source, self._query, self._directory = source, query, directory
        self._on_damage = on_damage
        includes = self._is_at_place if query.place else Selection(query.meters).includes
        self._includes = lru_cache(maxsize=2**15)(includes)
        self._profile = lru_cache(maxsize=1024)(lambda view, meter: view.describe(meter).profile)
        self._identity = lru_cache(maxsize=2**15)(Identity.parse)

    async def reach(self) -> tuple[int, int] | None:
        """Return the dates of the history's first arrival and of about its last, if it has any."""
        source = self._source
        listed = [each for each in await source.parts() if not each.is_orphan]
        times = [each.earliest for each in listed[:1]] + [each.latest for each in listed[-1:]]
        for part in listed[:1] if listed and listed[0].is_timed else ():
            contents = Contents.unpack(await source.ask(partial(shelf.contents, part=part)))
            times += [DATED + date for date in contents.relayed] if contents else []
        if source.unpacked_from < source.head:
            for position in (source.unpacked_from, source.head - 1):
                times += [each.time for each in await source.journal(position) if each.data_sets]
        dates = [*map(source.date, times)]
        return (min(dates), max(dates)) if dates else None

    async def entries(
        self, position: int = 0, end: int = FOREVER
    ) -> AsyncGenerator[list[Entry], None]:
        """Yield what is found between two positions, a little at a time. The entries leave no gap
        and reach the end, so some may have no Data Sets."""
        async for found, stretch in self.stretches(position, end):
            before, after = self.share, self._share_after
            for entries in as_entries(found, stretch.start, stretch.stop, _AT_ONCE):
                passed = (entries[-1].end - stretch.start) / len(stretch)
                self.share = before + (after - before) * passed
                yield entries
                await asyncio.sleep(0)

    async def stretches(
        self, position: int = 0, end: int = FOREVER
    ) -> AsyncGenerator[tuple[list[Found], range], None]:
        """Yield what is found, with the positions that were searched for it. The daemon may pack or
        drop parts meanwhile, and then they are listed again."""
        source, end = self._source, min(end, self._source.head)
        while position < end:
            listed = await source.parts()
            wanted = [each for each in listed if each.first < end and self._may_hold(each)]
            tail = max(position, source.unpacked_from, *(each.until for each in listed[-1:]))
            total = sum(each.until - each.first for each in wanted) + max(1, end - tail)
            done = 0
            for part in wanted:
                done += part.until - part.first
                if part.until > position:
                    stretch = range(position, min(part.until, end))
                    if (found := await self._in_part(part, stretch)) is None:
                        break
                    self._share_after, position = done / total, stretch.stop
                    yield found, stretch
                self.share = done / total
            else:
                while position < end:
                    start = max(position, tail)
                    if (entries := await self._unpacked(start, end, listed)) is None:
                        break
                    stretch = range(position, min(entries[-1].end, end) if entries else end)
                    self._share_after, position = 1 - (end - stretch.stop) / total, stretch.stop
                    yield self._in_entries(entries, stretch), stretch
                    self.share = self._share_after
        self.share = 1

    async def _unpacked(self, start: int, end: int, listed: list[Part]) -> list[Entry] | None:
        """Return the next entries that were not yet packed, or None if they have been since."""
        if start >= end:
            return []
        await asyncio.sleep(0)
        entries = [each for each in await self._source.journal(start) if each.data_sets]
        if not entries or entries[0].first > start:
            if (await self._source.parts())[-1:] != listed[-1:]:
                return None
            self._on_damage("some of the newest records are missing from the journal")
        return entries

    def _in_entries(self, entries: list[Entry], stretch: range) -> list[Found]:
        builder, dates = Builder(stretch.start), []
        for entry in entries:
            builder.add(entry)
            dates.append(self._source.date(entry.time))
        views = self._directory.between(min(dates), max(dates)) if dates else []
        meant = [s for s in builder.series if any(self._is_meant(v, s.kind.meter) for v in views)]
        return [*self._narrowed(meant, None, stretch)]

    def _arrivals(self, part: Part) -> tuple[int, int]:
        """Return dates between which all of a part's records have arrived."""
        corrections = self._source.corrections(part)
        return max(0, part.earliest + min(corrections)), max(0, part.latest + max(corrections))

    def _overlaps(self, first: int, last: int) -> bool:
        return first < self._query.until and self._query.since <= last

    def _may_hold(self, part: Part) -> bool:
        if part.is_orphan:
            return True
        first, last = self._arrivals(part)
        return self._overlaps(ALWAYS, last + _DAY) if part.is_timed else self._overlaps(first, last)

    async def _in_part(self, part: Part, stretch: range) -> list[Found] | None:
        """Return None if the part is gone."""
        source, keys = self._source, None
        indexes: Sequence[int] = range(part.blocks)
        if contents := Contents.unpack(await source.ask(partial(shelf.contents, part=part))):
            keys = await self._choose(part, contents)
            indexes = [at for at, own in enumerate(contents.meters) if not keys.isdisjoint(own)]
        if not indexes:
            return []
        if (bodies := await source.ask(partial(shelf.blocks, part=part, indexes=indexes))) is None:
            return None
        found: list[Found] = []
        corrections = () if part.is_orphan else source.corrections(part)
        correction = min(corrections) if len(corrections) == 1 else None
        for index, body in zip(indexes, bodies, strict=True):
            if body is None:
                self._tell_of_damage(part, contents.meters[index] if contents else [])
                continue
            series = [s for s in blocks.unpack(body) if keys is None or s.kind.meter.key in keys]
            found += self._narrowed(series, correction, stretch)
            await asyncio.sleep(0)
        return found

    async def _choose(self, part: Part, contents: Contents) -> set[str]:
        """Return the keys of the meters that may have wanted records in a part."""
        first, last = self._arrivals(part)
        first, last = min([first, *contents.relayed]), max([last, *contents.relayed])
        has_arrived, keys = self._overlaps(first, last), set[str]()
        candidates = set(chain(*contents.meters) if has_arrived else contents.shown)
        if has_arrived and not (self._query.meters or self._query.place):
            return candidates
        for view in self._directory.between(first, last):
            for count, key in enumerate(candidates, 1):
                meter = self._identity(key)
                if self._is_meant(view, meter) and (
                    has_arrived or self._has_shown(view, meter, contents.shown[key], last)
                ):
                    keys.add(key)
                if count % _AT_ONCE == 0:
                    await asyncio.sleep(0)
        return keys

    def _is_meant(self, view: Directory, meter: Identity) -> bool:
        return not (self._query.meters or self._query.place) or self._includes(view, meter)

    def _is_at_place(self, view: Directory, meter: Identity) -> bool:
        return place_of(view, meter) == self._query.place

    def _has_shown(self, view: Directory, meter: Identity, shown: list[int], arrival: int) -> bool:
        """Tell whether a meter's own times may be in the query's range."""
        if meter.is_instrument:  # Its times depend on the date of their arrival.
            return True
        first, last = shown[0] * SECOND, (shown[1] + 1) * SECOND
        if own := view.rule(meter).clock:
            first, last = (own.read(each, arrival * 10**6) for each in (first, last))
        hour = 3_600_000  # Summer time may bring another time nearer than the two ends.
        return self._overlaps(first // 10**6 - hour, last // 10**6 + hour)

    def _tell_of_damage(self, part: Part, keys: list[str]) -> None:
        if not keys:
            self._on_damage("some records cannot be read")
            return
        first, last = self._arrivals(part)
        names = [self._directory.at(last).name(self._identity(key)) for key in keys]
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
        when = f"{arrival_time(first)[:16]}Z and {arrival_time(last)[:16]}Z"
        self._on_damage(f"records of {', '.join(names[:5])}{more} between {when} cannot be read")

    def _narrowed(
        self, series: list[Series], correction: int | None, stretch: range
    ) -> Iterator[Found]:
        """Yield the wanted records, with dates. A `correction` gives those, if one does for all."""
        for each in series:
            found = Found.of(each, self._directory)
            if correction is None or each.kind.meter.site or min(found.arrivals) + correction < 0:
                dates = [*map(self._source.date, found.arrivals)]
            else:
                dates = [time + correction for time in found.arrivals]
            found = found._replace(arrivals=dates)
            if found.positions[0] not in stretch or found.positions[-1] not in stretch:
                found = found.only(map(stretch.__contains__, found.positions))
            views = self._directory.between(min(dates), max(dates))
            for view in (one for one in views if self._is_meant(one, each.kind.meter)):
                own = found._replace(directory=view)
                if len(views) > 1:
                    theirs = map(self._directory.at, own.arrivals)
                    own = own.only(one.date == view.date for one in theirs)
                if own.records and (own := self._in_time(own)).records:
                    yield own

    def _in_time(self, found: Found) -> Found:
        kind, dates = found.kind, range(self._query.since, self._query.until)
        if kind.meter.is_instrument:
            whole = DataSet(kind.meter, kind.domain, kind.template_id, kind.layout, 0, b"")
            pairs = zip(found.records, found.arrivals, strict=True)
            found = found._replace(
                records=[redated(whole._replace(records=r), d).records for r, d in pairs]
            )
        if dates == range(ALWAYS, FOREVER):
            return found
        times = decoder_for(kind.layout, self._profile(found.directory, kind.meter)).fields.times
        if times:
            own = map(times.of_groups, found.records, found.arrivals)
            return found.only(
                any((each // 10**6 if each else date) in dates for each in groups)
                for groups, date in zip(own, found.arrivals, strict=True)
            )
        if min(found.arrivals) in dates and max(found.arrivals) in dates:
            return found
        return found.only(map(dates.__contains__, found.arrivals))
