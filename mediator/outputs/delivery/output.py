"""Taking one cursor through the journal to a collector, for as long as the daemon runs."""

import asyncio
import contextlib
import math
import time

import structlog

from mediator.model.directory import Directory
from mediator.outputs.context import Context
from mediator.outputs.delivery.destination import Destination, dial
from mediator.outputs.delivery.route import Route
from mediator.outputs.delivery.session import Session
from mediator.outputs.delivery.window import Window
from mediator.outputs.errors import ClosedError, RenewalError
from mediator.outputs.formats import FORMATS
from mediator.outputs.transports import TRANSPORTS
from mediator.store.journal import Journal

_FIRST_POLL, _LAST_POLL = 0.02, 0.5
_SKIP_LOG_EVERY = 600
_STUCK_AFTER = 5

log = structlog.get_logger()


class Output:
    def __init__(self, route: Route, journal: Journal, directory: Directory) -> None:
        self.route = route
        self.cursor = journal.cursors[route.name]
        self.cursor.takes = route.takes
        self._rewound_to, self._rewinds = self.cursor.keep, 0
        self.destination: Destination | None = None
        """Where it is connected."""
        self.sessions = self.skipped = 0
        encoder = FORMATS[route.settings.format_name]
        self.context = Context(
            directory,
            self.cursor.gaps,
            self._skip,
            encoder.whole_length,
            encoder.appendable,
        )
        self._wake = asyncio.Event()
        self._hurried = asyncio.Event()
        self.destinations = [
            Destination(route, each, self.context, self._wake.set) for each in route.endpoints
        ]
        self._journal = journal
        self._skip_logged_at = -float(_SKIP_LOG_EVERY)
        self._task = asyncio.create_task(self._run())

    @property
    def last_error(self) -> str | None:
        return max(self.destinations, key=lambda each: each.failed_at).last_error

    def hurry(self) -> None:
        for each in self.destinations:
            each.hurry()
        self._hurried.set()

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
                destination, session = better or await dial(self.destinations, self._hurried)
                if is_news or better:
                    self._announce(destination)
                self.destination = destination
                self.sessions += 1
                better, cause = await self._serve(destination, session)
                is_news = not isinstance(cause, RenewalError)
                if cause is None:
                    return
                if is_news:
                    self.destination = None
                    destination.ended(cause)
                else:
                    destination.not_before = 0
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
    ) -> tuple[tuple[Destination, Session] | None, Exception | None]:
        """One session. Returns a better session if one has come up, and why this one ended."""
        transport = TRANSPORTS[destination.endpoint.scheme]
        window = Window(*transport.resend_window(transport.Keys.among(self.route.settings)))
        probe = None
        if preferred := self.destinations[: self.destinations.index(destination)]:
            probe = asyncio.create_task(dial(preferred, self._hurried, prove=True))
            probe.add_done_callback(lambda _: self._wake.set())
        cause: Exception | None = None
        is_clean = False
        try:
            try:
                await self._pump(session, window, probe)
            except (ClosedError, RenewalError) as error:
                cause = error
            with contextlib.suppress(ClosedError, RenewalError):
                await session.finish()
            is_clean = True
        except Exception as error:  # our own bugs too: the other outputs must go on
            cause = error
        finally:
            better = probe.result() if probe and probe.done() else None
            if probe:
                probe.cancel()
            try:
                await session.release()
            finally:  # even if the stop's time runs out just now
                self._advance(session, window, is_last=True)
                self._rewind(is_clean)
        return better, cause

    def _rewind(self, is_clean: bool) -> None:
        cursor = self.cursor
        if not is_clean and cursor.acknowledged > cursor.keep:
            self._rewinds = self._rewinds + 1 if self._rewound_to == cursor.keep else 1
            self._rewound_to = cursor.keep
            if self._rewinds == _STUCK_AFTER:
                # It may be a collector that never reads, so going on could lose the whole backlog.
                event = (
                    "every session breaks within resend_window, so the same records are sent again"
                )
                log.error(
                    event,
                    output=self.route.name,
                    remedy="mend the collector, or lower resend_window",
                )
        cursor.restart_at(cursor.acknowledged if is_clean else cursor.keep)
        self._journal.cursor_moved()

    async def _pump(
        self,
        session: Session,
        window: Window,
        probe: asyncio.Task[tuple[Destination, Session]] | None,
    ) -> None:
        cursor, loop = self.cursor, asyncio.get_running_loop()
        poll = _FIRST_POLL
        while not self.context.must_stop():
            self._wake.clear()
            if probe and probe.done():
                raise RenewalError("a preferred collector is back")
            due = await session.tend()
            if entries := await self._journal.read(cursor):
                window.sending(entries[0].first)
                await session.send(entries)
                self._advance(session, window)
                poll = _FIRST_POLL
                if cursor.sent < self._journal.head:
                    await asyncio.sleep(0)  # the listeners come first
                    continue
                due = await session.tend()
            else:
                self._advance(session, window)
            if self.context.stop_at is not None:
                return
            now = time.monotonic()
            if cursor.acknowledged < cursor.sent:  # the kernel does not announce acknowledgements
                due, poll = min(due or math.inf, now + poll), min(2 * poll, _LAST_POLL)
            elif (ages_at := window.ages_at) is not None:
                due = min(due or math.inf, ages_at + 1)
            timer = loop.call_later(max(due - now, 0.001), self._wake.set) if due else None
            await self._wake.wait()
            if timer:
                timer.cancel()

    def _advance(self, session: Session, window: Window, *, is_last: bool = False) -> None:
        cursor, now = self.cursor, time.monotonic()
        position = session.unacknowledged()
        if position is None:
            position = cursor.sent
        if position > cursor.acknowledged:
            # At the end a part of a parcel may be acknowledged, which `octets` does not count.
            window.add(cursor.acknowledged, position, session.octets + is_last, now)
            cursor.acknowledged = position
        start = window.start(position, now, is_waiting=position < cursor.sent)
        keep = position if start is None else start
        if keep != cursor.keep:
            cursor.keep = keep
            self._journal.cursor_moved()

    def _skip(self, meter: str, records: int, cause: str) -> None:
        self.skipped += records
        if (now := time.monotonic()) > self._skip_logged_at + _SKIP_LOG_EVERY:
            self._skip_logged_at = now
            event = "records skipped: the output's format cannot express them"
            log.warning(
                event, output=self.route.name, meter=meter, cause=cause, so_far=self.skipped
            )
