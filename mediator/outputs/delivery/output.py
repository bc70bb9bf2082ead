"""Taking one cursor through the journal to a collector, for as long as the daemon runs."""

import asyncio
import contextlib
import math
import time
from functools import partial

import structlog

from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.selection import Selection
from mediator.model.state import Entry
from mediator.outputs.context import Context, Gateway
from mediator.outputs.delivery.destination import Connected, Destination, connect, find
from mediator.outputs.delivery.progress import Progress
from mediator.outputs.delivery.refusals import Refusals
from mediator.outputs.delivery.route import Route
from mediator.outputs.delivery.session import Session
from mediator.outputs.delivery.window import Window
from mediator.outputs.errors import (
    BrokenError,
    ClosedError,
    RefusalError,
    RenewalError,
    SilenceError,
)
from mediator.outputs.formats.base import PerMeter
from mediator.outputs.transports import TRANSPORTS
from mediator.store.journal import Journal
from mediator.system import clock
from mediator.trouble import kinds
from mediator.trouble.process import PROCESS
from mediator.trouble.reporter import Reporter

_FIRST_POLL, _LAST_POLL = 0.02, 0.5
_STUCK_AFTER = 5
_MOST_DOUBLINGS = 8
_RESUME_EVERY = 5
"""Seconds. While records flow, storing each move of the window would wear the card."""

log = structlog.get_logger()


class Output:
    def __init__(
        self, route: Route, journal: Journal, directory: Directory, gateway: Gateway
    ) -> None:
        self.route = route
        self.cursor = journal.cursors[route.name]
        self._rewound_to, self._rewinds = self.cursor.keep, 0
        self.destination: Destination | None = None
        """Where it is connected."""
        self._session: Session | None = None
        self.sessions = 0
        self.context = Context(
            directory,
            Reporter(PROCESS, output=route.name),
            self.cursor.gaps,
            self._stalled,
            route.settings.encoder,
            f"{gateway.store}{gateway.machine} {route.name}",
            lambda: journal.sync_after,
            gateway,
        )
        if route.settings.only:
            self._selected = PerMeter(Selection(route.settings.only).includes)
            self.context.includes = self._includes
        self.cursor.takes = route.takes(self.context.includes)
        self._wake = asyncio.Event()
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = math.inf
        self.destinations = [
            Destination(route, each, self.context, self._wake.set) for each in route.endpoints
        ]
        self._journal = journal
        self._refusals = Refusals(journal, self.cursor, self.context)
        self._progress = Progress(self.context.reporter, self._patience, self.cursor.acknowledged)
        self._preferred: asyncio.Task[Connected] | None = None
        self._standby: asyncio.Task[float] | None = None
        self._left_as_slow, self._resume_moved_at = 0, 0.0
        self._task = asyncio.create_task(self._run())
        self._task.add_done_callback(lambda task: task.cancelled() or task.result())  # a bug

    @property
    def last_error(self) -> str | None:
        return max(self.destinations, key=lambda each: each.failed_at).last_error

    @property
    def stall(self) -> str | None:
        if not (self.destination and (seconds := self._progress.stalled_for)):
            return None
        return f"nothing new has been taken for {seconds:.0f} s; the peer hangs, or is slow"

    def _includes(self, meter: Identity) -> bool:
        return self._selected.under(self.context.directory)(meter)

    def _patience(self) -> float:
        timeout: float = self.route.settings.timeout
        return timeout + (self._session.holds_for if self._session else 0)

    def hurry(self) -> None:
        for each in self.destinations:
            each.hurry()
        self._wake.set()

    async def stop(self, within: float, *, flush: bool = True) -> None:
        """Send the backlog for part of the time if asked to; the rest is for acknowledgements."""
        self.context.stop_at = time.monotonic() + (within / 2 if flush else 0)
        self._wake.set()
        if self.destination is None and flush and self.last_error is None:
            await asyncio.wait([self._task], timeout=min(0.2, within))  # a first attempt may be on
        if self.destination is not None:
            await asyncio.wait([self._task], timeout=within)
        self._task.cancel()
        await asyncio.wait([self._task])

    async def _run(self) -> None:
        self._journal.readers.add(self._wake)
        try:
            better, is_news = None, True
            while True:
                destination, session = better or await connect(self.destinations)
                if is_news or better:
                    self._announce(destination)
                self.destination, self._session = destination, session
                self.sessions += 1
                better, cause = await self._serve(destination, session)
                is_news = not isinstance(cause, RenewalError)
                if cause is None:
                    return
                if is_news:
                    self.destination = None
                    destination.ended(cause)
                    with contextlib.suppress(OSError):  # the next session meets that too
                        if await self._refusals.ended(destination, cause):
                            destination.pace.hurry()
                else:
                    destination.pace.hurry()
                if self.context.must_stop() or (is_news and self.context.stop_at is not None):
                    return
        finally:
            self.destination = None
            self._journal.readers.discard(self._wake)

    def _announce(self, destination: Destination) -> None:
        # A connection that flaps must not fill the log.
        if not any(each.is_muted for each in self.destinations):
            backlog = self.cursor.backlog(self._journal.head)
            log.info(
                "connected", output=self.route.name, url=str(destination.endpoint), backlog=backlog
            )

    async def _serve(
        self, destination: Destination, session: Session
    ) -> tuple[Connected | None, Exception | None]:
        """One session. Returns a better session if one has come up, and why this one ended."""
        after_reset, after_crash = session.resend_windows
        windows = [Window(*after_reset), Window(*after_crash)]
        # Only a stream's default window is shorter for a crash, and only that may live in memory.
        self.cursor.stores_window = after_reset == after_crash
        if preferred := self.destinations[: self.destinations.index(destination)]:
            self._preferred = asyncio.create_task(connect(preferred, prove=True))
            self._preferred.add_done_callback(lambda _: self._wake.set())
        cause: Exception | None = None
        is_clean, started = False, time.monotonic()
        try:
            try:
                await self._pump(destination, session, windows)
            except (ClosedError, RenewalError, RefusalError) as error:
                cause = error
            try:
                await session.finish()
            except RenewalError as error:  # so that even a stop gives the rest to a new session
                cause = cause or error
            except (ClosedError, RefusalError):
                pass
            is_clean = True
        except MemoryError:
            raise
        except Exception as error:  # our own bugs too: the other outputs must go on
            cause = error
        finally:
            better = (
                self._preferred.result() if self._preferred and self._preferred.done() else None
            )
            for probe in filter(None, (self._preferred, self._standby)):
                probe.cancel()
            self._preferred = self._standby = None
            try:
                await session.release()
            finally:  # even if the stop's time runs out just now
                self._advance(session, windows, is_last=True)
                self._refusals.unsent = None
                self._rewind(is_clean, cause, time.monotonic() - started)
        return better, cause

    def _stalled(self, seconds: float) -> None:
        """A peer that is merely slow is left only for one that is there. If that is slow too, each
        gets twice as long as the one before, so that they do not take turns for ever."""
        timeout, standby = self.route.settings.timeout, self._standby
        if seconds <= timeout * 2**self._left_as_slow:
            return
        is_found = standby and standby.done() and time.monotonic() < standby.result() + timeout
        if is_found or (self._preferred and self._preferred.done()):
            self._left_as_slow = min(self._left_as_slow + 1, _MOST_DOUBLINGS)
            raise BrokenError(f"the peer has taken nothing for {seconds:.0f} s")
        assert self.destination
        later = self.destinations[self.destinations.index(self.destination) + 1 :]
        if later and (standby is None or standby.done()):
            self._standby = asyncio.create_task(find(later))

    def _rewind(self, is_clean: bool, cause: Exception | None, lasted: float) -> None:
        cursor = self.cursor
        is_silence = cause and isinstance(BrokenError.of(cause), SilenceError)
        position = cursor.acknowledged if is_clean else cursor.resume if is_silence else cursor.keep
        if position < cursor.acknowledged:
            is_again = position == self._rewound_to and lasted < 3 * self.route.settings.timeout
            self._rewound_to, self._rewinds = position, self._rewinds + 1 if is_again else 1
            # It may be a collector that never reads, so going on could lose the whole backlog.
            has_key = (
                "resend_window" in TRANSPORTS[self.route.settings.url.scheme].Keys.model_fields
            )
            remedy = "mend the collector" + ", or lower resend_window" * has_key
            if self._rewinds >= _STUCK_AFTER:
                self.context.reporter.report(kinds.REPEATS_ITSELF, remedy=remedy)
        cursor.restart_at(position)
        self._journal.cursor_moved()

    async def _pump(
        self, destination: Destination, session: Session, windows: list[Window]
    ) -> None:
        cursor = self.cursor
        poll = _FIRST_POLL
        while not self.context.must_stop():
            self._wake.clear()
            clock.look()
            if self._preferred and self._preferred.done():
                raise RenewalError("a preferred collector is back")
            await session.tend()
            if entries := await self._read():
                for each in windows:
                    each.sending(entries[0].first)
                self._progress.sending(entries)
                advance = partial(self._advance, session, windows)
                await self._refusals.send(destination, session, entries, advance)
                self._advance(session, windows)
                poll = _FIRST_POLL
                if cursor.sent < self._journal.head:
                    await asyncio.sleep(0)  # the listeners come first
                    continue
            else:
                self._advance(session, windows)
            if self.context.stop_at is not None:
                return
            due = session.due
            # The kernel does not announce acknowledgements. A file does, when it has synced.
            if cursor.acknowledged < cursor.sent and not session.holds_for:
                due, poll = min(due, time.monotonic() + poll), min(2 * poll, _LAST_POLL)
            else:
                # While records flow, each ages the windows as it passes.
                ages_at = min(windows[0].ages_at, windows[1].ages_at) + 1
                due = min(due, max(ages_at, self._progress.moved_at + _RESUME_EVERY))
            self._wake_by(due)
            await self._wake.wait()

    def _wake_by(self, due: float) -> None:
        """A timer that is set for sooner stays, for a needless wake costs less than one a record."""
        if due < self._alarm_at:
            if self._alarm:
                self._alarm.cancel()
            delay, self._alarm_at = max(due - time.monotonic(), 0.001), due
            self._alarm = asyncio.get_running_loop().call_later(delay, self._ring)

    def _ring(self) -> None:
        self._alarm_at = math.inf
        self._wake.set()

    async def _read(self) -> list[Entry]:
        try:
            return await self._journal.read(self.cursor)
        except OSError as error:  # the peer is not to blame, so nothing need be sent again
            raise ClosedError(str(error)) from None

    def _advance(self, session: Session, windows: list[Window], *, is_last: bool = False) -> None:
        cursor, now = self.cursor, time.monotonic()
        position = cursor.sent
        for mark in (session.unacknowledged(), self._refusals.unsent):
            if mark is not None and mark < position:
                position = max(mark, cursor.acknowledged)
        is_waiting = position < cursor.sent
        if has_moved := position > cursor.acknowledged:
            for each in windows:
                # At the end a part of a parcel may be acknowledged, which `octets` does not count.
                each.add(cursor.acknowledged, position, session.octets + is_last, now)
            cursor.acknowledged = position
            if position == self._journal.head:
                self._left_as_slow = 0
            self._progress.acknowledged(position, is_waiting=is_waiting)
        keep = windows[0].start(position, now, is_waiting=is_waiting)
        resume = windows[1].start(position, now, is_waiting=is_waiting)
        if (
            keep <= cursor.resume < resume < position
            and now < self._resume_moved_at + _RESUME_EVERY
        ):
            resume = cursor.resume
        elif resume != cursor.resume:
            self._resume_moved_at = now
        if has_moved or (keep, resume) != (cursor.keep, cursor.resume):
            cursor.keep, cursor.resume = keep, resume
            self._journal.cursor_advanced()
