"""Meter traffic from hex lines, or from the raw octets of a serial line."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, groupby
from typing import NamedTuple

from mediator.captures.files import Problem
from mediator.captures.hexlines import Line
from mediator.captures.likeness import protocol_of
from mediator.core.protocols import PROTOCOLS
from mediator.system.clock import now
from mediator.wire.errors import MalformedError
from mediator.wire.framing import Frames

NO_ADDRESS = "::"
UNKNOWN_KIND = Problem(
    "",
    "it is none of the known kinds: pcap, pcapng, hex lines, IPFIX, SenML, JSON lines, or a "
    "stream of TinyIPFIX or DTP/DIA",
)
_NOISE_AT_FIRST = 2**18
"""Octets without a message, after which a file is taken for something else."""
_MOST_CAUSES, _LONGER_THAN_MESSAGES = 5, 4096


class Datagram(NamedTuple):
    place: str
    """Where in the file, in words."""
    time: int
    address: str
    port: int
    to_port: int
    protocol: str
    octets: bytes


@dataclass(frozen=True)
class Choices:
    """What the user has said of a file. What is left out is told by its content."""

    ports: Collection[int] | None = None
    protocol: str | None = None
    dialect: str | None = None
    dialled: Collection[int] = ()
    """The ports of meters that listen, and so send from there."""
    coap: Collection[int] = ()
    """The ports of coap:// listeners."""
    encrypted: Collection[int] = ()
    """The ports of dtls:// and coaps:// listeners."""
    contexts: Mapping[int, str] = field(default_factory=dict)
    """6LoWPAN's prefixes, by Context Identifier."""


def from_lines(lines: Iterable[Line | Problem], choices: Choices) -> Iterator[Datagram | Problem]:
    time = now()
    for _, group in groupby(lines, lambda line: isinstance(line, Line) and line.is_part):
        for line in group:
            if isinstance(line, Problem):
                yield line
            elif line.is_part:
                parts = (each.octets for each in chain([line], group) if isinstance(each, Line))
                yield from from_octets(parts, choices)
            else:
                protocol = choices.protocol or protocol_of(line.octets)
                address = line.address or NO_ADDRESS
                yield Datagram(f"line {line.number}", time, address, 0, 0, protocol, line.octets)


def from_octets(chunks: Iterator[bytes], choices: Choices) -> Iterator[Datagram | Problem]:
    start = next(chunks, b"")
    protocol = choices.protocol or ("dtpdia" if protocol_of(start) == "dtpdia" else "tinyipfix")
    framer = PROTOCOLS[protocol].framer(choices.dialect, True, (), None)
    first, number = Datagram("", now(), NO_ADDRESS, 0, 0, protocol, b""), 0
    early: dict[str, MalformedError] = {}  # told only once it is known what the file is
    has_message, before, noise = False, b"", 0
    for chunk in chain([start], chunks, [b""]):
        noise += 0 if has_message else len(chunk)
        if noise > _NOISE_AT_FIRST:
            break
        if chunk == before and len(chunk) >= _LONGER_THAN_MESSAGES and not chunk.strip(chunk[:1]):
            continue  # erased or unwritten storage, in which the framer would try every offset
        before = chunk
        for frame in framer.feed(chunk) if chunk else framer.finish():
            place = f"message {(number := number + 1)}"
            if isinstance(frame, bytes) and not has_message:
                has_message = True
                yield from (Problem(f"before {place}", error) for error in early.values())
            if has_message:
                yield from framed(first._replace(place=place), [frame])
            elif isinstance(frame, MalformedError) and len(early) < _MOST_CAUSES:
                early.setdefault(frame.reason, frame)
    if not has_message:
        yield from (Problem("", error) for error in early.values() if error.reason != "noise")
        yield from () if "foreign_framing" in early else [UNKNOWN_KIND]


def framed(like: Datagram, frames: Frames) -> Iterator[Datagram | Problem]:
    for frame in frames:
        yield (
            like._replace(octets=frame) if isinstance(frame, bytes) else Problem(like.place, frame)
        )
