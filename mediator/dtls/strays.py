"""Tells a meter that has lost its session from junk, by the records that no session can read.

Such a record proves nothing, but a meter numbers its records in a row, as junk seldom does. So one
record alone is never taken for a meter's, unless a session has just ended at its peer.
"""

from collections import OrderedDict
from typing import TypeVar

from mediator.dtls.handshakes import Peer
from mediator.dtls.records import STRIDE

_REMEMBERED = 10_000
_REVOKED = -1
_Key = TypeVar("_Key")


class Strays:
    def __init__(self) -> None:
        self._last: OrderedDict[Peer, int] = OrderedDict()
        """Each peer has its last sequence number here."""
        self._awaited: OrderedDict[int, int] = OrderedDict()
        """Each key is the number after that of a stray record. Behind a NAT, the record that has
        it may come from any port and address."""

    def ended(self, peer: Peer, sequence: int) -> None:
        _remember(self._last, peer, sequence)

    def revoke(self, peer: Peer) -> None:
        _remember(self._last, peer, _REVOKED)

    def is_revoked(self, peer: Peer) -> bool:
        return self._last.get(peer) == _REVOKED

    def forget(self, peer: Peer) -> None:
        self._last.pop(peer, None)

    def goes_on(self, peer: Peer, sequence: int) -> bool:
        """Note a record of data, and tell whether it follows an earlier one."""
        last = self._last.get(peer)
        is_awaited = self._awaited.pop(sequence, None) is not None
        _remember(self._last, peer, sequence)
        _remember(self._awaited, sequence + 1, sequence)
        return is_awaited or (last is not None and 0 < sequence - last <= STRIDE)


def _remember(table: OrderedDict[_Key, int], key: _Key, sequence: int) -> None:
    table[key] = sequence
    table.move_to_end(key)
    if len(table) > _REMEMBERED:
        table.popitem(last=False)
