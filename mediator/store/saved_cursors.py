"""What the disk has of the cursors, so that only their changes are written."""

import json
import math
import time
from collections.abc import Iterable, Mapping

from mediator.store.cursor import Cursor, CursorRow
from mediator.store.journal import Journal
from mediator.store.work import Work

_MANY_GAPS, _MANY_GAPS_EVERY = 1000, 60


class SavedCursors:
    """The rows of the cursors, and the state of their gaps, as they were last written."""

    def __init__(self, journal: Journal) -> None:
        self.floor = journal.floor
        """After a crash, the output that is furthest behind would start here."""
        self._journal = journal
        self._rows = {name: cursor.row() for name, cursor in journal.cursors.items()}
        self._gaps = {name: _gap_state(cursor) for name, cursor in journal.cursors.items()}
        self._gaps_saved_at = -math.inf

    def add_changes(self, work: Work, spared: int, *, final: bool) -> None:
        """Put what has changed into a transaction. Gaps of very many domains are saved seldom."""
        cursors, now = self._journal.cursors, time.monotonic()
        for name in self._rows.keys() - cursors.keys():
            work.cursors[name] = work.gaps[name] = None
        may_save_many = final or now > self._gaps_saved_at + _MANY_GAPS_EVERY
        for name, cursor in cursors.items():
            if (row := cursor.row(spared)) != self._rows.get(name):
                work.cursors[name] = row
            state = _gap_state(cursor)
            has_changed = state != self._gaps.get(name, (0, 0))
            if has_changed and (may_save_many or len(cursor.gaps) < _MANY_GAPS):
                work.gaps[name] = json.dumps(cursor.gaps) if cursor.gaps else None
                self._gaps[name], self._gaps_saved_at = state, now

    def need_a_sync(self, changes: Mapping[str, CursorRow | None], synced: int) -> bool:
        """Tell whether a power cut must not undo these changes. It may, if each cursor has only
        passed records that were never synced, as those from position `synced` on."""
        for name, row in changes.items():
            old = self._rows.get(name)
            if row is None or old is None or row._replace(position=old.position) != old:
                return True
            if not synced <= old.position <= row.position:
                return True
        return False

    def note_written(self, changes: Mapping[str, CursorRow | None], head: int) -> None:
        for name, row in changes.items():
            if row is None:
                self._rows.pop(name, None)
            else:
                self._rows[name] = row
        self.floor = min((row.position for row in self._rows.values()), default=head)

    def are_behind(self, spared: int) -> bool:
        cursors = self._journal.cursors.items()
        return any(cursor.row(spared) != self._rows.get(name) for name, cursor in cursors)

    def doubt_gaps(self, names: Iterable[str]) -> None:
        """Writing these outputs' gaps has failed, so they must be written again."""
        self._gaps.update(dict.fromkeys(names, (-1, -1)))

    def forget(self) -> None:
        """The store has been replaced, so all must be written again."""
        self._rows, self._gaps = {}, {}


def _gap_state(cursor: Cursor) -> tuple[int, int]:
    """This changes whenever the gaps do, and is cheaper to compare."""
    return len(cursor.gaps), cursor.missed
