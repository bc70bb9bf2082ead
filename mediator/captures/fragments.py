"""IP fragments, put together."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from mediator.captures.pcap import Frame
from mediator.captures.tally import Remark, Tally

LIFETIME = 60_000
"""Milliseconds, as in RFC 8200 and RFC 4944."""
_MOST_DATAGRAMS, _LONGEST = 256, 65535

_INCOMPLETE = Remark("left out: IP fragments of a datagram that is not all there", fails=True)


@dataclass
class _Datagram:
    since: int
    parts: dict[int, bytes] = field(default_factory=dict)
    unused: list[int] = field(default_factory=list)
    """The packets that it is made of, until it is whole."""
    length: int | None = None
    is_whole: bool = False


class Fragments:
    """A whole datagram is remembered, so that its fragments may be seen again at the next hop."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._datagrams: dict[Hashable, _Datagram] = {}

    def add(
        self, key: Hashable, frame: Frame, offset: int, part: bytes, more: bool
    ) -> bytes | None:
        """The datagram's payload, if this makes it whole."""
        if (datagram := self._datagrams.get(key)) is not None:
            known = datagram.parts.get(offset)
            is_other = known is not None and known[: len(part)] != part[: len(known)]
            is_full = sum(map(len, datagram.parts.values())) > 2 * _LONGEST
            if is_other or is_full or abs(frame.time - datagram.since) > LIFETIME:
                self._forget(key)
            elif datagram.is_whole or (known is not None and len(known) >= len(part)):
                self._tally.add(
                    Remark("read once: IP fragments that were seen before"), frame.number
                )
                return None
        if key not in self._datagrams and len(self._datagrams) >= _MOST_DATAGRAMS:
            whole = (each for each, datagram in self._datagrams.items() if datagram.is_whole)
            self._forget(next(whole, next(iter(self._datagrams))))
        datagram = self._datagrams.setdefault(key, _Datagram(frame.time))
        datagram.parts[offset] = part
        datagram.unused.append(frame.number)
        if not more:
            datagram.length = offset + len(part)
        if datagram.length is None or 0 not in datagram.parts:
            return None
        payload = bytearray()
        for start in sorted(datagram.parts):
            if start > len(payload):
                break
            payload += datagram.parts[start][len(payload) - start :]
        if len(payload) < datagram.length:
            return None
        datagram.is_whole, datagram.unused = True, []
        return bytes(payload[: datagram.length])

    def finish(self) -> None:
        for key in list(self._datagrams):
            self._forget(key)

    def _forget(self, key: Hashable) -> None:
        self._tally.add(_INCOMPLETE, *self._datagrams.pop(key).unused)
