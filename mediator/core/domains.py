"""Observation Domain IDs: as configured, or else a stable hash of the meter's identity."""

from collections.abc import Callable
from hashlib import blake2s

from mediator.core.meter import Meter
from mediator.model.directory import Directory

FULL_RANGE = (1, 2**32 - 1)


class Domains:
    """Gives each meter an Observation Domain ID that no other has, and takes it back."""

    def __init__(self) -> None:
        self.owners: dict[int, Meter] = {}
        self.watchers: set[Callable[[int], None]] = set()
        """These are called with each domain that a meter gives up, or in which it withdraws templates."""
        self.directory = Directory()
        self.range = FULL_RANGE
        self._is_used_up = False  # While this is true, a newcomer is refused without a search.

    def configure(self, directory: Directory, first: int, last: int) -> None:
        self.directory, self.range, self._is_used_up = directory, (first, last), False

    def is_right(self, meter: Meter, configured: int | None) -> bool:
        domain = meter.domain
        if self.owners.get(domain) is not meter:
            return False
        if configured and self._is_free_for(meter, configured):
            return domain == configured and meter.domain_is_configured
        return (
            self.range[0] <= domain <= self.range[1]
            and not meter.domain_is_configured
            and domain not in self.directory.domains
        )

    def assign(self, meter: Meter, configured: int | None) -> bool:
        """Give the meter the domain that it should have now. False if none is left for it."""
        is_configured = configured and self._is_free_for(meter, configured)
        domain = configured if is_configured else self._derive(meter)
        if domain is None:
            return False
        if domain != meter.domain:
            self.release(meter)
        self.owners[domain] = meter
        meter.domain, meter.domain_is_configured = domain, domain == configured
        return True

    def release(self, meter: Meter) -> None:
        if self.owners.get(meter.domain) is meter:
            del self.owners[meter.domain]
            self._is_used_up = False
            self.tell_watchers(meter.domain)

    def tell_watchers(self, domain: int) -> None:
        for watcher in self.watchers:
            watcher(domain)

    def _is_free_for(self, meter: Meter, domain: int) -> bool:
        """One rule can match several meters, such as the ports behind a NAT. The first wins."""
        owner = self.owners.get(domain, meter)
        return owner is meter or self.directory.rule(owner.identity).domain != domain

    def _derive(self, meter: Meter) -> int | None:
        first, last = self.range
        size = last - first + 1
        start = int.from_bytes(blake2s(meter.identity.key.encode(), digest_size=8).digest())
        for step in range(0 if self._is_used_up and not meter.domain else size):
            domain = first + (start + step) % size
            if self.owners.get(domain, meter) is meter and domain not in self.directory.domains:
                return domain
        self._is_used_up = True
        return None
