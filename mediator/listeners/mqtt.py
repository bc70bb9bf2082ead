"""MQTT: the listener dials a broker, and subscribes in a session that outlasts its connections."""

import hashlib
import importlib
from collections.abc import Collection, Iterator
from itertools import combinations
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, StringConstraints

from mediator.clients.login import LoginKeys
from mediator.clients.tls import ClientTlsKeys, Tls, current
from mediator.listeners.base import Listener
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.notation.settings import ONE_OR_MORE
from mediator.notation.text import has_controls
from mediator.system.causes import in_words
from mediator.system.dialler import Pace, dial
from mediator.system.loop import start_task
from mediator.system.worker import in_thread
from mediator.trouble import kinds

if TYPE_CHECKING:
    from mediator.listeners.mqtt_session import Memory, Session

_FIRST_WAIT, _LONGEST_WAIT = 1, 30
_CONNECT_WITHIN = 30
_SESSION_EXPIRY = 30 * 86400


class MqttListener(Listener):
    """Keeps one connection to a broker, and dials again whenever it ends."""

    class Keys(LoginKeys, Listener.Keys):
        topic: Annotated[list[str], ONE_OR_MORE, Field(min_length=1)] | None = None
        """Topic filters, which may have + and #. Default: the URL's path, else the protocol's."""
        client_id: Annotated[str, StringConstraints(pattern=r"^[^\x00-\x1f]{1,200}$")] | None = None
        """The broker keeps the session under this. Default: one that is made for this state_dir."""

    keys: Keys
    default_port = 1883
    is_wrapped = acknowledges = True
    activity = "dialling"

    @classmethod
    def filters_of(cls, endpoint: Endpoint, keys: Any) -> list[str]:
        in_url = endpoint.path.removeprefix("/")
        return list(keys.topic or filter(None, [in_url]))

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        from mediator.wire.mqtt import is_filter, overlap  # noqa: PLC0415

        if not endpoint.host or endpoint.port == 0 or endpoint.query:
            return [("url", f"this must be {endpoint.scheme}://host, with any port and topic")]
        if keys.topic and endpoint.path.removeprefix("/"):
            return [("topic", "give this or a path in the URL, not both")]
        key, filters = "topic" if keys.topic else "url", cls.filters_of(endpoint, keys)
        if not filters:
            return [("topic", "this protocol has no usual topic, so give one, such as meters/#")]
        if any(has_controls(each) or len(each) > 1000 for each in filters):
            return [(key, "a topic may not hold control characters, or exceed 1000 characters")]
        if not all(map(is_filter, filters)):
            return [(key, "a topic needs a level; + must be a whole one, and # the whole last one")]
        return [
            (key, f"{one} and {other} overlap, so the broker may send a message twice")
            for one, other in combinations(filters, 2)
            if overlap(one, other)
        ]

    def open(self) -> None:
        self.trouble = "connecting"
        self._pace = Pace(_FIRST_WAIT, _LONGEST_WAIT)
        self._quirks: set[str] = set()
        self._is_retry = False
        self._memory: Memory | None = None
        self._session: Session | None = None
        self._task = start_task(self._run())

    def reload(self) -> None:
        self.reporter.unmute()
        self._pace.hurry()
        if self._session:
            self._session.subscribe_again()

    async def wind_down(self) -> None:
        if self._session:
            await self._session.wind_down()

    def close(self, *, drain: bool = True) -> None:
        self._task.cancel()
        self._hang_up(drain=drain)

    def _hang_up(self, *, drain: bool) -> None:
        session, self._session, self.connections = self._session, None, 0
        if session and self._memory:
            session.close(drain=drain)
            self._memory.save_marks()

    async def _run(self) -> None:
        await in_thread(importlib.import_module, "mediator.listeners.mqtt_session")
        while True:
            session = await dial({self._pace: self._attempt})
            self.connections, self._is_retry = 1, False
            cause = await session.run()
            self._hang_up(drain=True)
            self._report(kinds.HUNG_UP, cause)
            if session.has_subscribed:
                self._pace.start_over()
            self._pace.back_off()

    async def _attempt(self) -> "Session | None":
        from mediator.clients.mqtt import Hello  # noqa: PLC0415
        from mediator.listeners.mqtt_session import Memory, Session  # noqa: PLC0415

        keys, endpoint, client_id = self.keys, self.endpoint, self._client_id()
        self._memory = self._memory or Memory(self, client_id)
        try:
            hello = Hello(
                endpoint.host,
                endpoint.port or 0,
                _CONNECT_WITHIN,
                client_id,
                keys.username,
                await in_thread(keys.password) if keys.username else None,
                await current(Tls.context, keys.tls) if isinstance(keys, ClientTlsKeys) else None,
                session_expiry=_SESSION_EXPIRY,
            )
            self._session = Session(self, self.filters_of(endpoint, keys), self._memory)
            await self._session.open(hello, self._quirks, is_retry=self._is_retry)
        except OSError as error:
            self._hang_up(drain=False)
            self._is_retry = True
            self._report(kinds.CANNOT_DIAL, in_words(error))
        return self._session

    def _client_id(self) -> str:
        """Return an ID of 23 letters and digits, which every broker must take. It does not depend on the
        topics, or a change of those would leave a session behind."""
        own = f"{self.sink.store_id} {self.sink.protocol} {self.keys.username or ''}".encode()
        return self.keys.client_id or "tinyipfix" + hashlib.blake2s(own, digest_size=7).hexdigest()

    def _report(self, kind: kinds.Kind, cause: str) -> None:
        """A subscription is logged again only after its end was, so flapping cannot fill the log."""
        self.trouble = cause
        if self.reporter.report(kind, topic=cause, cause=cause):
            self.reporter.unmute(kinds.SUBSCRIBED)


class MqttsListener(MqttListener):
    class Keys(ClientTlsKeys, MqttListener.Keys):
        peer = "broker"

        def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
            yield from super().mistakes(schemes)
            if self.tls and self.tls.server_name:
                yield "tls", "server_name does not apply to mqtts"

    default_port = 8883
