"""The Sequence Numbers of a TinyIPFIX session, which skip one for each message that the radio lost.

The relay cannot pass on a meter's own numbers. It sends other templates than the meter did, and it
cuts some messages into several. Nor is each gap in a meter's numbers a loss: a template may have
had the number, the counter may count records, or the numbers may be an aggregator's. Only the core
knows. So the core's count of lost messages says how many numbers are skipped, and the meter's
numbers only say where.

The limits here are those within which `core/counter.py`, at the next gateway, reads a gap as loss
and an old number as a late message.
"""

from collections import deque

from mediator.model.state import DataSet
from mediator.outputs.context import Context

_MODULUS = 256
_LONGEST_GAP = 100
"""A longer gap could pass for a reboot, so the rest of it follows with later messages."""
_BOOT_VALUES, _NEAR = 2, 14
"""A gap of more than `_NEAR` that ends where meters start counting is a reboot too."""
_LATE_BY, _LATE_WITHIN = 32, 9
"""A message may be overtaken by so many others, and come so many seconds after the last."""


class Numbering:
    """Numbers all messages of one session in turn, from 0."""

    def __init__(self) -> None:
        self._next = 0
        self._last_template: int | None = None

    def for_template(self) -> int:
        """Two templates in a row with all ones are Contiki's way of not counting templates. So the
        second is not counted, or its number would seem lost."""
        number, before = self._next, self._last_template
        self._last_template = number
        is_marker = before is not None and before % _MODULUS == number % _MODULUS == _MODULUS - 1
        self._next += not is_marker
        return number

    def for_data(self) -> int:
        self._next += 1
        return self._next - 1


def note_earlier_losses(context: Context) -> None:
    """What the radio lost before an output started is not for that output to show."""
    if present := context.gateway.present:
        for meter in present.known():
            if (radio := present.radio(meter)) and radio.lost:
                context.losses_shown[meter, radio.since] = radio.lost


class MeterNumbering(Numbering):
    """Numbers the messages of a session that has one meter, and shows that meter's loss."""

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context = context
        self._counter: int | None = None
        """The last Data Set that came in order had this number from the meter."""
        self._skipped: deque[int] = deque(maxlen=_LATE_BY)
        self._sent_at = 0.0

    def for_records(self, data_set: DataSet, now: float) -> int:
        """Return the number of a message with some or all of a Data Set's records."""
        context, present = self._context, self._context.gateway.present
        silence, self._sent_at = now - self._sent_at, now
        before = self._counter
        if before is None or not (data_set.is_late or context.is_resending):
            self._counter = data_set.counter
        radio = present.radio(data_set.meter) if present and not context.is_resending else None
        # Nobody can see a gap before a session's first data, so that loss is shown later.
        if radio is None or before is None:
            return self.for_data()
        key = data_set.meter, radio.since
        unshown = radio.lost - context.losses_shown[key]
        if data_set.is_late:
            if unshown < 0 and silence <= _LATE_WITHIN and self._can_fill():
                context.losses_shown[key] -= 1
                return self._skipped.pop()
        elif unshown > 0:
            # Once the meter's newest message is reached, no later gap can account for the rest.
            if (radio.counter - data_set.counter) % 2**32:
                unshown = min(unshown, max(0, data_set.counter - before - 1))
            context.losses_shown[key] += self._skip(unshown)
        return self.for_data()

    def _skip(self, wanted: int) -> int:
        """Skip up to so many numbers, and return how many."""
        count = min(wanted, _LONGEST_GAP)
        if count > _NEAR and (self._next + count) % _MODULUS < _BOOT_VALUES:
            count -= _BOOT_VALUES
        self._skipped.extend(range(self._next, self._next + count))
        self._next += count
        return count

    def _can_fill(self) -> bool:
        """Tell whether a late message can take the number that was skipped last. Just after a
        template with a boot value, that could pass for a reboot."""
        last = self._next - 1
        if last == self._last_template and last % _MODULUS < _BOOT_VALUES:
            return False
        return bool(self._skipped) and last - self._skipped[-1] <= _LATE_BY
