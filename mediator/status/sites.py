"""The sites of a head end as plain data: those that have a token, or else all that were heard."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from mediator.core.fleet import Fleet
from mediator.core.sites import Site
from mediator.listeners.base import Listener
from mediator.model.identity import Identity
from mediator.system import clock
from mediator.wire.ipfix.values import arrival_time

STATES = ("silent", "never_heard", "ok")


class Relaying(Protocol):
    """These are some of a listener's settings."""

    @property
    def relayed(self) -> bool: ...

    @property
    def quiet_after(self) -> float | None: ...


def sites_of(
    fleet: Fleet, listeners: Iterable[tuple[Relaying, Listener | None]]
) -> list[dict[str, Any]]:
    """A site whose token has been removed is left out. Those in trouble come first."""
    listed: dict[str, float | None] = {}
    for settings, listener in listeners:
        if settings.relayed:
            names = listener.names if listener and listener.names else fleet.sites
            listed |= dict.fromkeys(names, settings.quiet_after)
    now = clock.now()
    rows = [_row(name, fleet.sites.get(name), after, now) for name, after in listed.items()]
    return sorted(rows, key=lambda each: (STATES.index(each["state"]), each["name"]))


def _row(name: str, site: Site | None, quiet_after: float | None, now: int) -> dict[str, Any]:
    own = site or Site(name, now)
    state = "silent" if own.is_silent(now, quiet_after) else "ok"
    return {
        "name": name,
        "state": state if site else "never_heard",
        "lastHeard": arrival_time(clock.date(own.last_heard)) if site else None,
        "silentSeconds": clock.since(own.last_heard) / 1000 if site else None,
        "batchSeconds": own.batch,
        "requests": own.requests,
        "records": own.records,
        "repeatedRecords": own.repeated,
    }


def ambiguity(text: str, found: Sequence[Identity]) -> str | None:
    """Say so if what an operator has typed means meters of several sites."""
    by_site = {each.site: each.key for each in found}
    if len(by_site) < 2:
        return None
    examples = " or ".join([*by_site.values()][:3])
    return f"{text} means meters of {len(by_site)} sites; give a key, such as {examples}"
