"""Which meter stands behind each of Home Assistant's devices.

A device's ID is a hash of a meter's key. A place keeps the ID of the meter that it first had, so its
entities outlast a swap. A meter whose place is only renamed takes the ID along. Notes remember
each place's ID and last meter, each meter's last place, and which IDs belong to places.
"""

import asyncio
from collections.abc import Collection
from hashlib import blake2s
from itertools import chain, count
from typing import NamedTuple

from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.rules import ALWAYS, Rule
from mediator.outputs.context import Context
from mediator.system import clock

_PLACE, _METER, _TAKEN, _LEFT = (
    f"home_assistant {each} " for each in ("place", "meter", "taken", "left")
)
_SLICE = 500


class Device(NamedTuple):
    meter: Identity | None
    """This is None while its meter is retired, or its new one has not been heard."""
    since: int = ALWAYS
    """What the meter measured before this, in the gateway's own time, belongs to another device."""


def _hashed(text: str) -> str:
    return blake2s(text.encode(), digest_size=8).hexdigest()


class Devices:
    """Works out the devices for one configuration at one date."""

    def __init__(self, context: Context, known: Collection[Identity], date: int) -> None:
        self._context, self._known, self._date = context, known, date
        self._notes, self._places = context.gateway.notes, context.directory.places
        self._today: Directory = context.directory.at(date)

    async def find(self) -> dict[str, Device]:
        """Return the devices that the output takes, by their IDs."""
        holders: dict[str, Identity] = {}
        others: list[tuple[Identity, Rule]] = []
        for index, meter in enumerate(self._known, 1):
            rule = self._today.rule(meter)
            name = rule.name or ""
            # If two meters fit one item, as on two interfaces, the place stays with its own.
            if name in self._places and rule.is_only_for(meter) and not meter.site:
                if name not in holders:
                    holders[name] = meter
                elif self._noted(name)[1] == meter.key:
                    others.append((holders[name], rule))
                    holders[name] = meter
                else:
                    others.append((meter, rule))
            else:
                others.append((meter, rule))
            if index % _SLICE == 0:
                await asyncio.sleep(0)
        found: dict[str, Device] = {}
        for index, name in enumerate(self._places, 1):
            found |= self._of_place(name, holders.get(name))
            if index % _SLICE == 0:
                await asyncio.sleep(0)
        for index, (meter, rule) in enumerate(others, 1):
            found |= self._of_meter(meter, rule)
            if index % _SLICE == 0:
                await asyncio.sleep(0)
        return found

    def _noted(self, place: str) -> tuple[str, str]:
        """Return a place's ID and the key of its last meter. Both are empty for a new place."""
        device, _, key = (self._notes.get(_PLACE + place) or "").partition(" ")
        return device, key

    def _includes(self, rule: Rule, meter: Identity) -> bool:
        return self._context.includes(meter, max(rule.since, min(self._date, rule.until - 1)))

    def _of_place(self, name: str, holder: Identity | None) -> dict[str, Device]:
        items = self._places[name]
        device, last = self._noted(name)
        had = [r.device for r in items if r.since <= self._date and r.device in self._known]
        meters = list(filter(None, (*had, holder)))
        if not (meters or (last and Identity.parse(last) in self._known)):
            return {}
        device = device or self._inherit(meters) or self._choose(name, meters)
        if holder or not last:
            last = meters[-1].key
            self._notes.put(_PLACE + name, f"{device} {last}")
            self._notes.put(_METER + last, name)
            self._notes.put(_LEFT + last, None)
        if holder:
            is_taken = self._context.includes(holder, self._date)
        else:
            is_taken = any(self._includes(r, r.device) for r in items if r.device)
        return {device: Device(holder)} if is_taken else {}

    def _former(self, meter: Identity) -> str | None:
        """Return the meter's last place, if that name is gone and had no meter after this one."""
        name = self._notes.get(_METER + meter.key)
        if name and name not in self._places and self._noted(name)[1] == meter.key:
            return name
        return None

    def _inherit(self, meters: list[Identity]) -> str | None:
        """If the place has only been renamed, take the ID from its old name."""
        for former in filter(None, map(self._former, meters)):
            device, _ = self._noted(former)
            self._notes.put(_PLACE + former, None)
            return device
        return None

    def _choose(self, name: str, meters: list[Identity]) -> str:
        texts = chain((each.key for each in meters), (f"place {n} {name}" for n in count()))
        device = next(each for each in map(_hashed, texts) if not self._notes.get(_TAKEN + each))
        self._notes.put(_TAKEN + device, "yes")
        return device

    def _of_meter(self, meter: Identity, rule: Rule) -> dict[str, Device]:
        """Return the device of a meter that is at no place."""
        if not self._context.includes(meter, self._date):
            return {}
        device, since = _hashed(meter.key), ALWAYS
        if former := self._former(meter):
            device, _ = self._noted(former)
        elif self._notes.get(_METER + meter.key) or self._notes.get(_TAKEN + device):
            # It has left its entities to its successor, and gets new ones only if it sends again.
            device = _hashed(f"meter {meter.key}")
            since = int(self._notes.get(_LEFT + meter.key) or clock.now())
            self._notes.put(_LEFT + meter.key, str(since))
        return {device: Device(None if rule.is_idle else meter, since)}
