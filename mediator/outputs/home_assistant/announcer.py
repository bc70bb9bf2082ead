"""Keeping a broker's retained messages equal to the meters as they are now.

Home Assistant cannot take a value for an earlier time, so it gets the latest and no backlog. The
broker also tells which sensors earlier sessions have left, so nothing about them need be stored.
"""

import asyncio
import contextlib
import json
import re
import time
from collections.abc import Awaitable, Callable, Iterable
from functools import lru_cache
from hashlib import blake2s

from mediator import __version__
from mediator.model.elements import Profile
from mediator.model.identity import Identity
from mediator.model.reading import Reading
from mediator.outputs.context import Context, Present
from mediator.outputs.home_assistant import sensors
from mediator.system import clock
from mediator.wire.ipfix.decoder import readings_of

_LOOK_EVERY = 2
"""Every so many seconds, it looks for meters that have fallen quiet or were forgotten."""
_SLICE = 500
_MAKE_UP_EVERY = 3600
"""A broker that refuses only some topics is sent everything again at most so often."""


def _device(meter: Identity) -> str:
    return blake2s(meter.key.encode(), digest_size=8).hexdigest()


def _word(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", lambda match: "_" + match[0].encode().hex(), text)


def _sensor(meter: Identity, reading: Reading) -> str:
    """Name a sensor by its device, its element, and the number of a repeated element."""
    name = reading.element.name
    return f"{_device(meter)}-{_word(name)}{reading.name[len(name) :].replace('.', '-')}"


class Announcer:
    """Publishes each meter as a device, with a sensor for each reading, during one MQTT session."""

    def __init__(
        self,
        prefix: str,
        context: Context,
        present: Present,
        retain: Callable[[str, str], Awaitable[None]],
    ) -> None:
        self._context, self._present, self._retain = context, present, retain
        self._node = f"tinyipfix_{_word(context.gateway.store)}"
        self._base, self._birth = f"{prefix}/sensor/{self._node}", f"{prefix}/status"
        self.will = f"{self._base}/availability", "offline"
        self.subscriptions = self._birth, f"{self._base}/+/config"
        self._told: dict[Identity, dict[str, tuple[str, int]]] = {}
        """By meter and topic, this has the last payload and the time of its reading."""
        self._quiet: dict[Identity, bool] = {}
        self._sensors: set[str] = set()
        """The broker has these sensors."""
        self._removed: set[str] = set()
        """Home Assistant may have been away, and the broker retains no removal."""
        self._changed: set[Identity] = set()
        self._must_repeat = True
        self._has_gaps, self._make_up_at = False, 0.0
        self._directory = context.directory
        self._wake = asyncio.Event()

    def heard(self, topic: str, payload: bytes, is_retained: bool) -> None:
        if topic != self._birth:
            if payload and is_retained:
                self._sensors.add(topic.split("/")[-2])
        elif payload == b"online" and not is_retained:
            self._must_repeat = True
            self._wake.set()

    def note(self, meters: Iterable[Identity]) -> None:
        """Note that these meters have sent records."""
        self._changed.update(meters)
        self._wake.set()

    def note_refused(self) -> None:
        """The broker has refused a message."""
        self._has_gaps = True

    def note_taken(self) -> None:
        """The broker has taken a message, so it may now take those that it has refused."""
        if self._has_gaps and time.monotonic() >= self._make_up_at:
            self._has_gaps, self._make_up_at = False, time.monotonic() + _MAKE_UP_EVERY
            self._must_repeat = True
            self._wake.set()

    async def run(self) -> None:
        look_at = 0.0
        while True:
            self._wake.clear()
            if is_repeat := self._must_repeat:
                self._must_repeat, self._told, self._quiet = False, {}, {}
                self._sensors |= self._removed
            if is_repeat or time.monotonic() >= look_at:
                await self._look()
                look_at = time.monotonic() + _LOOK_EVERY
            changed, self._changed = self._changed, set()
            for meter in changed:
                await self._tell(meter)
                await asyncio.sleep(0)
            if is_repeat:  # This comes last, so that no sensor comes back with an old value.
                await self._retain(self.will[0], "online")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(look_at - time.monotonic()):
                    await self._wake.wait()

    async def _look(self) -> None:
        """Find the meters that have changed without sending, and remove the sensors that are over."""
        directory, present = self._context.directory, self._present
        if directory is not self._directory:
            self._directory, self._quiet = directory, {}
        meters = {
            _device(each): each
            for each in present.known()
            if self._context.includes(each, clock.wall())
        }
        for index, meter in enumerate(meters.values(), 1):
            if self._quiet.get(meter) != present.is_quiet(meter):
                self._changed.add(meter)
            if index % _SLICE == 0:
                await asyncio.sleep(0)
        for index, sensor in enumerate(list(self._sensors), 1):
            device, word, *_ = *sensor.split("-"), ""
            if device not in meters:
                await self._remove(sensor, f"{device}/availability")
            elif word not in _words(directory.describe(meters[device]).profile):
                self._told.pop(meters[device], None)
                await self._remove(sensor)
            if index % _SLICE == 0:
                await asyncio.sleep(0)
        for gone in self._told.keys() - meters.values():
            del self._told[gone]
            self._quiet.pop(gone, None)

    async def _remove(self, sensor: str, *more: str) -> None:
        self._sensors.discard(sensor)
        self._removed.add(sensor)
        for topic in (f"{sensor}/config", f"{sensor}/state", *more):
            await self._retain(f"{self._base}/{topic}", "")

    async def _tell(self, meter: Identity) -> None:
        readings, before = self._present.latest(meter), self._told.get(meter, {})
        is_quiet = self._quiet[meter] = self._present.is_quiet(meter)
        # A reading that the meter no longer sends becomes unknown.
        wanted = {topic: ("None", 0) for topic in before if topic.endswith("/state")}
        for reading in readings:
            self._sensors.add(sensor := _sensor(meter, reading))
            wanted[f"{sensor}/config"] = self._config(meter, sensor, reading), 0
            wanted[f"{sensor}/state"] = repr(reading.value), reading.time  # None shows as unknown
        if before or readings:
            wanted[f"{_device(meter)}/availability"] = "offline" if is_quiet else "online", 0
        self._told[meter] = wanted
        for topic, message in wanted.items():
            if message != before.get(topic):
                await self._retain(f"{self._base}/{topic}", message[0])

    def _config(self, meter: Identity, sensor: str, reading: Reading) -> str:
        name, profile = self._context.directory.describe_series(meter)
        device = _device(meter)
        about = {"identifiers": [f"{self._node}_{device}"], "name": name, "model": profile.name}
        config = sensors.describe(reading) | {
            "unique_id": f"{self._node}_{sensor}",
            "state_topic": f"{self._base}/{sensor}/state",
            "availability": [
                {"topic": self.will[0]},
                {"topic": f"{self._base}/{device}/availability"},
            ],
            "availability_mode": "all",
            "device": about,
            "origin": {"name": "tinyipfix-mediator", "sw_version": __version__},
        }
        return json.dumps(config, separators=(",", ":"))


@lru_cache(maxsize=64)
def _words(profile: Profile) -> frozenset[str]:
    """Return the words, in sensors' names, of all the readings that a profile can give."""
    elements = profile.elements.values()
    return frozenset(_word(reading.name) for each in elements for reading in readings_of(each))
