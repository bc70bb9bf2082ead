"""The UDP and TCP packets of a capture, from any link, in the file's order and each once."""

import heapq
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from operator import attrgetter

from mediator.captures import pcap, radio
from mediator.captures.files import Problem, Window
from mediator.captures.lowpan import Lowpan
from mediator.captures.packets import Packet, PacketReader
from mediator.captures.tally import Recent, Tally
from mediator.wire.errors import MalformedError

_BATCH_FRAMES, _BATCH_OCTETS = 4000, 2**22
_LONGEST_WAY = 10_000
"""Milliseconds from a packet's first hop to its last."""
_MOST_VANTAGES = 64
_SHORT_ADDRESS = len("fe80::ff:fe00:ffff")


def read_packets(
    file: Window[bytes], tally: Tally, contexts: Mapping[int, str]
) -> Iterator[Packet | Problem]:
    """Once a radio frame waits for tshark, the packets after it wait too."""
    reader, receiver, lowpan = PacketReader(tally), radio.Receiver(tally), Lowpan(tally, contexts)
    batch: list[radio.RadioFrame] = []
    others: list[Packet] = []
    octets, damage = 0, []

    def in_order() -> Iterable[Packet]:
        return heapq.merge(lowpan.read(batch), others, key=attrgetter("number"))

    try:
        for frame in pcap.read_frames(file):
            heard = radio.in_frame(frame)
            if not heard and (packet := reader.read(frame)) and not (heard := radio.in_zep(packet)):
                if batch:
                    others.append(packet)
                else:
                    yield packet
            if heard and (sound := receiver.receive(heard)):
                batch.append(sound)
            octets += len(frame.octets) if batch else 0
            if len(batch) + len(others) >= _BATCH_FRAMES or octets >= _BATCH_OCTETS:
                yield from in_order()
                batch, others, octets = [], [], 0
    except MalformedError as error:
        damage.append(Problem(f"offset {error.offset}", error))
    yield from in_order()
    yield from damage
    lowpan.finish()
    reader.fragments.finish()


@dataclass
class _Sightings:
    time: int
    by_vantage: Counter[Hashable] = field(default_factory=Counter)


class Copies:
    """Tells one datagram that was seen twice from two that are alike.

    Some meters do send the same octets again. So a datagram has been sent as often as it was seen
    at any one point of its way, and the sightings at the other points are copies.
    """

    def __init__(self) -> None:
        self._seen: Recent[Hashable, _Sightings] = Recent()

    def is_copy(self, packet: Packet) -> bool:
        address = packet.address.partition("%")[0]
        if len(address) <= _SHORT_ADDRESS:  # which another mote may have on another link
            address = packet.address
        key = address, packet.port, hash(packet.payload)
        seen = self._seen.get(key)
        if not seen or abs(packet.time - seen.time) > _LONGEST_WAY:
            seen = _Sightings(packet.time)
        vantage = packet.vantage, packet.to_address, packet.to_port
        counts = seen.by_vantage
        if counts[vantage] and packet.time == seen.time:  # a bridge, or files that were merged
            return True
        sent = max(counts.values(), default=0)
        if len(counts) >= _MOST_VANTAGES:
            counts.clear()
        counts[vantage] += 1
        seen.time = packet.time
        self._seen.put(key, seen)
        return counts[vantage] <= sent
