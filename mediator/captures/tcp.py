"""One direction of a captured TCP connection, as the messages of a meter."""

from collections.abc import Callable, Iterator

from mediator.captures.files import Problem
from mediator.captures.likeness import IPFIX, Likeness, likeness, protocol_of
from mediator.captures.packets import Packet
from mediator.captures.traffic import Datagram, framed
from mediator.core.protocols import PROTOCOLS
from mediator.wire.framing import Framer

_MOST_EARLY, _MOST_EARLY_OCTETS = 1024, 2**20
"""What may wait behind a gap, before the capture is taken to lack that part."""
_MOST_UNTOLD = 2**16
_POSSIBLE_IN_A_ROW = 4


def _framer(protocol: str, dialect: str | None, is_noisy: bool = False) -> Framer:
    return PROTOCOLS[protocol].framer(dialect, is_noisy, (), None)


def _starts_as(octets: bytes, protocol: str, is_all: bool) -> bool | None:
    """Whether a stream starts with messages. None if only more of it can tell."""
    framer = _framer(protocol, None)
    frames = framer.feed(octets) + (framer.finish() if is_all else [])
    for number, frame in enumerate(frames, 1):
        found = likeness(frame, protocol) if isinstance(frame, bytes) else Likeness.NONE
        if found is not Likeness.POSSIBLE or number == _POSSIBLE_IN_A_ROW:
            return bool(found)
    return bool(frames) if is_all or len(octets) > _MOST_UNTOLD else None


class Stream:
    """Segments wait until their content has told whose they are.

    After a gap, or a Length that is wrong, reading goes on at a segment that starts with a message.
    """

    def __init__(
        self,
        first: Packet,
        is_wanted: bool,
        protocol: str | None,
        dialect: str | None,
        leave_out: Callable[[Packet, bool], None],
    ) -> None:
        """`leave_out` is also told whether the stream is a meter's."""
        self.start = self._expected = first.sequence or 0
        self._is_wanted, self._is_foreign = is_wanted, False
        self._given, self._dialect, self._leave_out = protocol, dialect, leave_out
        self._is_at_start = first.opens
        self.is_noisy = False
        """As a dialled meter's may be, which is read like a serial line."""
        self._early: dict[int, Packet] = {}
        self._untold: list[Packet] = []
        self._framer: Framer | None = None
        self._protocol, self._last = "", first

    def add(self, packet: Packet) -> Iterator[Datagram | Problem]:
        if self._is_foreign:
            self._leave_out(packet, False)
            return
        sequence = packet.sequence or 0
        if sequence not in self._early or len(packet.payload) > len(self._early[sequence].payload):
            self._early[sequence] = packet
        yield from self._take_ready(packet)
        while len(self._early) > _MOST_EARLY or (
            sum(len(each.payload) for each in self._early.values()) > _MOST_EARLY_OCTETS
        ):
            yield from self._pass_gap()

    def finish(self) -> Iterator[Datagram | Problem]:
        while self._early:
            yield from self._pass_gap()
        yield from self._end_run()

    def _take_ready(self, now: Packet | None = None) -> Iterator[Datagram | Problem]:
        """Put segments back in order, each octet once."""
        while ready := [s for s in self._early if (self._expected - s) % 2**32 < 2**31]:
            packet = self._early.pop(ready[0])
            if new := packet.payload[(self._expected - ready[0]) % 2**32 :]:
                self._expected += len(new)
                self._untold.append((now or packet)._replace(payload=new))
                yield from self._read(is_all=False)

    def _pass_gap(self) -> Iterator[Datagram | Problem]:
        yield from self._end_run()
        self._expected = min(self._early, key=lambda s: (s - self._expected) % 2**32)
        if self._is_wanted:
            place = f"packet {self._early[self._expected].number}"
            yield Problem(place, "the capture lacks a part of this TCP stream before it")
        yield from self._take_ready()

    def _end_run(self) -> Iterator[Datagram | Problem]:
        yield from self._read(is_all=True)
        if self._framer:
            yield from framed(datagram_of(self._last, self._protocol), self._framer.finish())
        self._framer, self._is_at_start = None, False

    def _read(self, *, is_all: bool) -> Iterator[Datagram | Problem]:
        while self._untold:
            if not self._framer and not self._is_foreign and not self._tell(is_all):
                return
            packet = self._untold.pop(0)
            if not self._framer:
                self._leave_out(packet, self._is_wanted)
                continue
            self._last = packet
            yield from framed(
                datagram_of(packet, self._protocol), self._framer.feed(packet.payload)
            )
            if self._framer.lost:
                self._framer = None

    def _tell(self, is_all: bool) -> bool:
        """Start a framer if messages start here. False if it is too early to tell."""
        octets = b"".join(packet.payload for packet in self._untold)
        if len(octets) < 16 and not is_all:
            return False
        protocol = protocol_of(octets)
        protocol = IPFIX if protocol == IPFIX else self._given or protocol
        is_sure = self._is_wanted and (self._is_at_start or self.is_noisy)
        if (starts := is_sure or _starts_as(octets, protocol, is_all)) is None:
            return False
        if starts:
            self._framer, self._protocol = _framer(protocol, self._dialect, self.is_noisy), protocol
        self._is_wanted |= starts
        self._is_foreign, self._is_at_start = not self._is_wanted, False
        return True


def datagram_of(packet: Packet, protocol: str) -> Datagram:
    ends = packet.address, packet.port, packet.to_port
    return Datagram(f"packet {packet.number}", packet.time, *ends, protocol, packet.payload)
