"""What the command `resend` asks of a running daemon."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from mediator.outputs.delivery.deliveries import Deliveries
from mediator.outputs.delivery.output import Output
from mediator.store.cursor import Resend
from mediator.store.store import Receipt

_TELL_EVERY = 0.2


@dataclass
class Resends:
    deliveries: Deliveries
    reload: Callable[[], Awaitable[str | None]]
    """This returns the first mistake, if the configuration is refused."""

    def _outputs(self, name: str) -> list[Output]:
        """An output with `balance` is several."""
        return [each for each in self.deliveries.all if each.route.settings.name == name]

    async def begin(
        self, name: str, since: int, until: int, meters: list[str]
    ) -> AsyncIterator[Any]:
        """Begin a resend, and yield how it fares until it ends. It goes on if nobody listens.

        The usual reason for one is a corrected profile. So a reload comes first, or the daemon might
        send the wrong values once more.
        """
        if mistake := await self.reload():
            yield {"error": f"the daemon refuses its configuration: {mistake}"}
            return
        if not (outputs := self._outputs(name)):
            yield {"error": f"the running daemon has another configuration, with no output {name}"}
            return
        resends = [each.cursor.add_resend(since, until, meters) for each in outputs]
        await self._store(outputs)
        while True:
            outputs = self._outputs(name)
            waiting = [one for each in outputs for one in each.cursor.resends if one in resends]
            causes = (each.last_error or "connecting" for each in outputs if not each.is_up)
            yield {
                "records": sum(each.records for each in resends),
                "skipped": sum(each.skipped for each in resends),
                "damage": next((each.damage for each in resends if each.damage), None),
                "share": sum(each.share for each in resends) / len(resends),
                "cause": next(causes, None),
                "state": _state(resends, is_waiting=bool(waiting)),
            }
            if not waiting:
                return
            await asyncio.sleep(_TELL_EVERY)

    async def cancel(self, name: str) -> int:
        """Return how many resends there were."""
        outputs = self._outputs(name)
        count = max((len(each.cursor.resends) for each in outputs), default=0)
        for each in outputs:
            each.cursor.resends.clear()
        await self._store(outputs)
        return count

    async def _store(self, outputs: list[Output]) -> None:
        store = self.deliveries.store
        store.roster.save_resends()
        for each in outputs:
            each.wake()
        await store.are_kept([Receipt(0, needs_disk=True)])


def _state(resends: list[Resend], *, is_waiting: bool) -> str:
    if is_waiting:
        return "sending"
    return "done" if all(each.position >= each.end for each in resends) else "gone"
