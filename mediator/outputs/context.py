"""What an output shares with its formats and transports."""

import math
import time
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.reading import Reading
from mediator.notation.keys import OwnKeys
from mediator.notation.settings import Count, Interval
from mediator.outputs.document import Document


class Present(Protocol):
    """The meters as they are now, whatever an output has yet to send of their past."""

    def known(self) -> Collection[Identity]: ...

    def is_quiet(self, identity: Identity) -> bool: ...

    def latest(self, identity: Identity) -> list[Reading]: ...


class Gateway(NamedTuple):
    store: str = ""
    """The store's ID."""
    machine: str = ""
    present: Present | None = None
    """None in a replay."""


@dataclass
class Context:
    directory: Directory
    """Replaced at a reload."""
    gaps: Counter[int] = field(default_factory=Counter)
    """See `Cursor.gaps`."""
    skip: Callable[[Identity, int, str], None] = lambda meter, records, cause: None
    """Accounts for records that cannot be delivered."""
    stalled: Callable[[float], None] = lambda seconds: None
    """The peer answers but takes nothing. Raises BrokenError if another would."""
    document: type[Document] = Document
    identity: str = ""
    """Of this output on this gateway, and the same at each start."""
    leave_out: Callable[[Identity, int, str], None] = lambda meter, records, cause: None
    """Like `skip`, for records that the peer does not want. Health stays as it is."""
    tell: Callable[[str], None] = lambda event: None
    """Logs an event, unless it was logged lately."""
    warn: Callable[[str], None] = lambda cause: None
    """Records leave, but the peer will misread them. This degrades health."""
    sync_after: Callable[[], float] = lambda: 0
    """Seconds. What is acknowledged sooner need not be synced in the journal as well."""
    gateway: Gateway = field(default_factory=Gateway)
    includes: Callable[[Identity], bool] = lambda meter: True
    """Whether `only` lets a meter through."""
    passed_over: int = 0
    """The position up to which records without readings have been counted."""
    quirks: set[str] = field(default_factory=set)
    """What a transport has learnt of its peer for later sessions."""
    stop_at: float | None = None
    """When to send no more, on the monotonic clock."""

    def must_stop(self) -> bool:
        return self.stop_at is not None and time.monotonic() >= self.stop_at


class RefreshKeys(OwnKeys):
    template_refresh: Interval | None = None
    """Templates are sent again after this time. Default: 10m over UDP, else never."""
    template_refresh_messages: Count | None = None
    """And after so many data messages. Default: 50 over UDP, else never."""

    def refresh(self, lossy: bool) -> tuple[float, float]:
        """Seconds and messages, which may be infinite."""
        seconds, messages = (600, 50) if lossy else (math.inf, math.inf)
        return self.template_refresh or seconds, self.template_refresh_messages or messages
