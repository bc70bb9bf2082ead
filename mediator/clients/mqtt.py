"""One connection to an MQTT broker, through paho. It is driven from our loop, but for its connecting,
which blocks."""

import asyncio
import contextlib
import math
import socket
import ssl
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

from mediator.system.sockets import Odometer
from mediator.system.worker import Worker

_OLD_CONNACK = b"\x20\2"
_UNSUPPORTED_VERSION, _KEEPALIVE_TIMEOUT = 132, 141
_TURNED_AWAY = "the broker closed the connection at once; check the port, tls.cert and its log"
_REMEDIES = {
    133: "set client_id",
    134: "check the login",
    135: "check the login and the access list",
    149: "raise its limit",
}


class BrokerError(OSError):
    """The text is the cause, for the operator."""


class OldBrokerError(BrokerError):
    """The broker has answered MQTT 5 as one does that knows only 3.1.1."""


class TurnedAwayError(BrokerError):
    """The broker has taken the connection, and never answered. Some do so to a version that they
    do not know."""


class Hello(NamedTuple):
    """All that a connection is made with."""

    host: str
    port: int
    timeout: float
    client_id: str
    username: str | None
    password: str | None
    tls: ssl.SSLContext | None
    will: tuple[str, str] | None = None
    session_expiry: int = 0
    """The broker is to keep the session for so many seconds after the connection has ended."""


class Owner(Protocol):
    def hung_up(self) -> None:
        """The broker has closed a connection that it had accepted."""

    def fell_silent(self) -> None:
        """The broker has not answered a ping."""

    def wrote(self, octets: int) -> None:
        """So many more octets have gone to the socket."""

    def guard(self, call: Callable[[], object]) -> None:
        """Make a call, and end the connection with whatever it raises."""


class Connection:
    """Connects, reads and writes. A subclass publishes or subscribes."""

    _client_type = Client

    def __init__(self, hello: Hello, owner: Owner, *, is_old: bool) -> None:
        """If it `is_old`, it speaks MQTT 3.1.1."""
        self.keepalive = min(60, max(5, math.ceil(2 * hello.timeout)))
        self._hello, self._owner, self._is_old = hello, owner, is_old
        self._loop, self._worker = asyncio.get_running_loop(), Worker("mqtt")
        self._answer: asyncio.Future[BrokerError | None] = self._loop.create_future()
        self._descriptor: int | None = None
        self._odometer = Odometer()
        self._client = client = self._client_type(
            CallbackAPIVersion.VERSION2,
            hello.client_id,
            protocol=MQTTProtocolVersion.MQTTv311 if is_old else MQTTProtocolVersion.MQTTv5,
            clean_session=not hello.session_expiry if is_old else None,
            reconnect_on_failure=False,
        )
        client.connect_timeout = hello.timeout
        if hello.username:
            client.username_pw_set(hello.username, hello.password)
        if hello.tls:
            client.tls_set_context(hello.tls)
        if hello.will:
            client.will_set(*hello.will, 1, True)

    @property
    def is_open(self) -> bool:
        return self._descriptor is not None

    async def open(self) -> None:
        hello = self._hello
        try:
            async with asyncio.timeout(hello.timeout):
                await self._worker.run(self._connect)
                self._watch()
                refusal = await self._answer
        except TimeoutError:
            speech = "MQTT over TLS" if hello.tls else "MQTT"
            cause = f"no answer within {hello.timeout:g} s; is the broker up, and does it speak {speech}?"
            raise (TurnedAwayError if self.is_open else BrokerError)(cause) from None
        if refusal:
            raise refusal

    def _options(self) -> dict[str, Any]:
        """Return further arguments for paho's `connect`."""
        return {}

    def _connect(self) -> None:
        hello = self._hello
        try:
            self._client.connect(hello.host, hello.port, self.keepalive, **self._options())
        except OSError as error:
            # The frames hold the socket of a failed handshake.
            traceback.clear_frames(error.__traceback__)
            raise

    def _watch(self) -> None:
        client = self._client
        sock: Any = client.socket()
        if sock is None:
            raise TurnedAwayError(_TURNED_AWAY)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._descriptor = sock.fileno()
        self._count(sock)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_socket_close = self._on_close
        client.on_socket_register_write = self._want_write
        self._loop.add_reader(sock.fileno(), self._owner.guard, self._read)

    def _read(self) -> None:
        if not (self._answer.done() or self._is_old) and self._is_old_answer():
            self._unwatch()
            self._answer_with(OldBrokerError("the broker does not speak MQTT 5"))
            return
        try:
            self._read_packets()
        except Exception:
            self._unwatch()  # paho cannot go on from here.
            if self._answer.done() or self._is_old:
                self._answer_with(BrokerError("the answer is not MQTT; check the port"))
                raise
            self._answer_with(OldBrokerError("the answer is not MQTT 5; check the port"))

    def _read_packets(self) -> None:
        client = self._client
        client.loop_read()
        # TLS may have decrypted more than paho has read.
        while (sock := client.socket()) and getattr(sock, "pending", int)():
            client.loop_read()

    def _is_old_answer(self) -> bool:
        """Some old brokers accept any version, with a CONNACK that is too short for MQTT 5. paho
        would let that pass. Under TLS the octets cannot be looked at beforehand."""
        sock: Any = self._client.socket()
        with contextlib.suppress(OSError, ValueError):
            return bool(sock.recv(len(_OLD_CONNACK), socket.MSG_PEEK) == _OLD_CONNACK)
        return False

    def _want_write(self, *_: object) -> None:
        if self._descriptor is not None:
            self._loop.add_writer(self._descriptor, self._owner.guard, self._write)

    def _write(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_writer(self._descriptor)
            self._client.loop_write()
            self._count(self._client.socket())
        if self._client.want_write():
            self._want_write()

    def _count(self, sock: Any) -> None:
        if sock:
            self._odometer.look(sock)
        self._owner.wrote(self._odometer.take())

    def _on_close(self, _: object, __: object, sock: Any) -> None:
        self._count(sock)
        self._unwatch()

    def _unwatch(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
        self._descriptor = None

    def _answer_with(self, refusal: BrokerError | None) -> None:
        if not self._answer.done():
            self._answer.set_result(refusal)

    def _on_connect(self, _: object, __: object, flags: Any, code: Any, limits: Any) -> None:
        if code.is_failure:
            kind = OldBrokerError if code.value == _UNSUPPORTED_VERSION else BrokerError
            self._answer_with(kind(f"the broker refused the connection: {with_remedy(code)}"))
            return
        self.keepalive = min(
            self.keepalive, getattr(limits, "ServerKeepAlive", 0) or self.keepalive
        )
        self._accepted(flags, limits)
        self._answer_with(None)

    def _accepted(self, flags: Any, limits: Any) -> None:
        """Take note of what the broker's CONNACK says."""

    def _on_disconnect(self, _: object, __: object, ___: object, code: Any, ____: object) -> None:
        if not self._answer.done():
            self._answer_with(TurnedAwayError(_TURNED_AWAY))
        elif code.value == _KEEPALIVE_TIMEOUT:
            self._owner.fell_silent()
        elif not self._answer.cancelled() and not self._answer.result():
            self._owner.hung_up()

    def close(self) -> None:
        client = self._client
        client.on_connect = client.on_disconnect = client.on_publish = client.on_message = None
        client.on_subscribe = client.on_unsubscribe = None
        with contextlib.suppress(Exception):
            if self.is_open:
                if not self._hello.will:  # Without this goodbye, the broker publishes the will.
                    client.disconnect()
                client.loop_write()
                self._count(client.socket())
        self._unwatch()
        client.on_socket_close = client.on_socket_register_write = None
        self._worker.close(last=lambda: _close(client))  # The worker may still be connecting.


def with_remedy(code: ReasonCode) -> str:
    return f"{code}; {_REMEDIES.get(code.value, 'look at its log')}"


async def connect(
    make: Callable[[bool], Connection], quirks: set[str], broker: object, *, is_retry: bool
) -> bool:
    """Speak MQTT 5, unless the broker knows only 3.1.1, and return whether that is so.

    One that says so is dialled again at once. One that only hangs up may just be in trouble, so
    later attempts take turns, until 3.1.1 has twice worked where 5 had not. `quirks` carries this from
    one attempt to the next. `make` is told whether the connection `is_old`, and its caller must
    close the last one that it has made.
    """
    old, turn, once = (f"{broker} {each}" for each in ("is old", "may be old", "seemed old"))
    if old not in quirks and turn not in quirks:
        connection = make(False)
        try:
            await connection.open()
        except OldBrokerError:
            quirks.add(old)
        except TurnedAwayError:
            if is_retry or connection.is_open:
                quirks.add(turn)
                raise
        else:
            quirks.discard(once)
            return False
        connection.close()
    quirks.discard(turn)
    await make(True).open()
    quirks.add(old if once in quirks or not is_retry else once)
    return True


def _close(client: Client) -> None:
    if sock := client.socket():
        sock.close()
