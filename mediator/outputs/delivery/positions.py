"""Moving a cursor: forwards as the peer acknowledges, and back when a session breaks."""

import time

from mediator.model.state import Entry
from mediator.outputs.delivery.feed import Feed
from mediator.outputs.delivery.progress import Progress
from mediator.outputs.delivery.route import Route
from mediator.outputs.delivery.session import Session
from mediator.outputs.delivery.window import Window
from mediator.outputs.errors import BrokenError, SilenceError
from mediator.outputs.transports import TRANSPORTS
from mediator.store.cursor import Cursor
from mediator.trouble import kinds
from mediator.trouble.reporter import Reporter

_STUCK_AFTER = 5
_RESUME_EVERY = 5
"""While records flow, `resume` moves only every so many seconds, or it would wear the card."""


class Positions:
    """Keeps one cursor's `acknowledged`, `resume` and `keep` in step with the present session.

    Each session must `begin` before any other method is called.
    """

    def __init__(self, route: Route, cursor: Cursor, feed: Feed, reporter: Reporter) -> None:
        self.progress = Progress(reporter, self._patience, cursor.acknowledged)
        self._settings, self._cursor = route.settings, cursor
        self._feed, self._reporter = feed, reporter
        self._rewound_to, self._rewinds = cursor.keep, 0
        self._resume_moved_at = 0.0
        self.last_sent: list[Entry] = []
        """These are the entries that were last given to a session, and the one before them."""

    def _patience(self) -> float:
        timeout: float = self._settings.timeout
        return timeout + self._session.holds_for

    def begin(self, session: Session) -> None:
        """Start the resend windows of a new session."""
        after_reset, after_crash = session.resend_windows
        self._session = session
        self._began_at = time.monotonic()
        self._windows = Window(*after_reset), Window(*after_crash)
        # Only a stream's default window is shorter for a crash, and only that may live in memory.
        self._cursor.stores_window = after_reset == after_crash

    def sending(self, entries: list[Entry]) -> None:
        for each in self._windows:
            each.parcels.append(entries[0].first)
        self.progress.sending(entries)
        self.last_sent = [*self.last_sent[-1:], *entries]

    def advance(self, unsent: int | None, *, is_last: bool = False) -> None:
        """Follow the session's acknowledgements, but not past a position that is still `unsent`."""
        cursor, session, now = self._cursor, self._session, time.monotonic()
        position = cursor.sent
        for mark in (session.unacknowledged(), unsent):
            if mark is not None and mark < position:
                position = max(mark, cursor.acknowledged)
        is_waiting = position < cursor.sent
        if has_moved := position > cursor.acknowledged:
            for each in self._windows:
                # At the end a part of a parcel may be acknowledged, which `octets` does not count.
                each.add(cursor.acknowledged, position, session.octets + is_last, now)
            cursor.acknowledged = position
            self.progress.acknowledged(position, is_waiting=is_waiting)
        after_reset, after_crash = self._windows
        keep = after_reset.start(position, now, is_waiting=is_waiting)
        resume = after_crash.start(position, now, is_waiting=is_waiting)
        may_lag = keep <= cursor.resume < resume < position
        if may_lag and now < self._resume_moved_at + _RESUME_EVERY:
            resume = cursor.resume
        elif resume != cursor.resume:
            self._resume_moved_at = now
        if has_moved or (keep, resume) != (cursor.keep, cursor.resume):
            cursor.keep, cursor.resume = keep, resume
            self._feed.cursor_advanced()

    @property
    def due(self) -> float:
        """Return when to call `advance` if no records flow, so that the windows age."""
        after_reset, after_crash = self._windows
        ages_at = min(after_reset.ages_at, after_crash.ages_at) + 1
        return max(ages_at, self.progress.moved_at + _RESUME_EVERY)

    def rewind(self, is_clean: bool, cause: Exception | None) -> None:
        """Go back to the first record that the ended session may not have delivered."""
        cursor = self._cursor
        if is_clean:
            position = cursor.acknowledged
        elif cause and isinstance(BrokenError.of(cause), SilenceError):
            position = cursor.resume
        else:
            position = cursor.keep
        if position < cursor.acknowledged:
            self._count_rewind(position)
        cursor.restart_at(position)
        self._feed.cursor_moved()

    def _count_rewind(self, position: int) -> None:
        """An output that keeps coming back to one place is only reported. Its collector may never
        read, so going on could lose the whole backlog."""
        was_brief = time.monotonic() - self._began_at < 3 * self._settings.timeout
        if position != self._rewound_to or not was_brief:
            self._rewound_to, self._rewinds = position, 0
        self._rewinds += 1
        if self._rewinds >= _STUCK_AFTER:
            remedy = "mend the collector"
            if "resend_window" in TRANSPORTS[self._settings.url.scheme].Keys.model_fields:
                remedy += ", or lower resend_window"
            self._reporter.report(kinds.REPEATS_ITSELF, remedy=remedy)
