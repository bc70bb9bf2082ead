"""Meters that behave like the real firmware."""

import math
import random
import struct
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from mediator.model.template import Field, Layout
from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.tinyipfix.writer import write_data, write_template

_TEMPLATE_EVERY = 10


class Message(NamedTuple):
    octets: bytes
    records: int


class Climate:
    """A room that drifts."""

    def __init__(self, generator: random.Random) -> None:
        self._random = generator
        self._mean, self._phase = generator.uniform(12, 24), generator.uniform(0, math.tau)

    def measure(self, step: int) -> tuple[float, float]:
        """Temperature and relative humidity."""
        swing = math.sin(self._phase + step / 6)
        return self._mean + 1.5 * swing + self._random.gauss(
            0, 0.1
        ), 50 - 6 * swing + self._random.gauss(0, 0.4)


class SimulatedMeter(ABC):
    def __init__(self, number: int, generator: random.Random) -> None:
        self.number = number
        self.climate = Climate(generator)

    @abstractmethod
    def messages(self, step: int, uptime: float) -> list[Message]:
        """What it sends for its record number `step`."""


def _layout(enterprise: int, *fields: tuple[int, int]) -> Layout:
    return Layout.of(Field(enterprise, number, length) for number, length in fields)


class _Sample(NamedTuple):
    node: int
    step: int
    uptime: float
    temperature: float
    humidity: float


def _telosb(now: _Sample) -> bytes:
    temperature, humidity = round(100 * now.temperature + 3970), round(30 * now.humidity + 10)
    battery = round(max(2.2, 2.98 - now.step / 20_000) * 4096 / 5)
    return struct.pack("!4H", temperature, humidity, battery, now.node)


def _openmote(now: _Sample) -> bytes:
    temperature, humidity = round(100 * now.temperature), round(100 * now.humidity)
    return struct.pack("!hhIH", temperature, humidity, int(now.uptime), now.node)


def _esp32(now: _Sample) -> bytes:
    clock = time.strftime("%Y-%m-%d-%H-%M-%S", time.gmtime()).encode()
    return struct.pack("!Hf19s", now.node, round(now.temperature, 1), clock)


class Firmware(NamedTuple):
    profile: str
    layout: Layout
    record: Callable[[_Sample], bytes]
    counts_templates: bool = True
    template_sequence: int | None = None
    """If it gives all its templates one Sequence Number."""


_TELOSB = _layout(0xF0AA00AA, (0xA0, 2), (0xA1, 2), (0xA4, 2), (0xA6, 2))
_OPENMOTE = _layout(0x12345678, (0xB0, 2), (0xB1, 2), (0xB3, 4), (0xB4, 2))
_ESP32 = _layout(0xABCDABCD, (1, 2), (2, 4), (3, 19))
FIRMWARE = {
    "rfc8272": Firmware("contiki-openmote", _OPENMOTE, _openmote),
    "tinyos": Firmware("contiki-telosb", _TELOSB, _telosb, False, 0xFF),
    "micropython": Firmware("micropython-esp32", _ESP32, _esp32),
    "arduino": Firmware("contiki-openmote", _OPENMOTE, _openmote, False),
}
"""What stands in for each dialect."""


class Mote(SimulatedMeter):
    def __init__(self, number: int, generator: random.Random, dialect: str) -> None:
        super().__init__(number, generator)
        self._dialect, self._sequence = dialect, 0

    def messages(self, step: int, uptime: float) -> list[Message]:
        dialect, firmware, messages = self._dialect, FIRMWARE[self._dialect], []
        if step % _TEMPLATE_EVERY == 0:
            sequence = firmware.template_sequence or self._sequence
            messages.append(Message(write_template(dialect, sequence, 256, firmware.layout), 0))
            self._sequence += firmware.counts_templates
        sample = _Sample(self.number % 65536, step, uptime, *self.climate.measure(step))
        messages.append(
            Message(write_data(dialect, self._sequence, 256, firmware.record(sample)), 1)
        )
        self._sequence += 1
        return messages


class Instrument(SimulatedMeter):
    """A DTP/DIA thermometer. The packet type and byte order vary from one to the next."""

    _last_second = 0

    def messages(self, step: int, uptime: float) -> list[Message]:
        source, second = 0x010000 + self.number, int(time.time())
        # Two records with one timestamp would be a repeat, so a second one goes without.
        stamp, self._last_second = (second if second != self._last_second else None), second
        value = round(self.climate.measure(step)[0], 2)
        packets = [dtpdia.Packet(source, dtpdia.INFO, text="simulated thermometer")] * (step == 0)
        packets.append(dtpdia.Packet(source, self.number % 4, 1, stamp, value, "°C", (0.05, 0.01)))
        little = bool(self.number % 2)
        return [
            Message(dtpdia.write_packet(p, little_endian=little), int(p.type != dtpdia.INFO))
            for p in packets
        ]
