"""Finding DTP/DIA packets in a stream or a datagram."""

import contextlib
import re
from collections.abc import Iterator

from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.errors import MalformedError
from mediator.wire.framing import Framer, Frames
from mediator.wire.searching import (
    Candidate,
    Claim,
    Evidence,
    Flow,
    SearchingFramer,
    UndecidedError,
)

_FLAGS, _SIZE = 2, 6
"""Offsets in the header."""


class PacketFramer(SearchingFramer):
    first_octets = re.compile(dtpdia.LEADER[:1])
    header_size = 4
    """Less than a header, since what cuts one short can supply the rest."""
    length_at = (_SIZE,)

    def probe(self, at: int) -> Candidate:
        try:
            size = dtpdia.packet_size(self.buffer, at)
        except MalformedError as error:
            is_packet = error.reason == "wrong_checksum"
            return Candidate(at, at, Evidence.DAMAGED if is_packet else Evidence.NONE)
        if size is None:
            has_leader = self.buffer.startswith(dtpdia.LEADER, at)
            evidence = Evidence.STRUCTURE if has_leader else Evidence.HEADER
            return Candidate(at, len(self.buffer) + 1, evidence)
        evidence = Evidence.CHECKSUM if size > dtpdia.MIN_SIZE else Evidence.STRUCTURE
        return Candidate(at, at + size, evidence)

    def fault(self, at: int) -> MalformedError:
        try:
            dtpdia.packet_size(self.buffer, at)
        except MalformedError as error:
            return error
        return super().fault(at)

    def claims(self, at: int, inner: Candidate) -> Iterator[Claim]:
        """Its SIZE; and any size at which the checksum holds once the header is mended."""
        packet = self.buffer[at : at + dtpdia.MAX_SIZE]
        if len(packet) <= _SIZE or inner.end > at + dtpdia.MAX_SIZE:
            return
        stated = 4 * (packet[_SIZE] & 0x0F)
        intact = sum(a == b for a, b in zip(packet, dtpdia.LEADER, strict=False))
        has_flags = not packet[_FLAGS] & (dtpdia.VERSION_MASK | dtpdia.RESERVED)
        if inner.at - at > _SIZE and has_flags + intact >= 2 and not self.has_flawed_length(at):
            yield Claim(at + stated, is_firm=True)
        sizes = range(16, dtpdia.MAX_SIZE + 1, 4) if intact == 2 else [stated]
        for size in sizes:
            if size > len(packet) and self.flow is Flow.RUNNING:
                raise UndecidedError
            if dtpdia.MIN_SIZE < size <= len(packet):
                mended = sum(dtpdia.LEADER + packet[2 : size - 1]) + (size - stated) // 4
                if mended % 256 == packet[size - 1]:
                    yield Claim(at + size, is_firm=False)

    def is_confirmed(self, run: list[Candidate], outer: Candidate) -> bool | None:
        """Several packets that end just where a damaged one would are no accident of its data."""
        return (outer.evidence is Evidence.DAMAGED and len(run) > 1) or None


def framer(_fixed: str | None = None, noisy: bool = False, *_: object) -> Framer:
    """The leading sequence lets any stream find its framing again."""
    return PacketFramer(may_be_wrapped=noisy)


def split_datagram(datagram: bytes) -> Frames:
    with contextlib.suppress(MalformedError):
        if dtpdia.packet_size(datagram, 0) == len(datagram):  # the usual case needs no search
            return [datagram]
    finder = PacketFramer(may_be_wrapped=False)
    finder.buffer = datagram
    return finder.finish()


def packet_sizes(body: bytes) -> Iterator[int]:
    """Yield the size of each packet in a body that may hold nothing else. Raises MalformedError."""
    at = 0
    while size := dtpdia.packet_size(body, at):
        yield size
        at += size
    if at < len(body) or not body:
        raise MalformedError("short_message", f"{len(body) - at} octets are no whole packet", at)
