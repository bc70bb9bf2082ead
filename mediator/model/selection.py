"""The meters that an operator means by identities, addresses, prefixes and names."""

import contextlib
from collections.abc import Iterable

from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.matching import Match, MatchTable, Prefix, is_wide


class Selection:
    """An address stands for all the meters there, on any port or interface and behind it."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.names: set[str] = set()
        """These texts are no address or prefix, so they can only be names."""
        self._texts: set[str] = set()
        matches: list[Match] = []
        for text in texts:
            self._texts.add(text)
            try:
                key = Identity.parse(text.removeprefix("serial://")).spelled().key
                self._texts.add(key)
                matches += [key] if is_wide(key) else []
            except ValueError:
                self.names.add(text)
            with contextlib.suppress(ValueError):
                if "#" not in text:
                    matches.append(Prefix.parse(text))
                    self.names.discard(text)
        self._matches = MatchTable(dict.fromkeys(matches, True))

    def _covers(self, meter: Identity, name: str) -> bool:
        address = meter.address
        is_listed = not self._texts.isdisjoint((meter.key, address, name))
        return is_listed or any(self._matches.covering(address))

    def includes(self, directory: Directory, meter: Identity) -> bool:
        """Tell whether the meter is meant. A mote is meant with its sender."""
        both = filter(None, (meter, meter.sender))
        return any(self._covers(each, directory.describe(each).name) for each in both)
