"""Small texts that an intake or a listener must have stored together with its records.

With them a message that is sent again is known, even after a kill.
"""

from collections.abc import Mapping

_PREFIX = "memo "


class Memos:
    """Each is a note in the store. One whose key is a meter's goes when that meter is forgotten."""

    def __init__(self, notes: Mapping[str, str]) -> None:
        self._texts = {key: text for key, text in notes.items() if key.startswith(_PREFIX)}
        self.changes: dict[str, str | None] = {}
        """These have yet to be stored."""

    def get(self, key: str) -> str | None:
        return self._texts.get(_PREFIX + key)

    def put(self, key: str, text: str | None) -> None:
        """None removes the memo."""
        if self._texts.get(key := _PREFIX + key) == text:
            return
        self.changes[key] = text
        if text is None:
            del self._texts[key]
        else:
            self._texts[key] = text

    def everything(self) -> dict[str, str | None]:
        return {**self._texts}
