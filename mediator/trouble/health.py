"""What has lately lost, refused or stalled records.

Health is made from these. Like the log they belong to the process, so any stage can note one.
"""

import time
from collections import deque
from itertools import islice
from typing import NamedTuple

remembered_for = 300.0
"""Seconds."""


class _Incident(NamedTuple):
    total: int
    cause: str
    at: float


class _Problem(NamedTuple):
    meter: str
    event: str
    cause: str
    at: float


_SHOWN = 10
_incidents: dict[str, _Incident] = {}
_of_meters: deque[_Problem] = deque(maxlen=1000)


def note(subject: str, cause: object, count: int = 0) -> bool:
    """A count goes before the subject, and adds up while it recurs. Keep subjects few: a sender's
    name belongs in the cause. True if it is a repeat."""
    now, before = time.monotonic(), _incidents.get(subject)
    earlier = before if before and now < before.at + remembered_for else None
    _incidents[subject] = _Incident(count + (earlier.total if earlier else 0), str(cause), now)
    return earlier is not None


def recent() -> list[str]:
    now = time.monotonic()
    return [
        f"{f'{total} ' if total else ''}{subject}: {cause} ({now - at:.0f} s ago)"
        for subject, (total, cause, at) in list(_incidents.items())
        if now < at + remembered_for
    ]


def note_of_meter(meter: str, event: str, cause: object) -> None:
    """For the meter's own page. Health is not made from these."""
    _of_meters.append(_Problem(meter, event, str(cause), time.monotonic()))


def of_meter(meter: str) -> list[tuple[str, str, float]]:
    """Each with its cause and its age in seconds, the latest first."""
    now = time.monotonic()
    own = (each for each in reversed(_of_meters) if each.meter == meter)
    return [(event, cause, now - at) for _, event, cause, at in islice(own, _SHOWN)]
