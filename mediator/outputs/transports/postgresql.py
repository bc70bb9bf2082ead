"""A PostgreSQL table with one row for each record and reading. A row that comes again replaces itself."""

import asyncio
import importlib
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator

from mediator.clients.login import LoginKeys
from mediator.clients.tls import Tls, current
from mediator.notation.endpoint import NO_PASSWORD, Endpoint
from mediator.notation.keys import Remark
from mediator.notation.text import has_controls
from mediator.outputs.errors import VerdictError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.base import Transport
from mediator.outputs.transports.tls import TlsKeys
from mediator.system.worker import Worker

if TYPE_CHECKING:
    from mediator.outputs.transports.postgresql_link import Link

_LONGEST_NAME = 63
_SSL_MODES = ("disable", "require", "verify-ca", "verify-full")
"""All but the first mean the same here, since a certificate is always verified."""


def _name(text: str) -> str:
    """PostgreSQL would cut a longer one short."""
    if has_controls(text) or not 0 < len(text.encode(errors="replace")) <= _LONGEST_NAME:
        raise ValueError(f"this must have 1 to {_LONGEST_NAME} octets, and no control characters")
    return text


class PostgresTransport(Transport):
    """Inserts each parcel with one statement. A thread has the connection, since the driver blocks."""

    class Keys(TlsKeys, LoginKeys):
        table: Annotated[str, AfterValidator(_name)] = "readings"
        """It is made if it is not there."""
        table_schema: Annotated[str, AfterValidator(_name)] | None = None
        """Default: as the user's search path has it."""

        def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
            """The user may be in the URL, so the transport checks that there is one."""
            return (each for each in super().mistakes(schemes) if each[0] != "username")

        def warnings(self) -> Iterator[Remark]:
            yield from super().warnings()
            if "." in self.table and not self.table_schema:
                yield (
                    "table",
                    "the dot is a part of the table's name; for a schema, use table_schema",
                )

    keys: Keys
    port = 5432
    format = "postgresql"
    has_one_format = standalone = True
    reconnect = 5
    _link: "Link | None" = None
    _worker: Worker | None = None

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        options, found = endpoint.options, []
        if "password" in options or endpoint.may_hold_login:
            return [("url", NO_PASSWORD)]
        if (
            options.keys() - {"sslmode", "host"}
            or options.get("sslmode", "require") not in _SSL_MODES
        ):
            modes = ", ".join(_SSL_MODES)
            found.append(
                ("url", f"after the ? there may be only host, or sslmode as one of {modes}")
            )
        has_socket = options.get("host", "").startswith("/") and not endpoint.host
        is_placed = has_socket or (endpoint.host and "host" not in options)
        if not is_placed or endpoint.port == 0 or has_controls(endpoint.path):
            forms = "postgresql://host/database, or postgresql:///database?host=/run/postgresql"
            found.append(("url", f"this must be like {forms}"))
        if not (endpoint.user or keys.username):
            found.append(("url", "name the user, in the URL or with username"))
        elif endpoint.user and keys.username not in (None, endpoint.user):
            found.append(("username", "the URL names another user"))
        if keys.tls and (options.get("sslmode") == "disable" or has_socket):
            found.append(("tls", "this URL is for a connection without TLS"))
        return found

    async def open(self) -> None:
        self._worker, endpoint, keys = Worker("postgresql"), self.endpoint, self.keys
        module = await self._worker.run(importlib.import_module, f"{__name__}_link")
        usual = "disable" if endpoint.is_loopback and not keys.tls else "require"
        is_plain = not endpoint.host or endpoint.options.get("sslmode", usual) == "disable"
        self._link = link = module.Link(
            replace(endpoint, user=endpoint.user or keys.username or ""),
            module.Table(keys.table, keys.table_schema),
            keys.timeout,
        )
        context = None if is_plain else await current(Tls.context, keys.tls)
        password = await self._worker.run(keys.password)
        await self._worker.run(link.open, password, context, keys.tls and keys.tls.server_name)
        self.context.sent_octets += link.odometer.take()

    async def send(self, parcel: Parcel) -> None:
        """A row that is refused is skipped if another of its record is taken. That shows that the
        fault is the row's, and not the table's. For a whole record, the output finds that out."""
        assert self._worker and self._link
        link, packets = self._link, [each.decode() for each in parcel.packets]
        link.odometer.expect(sum(map(len, parcel.packets)))
        refused = await self._worker.run(link.insert, packets, self.context.is_resending)
        self.context.sent_octets += link.odometer.take()
        for index, refusal in sorted(refused.items()):
            if not refusal.taken:
                self.sent += index
                raise VerdictError(f"the database refuses a record: {refusal.cause}")
            cause = f"the database refuses its {', '.join(refusal.readings)}: {refusal.cause}"
            self.context.skip(parcel.data_sets[index].meter, 1, cause)
        self.sent += len(packets)

    def acknowledged(self) -> int:
        return self.sent

    async def outlives_refusal(self) -> bool:
        return True

    async def release(self) -> None:
        if not self._worker:
            return
        if self._link and self._worker.busy_for:
            self._link.interrupt()
        closing = self._link and asyncio.ensure_future(self._worker.run(self._link.close))
        try:
            if closing:  # The process must not end while the thread is inside OpenSSL.
                await asyncio.wait([closing], timeout=1)
        finally:
            if self._link:
                self.context.sent_octets += self._link.odometer.take()
            self._worker.close()
