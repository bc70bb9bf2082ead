"""What several commands share."""

import argparse
import os
import sys
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from mediator.cli.parser import PROGRAM
from mediator.config.load import Config, load
from mediator.config.profiles import built_in_profiles, read_profile
from mediator.config.schema import default_state_dir
from mediator.core.limits import Limits
from mediator.model.elements import Profile
from mediator.notation.settings import suggestion
from mediator.notation.text import printable

_SERVICE_STATE = Path("/var/lib/tinyipfix-mediator")  # with DynamicUser, a link


class CommandError(Exception):
    def __init__(self, text: str, status: int = 1) -> None:
        super().__init__(text)
        self.status = status


def complain(text: object) -> None:
    sys.stdout.flush()
    print(f"{PROGRAM}: {printable(str(text))}", file=sys.stderr)


def named_profile(name: str) -> Profile:
    """A built-in one, or a file."""
    if name in built_in_profiles():
        return built_in_profiles()[name]
    if Path(name).exists():
        return read_profile(Path(name), Limits().config_size)
    raise CommandError(f"there is no profile {name}; {suggestion(name, built_in_profiles())}", 2)


def locate_state(options: argparse.Namespace) -> tuple[Path, Config | None]:
    config = load(options.config) if options.config else None
    return options.state_dir or state_of(config), config


def state_of(config: Config | None) -> Path:
    """Return the folder of the store that a command is to read."""
    if config and config.settings.state_dir:
        return config.settings.state_dir
    # An operator's shell lacks the service's $STATE_DIRECTORY, but means the service all the same.
    default = default_state_dir()
    means_service = (
        not os.environ.get("STATE_DIRECTORY")
        and not default.exists()
        and _SERVICE_STATE.is_symlink()
    )
    return _SERVICE_STATE if means_service else default


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], measured: int | None = None
) -> None:
    """If only so many rows are `measured` for the columns' widths, no more have to be kept."""
    lines = ([printable(str(cell)) for cell in row] for row in rows)
    first = [list(headings), *islice(lines, measured)]
    widths = [max(map(len, column)) for column in zip(*first, strict=True)]
    for line in chain(first, lines):
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def summary(line: dict[str, Any], *, fields: bool = True) -> str:
    """A JSON line's values for people: calibrated where they can be, else as they were sent."""

    def show(value: Any) -> str:
        if isinstance(value, list):
            return "[" + ", ".join(map(show, value)) + "]"
        if value is None:
            return "-"
        return " ".join(map(str, value.values())) if isinstance(value, dict) else str(value)

    values = {**(line["fields"] if fields else {}), **line.get("readings", {})}
    return "  ".join(f"{name}={show(value)}" for name, value in values.items())
