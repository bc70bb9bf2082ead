"""What an earlier mediator has noted in a record: whose it is, and when it first arrived.

RFC 7119 section 5 has each later mediator keep the original exporter's address, where it would
otherwise give the address that it has the record from.
"""

from collections.abc import Iterable
from functools import lru_cache

from mediator.model.identity import as_ipv6
from mediator.model.template import Layout
from mediator.wire.ipfix.messages import (
    COLLECTION_TIME_MILLISECONDS,
    ORIGINAL_EXPORTER_IPV4_ADDRESS,
    ORIGINAL_EXPORTER_IPV6_ADDRESS,
)

ADDRESS_FIELDS = ORIGINAL_EXPORTER_IPV6_ADDRESS, ORIGINAL_EXPORTER_IPV4_ADDRESS
ORIGIN_FIELDS = (*ADDRESS_FIELDS, COLLECTION_TIME_MILLISECONDS)


class Origin:
    """Reads those notes from the records of one layout."""

    def __init__(self, layout: Layout) -> None:
        fields = list(enumerate(layout.fields))
        self._layout = layout
        self._addresses = [at for at, field in fields if field in ADDRESS_FIELDS]
        self._times = [at for at, field in fields if field == COLLECTION_TIME_MILLISECONDS]
        self._spans = layout.spans(b"") if layout.record_length else None
        self.has_address = bool(self._addresses)
        self.is_noted = bool(self._addresses or self._times)

    def address(self, records: Iterable[bytes]) -> bytes:
        """Return the 4 or 16 octets of the one exporter that these records name. They are empty if
        the records hold only zeros, or name several, for a guess would give values to another."""
        found: set[bytes] = set()
        for record in records:
            spans = self._spans or self._layout.spans(record)
            found.update(_shortest(record[spans[at]]) for at in self._addresses)
        found.discard(b"")
        return found.pop() if len(found) == 1 else b""

    def collection_time(self, record: bytes) -> bytes | None:
        if not self._times:
            return None
        return record[(self._spans or self._layout.spans(record))[self._times[0]]]


origin_in = lru_cache(maxsize=1024)(Origin)


def _shortest(address: bytes) -> bytes:
    """Undo the mapping of an IPv4 address, so that both fields compare as one address."""
    if address == as_ipv6(address[-4:]):
        address = address[-4:]
    return address if any(address) else b""
