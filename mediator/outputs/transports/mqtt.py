"""MQTT at QoS 1. A packet counts as delivered at its PUBACK."""

import asyncio
import contextlib
import logging
import math
import re
import socket
from typing import TYPE_CHECKING

from mediator.model.identity import Identity
from mediator.model.state import DataSet
from mediator.outputs.errors import BrokenError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.broker import BrokerTransport
from mediator.outputs.transports.tls import Tls, TlsKeys

if TYPE_CHECKING:
    import aiomqtt

_IN_FLIGHT = 100
_PLACEHOLDER = re.compile(r"\{(meter|address|domain|template)\}")


def topic_level(text: str) -> str:
    """Percent-encoded where it could add a level, act as a wildcard or enter `$SYS`."""
    return "".join(
        "".join(f"%{octet:02X}" for octet in c.encode())
        if c in "/+#$%" or not c.isprintable()
        else c
        for c in text
    )


class MqttTransport(BrokerTransport):
    class Keys(BrokerTransport.Keys):
        retain: bool = False

    keys: Keys
    port = 1883
    format = "json"
    default_topic = "tinyipfix/{meter}"
    _client: "aiomqtt.Client | None" = None
    _watcher: asyncio.Task[None] | None = None

    @classmethod
    def topic_mistake(cls, topic: str) -> str | None:
        fixed = _PLACEHOLDER.sub("", topic)
        if "{" in fixed or "}" in fixed:
            return "a topic may use {meter}, {address}, {domain} and {template}, and no other"
        if "+" in fixed or "#" in fixed or not fixed.isprintable() or len(topic) > 1000:
            return "a topic may not hold +, # or control characters, or exceed 1000 characters"
        return None

    async def open(self) -> None:
        import aiomqtt  # noqa: PLC0415

        keys = self.keys
        quiet = logging.getLogger("mediator.mqtt")
        quiet.disabled = True  # every fault reaches the log as the session's cause
        self._client = aiomqtt.Client(
            self.endpoint.host,
            self.endpoint.port or self.port or 0,
            username=keys.username,
            password=keys.password(),
            identifier=keys.client_id,
            tls_context=(keys.tls or Tls()).context() if isinstance(keys, TlsKeys) else None,
            timeout=keys.timeout,
            max_inflight_messages=_IN_FLIGHT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=quiet,
        )
        try:
            await self._client.__aenter__()
        except aiomqtt.MqttError as error:
            raise BrokenError(re.sub(r"^\[(Errno |code:)-?\d+\] ", "", str(error))) from None
        self._watcher = asyncio.create_task(self._watch(self._client))

    async def _watch(self, client: "aiomqtt.Client") -> None:
        """Nothing is subscribed to, but this is how the library tells of a lost connection."""
        with contextlib.suppress(Exception):
            async for _ in client.messages:
                pass
        self.end(BrokenError("the connection to the broker was lost"))

    async def send(self, parcel: Parcel) -> None:
        assert self._client
        for packet, data_set in zip(parcel.packets, parcel.data_sets, strict=False):
            await self.wait_until_below(_IN_FLIGHT)
            publication = self._client.publish(
                self._topic(data_set), packet, qos=1, retain=self.keys.retain, timeout=math.inf
            )
            self.expect(asyncio.create_task(publication))

    def _topic(self, data_set: DataSet) -> str:
        meter, domain, template_id, *_ = data_set
        values = {
            "meter": self.context.directory.describe(meter).name,
            "address": Identity.parse(meter).address,
            "domain": str(domain),
            "template": str(template_id),
        }
        template = self.topic_of(self.endpoint, self.keys)
        return _PLACEHOLDER.sub(lambda match: topic_level(values[match[1]]), template)

    async def release(self) -> None:
        self.acknowledged()
        for task in (self._watcher, *self._pending):
            if task:
                task.cancel()
        if self._client:
            with contextlib.suppress(Exception):
                async with asyncio.timeout(1):
                    await self._client.__aexit__(None, None, None)


class MqttsTransport(MqttTransport):
    class Keys(TlsKeys, MqttTransport.Keys):
        pass

    port = 8883
