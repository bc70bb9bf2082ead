"""A connection to an MQTT broker that publishes."""

import asyncio
import math
from typing import Any, Protocol

from paho.mqtt.client import MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from mediator.clients.mqtt import Connection, Hello, Owner, with_remedy
from mediator.outputs.errors import BrokenError, VerdictError

_IN_FLIGHT = 100
_TOO_LARGE = 149
_OF_A_MESSAGE = 135, 144, _TOO_LARGE, 153
"""These reasons refuse a topic, a size or a content. Others, such as a quota, may pass."""


class Publisher(Owner, Protocol):
    def heard(self, topic: str, payload: bytes, is_retained: bool) -> None: ...


class Link(Connection):
    """Publishes at QoS 1. Only MQTT 5 lets a broker say that it refuses a message, and not just
    acknowledge and drop it."""

    _owner: Publisher

    def __init__(self, hello: Hello, owner: Publisher, *, is_old: bool) -> None:
        super().__init__(hello, owner, is_old=is_old)
        self.window = _IN_FLIGHT
        """So many messages may be unacknowledged."""
        self.largest = math.inf
        """The broker takes a packet of so many octets."""
        self.unanswered: dict[int, asyncio.Future[None]] = {}
        teach_too_large()
        self._client.max_inflight_messages = _IN_FLIGHT
        self._client.on_publish, self._client.on_message = self._on_publish, self._on_message

    def _accepted(self, flags: Any, limits: Any) -> None:
        self.window = min(self.window, getattr(limits, "ReceiveMaximum", _IN_FLIGHT))
        self.largest = getattr(limits, "MaximumPacketSize", math.inf)

    def _on_publish(self, _: object, __: object, message_id: int, code: Any, ___: object) -> None:
        answer = self.unanswered.pop(message_id, None)
        if answer is None or answer.done():
            return
        if code.is_failure:
            kind = VerdictError if code.value in _OF_A_MESSAGE else BrokenError
            answer.set_exception(kind(f"the broker refuses a message: {with_remedy(code)}"))
        else:
            answer.set_result(None)

    def _on_message(self, _: object, __: object, message: MQTTMessage) -> None:
        self._owner.heard(message.topic, bytes(message.payload), message.retain)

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


def teach_too_large() -> None:
    """Mosquitto gives this reason in a PUBACK, where MQTT 5 does not allow it. Unless it is in paho's
    table, paho takes the packet for malformed and hangs up."""
    packets = ReasonCode.names[_TOO_LARGE]["Packet too large"]
    if PacketTypes.PUBACK not in packets:
        packets.append(PacketTypes.PUBACK)
