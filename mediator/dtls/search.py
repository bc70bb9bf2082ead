"""The search for the session of a record that comes from a new port.

A record does not name its session, but OpenSSL reads it only in the right one. So it is offered to
the sessions of its address in turn. Anyone can send such a record, so the offers are rationed: an
address pays for the searches that find nothing, and the listener pays for all. Meters that share an
address therefore do not use up its ration, and junk from one address does not use up the others'.
"""

import time
from collections.abc import Callable
from enum import Enum, auto
from itertools import islice

from mediator.dtls.records import Record
from mediator.dtls.sessions import Session, Sessions

FREE_OFFERS = 8
"""A datagram gets so many whatever has been spent, so a flood cuts off no small site."""
FRUITLESS_OFFERS = 4000
"""An address may cause so many a second, and at once."""
ALL_OFFERS, ALL_OFFERS_AT_ONCE = 16_000, 100_000
"""The second is enough for 500 meters at one address that wake together and count alike."""
_OCTETS_AN_OFFER = 1024
"""A longer record counts as several offers."""


class Outcome(Enum):
    READ = auto()
    REPLAY = auto()
    NOT_FOUND = auto()
    CUT_SHORT = auto()


class _Ration:
    """This fills at a steady rate, up to a limit."""

    def __init__(self, rate: int, most: int, now: float) -> None:
        self._rate, self._most = rate, most
        self._left, self._at = float(most), now

    def left(self, now: float) -> float:
        self._left = min(self._most, self._left + (now - self._at) * self._rate)
        self._at = now
        return self._left

    def spend(self, offers: int) -> None:
        self._left = max(0, self._left - offers)


class Search:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions
        self._all = _Ration(ALL_OFFERS, ALL_OFFERS_AT_ONCE, time.monotonic())
        self._fruitless: dict[str, _Ration] = {}
        """Only an address that has sessions is in here."""

    def offer(
        self, address: str, record: Record, read: Callable[[Session], bool], *, is_first: bool
    ) -> Outcome:
        """Have the sessions of an address `read` a record until one can. `is_first` says that no
        other record of its datagram has been searched for."""
        if not self._sessions.has_address(address):
            return Outcome.NOT_FOUND
        now, price = time.monotonic(), 1 + len(record.octets) // _OCTETS_AN_OFFER
        own = self._fruitless.get(address)
        if not own:
            own = self._fruitless[address] = _Ration(FRUITLESS_OFFERS, FRUITLESS_OFFERS, now)
        most = int(min(own.left(now), self._all.left(now))) // price
        if is_first:
            most = max(most, FREE_OFFERS // price, 1)
        if not most:
            return Outcome.CUT_SHORT
        outcome, offers = self._try(address, record, read, most)
        self._all.spend(offers * price)
        if outcome is not Outcome.READ:
            own.spend(offers * price)
        return outcome

    def _try(
        self, address: str, record: Record, read: Callable[[Session], bool], most: int
    ) -> tuple[Outcome, int]:
        """Return the number of offers too."""
        candidates, offers = self._sessions.candidates(address, record.sequence), 0
        for offers, session in enumerate(islice(candidates, most), 1):
            if session.has_read(record):
                return Outcome.REPLAY, offers
            if read(session):
                return Outcome.READ, offers
        if next(candidates, None):
            return Outcome.CUT_SHORT, offers
        return Outcome.NOT_FOUND, offers

    def forget(self, address: str) -> None:
        """Call this when a session of the address has ended."""
        if not self._sessions.has_address(address):
            self._fruitless.pop(address, None)
