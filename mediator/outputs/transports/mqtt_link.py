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

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from mediator.outputs.errors import BrokenError, SessionEndedError, VerdictError
from mediator.system.sockets import Odometer
from mediator.system.worker import Worker

_IN_FLIGHT = 100
_OLD_CONNACK = b"\x20\2"
_TOO_LARGE = 149
_UNSUPPORTED_VERSION, _KEEPALIVE_TIMEOUT = 132, 141
_OF_A_MESSAGE = 135, 144, _TOO_LARGE, 153
"""These reasons refuse a topic, a size or a content. Others, such as a quota, may pass."""
_TURNED_AWAY = "the broker closed the connection at once; check the port, tls.cert and its log"
_REMEDIES = {
    133: "set client_id",
    134: "check the login",
    135: "check the login and the access list",
    _TOO_LARGE: "raise its limit",
}


class OldBrokerError(BrokenError):
    """The broker has answered MQTT 5 as one does that knows only 3.1.1."""


class TurnedAwayError(BrokenError):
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
    will: tuple[str, str] | None


class Owner(Protocol):
    def heard(self, topic: str, payload: bytes, is_retained: bool) -> None: ...

    def hung_up(self) -> None:
        """The broker has closed a connection that it had accepted."""

    def wrote(self, octets: int) -> None:
        """So many more octets have gone to the socket."""

    def end(self, cause: SessionEndedError) -> None: ...

    def guard(self, call: Callable[[], object]) -> None:
        """Make a call, and `end` with whatever it raises."""


class Link:
    """Publishes at QoS 1. Only MQTT 5 lets a broker say that it refuses a message, and not just
    acknowledge and drop it."""

    def __init__(self, hello: Hello, owner: Owner, *, is_old: bool) -> None:
        """If it `is_old`, it speaks MQTT 3.1.1."""
        self.keepalive = min(60, max(5, math.ceil(2 * hello.timeout)))
        self.window = _IN_FLIGHT
        """So many messages may be unacknowledged."""
        self.largest = math.inf
        """The broker takes a packet of so many octets."""
        self.unanswered: dict[int, asyncio.Future[None]] = {}
        teach_too_large()
        self._hello, self._owner, self._is_old = hello, owner, is_old
        self._loop, self._worker = asyncio.get_running_loop(), Worker("mqtt")
        self._answer: asyncio.Future[BrokenError | None] = self._loop.create_future()
        self._descriptor: int | None = None
        self._odometer = Odometer()
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            hello.client_id,
            protocol=MQTTProtocolVersion.MQTTv311 if is_old else MQTTProtocolVersion.MQTTv5,
            reconnect_on_failure=False,
        )
        client.connect_timeout, client.max_inflight_messages = hello.timeout, _IN_FLIGHT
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
            raise (TurnedAwayError if self.is_open else BrokenError)(cause) from None
        if refusal:
            raise refusal

    def _connect(self) -> None:
        try:
            self._client.connect(self._hello.host, self._hello.port, self.keepalive)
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
        client.on_connect, client.on_publish = self._on_connect, self._on_publish
        client.on_disconnect, client.on_message = self._on_disconnect, self._on_message
        client.on_socket_close = self._on_close
        client.on_socket_register_write = self._want_write
        self._loop.add_reader(sock.fileno(), self._owner.guard, self._read)

    def _read(self) -> None:
        client = self._client
        if not (self._answer.done() or self._is_old) and self._is_old_answer():
            self._unwatch()
            self._answer_with(OldBrokerError("the broker does not speak MQTT 5"))
            return
        try:
            client.loop_read()
            # TLS may have decrypted more than paho has read.
            while (sock := client.socket()) and getattr(sock, "pending", int)():
                client.loop_read()
        except Exception:
            self._unwatch()  # paho cannot go on from here.
            if self._answer.done() or self._is_old:
                self._answer_with(BrokenError("the answer is not MQTT; check the port"))
                raise
            self._answer_with(OldBrokerError("the answer is not MQTT 5; check the port"))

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

    def _answer_with(self, refusal: BrokenError | None) -> None:
        if not self._answer.done():
            self._answer.set_result(refusal)

    def _on_connect(self, _: object, __: object, ___: object, code: Any, limits: Any) -> None:
        if code.is_failure:
            kind = OldBrokerError if code.value == _UNSUPPORTED_VERSION else BrokenError
            remedy = _REMEDIES.get(code.value, "look at its log")
            self._answer_with(kind(f"the broker refused the connection: {code}; {remedy}"))
            return
        self.window = min(self.window, getattr(limits, "ReceiveMaximum", _IN_FLIGHT))
        self.largest = getattr(limits, "MaximumPacketSize", math.inf)
        self.keepalive = min(
            self.keepalive, getattr(limits, "ServerKeepAlive", 0) or self.keepalive
        )
        self._answer_with(None)

    def _on_publish(self, _: object, __: object, message_id: int, code: Any, ___: object) -> None:
        answer = self.unanswered.pop(message_id, None)
        if answer is None or answer.done():
            return
        if code.is_failure:
            kind = VerdictError if code.value in _OF_A_MESSAGE else BrokenError
            remedy = _REMEDIES.get(code.value, "look at its log")
            answer.set_exception(kind(f"the broker refuses a message: {code}; {remedy}"))
        else:
            answer.set_result(None)

    def _on_message(self, _: object, __: object, message: MQTTMessage) -> None:
        self._owner.heard(message.topic, bytes(message.payload), message.retain)

    def _on_disconnect(self, _: object, __: object, ___: object, code: Any, ____: object) -> None:
        if not self._answer.done():
            self._answer_with(TurnedAwayError(_TURNED_AWAY))
        elif code.value == _KEEPALIVE_TIMEOUT:
            self._owner.end(BrokenError("the broker does not answer"))
        elif not self._answer.cancelled() and not self._answer.result():
            self._owner.hung_up()

    def subscribe(self, *topics: str) -> None:
        self._client.subscribe([(each, 0) for each in topics])

    def is_too_large(self, topic: str, payload: bytes) -> bool:
        """Tell whether the broker has said that it would hang up at this message."""
        return self.largest < math.inf and self.size_of(topic, payload) > self.largest

    def size_of(self, topic: str, payload: bytes) -> int:
        """Return the octets of a message's packet (MQTT 5 section 3.3)."""
        rest = 2 + len(topic.encode()) + 2 + (not self._is_old) + len(payload)
        return 1 + math.ceil(rest.bit_length() / 7) + rest

    def publish(self, topic: str, payload: bytes, retain: bool) -> asyncio.Future[None]:
        """Return the broker's answer to come. It fails if the broker refuses the message."""
        self._odometer.expect(self.size_of(topic, payload))
        message = self._client.publish(topic, payload, 1, retain)
        return self.unanswered.setdefault(message.mid, self._loop.create_future())

    def keep_alive(self) -> None:
        self._owner.guard(self._client.loop_misc)

    def close(self) -> None:
        client = self._client
        client.on_connect = client.on_publish = client.on_disconnect = client.on_message = None
        with contextlib.suppress(Exception):
            if self.is_open:
                if not self._hello.will:  # Without this goodbye, the broker publishes the will.
                    client.disconnect()
                client.loop_write()
                self._count(client.socket())
        self._unwatch()
        client.on_socket_close = client.on_socket_register_write = None
        self._worker.close(last=lambda: _close(client))  # The worker may still be connecting.


def teach_too_large() -> None:
    """Mosquitto gives this reason in a PUBACK, where MQTT 5 does not allow it. Unless it is in paho's
    table, paho takes the packet for malformed and hangs up."""
    packets = ReasonCode.names[_TOO_LARGE]["Packet too large"]
    if PacketTypes.PUBACK not in packets:
        packets.append(PacketTypes.PUBACK)


def _close(client: Client) -> None:
    if sock := client.socket():
        sock.close()
