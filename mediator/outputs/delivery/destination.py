"""One URL of an output: opening a session to it, and when to try it next."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from mediator.model.state import Entry
from mediator.notation.endpoint import Endpoint
from mediator.outputs.context import Context, unheard
from mediator.outputs.delivery.relay import MeterSessions
from mediator.outputs.delivery.route import Route
from mediator.outputs.delivery.session import Session, SingleSession
from mediator.outputs.errors import BrokenError, BusyError, SessionEndedError, VerdictError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports import TRANSPORTS
from mediator.outputs.transports.base import Watcher
from mediator.system.dialler import Pace, dial
from mediator.trouble import kinds
from mediator.trouble.process import PROCESS
from mediator.trouble.reporter import Reporter

_MOST_PATIENCE = 16


class Destination:
    """One URL of an output, its own or a standby. It opens sessions, and notes why they fail."""

    def __init__(
        self, route: Route, endpoint: Endpoint, context: Context, watcher: Watcher
    ) -> None:
        self.endpoint = endpoint
        self.failed_at = 0.0
        self.last_error: str | None = None
        self.is_muted = False
        """Its last session ended as the one before, which was not logged again."""
        self._route, self._context, self._watcher = route, context, watcher
        self._interval = route.settings.reconnect or TRANSPORTS[endpoint.scheme].reconnect
        self.pace = Pace(self._interval)
        self._opened_at = 0.0
        self._patience = 0.5
        """This doubles with each session that ends soon, and stretches the wait if there is a standby."""
        self.failures = 0
        self._reporter = Reporter(PROCESS, output=route.name, url=str(endpoint))

    def hurry(self) -> None:
        self.pace.hurry()
        self._reporter.unmute()

    async def attempt(self, *, prove: bool) -> "Connected | None":
        """Open a session. To `prove` is to make sure that the peer is really there."""
        session = self._new_session()
        try:
            await session.open()
            if prove:
                await session.prove()
        except BaseException as error:
            await session.release()
            if isinstance(error, MemoryError) or not isinstance(error, Exception):
                raise
            self._report(kinds.CANNOT_CONNECT, error, self.pace.wait)
            self.is_muted = False
            return None
        self._opened_at = time.monotonic()
        self.pace.back_off()  # Even a session that ends at once is not followed sooner.
        return Connected(self, session)

    def _new_session(self) -> Session:
        settings = self._route.settings
        make = partial(SingleSession, settings, self.endpoint, self._context)
        encoder = settings.encoder
        if most := encoder.meter_sessions(encoder.Keys.among(settings)):
            return MeterSessions(lambda watcher: make(watcher, self.failures), self._watcher, most)
        return make(self._watcher, self.failures)

    def size_of(self, entry: Entry) -> float:
        """Return the octets that an entry would take if it were sent alone. That is infinite if the
        format fails on it, or writes nothing."""
        settings, parcel = self._route.settings, Parcel([])
        encoder = settings.encoder
        aside = replace(self._context, gaps=Counter(), reporter=unheard())
        alone = encoder(encoder.Keys.among(settings), aside, None, True)
        with contextlib.suppress(Exception):
            alone.encode(entry, parcel, 0, 0)
        return sum(map(len, parcel.packets)) or math.inf

    def ended(self, cause: Exception) -> None:
        settings = self._route.settings
        if settings.failover:  # A collector that accepts and then hangs must not win again at once.
            was_brief = time.monotonic() - self._opened_at < 3 * settings.timeout
            self._patience = min(2 * self._patience, _MOST_PATIENCE) if was_brief else 0.5
            self.pace.wait_for(self._interval * max(1, self._patience))
        if isinstance(cause, BusyError):
            self.pace.wait_for(max(self.pace.left, cause.seconds))
        self.is_muted = not self._report(kinds.CONNECTION_ENDED, cause, self.pace.left)

    def _report(self, kind: kinds.Kind, error: Exception, wait: float) -> bool:
        """Log each new cause at once, and the same one once a minute. Return whether it was logged."""
        expected = isinstance(error, SessionEndedError | OSError)
        cause = self.last_error = str(BrokenError.of(error))
        self.failures += 1
        self.failed_at = time.monotonic()
        # What a server says after the status may differ for each record or request.
        topic = cause.partition(":")[0] if isinstance(error, VerdictError | BusyError) else cause
        details: dict[str, Any] = {"cause": cause, "next_attempt_in": f"{round(wait, 1):g}s"}
        if not expected:
            details["exc_info"] = error
        return self._reporter.report(kind, topic=topic, **details)


class Connected(NamedTuple):
    destination: Destination
    session: Session


async def connect(destinations: Sequence[Destination], *, prove: bool = False) -> Connected:
    """Return the first of them that answers, however long that takes."""
    return await dial({each.pace: partial(each.attempt, prove=prove) for each in destinations})


async def find(destinations: Sequence[Destination]) -> float:
    """Wait until one of them answers, and return that time. It is then due to be dialled."""
    destination, session = await connect(destinations, prove=True)
    try:
        with contextlib.suppress(SessionEndedError, OSError):
            await session.finish()
    finally:
        await session.release()
    destination.pace.hurry()
    return time.monotonic()
