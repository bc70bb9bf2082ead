"""The admin server in a running daemon: starting it, changing it at a reload, and stopping it."""

import asyncio
import contextlib
import importlib
import socket
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import structlog

from mediator.config.admin import AdminSettings
from mediator.daemon.inputs import ListenError
from mediator.notation.endpoint import Endpoint
from mediator.status.status import Status
from mediator.system.causes import in_words

if TYPE_CHECKING:
    from mediator.admin.server import AdminServer
    from mediator.daemon.past import Past

log = structlog.get_logger()


class Admin:
    """Keeps the admin server as the configuration wants it, which may be not at all."""

    def __init__(self, status: Status, past: Callable[[], "Past"]) -> None:
        self._status, self._past = status, past
        self._server: AdminServer | None = None
        self._url: Endpoint | None = None

    @contextlib.asynccontextmanager
    async def changing(self, settings: AdminSettings | None) -> AsyncIterator[None]:
        """Take up these settings. If this or the block raises ListenError, all is as it was."""
        old, url = self._server, settings.url if settings else None
        moves = url != self._url
        if moves and old:
            await old.stop()
        new = None if moves else old
        try:
            if moves and url:
                await asyncio.to_thread(importlib.import_module, "mediator.admin.server")
                from mediator.admin.api import Api  # noqa: PLC0415  # slow to import
                from mediator.admin.server import AdminServer  # noqa: PLC0415

                new = AdminServer(Api(self._status, self._past), url.host, url.port or 0)
                try:
                    await new.start()
                except OSError as error:
                    raise _cannot_listen(url, error) from None
                log.info("status page and metrics", url=str(replace(url, port=new.port)))
            yield
        except ListenError:
            if moves and new:
                await new.stop()
            if moves and old:
                with contextlib.suppress(OSError):
                    await old.start()
            raise
        self._server, self._url = new, url
        if new and settings:
            new.api.per_meter_metrics = settings.per_meter_metrics
            new.api.reading_metrics = settings.reading_metrics

    async def stop(self) -> None:
        if self._server:
            await self._server.stop()


def rehearse_admin(settings: AdminSettings) -> None:
    """Raises ListenError as a start would, while there is no store yet."""
    try:
        family, *_, address = socket.getaddrinfo(settings.url.host, settings.url.port)[0]
        socket.create_server(address, family=family).close()
    except OSError as error:
        raise _cannot_listen(settings.url, error) from None


def _cannot_listen(url: Endpoint, error: OSError) -> ListenError:
    return ListenError(f"the admin server cannot listen on {url}: {in_words(error)}")
