"""Finding messages in a stream that may have noise in it, by trying each offset.

Records may hold anything, even a whole message, so the octets inside a message prove nothing
alone. What counts is where things end. A message is *in step* if it starts where the last one
ended, and *followed* if the next starts where it ends, or the line falls silent there.

- One that is in step and followed is believed, so a line without noise loses nothing. Only the
  Sequence Numbers can show that it is a *stump*, a message cut short, which later ones have filled.
- One that is not followed is a stump if a likely message starts inside it.
- One that is not in step may be the inside of a damaged one. If it lies within what that claimed,
  it is believed only if the messages from it on run past the claim's end.

A line with parity also tells which octets are *flaws*. They stay in their places, so a message with
a flaw is found like any other and then dropped. Only a length with a flaw is never believed.
"""

import re
from abc import abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator
from enum import Enum, IntEnum, auto
from typing import ClassVar, NamedTuple

from mediator.wire import wrappers
from mediator.wire.errors import MalformedError
from mediator.wire.framing import Framer, Frames

_TEXT = re.compile(rb"[\r\n]|\0\0|[ -~\t\x1b]{4}|[ -~\t\x1b]+($|[\r\n])")
_TEXT_OCTETS = bytes(range(0x20, 0x7F)) + b"\t\n\r\x1b"
_LINE_END = re.compile(rb"\r?\n")
_FLAG = re.compile(b"[%s]" % wrappers.FLAGS)
_DAMAGED_AT_ONCE = 8
_HEADERS = 8
"""A flaw in so many of its first octets can make a message look like none."""
_MEMORY = 1024
"""How far back a damaged message can have started."""


class Evidence(IntEnum):
    """How well the octets that have come show that they are a message."""

    NONE = auto()
    DAMAGED = auto()
    """It was one, and has a wrong checksum."""
    DOUBTFUL = auto()
    """A mere header, and unlike what the line has carried."""
    HEADER = auto()
    STRUCTURE = auto()
    CHECKSUM = auto()


class Candidate(NamedTuple):
    at: int
    end: int
    """Beyond the buffer if it is incomplete."""
    evidence: Evidence


class Claim(NamedTuple):
    """Where a damaged message may end."""

    end: int
    is_firm: bool
    """Its own octets say so. Otherwise it is a guess, which counts only if it comes true."""


class Flow(Enum):
    RUNNING = auto()
    QUIET = auto()
    ENDED = auto()


class UndecidedError(Exception):
    """Octets that are yet to come will tell."""


class SearchingFramer(Framer):
    first_octets: ClassVar[re.Pattern[bytes]]
    """Matches wherever a message could start."""
    header_size: ClassVar[int]
    length_at: ClassVar[tuple[int, ...]]
    """The octets at these offsets give a message's length."""

    def __init__(self, *, may_be_wrapped: bool) -> None:
        super().__init__()
        self.flow = Flow.RUNNING
        self._may_be_wrapped = may_be_wrapped
        self._is_wrapped = False
        self._latest: deque[bytes] = deque(maxlen=2)
        self._is_in_step = True
        """Nothing but text has come since the last message."""
        self._reported: MalformedError | None = None
        """The error for the stretch that is being discarded."""
        self._probed: dict[int, Candidate] = {}
        # Offsets in the buffer, which keeps a discarded stretch for as long as it may matter.
        self._at = 0
        self._closing_flag = -1
        self._damaged: list[int] = []
        """Where, in this stretch, a message was due and none was found."""
        self._pauses: set[int] = set()
        self._flaws: set[int] = set()

    @abstractmethod
    def probe(self, at: int) -> Candidate: ...

    @abstractmethod
    def claims(self, at: int, inner: Candidate) -> Iterator[Claim]:
        """Where a message that starts here, and is damaged or cut short, may end around `inner`."""

    def fault(self, at: int) -> MalformedError:
        """Why no message starts here."""
        return MalformedError("noise", "octets that are no message", at)

    def accepted(self, message: bytes) -> None:
        """A chance to learn what later messages look like."""

    def is_next(self, found: Candidate, after: Candidate | None = None) -> bool:
        """Whether its number is the very next of a sender, counting that of `after` as sent."""
        return False

    def is_likely(self, found: Candidate, after: Candidate | None = None) -> bool:
        """Whether it is like the messages before it, as far as that can be told."""
        return True

    def is_confirmed(self, run: list[Candidate], outer: Candidate) -> bool | None:
        """Whether the numbers of later messages show a run to be real, or to be only records."""
        return None

    def feed(self, octets: bytes) -> Frames:
        self.buffer += octets
        return self._cut(Flow.RUNNING)

    def expect_flaws(self, offsets: Iterable[int]) -> None:
        self._flaws.update(len(self.buffer) + offset for offset in offsets)

    def pause(self) -> Frames:
        self._pauses.add(len(self.buffer))
        return self._cut(Flow.QUIET)

    def finish(self) -> Frames:
        frames = self._cut(Flow.ENDED)
        self._forget(len(self.buffer))
        return frames

    def _cut(self, flow: Flow) -> Frames:
        self.flow = flow
        frames: Frames = []
        try:
            while self._at < len(self.buffer):
                self._step(frames)
        except UndecidedError:
            pass
        if not self._reported:
            self._forget(self._at)
        elif self._at > 2 * _MEMORY:
            self._forget(self._at - _MEMORY)
        return frames

    def _forget(self, count: int) -> None:
        if count:
            self.buffer = self.buffer[count:]
            self._at -= count
            self._closing_flag -= count
            self._damaged = [at - count for at in self._damaged if at >= count]
            self._pauses = {at - count for at in self._pauses if at >= count}
            if self._flaws:
                self._flaws = {at - count for at in self._flaws if at >= count}
            self._probed.clear()

    def _step(self, frames: Frames) -> None:
        at = self._at
        found = self.look(at)
        frame = None if self._is_in_step else self._frame(at)
        error = None if frame else self._objection(found)
        if error and self._is_in_step:
            frame = self._frame(at)
        if frame:
            self._reported = frame.error(at)
            frames.append(self._reported)
            self._is_wrapped, self._is_in_step, self._damaged = True, False, []
            self._at, self._closing_flag = frame.end, frame.end if frame.has_closing_flag else -1
        elif error:
            self._discard(found, error, frames)
        else:
            if self._flaws and self.has_flaw(at, found.end):
                frames.append(self._parity_error(at))
            else:
                frames.append(message := self.buffer[at : found.end])
                self.accepted(message)
                self._probed.clear()
                self._latest.append(message)
                self._is_wrapped = False
            self._is_in_step = True
            self._at, self._reported, self._damaged = found.end, None, []

    def _discard(self, found: Candidate, error: MalformedError, frames: Frames) -> None:
        """One error for a stretch, and a second if it began as text and goes on as damage."""
        at, buffer, before = found.at, self.buffer, self._reported
        was_due = not before or at in self._pauses or buffer[at - 1] == ord("\n")
        was_message = found.evidence is Evidence.DAMAGED or found.evidence >= Evidence.STRUCTURE
        is_flaw = at in self._flaws
        if not before or (before.is_text and (was_due or was_message or is_flaw)):
            error.is_text = error.reason == "noise" and not was_message and self._is_text(at)
            if is_flaw or (not error.is_text and self.has_flaw(at, at + _HEADERS)):
                error = self._parity_error(at)
            if not (before and error.is_text):
                self._reported = error
                frames.append(error)
        is_damage = buffer[at] not in _TEXT_OCTETS or was_message or is_flaw
        if was_due or was_message or (is_damage and self._is_in_step):
            recent = [each for each in self._damaged if at - each < _MEMORY]
            if self._is_in_step:
                recent = recent[-1:]
            self._damaged = [*recent[: _DAMAGED_AT_ONCE - 1], at]
        self._is_in_step &= not is_damage
        self._at += 2 if buffer.startswith(b"\r\n", at) else 1

    def _objection(self, found: Candidate) -> MalformedError | None:
        """Why this is not the next message."""
        at, end, evidence = found
        if evidence <= Evidence.DAMAGED or at == self._closing_flag:
            return self.fault(at)
        is_weak = evidence < Evidence.STRUCTURE
        if evidence is Evidence.DOUBTFUL and self._reported:
            return self.fault(at)
        if end > len(self.buffer):
            return self._objection_to_incomplete(found)
        if not self._is_in_step and self._is_inside_damage(found):
            return self.fault(at)
        is_trusted = self._is_in_step and (bool(self._latest) or not self._may_be_wrapped)
        has_pause = self._has_pause(found)
        may_be_text = self._may_end_in_text(found)
        if is_trusted and not (is_weak or has_pause or may_be_text or any(self._rivals(at, end))):
            return None
        if not is_trusted and self._may_be_escaped(found):
            return self.fault(at)
        is_followed, rivals = self._is_followed(end), self._rivals(at, end)
        if not is_followed and self._is_in_step and self.has_flaw(end, end + _HEADERS):
            is_followed = True
        if is_followed is None:
            may_be_framed = not self._latest and self.buffer[end] in wrappers.FLAGS
            is_followed = self._is_in_step and not (is_weak or may_be_framed)
            if not is_followed and self.flow is Flow.QUIET:
                raise UndecidedError
        if is_followed:
            is_stump = any(self._has_filled(rival, found) for rival in rivals)
        elif is_weak or self._is_wrapped or self._is_stray(found):
            return self.fault(at)
        elif evidence is Evidence.CHECKSUM:
            is_stump = any(rival.end > end and self._is_real(rival) for rival in rivals)
        else:
            is_stump = has_pause or (may_be_text and self._is_sentence(end))
            is_stump = is_stump or any(map(self._is_real, rivals)) or self._holds_frame(found)
        return self._cut_short(at) if is_stump else None

    def _objection_to_incomplete(self, found: Candidate) -> MalformedError:
        """A sound message may pause anywhere, so only an unsound one yields to a silence."""
        at, size = found.at, len(self.buffer)
        is_sound = self._is_in_step and found.evidence > Evidence.DOUBTFUL
        if self._reported and found.evidence < Evidence.STRUCTURE:
            is_sound = False
        if self.flow is Flow.ENDED:
            if not is_sound:
                return self.fault(at)
            cause = f"the stream ended {size - at} octets into a message"
            return MalformedError("short_message", cause, at)
        if self.flow is Flow.QUIET:
            if is_sound:
                is_noise = self._is_overtaken(found)
            else:
                is_noise = any(self._runs_to_silence(at)) or self._holds_frame(found)
            if is_noise:
                return self.fault(at)
        raise UndecidedError

    def _is_overtaken(self, found: Candidate) -> bool:
        """Whether the line has plainly gone on without a message whose end is yet to come."""
        if self._has_run_into_frames(found):
            return True
        runs = self._runs_to_silence(found.at) if found.evidence is Evidence.HEADER else ()
        return any(len(run) > 2 and all(map(self.is_likely, run)) for run in runs)

    @staticmethod
    def _cut_short(at: int) -> MalformedError:
        return MalformedError("short_message", "a message was cut short by the next", at)

    @staticmethod
    def _parity_error(at: int) -> MalformedError:
        cause = (
            "an octet has failed the parity check; check the cable, and the URL's baud and parity"
        )
        return MalformedError("wrong_parity", cause, at)

    # Is it a stump?

    def _has_filled(self, rival: Candidate, outer: Candidate) -> bool:
        """Whether messages from `rival` on have filled a stump, although that seems followed."""
        if rival.evidence < Evidence.STRUCTURE or outer.evidence is Evidence.CHECKSUM:
            return False
        is_weak = outer.evidence is Evidence.DOUBTFUL or (
            outer.evidence is Evidence.HEADER and self._reported is not None
        )
        follower = self.following(outer.end)
        if follower and (follower.end > len(self.buffer) or follower.evidence is Evidence.DOUBTFUL):
            is_outdone = True
        else:
            is_outdone = bool(
                follower and self.is_next(rival, outer) and not self.is_next(follower, outer)
            )
        if rival.end > outer.end and not (is_weak or is_outdone):
            return False
        run = self._run(rival.at, outer.end)
        if not run or self._after_line_ends(run[-1].end) < outer.end:
            return False
        if is_weak:
            return True
        if run[-1].end > outer.end:
            if self.flow is Flow.QUIET and self._is_followed(outer.end) is None:
                raise UndecidedError
            return is_outdone and self._is_real(run[-1])
        verdict = self.is_confirmed(run, outer)
        return self.is_next(rival, outer) if verdict is None else verdict

    def _is_real(self, rival: Candidate) -> bool:
        """For one that starts inside a message that noise follows."""
        if rival.end > len(self.buffer):
            if self.flow is Flow.RUNNING:
                raise UndecidedError
            if rival.evidence < Evidence.STRUCTURE or not self.is_likely(rival):
                return False
            if self.flow is Flow.QUIET:
                raise UndecidedError
        if rival.evidence is Evidence.DAMAGED:
            return True
        return self.is_likely(rival) or self._is_followed(rival.end) is not False

    def _may_end_in_text(self, found: Candidate) -> bool:
        """A board that restarts fills its stump with a boot message. This cannot show on a line
        where text is usual, between messages or at their ends."""
        if self._reported or len(self._latest) < 2 or found.evidence is Evidence.CHECKSUM:
            return False
        is_usual = not self._latest[-1][-4:].strip(_TEXT_OCTETS)
        return self.buffer[found.end - 1] in _TEXT_OCTETS and not is_usual

    # Is it the inside of something else?

    def _is_inside_damage(self, found: Candidate) -> bool:
        return any(self._is_inside(found, *each) for each in self._claims_on(found))

    def _claims_on(self, found: Candidate) -> Iterator[tuple[Candidate, Claim]]:
        starts = list(self._damaged)
        for at in starts:
            if at + self.header_size > found.at:
                continue
            claims = list(self.claims(at, found))
            if Claim(found.at, is_firm=True) in claims:
                continue
            for claim in claims:
                if claim.end >= found.end:
                    yield Candidate(at, claim.end, Evidence.DAMAGED), claim
                elif claim.is_firm and claim.end not in starts:  # the next may be damaged too
                    starts += [claim.end][: 2 * _DAMAGED_AT_ONCE - len(starts)]

    def _is_inside(self, found: Candidate, outer: Candidate, claim: Claim) -> bool:
        if not claim.is_firm and self.is_next(found) and not self.is_next(outer):
            return False
        run, size = self._run(found.at, claim.end) or [found], len(self.buffer)
        last, reach = run[-1], self._after_line_ends(run[-1].end)
        is_cut_off = self.flow is Flow.ENDED and claim.end > size
        if last.end > claim.end or (is_cut_off and (reach == size or len(run) > 1)):
            if not claim.is_firm:
                return False
            verdict = self.is_confirmed([found], outer)
            return not (self.is_likely(found, outer) if verdict is None else verdict)
        if reach >= claim.end:
            return last.evidence is not Evidence.CHECKSUM and not self.is_confirmed(run, outer)
        # The run breaks off before the claim ends.
        if not claim.is_firm:
            if claim.end > size and self.flow is not Flow.RUNNING:
                return False
            return self._is_followed(claim.end) is True
        if claim.end > size:
            if not is_cut_off:
                raise UndecidedError
        elif self._is_followed(claim.end):
            return True
        if self.flow is Flow.QUIET and self._is_followed(reach) is None:
            raise UndecidedError
        return not (self.is_likely(found, outer) and (len(run) > 1 or self._is_sentence(reach)))

    def _is_stray(self, found: Candidate) -> bool:
        """Whether it lies between noise and noise, and is unlikely or has a header before it."""
        if self._is_in_step or (self._damaged and found.at - self._damaged[0] < self.header_size):
            return False
        starts = (Candidate(at, found.end, Evidence.DAMAGED) for at in self._damaged)
        is_suspect = any(map(self.is_next, starts)) or not self.is_likely(found)
        return is_suspect and not self._is_text(found.end)

    # Is it wrapped?

    def _frame(self, at: int) -> wrappers.Frame | None:
        if not self._may_be_wrapped or not (frame := wrappers.frame_at(self.buffer, at)):
            return None
        if self._latest and not self._is_wrapped:
            inner = Candidate(at, at + 1, Evidence.NONE)
            if any(claim.is_firm for _, claim in self._claims_on(inner)):
                return None
        if frame.wrapper:
            return frame
        if self.flow is Flow.RUNNING:
            raise UndecidedError
        if self.flow is Flow.QUIET:
            for first, *others in self._runs_to_silence(at):
                is_apart = first.at == at + 1 or first.at in self._pauses
                if others or (is_apart and not self._has_pause(first)):
                    return None
            raise UndecidedError
        return None

    def _frames(self, at: int, end: int) -> Iterator[tuple[int, wrappers.Frame]]:
        for flag in _FLAG.finditer(self.buffer, at, end) if self._may_be_wrapped else ():
            if frame := wrappers.frame_at(self.buffer, flag.start()):
                if frame.wrapper:
                    yield flag.start(), frame
                elif self.flow is Flow.RUNNING:
                    raise UndecidedError

    def _holds_frame(self, found: Candidate) -> bool:
        """Or, if it is the first, has no more than the end of a frame between it and one."""
        end = found.end if self._latest else found.end + wrappers.TRAILER + 1
        if self.flow is Flow.RUNNING and end > len(self.buffer):
            raise UndecidedError
        return any(self._frames(found.at, end))

    def _has_run_into_frames(self, found: Candidate) -> bool:
        """Whether a first message holds more frames than records would: several, or two that
        each came after a silence."""
        if self._latest:
            return False
        frames = [
            Candidate(at, f.end, Evidence.NONE) for at, f in self._frames(found.at, found.end)
        ]
        alone = [each for each in frames if each.at in self._pauses and not self._has_pause(each)]
        return len(frames) > 3 or len(alone) > 1

    def _may_be_escaped(self, found: Candidate) -> bool:
        """The line may have been opened inside a frame, whose escapes and flags would pass for
        values. They move a message's end, so a real one is followed, as is the next."""
        if not self._may_be_wrapped:
            return False
        follower, size = self.following(found.end), len(self.buffer)
        has_escape = wrappers.ESCAPE.search(self.buffer, found.at, found.end + 1) or (
            found.end == size and self.buffer[-1] in wrappers.ESCAPE_OCTETS
        )
        is_in_pieces = self._has_pause(found)
        has_flag = _FLAG.search(self.buffer, found.at, found.end) and not self.is_likely(found)
        is_late = not self._is_in_step or (self._reported and is_in_pieces)
        if has_flag and is_late and any(self._frames(found.at, found.end)):
            return True
        if not (has_escape or has_flag or (is_in_pieces and not self._is_in_step)):
            return False
        if follower is None:
            is_apart = found.at in self._pauses or found.at == self._closing_flag + 1
            if self.flow is Flow.QUIET and (is_in_pieces or not (self._is_in_step or is_apart)):
                raise UndecidedError
            return False
        is_followed = self._is_followed(found.end) and self._is_followed(follower.end)
        may_go_on = is_followed is None or (follower.end == size and self._has_pause(follower))
        if may_go_on and self.flow is Flow.QUIET:
            raise UndecidedError
        return not is_followed or follower.evidence is Evidence.DOUBTFUL

    # What the octets hold

    def look(self, at: int) -> Candidate:
        if found := self._probed.get(at):
            return found
        if not self.first_octets.match(self.buffer, at):
            return Candidate(at, at, Evidence.NONE)
        if self._flaws and self.has_flawed_length(at):
            return Candidate(at, at, Evidence.NONE)
        found = self.probe(at)
        if found.end <= len(self.buffer):
            self._probed[at] = found
        return found

    def following(self, end: int) -> Candidate | None:
        """What comes next, or None if the line has fallen silent here."""
        at = self._after_line_ends(end)
        found = self.look(at) if at < len(self.buffer) else None
        if self.flow is Flow.RUNNING and (found is None or found.end > len(self.buffer)):
            raise UndecidedError
        return found

    def _is_followed(self, end: int) -> bool | None:
        """None if the line has fallen silent inside what follows."""
        found = self.following(end)
        if found and found.end > len(self.buffer):
            is_noise = found.evidence is Evidence.DOUBTFUL or self._is_overtaken(found)
            return False if is_noise else None
        return found is None or found.evidence > Evidence.DAMAGED

    def _after_line_ends(self, at: int) -> int:
        if not (line_end := _LINE_END.match(self.buffer, at)):
            return at
        found = self.look(at)
        is_open = found.end > len(self.buffer) and found.evidence is not Evidence.DOUBTFUL
        if is_open and self.flow is Flow.RUNNING:
            raise UndecidedError
        return at if found.evidence >= Evidence.STRUCTURE else line_end.end()

    def _rivals(self, at: int, end: int) -> Iterator[Candidate]:
        """What starts inside a message and is, or may yet be, one itself."""
        size = len(self.buffer)
        starts = self.first_octets.finditer(self.buffer, at + 1, end)
        return (
            found
            for found in (self.look(start.start()) for start in starts)
            if found.evidence >= Evidence.STRUCTURE
            or found.evidence is Evidence.DAMAGED
            or (found.end > size and found.evidence is Evidence.HEADER and size - found.at < 8)
        )

    def _run(self, at: int, end: int) -> list[Candidate]:
        """The whole messages that follow one another from `at`, until one reaches `end`."""
        run: list[Candidate] = []
        while at < end:
            found = self.look(at)
            if self.flow is Flow.RUNNING and max(found.end, at + 1) > len(self.buffer):
                raise UndecidedError
            if found.evidence < Evidence.HEADER or found.end > len(self.buffer):
                break
            run.append(found)
            at = self._after_line_ends(found.end)
        return run

    def _runs_to_silence(self, after: int) -> Iterator[list[Candidate]]:
        size = len(self.buffer)
        for rival in self._rivals(after, size):
            run = self._run(rival.at, size)
            if run and (self._after_line_ends(run[-1].end) == size or self.is_next(rival)):
                yield run

    def _is_text(self, at: int) -> bool:
        if self.flow is Flow.RUNNING and len(self.buffer) - at < 4:
            raise UndecidedError
        return bool(_TEXT.match(self.buffer, at))

    def _is_sentence(self, at: int) -> bool:
        """Whether there is more text here than noise makes by chance."""
        if self.flow is Flow.RUNNING and len(self.buffer) - at < 6:
            raise UndecidedError
        return len(text := self.buffer[at : at + 6]) > 3 and not text.strip(_TEXT_OCTETS)

    def has_flawed_length(self, at: int) -> bool:
        return any(at + offset in self._flaws for offset in self.length_at)

    def has_flaw(self, at: int, end: int) -> bool:
        return not self._flaws.isdisjoint(range(at, end))

    def _has_pause(self, found: Candidate) -> bool:
        return bool(self._pauses) and not self._pauses.isdisjoint(range(found.at + 1, found.end))
