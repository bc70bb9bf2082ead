"""Which of an output's URLs to try, and when."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import structlog

from mediator.notation.endpoint import Endpoint
from mediator.outputs.context import Context
from mediator.outputs.delivery.link import Link, SingleLink
from mediator.outputs.delivery.relay import MeterLinks
from mediator.outputs.delivery.route import Route
from mediator.outputs.errors import BrokenError, SessionEndedError
from mediator.outputs.formats import FORMATS
from mediator.outputs.transports import TRANSPORTS

_REPEAT_AFTER = 59
_MOST_PATIENCE = 16

log = structlog.get_logger()


@dataclass
class Target:
    endpoint: Endpoint
    interval: float
    not_before: float = 0
    opened_at: float = 0
    patience: float = 0.5
    """Doubles with each session that ends soon, and stretches the wait if there is a standby."""
    failures: int = 0
    logged: dict[str, float] = field(default_factory=dict)
    """When each recent cause was logged."""
    is_muted: bool = False
    """Its last session ended as the one before, which was not logged again."""


class Dialer:
    def __init__(self, route: Route, context: Context, wake: Callable[[], None]) -> None:
        self.targets = [
            Target(endpoint, route.settings.reconnect or TRANSPORTS[endpoint.scheme].reconnect)
            for endpoint in route.endpoints
        ]
        self.last_error: str | None = None
        self._route, self._context, self._wake = route, context, wake
        self._hurry = asyncio.Event()

    def hurry(self) -> None:
        for target in self.targets:
            target.not_before, target.logged = 0, {}
        self._hurry.set()

    async def connect(self, better_than: Target | None = None) -> tuple[Target, Link]:
        """The first URL that answers, however long that takes."""
        targets = self.targets[: self.targets.index(better_than)] if better_than else self.targets
        while True:
            self._hurry.clear()
            for target in targets:
                if time.monotonic() >= target.not_before and (
                    link := await self._attempt(target, prove=bool(better_than))
                ):
                    return target, link
            try:
                async with asyncio.timeout(min(t.not_before for t in targets) - time.monotonic()):
                    await self._hurry.wait()
            except TimeoutError:
                await asyncio.sleep(0.001)  # the loop's clock is coarser than ours

    async def _attempt(self, target: Target, *, prove: bool) -> Link | None:
        link = self._new_link(target)
        try:
            await link.open()
            if prove:
                await link.prove()
        except BaseException as error:
            await link.release()
            if not isinstance(error, Exception):
                raise
            target.not_before = time.monotonic() + target.interval
            self.report(target, "cannot connect", error)
            target.is_muted = False
            return None
        target.opened_at = time.monotonic()
        target.not_before = target.opened_at + target.interval
        return link

    def _new_link(self, target: Target) -> Link:
        session, transport = (
            FORMATS[self._route.settings.format_name],
            TRANSPORTS[target.endpoint.scheme],
        )

        def make(wake: Callable[[], None]) -> Link:
            return SingleLink(
                session(self._context, transport.traits),
                transport(target.endpoint, self._context, wake, target.failures),
            )

        if session.per_meter:
            return MeterLinks(make, self._wake, self._route.settings.max_sessions)
        return make(self._wake)

    def ended(self, target: Target, cause: Exception) -> None:
        if len(self.targets) > 1:  # a collector that accepts and then hangs must not win again
            now = time.monotonic()
            was_brief = now - target.opened_at < 3 * self._route.settings.timeout
            target.patience = min(2 * target.patience, _MOST_PATIENCE) if was_brief else 0.5
            target.not_before = now + target.interval * max(1, target.patience)
        target.is_muted = not self.report(target, "connection ended", cause)

    def report(self, target: Target, event: str, error: Exception) -> bool:
        """Log each new cause at once, and the same one once a minute. True if it was logged."""
        expected = isinstance(error, SessionEndedError | OSError)
        cause = self.last_error = str(BrokenError.of(error))
        target.failures += 1
        now = time.monotonic()
        target.logged = {text: at for text, at in target.logged.items() if now < at + _REPEAT_AFTER}
        if cause in target.logged:
            return False
        target.logged[cause] = now
        log.warning(
            event,
            output=self._route.name,
            url=str(target.endpoint),
            cause=cause,
            next_attempt_in=f"{round(max(0.0, target.not_before - now), 1):g}s",
            **({} if expected else {"exc_info": error}),
        )
        return True
