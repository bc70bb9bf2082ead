"""What passes from the core to the store and on to the outputs. Times are Unix milliseconds."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

from mediator.model.template import Layout, Templates

Item = tuple[str, int, int, Layout, int, bytes]
"""One Data Set: meter, domain, Template ID, layout, the meter's counter, and whole records.

A plain tuple, because one is made for every datagram and a named one costs five times as much.
"""


def record_count(item: Item) -> int:
    return len(item[5]) // item[3].record_length


class Batch(NamedTuple):
    """Items that arrived together."""

    time: int
    items: list[Item]


@dataclass(slots=True, frozen=True)
class Entry:
    """A batch in the journal. Records are numbered through the journal; a number is a position."""

    first: int
    end: int
    time: int
    run: int
    """Drawn at each start. With a position it names a record, even if a crash reuses positions."""
    items: list[Item]
    sparse: list[int] | None = None
    """The items' positions, when some items were left out."""

    def positions(self) -> Iterable[int]:
        if self.sparse is not None:
            return self.sparse
        return accumulate(map(record_count, self.items[:-1]), initial=self.first)

    def numbered(self) -> Iterable[tuple[int, Item]]:
        return zip(self.positions(), self.items, strict=False)

    def only(self, numbered: Sequence[tuple[int, Item]]) -> "Entry":
        """The same stretch of the journal with just these of its items."""
        items, positions = [item for _, item in numbered], [at for at, _ in numbered]
        return Entry(self.first, self.end, self.time, self.run, items, positions)

    def of_domains(self, wanted: Callable[[int], bool]) -> "Entry":
        return self.only([pair for pair in self.numbered() if wanted(pair[1][1])])

    def since(self, position: int) -> "Entry":
        if position <= self.first:
            return self
        rest = self.only([pair for pair in self.numbered() if pair[0] >= position])
        return Entry(position, self.end, self.time, self.run, rest.items, rest.sparse)


class HeldMessage(NamedTuple):
    """A data message, as it arrived, that waits for a template."""

    number: int
    meter: str
    port: int
    time: int
    counter: int
    message: bytes


class MeterState(NamedTuple):
    key: str
    domain: int
    domain_is_configured: bool
    port: int
    templates: Templates
    other_ports: Mapping[int, Templates] | None
    info: str | None
    first_heard: int
    last_heard: int
    messages: int
    counter: tuple[int, ...]
    """The value, flags, and lost, reordered, duplicated and rebooted counts."""


@dataclass(slots=True)
class Changes:
    """What the core has done since it was last asked. The store commits it whole."""

    batches: list[Batch] = field(default_factory=list)
    meters: dict[str, MeterState | None] = field(default_factory=dict)
    """None removes the meter."""
    held: dict[int, HeldMessage | None] = field(default_factory=dict)
    """None removes the message."""
