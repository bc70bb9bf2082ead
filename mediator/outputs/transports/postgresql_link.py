"""The connection to PostgreSQL, through pg8000. Every call blocks, except `interrupt`.

A timeout ruins the connection, and the statement may still commit. That does no harm, since the next
session's rows replace what is there.
"""

import contextlib
import json
import socket
import ssl
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pg8000.native import Connection, DatabaseError, InterfaceError

from mediator.notation.endpoint import Endpoint
from mediator.outputs.errors import BrokenError
from mediator.outputs.transports.tls import refused_certificate
from mediator.system.causes import in_words
from mediator.system.sockets import Odometer

_COLUMNS = {
    "time": "timestamptz NOT NULL",
    "meter": "text NOT NULL",
    "address": "text NOT NULL",
    "reading": "text NOT NULL",
    "value": "double precision NOT NULL",
    "unit": "text",
    "id": "text NOT NULL",
    "tags": "jsonb NOT NULL",
}
_KEY = ("id", "reading")
_OF_A_ROW = ("21", "22", "23", "44", "54", "P0")
"""These classes of error are for a repeat, a value, a constraint, a view, a size and a trigger."""
_NO_PRIVILEGE, _NO_SCHEMA = "42501", "3F000"
_MISFITS = ("42703", "42P10", "42804", "42883", "42809")
"""The table lacks a column or the key, has another type, or is no table."""


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class Table(NamedTuple):
    name: str
    schema: str | None

    def __str__(self) -> str:
        return ".".join(_quoted(each) for each in (self.schema, self.name) if each)

    @property
    def creation(self) -> str:
        columns = ", ".join(f"{name} {kind}" for name, kind in _COLUMNS.items())
        return (
            f"CREATE TABLE {self} ({columns}, PRIMARY KEY ({', '.join(_KEY)})); "
            f"CREATE INDEX ON {self} (meter, reading, time);"
        )

    def for_administrator(self, user: str, *, is_missing: bool) -> str:
        steps, user = [], _quoted(user)
        if schema := self.schema and _quoted(self.schema):
            steps.append(f"CREATE SCHEMA IF NOT EXISTS {schema};")
            steps.append(f"GRANT USAGE ON SCHEMA {schema} TO {user};")
        if is_missing:
            steps.append(self.creation)
        return " ".join([*steps, f"GRANT SELECT, INSERT, UPDATE, DELETE ON {self} TO {user};"])

    @property
    def insertion(self) -> str:
        """A row that is as it was is left alone, so that a resend does not bloat the table."""
        types = ", ".join(
            f"{name} {kind.removesuffix(' NOT NULL')}" for name, kind in _COLUMNS.items()
        )
        rest = [name for name in _COLUMNS if name not in _KEY]
        old, new = (", ".join(f"{row}.{name}" for name in rest) for row in ("stored", "excluded"))
        return (
            f"INSERT INTO {self} AS stored ({', '.join(_COLUMNS)}) "
            f"SELECT * FROM json_to_recordset(CAST(:rows AS json)) AS sent ({types}) "
            "WHERE reading IS NOT NULL "
            f"ON CONFLICT ({', '.join(_KEY)}) DO UPDATE SET ({', '.join(rest)}) = ({new}) "
            f"WHERE ({old}) IS DISTINCT FROM ({new})"
        )

    @property
    def pruning(self) -> str:
        """This deletes the readings that records no longer give, as after one was renamed."""
        return (
            f"DELETE FROM {self} AS stored USING "
            "(SELECT id, array_remove(array_agg(reading), NULL) AS readings FROM "
            "json_to_recordset(CAST(:rows AS json)) AS sent (id text, reading text) GROUP BY id) AS sent "
            "WHERE stored.id = sent.id AND stored.reading <> ALL (sent.readings)"
        )


class Refusal(NamedTuple):
    """The rows of one record that the database will not take."""

    readings: list[str]
    cause: str
    taken: list[str]
    """These are its other rows."""


def _fields(error: Exception) -> dict[str, str]:
    return error.args[0] if error.args and isinstance(error.args[0], dict) else {"M": str(error)}


def _cause(error: Exception) -> str:
    fields = _fields(error)
    return f"{fields.get('M', ''):.300}" + (f" ({fields['C']})" if "C" in fields else "")


def _array(rows: Sequence[str]) -> str:
    return "[" + ",".join(rows).replace("\n", ",") + "]"


class Link:
    """Its methods raise BrokenError when the connection is of no more use."""

    def __init__(self, endpoint: Endpoint, table: Table, timeout: float) -> None:
        self._endpoint, self._table, self._timeout = endpoint, table, timeout
        self._connection: Any = None
        self._twin: socket.socket | None = None
        """This is a second handle on the socket, since TLS takes the first away."""
        self._is_interrupted, self._is_missing = False, True
        self.odometer = Odometer()

    @contextlib.contextmanager
    def _in_words(self) -> Iterator[None]:
        try:
            yield
        except ssl.SSLCertVerificationError as error:
            raise refused_certificate(error.verify_message) from None
        except (DatabaseError, InterfaceError, OSError) as error:
            raise BrokenError(self._explained(error)) from None
        except (KeyError, ValueError, MemoryError):  # pg8000 believes any length that it is told.
            raise BrokenError("what answers is not PostgreSQL; check the port") from None
        finally:
            if self._twin:
                self.odometer.look(self._twin)

    def _explained(self, error: Exception) -> str:
        code, inner = _fields(error).get("C"), error.__cause__ or error
        if self._connection and code in (_NO_PRIVILEGE, _NO_SCHEMA):
            steps = self._table.for_administrator(self._endpoint.user, is_missing=self._is_missing)
            return f"{_cause(error)}; have an administrator run: {steps}"
        if code in _MISFITS:
            return f"{_cause(error)}; choose another table, or make it so: {self._table.creation}"
        if code:
            return _cause(error)
        if isinstance(inner, TimeoutError):
            return f"the database has not answered for {self._timeout:g} s"
        if str(error) == "Server refuses SSL":
            remedy = "turn that on, or add ?sslmode=disable on a network that you trust"
            return f"the server offers no TLS; {remedy}"
        if str(inner) == "network error":
            return "the server has closed the connection"
        return in_words(inner)

    def open(
        self, password: str | None, tls: ssl.SSLContext | None, server_name: str | None
    ) -> None:
        endpoint, table = self._endpoint, self._table
        with self._in_words(), contextlib.closing(self._dial()) as sock:
            self._twin = sock.dup()
            if self._is_interrupted:
                return
            self._connection = connection = Connection(
                endpoint.user,
                host=server_name or endpoint.host.partition("%")[0],
                database=endpoint.path.removeprefix("/") or None,
                password=password,
                ssl_context=tls or False,  # With None or True, any certificate would be taken.
                application_name="tinyipfix-mediator",
                sock=sock.dup(),
            )
            connection.run("SET client_encoding = 'UTF8'")
            ((self._is_missing,),) = connection.run(
                "SELECT to_regclass(:name) IS NULL", name=str(table)
            )
            if self._is_missing:
                connection.run(table.creation)
            self._insert = connection.prepare(table.insertion)
            # This shows that the table fits, and that we may write to it.
            self._insert.run(rows="[]")
            query = "SELECT has_table_privilege(:name, 'DELETE')"
            ((may_delete,),) = connection.run(query, name=str(table))
            self._prune = connection.prepare(table.pruning) if may_delete else None

    def _dial(self) -> socket.socket:
        endpoint = self._endpoint
        if endpoint.host:
            sock = socket.create_connection((endpoint.host, endpoint.port or 0), self._timeout)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return sock
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(self._timeout)
            sock.connect(f"{endpoint.options['host']}/.s.PGSQL.{endpoint.port}")
            return sock.dup()

    def insert(self, packets: Sequence[str], is_resend: bool) -> dict[int, Refusal]:
        """Return what was refused, by the packets' indexes. All is stored up to the first packet
        that is refused whole."""
        refused: dict[int, Refusal] = {}
        with self._in_words():
            is_through = self._insert_some(packets, range(len(packets)), refused)
            reached = packets if is_through else packets[: max(refused)]
            # An old value must not stay in the place of a corrected one that is refused.
            others = [row for each in refused.values() for row in each.taken]
            taken = [each for at, each in enumerate(reached) if at not in refused] + others
            if is_resend and self._prune and taken:
                self._try(self._prune, taken)
        return refused

    def _insert_some(
        self, packets: Sequence[str], some: range, refused: dict[int, Refusal]
    ) -> bool:
        """Halve what is refused, down to single rows. Return whether to go on."""
        if not self._try(self._insert, packets[some.start : some.stop]):
            return True
        if len(some) > 1:
            halves = some[: len(some) // 2], some[len(some) // 2 :]
            return all(self._insert_some(packets, half, refused) for half in halves)
        rows = packets[some.start].split("\n")
        causes = {row: self._try(self._insert, [row]) for row in rows}
        taken = [row for row, cause in causes.items() if not cause]
        if bad := {json.loads(row)["reading"]: cause for row, cause in causes.items() if cause}:
            refused[some.start] = Refusal([*bad], next(iter(bad.values())), taken)
        return bool(taken)

    @staticmethod
    def _try(statement: Any, rows: Sequence[str]) -> str | None:
        """Return the cause if some row is refused, and then none is stored."""
        try:
            statement.run(rows=_array(rows))
        except DatabaseError as error:
            if not _fields(error).get("C", "").startswith(_OF_A_ROW):
                raise
            return _cause(error)
        return None

    def interrupt(self) -> None:
        """End the call that another thread is making."""
        self._is_interrupted = True
        if twin := self._twin:
            with contextlib.suppress(OSError):
                twin.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        if self._connection:
            with contextlib.suppress(Exception):
                self._connection.close()
        if self._twin:
            self.odometer.look(self._twin)
            self.interrupt()
            self._twin.close()
