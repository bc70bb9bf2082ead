"""The dates of the history's records, which are stored with the gateway's own time.

A step of the clock gives a new date to all that has yet to leave. But what every output has been
sent keeps the date that it left with, or sending it again would not replace it. So each step leaves
a note of how far the outputs had come, and of how the times became dates until then.
"""

from bisect import bisect_right
from collections.abc import Sequence

from mediator.store.cursor import HISTORY
from mediator.store.journal import Journal
from mediator.store.notes import Notes
from mediator.store.shelf import Part
from mediator.system import clock
from mediator.system.clock import Boot

_STEP = "step "


def note_step(journal: Journal, notes: Notes, step: int) -> None:
    """The clock has just stepped by so many milliseconds. What left before it was set at all has no
    date that would be worth keeping."""
    boot = clock.boots[-1]
    sent = (each.sent for each in journal.of_outputs if each.removed_for is None)
    position, before = min(sent, default=0), boot.correction - step
    is_further = all(position > int(each) for each in notes.starting_with(_STEP))
    if (
        step
        and HISTORY in journal.cursors
        and is_further
        and clock.now() + before >= clock.EARLIEST
    ):
        notes.put(f"{_STEP}{position}", f"{boot.start} {before}")


def note_unsent(notes: Notes, position: int) -> None:
    """What an output was sent from here on has not arrived, so it will leave with today's dates."""
    steps = notes.starting_with(_STEP)
    if later := [each for each in steps if int(each) > position]:
        notes.put(f"{_STEP}{position}", steps.get(str(position)) or steps[min(later, key=int)])
    for each in later:
        notes.put(_STEP + each, None)


def forget_steps(notes: Notes, first: int) -> None:
    """The history now starts at this position."""
    for position in notes.starting_with(_STEP):
        if int(position) <= first:
            notes.put(_STEP + position, None)


class Dates:
    """Turns times into dates, by the boots and the steps as they are when it is made."""

    def __init__(self, boots: Sequence[Boot], notes: Notes) -> None:
        self._boots = list(boots) or [Boot(0, "", 0, 0)]
        self._steps: dict[int, tuple[list[int], list[int]]] = {}
        """For a boot's start, this has the positions of its steps, and the corrections before them."""
        steps = notes.starting_with(_STEP)
        for position in sorted(steps, key=int):
            start, correction = map(int, steps[position].split())
            positions, corrections = self._steps.setdefault(start, ([], []))
            positions.append(int(position))
            corrections.append(correction)

    def of(self, time: int, position: int = 2**62) -> int:
        """Without a position, the date is that of a record which has yet to leave."""
        boot = clock.boot_of(time, self._boots)
        return max(0, time + self._corrections(boot, position, position)[0])

    def corrections(self, part: Part) -> set[int]:
        """Return all that may have to be added to a time in this part. Mostly that is one number."""
        first = clock.boot_of(part.earliest, self._boots)
        boots = [first, *(each for each in self._boots if first.start < each.start <= part.latest)]
        return {
            one for each in boots for one in self._corrections(each, part.first, part.until - 1)
        }

    def _corrections(self, boot: Boot, first: int, last: int) -> list[int]:
        positions, corrections = self._steps.get(boot.start) or ([], [])
        start, end = bisect_right(positions, first), bisect_right(positions, last)
        return corrections[start : end + 1] + [boot.correction] * (end == len(positions))
