"""Cutting a stream of octets into messages, however it was split on the way."""

import re
from abc import ABC, abstractmethod
from enum import IntEnum

from mediator.wire.errors import MalformedError

_TEXT = re.compile(rb"[\r\n]|\0\0|[ -~\t]{4}|[ -~\t]+($|[\r\n])")

Frames = list[bytes | MalformedError]
"""Messages, and between them one error for each stretch of octets that was discarded."""


class Framer(ABC):
    lost: MalformedError | None = None
    """Set when no further message can be found, and the stream must be closed."""

    def __init__(self) -> None:
        self.buffer = b""

    @abstractmethod
    def feed(self, octets: bytes) -> Frames: ...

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


class Evidence(IntEnum):
    """How well octets show that they are a message."""

    NONE = -1
    INCOMPLETE = 0
    HEADER = 1
    STRUCTURE = 2
    CHECKSUM = 3


class SearchingFramer(Framer):
    """For streams with noise in them: finds the next message by trying each offset.

    A message that lost its end would swallow the start of the next and pass for a wrong record.
    So one without a checksum is believed if a message follows it, or if none starts inside it.
    A mere header is never believed with a message inside it, or with noise after it.
    """

    _in_noise = False

    @abstractmethod
    def probe(self, at: int) -> tuple[Evidence, int]:
        """The evidence for a message here, and its length. Raises MalformedError if none."""

    def accepted(self, message: bytes) -> None:
        """A chance to learn what later messages look like."""

    def feed(self, octets: bytes) -> Frames:
        self.buffer += octets
        return self._cut(quiet=False)

    def pause(self) -> Frames:
        return self._cut(quiet=True)

    def finish(self) -> Frames:
        frames = self.pause()
        if self._in_noise:
            self.buffer = b""
        return frames + super().finish()

    def _cut(self, *, quiet: bool) -> Frames:
        frames: Frames = []
        at = 0
        while at < len(self.buffer):
            try:
                length = self._decide(at, quiet)
            except MalformedError as error:
                if not self._in_noise:
                    error.is_text = error.reason == "noise" and bool(_TEXT.match(self.buffer, at))
                    frames.append(error)
                self._in_noise = True
                at += 1
                continue
            if length is None:
                break
            frames.append(message := self.buffer[at : at + length])
            self.accepted(message)
            self._in_noise = False
            at += length
        self.buffer = self.buffer[at:]
        return frames

    def _decide(self, at: int, quiet: bool) -> int | None:
        """The length of the message here, or None to wait. Raises if there is none."""
        buffer = self.buffer
        evidence, length = self.probe(at)
        if evidence is Evidence.CHECKSUM:
            return length
        cut_short = MalformedError("short_message", "a message was cut short by the next", at)
        if evidence is Evidence.INCOMPLETE:
            later = (self._try(start) for start in range(at + 1, len(buffer)))
            if quiet and any(found >= Evidence.STRUCTURE for found, _ in later):
                raise cut_short
            return None
        end = at + length
        follower, _ = self._try(end) if end < len(buffer) else (Evidence.INCOMPLETE, 0)
        if evidence is Evidence.STRUCTURE and follower >= Evidence.STRUCTURE:
            return length
        undecided = not quiet and follower is Evidence.INCOMPLETE
        if evidence is Evidence.HEADER and follower is Evidence.NONE:
            raise MalformedError("noise", "octets that are no message", at)
        if evidence is Evidence.HEADER and undecided:
            return None
        for start in range(at + 1, end):
            rival, its_length = self._try(start)
            if rival is Evidence.INCOMPLETE and not quiet:
                return None
            # Records can end like a short message by chance, so that one must look like ours too.
            is_twin = start + its_length == end and buffer[start] == buffer[at]
            reaches = start + its_length > end or is_twin or evidence is Evidence.HEADER
            if rival >= Evidence.STRUCTURE and reaches:
                if undecided:
                    return None
                raise cut_short
        return length

    def _try(self, at: int) -> tuple[Evidence, int]:
        try:
            return self.probe(at)
        except MalformedError:
            return Evidence.NONE, 0
