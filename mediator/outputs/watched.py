"""Picking some readings out of an entry, for `urgent` and `on_change`."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from mediator.model.directory import Directory
from mediator.model.elements import carrying
from mediator.model.state import DataSet, Entry
from mediator.wire.ipfix.decoder import Channel, Decoder, decoder_for


class Watched(NamedTuple):
    """A Data Set, and those of its readings that are of interest."""

    position: int
    data_set: DataSet
    name: str
    """This is its meter's, as `Identity.place` has it."""
    decoder: Decoder
    channels: list[Channel]

    def numbers(self, record: bytes) -> list[float | None]:
        """Return one for each of the channels. None is for a sensor that has failed."""
        values = self.decoder.fields.values(record)
        return [each.number(values[each.column.at]) for each in self.channels]


def watched(entry: Entry, names: Collection[str], directory: Directory) -> Iterator[Watched]:
    """Yield each Data Set. The name of a repeated field stands for all of its readings."""
    directory = directory.at(entry.time)
    for position, data_set in entry.numbered():
        name, profile = directory.describe_series(data_set.meter)
        profile = carrying(profile, data_set.carries) if data_set.carries else profile
        decoder = decoder_for(data_set.layout, profile)
        channels = [c for c in decoder.measured if c.name in names or c.label in names]
        yield Watched(position, data_set, data_set.meter.place(name), decoder, channels)
