"""The socket in the state folder through which `status`, `meters` and `resend` reach a daemon.

A request is one line of JSON, and the answer is lines of JSON until the end of the stream.
"""

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from mediator.daemon.control_client import SOCKET_NAME, short_path
from mediator.daemon.pipeline import Pipeline
from mediator.daemon.resends import Resends
from mediator.status.sites import ambiguity
from mediator.status.status import Status
from mediator.system.worker import in_thread
from mediator.trouble import kinds
from mediator.trouble.process import report

log = structlog.get_logger()


async def answer(
    request: dict[str, Any], pipeline: Pipeline, status: Status, resends: Resends
) -> AsyncIterator[Any]:
    match request:
        case {"command": "status"}:
            yield await status.snapshot()
        case {"command": "meters"}:
            async for row in status.meters.rows():
                yield row
        case {"command": "forget", "meter": str(text)}:
            found = await status.meters.find(text)
            if mistake := ambiguity(text, found):
                yield {"mistake": mistake}
                return
            await pipeline.forget(found)
            if found:
                log.info("meter forgotten", meter=text, count=len(found))
            for meter in found:
                yield meter.key
        case {"command": "resend", "output": str(name), "query": [int(a), int(b), list(meters)]}:
            async for progress in resends.begin(name, a, b, meters):
                yield progress
        case {"command": "cancel", "output": str(name)}:
            yield await resends.cancel(name)


class ControlServer:
    """Listens on the socket. Its file is made and deleted in a thread, as the disk may hang."""

    def __init__(self, folder: Path, pipeline: Pipeline, status: Status, resends: Resends) -> None:
        self._folder = folder
        self._answer = partial(answer, pipeline=pipeline, status=status, resends=resends)
        self._server: asyncio.Server | None = None
        self._is_closed = False

    async def open(self) -> None:
        """Start to listen, or do so again if the socket's file has gone."""
        try:
            is_there = await in_thread((self._folder / SOCKET_NAME).exists)
            if self._is_closed or (self._server and is_there):
                return
            listening = await in_thread(self._bind)
            old, self._server = (
                self._server,
                await asyncio.start_unix_server(self._serve, sock=listening),
            )
            if old:
                old.close()
        except OSError as error:
            report(kinds.NO_CONTROL_SOCKET, cause=error)

    def _bind(self) -> socket.socket:
        # We hold the folder's lock, so an existing socket is stale.
        (self._folder / SOCKET_NAME).unlink(missing_ok=True)
        with short_path(self._folder) as path:
            listening = socket.socket(socket.AF_UNIX)
            os.fchmod(listening.fileno(), 0o600)
            listening.bind(path)
        return listening

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, ValueError, RuntimeError), contextlib.closing(writer):
            request = json.loads(await reader.readline())
            async for each in self._answer(request):
                writer.write(json.dumps(each).encode() + b"\n")
                await writer.drain()

    async def close(self) -> None:
        self._is_closed = True
        if self._server:
            self._server.close()
            with contextlib.suppress(OSError):
                async with asyncio.timeout(1):
                    await in_thread((self._folder / SOCKET_NAME).unlink)
