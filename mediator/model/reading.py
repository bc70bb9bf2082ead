"""A calibrated reading, and the Information Elements in which it travels."""

from functools import cache
from typing import NamedTuple

from mediator.model.elements import Element, Profile
from mediator.model.template import VARIABLE_LENGTH, Field, Layout

NAME, VALUE, UNIT, TEXT, METER = _OWN = range(8272, 8277)
CORRECTION = 8277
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
        Element(
            enterprise,
            CORRECTION,
            "readingCorrection",
            "boolean",
            "default",
            "Replaces an earlier reading",
        ),
    )
    return Profile("readings", {(enterprise, each.number): each for each in elements})


@cache
def reading_layout(enterprise: int, is_correction: bool = False) -> Layout:
    own = [Field(enterprise, n, 8 if n == VALUE else VARIABLE_LENGTH) for n in _OWN]
    if is_correction:
        own.append(Field(enterprise, CORRECTION, 1))
    return Layout.of((*IANA_FIELDS, *own))
