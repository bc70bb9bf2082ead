"""What a reduction must know of the records that have gone before."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

_MOST = 2**18
"""Beyond so many items the stalest is forgotten, so that passing strangers cannot fill the memory."""

Changes = dict[str, Any]
"""These are new items by their keys. None removes one."""


class Recall:
    """Items that JSON can hold, by their keys. It tells what has changed, so that each change can be
    stored once the records that caused it are delivered. An item is never altered in place."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = OrderedDict(items)
        self._changes: Changes = {}

    def get(self, key: str, default: Any = None) -> Any:
        return self._items.get(key, default)

    def put(self, key: str, item: object) -> None:
        if self._items.get(key) == item:
            return
        self._changes[key] = item
        self._items.pop(key, None)
        if item is not None:
            self._items[key] = item
        if len(self._items) > _MOST:
            self.put(next(iter(self._items)), None)

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes, {}
        return changes


def apply(changes: Changes, items: dict[str, Any]) -> None:
    for key, item in changes.items():
        items.pop(key, None)
        if item is not None:
            items[key] = item
