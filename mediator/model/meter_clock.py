"""How a meter's own clock is to be read."""

from datetime import datetime, timedelta, tzinfo
from typing import NamedTuple

SECOND = 10**9
_UNIX = datetime(1970, 1, 1)
_NO_DATE = 2**33 * SECOND
_MAY_BE_FAST = 600 * SECOND


class MeterClock(NamedTuple):
    """The operator has said this of a clock, and so it is believed however old its times are."""

    epoch: int = 0
    """It counts from so many seconds after the start of 1970."""
    zone: tzinfo | None = None
    """It keeps the local time of this zone."""
    is_ignored: bool = False

    def read(self, time: int, arrival: int) -> int:
        """Turn what it shows into Unix nanoseconds.

        A local time in the hour that comes twice, or never, can mean two times. As nothing is sent
        before it is measured, it is the later of them unless that lies after the `arrival`.
        """
        time += self.epoch * SECOND
        if self.zone is None or not 0 <= time < _NO_DATE:
            return time
        shown = (_UNIX + timedelta(seconds=time // SECOND)).replace(tzinfo=self.zone)
        dates = (shown.replace(fold=fold).timestamp() for fold in (0, 1))
        earlier, later = sorted(int(each) * SECOND + time % SECOND for each in dates)
        return later if later <= arrival + _MAY_BE_FAST else earlier


NAMED_CLOCKS = {"ignore": MeterClock(is_ignored=True), "trust": MeterClock()}
"""The configuration has a word for each of these."""
