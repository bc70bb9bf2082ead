"""What a search has found of one meter, in columns, and the way from there to entries."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress, count, islice, repeat
from typing import Any, NamedTuple

from mediator.history.blocks import HEAD, Kind, Series
from mediator.model.directory import Directory
from mediator.model.state import DataSet, Entry

_LARGEST_SET = 250
"""Records of one message are joined again, up to the octets that a TinyIPFIX Set can hold."""


class Found(NamedTuple):
    """Records of one kind, in the order of their positions. Each column has an item for each."""

    kind: Kind
    directory: Directory
    """This is the directory as of their arrival."""
    positions: Sequence[int]
    arrivals: Sequence[int]
    counters: Sequence[int]
    records: Sequence[bytes]

    @staticmethod
    def of(series: Series, directory: Directory) -> "Found":
        """Its arrivals have yet to become dates, and its directory has yet to be asked for theirs."""
        kind, heads, octets = series
        positions, times, counters, lengths = (heads[at::HEAD] for at in range(HEAD))
        records = kind.layout.split(bytes(octets))
        if len(records) == len(positions):
            return Found(kind, directory, positions, times, counters, records)
        counts, sizes = [], map(len, records)
        for length in lengths:
            number, left = 0, length
            while left > 0:
                number, left = number + 1, left - next(sizes)
            counts.append(number)
        every = [*chain.from_iterable(map(islice, map(count, positions), counts))]
        rest = ([*chain.from_iterable(map(repeat, each, counts))] for each in (times, counters))
        return Found(kind, directory, every, next(rest), next(rest), records)

    def only(self, mask: Iterable[object]) -> "Found":
        wanted = list(mask)
        columns: list[Any] = [list(compress(each, wanted)) for each in self[2:]]
        return Found(self.kind, self.directory, *columns)


def as_entries(found: Iterable[Found], start: int, end: int, most: int) -> Iterator[list[Entry]]:
    """Yield entries from one position up to another, with so many records at a time. They leave no
    gap, so the last may have no Data Sets. This runs for each record, so it is written for speed."""
    rows = heapq.merge(*(zip(*each[2:], repeat(each.kind), strict=False) for each in found))
    new, reached = tuple.__new__, start
    while some := list(islice(rows, most)):
        entries: list[Entry] = []
        entry = last = None
        for position, date, counter, record, kind in some:
            meter, domain, template_id, layout, is_late, carries, run, shift = kind
            if entry is None or entry.time != date or entry.run != run or entry.shift != shift:
                data_sets: list[DataSet] = []
                positions: list[int] = []
                entries.append(entry := Entry(reached, 0, date, run, data_sets, positions, shift))
            if (
                data_sets
                and kind is last
                and position == reached
                and counter == data_sets[-1].counter
                and len(data_sets[-1].records) + len(record) <= _LARGEST_SET
            ):
                data_sets[-1] = data_sets[-1]._replace(records=data_sets[-1].records + record)
            else:
                fields = meter, domain, template_id, layout, counter, record, is_late, carries
                data_sets.append(new(DataSet, fields))
                positions.append(position)
            entry.end = reached = position + 1
            last = kind
        yield entries
    if reached < end:
        yield [Entry(reached, end, 0, 0, [], [])]
