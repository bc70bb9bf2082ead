"""A request's answer, made a little at a time."""

import contextlib
import time
from collections.abc import AsyncGenerator, Callable, Iterable
from typing import Any

from mediator.export.request import NothingFoundError, Request, nothing_found
from mediator.history.search import Search
from mediator.history.sources import Source
from mediator.model.directory import Directory
from mediator.model.state import Entry
from mediator.outputs.context import Context
from mediator.outputs.errors import RenewalError
from mediator.outputs.formats import FORMATS
from mediator.outputs.formats.ipfix_readings import ReadingsEncoder
from mediator.outputs.formats.senml import SenmlEncoder, has_secondary_units
from mediator.outputs.parcel import Parcel
from mediator.outputs.reduction.stand_ins import StandIns, Telling
from mediator.outputs.reduction.summaries import Summaries
from mediator.outputs.reduction.summary import Gatherer
from mediator.system import clock
from mediator.trouble.notebook import Notebook
from mediator.trouble.reporter import Reporter
from mediator.wire.senml import SECONDARY_UNITS_VERSION


class Export:
    """Writes what a file output of the format would, but SenML as a single pack."""

    def __init__(
        self,
        source: Source,
        request: Request,
        directory: Directory,
        on_damage: Callable[[str], object],
    ) -> None:
        self.search = Search(source, request.query, directory, on_damage)
        self._request, self._directory, self._notebook = request, directory, Notebook()
        self._context = Context(directory, Reporter(self._notebook, output=""))
        self._kind = FORMATS[request.format]
        self.media_type = self._kind.media_type or "application/ipfix"
        keys: dict[str, Any] = dict(request.keys)
        self._version = b""
        if request.format == "ipfix" and request.every:
            self._kind = ReadingsEncoder
        elif request.format == "ipfix":
            keys["add_fields"] = ["collectionTimeMilliseconds"]  # Nothing else has the arrival.
        elif self._kind is SenmlEncoder and has_secondary_units(directory.profiles):
            self._version = b'"bver":%d,' % SECONDARY_UNITS_VERSION
        elif self._kind is SenmlEncoder:
            keys["secondary_units"] = "convert"  # The pack's start says that it has none.
        self._keys = self._kind.Keys(**keys)
        self._encoder = self._kind(self._keys, self._context)

    @property
    def left_out(self) -> str | None:
        """Say so if records have given no rows."""
        if not (notices := self._notebook.take_notices()):
            return None
        count, name = self._context.skipped, notices[0].details["name"]
        remedy = "give the meter a profile that fits, or take the format json"
        if count == 1:
            return f"1 record of {name} is left out, as it gives no readings; {remedy}"
        return (
            f"{count} records are left out, the first of {name}, as they give no readings; {remedy}"
        )

    async def chunks(self) -> AsyncGenerator[bytes, None]:
        """Yield octets, which are none while it only searches. Raises OSError, or before any
        octets NothingFoundError."""
        has_begun, is_pack = False, self._kind is SenmlEncoder
        async with contextlib.aclosing(self._packets()) as found:
            async for packets in found:
                if not packets:
                    yield b""
                    continue
                octets = b",".join(each[1:-2] for each in packets) if is_pack else b"".join(packets)
                if has_begun:
                    yield b"," * is_pack + octets
                elif is_pack:
                    has_version = self._version[:-1] in packets[0]
                    yield b"[{" + self._version * (not has_version) + octets[1:]
                else:
                    yield self._encoder.header + octets
                has_begun = True
        if not has_begun:
            if cause := self.left_out:
                raise NothingFoundError(cause)
            raise await nothing_found(self.search, self._directory)
        if is_pack:
            yield b"]\n"

    async def _packets(self) -> AsyncGenerator[list[bytes], None]:
        query, _, _, every, readings = self._request
        if not every:
            async for entries in self.search.entries():
                yield self._encode(entries)
            return
        self._context.directory = Telling(self._directory)
        gatherer = Gatherer(every, self._context, (query.since, query.until), readings)
        with contextlib.closing(Summaries(gatherer)) as summaries:
            async for found, _ in self.search.stretches():
                for each in found:
                    await summaries.add(each)
                yield []
            stand_ins = StandIns(self._directory, every)
            async for some in summaries.all():
                yield self._encode(map(stand_ins.entry, some))

    def _encode(self, entries: Iterable[Entry]) -> list[bytes]:
        parcel, wall, now = Parcel([]), clock.today(), time.monotonic()
        for entry in entries:
            rest = entry
            while rest.data_sets:
                try:
                    self._encoder.encode(rest, parcel, wall, now)
                    break
                except RenewalError:  # A domain has passed to a meter of another profile.
                    stopped_at = parcel.data_sets.pop()
                    position = next(at for at, each in rest.numbered() if each is stopped_at)
                    rest = rest.since(position)
                    self._encoder = self._kind(self._keys, self._context)
        return parcel.packets
