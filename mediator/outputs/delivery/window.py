"""The resend window: acknowledged data that may still lie unread in the peer's socket."""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

MOST = 32 * 2**20
"""A duration reaches back no further, for Linux gives a socket no larger buffer by itself."""
MOST_RECORDS = 1_000_000
"""A size reaches back no further, or a quiet member of a balance would pin the whole journal."""


class _Mark(NamedTuple):
    position: int
    octets: int
    acknowledged_at: float


class Window:
    def __init__(self, seconds: float, octets: int) -> None:
        """It reaches back by a duration or by a size, whichever is further."""
        self._seconds, self._size = seconds, octets
        self._marks: deque[_Mark] = deque()
        self._parcels: deque[int] = deque()
        self._octets = self._total = 0

    def sending(self, position: int) -> None:
        """A parcel starts here, so the window may too."""
        self._parcels.append(position)

    def add(self, position: int, end: int, total: int, now: float) -> None:
        """All up to `end` is acknowledged now, which makes `total` octets in this session."""
        octets, self._total = total - self._total, total
        cuts = [position]
        while self._parcels and self._parcels[0] < end:
            if (cut := self._parcels.popleft()) > position:
                cuts.append(cut)
        # One acknowledgement can cover megabytes, and the window should not be as coarse.
        for first, until in pairwise([*cuts, end]) if octets else ():
            share = max(1, octets * (until - first) // (end - position))
            self._marks.append(_Mark(first, share, now))
            self._octets += share

    def start(self, end: int, now: float, *, is_waiting: bool) -> int | None:
        """The first position in the window. It does not age while the peer keeps us waiting."""
        if is_waiting and self._marks:
            now = self._marks[-1].acknowledged_at
        while self._marks:
            position, octets, time = self._marks[0]
            later = self._octets - octets
            by_size = later < self._size and end - position <= MOST_RECORDS
            if by_size or (now < time + self._seconds and later <= MOST):
                return position
            self._octets = later
            self._marks.popleft()
        return None

    @property
    def ages_at(self) -> float | None:
        """When time alone will move the start."""
        if self._marks and self._octets - self._marks[0].octets >= self._size:
            return self._marks[0].acknowledged_at + self._seconds
        return None
