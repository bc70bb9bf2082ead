"""What became of each message."""

from collections.abc import Callable

from mediator.model.identity import Identity
from mediator.trouble import kinds
from mediator.trouble.reporter import Reporter

_ALWAYS_LOSS = (
    "meter_limit",
    "no_free_domain",
    "template_total_limit",
    "connection_limit",
    "accept_failed",
    "handshake_limit",
    "session_limit",
    "session_lost",
    "request_limit",
)
"""Whoever is refused for want of room, or goes on in an ended session, may be a real meter."""
_NEVER_LOSS = (
    "meter_forgotten",
    "options_set",
    "template_limit",
    "connection_lost",
    "connection_idle",
    "replay",
    "bad_record",
    "revoked",
    "not_a_post",
)
"""These cost no record by themselves."""


class Ledger:
    """The accounts of all messages. They always balance:

    received = forwarded + template + duplicate + dropped + the messages that are held now.
    """

    def __init__(self, reporter: Reporter, is_known: Callable[[Identity], bool]) -> None:
        """`is_known` tells a meter from a stranger, whose junk is no loss."""
        self._reporter, self._is_known = reporter, is_known
        self.received = self.forwarded = self.template = self.duplicate = 0
        self.dropped = reporter.counts[kinds.MESSAGE_DROPPED]
        self.skipped = reporter.counts[kinds.PART_SKIPPED]
        """These Sets and templates were passed over, in messages whose rest was used."""
        self.refusal: str | None = None
        """For a sender who asks, this is why the latest thing was not taken as it arrived."""
        self.refusal_cause = ""

    def count_repeat(self) -> None:
        """Account for a message that has been taken before."""
        self.received += 1
        self.duplicate += 1

    def note_refusal(self, reason: str, cause: object) -> None:
        """Note what to tell a sender who asks. This counts nothing."""
        self.refusal, self.refusal_cause = reason, str(cause)

    def drop(self, meter: Identity, reason: str, cause: object, *, is_old: bool = False) -> None:
        """Account for a whole message. One that `is_old` was held, and has not just arrived."""
        if not is_old:
            self.note_refusal(reason, cause)
        self._account(kinds.MESSAGE_DROPPED, meter, reason, cause)

    def skip(self, meter: Identity, reason: str, cause: object) -> None:
        """Account for a part of a message."""
        self._account(kinds.PART_SKIPPED, meter, reason, cause)

    def refuse(self, sender: Identity, reason: str, cause: object) -> None:
        """Account for a connection that was turned away or closed."""
        self._account(kinds.CONNECTION_CLOSED, sender, reason, cause)

    def _account(self, kind: kinds.Kind, meter: Identity, reason: str, cause: object) -> None:
        is_junk = not self._is_loss(meter, reason, cause)
        self._reporter.report(kind, meter, count=1, is_harmless=is_junk, reason=reason, cause=cause)

    def _is_loss(self, sender: Identity, reason: str, cause: object) -> bool:
        """Tell whether a fault may have cost a real meter's records."""
        if reason in _ALWAYS_LOSS or reason in _NEVER_LOSS:
            return reason in _ALWAYS_LOSS
        return not getattr(cause, "is_text", False) and self._is_known(sender)
