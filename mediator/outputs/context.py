"""What an output shares with its formats and transports."""

import math
import time
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.reading import Latest
from mediator.model.state import Radio
from mediator.notation.keys import OwnKeys
from mediator.notation.settings import Count, Interval
from mediator.outputs.document import Document
from mediator.outputs.per_meter import PerMeter
from mediator.trouble import kinds
from mediator.trouble.notebook import Notebook
from mediator.trouble.reporter import Reporter


class Present(Protocol):
    """The meters as they are now, whatever an output has yet to send of their past."""

    @property
    def directory(self) -> Directory:
        """During a reload, this is for a moment newer than an output's."""

    def known(self) -> Collection[Identity]: ...

    def owner(self, domain: int) -> Identity | None: ...

    @property
    def domain_watchers(self) -> set[Callable[[int], None]]:
        """These are called with each domain that a meter gives up, as when it is forgotten."""

    def announced(self, identity: Identity) -> Collection[int] | None:
        """Return the Template IDs that an IPFIX exporter has now, or None for any other meter."""

    def is_quiet(self, identity: Identity) -> bool: ...

    def radio(self, identity: Identity) -> Radio | None:
        """Return None if a meter's numbers tell nothing, or are not its own."""

    def newest(self, identity: Identity) -> list[Latest]:
        """Return the readings that a meter has given at the place where it is now."""


class JournalLimits(Protocol):
    @property
    def sync_after(self) -> float:
        """Records that are acknowledged within so many seconds need no sync in the journal."""


class Notes(Protocol):
    """Small texts that outlast a restart. Each change is a write to the card."""

    def get(self, key: str) -> str | None: ...

    def put(self, key: str, text: str | None) -> None: ...


class Gateway(NamedTuple):
    """What an output knows of the daemon around it."""

    journal: JournalLimits
    notes: Notes
    store: str = ""
    """This is the store's ID."""
    machine: str = ""
    present: Present | None = None
    """A replay has none."""


class _NoStore(dict[str, str | None]):
    """This stands in for the store where an encoder runs without a daemon."""

    sync_after = 0.0

    def put(self, key: str, text: str | None) -> None:
        self[key] = text


_NO_GATEWAY = Gateway(_NoStore(), _NoStore())


def unheard() -> Reporter:
    """Return a reporter for an encoder whose packets go to no output."""
    return Reporter(Notebook(), output="")


@dataclass
class Context:
    """What a format and a transport know of their output. It outlives their sessions."""

    directory: Directory
    """A reload replaces it."""
    reporter: Reporter = field(default_factory=unheard)
    gaps: Counter[int] = field(default_factory=Counter)
    """See `Cursor.gaps`."""
    document: type[Document] = Document
    identity: str = ""
    """This names the output on this gateway, and is the same at each start."""
    gateway: Gateway = _NO_GATEWAY
    only: PerMeter[bool] | None = None
    """If the output takes only some meters, this tells which."""
    passed_over: int = 0
    """Up to this position, records without readings have been counted."""
    quirks: set[str] = field(default_factory=set)
    """A transport keeps here what it has learnt of its peer, for later sessions."""
    announced: dict[str, dict[str, Latest]] = field(default_factory=dict)
    """Home Assistant was last given these states, by device and entity."""
    losses_shown: Counter[tuple[Identity, int]] = field(default_factory=Counter)
    """The relay has dealt with so many of the lost messages, by meter and `Radio.since`."""
    sent_octets: int = 0
    """Its transports have given the network so many, with all repeats and failed attempts."""
    batch: float = 0
    """Its records wait for up to so many seconds."""
    is_batched: bool = False
    """A transport may keep what it is sent until `settle`, which then follows each batch."""
    is_resending: bool = False
    """The records that are being sent now are from the history."""
    resend: str = ""
    """Meanwhile, this tells their resend from any other."""
    stop_at: float | None = None
    """From this time on the monotonic clock, nothing more is to be sent."""

    @property
    def skipped(self) -> int:
        """Return how many records were skipped or left out."""
        return self.reporter.counts[kinds.RECORDS_SKIPPED].total()

    def includes(self, meter: Identity, date: int) -> bool:
        return self.only is None or self.only.under(self.directory.at(date))(meter)

    def skip(self, meter: Identity, records: int, cause: str) -> None:
        """Account for records that cannot be delivered."""
        self._account(meter, records, cause, is_harmless=False)

    def leave_out(self, meter: Identity, records: int, cause: str) -> None:
        """Account for records that the peer does not want. Health stays as it is."""
        self._account(meter, records, cause, is_harmless=True)

    def _account(self, meter: Identity, records: int, cause: str, *, is_harmless: bool) -> None:
        self.reporter.report(
            kinds.RECORDS_SKIPPED,
            meter,
            count=records,
            is_harmless=is_harmless,
            name=self.directory.name(meter),
            cause=cause,
            so_far=self.skipped + records,
        )

    def must_stop(self) -> bool:
        return self.stop_at is not None and time.monotonic() >= self.stop_at


class RefreshKeys(OwnKeys):
    template_refresh: Interval | None = None
    """Templates are sent again after this time. Default: 10m over UDP, else never."""
    template_refresh_messages: Count | None = None
    """And after so many data messages. Default: 50 over UDP, else never."""

    def refresh(self, lossy: bool) -> tuple[float, float]:
        """Return after how many seconds and messages templates are sent again. Both may be
        infinite."""
        seconds, messages = (600, 50) if lossy else (math.inf, math.inf)
        return self.template_refresh or seconds, self.template_refresh_messages or messages
