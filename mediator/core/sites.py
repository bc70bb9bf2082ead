"""The sites whose gateways relay to a head end: when each was heard, and what it has had from them."""

import json
from collections.abc import Mapping

from mediator.core.received import Received
from mediator.core.rhythm import Heard
from mediator.core.twins import Twins
from mediator.model.identity import Identity
from mediator.model.introductions import Introductions
from mediator.model.state import EVEN, Gap, Rhythm

_SITE, _HEARD = "site ", "heard "
_BATCHES = 2.5
"""A site is not silent before so many of its batches have passed."""


class Site:
    """Its times are the gateway's own."""

    def __init__(self, name: str, now: int) -> None:
        self.name = name
        self.first_heard = self.last_heard = now
        self.requests = self.records = self.repeated = 0
        self.batch = 0.0
        """Its records wait for up to so many seconds before they are sent."""
        self.received = Received()
        self.twins = Twins()
        self.holders: dict[str, Identity] = {}
        """This has the meter that was last introduced under each name."""
        self._rhythm = EVEN
        self._was_heard = False
        """It has been heard since the daemon started."""

    @property
    def _heard(self) -> Heard:
        return Heard(self.requests, self.last_heard - self.first_heard, self._rhythm)

    def hear(self, now: int, gateway: str, batch: float) -> None:
        """Count a request."""
        self.twins.hear(gateway, now // 1000)
        if self.requests:
            self._rhythm = self._heard.after(now - self.last_heard, was_listening=self._was_heard)
        self.last_heard, self.batch, self._was_heard = now, batch, True
        self.requests += 1

    def is_silent(self, now: int, quiet_after: float | None = None) -> bool:
        silence = now - self.last_heard
        if quiet_after:
            return silence > quiet_after * 1000
        return silence > _BATCHES * self.batch * 1000 and self._heard.is_quiet(silence)

    def notes(self, *, only_changed: bool = True) -> dict[str, str | None]:
        counts = self.first_heard, self.last_heard, self.requests, self.records, self.repeated
        own = [counts, self.batch, self._rhythm, self.received.packed(), self.twins.gateways]
        pages = self.twins.take_changes() if only_changed else self.twins.pages
        notes = {f"{_HEARD}{number} {self.name}": text for number, text in pages.items()}
        return {**notes, _SITE + self.name: json.dumps(own, separators=(",", ":"))}

    @staticmethod
    def unpack(name: str, text: str) -> "Site":
        site = Site(name, 0)
        counts, site.batch, (excused, gaps), received, site.twins.gateways = json.loads(text)
        site.first_heard, site.last_heard, site.requests, site.records, site.repeated = counts
        site._rhythm = Rhythm(excused, tuple(map(Gap._make, gaps)))
        site.received = Received(received)
        return site


def stored_sites(notes: Mapping[str, str], introductions: Introductions) -> dict[str, Site]:
    sites = {
        key.removeprefix(_SITE): Site.unpack(key.removeprefix(_SITE), text)
        for key, text in notes.items()
        if key.startswith(_SITE)
    }
    for key in notes if sites else ():
        if key.startswith(_HEARD):
            _, number, name = key.split(" ", 2)
            if name in sites:
                sites[name].twins.pages[int(number)] = notes[key]
    latest = [(each.items[-1], meter) for meter, each in introductions.of.items() if each.items]
    for item, meter in sorted(latest, key=lambda each: each[0].until):
        if item.name and not item.is_shared and meter.site and meter.site in sites:
            sites[meter.site].holders[item.name] = meter
    return sites
