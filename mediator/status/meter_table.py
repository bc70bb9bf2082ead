"""The meters as operators see them: searched, sorted and paged without stalling reception."""

import asyncio
import contextlib
import heapq
from collections import Counter
from collections.abc import AsyncIterator, Callable
from typing import Any

from mediator.core.fleet import Fleet
from mediator.core.meter import Meter
from mediator.core.tinyipfix.hints import hints_for
from mediator.model.identity import Identity, Prefix, normal_address
from mediator.status.history import History
from mediator.system import clock
from mediator.wire.ipfix.values import arrival_time

STATES = ("waiting", "quiet", "ok")
"""Trouble first."""

_SLICE = 2000
_QUIET_AT_LEAST, _QUIET_IF_UNKNOWN = 60_000, 3_600_000


class MeterTable:
    def __init__(self, fleet: Fleet, history: Callable[[], History | None] = lambda: None) -> None:
        self._fleet, self._history = fleet, history
        self._sort_keys: dict[str, Callable[[Meter, int], Any]] = {
            "state": lambda meter, at: STATES.index(self._state(meter, at)),
            "name": lambda meter, _: self._name(meter).casefold(),
            "address": lambda meter, _: meter.key,
            "domain": lambda meter, _: meter.domain,
            "dialect": lambda meter, _: self._dialect(meter) or "",
            "last_heard": lambda meter, _: meter.last_heard,
            "messages": lambda meter, _: meter.messages,
            "loss": lambda meter, _: _loss(meter) if meter.counter.is_telling else -1,
        }

    def _name(self, meter: Meter) -> str:
        return self._fleet.directory.describe(meter.key, meter.rule).name

    def _sender(self, meter: Meter) -> Meter:
        """The meter itself, unless it is a mote behind another."""
        key = Identity.parse(meter.key).sender if "#" in meter.key else None
        return self._fleet.meters.get(key or "", meter)

    def _dialect(self, meter: Meter) -> str | None:
        if "#" in meter.key and Identity.parse(meter.key).is_instrument:
            return "dtpdia"
        return self._sender(meter).templates.dialect

    def _state(self, meter: Meter, at: int) -> str:
        # Data is held, and nothing has fitted since: one stray message does not make trouble.
        if (held := self._fleet.held.newest(meter.key)) and (
            not meter.domain or held.time >= meter.last_data_time
        ):
            return "waiting"
        return "quiet" if self._is_quiet(meter, at) else "ok"

    def _is_quiet(self, meter: Meter, at: int) -> bool:
        silence, quiet_after = at - meter.last_heard, self._fleet.rule_of(meter).quiet_after
        if quiet_after:
            return silence > quiet_after * 1000
        if silence <= _QUIET_AT_LEAST:
            return False
        gaps = meter.messages - 1
        usual = (
            3 * (meter.last_heard - meter.first_heard) / gaps if gaps >= 3 else _QUIET_IF_UNKNOWN
        )
        return silence > usual

    async def _slices(self) -> AsyncIterator[list[Meter]]:
        meters = [*self._fleet.waiting.values(), *self._fleet.meters.values()]
        for at in range(0, len(meters), _SLICE):
            yield meters[at : at + _SLICE]
            await asyncio.sleep(0)

    async def counts(self) -> dict[str, int]:
        at, counts = clock.now(), Counter(dict.fromkeys(STATES, 0))
        async for some in self._slices():
            counts.update(self._state(meter, at) for meter in some)
        return dict(counts)

    async def page(
        self, search: str, sort: str, descending: bool, offset: int, limit: int
    ) -> dict[str, Any]:
        """Raises ValueError for an unknown sort key."""
        if sort not in self._sort_keys:
            raise ValueError(f"sort must be one of {', '.join(self._sort_keys)}")
        clock.look()
        at, key, search = clock.now(), self._sort_keys[sort], search.casefold()
        runs: list[list[tuple[Any, str, Meter]]] = []
        async for some in self._slices():
            found = [m for m in some if not search or search in self._text(m, at)]
            runs.append(sorted(((key(m, at), m.key, m) for m in found), reverse=descending))
        rows = []
        for index, (_, _, meter) in enumerate(heapq.merge(*runs, reverse=descending)):
            if index >= offset + limit:
                break
            if index >= offset:
                rows.append(self.row(meter, at, readings=True))
            if index % _SLICE == 0 or (index >= offset and index % 20 == 0):
                await asyncio.sleep(0)
        return {"total": sum(map(len, runs)), "offset": offset, "limit": limit, "meters": rows}

    def _text(self, meter: Meter, at: int) -> str:
        words = (
            self._name(meter),
            meter.key,
            meter.domain,
            self._dialect(meter),
            self._state(meter, at),
            meter.info,
        )
        return "\n".join(str(word) for word in words if word).casefold()

    async def rows(self) -> AsyncIterator[dict[str, Any]]:
        clock.look()
        at = clock.now()
        async for some in self._slices():
            for index, meter in enumerate(some):
                yield self.row(meter, at)
                if index % 200 == 199:
                    await asyncio.sleep(0)

    def row(self, meter: Meter, at: int, *, readings: bool = False) -> dict[str, Any]:
        name, profile = self._fleet.directory.describe(meter.key, meter.rule)
        counter, layouts = meter.counter, self._fleet.layouts_of(self._sender(meter))
        radio = {
            "lost": counter.lost,
            "reordered": counter.reordered,
            "duplicated": counter.duplicated,
            "rebooted": counter.rebooted,
        }
        row: dict[str, Any] = {
            "meter": name,
            "key": meter.key,
            "address": Identity.parse(meter.key).address,
            "observationDomainId": meter.domain or None,
            "state": self._state(meter, at),
            "dialect": self._dialect(meter),
            "profile": profile.name or None,
            "sender": Identity.parse(meter.key).sender,
            "hints": list(map(str, hints_for(self._fleet, meter))),
            "info": meter.info,
            "deviceState": meter.device_state,
            "lastHeard": arrival_time(clock.date(meter.last_heard)),
            "silentSeconds": clock.since(meter.last_heard) / 1000,
            "messages": meter.messages,
            "held": self._fleet.held.count(meter.key),
            "radio": radio | {"loss": round(_loss(meter), 4)} if counter.is_telling else None,
            "templates": {str(number): str(layout) for number, layout in layouts.items()},
        }
        if readings and (history := self._history()):
            row["readings"] = history.readings(meter.key, profile)
        return row

    async def find(self, text: str) -> list[str]:
        """The keys of the meters that a key, an address, a prefix or a name stands for."""
        prefix = None
        with contextlib.suppress(ValueError):
            address, port, source = Identity.parse(text.removeprefix("serial://"))
            text = str(Identity(normal_address(address.strip("[]")), port, source))
        with contextlib.suppress(ValueError):
            prefix = Prefix.parse(text) if "/" in text and "#" not in text else None

        def is_meant(meter: Meter) -> bool:
            address = Identity.parse(meter.key).address
            is_covered = prefix is not None and prefix.covers(address)
            return is_covered or text in (meter.key, address, self._name(meter))

        return [meter.key async for some in self._slices() for meter in some if is_meant(meter)]

    async def kept_waiting(self) -> list[str]:
        """The names of the meters whose data waits for a template, leaving out strangers."""
        fleet, at, names = self._fleet, clock.now(), []
        for index, key in enumerate(fleet.held.meters(), 1):
            meter = fleet.meters.get(key) or fleet.waiting.get(key)
            if meter and fleet.is_known(key) and self._state(meter, at) == "waiting":
                has_left = not (meter.domain or self._fleet.rule_of(meter).name) and self._is_quiet(
                    meter, at
                )
                names += [] if has_left else [self._name(meter)]
            if index % _SLICE == 0:
                await asyncio.sleep(0)
        return names


def _loss(meter: Meter) -> float:
    heard = meter.messages - meter.counter.duplicated
    return meter.counter.lost / max(1, heard + meter.counter.lost)
