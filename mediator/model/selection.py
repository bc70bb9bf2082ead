"""The meters that an operator means by identities, addresses, prefixes, names and tags."""

import contextlib
import re
from collections.abc import Collection, Iterable, Iterator

from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.matching import Match, MatchTable, Prefix, is_wide


class Selection:
    """An address stands for all the meters there, on any port or interface and behind it."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.names: set[str] = set()
        """These texts are no address or prefix, so they can only be names, patterns of names, or tags."""
        self._texts: set[str] = set()
        self.tags: set[tuple[str, str]] = set()
        """These are the key and the value of each text like `building=A`."""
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
        # Each is a name too, for an earlier release let a name hold these signs.
        for text in self.names:
            key, sign, value = text.partition("=")
            if sign:
                self.tags.add((key.strip(), value.strip()))
        patterns = [_pattern_of(each) for each in self.names if "*" in each]
        self._fits = re.compile("|".join(patterns), re.DOTALL).fullmatch if patterns else None

    def _covers(self, directory: Directory, meter: Identity) -> bool:
        address, name, tags = meter.address, directory.name(meter), directory.tags(meter)
        if not self._texts.isdisjoint((meter.key, address, name)) or self._matches.covering(
            address
        ):
            return True
        if not self.tags.isdisjoint(tags.items()):
            return True
        fits = self._fits
        return fits is not None and any(map(fits, (name, *map("=".join, tags.items()))))

    def includes(self, directory: Directory, meter: Identity) -> bool:
        """Tell whether the meter is meant. A mote is meant with its sender."""
        return any(self._covers(directory, each) for each in filter(None, (meter, meter.sender)))


def unknown_names(texts: Iterable[str], words: Collection[str]) -> Iterator[str]:
    """Yield each name, pattern or tag that fits none of these names and tags."""
    for name in sorted(Selection(texts).names):
        spelled = "=".join(part.strip() for part in name.split("=", 1))
        if name in words or spelled in words or name.rpartition("#")[0] in words:
            continue
        if not ("*" in name and any(map(re.compile(_pattern_of(name)).fullmatch, words))):
            yield name


def _pattern_of(text: str) -> str:
    """Return a regular expression for a name in which `*` stands for any characters. It never goes
    back to an earlier star, so many of them cost no more than one."""
    first, *middle, last = map(re.escape, text.split("*"))
    return first + "".join(f"(?>.*?{each})" for each in middle) + f".*{last}"
