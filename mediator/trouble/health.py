"""What has lately lost, refused or stalled records.

Health is made from these incidents. Like the log, they belong to the process. Only `process.py`
notes them: all other code reports to a `Reporter`.
"""

import time
from typing import NamedTuple

remembered_for = 300.0
"""An incident degrades health for so many seconds."""


class _Incident(NamedTuple):
    total: int
    cause: str
    at: float


_SINGULARS = {"were": "was", "wait": "waits", "give": "gives", "have": "has"}
_incidents: dict[str, _Incident] = {}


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
            lines.append(f"{_counted(total, subject)}: {cause} ({now - at:.0f} s ago)")
    return lines


def _counted(total: int, subject: str) -> str:
    """A subject that counts things starts with their plural, which one alone must not have."""
    things, _, rest = subject.partition(" ")
    if total == 1 and things.endswith("s"):
        verb, space, rest = rest.partition(" ")
        subject = f"{things[:-1]} {_SINGULARS.get(verb, verb)}{space}{rest}"
    return f"{total} {subject}" if total else subject
