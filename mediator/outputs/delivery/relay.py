"""A session for each meter, behind the face of one."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Callable
from weakref import WeakKeyDictionary

from mediator.model.identity import NOBODY, Identity
from mediator.model.state import DataSet, Entry
from mediator.outputs.delivery.session import Session
from mediator.outputs.errors import BrokenError, ClosedError, RenewalError
from mediator.outputs.transports.base import Watcher


class MeterSessions(Session):
    """Opens a session for each meter as it sends, up to `most`, and closes the longest unused.

    The TinyIPFIX relay needs this, because its messages do not say whose they are.
    """

    def __init__(
        self, make: Callable[[Watcher], Session], watcher: Watcher, most: int, reconnect: float
    ) -> None:
        self._reconnect = reconnect
        self._opened_at: WeakKeyDictionary[Session, float] = WeakKeyDictionary()
        self._make, self._watcher, self._most = make, watcher, most
        # The session that has gone unused for longest comes first.
        self._sessions: OrderedDict[Identity, Session] = OrderedDict()
        self._busy: set[Session] = set()
        self._stirred = False
        self._unsent: int | None = None

    async def open(self) -> None:
        """One session is opened ahead, to learn whether the collector is there."""
        self.resend_windows = (await self._add(NOBODY)).resend_windows

    async def prove(self) -> None:
        await self._sessions[NOBODY].prove()

    async def _add(self, meter: Identity) -> Session:
        session = self._sessions[meter] = self._make(self)
        self._opened_at[session] = time.monotonic()
        await session.open()
        return session

    def wake(self) -> None:
        self._stirred = True
        self._watcher.wake()

    def stalled(self, seconds: float) -> None:
        self._watcher.stalled(seconds)

    async def _session_for(self, meter: Identity) -> Session:
        if NOBODY in self._sessions:
            self._sessions[meter] = self._sessions.pop(NOBODY)
        if meter in self._sessions:
            self._sessions.move_to_end(meter)
            return self._sessions[meter]
        if len(self._sessions) >= self._most:
            await self._retire(next(iter(self._sessions)))
        try:
            return await self._add(meter)
        except (BrokenError, OSError) as error:  # Nothing was sent on it, so nothing is in doubt.
            await self._sessions.pop(meter).release()
            raise ClosedError(str(BrokenError.of(error))) from None

    async def _retire(self, meter: Identity) -> None:
        session = self._sessions[meter]
        await session.finish()
        self.unacknowledged()
        if session in self._busy:
            raise ClosedError("the collector closed a connection")
        await self._sessions.pop(meter).release()

    async def send(self, entries: list[Entry]) -> None:
        by_meter: dict[Identity, list[Entry]] = {}
        for entry in entries:
            groups: dict[Identity, list[tuple[int, DataSet]]] = {}
            for position, data_set in entry.numbered():
                groups.setdefault(data_set.meter, []).append((position, data_set))
            for meter, numbered in groups.items():
                first, _ = numbered[0]
                by_meter.setdefault(meter, []).append(entry.only(numbered).since(first))
        for meter, own in by_meter.items():  # The meters come in the order of their first records.
            self._unsent = own[0].first
            session = await self._session_for(meter)
            self._busy.add(session)
            await session.send(own)
        self._unsent = None

    async def tend(self) -> None:
        stirred, self._stirred = self._stirred, False
        if not (stirred or self._busy):
            return
        for meter, session in list(self._sessions.items()):
            try:
                if stirred or session in self._busy:
                    await session.tend()
            except (ClosedError, RenewalError) as error:
                # A collector that hangs up at once must not be dialled again for each record.
                is_brief = time.monotonic() < self._opened_at[session] + self._reconnect
                if is_brief and isinstance(error, ClosedError):
                    raise
                await self._retire(meter)  # It is opened again when its meter next sends.

    def unacknowledged(self) -> int | None:
        positions = [] if self._unsent is None else [self._unsent]
        for session in list(self._busy):
            before, position = session.octets, session.unacknowledged()
            self.octets += session.octets - before
            if position is None:
                self._busy.remove(session)
            else:
                positions.append(position)
        return min(positions, default=None)

    async def settle(self) -> None:
        for session in list(self._busy):
            await session.settle()

    async def finish(self) -> None:
        results = await asyncio.gather(
            *(session.finish() for session in self._sessions.values()), return_exceptions=True
        )
        for result in results:
            if isinstance(result, BaseException):
                raise result

    async def release(self) -> None:
        for session in self._sessions.values():
            await session.release()
