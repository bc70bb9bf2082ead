"""Readings that are derived from a field: one of its bits, an alarm, or a place's total."""

import math
from typing import NamedTuple

Carries = tuple[tuple[int, float], ...]
"""For some fields of a layout, each by its place, this has what must be added to the value as sent
to give the device's *count*: its counter as if that had never wrapped, been reset or strayed."""


class Bit(NamedTuple):
    name: str
    number: int
    """Bit 0 is the least significant."""


class Alarm(NamedTuple):
    """It is 1 while the calibrated value is outside its bounds."""

    name: str
    above: float = math.inf
    below: float = -math.inf


class Total(NamedTuple):
    """How a device's count becomes its place's total. By default it is only calibrated."""

    start: tuple[float, float] | None = None
    """At this count the place had this total. If there is none, it goes on from the counter itself."""
    last_count: float = math.inf
    """What the device has counted beyond this was used elsewhere."""
    least: float = -math.inf
    """So much has been sent as the total before, so no less may be."""
    carry: float = 0


UNKNOWN_TOTAL = Total(last_count=-math.inf)
"""This gives no number."""


def label(name: str, occurrence: int) -> str:
    """Tell the readings of a repeated field apart. One that is not repeated has occurrence 0."""
    return f"{name}.{occurrence}" if occurrence else name


Derivation = Bit | Alarm | Total
