"""How a meter's own clock is to be read."""

from datetime import UTC, datetime, timedelta, tzinfo
from typing import NamedTuple

SECOND = 10**9
_UNIX = datetime(1970, 1, 1)


class MeterClock(NamedTuple):
    """The operator has said this of a clock, and so it is believed however old its times are."""

    epoch: int = 0
    """It counts from so many seconds after the start of 1970."""
    zone: tzinfo | None = None
    """It keeps the local time of this zone."""
    is_ignored: bool = False

    def read(self, time: int, arrival: int) -> int:
        """Turn what it shows into Unix nanoseconds. In the hour that comes twice each autumn, that
        is the time nearer to the `arrival`."""
        time += self.epoch * SECOND
        if self.zone is None:
            return time
        shown = (_UNIX + timedelta(seconds=time // SECOND)).replace(tzinfo=self.zone)
        dates = (shown.replace(fold=fold).astimezone(UTC).timestamp() for fold in (0, 1))
        times = (int(each) * SECOND + time % SECOND for each in dates)
        return min(times, key=lambda each: abs(arrival - each))
