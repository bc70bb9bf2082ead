"""A connection to an MQTT broker that subscribes, and acknowledges only when it is told to."""

import contextlib
import ssl
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from paho.mqtt.client import Client
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from mediator.clients.mqtt import Connection, Hello, Owner, with_remedy
from mediator.wire.mqtt import PING, PING_ANSWER, Publication, Splitter, acknowledgement

WINDOW = 2000
"""A broker of MQTT 5 may send so many messages before it waits for an acknowledgement."""

_READ = 64 * 1024
"""This is more than a TLS record, so nothing is left decrypted and unread."""


class Subscriber(Owner, Protocol):
    def heard(self, messages: Sequence[Publication]) -> None: ...

    def subscribed(self, refusals: Sequence[str], is_lossy: bool) -> None:
        """The broker has answered a subscription. If it `is_lossy`, it gives only QoS 0."""


class FedClient(Client):
    """A paho client that reads only the packets that it is fed."""

    fed = b""
    is_at_end = False

    def _sock_recv(self, bufsize: int) -> bytes:
        if not (self.fed or self.is_at_end):
            raise BlockingIOError
        octets, self.fed = self.fed[:bufsize], self.fed[bufsize:]
        return octets

    def send_packets(self, octets: bytes) -> None:
        """Write many acknowledgements with one call to the system."""
        self._packet_queue(octets[0], octets, 0, 0)


class Link(Connection):
    """Reads the socket itself, and leaves to paho all but messages and pings.

    paho would gather a message of any size in memory, and it takes a broker for dead while we choose
    not to read.
    """

    _client_type = FedClient
    _client: FedClient
    _owner: Subscriber

    def __init__(self, hello: Hello, owner: Subscriber, *, is_old: bool) -> None:
        super().__init__(hello, owner, is_old=is_old)
        self.has_session = False
        """The broker has kept the session of an earlier connection."""
        self._splitter = Splitter(has_properties=not is_old)
        self._is_reading = True
        self._heard_at = time.monotonic()
        self._at_answers: deque[Callable[[], object]] = deque()
        """There is one of these for each ping that is not yet answered."""
        self._filters: Sequence[str] = ()
        self._client.on_subscribe = self._on_subscribe

    def _options(self) -> dict[str, Any]:
        if self._is_old:
            return {}
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = self._hello.session_expiry
        properties.ReceiveMaximum = WINDOW
        return {"clean_start": False, "properties": properties}

    def _accepted(self, flags: Any, limits: Any) -> None:
        self.has_session = flags.session_present

    def _read_packets(self) -> None:
        client, octets = self._client, b""
        sock: Any = client.socket()
        with contextlib.suppress(OSError):  # Any other error is the connection's end.
            try:
                octets = sock.recv(_READ)
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
                return
        if not octets:
            client.is_at_end = True
            client.loop_read()
            return
        self._heard_at, messages = time.monotonic(), []
        for packet in self._splitter.feed(octets):
            if isinstance(packet, Publication):
                messages.append(packet)
            elif packet == PING_ANSWER and self._at_answers:
                self._at_answers.popleft()()
            else:
                client.fed = packet
                client.loop_read()
        if messages:
            self._owner.heard(messages)

    def read(self, is_wanted: bool) -> None:
        """Stop reading, so that the broker must keep what comes, or go on."""
        if self._descriptor is None or is_wanted == self._is_reading:
            return
        self._is_reading, self._heard_at = is_wanted, time.monotonic()
        if is_wanted:
            self._loop.add_reader(self._descriptor, self._owner.guard, self._read)
        else:
            self._loop.remove_reader(self._descriptor)

    def subscribe(self, filters: Sequence[str]) -> None:
        self._filters = filters
        if self._is_old:
            self._client.subscribe([(each, 1) for each in filters])
        else:
            options = SubscribeOptions(1, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND)
            self._client.subscribe([(each, options) for each in filters])

    def _on_subscribe(self, _: object, __: object, ___: int, codes: Any, ____: object) -> None:
        answers = zip(self._filters, codes, strict=False)
        refusals = [f"{each}: {with_remedy(code)}" for each, code in answers if code.is_failure]
        self._owner.subscribed(refusals, any(code.value == 0 for code in codes))

    def unsubscribe(self, filters: Sequence[str], when_done: Callable[[], object]) -> None:
        def on_unsubscribe(_: object, __: object, ___: int, codes: Any, ____: object) -> None:
            if not any(code.is_failure for code in codes):
                when_done()

        self._client.on_unsubscribe = on_unsubscribe
        self._client.unsubscribe(list(filters))

    def acknowledge(self, packet_ids: Sequence[int], when_read: Callable[[], object]) -> None:
        """A ping follows the acknowledgements. Its answer shows that the broker has read them."""
        if self.is_open:
            self._at_answers.append(when_read)
            self._client.send_packets(b"".join(map(acknowledgement, packet_ids)) + PING)

    def keep_alive(self) -> None:
        """Call this twice in each `keepalive`."""
        if self._is_reading and time.monotonic() - self._heard_at > 1.5 * self.keepalive:
            self._owner.fell_silent()
        else:
            self.acknowledge((), lambda: None)
