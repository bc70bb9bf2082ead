"""Telling that another gateway of the same site has brought a message already.

Two gateways give one message different positions and slightly different times. So each record that is
taken leaves a *print*: its second of arrival, and a hash of its meter, its Sequence Number and its
octets. The prints lie in pages, each of one gateway, and a page is a note in the store. A site with
one gateway keeps them in case a second appears, and never looks into them.
"""

import struct
from base64 import b64decode, b64encode
from collections.abc import Sequence
from hashlib import blake2s

Print = tuple[int, bytes]

_PRINT = struct.Struct("!I6s")
_APART = 120
"""The clocks of two gateways may differ by so many seconds."""
_MOST, _LEAST, _SHARED = 2**18, 2**12, 2**22
"""A site with several gateways keeps the most prints. The others share the third number, but each has the
second at least."""
_FULL_PAGE = 256
_MOST_GATEWAYS, _GONE_AFTER = 16, 14 * 86400
_OCTETS_OF_TEXT = _PRINT.size * 4 / 3


def print_of(meter: bytes, counter: int, record: bytes, date: int) -> Print:
    """Two gateways agree only on the part of a Sequence Number that every meter sends."""
    return date // 1000, blake2s(
        b"%b\n%c%b" % (meter, counter % 256, record), digest_size=6
    ).digest()


class Twins:
    """The prints of one site."""

    def __init__(self) -> None:
        self.gateways: dict[str, int] = {}
        """This has the second in which each was last heard. The latest comes last."""
        self.pages: dict[int, str] = {}
        """Each has its gateway, its first and its last second, and its prints in base64."""
        self._changed: set[int] = set()

    def take_changes(self) -> dict[int, str | None]:
        changed, self._changed = self._changed, set()
        return {number: self.pages.get(number) for number in changed}

    def hear(self, gateway: str, second: int) -> None:
        """Note a request. A gateway that has long sent none has been replaced, and is no twin."""
        others = [
            (name, last)
            for name, last in self.gateways.items()
            if name != gateway and second - last < _GONE_AFTER
        ]
        self.gateways = dict([*others, (gateway, second)][-_MOST_GATEWAYS:])

    def sift(self, gateway: str, prints: Sequence[Print], sites: int) -> list[bool]:
        """Tell of each print whether it is new, and keep those that are. Another gateway's print
        stands for one record only, since a meter may send the same twice. The head end has so
        many `sites`."""
        if not prints:
            return []
        known = self._of_others(gateway, min(prints)[0], max(prints)[0])
        are_new = []
        for second, digest in prints:
            seconds = known.get(digest)
            nearest = min(seconds, key=lambda each: abs(each - second)) if seconds else None
            are_new.append(nearest is None or abs(nearest - second) > _APART)
            if seconds and nearest is not None and not are_new[-1]:
                seconds.remove(nearest)
        if new := [each for each, is_new in zip(prints, are_new, strict=True) if is_new]:
            share = min(max(_SHARED // sites, _LEAST), _MOST)
            self._keep(gateway, new, _MOST if len(self.gateways) > 1 else share)
        return are_new

    def _of_others(self, gateway: str, start: int, end: int) -> dict[bytes, list[int]]:
        found: dict[bytes, list[int]] = {}
        for page in self.pages.values() if len(self.gateways) > 1 else ():
            owner, first, last, _ = page[:64].split(" ")
            if owner != gateway and int(first) <= end + _APART and start - _APART <= int(last):
                for second, digest in _prints_in(page):
                    found.setdefault(digest, []).append(second)
        return found

    def _keep(self, gateway: str, prints: list[Print], most: int) -> None:
        pages, number = self.pages, max(self.pages, default=0) + 1
        for recent in range(number - len(self.gateways), number):
            page = pages.get(recent, "")
            if page.startswith(f"{gateway} ") and len(page) < _FULL_PAGE * _OCTETS_OF_TEXT:
                number, prints = recent, _prints_in(page) + prints
        packed = b64encode(b"".join(_PRINT.pack(*each) for each in prints)).decode()
        pages[number] = f"{gateway} {min(prints)[0]} {max(prints)[0]} {packed}"
        self._changed.add(number)
        room = most * _OCTETS_OF_TEXT
        size = sum(map(len, pages.values()))
        while size > room and len(pages) > 1:
            size -= len(pages.pop(oldest := min(pages)))
            self._changed.add(oldest)


def _prints_in(page: str) -> list[Print]:
    return list(_PRINT.iter_unpack(b64decode(page.rpartition(" ")[2])))
