"""Keeping Home Assistant's devices and entities equal to the meters as they are now.

Home Assistant cannot take a value for an earlier time, so it gets the latest and no backlog. The
broker tells which entities earlier sessions have left. A broker that crashes comes back with older
retained messages, so the states of counters and binary sensors are not retained. They are instead
sent again a little after each announcement, by when Home Assistant has subscribed to them.
"""

import asyncio
import contextlib
import json
import re
import time
from collections.abc import Awaitable, Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

from mediator import __version__
from mediator.model.directory import Description, Directory
from mediator.model.elements import Profile
from mediator.model.identity import Identity
from mediator.model.reading import Latest, Reading
from mediator.outputs.context import Context, Present
from mediator.outputs.home_assistant import sensors
from mediator.outputs.home_assistant.devices import Device, Devices
from mediator.outputs.home_assistant.order import may_follow
from mediator.system import clock
from mediator.wire.ipfix.decoder import readings_of

_LOOK_EVERY = 2
"""Every so many seconds, it looks for meters that have fallen quiet or were forgotten."""
_SLICE = 500
_MAKE_UP_EVERY = 3600
"""A broker that refuses only some topics is sent everything again at most so often."""
_AGAIN_AFTER = 2, 6, 30
"""States that are not retained are sent again so many seconds after their announcement."""


class _Message(NamedTuple):
    payload: str
    time: int = 0
    """A state has its reading's time, so that an equal value from a new record is sent too."""
    is_retained: bool = True


class _Entity(NamedTuple):
    component: str
    name: str
    """This is its device's ID, its element, and the number of a repeated element."""


def _word(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", lambda match: "_" + match[0].encode().hex(), text)


def _entity(device: str, reading: Reading) -> _Entity:
    name = reading.element.name
    repeat = reading.name[len(name) :].replace(".", "-")
    return _Entity(sensors.component(reading.element), f"{device}-{_word(name)}{repeat}")


class Announcer:
    """Publishes each meter as a device, with an entity for each reading, during one MQTT session."""

    def __init__(
        self,
        prefix: str,
        context: Context,
        present: Present,
        publish: Callable[[str, str, bool], Awaitable[None]],
    ) -> None:
        """`publish` takes a topic, a payload, and whether to retain it."""
        self._prefix, self._context, self._present = prefix, context, present
        self._publish = publish
        self._node = f"tinyipfix_{_word(context.gateway.store)}"
        self._base, self._birth = f"{prefix}/sensor/{self._node}", f"{prefix}/status"
        self.will = f"{self._base}/availability", "offline"
        configs = (f"{prefix}/{each}/{self._node}/+/config" for each in sensors.COMPONENTS)
        self.subscriptions = self._birth, *configs
        self._devices: dict[str, Device] = {}
        self._device_of: dict[Identity, str] = {}
        self._known: dict[Identity, None] = {}
        self._directory: Directory | None = None
        """The devices were found among the `_known` meters, by this directory of one period."""
        self._configured_at = 0
        """This is when that directory was taken up."""
        self._told: dict[str, dict[str, _Message]] = {}
        """This has the last message by device and topic."""
        self._quiet: dict[str, bool] = {}
        self._entities: set[_Entity] = set()
        """The broker has these."""
        self._removed: set[_Entity] = set()
        """Home Assistant may have been away, and the broker retains no removal."""
        self._inherited: set[str] = set()
        """Earlier sessions have announced these devices."""
        self._again: dict[str, list[float]] = {}
        """By device, these are the times at which its states are to be sent again."""
        self._changed: set[str] = set()
        self._must_repeat = True
        self._has_gaps, self._make_up_at = False, 0.0
        self._wake = asyncio.Event()

    def heard(self, topic: str, payload: bytes, is_retained: bool) -> None:
        if topic != self._birth:
            if payload and is_retained:
                *_, component, _, name, _ = topic.split("/")
                self._entities.add(_Entity(component, name))
                self._inherited.add(device := name.partition("-")[0])
                self._changed.add(device)
        elif payload == b"online" and not is_retained:
            self._must_repeat = True
            self._wake.set()

    def note(self, meters: Iterable[Identity]) -> None:
        """Note that these meters have sent records. A new one is found by the next look."""
        self._changed.update(filter(None, map(self._device_of.get, meters)))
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

    def _today(self) -> Directory | None:
        """Return None in the middle of a reload, when names and readings may not fit together."""
        directory = self._context.directory
        if directory is not self._present.directory:
            return None
        return directory.at(clock.date(clock.now()))

    async def run(self) -> None:
        look_at, is_online = 0.0, False
        while True:
            self._wake.clear()
            if (today := self._today()) is None:
                await asyncio.sleep(0.05)
                continue
            if self._must_repeat:
                self._must_repeat, self._told, self._quiet = False, {}, {}
                self._entities |= self._removed
                look_at, is_online = 0.0, False
            if today is not self._directory or time.monotonic() >= look_at:
                await self._look(today)
                look_at = time.monotonic() + _LOOK_EVERY
            changed, self._changed = self._changed, set()
            for device in changed & self._devices.keys():
                if self._today() is today:  # Otherwise the next look has them all told.
                    await self._tell(device, today)
                    await asyncio.sleep(0)
            if self._today() is not today:
                continue
            if not is_online:  # This comes last, so that no sensor comes back with an old value.
                await self._publish(self.will[0], "online", True)
                is_online = True
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(look_at - time.monotonic()):
                    await self._wake.wait()

    async def _look(self, today: Directory) -> None:
        """Find the devices that have changed without sending, and remove what is over."""
        known = dict.fromkeys(self._present.known())
        if today is not self._directory or known != self._known:
            await self._find_devices(today, known)
        for index, (device, (meter, _)) in enumerate(self._devices.items(), 1):
            if self._quiet.get(device) != self._is_quiet(meter):
                self._changed.add(device)
            if index % _SLICE == 0:
                await asyncio.sleep(0)
        for index, entity in enumerate(list(self._entities), 1):
            if self._today() is not today:
                return
            device, word, *_ = *entity.name.split("-"), ""
            if device not in self._devices:
                await self._remove(entity, self._availability(device))
            elif self._has_left_profile(device, entity.component, word, today):
                self._told.pop(device, None)
                await self._remove(entity)
            if index % _SLICE == 0:
                await asyncio.sleep(0)
        await self._send_again()

    def _has_left_profile(self, device: str, component: str, word: str, today: Directory) -> bool:
        if (meter := self._devices[device].meter) is None:
            return False
        # Without a date, the profile is the one that many meters share, whose words are cached.
        profile = self._context.directory.describe(meter, today.rule(meter)).profile
        return (component, word) not in _words(profile)

    async def _find_devices(self, today: Directory, known: dict[Identity, None]) -> None:
        if today is not self._directory:
            self._configured_at = clock.now()
            self._quiet = {}
        before = self._devices
        self._devices = await Devices(self._context, known, clock.date(clock.now())).find()
        self._directory, self._known = today, known
        self._device_of = {meter: key for key, (meter, _) in self._devices.items() if meter}
        self._changed.update(key for key, each in self._devices.items() if before.get(key) != each)
        self._inherited &= self._devices.keys()
        for by_device in (self._told, self._quiet, self._again, self._context.announced):
            for gone in by_device.keys() - self._devices.keys():
                del by_device[gone]

    def _is_quiet(self, meter: Identity | None) -> bool:
        return meter is None or self._present.is_quiet(meter)

    def _topic(self, entity: _Entity, kind: str) -> str:
        return f"{self._prefix}/{entity.component}/{self._node}/{entity.name}/{kind}"

    def _availability(self, device: str) -> str:
        return f"{self._base}/{device}/availability"

    async def _remove(self, entity: _Entity, *more: str) -> None:
        self._entities.discard(entity)
        self._removed.add(entity)
        for topic in (self._topic(entity, "config"), self._topic(entity, "state"), *more):
            await self._publish(topic, "", True)

    async def _send_again(self) -> None:
        now = time.monotonic()
        for device, times in list(self._again.items()):
            if now >= times[0]:
                self._again[device] = [each for each in times if each > now]
                if not self._again[device]:
                    del self._again[device]
                for topic, message in self._told.get(device, {}).items():
                    if not message.is_retained:
                        await self._publish(topic, message.payload, False)

    async def _tell(self, device: str, today: Directory) -> None:
        before = self._told.get(device, {})
        wanted = self._told[device] = self._messages(device, today, before)
        for topic, message in wanted.items():
            if message == (last := before.get(topic)):
                continue
            if topic.endswith("/config") and not all(m.is_retained for m in wanted.values()):
                self._again[device] = [time.monotonic() + each for each in _AGAIN_AFTER]
            if not message.is_retained and (last is None or last.is_retained):
                await self._publish(topic, "", True)  # This clears a state that was once retained.
            if message.payload:
                await self._publish(topic, message.payload, message.is_retained)

    def _messages(
        self, device: str, today: Directory, before: dict[str, _Message]
    ) -> dict[str, _Message]:
        """Return by topic what Home Assistant should have. An empty state leaves its own as it is."""
        meter, since = self._devices[device]
        is_quiet = self._quiet[device] = self._is_quiet(meter)
        newest = [e for e in self._present.newest(meter) if e.arrived > since] if meter else []
        wanted = {topic: each for topic, each in before.items() if topic.endswith("/state")}
        if newest:  # A reading that the meter no longer sends becomes unknown.
            wanted = {t: _Message(sensors.UNKNOWN, 0, m.is_retained) for t, m in wanted.items()}
        for latest in newest:
            assert meter
            self._entities.add(entity := _entity(device, latest.reading))
            name, profile = today.describe_series(meter)
            described = Description(f"{meter.site} {name}" if meter.site else name, profile)
            config = self._config(device, described, entity, latest.reading)
            wanted[self._topic(entity, "config")] = _Message(config)
            wanted[self._topic(entity, "state")] = self._state(device, entity, latest)
        if before or device in self._inherited or device in self._context.announced:
            wanted[self._availability(device)] = _Message("offline" if is_quiet else "online")
        return wanted

    def _state(self, device: str, entity: _Entity, latest: Latest) -> _Message:
        announced = self._context.announced.setdefault(device, {})
        if may_follow(latest, announced.get(entity.name), self._configured_at):
            announced[entity.name] = latest
        element, told = latest.reading.element, announced.get(entity.name)
        is_retained = not (element.is_binary or sensors.counts(element))
        if told is None:
            return _Message("", 0, is_retained)
        return _Message(sensors.state(told.reading), told.reading.time, is_retained)

    def _config(self, device: str, meter: Description, entity: _Entity, reading: Reading) -> str:
        name, profile = meter
        about = {"identifiers": [f"{self._node}_{device}"], "name": name, "model": profile.name}
        config = sensors.describe(reading) | {
            "unique_id": f"{self._node}_{entity.name}",
            "state_topic": self._topic(entity, "state"),
            "availability": [{"topic": self.will[0]}, {"topic": self._availability(device)}],
            "availability_mode": "all",
            "device": about,
            "origin": {"name": "tinyipfix-mediator", "sw_version": __version__},
        }
        return json.dumps(config, separators=(",", ":"))


@lru_cache(maxsize=64)
def _words(profile: Profile) -> frozenset[tuple[str, str]]:
    """Return the component and the word in its entity's name, of each reading of a profile."""
    readings = (one for each in profile.elements.values() for one in readings_of(each))
    return frozenset((sensors.component(each), _word(each.name)) for each in readings)
