"""What has lately lost, refused or stalled records.

Health is made from these incidents. Like the log, they belong to the process. Only `process.py`
notes them: all other code reports to a `Reporter`.
"""

import time
from collections import deque
from itertools import islice
from typing import NamedTuple

from mediator.model.identity import Identity

remembered_for = 300.0
"""An incident degrades health for so many seconds."""


class _Incident(NamedTuple):
    total: int
    cause: str
    at: float


class _Problem(NamedTuple):
    meter: Identity
    event: str
    cause: str
    at: float


_SHOWN = 10
_incidents: dict[str, _Incident] = {}
_of_meters: deque[_Problem] = deque(maxlen=1000)


def note(subject: str, cause: str, count: int) -> None:
    """A count is shown before the subject, and adds up while the subject recurs."""
    now, before = time.monotonic(), _incidents.get(subject)
    if before and now < before.at + remembered_for:
        count += before.total
    _incidents[subject] = _Incident(count, cause, now)


def recent() -> list[str]:
    now = time.monotonic()
    lines = []
    for subject, (total, cause, at) in list(_incidents.items()):
        if now < at + remembered_for:
            counted = f"{total} {subject}" if total else subject
            lines.append(f"{counted}: {cause} ({now - at:.0f} s ago)")
    return lines


def note_of_meter(meter: Identity, event: str, cause: str) -> None:
    """Keep a problem for the meter's own page. Health is not made from these."""
    _of_meters.append(_Problem(meter, event, cause, time.monotonic()))


def of_meter(meter: Identity) -> list[tuple[str, str, float]]:
    """Return a meter's problems, each with its cause and its age in seconds, the latest first."""
    now = time.monotonic()
    own = (each for each in reversed(_of_meters) if each.meter == meter)
    return [(event, cause, now - at) for _, event, cause, at in islice(own, _SHOWN)]
