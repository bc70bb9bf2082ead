"""A transport session for each meter, behind the face of one link."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable

from mediator.model.state import DataSet, Entry, meter_of
from mediator.outputs.delivery.link import Link
from mediator.outputs.errors import BrokenError, ClosedError, RenewalError


class MeterLinks(Link):
    def __init__(
        self, make: Callable[[Callable[[], None]], Link], wake: Callable[[], None], most: int
    ) -> None:
        self._make, self._wake, self._most = make, wake, most
        self._links: OrderedDict[str, Link] = OrderedDict()  # the longest unused first
        self._busy: set[Link] = set()
        self._stirred = False
        self._unsent: int | None = None

    async def open(self) -> None:
        """One session is opened ahead, to learn whether the collector is there."""
        await self._add("")

    async def prove(self) -> None:
        await self._links[""].prove()

    async def _add(self, meter: str) -> Link:
        link = self._links[meter] = self._make(self._stir)
        await link.open()
        return link

    def _stir(self) -> None:
        self._stirred = True
        self._wake()

    async def _link_for(self, meter: str) -> Link:
        if "" in self._links:
            self._links[meter] = self._links.pop("")
        if meter in self._links:
            self._links.move_to_end(meter)
            return self._links[meter]
        if len(self._links) >= self._most:
            await self._retire(next(iter(self._links)))
        try:
            return await self._add(meter)
        except (BrokenError, OSError) as error:  # nothing was sent on it, so nothing is in doubt
            await self._links.pop(meter).release()
            raise ClosedError(str(BrokenError.of(error))) from None

    async def _retire(self, meter: str) -> None:
        link = self._links[meter]
        await link.finish()
        self.unacknowledged()
        if link in self._busy:
            raise ClosedError("the collector closed a connection")
        await self._links.pop(meter).release()

    async def send(self, entries: list[Entry]) -> None:
        by_meter: dict[str, list[Entry]] = {}
        for entry in entries:
            groups: dict[str, list[tuple[int, DataSet]]] = {}
            for position, data_set in entry.numbered():
                groups.setdefault(meter_of(data_set), []).append((position, data_set))
            for meter, numbered in groups.items():
                first, _ = numbered[0]
                by_meter.setdefault(meter, []).append(entry.only(numbered).since(first))
        for meter, own in by_meter.items():  # in the order of their first records
            self._unsent = own[0].first
            link = await self._link_for(meter)
            self._busy.add(link)
            await link.send(own)
        self._unsent = None

    async def tend(self) -> float | None:
        stirred, self._stirred = self._stirred, False
        for meter, link in list(self._links.items()) if stirred or self._busy else ():
            try:
                if stirred or link in self._busy:
                    await link.tend()
            except (ClosedError, RenewalError):
                await self._retire(meter)  # it is opened again when its meter next sends
        return None

    def unacknowledged(self) -> int | None:
        positions = [] if self._unsent is None else [self._unsent]
        for link in list(self._busy):
            before, position = link.octets, link.unacknowledged()
            self.octets += link.octets - before
            if position is None:
                self._busy.remove(link)
            else:
                positions.append(position)
        return min(positions, default=None)

    async def finish(self) -> None:
        results = await asyncio.gather(
            *(link.finish() for link in self._links.values()), return_exceptions=True
        )
        for result in results:
            if isinstance(result, BaseException):
                raise result

    async def release(self) -> None:
        for link in self._links.values():
            await link.release()
