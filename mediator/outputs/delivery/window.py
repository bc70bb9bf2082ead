"""The resend window: acknowledged data that may still lie unread in the peer's socket."""

import math
from collections import deque

MOST = 32 * 2**20
"""A duration reaches back no further, for Linux gives a socket no larger buffer by itself."""
MOST_RECORDS = 1_000_000
"""A size reaches back no further, or a quiet member of a balance would pin the whole journal."""


class Window:
    """Remembers how much was acknowledged when, to tell where sending must start again."""

    def __init__(self, seconds: float, octets: int) -> None:
        """It reaches back by a duration or by a size, whichever is further."""
        self._seconds, self._size = seconds, octets
        self._marks: deque[tuple[int, int, float]] = deque()
        """Each is a position, the octets from there to the next, and when they were acknowledged."""
        self.parcels: deque[int] = deque()
        """The sender adds the position at which each parcel starts, since the window may too."""
        self._octets = self._total = 0

    def add(self, position: int, end: int, total: int, now: float) -> None:
        """All up to `end` is acknowledged now, which makes `total` octets in this session."""
        octets, self._total = total - self._total, total
        first = position
        # One acknowledgement can cover megabytes, and the window should not be as coarse.
        while first < end:
            until = end
            if self.parcels and self.parcels[0] < end:
                until = self.parcels.popleft()
            if until > first:
                if octets:
                    share = octets * (until - first) // (end - position) or 1
                    self._marks.append((first, share, now))
                    self._octets += share
                first = until

    def start(self, end: int, now: float, *, is_waiting: bool) -> int:
        """Return the first position in the window, or `end` if it is empty. It does not age while
        the peer keeps us waiting."""
        if is_waiting and self._marks:
            _, _, now = self._marks[-1]
        while self._marks:
            position, octets, time = self._marks[0]
            later = self._octets - octets
            by_size = later < self._size and end - position <= MOST_RECORDS
            if by_size or (now < time + self._seconds and later <= MOST):
                return position
            self._octets = later
            self._marks.popleft()
        return end

    @property
    def ages_at(self) -> float:
        """Return when time alone will move the start, if ever."""
        if not self._marks:
            return math.inf
        _, octets, time = self._marks[0]
        return time + self._seconds if self._octets - octets >= self._size else math.inf
