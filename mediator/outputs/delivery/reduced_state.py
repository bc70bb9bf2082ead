"""What an output with `every` or `on_change` has stored of the records behind its cursor."""

import json
from datetime import tzinfo
from typing import Any

from mediator.notation.dates import parse_zone
from mediator.outputs.delivery.route import REDUCED, Route
from mediator.outputs.reduction.intervals import Changed, Era, Every, Intervals
from mediator.outputs.reduction.recall import Changes, apply
from mediator.store.store import Store
from mediator.system import clock


class ReducedState:
    """One note, which is in the store only while it is true of the cursor.

    A note that is put in the same turn of the loop as a cursor moves is written together with it.
    """

    def __init__(self, route: Route, store: Store, position: int, zone: tzinfo) -> None:
        """An output that was renamed finds its note by its destination."""
        self.items: dict[str, Any] = {}
        notes, cursors = store.notes, store.journal.cursors
        self._key, self._notes, self._is_saved = REDUCED + route.name, notes, False
        self._destination = route.destination
        self._wanted = Every.parse(route.settings.every) if route.settings.every else None
        self._every, self._zone = self._wanted, zone
        """The last rows were made with these."""
        self._eras: tuple[Era, ...] = ()
        orphans = [key for key in notes.keys(REDUCED) if key.removeprefix(REDUCED) not in cursors]
        for key in filter(notes.get, (self._key, *orphans)):
            found = json.loads(notes.get(key) or "")
            # A new peer lacks the values last passed, but an interval stays closed whoever got it.
            is_own = found["to"] == route.destination or (self._wanted and key == self._key)
            is_alike = bool(found["every"]) == bool(self._wanted)
            if is_own and is_alike and found["position"] <= position:
                self._take(found)
                break
        self.follow(zone, position)
        self.save(position)

    def _take(self, found: dict[str, Any]) -> None:
        self.items = found["items"]
        if found["every"]:
            self._every = Every(*found["every"])
            self._zone = parse_zone(found.get("zone", str(self._zone)))
            self._eras = tuple(
                Era(Every(*every), parse_zone(zone), *dates)
                for every, zone, *dates in found.get("eras", ())
            )

    @property
    def intervals(self) -> Intervals | None:
        return Changed(self._eras, self._every) if self._every and self._eras else self._every

    def follow(self, zone: tzinfo, position: int) -> None:
        """Go over to the configured intervals, if they are others. That begins with the one that is
        running, since the row of any before it may have reached the peer, acknowledged or not."""
        before = self.intervals
        if not (before and self._every) or (self._every, self._zone) == (self._wanted, zone):
            return
        now = max(int(clock.today() * 1000), self.items.get("now", 0))
        until = max([before.around(now, self._zone)[0], *(each.until for each in self._eras)])
        self._eras += (Era(self._every, self._zone, until, now),)
        self._every, self._zone, self._is_saved = self._wanted, zone, False
        self.save(position)

    def change(self, changes: Changes) -> None:
        apply(changes, self.items)
        self._is_saved &= not changes

    def save(self, position: int) -> None:
        if not self._is_saved:
            found = {"to": self._destination, "position": position, "items": self.items}
            found |= {"every": self._every, "zone": self._zone, "eras": self._eras}
            text = None
            if self.items or self._every:
                text = json.dumps(found, separators=(",", ":"), default=str)
            self._notes.put(self._key, text)
            self._is_saved = True

    def withdraw(self) -> None:
        """Take the note out of the store until the next `save`."""
        self._notes.put(self._key, None)
        self._is_saved = False
