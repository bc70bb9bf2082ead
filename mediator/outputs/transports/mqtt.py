"""MQTT at QoS 1. A packet counts as delivered at its PUBACK."""

import asyncio
import hashlib
import math
import re
import socket
import time
import traceback
from collections import deque
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from mediator.model.state import DataSet
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.notation.text import percent_encoded
from mediator.outputs.errors import BrokenError, RefusalError
from mediator.outputs.home_assistant.announcer import Announcer
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.broker import BrokerTransport
from mediator.outputs.transports.tls import Tls, TlsKeys
from mediator.system.worker import Worker

if TYPE_CHECKING:
    from paho.mqtt.client import Client

_IN_FLIGHT = 100
_KEEPALIVE_TIMEOUT = 141
_LOST = "the broker closed the connection; it may have stopped, or met another client with this ID"
_TURNED_AWAY = "the broker closed the connection at once; check the port, tls.cert and its log"
_REMEDIES = {
    133: "set client_id",
    134: "check the login",
    135: "check the login and the access list",
}
"""These say what to try, by the reason code of a refused connection."""
_PLACEHOLDER = re.compile(r"\{(meter|address|domain|template)\}")


def topic_level(text: str) -> str:
    """Percent-encode text where it could add a level, act as a wildcard or enter `$SYS`."""
    return percent_encoded(text, "/+#$%")


class MqttTransport(BrokerTransport):
    """Publishes each packet as a message, through paho. It also carries Home Assistant's
    announcements."""

    class Keys(BrokerTransport.Keys):
        retain: bool = False
        home_assistant: bool = False
        """Also make each meter a device in Home Assistant."""
        discovery_prefix: str = "homeassistant"
        """As Home Assistant's MQTT integration has it."""

        def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
            yield from super().mistakes(schemes)
            if not re.fullmatch(r"[\w.-]{1,100}(/[\w.-]{1,100}){0,5}", self.discovery_prefix):
                yield "discovery_prefix", "this must be the start of a topic, such as homeassistant"

    keys: Keys
    port = 1883
    format = "json"
    default_topic = "tinyipfix/{meter}"
    _client: "Client | None" = None
    _worker: Worker | None = None
    _descriptor: int | None = None
    _announcer: Announcer | None = None
    _announcing: asyncio.Task[None] | None = None

    @classmethod
    def topic_mistake(cls, topic: str) -> str | None:
        fixed = _PLACEHOLDER.sub("", topic)
        if "{" in fixed or "}" in fixed:
            return "a topic may use {meter}, {address}, {domain} and {template}, and no other"
        if "+" in fixed or "#" in fixed or not fixed.isprintable() or len(topic) > 1000:
            return "a topic may not hold +, # or control characters, or exceed 1000 characters"
        return None

    @classmethod
    def warnings(cls, endpoint: Endpoint, keys: Any) -> Iterator[Remark]:
        if cls.topic_of(endpoint, keys).startswith("$"):
            text = (
                "a topic that starts with $ is the broker's own; it may acknowledge and drop these"
            )
            yield "topic" if keys.topic else "url", text

    def _client_id(self) -> str:
        """Return an ID of 23 letters and digits, which every broker must take."""
        own = f"{self.context.identity} {self.endpoint.in_full}".encode()
        return self.keys.client_id or "tinyipfix" + hashlib.blake2s(own, digest_size=7).hexdigest()

    async def open(self) -> None:
        """paho is driven from our loop, but for its connecting, which blocks."""
        from paho.mqtt.client import Client  # noqa: PLC0415
        from paho.mqtt.enums import CallbackAPIVersion  # noqa: PLC0415

        keys, self._loop = self.keys, asyncio.get_running_loop()
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, self._client_id(), reconnect_on_failure=False
        )
        client.connect_timeout, client.max_inflight_messages = keys.timeout, _IN_FLIGHT
        if keys.username:
            client.username_pw_set(keys.username, keys.password())
        if isinstance(keys, TlsKeys):
            client.tls_set_context((keys.tls or Tls()).context())
        if keys.home_assistant and (present := self.context.gateway.present):
            self._announcer = Announcer(keys.discovery_prefix, self.context, present, self._retain)
            client.will_set(*self._announcer.will, 1, True)
        self._keepalive = min(60, max(5, math.ceil(2 * keys.timeout)))
        self._by_id: dict[int, asyncio.Future[None]] = {}
        self._worker, self._is_accepted = Worker("mqtt"), False
        try:
            async with asyncio.timeout(keys.timeout):
                await self._worker.run(self._connect, client)
                self._watch(client)
                while not self._is_accepted:
                    await asyncio.sleep(0.002)
                    if self.ended:
                        raise self.ended
        except TimeoutError:
            speech = "MQTT over TLS" if isinstance(keys, TlsKeys) else "MQTT"
            cause = f"no answer within {keys.timeout:g} s; is the broker up, and does it speak {speech}?"
            raise BrokenError(cause) from None
        if self._announcer:
            self._announce(client, self._announcer)

    def _announce(self, client: "Client", announcer: Announcer) -> None:
        def ended(task: asyncio.Task[None]) -> None:
            if not task.cancelled():
                self.end(
                    BrokenError(f"announcing met a bug; please report it: {task.exception()!r}")
                )

        client.on_message = lambda _, __, m: announcer.heard(m.topic, bytes(m.payload), m.retain)
        client.subscribe([(topic, 0) for topic in announcer.subscriptions])
        self._retained: deque[asyncio.Future[None]] = deque()
        self._announcing = asyncio.create_task(announcer.run())
        self._announcing.add_done_callback(ended)

    async def _retain(self, topic: str, payload: str) -> None:
        """It is no packet: the next session makes up for one that is lost."""
        self._retained.append(self._publish(topic, payload.encode(), True))
        if len(self._retained) > _IN_FLIGHT // 2:
            await self._retained.popleft()

    def _publish(self, topic: str, payload: bytes, retain: bool) -> asyncio.Future[None]:
        assert self._client
        message = self._client.publish(topic, payload, 1, retain)
        return self._by_id.setdefault(message.mid, self._loop.create_future())

    def _connect(self, client: "Client") -> None:
        try:
            client.connect(self.endpoint.host, self.endpoint.port or 0, self._keepalive)
        except OSError as error:
            # The frames hold the socket of a failed handshake.
            traceback.clear_frames(error.__traceback__)
            raise

    def _watch(self, client: "Client") -> None:
        sock: Any = client.socket()
        if sock is None:
            raise BrokenError(_TURNED_AWAY)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._descriptor = descriptor = sock.fileno()

        def read() -> None:
            client.loop_read()
            # TLS may have decrypted more than paho has read.
            while client.socket() and getattr(sock, "pending", int)():
                client.loop_read()

        def write() -> None:
            self._loop.remove_writer(descriptor)
            client.loop_write()
            if client.socket() and client.want_write():
                self._loop.add_writer(descriptor, write)

        client.on_connect, client.on_publish = self._on_connect, self._on_publish
        client.on_disconnect = self._on_disconnect
        client.on_socket_close = lambda *_: self._unwatch()
        client.on_socket_register_write = lambda *_: self._loop.add_writer(descriptor, write)
        self._loop.add_reader(descriptor, read)
        self.check_at = time.monotonic() + self._keepalive / 2

    def _unwatch(self) -> None:
        if self._descriptor is not None:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
        self._descriptor = None

    def _on_connect(self, _: object, __: object, ___: object, code: Any, ____: object) -> None:
        self._is_accepted = not code.is_failure
        if code.is_failure:
            remedy = _REMEDIES.get(code.value, "look at its log")
            self.end(BrokenError(f"the broker refused the connection: {code}; {remedy}"))

    def _on_publish(self, _: object, __: object, message_id: int, *___: object) -> None:
        if (acknowledgement := self._by_id.pop(message_id, None)) and not acknowledgement.done():
            acknowledgement.set_result(None)

    def _on_disconnect(self, _: object, __: object, ___: object, code: Any, ____: object) -> None:
        """MQTT 3.1.1 has no other way to refuse a message."""
        if not self._is_accepted:
            self.end(BrokenError(_TURNED_AWAY))
        elif code.value == _KEEPALIVE_TIMEOUT:
            self.end(BrokenError("the broker does not answer"))
        elif self._by_id:
            self.end(RefusalError(f"{_LOST}, or it refuses a message, as for its size"))
        else:
            self.end(BrokenError(_LOST))

    def check(self) -> None:
        if self._client and self.check_at and (now := time.monotonic()) >= self.check_at:
            self.check_at = now + self._keepalive / 2
            self._client.loop_misc()
        super().check()

    async def send(self, parcel: Parcel) -> None:
        if self._announcer:
            self._announcer.note(each.meter for each in parcel.data_sets)
        for packet, data_set in zip(parcel.packets, parcel.data_sets, strict=False):
            await self.wait_until_below(_IN_FLIGHT)
            self.check()
            self.expect(self._publish(self._topic(data_set), packet, self.keys.retain))

    def _topic(self, data_set: DataSet) -> str:
        meter = data_set.meter
        values = {
            "meter": self.context.directory.describe(meter).name,
            "address": meter.address,
            "domain": str(data_set.domain),
            "template": str(data_set.template_id),
        }
        template = self.topic_of(self.endpoint, self.keys)
        return _PLACEHOLDER.sub(lambda match: topic_level(values[match[1]]), template)

    async def release(self) -> None:
        client, self._client = self._client, None
        if self._announcing:
            self._announcing.cancel()
        if client and self._descriptor is not None:
            if not self._announcer:  # Without this goodbye, the broker publishes the last will.
                client.disconnect()
            client.loop_write()
            self._unwatch()
        if client and self._worker:  # The worker may still be connecting.
            self._worker.close(last=lambda: _close(client))


def _close(client: "Client") -> None:
    if sock := client.socket():
        sock.close()


class MqttsTransport(MqttTransport):
    class Keys(TlsKeys, MqttTransport.Keys):
        pass

    port = 8883
