"""What passes from the core to the store and on to the outputs.

Times are milliseconds of the gateway's own time (`system.clock`). In the entries that outputs get,
and in captures, they are dates: Unix milliseconds. A record that a gateway has relayed comes with a
date, and its time is `DATED` plus that date, which no step of this machine's clock moves.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, repeat
from typing import Any, NamedTuple

from mediator.model.derived import Carries
from mediator.model.identity import Identity
from mediator.model.template import Layout, Templates

DATED = 2**47
"""A time from here on is this plus a date that another machine has given."""


class DataSet(NamedTuple):
    """Records of one meter that share a template and came in one message."""

    meter: Identity
    domain: int
    template_id: int
    layout: Layout
    counter: int
    """This is the meter's Sequence Number for that message, unwrapped."""
    records: bytes
    """These are whole records, as they were sent. `layout` steps through them."""
    is_late: bool = False
    """This is the core's verdict on order. It is true if a message that the meter sent later
    arrived before this one."""
    carries: Carries = ()
    """The core has found these for the counters that have a total. They hold for each record."""

    @property
    def record_count(self) -> int:
        return self.layout.count(self.records)

    def split(self) -> list[bytes]:
        """Return each record by itself."""
        return self.layout.split(self.records)


DataSetFields = tuple[Identity, int, int, Layout, int, bytes, bool, Carries]
"""These are the fields of a `DataSet` in their order. Loops that run for every datagram make
these."""


def as_data_sets(fields: Iterable[DataSetFields]) -> list[DataSet]:
    """Name the fields of many Data Sets, in a third of the time that making each would take."""
    made: Iterable[Any] = map(tuple.__new__, repeat(DataSet), fields)
    return list(made)


class Batch(NamedTuple):
    """Data Sets that arrived together."""

    time: int
    data_sets: list[DataSet]
    origin: tuple[int, int] | None = None
    """Relayed records keep the `id` that they had. This is the run and the number of the first."""


@dataclass(slots=True)
class Entry:
    """A batch in the journal. Records are numbered through the journal; a number is a position."""

    first: int
    end: int
    time: int
    run: int
    """A number that the daemon draws at each start. With a position it names a record, even if a
    crash makes the journal use positions again."""
    data_sets: list[DataSet]
    sparse: list[int] | None = None
    """If some Data Sets were left out, this has the positions of those that remain."""
    shift: int = 0
    """Adding this to a position gives the number in a record's `id`. Replayed and relayed records need
    one, since they have had other positions before."""
    relayed_at: int | None = None
    """Relayed records have arrived at their gateway at `time`, and here at this."""

    @property
    def came(self) -> int:
        """Return since when its records have been here."""
        return self.relayed_at or self.time

    def positions(self) -> Iterable[int]:
        if self.sparse is not None:
            return self.sparse
        return accumulate((each.record_count for each in self.data_sets[:-1]), initial=self.first)

    def numbered(self) -> Iterable[tuple[int, DataSet]]:
        return zip(self.positions(), self.data_sets, strict=False)

    def only(self, numbered: Sequence[tuple[int, DataSet]]) -> "Entry":
        """Return the same stretch of the journal with just these of its Data Sets."""
        data_sets, positions = [each for _, each in numbered], [at for at, _ in numbered]
        stretch = self.first, self.end, self.time, self.run
        return Entry(*stretch, data_sets, positions, self.shift, self.relayed_at)

    def filtered(self, wanted: Callable[[DataSet, int], bool]) -> "Entry":
        """Keep the Data Sets that are `wanted`, given their time."""
        return self.only([(at, each) for at, each in self.numbered() if wanted(each, self.time)])

    def since(self, position: int) -> "Entry":
        return self if position <= self.first else self.between(position, self.end)

    def between(self, start: int, end: int) -> "Entry":
        """Return the stretch between two positions. A Data Set is cut where it must be."""
        numbered = []
        for at, each in self.numbered():
            skipped = max(0, start - at)
            if some := each.layout.between(each.records, skipped, max(0, end - at)):
                numbered.append((at + skipped, each._replace(records=some)))
        return replace(self.only(numbered), first=start, end=end)


class HeldMessage(NamedTuple):
    """A data message, as it arrived, that waits for a template."""

    number: int
    meter: Identity
    port: int
    time: int
    counter: int
    message: bytes


class Radio(NamedTuple):
    """What a meter's Sequence Numbers have shown so far."""

    since: int
    """The counting began at this time. It begins anew for a meter that is forgotten and returns."""
    counter: int
    """This is the newest number, unwrapped."""
    lost: int


class Gap(NamedTuple):
    """A kind of long silence between a meter's messages."""

    length: int
    at: int
    """The meter had been active for so long when the last of them came."""
    excused: int
    """If there has been only one, so much of it counts as an outage. Otherwise this is 0."""


class Rhythm(NamedTuple):
    """What is known of a meter's silences. `core.rhythm` learns it."""

    excused: int = 0
    """For so long in all the meter was out, or the daemon was stopped."""
    gaps: tuple[Gap, ...] = ()


EVEN = Rhythm()


class MeterState(NamedTuple):
    """All that is stored of a meter. `core.meter.Meter` is its living form."""

    identity: Identity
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
    """These are the counter's value and flags, and the lost, reordered, duplicated and rebooted
    counts."""
    device_state: str | None = None
    """This is what a DTP/DIA source last said of itself in a SPEC packet, in hex."""
    latest: str | None = None
    """These are its last records, as `status.recent` packs them."""
    rhythm: Rhythm = EVEN


@dataclass(slots=True)
class Changes:
    """What the core has done since it was last asked. The store commits it whole."""

    batches: list[Batch] = field(default_factory=list)
    meters: dict[Identity, MeterState | None] = field(default_factory=dict)
    """None removes the meter."""
    held: dict[int, HeldMessage | None] = field(default_factory=dict)
    """None removes the message."""
    notes: dict[str, str | None] = field(default_factory=dict)
    """These are small texts by their keys, such as the state of a total. None removes one."""
    notes_must_last: bool = False
    """Some of the notes are worth a sync."""
    is_promised: bool = False
    """A sender has been told, or is waiting to hear, that some of this is kept."""
    is_withheld: bool = False
    """The notes tell these records from a repeat, so no output may have them before they are stored."""
