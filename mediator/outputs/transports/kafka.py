"""Kafka, keyed by meter. A packet counts as delivered once all in-sync replicas have it."""

import asyncio
import contextlib
import importlib.util
import logging
import re
from collections.abc import Collection, Iterator
from typing import Annotated, Any

from mediator.clients.tls import Tls, current
from mediator.notation.keys import Remark
from mediator.notation.settings import choices_schema, one_of
from mediator.outputs.errors import BrokenError, RefusalError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.broker import BrokerTransport
from mediator.outputs.transports.tls import TlsKeys
from mediator.system.worker import in_thread

_BATCH, _OVERHEAD = 16_000, 32
"""So many octets surely fit one of aiokafka's batches, and a record adds so many to its key and
value."""
_INVALID_TIMESTAMP, _INVALID_RECORD = 32, 87
_OF_A_RECORD = (2, 10, 18, 44, _INVALID_RECORD)
"""These are the error codes for a record that is corrupt, too large, against a policy or
invalid."""
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


class KafkaTransport(BrokerTransport):
    """Produces each packet as a message of one topic, through aiokafka."""

    class Keys(TlsKeys, BrokerTransport.Keys):
        sasl_mechanism: Annotated[str, one_of(_MECHANISMS), choices_schema(_MECHANISMS)] = "PLAIN"

        def mistakes(self, schemes: Collection[str]) -> Iterator[Remark]:
            yield from super().mistakes(schemes)
            if self.username and not (self.password_file or self.password_env):
                yield "username", "SASL needs password_file or password_env too"

    keys: Keys
    port = 9092
    default_topic = "tinyipfix"
    _producer: Any = None

    @classmethod
    def unavailable(cls) -> str | None:
        if importlib.util.find_spec("aiokafka") is None:
            return "aiokafka is not installed. Install this package's kafka extra"
        return None

    @classmethod
    def topic_mistake(cls, topic: str) -> str | None:
        is_valid = re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic)
        return None if is_valid else "a Kafka topic is up to 249 letters, digits, '.', '_' and '-'"

    async def open(self) -> None:
        await in_thread(importlib.import_module, "aiokafka")
        from aiokafka import AIOKafkaProducer  # noqa: PLC0415
        from aiokafka.errors import KafkaError  # noqa: PLC0415

        teach_invalid_record()
        # It would log each of its retries.
        logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
        keys, host = self.keys, self.endpoint.host
        protocol = ("SASL_" if keys.username else "") + ("SSL" if keys.tls else "PLAINTEXT")
        self._topic = self.topic_of(self.endpoint, keys)
        self._producer = AIOKafkaProducer(
            bootstrap_servers=f"{f'[{host}]' if ':' in host else host}:{self.endpoint.port or self.port}",
            client_id=keys.client_id or "tinyipfix-mediator",
            acks="all",
            request_timeout_ms=int(keys.timeout * 1000),
            security_protocol=protocol,
            ssl_context=await current(Tls.context, keys.tls) if keys.tls else None,
            sasl_mechanism=keys.sasl_mechanism,
            sasl_plain_username=keys.username,
            sasl_plain_password=await in_thread(keys.password),
        )
        try:
            async with asyncio.timeout(2 * keys.timeout + 1):
                await self._producer.start()
                await self._producer.partitions_for(self._topic)
        except KeyError:  # aiokafka raises this for a SCRAM answer that holds no proof.
            raise BrokenError("the broker refused the login") from None
        except KafkaError as error:
            hint = f"check the broker, the login, and that topic {self._topic} exists"
            # That part is only our own URL, as Python writes it.
            cause = re.sub(r" from \[.*\]", "", str(error))
            raise BrokenError(f"{cause}; {hint}") from None

    async def send(self, parcel: Parcel) -> None:
        from aiokafka.errors import KafkaError  # noqa: PLC0415

        times = parcel.dates()
        if "refuses timestamps" in self.context.quirks:
            times.clear()
        room = 0
        try:
            for packet, data_set in zip(parcel.packets, parcel.data_sets, strict=False):
                key = data_set.meter.key.encode()
                # One batch at a time: aiokafka sends those after a failed one, ahead of its repeat.
                if (size := len(key) + len(packet) + _OVERHEAD) > room:
                    await self.settle()
                    room = _BATCH
                room -= size
                self.context.sent_octets += size
                time = times.get(id(data_set))
                self.expect(await self._producer.send(self._topic, packet, key, timestamp_ms=time))
        except KafkaError as error:
            raise self.failure(error) from None

    def failure(self, error: BaseException) -> BrokenError:
        code = getattr(error, "errno", None)
        if code == _INVALID_TIMESTAMP:
            self.context.quirks.add("refuses timestamps")
            return BrokenError("the broker refuses the time of arrival, so its own will be used")
        cause = super().failure(error)
        return RefusalError(str(cause)) if code in _OF_A_RECORD else cause

    async def outlives_refusal(self) -> bool:
        try:
            async with asyncio.timeout(self.keys.timeout):
                await self._producer.flush()
        except TimeoutError:
            return False
        return True

    async def release(self) -> None:
        """aiokafka's `stop` waits for ever to flush to a silent broker, so its senders go first."""
        if self._producer:
            with contextlib.suppress(Exception):
                async with asyncio.timeout(2):
                    await self._cancel_senders()
                    await self._producer.stop()
                    await self._cancel_senders()

    async def _cancel_senders(self) -> None:
        tasks = sending_tasks(self._producer)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def teach_invalid_record() -> None:
    """Add an error to aiokafka's table, or it calls the error unknown and drops its code."""
    from aiokafka.errors import BrokerResponseError, kafka_errors  # noqa: PLC0415

    if _INVALID_RECORD not in kafka_errors:
        error = type("InvalidRecord", (BrokerResponseError,), {"errno": _INVALID_RECORD})
        kafka_errors[_INVALID_RECORD] = error


def sending_tasks(producer: Any) -> list[asyncio.Task[Any]]:
    """Find the tasks in which a producer sends. aiokafka has no public way to end them, so this
    reads two of its private names. A test fails if they change."""
    owners = [getattr(producer, name, producer) for name in ("_sender", "_message_accumulator")]
    return [task for task in asyncio.all_tasks() if _owner(task) in owners]


def _owner(task: asyncio.Task[Any]) -> object:
    frame = getattr(task.get_coro(), "cr_frame", None)
    return frame.f_locals.get("self") if frame else None
