"""An output's routes: one, or with `balance` one for each collector."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from hashlib import blake2s

from mediator.model.identity import Identity
from mediator.model.state import DataSet
from mediator.notation.endpoint import Endpoint
from mediator.outputs.settings import OutputSettings

REDUCED = "reduced "
"""With a route's name, this is the key of the note that `every` and `on_change` keep."""


@dataclass(frozen=True)
class Route:
    """Has a cursor of its own, so a dead collector holds up only its own meters."""

    settings: OutputSettings
    url: Endpoint

    @property
    def name(self) -> str:
        """A change to `balance` renames every route, so that all start from the oldest backlog."""
        if not self.settings.balance:
            return self.settings.name
        pool = self._pool()
        number, mark = pool.index(self.url.in_full) + 1, zlib.crc32(" ".join(pool).encode())
        return f"{self.settings.name}/{number}-{mark:08x}"

    @property
    def destination(self) -> str:
        """Return a mark for where the records go, which stays the same if the output is only
        renamed."""
        words = self.url.in_full, self.settings.format_name, *self._pool()
        return blake2s(" ".join(words).encode(), digest_size=8).hexdigest()

    @property
    def endpoints(self) -> list[Endpoint]:
        return [self.settings.with_port(url) for url in (self.url, *self.settings.failover)]

    def takes(
        self, includes: Callable[[Identity, int], bool]
    ) -> Callable[[DataSet, int], bool] | None:
        """Return what tells this route's Data Sets by `only` and `balance`, or None if it takes
        all."""
        if not self.settings.balance:
            return (lambda each, date: includes(each.meter, date)) if self.settings.only else None
        choose, own = _chooser(self._pool()), self.url.in_full
        return lambda each, date: choose(each.domain) == own and includes(each.meter, date)

    def _pool(self) -> tuple[str, ...]:
        return tuple(sorted(url.in_full for url in (self.settings.url, *self.settings.balance)))


@lru_cache(maxsize=16)
def _chooser(pool: tuple[str, ...]) -> Callable[[int], str]:
    """Choose by rendezvous hashing, so that adding or removing a collector moves no meter between
    the others."""

    @lru_cache(maxsize=2**18)
    def choose(domain: int) -> str:
        return max(pool, key=lambda url: blake2s(f"{url} {domain}".encode()).digest())

    return choose


def routes(settings: OutputSettings) -> list[Route]:
    return [Route(settings, url) for url in (settings.url, *settings.balance)]
