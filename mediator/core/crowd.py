"""Several motes behind one sender, and whose Sequence Numbers its messages bear.

An aggregator numbers the messages itself. Boards that merely share a line each number their own,
and read as one series those would show losses that never were.
"""

from mediator.core.counter import MessageCounter

_MOST, _JUMP = 24, -8
_NEAR = 16
_TEMPLATES = 64


class Crowd:
    """What is known of the motes behind one sender. It weighs whether they share the sender's
    counter, and passes templates' numbers to the counters of those that have their own."""

    __slots__ = ("_templates", "_trust", "is_several", "latest")

    def __init__(self) -> None:
        self.is_several = False
        self.latest: MessageCounter | None = None
        """If the last message was all from one mote, this is that mote's counter. It also counts
        the copies of that message."""
        self._trust = 0
        self._templates: list[tuple[int, int, bool | None]] = []

    @property
    def is_in_doubt(self) -> bool:
        """Tell whether the sender's numbers look like those of several meters, proven or not."""
        return self._trust < 0

    def weigh(self, senders: MessageCounter, ahead: int, records: int) -> None:
        """A message is from another mote than the last, and its number is so far ahead.

        One jump proves nothing: a mote that is given a new ID reboots.
        """
        step = 1 if 0 < ahead <= _NEAR + records else _JUMP
        self._trust = max(-_MOST, min(_MOST, self._trust + step))
        if not _JUMP <= self._trust <= _NEAR:
            senders.is_mixed = self._trust < 0

    def note_template(self, sequence: int, modulus: int, counted: bool | None) -> None:
        """A template names no mote, so it waits for one whose numbers have a gap for it."""
        self._templates[:] = *self._templates[-_TEMPLATES:], (sequence, modulus, counted)

    def hand_templates(self, motes: MessageCounter, sequence: int, modulus: int) -> None:
        """Give a mote's counter the waiting templates that fill the gap before this number. Call
        this before the counter takes the number."""
        gap = (sequence - motes.value) % modulus if motes.has_counted else 2
        taken = set()
        for each in reversed(self._templates.copy()):
            number, its_modulus, _ = each
            if 0 < (sequence - number) % its_modulus < min(gap, _NEAR) and number not in taken:
                taken.add(number)
                self._templates.remove(each)
                motes.count_template(*each)
