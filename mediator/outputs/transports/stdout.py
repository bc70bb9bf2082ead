"""Standard output. A thread writes, so a pipe that nobody reads stalls only this output."""

import codecs
import os
import select
from typing import Any, ClassVar

from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.base import Transport
from mediator.system.worker import Worker


def write_all(descriptor: int, octets: bytes) -> None:
    rest = memoryview(octets)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


class StdoutTransport(Transport):
    format = "json"
    reconnect = 5
    dials = has_connection = False
    is_exclusive = True
    _worker: Worker | None = None
    _has_begun: ClassVar[bool] = False
    """All sessions write to one stream, and only its start may have a byte order mark."""

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        return [] if endpoint == Endpoint("stdout") else [("url", "this must be just stdout:")]

    async def open(self) -> None:
        self._worker = Worker("stdout")

    async def send(self, parcel: Parcel) -> None:
        assert self._worker
        octets = b"".join(parcel.packets)
        if self._has_begun:
            octets = octets.removeprefix(codecs.BOM_UTF8)
        await self._worker.run(write_all, 1, octets)
        StdoutTransport._has_begun = True
        self.sent += len(parcel.packets)

    def acknowledged(self) -> int:
        return self.sent

    async def release(self) -> None:
        if self._worker:
            self._worker.close()
