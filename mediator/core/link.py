"""What is remembered of a LoRaWAN device's uplinks: which have come, and how well they were heard.

An uplink may come again long after the first time, as when a broker delivers its backlog of what a
webhook has brought already. So a list of the latest would not do. Instead each of the device's last
sessions has the range of its frame counters, the range of their dates, and the gaps. The dates
tell a repeat from a device that has started counting anew under the same address.

All this is the meter's memo, so it is stored together with the records.
"""

from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from pydantic_core import from_json, to_json

MOST_SESSIONS = 8
MOST_GAPS = 16
_MARK = "lorawan "
_LONGEST_GAP = 16384
"""This is LoRaWAN 1.0's MAX_FCNT_GAP. A counter that jumps further has been set."""
_DRIFT = 60_000
"""ChirpStack takes its times from the gateways, whose clocks may differ by so many milliseconds."""


class Step(NamedTuple):
    """What an uplink that is no repeat has shown."""

    lost: int = 0
    """So many more are missing now. It is -1 if this one had been missed."""
    is_late: bool = False
    has_restarted: bool = False


@dataclass(slots=True)
class Session:
    """A stretch in which a device has counted upwards."""

    address: str
    first: int
    last: int
    earliest: int
    latest: int
    gaps: list[list[int]] = field(default_factory=list)
    """Each has the first and the last counter of some uplinks that have not come."""

    def fill(self, counter: int) -> bool:
        """Take a counter out of its gap. Return False if it is in none."""
        for at, (start, end) in enumerate(self.gaps):
            if start <= counter <= end:
                rest = [start, counter - 1], [counter + 1, end]
                self.gaps[at : at + 1] = [each for each in rest if each[0] <= each[1]]
                self._bound_gaps()
                return True
        return False

    def extend(self, counter: int, date: int) -> int:
        """Take a counter from outside the range, and return how many it has skipped."""
        if counter > self.last:
            start, end, at = self.last + 1, counter - 1, len(self.gaps)
            # One date that lies far ahead must not make later uplinks pass for repeats.
            self.last, self.latest = counter, min(self.latest, date + _DRIFT)
        else:
            start, end, at = counter + 1, self.first - 1, 0
            self.first = counter
        self.earliest, self.latest = min(self.earliest, date), max(self.latest, date)
        if start <= end:
            self.gaps.insert(at, [start, end])
            self._bound_gaps()
        return end - start + 1

    def _bound_gaps(self) -> None:
        """A short gap of long ago is the radio's, and will never be filled. A long one may be an
        outage of one route, which another has yet to make up for."""
        if len(self.gaps) > MOST_GAPS:
            self.gaps.remove(min(self.gaps[: MOST_GAPS // 2], key=lambda gap: gap[1] - gap[0]))


@dataclass(slots=True)
class Link:
    """One device's sessions, the newest last, and what its latest uplinks have shown."""

    sessions: list[Session] = field(default_factory=list)
    rssi: float | None = None
    snr: float | None = None
    barren: int = 0
    """So many uplinks in a row have given no reading."""
    lack: str = ""
    """Once those are too many, this is a key of `REMEDIES`."""

    @staticmethod
    def of(memo: str | None) -> "Link":
        if not (memo and memo.startswith(_MARK)):
            return Link()
        sessions, *rest = from_json(memo[len(_MARK) :])
        return Link([Session(*each) for each in sessions], *rest)

    @property
    def memo(self) -> str:
        sessions = list(map(_members, self.sessions))
        return _MARK + to_json([sessions, self.rssi, self.snr, self.barren, self.lack]).decode()

    def take(self, address: str, counter: int, date: int) -> Step | None:
        """Note an uplink. Return None if it has come before."""
        own = [each for each in reversed(self.sessions) if each.address == address]
        for each in own:
            if each.first <= counter <= each.last and each.earliest <= date <= each.latest:
                return Step(lost=-1, is_late=True) if each.fill(counter) else None
        is_first, lost = not self.sessions, 0
        if known := _continued(own, counter, date):
            session, lost = known, known.extend(counter, date)
        else:
            session = Session(address, counter, counter, date, date)
            self.sessions[:] = *self.sessions[1 - MOST_SESSIONS :], session
        self.sessions.sort(key=_latest)
        is_late = session is not self.sessions[-1] or counter < session.last
        return Step(lost, is_late, has_restarted=not (known or is_first))


REMEDIES = {
    "undecoded": "its uplinks have no decoded values; give the device a codec or payload formatter "
    "on the network server, or set `payload: tinyipfix` if it sends that",
    "encrypted": "its payloads are still encrypted; let the network server have the AppSKey and "
    "decrypt them",
    "empty": "its uplinks have no payload; check the device, and that the network server's filter "
    "lets the payload through",
}
_members = attrgetter("address", "first", "last", "earliest", "latest", "gaps")
_latest = attrgetter("latest")


def _continued(sessions: list[Session], counter: int, date: int) -> Session | None:
    """Return the session, of these with the newest first, that a counter extends at either end."""
    begun = [each for each in sessions if each.earliest <= date]
    # If none had begun by then, the server's clock may have been set back.
    for each in begun[:1] or sessions[-1:]:
        if 0 < counter - each.last <= _LONGEST_GAP:
            return each
    for each in reversed(sessions):
        if 0 < each.first - counter <= _LONGEST_GAP and date <= each.latest:
            return each
    return None
