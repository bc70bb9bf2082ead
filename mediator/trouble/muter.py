"""Keeping repeats out of the log, so that a broken meter or peer cannot fill the disk."""

from collections.abc import Hashable

from mediator.trouble.kinds import Kind

_BURST = 30
_REFILL_EVERY = 60


class Muter:
    """Lets each speaker have one line in the kind's quiet time.

    Any number of meters may have the same trouble, so their lines are also rationed: after a first
    burst, all of them together get about one a minute.
    """

    def __init__(self, kind: Kind, *, is_rationed: bool) -> None:
        self._kind, self._is_rationed = kind, is_rationed
        self._spoke_at: dict[Hashable, float] = {}
        self._allowance, self._refilled_at = float(_BURST), 0.0
        self._muted = 0

    def allows(self, speaker: Hashable, now: float) -> bool:
        # Times are compared by distance, since those of a capture may run backwards.
        refill = abs(now - self._refilled_at) / _REFILL_EVERY
        self._allowance, self._refilled_at = min(_BURST, self._allowance + refill), now
        quiet, before = self._kind.quiet, self._spoke_at.get(speaker)
        is_repeat = before is not None and abs(now - before) < quiet
        if is_repeat and self._kind.is_lasting:
            self._spoke_at[speaker] = now
        if is_repeat or self._allowance < 1:
            self._muted += 1
            return False
        if self._is_rationed:
            self._allowance -= 1
        self._spoke_at = {who: at for who, at in self._spoke_at.items() if abs(now - at) < quiet}
        self._spoke_at[speaker] = now
        return True

    def take_muted(self) -> int:
        """Return how many lines were left out since this was last asked."""
        muted, self._muted = self._muted, 0
        return muted
