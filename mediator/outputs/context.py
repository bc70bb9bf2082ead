"""What an output shares with its formats and transports."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, BinaryIO

from pydantic import Field

from mediator.model.directory import Directory
from mediator.notation.keys import OwnKeys
from mediator.notation.settings import Count, Interval, Size


@dataclass
class Context:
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


class LossyKeys(OwnKeys):
    """How a format makes up for a transport whose packets may vanish or be fragmented."""

    template_refresh: Interval = 600
    template_refresh_messages: Count = 50
    max_packet_size: Annotated[Size, Field(ge=256, le=65535)] = 512
    """With the IP and UDP headers."""
