"""What the store is asked to write, and what came of it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mediator.model.identity import Identity
from mediator.model.state import Entry, HeldMessage, MeterState
from mediator.store.cursor import CursorRow
from mediator.store.rows import Row
from mediator.store.shelf import Change
from mediator.system.clock import Boot

CHANGE_SIZE = 100
"""A meter or a held message takes about so many octets."""


@dataclass
class Work:
    """One transaction."""

    floor: int = 0
    """Every output is past this position."""
    max_size: int = 2**62
    kept_from: int | None = None
    """If this is set, no record from here on may be evicted, and new ones are left out instead."""
    rows: list[Row] = field(default_factory=list)
    meters: dict[Identity, MeterState | None] = field(default_factory=dict)
    held: dict[int, HeldMessage | None] = field(default_factory=dict)
    cursors: dict[str, CursorRow | None] = field(default_factory=dict)
    gaps: dict[str, str | None] = field(default_factory=dict)
    notes: dict[str, str | None] = field(default_factory=dict)
    boots: dict[int, Boot | None] = field(default_factory=dict)
    is_running: bool | None = None
    head: int = 0
    """When a journal is saved from a damaged store, this is where it ends."""
    history: Change | None = None
    """If this is not written, it is not tried again. Whoever asked for it must see to that."""

    def __bool__(self) -> bool:
        changes = self.rows, self.meters, self.held, self.cursors, self.gaps, self.notes, self.boots
        return any(changes) or self.is_running is not None

    def absorb(self, later: "Work") -> None:
        """Take over the changes that the spool can hold."""
        self.rows += later.rows
        self.meters |= later.meters
        self.held |= later.held
        self.cursors |= later.cursors
        self.gaps |= later.gaps
        self.notes |= later.notes

    def after(self, earlier: "Work") -> "Work":
        """Return this work and an earlier one as one. They may have rows in common."""
        both = replace(self, rows=[], meters={}, held={}, cursors={}, gaps={}, notes={})
        both.absorb(earlier)
        both.absorb(self)
        both.rows = sorted({row.until: row for row in both.rows if row.until > self.floor}.values())
        return both


class Outcome(NamedTuple):
    evicted: list[Entry]
    size: int
    wrote: bool
    unfinished: bool
    """There is more to delete or to give back."""
    no_room: str | None
    """If the rows and held messages that were not in the spool have been left out, this says why."""
    head: int
    """The rows that this commit has put into SQLite end here."""
    generation: int
    wants_sync: bool
    """A sync should follow at once: the spool is full until then, or the last one has failed."""
    has_shelved: bool
    """The change to the history is made. A new part is left out if the disk has no room for it."""
