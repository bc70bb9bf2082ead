"""Which outputs have a cursor: those that are configured, and for a while those that were."""

import asyncio
import time
from collections.abc import Mapping

from mediator.store import succession
from mediator.store.cursor import HISTORY, Cursor, pack_resends, unpack_resends
from mediator.store.journal import Journal
from mediator.store.limits import Limits
from mediator.store.notes import RESENDS, Notes
from mediator.store.schedule import Schedule
from mediator.trouble import kinds
from mediator.trouble.process import report

_AGE_EVERY = 3600


class Roster:
    """Gives the outputs their cursors, and gives up those of removed outputs in time."""

    def __init__(
        self,
        journal: Journal,
        schedule: Schedule,
        limits: Limits,
        notes: Notes,
        doubted_from: int | None,
    ) -> None:
        """If damage may have taken cursors, the first outputs start at `doubted_from`."""
        self._journal, self._schedule, self._limits = journal, schedule, limits
        self._notes, self._doubted_from = notes, doubted_from
        unpack_resends(journal.cursors.values(), notes.get(RESENDS))
        self._aged_at = time.monotonic()
        self._timer: asyncio.TimerHandle | None = None

    @property
    def _start(self) -> int:
        return self._journal.head if self._doubted_from is None else self._doubted_from

    def set_history(self, is_on: bool) -> None:
        """Give the history a cursor, or take it away. At a start this comes before `set_outputs`."""
        if is_on:
            self._journal.cursors.setdefault(HISTORY, Cursor(HISTORY, self._start))
        else:
            del self._journal.cursors[HISTORY]
        self._schedule.cursor_moved()

    def save_resends(self) -> None:
        self._notes.put(RESENDS, pack_resends(self._journal.cursors.values()))

    def set_outputs(self, destinations: Mapping[str, str], pasts: Mapping[str, int] = {}) -> None:
        """Take each output's destination by its name, and the date from which one wants the history
        if it is new. `succession` says who gets which cursor."""
        journal = self._journal
        self._age()
        before, outputs = self.removed(), dict(journal.cursors)
        history = {HISTORY: outputs.pop(HISTORY)} if HISTORY in outputs else {}
        journal.cursors = succession.assign(outputs, destinations, self._start, pasts) | history
        self._doubted_from = None
        for cursor in self.removed().keys() - before.keys():
            backlog = cursor.backlog(journal.head)
            report(
                kinds.OUTPUT_REMOVED,
                count=backlog,
                is_harmless=not backlog,
                output=cursor.name,
                records=backlog,
            )
        self._expire()

    def removed(self) -> dict[Cursor, float]:
        """Return the cursors of removed outputs, each with the seconds for which it is still kept."""
        left = self._limits.keep_removed - (time.monotonic() - self._aged_at)
        cursors = self._journal.cursors.values()
        return {c: left - c.removed_for for c in cursors if c.removed_for is not None}

    def _age(self) -> None:
        """Only running time counts, so a clock that is wrong discards nothing."""
        now = time.monotonic()
        for cursor in self._journal.cursors.values():
            if cursor.removed_for is not None:
                cursor.removed_for += now - self._aged_at
        self._aged_at = now

    def _expire(self) -> None:
        self._age()
        for cursor, left in self.removed().items():
            if left <= 0:
                report(
                    kinds.PLACE_GIVEN_UP,
                    output=cursor.name,
                    records=cursor.backlog(self._journal.head),
                )
                del self._journal.cursors[cursor.name]
        if self._timer:
            self._timer.cancel()
        if removed := self.removed():
            delay = min(_AGE_EVERY, *removed.values()) + 0.01
            self._timer = asyncio.get_running_loop().call_later(delay, self._expire)
        self.save_resends()
        self._schedule.cursor_moved()
