"""Finding DTP/DIA packets in a stream or a datagram."""

from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.framing import Evidence, Framer, Frames, SearchingFramer


class PacketFramer(SearchingFramer):
    def probe(self, at: int) -> tuple[Evidence, int]:
        size = dtpdia.packet_size(self.buffer, at)
        if size is None:
            return Evidence.INCOMPLETE, 0
        return Evidence.CHECKSUM if size > dtpdia.MIN_SIZE else Evidence.STRUCTURE, size


def framer(*_: object) -> Framer:
    """The leading sequence lets any stream find its framing again."""
    return PacketFramer()


def split_datagram(datagram: bytes) -> Frames:
    finder = PacketFramer()
    return finder.feed(datagram) + finder.finish()
