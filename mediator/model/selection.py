"""The meters that an operator means by identities, addresses, prefixes and names."""

import contextlib
from collections.abc import Iterable

from mediator.model.directory import Directory
from mediator.model.identity import (
    Identity,
    Prefix,
    contains,
    is_credential,
    is_wide,
    normal_address,
    parse_credential,
)


class Selection:
    """An address stands for all the meters there, on any port or interface and behind it."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.names: set[str] = set()
        """The texts that can be nothing else."""
        self._texts: set[str] = set()
        self._prefixes: list[Prefix] = []
        self._patterns: list[str] = []
        for text in texts:
            self._texts.add(text)
            try:
                address, port, source = Identity.parse(text.removeprefix("serial://"))
                spell = parse_credential if is_credential(address) else normal_address
                key = str(Identity(spell(address.strip("[]")), port, source))
                self._texts.add(key)
                self._patterns += [key] if is_wide(key) else []
            except ValueError:
                self.names.add(text)
            with contextlib.suppress(ValueError):
                if "#" not in text:
                    self._prefixes.append(Prefix.parse(text))
                    self.names.discard(text)

    def _covers(self, key: str, name: str) -> bool:
        address = Identity.parse(key).address
        is_listed = not self._texts.isdisjoint((key, address, name))
        return (
            is_listed
            or any(prefix.covers(address) for prefix in self._prefixes)
            or any(contains(pattern, address) for pattern in self._patterns)
        )

    def includes(self, directory: Directory, key: str) -> bool:
        """Also a mote whose sender is covered."""
        keys = filter(None, (key, Identity.parse(key).sender))
        return any(self._covers(each, directory.describe(each).name) for each in keys)
