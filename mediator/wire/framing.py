"""Cutting a stream of octets into messages, however it was split on the way."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from mediator.wire.errors import MalformedError

Frames = list[bytes | MalformedError]
"""Messages, and between them one error for each stretch of octets that was discarded."""


class Framer(ABC):
    lost: MalformedError | None = None
    """Set when no further message can be found, and the stream must be closed."""

    def __init__(self) -> None:
        self.buffer = b""

    @abstractmethod
    def feed(self, octets: bytes) -> Frames: ...

    def expect_flaws(self, offsets: Iterable[int]) -> None:
        """The octets at these offsets of the next `feed` have failed the line's parity check, so
        no message may hold one. Only a framer for a noisy line can be told so."""
        raise NotImplementedError

    def pause(self) -> Frames:
        """The stream has gone quiet: settle what was waiting to see the octets after it."""
        return []

    def finish(self) -> Frames:
        frames = self.pause()
        if self.buffer and not self.lost:
            cause = f"the stream ended {len(self.buffer)} octets into a message"
            frames.append(MalformedError("short_message", cause))
        self.buffer = b""
        return frames


class Unframed(Framer):
    """This stands for a protocol whose messages only a datagram or a request can delimit."""

    def __init__(self, *_: object) -> None:
        super().__init__()

    def feed(self, octets: bytes) -> Frames:
        self.lost = MalformedError("framing_lost", "this protocol cannot be read from a stream")
        return [self.lost]
