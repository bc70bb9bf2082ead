"""Kafka, keyed by meter. A packet counts as delivered once all in-sync replicas have it."""

import asyncio
import contextlib
import importlib.util
import logging
import re
from collections.abc import Collection, Iterator
from typing import Annotated, Any

from mediator.model.state import meter_of
from mediator.notation.keys import Remark
from mediator.notation.settings import choices_schema, one_of
from mediator.outputs.errors import BrokenError
from mediator.outputs.parcel import Parcel
from mediator.outputs.transports.broker import BrokerTransport
from mediator.outputs.transports.tls import TlsKeys

_IN_FLIGHT = 5000
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


class KafkaTransport(BrokerTransport):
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
        from aiokafka import AIOKafkaProducer  # noqa: PLC0415
        from aiokafka.errors import KafkaError  # noqa: PLC0415

        logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # it logs each of its retries
        keys, host = self.keys, self.endpoint.host
        protocol = ("SASL_" if keys.username else "") + ("SSL" if keys.tls else "PLAINTEXT")
        self._topic = self.topic_of(self.endpoint, keys)
        self._producer = AIOKafkaProducer(
            bootstrap_servers=f"{f'[{host}]' if ':' in host else host}:{self.endpoint.port or self.port}",
            client_id=keys.client_id or "tinyipfix-mediator",
            acks="all",
            request_timeout_ms=int(keys.timeout * 1000),
            security_protocol=protocol,
            ssl_context=keys.tls.context() if keys.tls else None,
            sasl_mechanism=keys.sasl_mechanism,
            sasl_plain_username=keys.username,
            sasl_plain_password=keys.password(),
        )
        try:
            async with asyncio.timeout(2 * keys.timeout + 1):
                await self._producer.start()
                await self._producer.partitions_for(self._topic)
        except KeyError:  # how aiokafka meets a SCRAM answer that holds no proof
            raise BrokenError("the broker refused the login") from None
        except KafkaError as error:
            hint = f"check the broker, the login, and that topic {self._topic} exists"
            raise BrokenError(f"{error}; {hint}") from None

    async def send(self, parcel: Parcel) -> None:
        from aiokafka.errors import KafkaError  # noqa: PLC0415

        try:
            for packet, data_set in zip(parcel.packets, parcel.data_sets, strict=False):
                await self.wait_until_below(_IN_FLIGHT)
                self.expect(
                    await self._producer.send(self._topic, packet, meter_of(data_set).encode())
                )
        except KafkaError as error:
            raise BrokenError(str(error)) from None

    async def release(self) -> None:
        if self._producer:
            with contextlib.suppress(Exception):
                async with asyncio.timeout(1):
                    await self._producer.stop()
