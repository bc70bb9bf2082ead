"""What outputs and listeners must remember from one run to the next."""

from collections.abc import Callable, Mapping

from mediator.model.state import Changes

_PREFIX = "kept "
"""This sets them apart from the notes of the core, which share their table."""
RESENDS = "resends"


class Notes:
    """Small texts by their keys. Each change is stored and synced soon, so make few."""

    def __init__(self, stored: Mapping[str, str], apply: Callable[[Changes], None]) -> None:
        self.all: dict[str, str | None] = {k: v for k, v in stored.items() if k.startswith(_PREFIX)}
        """These go by the keys that they have in the store."""
        self._apply = apply

    def get(self, key: str) -> str | None:
        return self.all.get(_PREFIX + key)

    def keys(self, start: str) -> list[str]:
        """Return those that start like this."""
        found = (k for k, text in self.all.items() if text and k.startswith(_PREFIX + start))
        return [each.removeprefix(_PREFIX) for each in found]

    def put(self, key: str, text: str | None) -> None:
        """None removes the note."""
        if self.get(key) != text:
            self.all[_PREFIX + key] = text
            self._apply(Changes(notes={_PREFIX + key: text}, notes_must_last=True))
