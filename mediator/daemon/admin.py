"""The admin server in a running daemon: starting it, changing it at a reload, and stopping it."""

import contextlib
import socket
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import structlog

from mediator.config.admin import AdminSettings
from mediator.daemon.inputs import ListenError
from mediator.notation.endpoint import Endpoint
from mediator.status.status import Status
from mediator.system.causes import in_words
from mediator.system.worker import in_thread
from mediator.trouble.process import report

if TYPE_CHECKING:
    from mediator.admin.access import Access
    from mediator.admin.server import AdminServer
    from mediator.daemon.past import Past

log = structlog.get_logger()


class Plan(NamedTuple):
    """The server's settings, with what has been read from the files that they name."""

    settings: AdminSettings
    access: "Access"


async def plan_admin(settings: AdminSettings | None) -> Plan | None:
    """Do all that needs the disk, and change nothing. Raises ListenError."""
    return await in_thread(_plan, settings) if settings else None


def _plan(settings: AdminSettings) -> Plan:
    # These are slow to import, so a daemon without the server goes without them.
    import mediator.admin.server  # noqa: F401, PLC0415
    from mediator.daemon.admin_access import read_access  # noqa: PLC0415

    try:
        return Plan(settings, read_access(settings))
    except OSError as error:
        what = "its password or certificate"
        raise ListenError(f"the admin server cannot read {what}: {in_words(error)}") from None


class Admin:
    """Keeps the admin server as the configuration wants it, which may be not at all."""

    def __init__(self, status: Status, past: Callable[[], "Past"]) -> None:
        self._status, self._past = status, past
        self._server: AdminServer | None = None
        self._url: Endpoint | None = None

    @contextlib.asynccontextmanager
    async def changing(self, plan: Plan | None) -> AsyncIterator[None]:
        """Follow a plan. If this or the block raises ListenError, all is as it was."""
        old, url = self._server, plan.settings.url if plan else None
        moves = _place(url) != _place(self._url)
        if moves and old:
            await old.stop()
        new = None if moves else old
        try:
            if moves and plan:
                new = await self._start(plan)
            yield
        except ListenError:
            if moves and new:
                await new.stop()
            if moves and old:
                with contextlib.suppress(OSError):
                    await old.start()
            raise
        if new and plan:
            new.change_access(plan.access)
            new.api.per_meter_metrics = plan.settings.per_meter_metrics
            new.api.reading_metrics = plan.settings.reading_metrics
        if new and url and url != self._url:
            log.info("status page and metrics", url=str(replace(url, port=new.port)))
        self._server, self._url = new, url

    async def _start(self, plan: Plan) -> "AdminServer":
        # Making the plan has imported these, in a thread.
        from mediator.admin.api import Api  # noqa: PLC0415
        from mediator.admin.server import AdminServer  # noqa: PLC0415

        url = plan.settings.url
        api = Api(self._status, self._past)
        server = AdminServer(api, url.host, url.port or 0, plan.access, report)
        try:
            await server.start()
        except OSError as error:
            await server.stop()
            raise _cannot_listen(url, error) from None
        return server

    async def stop(self) -> None:
        if self._server:
            await self._server.stop()


def rehearse_admin(settings: AdminSettings) -> None:
    """Raises ListenError as a start would, while there is no store yet."""
    _plan(settings)
    try:
        family, *_, address = socket.getaddrinfo(settings.url.host, settings.url.port)[0]
        socket.create_server(address, family=family).close()
    except OSError as error:
        raise _cannot_listen(settings.url, error) from None


def _place(url: Endpoint | None) -> tuple[str, int | None] | None:
    """The server keeps its socket when only the scheme changes."""
    return (url.host, url.port) if url else None


def _cannot_listen(url: Endpoint, error: OSError) -> ListenError:
    return ListenError(f"the admin server cannot listen on {url}: {in_words(error)}")
