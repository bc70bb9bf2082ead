"""Meter traffic from a file: a capture, hex lines, or the raw octets of a serial line."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from mediator.captures import hexlines, pcap
from mediator.captures.files import Problem, as_text
from mediator.captures.packets import Packet, read_packet
from mediator.core.protocols import PROTOCOLS
from mediator.system.clock import now
from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.errors import MalformedError
from mediator.wire.framing import Framer, Frames

NO_ADDRESS = "::"
_OTHER_SERVICES = (1900, 5353, 5355, 5683)


class Datagram(NamedTuple):
    place: str
    """Where in the file, in words."""
    time: int
    address: str
    port: int
    to_port: int
    protocol: str
    octets: bytes
    progress: int = 0
    """How far into the file, in octets, where that is known."""


@dataclass(frozen=True)
class Choices:
    """What the user has said of a file. What is left out is told by its content."""

    ports: Collection[int] | None = None
    protocol: str | None = None
    dialect: str | None = None


def protocol_of(octets: bytes) -> str:
    """As TinyIPFIX, DTP/DIA's leading sequence would announce a message of 340 octets."""
    return "dtpdia" if octets.startswith(dtpdia.LEADER) and len(octets) != 340 else "tinyipfix"


@dataclass
class _Stream:
    protocol: str
    framer: Framer
    expected: int
    early: dict[int, bytes] = field(default_factory=dict)

    def add(self, sequence: int, payload: bytes) -> Frames:
        """Put TCP segments back in order, each octet once."""
        self.early[sequence] = max(payload, self.early.get(sequence, b""), key=len)
        frames: Frames = []
        while ready := [s for s in self.early if (self.expected - s) % 2**32 < 2**31]:
            new = self.early.pop(ready[0])[(self.expected - ready[0]) % 2**32 :]
            self.expected += len(new)
            frames += self.framer.feed(new)
        return frames


class Traffic:
    def __init__(self, data: bytes, choices: Choices, ports: dict[int, str]) -> None:
        """`ports` are those of the configured listeners, with their protocols."""
        self._data, self._choices, self._ports = data, choices, ports

    def __iter__(self) -> Iterator[Datagram | Problem]:
        if pcap.is_capture(self._data):
            return self._from_capture()
        text = as_text(self._data)
        return self._from_octets() if text is None else self._from_text(text)

    def _protocol(self, octets: bytes, port: int = 0) -> str:
        by_port = self._ports.get(port) or ("dtpdia" if port == PROTOCOLS["dtpdia"].port else None)
        return self._choices.protocol or by_port or protocol_of(octets)

    def _from_text(self, text: str) -> Iterator[Datagram | Problem]:
        time = now()
        for line in hexlines.read_lines(text):
            if isinstance(line, MalformedError):
                yield Problem(f"line {line.offset}", line)
            else:
                address, protocol = line.address or NO_ADDRESS, self._protocol(line.octets)
                yield Datagram(f"line {line.number}", time, address, 0, 0, protocol, line.octets)

    def _from_octets(self) -> Iterator[Datagram | Problem]:
        protocol = self._protocol(self._data)
        framer = PROTOCOLS[protocol].framer(self._choices.dialect, True, (), None)
        frames = framer.feed(self._data) + framer.finish()
        if all(isinstance(frame, MalformedError) for frame in frames):
            kinds = "pcap, pcapng, hex lines, IPFIX, SenML, or a stream of TinyIPFIX or DTP/DIA"
            yield Problem("the file", f"it is none of the known kinds: {kinds}")
            return
        first = Datagram("", now(), NO_ADDRESS, 0, 0, protocol, b"")
        for number, frame in enumerate(frames, 1):
            yield from _framed(first._replace(place=f"message {number}"), [frame])

    def _packets(self) -> Iterator[tuple[int, pcap.Frame, Packet] | Problem]:
        unknown = set()
        try:
            for number, frame in enumerate(pcap.read_frames(self._data), 1):
                try:
                    if frame.link_type not in unknown and (packet := read_packet(frame)):
                        yield number, frame, packet
                except MalformedError as error:
                    unknown.add(frame.link_type)
                    yield Problem(f"packet {number}", error)
        except MalformedError as error:
            yield Problem(f"offset {error.offset}", error)

    def _wanted_ports(self) -> Collection[int]:
        """The listeners' and the standard ports. If the capture has none of them, any UDP port."""
        if self._choices.ports:
            return self._choices.ports
        usual = {*self._ports, *(each.port for each in PROTOCOLS.values())}
        found = (each for each in self._packets() if not isinstance(each, Problem))
        return usual if any(packet.to_port in usual for _, _, packet in found) else ()

    def _from_capture(self) -> Iterator[Datagram | Problem]:
        ports = self._wanted_ports()
        streams: dict[tuple[str, int, int], tuple[_Stream, Datagram]] = {}
        for each in self._packets():
            if isinstance(each, Problem):
                yield each
                continue
            number, frame, packet = each
            if not (packet.to_port in ports if ports else _may_be_a_meter(packet)):
                continue
            protocol = self._protocol(packet.payload, packet.to_port)
            flow = packet.address, packet.port, packet.to_port
            datagram = Datagram(
                f"packet {number}", frame.time, *flow, protocol, packet.payload, frame.end
            )
            if packet.missing:
                yield Problem(datagram.place, packet.missing)
            elif packet.sequence is None:
                yield datagram
            elif packet.opens:
                if flow in streams:
                    yield from _end(*streams.pop(flow))
                streams[flow] = self._stream(protocol, packet.sequence), datagram
            elif packet.payload:
                stream, _ = streams.get(flow) or (self._stream(protocol, packet.sequence), None)
                datagram = datagram._replace(protocol=stream.protocol)
                streams[flow] = stream, datagram
                yield from _framed(datagram, stream.add(packet.sequence, packet.payload))
        for pair in streams.values():
            yield from _end(*pair)

    def _stream(self, protocol: str, sequence: int) -> _Stream:
        return _Stream(
            protocol, PROTOCOLS[protocol].framer(self._choices.dialect, False, (), None), sequence
        )


def _may_be_a_meter(packet: Packet) -> bool:
    ports = packet.port, packet.to_port
    return (
        packet.sequence is None
        and packet.to_port >= 1024
        and not any(p in (53, 123, *_OTHER_SERVICES) for p in ports)
    )


def _framed(template: Datagram, frames: Frames) -> Iterator[Datagram | Problem]:
    for frame in frames:
        yield (
            template._replace(octets=frame)
            if isinstance(frame, bytes)
            else Problem(template.place, frame)
        )


def _end(stream: _Stream, last: Datagram) -> Iterator[Datagram | Problem]:
    yield from _framed(last, stream.framer.finish())
    if stream.early:
        yield Problem(last.place, "the capture lacks a part of this TCP stream")
