"""A reading in Home Assistant's terms."""

import math
from typing import Any

from mediator.model.derived import Alarm, Total
from mediator.model.elements import Appearance, Element, without_noise
from mediator.model.reading import Reading
from mediator.outputs.home_assistant.vocabulary import (
    INCREASING,
    MEASUREMENT,
    NONE,
    SENSORS,
    TOTAL,
    Unit,
    unit_for,
)

UNKNOWN = "None"
COMPONENTS = "sensor", "binary_sensor"


def component(element: Element) -> str:
    return "binary_sensor" if element.is_binary else "sensor"


def counts(element: Element) -> bool:
    """Tell whether a reading adds up, so that a step back would pass for use."""
    is_counter = element.semantics == "totalCounter" or bool(element.total)
    return is_counter or _state_class(element) in (TOTAL, INCREASING)


def state(reading: Reading) -> str:
    if reading.value is None:
        return UNKNOWN
    if reading.element.is_binary:
        return "ON" if reading.value else "OFF"
    factor = unit_for(reading.unit).factor
    return repr(reading.value if factor == 1 else without_noise(reading.value * factor))


def describe(reading: Reading) -> dict[str, Any]:
    """Return the part of a discovery message that depends on the reading alone."""
    element, unit = reading.element, unit_for(reading.unit)
    own = _appearance(element)
    found: dict[str, Any] = {
        "name": (own.name or element.name) + reading.name[len(element.name) :],
        "device_class": own.device_class or _device_class(element, unit),
    }
    if not element.is_binary:
        decimals = element.decimals
        if decimals is not None:
            decimals = max(0, decimals - math.floor(math.log10(unit.factor)))
        found |= {
            "state_class": _state_class(element),
            "unit_of_measurement": unit.mark,
            "suggested_display_precision": decimals,
            "force_update": element.semantics == "deltaCounter" or None,
        }
    for key in ("device_class", "state_class"):
        if found.get(key) == NONE:
            del found[key]
    found |= {"icon": own.icon, "entity_category": "diagnostic" if own.diagnostic else None}
    return {key: value for key, value in found.items() if value is not None}


def _appearance(element: Element) -> Appearance:
    own = (each for each in element.home_assistant if each.reading == element.name)
    return next(own, Appearance(element.name))


def _state_class(element: Element) -> str:
    """A counter that has a total gets no statistics, so its stray values can spoil none. The total
    is never reset, so a correction of it must not be taken for a reset and counted again."""
    own = _appearance(element)
    if element.total:
        return NONE
    if own.state_class:
        return own.state_class
    usual = INCREASING if element.semantics == "totalCounter" else MEASUREMENT
    if isinstance(element.derivation, Total):
        usual = TOTAL
    kind = SENSORS.get(own.device_class or "")
    return kind.state_classes[0] if kind and usual not in kind.state_classes else usual


def _device_class(element: Element, unit: Unit) -> str | None:
    """Home Assistant allows each class only some state classes."""
    kind = unit.device_class
    if element.is_binary:
        return "problem" if isinstance(element.derivation, Alarm) else None
    if counts(element) and _state_class(element) != MEASUREMENT:
        if kind == "volume":  # Only these two can go onto the energy dashboard.
            words = f"{element.name} {element.description}".lower()
            return "gas" if "gas" in words and unit.mark in SENSORS["gas"].units else "water"
        return kind if kind in ("energy", "duration", "distance", "data_size") else None
    if kind in ("energy", "volume"):
        return None if element.semantics == "deltaCounter" else f"{kind}_storage"
    return "carbon_dioxide" if unit.mark == "ppm" and "co2" in element.name.lower() else kind
