"""What has lately lost, refused or stalled records.

Health is made from these. Like the log they belong to the process, so any stage can note one.
"""

import time
from typing import NamedTuple

remembered_for = 300.0
"""Seconds."""


class _Incident(NamedTuple):
    total: int
    cause: str
    at: float


_incidents: dict[str, _Incident] = {}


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
