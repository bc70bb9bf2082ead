"""What an output with `every` or `on_change` has stored of the records behind its cursor."""

import json
from typing import Any

from mediator.outputs.delivery.route import REDUCED, Route
from mediator.outputs.reduction.intervals import Every
from mediator.outputs.reduction.recall import Changes, apply
from mediator.store.store import Store


class ReducedState:
    """One note, which is in the store only while it is true of the cursor.

    A note that is put in the same turn of the loop as a cursor moves is written together with it.
    """

    def __init__(self, route: Route, store: Store, position: int) -> None:
        """An output that was renamed finds its note by its destination."""
        self.items: dict[str, Any] = {}
        notes, cursors = store.notes, store.journal.cursors
        self._key, self._notes, self._is_saved = REDUCED + route.name, notes, False
        every = route.settings.every
        self._about = {"every": every and [*Every.parse(every)], "to": route.destination}
        orphans = [key for key in notes.keys(REDUCED) if key.removeprefix(REDUCED) not in cursors]
        for key in filter(notes.get, (self._key, *orphans)):
            found = json.loads(notes.get(key) or "")
            # A new peer lacks the values last passed, but an interval stays closed whoever got it.
            is_own = found["to"] == route.destination or (every and key == self._key)
            if is_own and found["every"] == self._about["every"] and found["position"] <= position:
                self.items = found["items"]
                break
        self.save(position)

    def change(self, changes: Changes) -> None:
        apply(changes, self.items)
        self._is_saved &= not changes

    def save(self, position: int) -> None:
        if not self._is_saved:
            found = self._about | {"position": position, "items": self.items}
            text = json.dumps(found, separators=(",", ":")) if self.items else None
            self._notes.put(self._key, text)
            self._is_saved = True

    def withdraw(self) -> None:
        """Take the note out of the store until the next `save`."""
        self._notes.put(self._key, None)
        self._is_saved = False
