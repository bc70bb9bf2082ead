"""The loop of a session: read the journal, send, follow the acknowledgements, and wait."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.delivery.destination import Destination
from mediator.outputs.delivery.failover import Failover
from mediator.outputs.delivery.positions import Positions
from mediator.outputs.delivery.refusals import Refusals
from mediator.outputs.delivery.session import Session
from mediator.outputs.errors import ClosedError, RenewalError
from mediator.store.cursor import Cursor
from mediator.store.store import Store
from mediator.system import clock

_FIRST_POLL, _LAST_POLL = 0.02, 0.5
_OBJECTION_TAKES = 0.1
"""A peer's kernel acknowledges a probe at once. The peer gets so many seconds more to hang up."""


@dataclass(eq=False)
class Pump:
    """Moves one cursor's records from the journal into a session."""

    store: Store
    cursor: Cursor
    context: Context
    positions: Positions
    refusals: Refusals
    failover: Failover
    woken: asyncio.Event
    """New records set this, and so does a transport that has something to show."""
    announce: Callable[[Destination], None]
    """This is called when a destination that was failing proves to work."""

    def __post_init__(self) -> None:
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf

    async def run(self, destination: Destination, session: Session) -> None:
        """Return when the output is to stop, or raise what has ended the session."""
        cursor, poll, probe = self.cursor, _FIRST_POLL, 1
        while not self.context.must_stop():
            self.woken.clear()
            clock.look()
            if self.failover.preferred and self.failover.preferred.done():
                raise RenewalError("a preferred collector is back")
            await session.tend()
            try:
                entries = await self.store.reader.read(cursor)
            except OSError as error:  # The peer is not to blame, so nothing need be sent again.
                raise ClosedError(str(error)) from None
            if entries and destination.is_failing and not self.refusals.is_searching:
                await self._probe(session, _first(entries, probe))
                probe *= 2  # These records may have held nothing for this output.
            elif entries:
                self.positions.sending(entries)
                if self.refusals.is_searching:
                    await self.refusals.send(destination, session, entries)
                else:
                    await session.send(entries)
                poll = _FIRST_POLL
            self.positions.advance(self.refusals.unsent)
            if destination.is_failing and (session.octets or not entries):
                destination.is_failing = False
                self.announce(destination)
            if cursor.acknowledged == self.store.journal.head:
                self.failover.left_as_slow = 0
            if entries and cursor.sent < self.store.journal.head:
                await asyncio.sleep(0)  # The listeners come first.
                continue
            await session.caught_up()
            if self.context.stop_at is not None:
                return
            # The kernel does not announce acknowledgements. A file does, when it has synced.
            if cursor.acknowledged < cursor.sent and not session.holds_for:
                due, poll = time.monotonic() + poll, min(2 * poll, _LAST_POLL)
            else:
                due = self.positions.due
            if (due := min(due, session.due)) < self._timer_at:
                self._set_timer(due)
            await self.woken.wait()

    async def _probe(self, session: Session, entries: list[Entry]) -> None:
        """Send a little and see it taken, so that a peer that still fails costs few octets."""
        self.cursor.sent = entries[-1].end
        self.positions.sending(entries)
        await session.send(entries)
        await session.settle()
        if any(session.resend_windows[0]):
            await asyncio.sleep(_OBJECTION_TAKES)
            await session.tend()

    def _set_timer(self, due: float) -> None:
        """A timer is only ever brought forward, since one needless wake costs less than a new timer
        for each record."""
        if self._timer:
            self._timer.cancel()
        delay, self._timer_at = max(due - time.monotonic(), 0.001), due
        self._timer = asyncio.get_running_loop().call_later(delay, self._ring)

    def _ring(self) -> None:
        self._timer_at = math.inf
        self.woken.set()


def _first(entries: list[Entry], records: int) -> list[Entry]:
    """Return the entries up to the end of the Data Set that completes so many records."""
    enough = entries[0].first + records
    for index, entry in enumerate(entries):
        for position, data_set in entry.numbered():
            if (end := position + data_set.record_count) >= enough:
                return [*entries[:index], entry.between(entry.first, end)]
    return entries
