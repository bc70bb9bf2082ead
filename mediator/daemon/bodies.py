"""Taking whole bodies into the core, for senders who wait to hear that all of one is kept."""

import asyncio
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from mediator.core.intake import Intake
from mediator.daemon.pipeline import Pipeline
from mediator.listeners.base import Refusal
from mediator.listeners.recent import Recent, key_of
from mediator.model.identity import Identity
from mediator.store.store import Receipt
from mediator.system.clock import now
from mediator.system.worker import in_thread
from mediator.wire.errors import MalformedError

JOURNAL_FULL = Refusal("journal_limit", "the store takes nothing and journal.memory is full")
_NOT_STORED = Refusal("store_failed", "the records cannot be stored for now")
_BUG = Refusal("bug", "the body met a bug")
_SLICE = 0.004
"""After so many seconds of work on a body, the other listeners get their turn."""
_REMEMBERED = 10_000


@dataclass
class _Progress:
    """How far a body has come."""

    taken: int = 0
    receipt: Receipt | None = None
    """This covers all the pieces that are taken."""


class Bodies:
    """Takes one listener's bodies one after another, each in slices.

    What was taken of a body stays in the journal even if its sender is told to try again. So the
    next try of the same body goes on where the last one stopped, and repeats no record.
    """

    def __init__(
        self, pipeline: Pipeline, intake: Callable[[], Intake], survive: Callable[[Exception], None]
    ) -> None:
        """`intake` gives the listener's present one, which a reload may replace."""
        self._pipeline, self._intake, self._survive = pipeline, intake, survive
        self._one_at_a_time = asyncio.Lock()
        self._unanswered: Recent[_Progress] = Recent(_REMEMBERED, time.monotonic)

    async def take(self, sender: Hashable, body: bytes) -> Refusal | None:
        """Return None once the whole body is kept. Each refusal but the store's is reported."""
        identity = self._intake().identify(*self._intake().resolve(sender))
        async with self._one_at_a_time:
            key, pieces = await in_thread(_cut, self._intake(), identity, body)
            if isinstance(pieces, Refusal):
                return self._reject(self._intake().blame(identity, body), pieces)
            progress = self._unanswered.get(key) or _Progress()
            self._unanswered.put(key, progress)
            refusal = None
            while not refusal and (progress.taken < len(pieces) or not progress.receipt):
                if not self._pipeline.store.can_promise():
                    return self._reject(identity, JOURNAL_FULL)
                refusal = self._take_slice(sender, pieces, progress)
                await asyncio.sleep(0)
            del pieces
        if refusal:
            return refusal
        assert progress.receipt
        if not all(await self._pipeline.store.are_kept([progress.receipt])):
            return _NOT_STORED
        self._unanswered.pop(key)
        return None

    def _take_slice(
        self, sender: Hashable, pieces: Sequence[Any], progress: _Progress
    ) -> Refusal | None:
        fleet, intake, arrival = self._pipeline.fleet, self._intake(), now()
        until, ledger, refusal = time.monotonic() + _SLICE, fleet.ledger, None
        ledger.refusal = None
        with fleet.promising():
            try:
                while progress.taken < len(pieces):
                    intake.take(sender, pieces[progress.taken], arrival)
                    if ledger.refusal:
                        refusal = Refusal(ledger.refusal, ledger.refusal_cause)
                        intake.expect_again(sender)
                        break
                    progress.taken += 1
                    if time.monotonic() > until:
                        break
            except Exception as error:
                self._survive(error)
                refusal = _BUG
            fleet.close_batch(arrival)
        receipt = self._pipeline.store.receipt_for(self._pipeline.flush())
        if progress.receipt and progress.receipt.needs_disk:
            receipt = receipt._replace(needs_disk=True)
        progress.receipt = receipt
        return refusal

    def _reject(self, sender: Identity, refusal: Refusal) -> Refusal:
        self._intake().reject(sender, *refusal)
        self._pipeline.flush()
        return refusal


def _cut(intake: Intake, sender: Identity, body: bytes) -> tuple[bytes, Sequence[Any] | Refusal]:
    """Return a body's digest and its pieces. An error is returned too, for one that was raised out
    of the thread would be part of a cycle, and keep the body in memory until the next collection."""
    try:
        return key_of(sender.key, body), intake.cut(body)
    except MalformedError as error:
        place = f", at octet {error.offset}" if error.offset else ""
        return b"", Refusal(error.reason, f"{error}{place}")
