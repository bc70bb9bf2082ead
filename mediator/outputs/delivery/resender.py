"""Sending an output records from the history, in turns with those from the journal.

A turn comes whenever the output has caught up with the journal. It ends once the peer has
acknowledged all of it, and its size follows the link's pace. So a live record waits about a second, or two
of the peer's answers, however long the resend takes.
"""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, Callable
from functools import partial
from typing import TYPE_CHECKING

import structlog

from mediator.history.search import Query, Search
from mediator.history.sources import Live
from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.delivery.destination import Destination
from mediator.outputs.delivery.lane import Lane, first_of
from mediator.outputs.delivery.route import Route
from mediator.outputs.delivery.session import Session
from mediator.outputs.errors import BrokenError
from mediator.outputs.settings import OutputSettings
from mediator.store.cursor import Cursor, Resend
from mediator.store.store import Store
from mediator.trouble import kinds

if TYPE_CHECKING:
    from mediator.outputs.delivery.reduced import ReducedFeed
    from mediator.outputs.delivery.summed_history import SummedHistory
    from mediator.outputs.reduction.thinning import Thinning

_TURN = 0.5
_FIRST_TURN, _LARGEST_TURN = 1, 50_000
"""A turn has between so many records. The first of a session is its probe."""
_SAVE_EVERY, _LONGEST_PAUSE = 5, 60

log = structlog.get_logger()


class _HistoryFeed:
    """The records of one resend, at the positions that they had in the journal."""

    def __init__(
        self,
        settings: OutputSettings,
        store: Store,
        resend: Resend,
        context: Context,
        on_damage: Callable[[str], object],
    ) -> None:
        self.head = resend.end
        self._settings, self._on_damage = settings, on_damage
        self._thinning: Thinning | None = None
        self._store, self._resend, self._context = store, resend, context
        self._directory = context.directory
        self._search: Search | None = None
        self._found: AsyncGenerator[list[Entry], None] | None = None
        self._latest: list[Entry] = []
        """The search has come to the end of these. A turn may have taken only some of them."""
        self._shares = 0.0, 0.0
        """So much of the work was done before and after those."""

    async def read(self, cursor: Cursor) -> list[Entry]:
        if entries := await self.look_ahead(cursor, cursor.sent):
            cursor.sent = entries[-1].end
        return entries

    def place_of(self, position: int) -> int:
        """Return where in the journal a restart would go on, with all before this delivered."""
        return position

    def share_at(self, position: int) -> float | None:
        """Return how much of the work lies before a position, if that is among the latest read."""
        if not (self._latest and self._latest[0].first <= position <= self._latest[-1].end):
            return None
        first, end = self._latest[0].first, self._latest[-1].end
        before, after = self._shares
        return before + (after - before) * (position - first) / (end - first)

    async def look_ahead(self, cursor: Cursor, position: int) -> list[Entry]:
        if position >= self.head:
            return []
        latest, self._latest = self._latest, []  # If this fails, the next call starts anew.
        is_near = latest and latest[0].first <= position <= latest[-1].end
        if not is_near or self._directory is not self._context.directory:
            self._start(position)
            latest = []
        if not latest or position == latest[-1].end:
            assert self._found and self._search
            before = self._search.share
            latest = await anext(self._found, [Entry(position, self.head, 0, 0, [])])
            if self._thinning:
                latest = [each.only([*self._thinning.passed(each)]) for each in latest]
            self._shares = before, self._search.share
        self._latest = latest
        entries = (each.since(position) for each in latest if each.end > position)
        return [each.filtered(cursor.takes) if cursor.takes else each for each in entries]

    def _start(self, position: int) -> None:
        resend, self._directory = self._resend, self._context.directory
        query = Query(resend.since, resend.until, tuple(resend.meters))
        self._search = Search(Live(self._store), query, self._directory, self._on_damage)
        self._found = self._search.entries(position, self.head)
        if self._settings.on_change:
            from mediator.outputs.reduction.recall import Recall  # noqa: PLC0415
            from mediator.outputs.reduction.reducer import thinning_for  # noqa: PLC0415

            self._thinning = thinning_for(self._settings, self._context, Recall({}))

    def cursor_advanced(self) -> None:
        """Do nothing, since `Resender` stores the position at its own pace."""

    def cursor_moved(self) -> None:
        """Do nothing, for the same reason."""


def _note_damage(resend: Resend, context: Context, cause: str) -> None:
    resend.damage = resend.damage or cause
    context.reporter.report(kinds.HISTORY_DAMAGED, cause=cause)


class Resender:
    """Does the first of an output's resends, and removes it when it is done."""

    def __init__(
        self,
        route: Route,
        store: Store,
        live: Lane,
        reduced: "ReducedFeed | None",
        context: Context,
    ) -> None:
        place, settings = store.journal.cursors[route.name], route.settings
        self._resends = place.resends
        self.resend = resend = place.resends[0]
        on_damage = partial(_note_damage, resend, context)
        self._feed: _HistoryFeed | SummedHistory
        if reduced and settings.every:
            from mediator.outputs.delivery import summed_history  # noqa: PLC0415

            self._feed = summed_history.SummedHistory(
                settings, store, resend, reduced, context, on_damage
            )
        else:
            self._feed = _HistoryFeed(settings, store, resend, context, on_damage)
        cursor = Cursor(route.name, self._feed.place_of(resend.position), takes=place.takes)
        self.lane = Lane(route, self._feed, cursor, context)
        self.due = math.inf
        """If a turn has had nothing to do, it is worth another at this time."""
        self._roster, self._live, self._context = store.roster, live, context
        self._session: Session | None = None
        self._size, self._saved_at, self._sent_at = _FIRST_TURN, time.monotonic(), -math.inf
        self._paused_until, self._failures = 0.0, 0
        self._quickest = math.inf
        """No turn has taken less. So much of a turn's time is the peer's delay, whatever its size."""
        self._unconfirmed: list[range] = []
        """These are the positions of the Data Sets that this turn has sent."""
        self._passed_over = 0
        """This is the context's, for the positions of this lane."""
        self._done_at: int | None = None
        """Once the resend is done, the session had had so many octets acknowledged."""
        event = "resend goes on" if resend.position else "resend begins"
        log.info(event, output=route.name)

    @property
    def has_work(self) -> bool:
        return self.lane.cursor.sent < self._feed.head and time.monotonic() >= self._paused_until

    @property
    def may_come_back(self) -> bool:
        """Tell whether it is done, but its end is still in the session's resend window."""
        if not self._session or self._done_at is None:
            return False
        _, octets = self._session.resend_windows[0]
        return self._session.octets < self._done_at + octets

    def pause(self, cause: Exception) -> float:
        """Leave the output to the live records, for longer with each failure in a row. Return for
        how many seconds."""
        self._failures += 1
        seconds: float = min(2 ** min(self._failures - 1, 10), _LONGEST_PAUSE)
        self._paused_until = time.monotonic() + seconds
        if self._failures > 2:
            self._context.reporter.report(kinds.RESEND_WAITS, cause=BrokenError.of(cause))
        return seconds

    def hurry(self) -> None:
        self._paused_until = 0.0

    def rewind(self, is_clean: bool, cause: Exception | None) -> None:
        """Go back to what the session may not have delivered."""
        self._note_progress()
        if self._session:
            self.lane.positions.rewind(is_clean, cause)
        keep, self._size = self.lane.cursor.keep, _FIRST_TURN
        if self._done_at is None or keep < self._feed.head:
            self.resend.position = self._feed.place_of(keep)
        if self._done_at is not None and keep < self._feed.head:
            self._done_at = None
            self._resends.insert(0, self.resend)
            self._roster.save_resends()
        if self._context.stop_at is not None:
            self._roster.save_resends()

    def leave(self) -> None:
        """The session is over."""
        self._session = None

    async def take_turn(self, destination: Destination, session: Session) -> bool:
        """Return whether it has done anything. Raises what has ended the session."""
        lane, resend = self.lane, self.resend
        if self._done_at is not None:
            return False
        if session is not self._session:
            self._session = session
            lane.positions.begin(session)
        if has_work := self.has_work:
            await session.settle()
            self._live.advance()
            # If the turn raises, `is_resending` tells the output whose records were at stake.
            context = self._context
            context.is_resending, skipped = True, context.skipped
            context.resend = repr((resend.since, resend.until, resend.meters, resend.end))
            live, context.passed_over = context.passed_over, self._passed_over
            try:
                await self._send(destination, session)
            finally:
                self._passed_over, context.passed_over = context.passed_over, live
                resend.skipped += context.skipped - skipped
            context.is_resending = False
        now, (window, _) = time.monotonic(), session.resend_windows[0]
        resend.position, self.due = self._feed.place_of(lane.cursor.keep), self._paused_until
        if lane.cursor.acknowledged >= self._feed.head:
            self.due = self._sent_at + window  # Until then the peer may yet drop what it has taken.
            if now >= self.due:
                return self._finish(session)
        if now > self._saved_at + _SAVE_EVERY:
            self._saved_at = now
            self._roster.save_resends()
        return has_work

    async def _send(self, destination: Destination, session: Session) -> None:
        lane, began, count = self.lane, time.monotonic(), 0
        lane.positions.progress.moved_at = began  # The wait for its turn was no stall.
        while self.has_work and count < self._size and time.monotonic() < began + _TURN:
            try:
                entries = first_of(await lane.feed.read(lane.cursor), self._size - count)
            except OSError as error:
                self.pause(error)
                break
            if not entries:
                await asyncio.sleep(0)  # It is still summing up, and the listeners come first.
                continue
            lane.cursor.sent = entries[-1].end
            sent = [range(at, at + one.record_count) for e in entries for at, one in e.numbered()]
            self._unconfirmed += sent
            count += sum(map(len, sent))
            await lane.send(destination, session, entries)
            await asyncio.sleep(0)  # The listeners come first.
        await session.settle()
        lane.advance()
        self._note_progress()
        self._sent_at = time.monotonic()
        if not count:
            return
        took = self._sent_at - began
        self._failures, self._quickest = 0, min(self._quickest, took)
        if took > 2 * max(_TURN, self._quickest):
            self._size = max(self._size // 2, _FIRST_TURN)
        elif count >= self._size:
            self._size = min(self._size * 2, _LARGEST_TURN)

    def _note_progress(self) -> None:
        position, sent, self._unconfirmed = self.lane.cursor.acknowledged, self._unconfirmed, []
        self.resend.records += sum(
            len(range(each.start, min(each.stop, position))) for each in sent
        )
        if (share := self._feed.share_at(position)) is not None:
            self.resend.share = share

    def _finish(self, session: Session) -> bool:
        resend, resends = self.resend, self._resends
        resend.position, self.due = resend.end, math.inf
        self.lane.advance()  # This leaves in the window only what its size keeps there.
        if resend in resends:  # It may have been cancelled during its last turn.
            resends.remove(resend)
            self._done_at = session.octets
            self._roster.save_resends()
            log.info("resend is done", output=self.lane.cursor.name, records=resend.records)
        return True
