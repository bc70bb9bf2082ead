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
from mediator.outputs.errors import BrokenError, BusyError, ClosedError, SessionEndedError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports import TRANSPORTS
from mediator.outputs.transports.base import Watcher
from mediator.system.dialler import Pace, dial
from mediator.trouble import kinds
from mediator.trouble.process import PROCESS
from mediator.trouble.reporter import Reporter

_SHORTEST_IDLE = 5
_GROWTH = 1.25
"""So an outage is noticed to be over within `reconnect` and a quarter of its own length."""


class Destination:
    """One URL of an output, its own or a standby. It opens sessions, and notes why they fail.

    It has the one retry policy of all outputs. No attempt follows sooner than `reconnect`, and the
    wait grows until a session has delivered something or has lasted.
    """

    def __init__(
        self, route: Route, endpoint: Endpoint, context: Context, watcher: Watcher
    ) -> None:
        self.endpoint = endpoint
        self.failed_at = 0.0
        self.last_error: str | None = None
        self.is_failing = False
        """Its last attempt or session has failed, and no session has since shown that it works."""
        self.is_muted = False
        """Its last session ended as the one before, which was not logged again."""
        self._route, self._context, self._watcher = route, context, watcher
        self._interval = route.settings.reconnect or TRANSPORTS[endpoint.scheme].reconnect
        self.pace = Pace(self._interval, route.settings.longest_wait, _GROWTH)
        self._opened_at = 0.0
        self.failures = 0
        self._reporter = Reporter(PROCESS, output=route.name, url=str(endpoint))

    def hurry(self) -> None:
        self.pace.start_over()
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
        return Connected(self, session)

    def _new_session(self) -> Session:
        settings = self._route.settings
        make = partial(SingleSession, settings, self.endpoint, self._context)
        encoder = settings.encoder
        if most := encoder.meter_sessions(encoder.Keys.among(settings)):
            return MeterSessions(
                lambda watcher: make(watcher, self.failures), self._watcher, most, self._interval
            )
        return make(self._watcher, self.failures)

    def size_of(self, entry: Entry) -> float:
        """Return the octets that an entry would take if it were sent alone. That is infinite if the
        format fails on it, or writes nothing."""
        settings, parcel = self._route.settings, Parcel([])
        encoder = settings.encoder
        aside = replace(self._context, gaps=Counter(), losses_shown=Counter(), reporter=unheard())
        alone = encoder(encoder.Keys.among(settings), aside, None, True)
        with contextlib.suppress(Exception):
            alone.encode(entry, parcel, 0, 0)
        return sum(map(len, parcel.packets)) or math.inf

    def ended(self, cause: Exception, *, has_delivered: bool) -> None:
        """A session has failed. It `has_delivered` if the next need not start where it did."""
        lasted = time.monotonic() - self._opened_at
        # A collector may close an idle connection in order, which is no failure.
        was_idle = isinstance(cause, ClosedError) and lasted > min(self._interval, _SHORTEST_IDLE)
        if has_delivered or was_idle or lasted > 3 * self._route.settings.timeout:
            self.pace.start_over()
            self.pace.wait_for(self._interval - lasted)
        else:
            self.pace.back_off()
        if isinstance(cause, BusyError):
            self.pace.wait_for(max(self.pace.left, cause.seconds))
        self.is_muted = not self._report(kinds.CONNECTION_ENDED, cause, self.pace.left)

    def search_on(self) -> None:
        """The next session has a refused record to look for. Only one that makes no connection may
        start early for that."""
        if not TRANSPORTS[self.endpoint.scheme].dials:
            self.pace.hurry()

    def _report(self, kind: kinds.Kind, error: Exception, wait: float) -> bool:
        """Log each new cause at once, and the same one once a minute. Return whether it was logged."""
        expected = isinstance(error, SessionEndedError | OSError)
        cause = self.last_error = str(BrokenError.of(error))
        self.failures += 1
        self.failed_at, self.is_failing = time.monotonic(), True
        # What a server says after the status may differ for each record or request.
        topic = cause.partition(":")[0] if cause.startswith("HTTP") else cause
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
