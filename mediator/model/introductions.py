"""What senders have said of their meters, as a gateway does to its head end, or an exporter by RFC 5610.

It stands beside the items of `meters`. The `Directory` decides which of the two counts.
"""

from collections.abc import Mapping
from typing import NamedTuple

from mediator.model.derived import Carries, Total
from mediator.model.elements import NO_PROFILE, Profile
from mediator.model.identity import Identity
from mediator.model.meter_clock import MeterClock
from mediator.model.rules import ALWAYS, FOREVER, NO_RULE

_MOST_ITEMS = 32


class Item(NamedTuple):
    """Where a meter is for a period. The fields are those of a `Rule`."""

    since: int = ALWAYS
    until: int = FOREVER
    name: str | None = None
    tags: Mapping[str, str] = NO_RULE.tags
    calibrate: Mapping[str, tuple[float, float]] = NO_RULE.calibrate
    is_idle: bool = False
    is_shared: bool = False
    """Other meters may have its name at the same time, so that is no place."""
    totals: Mapping[str, Total] = NO_PROFILE.totals
    """This says how each total, by its label, goes on from the place's earlier devices."""


NO_ITEM = Item()


class Introduction(NamedTuple):
    """All that has been said of one meter."""

    items: tuple[Item, ...] = ()
    """These are in the order of time, and do not overlap."""
    profile: Profile = NO_PROFILE
    """The latest holds for all time, so that a corrected profile corrects the past."""
    clock: MeterClock | None = None
    origin: bytes = b""
    """If the meter is itself a mediator, this is the address of the Original Exporter."""
    keeper: tuple[str, Carries] = ("", ())
    """Its totals are as this gateway has them, and those are the carries that it last gave."""

    def at(self, date: int | None) -> Item:
        """Return the item for a date, or without one the latest. After its last, a meter is idle."""
        for item in reversed(self.items):
            if date is None or item.since <= date < item.until:
                return item
        if date is not None and self.items and date >= self.items[-1].until:
            return Item(since=self.items[-1].until, is_idle=True)
        return NO_ITEM

    def with_item(self, new: Item) -> "Introduction":
        """Put an item in place of whatever was said of its period."""
        if new in self.items:
            return self
        # A total that has stood still has a floor from some date on, and later dates are no news.
        if new.totals and any(
            new == each._replace(since=max(each.since, new.since)) for each in self.items
        ):
            return self
        before = (i._replace(until=min(i.until, new.since)) for i in self.items)
        after = (i._replace(since=max(i.since, new.until)) for i in self.items)
        items = [each for each in (*before, new, *after) if each.since < each.until]
        return self._replace(items=tuple(items[-_MOST_ITEMS:]))


NO_INTRODUCTION = Introduction()


class Introductions:
    """The introductions of all meters."""

    def __init__(self) -> None:
        self.of: dict[Identity, Introduction] = {}
        """Change this only with `put`."""
        self.bounds: set[int] = set()
        """At these dates some item starts or ends."""
        self.has_alarms = self.has_counters = False

    def put(self, meter: Identity, new: Introduction | None) -> None:
        if new is None:
            self.of.pop(meter, None)
            return
        self.of[meter] = new
        for item in new.items:
            self.bounds |= {item.since, item.until} - {ALWAYS, FOREVER}
        for element in new.profile.elements.values():
            self.has_alarms |= bool(element.alarms)
            self.has_counters |= bool(element.total)
