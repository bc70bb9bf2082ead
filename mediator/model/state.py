"""What passes from the core to the store and on to the outputs.

Times are milliseconds of the gateway's own time (`system.clock`). In the entries that outputs get,
and in captures, they are dates: Unix milliseconds.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import NamedTuple

from mediator.model.template import Layout, Templates

DataSet = tuple[str, int, int, Layout, int, bytes]
"""Meter, domain, Template ID, layout, the meter's counter, and whole records.

A plain tuple, because one is made for every datagram and a named one costs five times as much.
Unpack it by name.
"""


def meter_of(data_set: DataSet) -> str:
    meter, _, _, _, _, _ = data_set
    return meter


def domain_of(data_set: DataSet) -> int:
    _, domain, _, _, _, _ = data_set
    return domain


def record_count(data_set: DataSet) -> int:
    _, _, _, layout, _, records = data_set
    return len(records) // layout.record_length


class Batch(NamedTuple):
    """Data Sets that arrived together."""

    time: int
    data_sets: list[DataSet]


@dataclass(slots=True)
class Entry:
    """A batch in the journal. Records are numbered through the journal; a number is a position."""

    first: int
    end: int
    time: int
    run: int
    """Drawn at each start. With a position it names a record, even if a crash reuses positions."""
    data_sets: list[DataSet]
    sparse: list[int] | None = None
    """The Data Sets' positions, when some Data Sets were left out."""

    def positions(self) -> Iterable[int]:
        if self.sparse is not None:
            return self.sparse
        return accumulate(map(record_count, self.data_sets[:-1]), initial=self.first)

    def numbered(self) -> Iterable[tuple[int, DataSet]]:
        return zip(self.positions(), self.data_sets, strict=False)

    def only(self, numbered: Sequence[tuple[int, DataSet]]) -> "Entry":
        """The same stretch of the journal with just these of its Data Sets."""
        data_sets, positions = [each for _, each in numbered], [at for at, _ in numbered]
        return Entry(self.first, self.end, self.time, self.run, data_sets, positions)

    def filtered(self, wanted: Callable[[DataSet], bool]) -> "Entry":
        return self.only([(at, each) for at, each in self.numbered() if wanted(each)])

    def since(self, position: int) -> "Entry":
        return self if position <= self.first else self.between(position, self.end)

    def between(self, start: int, end: int) -> "Entry":
        """A Data Set is cut where it must be."""
        numbered = []
        for at, (meter, domain, template_id, layout, counter, records) in self.numbered():
            step, skipped = layout.record_length, max(0, start - at)
            if some := records[skipped * step : max(0, end - at) * step]:
                numbered.append((at + skipped, (meter, domain, template_id, layout, counter, some)))
        return replace(self.only(numbered), first=start, end=end)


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
    device_state: str | None = None
    """What a DTP/DIA source last said of itself in a SPEC packet, in hex."""
    latest: str | None = None
    """Its last records, as `status.history` packs them."""


@dataclass(slots=True)
class Changes:
    """What the core has done since it was last asked. The store commits it whole."""

    batches: list[Batch] = field(default_factory=list)
    meters: dict[str, MeterState | None] = field(default_factory=dict)
    """None removes the meter."""
    held: dict[int, HeldMessage | None] = field(default_factory=dict)
    """None removes the message."""
