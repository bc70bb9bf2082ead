"""The changes that wait for the disk, other than records and cursors."""

from collections.abc import Iterable, Sequence

from mediator.model.state import Changes, MeterState
from mediator.store.contents import Contents
from mediator.store.work import Work
from mediator.system.clock import Boot


class Pending:
    """Gathers changes to meters, held data, notes and the clock, until the writer takes them."""

    def __init__(self, contents: Contents, boots: Sequence[Boot]) -> None:
        """`boots` is the clock's own list, so each write sees it as it is then."""
        self.must_last = False
        """Some of the changes are more than statistics, so they are worth a sync."""
        self.has_news = False
        """A meter has changed. Its template may never come again, so that is synced soon."""
        self._changes = Changes()
        self._highest_held = max((held.number for held in contents.held), default=0)
        """No held message with a higher number has reached the disk."""
        self._boots, self._saved_boots = boots, set(contents.boots)
        self._is_running = contents.is_running
        """The disk says that a daemon runs. If it still does at a start, that one has crashed."""

    @property
    def count(self) -> int:
        changes = self._changes
        return len(changes.meters) + len(changes.held) + len(changes.notes)

    def add(self, changes: Changes) -> None:
        self._changes.meters.update(changes.meters)
        self._changes.held.update(changes.held)
        self._changes.notes.update(changes.notes)
        self.must_last |= bool(changes.meters or changes.held) or changes.notes_must_last
        self.has_news |= bool(changes.meters)

    def add_statistics(self, meters: Iterable[MeterState]) -> None:
        self._changes.meters.update((state.identity, state) for state in meters)

    def take(self, *, final: bool) -> Work:
        """Return the changes as a transaction. The `final` one says that the daemon has stopped."""
        changes, self._changes = self._changes, Changes()
        work = Work(meters=changes.meters, held=changes.held, notes=changes.notes)
        if self._boots and self._boots[-1] not in self._saved_boots:  # No other changes without it.
            work.boots = {boot.start: boot for boot in self._boots if boot not in self._saved_boots}
        if self._is_running == final:
            work.is_running = not final
        return work

    def put_back(self, work: Work) -> None:
        """Take back what could not be written. Changes that have come since then win."""
        self._changes.meters = work.meters | self._changes.meters
        self._changes.notes = work.notes | self._changes.notes
        merged = work.held | self._changes.held
        # What came and went without reaching the disk must not pile up in memory.
        self._changes.held = {
            n: held for n, held in merged.items() if held or n <= self._highest_held
        }

    def note_written(self, work: Work) -> None:
        self._highest_held = max([self._highest_held, *work.held])
        self._saved_boots.update(filter(None, work.boots.values()))
        if work.is_running is not None:
            self._is_running = work.is_running

    def forget_saved(self) -> None:
        """The store has been replaced, so the boots and the start must be written again."""
        self._saved_boots, self._is_running = set(), False
