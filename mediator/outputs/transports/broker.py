"""What MQTT and Kafka have in common: a topic, a login, and an acknowledgement for each packet."""

import asyncio
from collections import deque
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

from mediator.clients.login import LoginKeys
from mediator.notation.endpoint import Endpoint
from mediator.notation.keys import Remark
from mediator.outputs.errors import BrokenError, SessionEndedError
from mediator.outputs.transports.base import Transport


class BrokerTransport(Transport):
    class Keys(LoginKeys, Transport.Keys):
        topic: str | None = None
        client_id: str | None = None

    keys: Keys
    standalone = True
    default_topic: ClassVar[str]
    _acknowledged = 0

    @cached_property
    def _pending(self) -> deque[asyncio.Future[Any]]:
        return deque()

    @classmethod
    def topic_of(cls, endpoint: Endpoint, keys: Keys) -> str:
        return keys.topic or endpoint.path.removeprefix("/") or cls.default_topic

    @classmethod
    def topic_mistake(cls, topic: str) -> str | None:
        raise NotImplementedError

    @classmethod
    def mistakes(cls, endpoint: Endpoint, keys: Any) -> list[Remark]:
        found = super().mistakes(replace(endpoint, path=""), keys)
        if mistake := cls.topic_mistake(cls.topic_of(endpoint, keys)):
            found.append(("topic" if keys.topic else "url", mistake))
        return found

    def expect(self, acknowledgement: asyncio.Future[Any]) -> None:
        self._pending.append(acknowledgement)
        self.sent += 1
        acknowledgement.add_done_callback(self._note)

    def _note(self, acknowledgement: asyncio.Future[Any]) -> None:
        if not acknowledgement.cancelled() and (error := acknowledgement.exception()):
            self.end(self.failure(error))

    def failure(self, error: BaseException) -> BrokenError:
        return BrokenError(f"the broker did not take a message: {error}")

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

    async def settle(self) -> None:
        await self.wait_until_below(1)

    def resume(self) -> None:
        super().resume()
        self._pending.clear()

    def end(self, cause: SessionEndedError) -> None:
        super().end(cause)
        for each in self._pending:
            each.cancel()
