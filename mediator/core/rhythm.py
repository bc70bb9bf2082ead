"""How long a meter may be silent before it is called quiet.

Three mean intervals suit a meter that sends evenly. One that sends in bursts, or rests at night, has
gaps that are far longer than its mean. So each long gap is remembered for a while. Until one like it
comes, it is taken for an outage, and left out of the mean. After that it is *usual*, and the meter
may be silent for half as long again.

Times are in milliseconds.
"""

from typing import NamedTuple

from mediator.model.state import EVEN, Gap, Rhythm

QUIET_AT_LEAST = 60_000
_IF_UNKNOWN, _GAPS_TO_KNOW = 3_600_000, 3
_INTERVALS, _LEEWAY = 3, 1.5
SHORTEST_LONG_GAP = int(QUIET_AT_LEAST / _LEEWAY)
_KINDS_OF_GAP = 8
_FORTNIGHT = 15 * 86_400_000


class Heard(NamedTuple):
    """A meter has sent so many messages, with this time from the first to the last."""

    messages: int
    span: int
    rhythm: Rhythm

    @property
    def active(self) -> int:
        """Return the span without its outages. Gaps age by this, so an outage erases none."""
        return max(self.span - self.rhythm.excused, 0)

    @property
    def mean(self) -> int:
        return self.active // max(self.messages - 1, 1)

    @property
    def long_gap(self) -> int:
        """Return the length above which a gap, if it were usual, would lengthen the quiet time."""
        return max(int(_INTERVALS * self.mean / _LEEWAY), SHORTEST_LONG_GAP)

    def is_quiet(self, silence: int) -> bool:
        return silence > QUIET_AT_LEAST and silence > self.quiet_after()

    def quiet_after(self) -> float:
        gaps = self.rhythm.gaps
        usual = [each.length for each in gaps if not each.excused]
        outages = len(gaps) - len(usual)
        if self.messages - 1 - outages < _GAPS_TO_KNOW:
            return _IF_UNKNOWN
        return max(QUIET_AT_LEAST, _INTERVALS * self.mean, _LEEWAY * max(usual, default=0))

    def after(self, gap: int, *, was_listening: bool) -> Rhythm:
        """Return the rhythm once a further message has ended this gap."""
        excused, known = self.rhythm
        is_long = gap > self.long_gap
        if not (is_long or known):
            return self.rhythm
        active = self.active
        gaps = [each for each in known if active - each.at <= _remembered_for(each.length)]
        if is_long and not was_listening:
            excused += gap - self.mean
        elif is_long:
            alike = [each for each in gaps if gap / _LEEWAY <= each.length <= gap * _LEEWAY]
            if alike:
                excused -= sum(each.excused for each in alike)
                # The length follows a longer gap at once, and a shorter one by halves.
                new = Gap(max(gap, (alike[0].length + gap) // 2), self.span + gap - excused, 0)
            else:
                new = Gap(gap, active, gap - self.mean)
                excused += new.excused
            gaps = sorted([new, *(each for each in gaps if each not in alike)], reverse=True)
        if not (excused or gaps):
            return EVEN  # Most meters share this, which saves memory.
        return Rhythm(excused, tuple(gaps[:_KINDS_OF_GAP]))


def _remembered_for(length: int) -> int:
    """This is long enough for half an hour's rest to come again the next day, and for a weekend to
    come again even if one is missed."""
    return min(50 * length, max(_FORTNIGHT, 4 * length))
