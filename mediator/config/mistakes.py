"""What is wrong with a configuration, and where."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from mediator.notation.text import printable

_LOGIN = re.compile(r"://[^/].*@")  # in a URL that was typed under the wrong key

Location = tuple[str | int, ...]


class Mistake(NamedTuple):
    file: Path
    line: int | None
    location: Location
    text: str

    def __str__(self) -> str:
        key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in self.location)
        place = f"{self.file}:{self.line}" if self.line else str(self.file)
        parts = (_LOGIN.sub("://***@", part) for part in (key.removeprefix("."), self.text))
        return printable(": ".join(filter(None, (place, *parts))))


class ConfigError(Exception):
    """The operator's fault."""

    def __init__(self, mistakes: Iterable[Mistake]) -> None:
        self.mistakes = sorted(dict.fromkeys(mistakes), key=lambda m: (m.file, m.line or 0))
        super().__init__("\n".join(map(str, self.mistakes)))
