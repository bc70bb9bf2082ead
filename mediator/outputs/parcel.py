"""What a format hands to a transport."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from mediator.model.state import DataSet, Entry


@dataclass(slots=True)
class Parcel:
    """The packets that were made of some entries, each with the Data Set that it came from."""

    entries: list[Entry]
    packets: list[bytes] = field(default_factory=list)
    """Each is one message, line or pack."""
    data_sets: list[DataSet] = field(default_factory=list)
    """For each packet, this has the Data Set that it serves, or the first of several. If encoding
    stopped at a Data Set, that follows."""
    essential: set[int] = field(default_factory=set)
    """Later packets depend on those with these indexes."""

    def add(self, packet: bytes, data_set: DataSet, *, essential: bool = False) -> None:
        if essential:
            self.essential.add(len(self.packets))
        self.packets.append(packet)
        self.data_sets.append(data_set)

    def dates(self) -> dict[int, int]:
        """Return when each Data Set arrived, by its `id`."""
        return {id(each): entry.time for entry in self.entries for each in entry.data_sets}

    def slices(self, size: int, total: int) -> Iterator["Parcel"]:
        """Cut its `total` octets into parts of about `size`, each ending with a Data Set."""
        start = 0
        while start < len(self.packets):
            end = start + max(1, len(self.packets) * size // total)
            while end < len(self.packets) and self.data_sets[end] is self.data_sets[end - 1]:
                end += 1
            essential = {index - start for index in self.essential if start <= index < end}
            yield Parcel(
                self.entries, self.packets[start:end], self.data_sets[start:end], essential
            )
            start = end

    def position(self, index: int) -> int:
        """Return where to take up the journal again if this packet is the first that did not arrive."""
        if index:
            for entry in self.entries:
                for position, data_set in entry.numbered():
                    if data_set is self.data_sets[index]:
                        return position
        return self.entries[0].first
