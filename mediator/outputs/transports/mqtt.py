"""MQTT at QoS 1. A packet counts as delivered at a PUBACK that does not refuse it."""

import asyncio
import hashlib
import importlib
import re
import time
from collections.abc import Collection, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from mediator.clients.tls import Tls, current
from mediator.model.state import DataSet
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.notation.text import has_controls, percent_encoded
from mediator.outputs.errors import BrokenError, RefusalError
from mediator.outputs.home_assistant.announcer import Announcer
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.broker import BrokerTransport
from mediator.outputs.transports.tls import TlsKeys
from mediator.system.worker import in_thread
from mediator.trouble import kinds

if TYPE_CHECKING:
    from mediator.clients.mqtt import Hello
    from mediator.outputs.transports.mqtt_link import Link

_LOST = "the broker closed the connection; it may have stopped, or met another client with this ID"
_TOO_LARGE = "a message is larger than the broker's limit for a packet"
_HANGS_UP, _HEAD_START = "hangs up at announcements", 10
"""After such a session the records go first, for so many seconds."""
_PLACEHOLDER = re.compile(r"\{(meter|address|domain|template)\}")


def topic_level(text: str) -> str:
    """Percent-encode text where it could add a level, act as a wildcard or enter `$SYS`."""
    return percent_encoded(text, "/+#$%")


class MqttTransport(BrokerTransport):
    """Publishes each packet as a message. It also carries Home Assistant's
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
    _link: "Link | None" = None
    _announcer: Announcer | None = None
    _announcing: asyncio.Task[None] | None = None

    @cached_property
    def _retained(self) -> dict[asyncio.Future[None], float]:
        """These are the answers to announcements that have yet to come, each with when it is due."""
        return {}

    @classmethod
    def topic_mistake(cls, topic: str) -> str | None:
        fixed = _PLACEHOLDER.sub("", topic)
        if "{" in fixed or "}" in fixed:
            return "a topic may use {meter}, {address}, {domain} and {template}, and no other"
        if "+" in fixed or "#" in fixed or has_controls(fixed) or len(topic) > 1000:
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
        await self._connect(await self._hello())
        self.check_at = time.monotonic() + self.link.keepalive / 2
        self._window = self.link.window
        if self._announcer:
            self._retained_window = max(1, self._window // 2)
            self._window = max(1, self._window - self._retained_window)
            self._announcing = asyncio.create_task(self._announce(self._announcer))

    async def _connect(self, hello: "Hello") -> None:
        from mediator.clients.mqtt import connect  # noqa: PLC0415
        from mediator.outputs.transports.mqtt_link import Link  # noqa: PLC0415

        def make(is_old: bool) -> Link:
            self._link = Link(hello, self, is_old=is_old)
            return self._link

        if await connect(make, self.context.quirks, self.endpoint, is_retry=bool(self.attempt)):
            self.context.reporter.report(kinds.OLD_BROKER, url=self.endpoint)

    async def _hello(self) -> "Hello":
        """Gather what the link needs. A thread does all that reads from the disk."""
        await in_thread(importlib.import_module, "mediator.outputs.transports.mqtt_link")
        from mediator.clients.mqtt import Hello  # noqa: PLC0415

        keys = self.keys
        if keys.home_assistant and (present := self.context.gateway.present):
            self._announcer = Announcer(keys.discovery_prefix, self.context, present, self._tell)
        return Hello(
            self.endpoint.host,
            self.endpoint.port or 0,
            keys.timeout,
            self._client_id(),
            keys.username,
            await in_thread(keys.password) if keys.username else None,
            await current(Tls.context, keys.tls) if isinstance(keys, TlsKeys) else None,
            self._announcer.will if self._announcer else None,
        )

    @property
    def link(self) -> "Link":
        assert self._link is not None
        return self._link

    async def _announce(self, announcer: Announcer) -> None:
        if _HANGS_UP in self.context.quirks:
            await asyncio.sleep(min(self.keys.timeout, _HEAD_START))
        try:
            self.link.subscribe(*announcer.subscriptions)
            await announcer.run()
        except Exception as error:
            self.end(BrokenError(f"announcing met a bug; please report it: {error!r}"))

    def heard(self, topic: str, payload: bytes, is_retained: bool) -> None:
        if self._announcer:
            self._announcer.heard(topic, payload, is_retained)

    async def _tell(self, topic: str, payload: str, retain: bool) -> None:
        """Publish an announcement. It is no packet: the next session makes up for one that is lost."""
        while len(self._retained) >= self._retained_window:
            await asyncio.wait(self._retained, return_when=asyncio.FIRST_COMPLETED)
        if self.link.is_too_large(topic, payload.encode()):
            self._note_refusal(topic, _TOO_LARGE)
            return
        answer = self.link.publish(topic, payload.encode(), retain)
        self._retained[answer] = time.monotonic() + self.keys.timeout
        answer.add_done_callback(partial(self._note_answer, topic))

    def _note_answer(self, topic: str, answer: asyncio.Future[None]) -> None:
        del self._retained[answer]
        if error := answer.exception():
            self._note_refusal(topic, error)
        elif self._announcer:
            self.context.quirks.discard(_HANGS_UP)
            self._announcer.note_taken()

    def _note_refusal(self, topic: str, cause: object) -> None:
        self.context.reporter.report(kinds.ANNOUNCEMENT_REFUSED, cause=f"{topic}: {cause}")
        if self._announcer:
            self._announcer.note_refused()

    def wrote(self, octets: int) -> None:
        self.context.sent_octets += octets

    def fell_silent(self) -> None:
        self.end(BrokenError("the broker does not answer"))

    def hung_up(self) -> None:
        """MQTT 3.1.1 has no other way to refuse a message."""
        if self._retained:
            self.context.quirks.add(_HANGS_UP)
            prefix = self.keys.discovery_prefix
            self.end(
                BrokenError(f"{_LOST}, or it refuses home_assistant's topics, under {prefix}/")
            )
        elif self.link.unanswered:
            self.end(RefusalError(f"{_LOST}, or it refuses a message, as for its size"))
        else:
            self.end(BrokenError(_LOST))

    def failure(self, error: BaseException) -> BrokenError:
        assert isinstance(error, BrokenError)
        return error

    def check(self) -> None:
        if self._link and self.check_at and (now := time.monotonic()) >= self.check_at:
            self.check_at = now + self._link.keepalive / 2
            self._link.keep_alive()
            if now > min(self._retained.values(), default=now):
                self.context.reporter.report(kinds.ANNOUNCEMENT_REFUSED, cause="it does not answer")
        super().check()

    async def send(self, parcel: Parcel) -> None:
        link = self.link
        is_live = not self.context.is_resending  # A record from the past is not a meter's latest.
        if self._announcer and is_live:
            self._announcer.note(each.meter for each in parcel.data_sets)
        dates = parcel.dates()
        for packet, data_set in zip(parcel.packets, parcel.data_sets, strict=False):
            await self.wait_until_below(self._window)
            self.check()
            if link.is_too_large(topic := self._topic(data_set, dates[id(data_set)]), packet):
                await self.settle()
                raise RefusalError(_TOO_LARGE)
            self.expect(link.publish(topic, packet, self.keys.retain and is_live))

    async def outlives_refusal(self) -> bool:
        link, deadline = self.link, time.monotonic() + self.keys.timeout
        while link.is_open and any(each not in self._retained for each in link.unanswered.values()):
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(0.002)
        return link.is_open

    def _topic(self, data_set: DataSet, date: int) -> str:
        meter = data_set.meter
        values = {
            "meter": self.context.directory.at(date).name(meter),
            "address": meter.address,
            "domain": str(data_set.domain),
            "template": str(data_set.template_id),
        }
        template = self.topic_of(self.endpoint, self.keys)
        levels = {key: topic_level(text) for key, text in values.items()}
        if meter.site:  # Two sites may have the same names and addresses.
            levels |= {
                key: f"{topic_level(meter.site)}/{levels[key]}" for key in ("meter", "address")
            }
        return _PLACEHOLDER.sub(lambda match: levels[match[1]], template)

    async def release(self) -> None:
        if self._announcing:
            self._announcing.cancel()
        if self._link:
            self._link.close()
        self._link = self._announcer = self._announcing = None


class MqttsTransport(MqttTransport):
    class Keys(TlsKeys, MqttTransport.Keys):
        pass

    port = 8883
