"""A calibrated reading, and the Information Elements in which it travels."""

from functools import cache
from typing import NamedTuple

from mediator.model.elements import Element, Profile
from mediator.model.instrument import CORRECTION, instrument_profile
from mediator.model.template import VARIABLE_LENGTH, Field, Layout

NAME, VALUE, UNIT, TEXT, METER = _OWN = range(8272, 8277)
IANA_FIELDS = Field(0, 323, 8), Field(0, 404, 16), Field(0, 300, VARIABLE_LENGTH)
"""These carry the time, and the meter's address and name."""


class Reading(NamedTuple):
    """One calibrated value of a record."""

    time: int
    """It was measured at this time, in Unix nanoseconds."""
    name: str
    """It ends in `.1`, `.2` and so on if the element is repeated."""
    element: Element
    value: float | None
    """This is None if the sensor has failed."""
    unit: str | None


class Latest(NamedTuple):
    """The newest that is known of one of a meter's readings."""

    reading: Reading
    measured: int
    """This is in the gateway's own time, and is no later than the record's arrival."""
    arrived: int
    """This is in the gateway's own time too."""
    is_fresh: bool
    """It has arrived during this run. What an earlier run has stored may not have been its last."""


@cache
def reading_profile(enterprise: int) -> Profile:
    elements = (
        Element(enterprise, NAME, "readingName", "string", "default", "What was measured"),
        Element(
            enterprise,
            VALUE,
            "readingValue",
            "float64",
            "quantity",
            "The calibrated value",
            unit_element="readingUnit",
        ),
        Element(enterprise, UNIT, "readingUnit", "string", "default", "Its SenML unit"),
        Element(enterprise, TEXT, "readingText", "string", "default", "The value in decimal"),
        # pmacct reads a string of variable length only from an enterprise element.
        Element(enterprise, METER, "readingMeter", "string", "default", "The meter's name"),
    )
    return Profile("readings", {(enterprise, each.number): each for each in elements})


@cache
def reading_layout(enterprise: int) -> Layout:
    own = (Field(enterprise, n, 8 if n == VALUE else VARIABLE_LENGTH) for n in _OWN)
    return Layout.of((*IANA_FIELDS, *own))


@cache
def correction_layout(enterprise: int, of_instruments: int) -> Layout:
    """Return the layout of a reading that replaces another. It ends in DTP/DIA's mark for that."""
    return Layout.of((*reading_layout(enterprise).fields, Field(of_instruments, CORRECTION, 1)))


@cache
def correction_profile(enterprise: int, of_instruments: int) -> Profile:
    """Return the elements of both layouts."""
    mark = instrument_profile(of_instruments).elements[of_instruments, CORRECTION]
    own = reading_profile(enterprise)
    return Profile(own.name, {**own.elements, (of_instruments, CORRECTION): mark})
