"""What MQTT and Kafka have in common: a topic, a login, and an acknowledgement for each packet."""

import asyncio
from collections import deque
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

from mediator.notation.endpoint import Endpoint
from mediator.outputs.context import Traits
from mediator.outputs.errors import BrokenError
from mediator.outputs.options import Options
from mediator.outputs.transports.base import Transport


class BrokerTransport(Transport):
    traits = Traits(standalone=True)
    keys = frozenset(("topic", "client_id", "username", "password_file", "password_env"))
    default_topic: ClassVar[str]
    _acknowledged = 0

    @cached_property
    def _pending(self) -> deque[asyncio.Future[Any]]:
        return deque()

    @classmethod
    def topic_of(cls, endpoint: Endpoint, options: Options) -> str:
        return options.topic or endpoint.path.removeprefix("/") or cls.default_topic

    @classmethod
    def topic_mistake(cls, topic: str) -> str | None:
        raise NotImplementedError

    @classmethod
    def mistakes(cls, endpoint: Endpoint, options: Options) -> list[tuple[str, str]]:
        found = super().mistakes(replace(endpoint, path=""), options)
        if mistake := cls.topic_mistake(cls.topic_of(endpoint, options)):
            found.append(("topic" if options.topic else "url", mistake))
        if options.password_file and options.password_env:
            found.append(("password_env", "give password_file or password_env, not both"))
        if (options.password_file or options.password_env) and not options.username:
            found.append(("username", "a password needs a username"))
        return found

    def expect(self, acknowledgement: asyncio.Future[Any]) -> None:
        self._pending.append(acknowledgement)
        self.sent += 1
        acknowledgement.add_done_callback(self._note)

    def _note(self, acknowledgement: asyncio.Future[Any]) -> None:
        if not acknowledgement.cancelled() and (error := acknowledgement.exception()):
            self.end(BrokenError(f"the broker did not take a message: {error}"))

    def acknowledged(self) -> int:
        pending = self._pending
        while (
            pending and pending[0].done() and not (pending[0].cancelled() or pending[0].exception())
        ):
            pending.popleft()
            self._acknowledged += 1
        return self._acknowledged

    async def wait_until_below(self, outstanding: int) -> None:
        while self.sent - self.acknowledged() >= outstanding:
            self.check()
            await asyncio.wait([self._pending[0]], timeout=0.2)
