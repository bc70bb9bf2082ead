"""Taking one cursor through the journal to a collector, for as long as the daemon runs."""

import asyncio
import contextlib
import math
import time

import structlog

from mediator.model.directory import Directory
from mediator.outputs.context import Context
from mediator.outputs.delivery.dialer import Dialer, Target
from mediator.outputs.delivery.link import Link
from mediator.outputs.delivery.route import Route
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
        self._rewinds = self.cursor.keep, 0
        self.target: Target | None = None
        """Where it is connected."""
        self.sessions = self.skipped = 0
        session = FORMATS[route.settings.format_name]
        self.context = Context(
            route.settings,
            directory,
            self.cursor.gaps,
            self._skip,
            session.whole_length,
            session.appendable,
        )
        self._wake = asyncio.Event()
        self.dialer = Dialer(route, self.context, self._wake.set)
        self._journal = journal
        self._skip_logged_at = -float(_SKIP_LOG_EVERY)
        self._task = asyncio.create_task(self._run())

    async def stop(self, within: float, *, flush: bool = True) -> None:
        """Send the backlog for part of the time if asked to; the rest is for acknowledgements."""
        self.context.stop_at = time.monotonic() + (within / 2 if flush else 0)
        self._wake.set()
        if self.target is None and flush and self.dialer.last_error is None:
            await asyncio.wait([self._task], timeout=min(0.2, within))  # a first attempt may be on
        if self.target is not None:
            await asyncio.wait([self._task], timeout=within)
        self._task.cancel()
        await asyncio.wait([self._task])

    async def _run(self) -> None:
        self._journal.readers.add(self._wake)
        try:
            better, is_news = None, True
            while True:
                target, link = better or await self.dialer.connect()
                if is_news or better:
                    self._announce(target)
                self.target = target
                self.sessions += 1
                better, cause = await self._serve(target, link)
                is_news = not isinstance(cause, RenewalError)
                if cause is None:
                    return
                if is_news:
                    self.target = None
                    self.dialer.ended(target, cause)
                else:
                    target.not_before = 0
                if self.context.must_stop() or (is_news and self.context.stop_at is not None):
                    return
        finally:
            self.target = None
            self._journal.readers.discard(self._wake)

    def _announce(self, target: Target) -> None:
        # A connection that flaps must not fill the log.
        if not any(each.is_muted for each in self.dialer.targets):
            backlog = self.cursor.backlog(self._journal.head)
            log.info("connected", output=self.route.name, url=str(target.endpoint), backlog=backlog)

    async def _serve(
        self, target: Target, link: Link
    ) -> tuple[tuple[Target, Link] | None, Exception | None]:
        """One session. Returns a better link if one has come up, and why this one ended."""
        is_buffered = TRANSPORTS[target.endpoint.scheme].is_buffered
        window = Window(*self.route.settings.resend_window if is_buffered else (0, 0))
        probe = None
        if target is not self.dialer.targets[0]:
            probe = asyncio.create_task(self.dialer.connect(better_than=target))
            probe.add_done_callback(lambda _: self._wake.set())
        cause: Exception | None = None
        is_clean = False
        try:
            try:
                await self._pump(link, window, probe)
            except (ClosedError, RenewalError) as error:
                cause = error
            with contextlib.suppress(ClosedError, RenewalError):
                await link.finish()
            is_clean = True
        except Exception as error:  # our own bugs too: the other outputs must go on
            cause = error
        finally:
            better = probe.result() if probe and probe.done() else None
            if probe:
                probe.cancel()
            try:
                await link.release()
            finally:  # even if the stop's time runs out just now
                self._advance(link, window, is_last=True)
                self._rewind(is_clean)
        return better, cause

    def _rewind(self, is_clean: bool) -> None:
        cursor = self.cursor
        if not is_clean and cursor.acknowledged > cursor.keep:
            position, count = self._rewinds
            self._rewinds = cursor.keep, count + 1 if position == cursor.keep else 1
            if self._rewinds[1] == _STUCK_AFTER:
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
        self, link: Link, window: Window, probe: asyncio.Task[tuple[Target, Link]] | None
    ) -> None:
        cursor, loop = self.cursor, asyncio.get_running_loop()
        poll = _FIRST_POLL
        while not self.context.must_stop():
            self._wake.clear()
            if probe and probe.done():
                raise RenewalError("a preferred collector is back")
            due = await link.tend()
            if entries := await self._journal.read(cursor):
                window.sending(entries[0].first)
                await link.send(entries)
                self._advance(link, window)
                poll = _FIRST_POLL
                if cursor.sent < self._journal.head:
                    await asyncio.sleep(0)  # the listeners come first
                    continue
                due = await link.tend()
            else:
                self._advance(link, window)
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

    def _advance(self, link: Link, window: Window, *, is_last: bool = False) -> None:
        cursor, now = self.cursor, time.monotonic()
        position = link.unacknowledged()
        if position is None:
            position = cursor.sent
        if position > cursor.acknowledged:
            # At the end a part of a parcel may be acknowledged, which `octets` does not count.
            window.add(cursor.acknowledged, position, link.octets + is_last, now)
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
