"""Finding TinyIPFIX messages in a stream, which has only their Length to go by."""

from collections.abc import Iterable

from mediator.model.template import Layout
from mediator.wire.errors import MalformedError
from mediator.wire.framing import Evidence, Framer, Frames, SearchingFramer
from mediator.wire.tinyipfix.detection import Knowledge, as_templates
from mediator.wire.tinyipfix.dialects import DIALECTS, Dialect
from mediator.wire.tinyipfix.header import (
    FIRST_DATA_SET,
    LOOKUP_DATA,
    LOOKUP_TEMPLATE,
    LOOKUPS,
    TEMPLATE_SET,
    lengths,
    read_header,
    refuse_foreign,
)
from mediator.wire.tinyipfix.sets import read_sets

_SENSELESS_IN_A_ROW = 3


def framer(
    fixed: str | None, noisy: bool, layouts: Iterable[Layout] = (), spoken: str | None = None
) -> Framer:
    """On a noisy line it helps to know the sender's layouts, and the dialect that it has spoken."""
    if not noisy:
        return LengthFramer()
    known = DIALECTS.get(fixed or spoken or "")
    is_bare = known and not known.data_set_header
    return SerialFramer(DIALECTS.get(fixed or ""), layouts if is_bare else ())


class LengthFramer(Framer):
    """For TCP and SCTP, which add no noise: a Length that is wrong can never be made good."""

    def __init__(self) -> None:
        super().__init__()
        self._senseless = 0
        self._is_at_start = True

    def feed(self, octets: bytes) -> Frames:
        buffer, at = self.buffer + octets, 0
        frames: Frames = []
        try:
            while len(buffer) - at >= 2 and not self.lost:
                size, length = lengths(buffer, at)
                if length < size:
                    cause = f"Length is {length}, less than the header's {size} octets"
                    raise MalformedError("wrong_length", cause)
                if length > len(buffer) - at:
                    break
                message = buffer[at : at + length]
                self._check(message)
                frames.append(message)
                at += length
        except MalformedError as error:
            self.lost = error
            frames.append(error)
        self.buffer = buffer[at:]
        return frames

    def _check(self, message: bytes) -> None:
        if self._is_at_start:
            self._is_at_start = False
            refuse_foreign(message)
        header = read_header(message)
        try:
            if header.set_id is None:
                read_sets(message, header)
            self._senseless = 0
        except MalformedError:
            self._senseless += 1
        if self._senseless >= _SENSELESS_IN_A_ROW:
            cause = f"{self._senseless} messages in a row make no sense, so a Length was wrong"
            raise MalformedError("wrong_length", cause)


class SerialFramer(SearchingFramer):
    """TinyIPFIX has no leading sequence and no checksum, so a message is told by its structure.

    Data without a Set Header has none, except that it fits the template that came before.
    """

    def __init__(self, fixed: Dialect | None, bare: Iterable[Layout]) -> None:
        super().__init__()
        self._knowledge = Knowledge(fixed)
        self._may_have_sets = fixed is None or fixed.data_set_header
        self._may_be_bare = fixed is None or not fixed.data_set_header
        self._bare_records = {layout.record_length for layout in bare}

    def accepted(self, message: bytes) -> None:
        if (
            found := as_templates(message, read_header(message), self._knowledge)
        ) and found.templates:
            self._bare_records |= {each.layout.record_length for each in found.templates}
            if found.dialect.data_set_header:
                self._bare_records.clear()

    def probe(self, at: int) -> tuple[Evidence, int]:
        octets = self.buffer
        noise = MalformedError("noise", "octets that are no message", at)
        lookup = octets[at] >> 2 & 15
        if lookup not in LOOKUPS:
            raise noise
        if len(octets) - at < 2:
            return Evidence.INCOMPLETE, 0
        size, length = lengths(octets, at)
        if length < size or (length == size and lookup != LOOKUP_DATA):
            raise noise
        message = octets[at : at + length]
        has_sets = _may_be_sets(message, size, length) and self._may_have_sets
        may_be_bare = lookup == LOOKUP_DATA and self._may_be_bare
        first = message[size] if len(message) > size else FIRST_DATA_SET
        may_be_template = lookup == LOOKUP_TEMPLATE and first > 0
        if not (has_sets or may_be_bare or may_be_template):
            raise noise
        if len(message) < length:
            return Evidence.INCOMPLETE, 0
        try:
            found = as_templates(message, read_header(message), self._knowledge)
        except MalformedError:
            raise noise from None
        if found or (has_sets and length > size and first != TEMPLATE_SET):
            return Evidence.STRUCTURE, length
        if may_be_bare:
            fits = any((length - size) % record == 0 for record in self._bare_records)
            return Evidence.STRUCTURE if fits else Evidence.HEADER, length
        raise noise


def _may_be_sets(message: bytes, at: int, length: int) -> bool:
    """Whether what has arrived so far can be Template or Data Sets that fill `length` exactly."""
    while at < length:
        if at + 1 == length:
            return False
        if at < len(message) and message[at] != TEMPLATE_SET and message[at] < FIRST_DATA_SET:
            return False
        if at + 1 >= len(message):
            return True
        if not 2 <= message[at + 1] <= length - at:
            return False
        at += message[at + 1]
    return True
