"""Telling whose an archived record is. An archive has a meter's address, but not its port or source."""

import contextlib
from collections.abc import Iterable
from hashlib import blake2s

from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.state import DataSet, MeterState
from mediator.model.template import Layout


def run_of(*content: object) -> int:
    """Return the start of an `id` for records that have none: the same whenever they are read."""
    return int.from_bytes(blake2s(repr(content).encode(), digest_size=6).digest())


def run_of_capture(time: int, first: list[DataSet]) -> int:
    """A capture is told from others by its first batch."""
    return run_of(time, [(each.meter.key, each.records) for each in first])


class Known:
    """The meters of the configuration, and those of the store if there is one."""

    def __init__(self, directory: Directory, stored: Iterable[MeterState] = ()) -> None:
        self.directory = directory
        self._stored = {each.domain: each for each in stored}
        self._configured = {each.domain: each.device for each in directory.items if each.domain}

    def meter(self, domain: int, address: str | None, name: str = "") -> Identity | None:
        """A name is the meter's key, unless it has been given another."""
        state = self._stored.get(domain)
        candidates = [state and state.identity, self._configured.get(domain)]
        candidates += [each.device for each in self.directory.places.get(name, ())]
        with contextlib.suppress(ValueError):
            candidates.insert(0, Identity.parse(name).spelled() if address else None)
        found = (each for each in candidates if each and address in (None, each.address))
        return next(found, Identity.of(address) if address else None)

    def layout(self, meter: Identity, domain: int, template_id: int) -> Layout | None:
        """Return what the meter now has as that template, which may not be what it had then."""
        state = self._stored.get(domain)
        own = state.templates.layouts if state and state.identity == meter else {}
        return own.get(template_id) or self.directory.rule(meter).templates.get(template_id)
