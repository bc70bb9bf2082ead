"""Finding TinyIPFIX messages in a stream, which has only their Length to go by."""

import re
from collections import deque
from collections.abc import Iterable, Iterator

from mediator.model.template import FIRST_TEMPLATE_ID, Layout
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
from mediator.wire.tinyipfix.detection import Knowledge, as_templates
from mediator.wire.tinyipfix.dialects import DIALECTS, Dialect
from mediator.wire.tinyipfix.header import (
    FIRST_DATA_SET,
    LOOKUP_DATA,
    LOOKUP_TEMPLATE,
    LOOKUPS,
    OPTIONS_TEMPLATE_SET,
    SHORTEST_HEADER,
    TEMPLATE_SET,
    is_zero,
    lengths,
    read_header,
    refuse_foreign,
)
from mediator.wire.tinyipfix.sets import MAX_RECORD, read_sets

_SENSELESS_IN_A_ROW = 3
_RECENT = 16
"""So many messages are remembered, and awaited, to tell apart the boards that share a line."""
_WORTH_READING = 128
"""Up to this length even unlikely templates are read, so that the core can say what is wrong."""
_FIRST_OCTETS = bytes(octet for octet in range(256) if octet >> 2 & 15 in LOOKUPS)
_IDLE = b"\xff\xff"
"""What spikes on an idle line read as. It is also the longest header of all."""
_PRINTABLE = re.compile(rb"[ -~\t\r\n]+")


def framer(
    fixed: str | None, noisy: bool, layouts: Iterable[Layout] = (), spoken: str | None = None
) -> Framer:
    """On a noisy line it helps to know the sender's layouts, and the dialect that it has spoken."""
    if not noisy:
        return LengthFramer()
    return SerialFramer(DIALECTS.get(fixed or ""), DIALECTS.get(spoken or ""), layouts)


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

    first_octets = re.compile(b"[%s]" % re.escape(_FIRST_OCTETS))
    header_size = SHORTEST_HEADER
    length_at = (0, 1)

    def __init__(
        self, fixed: Dialect | None, spoken: Dialect | None, layouts: Iterable[Layout]
    ) -> None:
        super().__init__(may_be_wrapped=True)
        self._knowledge = Knowledge(fixed, spoken)
        self._records = {layout.record_length for layout in layouts}
        self._has_had_sets = False
        self._template_ids = {FIRST_TEMPLATE_ID}
        self._set_ids = {FIRST_DATA_SET} if self._records and not self._is_bare else set()
        self._numbers: deque[int] = deque(maxlen=_RECENT)
        """The low octets of the latest Sequence Numbers."""
        self._leads: deque[bytes] = deque(maxlen=_RECENT)
        """The first two octets of the latest data messages."""

    def accepted(self, message: bytes) -> None:
        header = read_header(message)
        found = as_templates(message, header, self._knowledge)
        if not found:
            self._leads.append(message[:2])
            self._has_had_sets = bool(_sets_evidence(message, header.size, header.length))
            if self._has_had_sets and not self._is_bare:
                self._set_ids.add(message[header.size])
        elif found.templates:
            self._knowledge = self._knowledge._replace(spoken=found.dialect)
            self._records |= {each.layout.record_length for each in found.templates}
            self._template_ids |= {each.id for each in found.templates}
            if found.dialect.data_set_header:
                self._set_ids |= {each.sent_id for each in found.templates}
        if not found or header.sequence != header.modulus - 1:  # Contiki numbers no template
            self._numbers.append(header.sequence % 256)

    def probe(self, at: int) -> Candidate:
        octets = self.buffer
        if len(octets) - at < 2:
            return Candidate(at, at + SHORTEST_HEADER, Evidence.HEADER)
        size, length = lengths(octets, at)
        evidence = self._evidence(octets[at : at + length], size, length)
        if evidence is Evidence.NONE:
            return Candidate(at, at, evidence)
        return Candidate(at, at + length, evidence)

    def _evidence(self, message: bytes, size: int, length: int) -> Evidence:
        if length < size:
            return Evidence.NONE
        lookup, fixed = message[0] >> 2 & 15, self._knowledge.fixed
        if length == size:
            return Evidence.HEADER if lookup == LOOKUP_DATA else Evidence.NONE
        if len(message) < length and message.startswith(_IDLE):
            return Evidence.DOUBTFUL
        if len(message) <= size:
            return Evidence.HEADER
        by_sets = _sets_evidence(message, size, length)
        is_template = lookup == LOOKUP_TEMPLATE and _may_be_template(message[size:], length - size)
        if len(message) < length:
            if is_template:
                return Evidence.STRUCTURE
            if by_sets and not self._starts_soundly(message, size, length):
                is_usual = self._is_usual(message[0]) and (self._has_had_sets or not self._records)
                by_sets = Evidence.HEADER if is_usual else Evidence.DOUBTFUL
        elif by_sets or is_template or (lookup == LOOKUP_TEMPLATE and length <= _WORTH_READING):
            try:
                if as_templates(message, read_header(message), self._knowledge):
                    return Evidence.STRUCTURE
            except MalformedError:
                return Evidence.NONE
            if message[size] == TEMPLATE_SET:
                by_sets = None
        by_fit = self._bare_evidence(message, size, length)
        if fixed:
            return (by_sets or Evidence.NONE) if fixed.data_set_header else by_fit
        return max(by_sets or Evidence.NONE, by_fit)

    def _starts_soundly(self, start: bytes, size: int, length: int) -> bool:
        """Whether the first Set fills the message, holds templates, or fits a known one."""
        if len(start) < size + 2:
            return True
        set_id, set_length = start[size : size + 2]
        if set_id == TEMPLATE_SET and start[size + 2 : size + 3] >= bytes([FIRST_DATA_SET]):
            return True
        return size + set_length == length or (
            set_id in self._set_ids and self._fits(set_length - 2)
        )

    def _bare_evidence(self, message: bytes, size: int, length: int) -> Evidence:
        header, known = read_header(message), self._knowledge.fixed or self._knowledge.spoken
        is_bare = self._is_bare
        names_data = header.set_id in self._template_ids
        if header.lookup != LOOKUP_DATA and not (names_data and known and is_bare):
            return Evidence.NONE
        fits = any(
            length - size >= record and not any(message[length - (length - size) % record :])
            for record in self._records
        )
        is_next = self._steps(header.sequence % 256) == 1
        if len(message) < length and message[:2] not in self._leads:
            fits = self._fits(length - size)
            if is_bare and is_next and not fits:  # it may end in padding
                return Evidence.HEADER
        if self._records and not (fits and is_bare):
            return Evidence.HEADER if fits and not known else Evidence.DOUBTFUL
        is_usual = is_bare and self._is_usual(message[0])
        if not is_next or (self._leads and not fits):
            is_text = _PRINTABLE.fullmatch(message, 0, 16) or message[0] == ord("\n")
            if not is_usual or (is_text and not self._leads):
                return Evidence.DOUBTFUL
        is_sound = fits and (is_usual or len(message) == length)
        return Evidence.STRUCTURE if is_sound else Evidence.HEADER

    def _is_usual(self, first_octet: int) -> bool:
        return not self._leads or any(lead[0] == first_octet for lead in self._leads)

    def claims(self, at: int, inner: Candidate) -> Iterator[Claim]:
        """Damage seldom takes both its Length and its Set Header. Failing those, it is as long
        as the messages before it, or as whole records make it."""
        octets, found = self.buffer, self.look(at)
        size, length = lengths(octets, at)
        if found.evidence >= Evidence.STRUCTURE and inner.at >= at + size:
            has_sets = _sets_evidence(octets[at : found.end], size, length) is Evidence.STRUCTURE
            is_firm = has_sets and self._starts_soundly(octets[at : at + size + 2], size, length)
            yield Claim(found.end, is_firm or self.is_likely(found))
            return
        for usual in {lengths(lead) for lead in self._leads}:
            yield Claim(at + usual[1], is_firm=False)
        for body in sorted({lengths(lead)[0] for lead in self._leads} or {SHORTEST_HEADER, size}):
            if inner.at < at + body:
                continue
            is_next = any(self._steps(number) == 1 for number in octets[at + 2 : at + body])
            for stated in () if self.has_flaw(at + 1, at + 2) else {length, length & 0xFF}:
                if self._fits(stated - body - (0 if self._is_bare else 2)) or not self._records:
                    is_usual = stated == length & 0xFF or self._is_usual(octets[at])
                    yield Claim(at + stated, is_firm=is_next and is_usual)
            is_bare = octets[at] >> 2 & 15 == LOOKUP_DATA and self._is_bare
            if is_bare and (is_next or not self._leads) and self._fits(inner.end - at - body):
                yield Claim(inner.end, is_firm=False)
        for start in range(at, at + SHORTEST_HEADER + 3):
            end = start
            while end + 2 <= inner.at and self._is_set_header(end):
                end += octets[end + 1]
                yield Claim(end, is_firm=bool(self._set_ids))

    @property
    def _is_bare(self) -> bool:
        known = self._knowledge.fixed or self._knowledge.spoken
        return not known.data_set_header if known else not self._has_had_sets

    def _fits(self, octets: int) -> bool:
        return octets > 0 and any(octets % record == 0 for record in self._records)

    def _is_set_header(self, at: int) -> bool:
        if self.has_flaw(at + 1, at + 2):
            return False
        set_id, length = self.buffer[at : at + 2]
        is_known = set_id in self._set_ids if self._set_ids else set_id >= FIRST_DATA_SET
        return is_known and (self._fits(length - 2) if self._records else length > 2)

    def is_next(self, found: Candidate, after: Candidate | None = None) -> bool:
        sent = self._number(after) if after else None
        return found.evidence > Evidence.NONE and self._steps(self._number(found), sent) == 1

    def is_likely(self, found: Candidate, after: Candidate | None = None) -> bool:
        lead, numbers = self.buffer[found.at : found.at + 2], self._numbers
        # Inside another message, looks alone count only if the numbers on this line say nothing.
        if lead in self._leads and not (after and any((n + 1) % 256 in numbers for n in numbers)):
            return True
        is_usual = not self._leads or any(lead[0] ^ each[0] < 4 for each in self._leads)
        if is_usual and self._steps(self._number(found), self._number(after) if after else None):
            return True
        message = self.buffer[found.at : found.end]
        if found.end <= len(self.buffer) and found.evidence is Evidence.STRUCTURE:
            if as_templates(message, read_header(message), self._knowledge):
                return True
            return bool(self._numbers) and not self._leads
        return False

    def is_confirmed(self, run: list[Candidate], outer: Candidate) -> bool | None:
        """A later message goes on from the run's number, or else takes that number itself."""
        first, last = self._number(run[0]) or 0, self._number(run[-1]) or 0
        sent = self._number(outer)
        steps = self._steps(first, sent)
        is_suspect = steps == 1 or outer.evidence is Evidence.DAMAGED
        end = run[-1].end
        for _ in range(_RECENT if steps and is_suspect else 1):
            later = self.following(end)
            if later is None or later.end > len(self.buffer):
                if self.flow is Flow.QUIET and is_suspect:
                    raise UndecidedError
                break
            if later.evidence < Evidence.HEADER:
                break
            number, end = self._number(later), later.end
            if number == first and steps and self._waiting(first, sent) < 2:
                return False
            if number == (last + 1) % 256 and self._steps(number, sent) != 1:
                return True
        return True if steps and len(run) > 1 and self.is_next(run[1], run[0]) else None

    def _number(self, found: Candidate) -> int | None:
        """The low octet of its Sequence Number."""
        at = found.at + 2
        if at < len(self.buffer):
            is_damaged = found.evidence is Evidence.DAMAGED and self._leads
            at += (self._leads[-1][0] if is_damaged else self.buffer[found.at]) >> 6 & 1
        return self.buffer[at] if at < len(self.buffer) else None

    def _waiting(self, number: int, sent: int | None = None) -> int:
        """How many boards would send this number next."""
        before = (number - 1) % 256
        count = self._numbers.count
        return count(before) + (sent == before) - count(number) - (sent == number)

    def _steps(self, number: int | None, sent: int | None = None) -> int:
        """How far a number is ahead of a board's last, or 0 if it is near to none."""
        numbers = self._numbers
        if numbers and numbers[-1] == sent and (len(numbers) <= 2 or numbers[-2] == sent):
            return 0  # this firmware does not count, so no number is the next
        for steps in (1, 2, 3) if number is not None else ():
            if self._waiting(((number or 0) - steps + 1) % 256, sent) > 0:
                return steps
        return 0


def _sets_evidence(message: bytes, size: int, length: int) -> Evidence | None:
    """Whether what has arrived so far can be Sets that fill `length`, and if one has content."""
    at, evidence = size, Evidence.HEADER
    while at < min(length, len(message)):
        if at > size and is_zero(message, at, len(message)):
            break
        is_reserved = OPTIONS_TEMPLATE_SET < message[at] < FIRST_DATA_SET
        if at + 1 == length or message[at] < TEMPLATE_SET or is_reserved:
            return None
        if at + 1 == len(message):
            break
        if not 2 <= message[at + 1] <= length - at:
            return None
        if message[at + 1] > 2:
            evidence = Evidence.STRUCTURE
        at += message[at + 1]
    return evidence if length > size else None


def _may_be_template(start: bytes, length: int) -> bool:
    """Whether a body without a Set Header can start so, with IDs of one octet or of two."""
    for width, least in ((1, FIRST_DATA_SET), (2, FIRST_TEMPLATE_ID)):
        if len(start) < 2 * width + 4:
            if start[0] >= least >> 8 * (width - 1):
                return True
            continue
        template_id, count = int.from_bytes(start[:width]), int.from_bytes(start[width : 2 * width])
        field_length = int.from_bytes(start[2 * width + 2 : 2 * width + 4])
        if template_id >= least and 0 < 4 * count < length and 0 < field_length <= MAX_RECORD:
            return True
    return False
