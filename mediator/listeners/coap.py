"""CoAP (RFC 8272 section 3.4), plain or over DTLS."""

import asyncio
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mediator.listeners.answering import AnsweringListener, Arrival
from mediator.listeners.dtls import DtlsListener
from mediator.system.loop import start_task

if TYPE_CHECKING:
    from mediator.listeners.exchanges import Exchanges

_ANSWERS_WITHIN = 1


class CoapListener(AnsweringListener):
    default_port = 5683
    acknowledges = True
    _exchanges: "Exchanges | None" = None
    _acknowledging: asyncio.Task[None] | None = None
    _is_closing = False

    def open(self) -> None:
        from mediator.listeners.exchanges import Exchanges  # noqa: PLC0415  # slow to import

        self._exchanges = self._exchanges or Exchanges(self.sink)
        super().open()

    def take(self, arrivals: Sequence[Arrival]) -> None:
        assert self._exchanges
        self._exchanges.take(arrivals, is_last=self._is_closing)
        if self._exchanges.waiting and (not self._acknowledging or self._acknowledging.done()):
            self._acknowledging = start_task(self._exchanges.acknowledge())

    async def wind_down(self) -> None:
        self._is_closing = True
        if self._acknowledging:
            await asyncio.wait([self._acknowledging], timeout=_ANSWERS_WITHIN)

    def close(self, *, drain: bool = True) -> None:
        self._is_closing = True
        super().close(drain=drain)
        if self._acknowledging:
            self._acknowledging.cancel()


class CoapsListener(CoapListener, DtlsListener):
    Keys = DtlsListener.Keys
    default_port = 5684
