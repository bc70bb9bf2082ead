"""What an output shares with its formats and transports."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import BinaryIO

from mediator.model.directory import Directory
from mediator.outputs.options import Options


@dataclass
class Context:
    options: Options
    directory: Directory
    """Replaced at a reload."""
    gaps: Counter[int] = field(default_factory=Counter)
    """See `Cursor.gaps`."""
    skip: Callable[[str, int, str], None] = lambda meter, records, cause: None
    """Accounts for records that the format cannot express."""
    whole_length: Callable[[BinaryIO], int] = lambda file: file.seek(0, 2)
    """How much of a file in this format is whole messages."""
    appendable: bool = True
    """Whether a new session may go on in an old file."""
    stop_at: float | None = None
    """When to send no more, on the monotonic clock."""

    def must_stop(self) -> bool:
        return self.stop_at is not None and time.monotonic() >= self.stop_at


@dataclass(frozen=True)
class Traits:
    """What a format must know of its transport."""

    lossy: bool = False
    """Packets may vanish or be fragmented: refresh templates, withdraw none, keep packets small."""
    standalone: bool = False
    """A consumer may see any packet without the others."""
