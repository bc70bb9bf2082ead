"""The socket in the state folder through which `status` and `meters` reach a running daemon.

A request is one line of JSON, and the answer is lines of JSON until the end of the stream.
"""

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

import structlog

from mediator.daemon.control_client import SOCKET_NAME, short_path
from mediator.daemon.pipeline import Pipeline
from mediator.status.status import Status
from mediator.trouble import kinds
from mediator.trouble.process import report

log = structlog.get_logger()


async def answer(request: dict[str, Any], pipeline: Pipeline, status: Status) -> AsyncIterator[Any]:
    match request:
        case {"command": "status"}:
            yield await status.snapshot()
        case {"command": "meters"}:
            async for row in status.meters.rows():
                yield row
        case {"command": "forget", "meter": str(text)}:
            found = await status.meters.find(text)
            await pipeline.forget(found)
            if found:
                log.info("meter forgotten", meter=text, count=len(found))
            for meter in found:
                yield meter.key


@contextlib.asynccontextmanager
async def serve(folder: Path, pipeline: Pipeline, status: Status) -> AsyncIterator[None]:
    async def handle(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, ValueError, RuntimeError), contextlib.closing(writer):
            async for each in answer(json.loads(await reader.readline()), pipeline, status):
                writer.write(json.dumps(each).encode() + b"\n")
                await writer.drain()

    server = None
    try:
        # We hold the folder's lock, so an existing socket is stale.
        (folder / SOCKET_NAME).unlink(missing_ok=True)
        with short_path(folder) as path:
            listening = socket.socket(socket.AF_UNIX)
            os.fchmod(listening.fileno(), 0o600)
            listening.bind(path)
        server = await asyncio.start_unix_server(handle, sock=listening)
    except OSError as error:
        report(kinds.NO_CONTROL_SOCKET, cause=error)
    try:
        yield
    finally:
        if server:
            server.close()
            with contextlib.suppress(OSError):
                (folder / SOCKET_NAME).unlink()
