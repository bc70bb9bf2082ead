"""What became of each message, and what the operator should be told."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from mediator.model.identity import Identity

_REPEAT_AFTER = 600_000
_BURST = 30
_REFILL_EVERY = 60_000


class Notice(NamedTuple):
    level: str
    event: str
    details: dict[str, object]


class Loss(NamedTuple):
    """Of records, as far as can be told. Meter and cause are the latest."""

    messages: int
    meter: Identity
    cause: object


class _Muter:
    """Lets a meter speak once in ten minutes, and all meters together about once a minute."""

    def __init__(self) -> None:
        self._last: dict[str, int] = {}
        self._allowance = float(_BURST)
        self._refilled = 0
        self.muted = 0

    def allows(self, meter: str, now: int) -> bool:
        if elapsed := abs(now - self._refilled):
            self._allowance = min(_BURST, self._allowance + elapsed / _REFILL_EVERY)
            self._refilled = now
        if self._allowance < 1 or abs(now - self._last.get(meter, -_REPEAT_AFTER)) < _REPEAT_AFTER:
            self.muted += 1
            return False
        self._allowance -= 1
        self._last = {m: at for m, at in self._last.items() if abs(now - at) < _REPEAT_AFTER}
        self._last[meter] = now
        return True


class Ledger:
    """received = forwarded + template + duplicate + dropped + the messages held now."""

    def __init__(self, is_loss: Callable[[Identity, str, object], bool]) -> None:
        """`is_loss` tells by sender, reason and cause whether a fault is more than junk."""
        self.losses: dict[str, Loss] = {}
        """By reason, since they were last taken."""
        self._is_loss = is_loss
        self.received = self.forwarded = self.template = self.duplicate = 0
        self.dropped: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        """Sets and templates that were passed over, in messages whose rest was used."""
        self.refusal: str | None = None
        """The latest reason why something was not taken as it arrived, for a sender who asks."""
        self.mutes = True
        self._notices: list[Notice] = []
        self._muters: dict[tuple[str, object], _Muter] = {}

    def drop(
        self, meter: Identity, reason: str, cause: object, now: int, is_old: bool = False
    ) -> None:
        self.dropped[reason] += 1
        if not is_old:
            self.refusal = reason
        self.fault("message dropped", meter, reason, cause, now)

    def skip(self, meter: Identity, reason: str, cause: object, now: int) -> None:
        self.skipped[reason] += 1
        self.fault("part of a message skipped", meter, reason, cause, now)

    def fault(self, event: str, meter: Identity, reason: str, cause: object, now: int) -> None:
        if self._is_loss(meter, reason, cause):
            before = self.losses[reason].messages if reason in self.losses else 0
            self.losses[reason] = Loss(before + 1, meter, cause)
        self.tell("warning", event, meter, now, reason=reason, cause=cause)

    def tell(
        self, level: str, event: str, meter: Identity, now: int, topic: str = "", **details: object
    ) -> None:
        """A meter's event does not mute the same event on another `topic`."""
        kind = event, details.get("reason")
        muter = self._muters.get(kind) or self._muters.setdefault(kind, _Muter())
        if not self.mutes or muter.allows(meter.key + topic, now):
            shown = {k: v if isinstance(v, int) else str(v) for k, v in details.items()}
            muted = {"muted_before": muter.muted} if muter.muted else {}
            self._notices.append(Notice(level, event, {"meter": meter.key, **shown, **muted}))
            muter.muted = 0

    def take_notices(self) -> list[Notice]:
        notices, self._notices = self._notices, []
        return notices
