"""Cutting IPFIX messages out of a stream, a datagram or a body. Each gives its own Length."""

from collections.abc import Iterator

from mediator.wire.errors import MalformedError
from mediator.wire.framing import Framer, Frames
from mediator.wire.ipfix.reader import message_length


class IpfixFramer(Framer):
    """After a wrong header no further message can be found (RFC 7011 section 10.4.3)."""

    def feed(self, octets: bytes) -> Frames:
        frames: Frames = []
        buffer, at = self.buffer + octets, 0
        try:
            while (length := message_length(buffer, at)) and at + length <= len(buffer):
                frames.append(buffer[at : (at := at + length)])
        except MalformedError as error:
            self.lost, at = error, len(buffer)
            frames.append(error)
        self.buffer = buffer[at:]
        return frames


def messages_in(octets: bytes) -> Iterator[bytes]:
    """Yield the messages of a datagram or a body, of which there must be one. Raises MalformedError."""
    at = 0
    while at < len(octets) or not at:
        length = message_length(octets, at)
        if length is None or at + length > len(octets):
            cause = f"a message is cut short after {len(octets) - at} octets"
            raise MalformedError("short_message", cause, at)
        yield octets[at : (at := at + length)]
