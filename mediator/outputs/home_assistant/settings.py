"""The key `home_assistant` of an element, checked against what Home Assistant accepts."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import StringConstraints

from mediator.model.elements import Appearance, Element
from mediator.model.reading import Reading
from mediator.notation.settings import Settings, choices_schema, one_of, suggestion
from mediator.outputs.home_assistant import sensors
from mediator.outputs.home_assistant.vocabulary import (
    BINARY_SENSORS,
    INCREASING,
    NONE,
    SENSORS,
    STATE_CLASSES,
    TOTAL,
)
from mediator.wire.ipfix.decoder import readings_of

_DEVICE_CLASSES = sorted({*SENSORS, *BINARY_SENSORS, NONE})
_STATE_CLASSES = *STATE_CLASSES, NONE


class EntitySettings(Settings):
    device_class: (
        Annotated[str, one_of(_DEVICE_CLASSES), choices_schema(_DEVICE_CLASSES)] | None
    ) = None
    """Default: what the unit implies."""
    state_class: Annotated[str, one_of(_STATE_CLASSES), choices_schema(_STATE_CLASSES)] | None = (
        None
    )
    """A counter that can run backwards needs total."""
    name: Annotated[str, StringConstraints(min_length=1, max_length=100)] | None = None
    """What people see. Default: the reading's name."""
    icon: Annotated[str, StringConstraints(pattern=r"^[a-z0-9-]+:[a-z0-9-]+$")] | None = None
    """Such as mdi:radiator."""
    diagnostic: bool = False
    """True keeps it off the dashboards that Home Assistant makes by itself."""

    def appearance(self, reading: str) -> Appearance:
        return Appearance(
            reading, self.device_class, self.state_class, self.name, self.icon, self.diagnostic
        )


class HomeAssistantSettings(EntitySettings):
    readings: dict[str, EntitySettings] = {}
    """The same keys for the element's total, bits and alarms, by their names."""

    def appearances(self, name: str, total: str | None) -> tuple[Appearance, ...]:
        """A total has its counter's classes and icon, unless it is given its own."""
        found = {name: self.appearance(name)} if self.model_fields_set - {"readings"} else {}
        found |= {key: each.appearance(key) for key, each in self.readings.items()}
        if total:
            own = found.get(total, Appearance(total))
            found[total] = own._replace(
                device_class=own.device_class or self.device_class,
                state_class=own.state_class or self.state_class,
                icon=own.icon or self.icon,
            )
        return tuple(found.values())


def mistakes_of(element: Element) -> Iterator[str]:
    """Yield what Home Assistant would refuse, or would get wrong, of an element's readings."""
    readings = {each.name: each for each in readings_of(element)}
    for own in element.home_assistant:
        reading = readings.get(own.reading)
        if reading is None and own.reading == element.name:
            yield f"{own.reading} is no reading; a total, a bit or an alarm goes under readings"
        elif reading is None:
            yield f"this element gives no reading {own.reading!r}; {suggestion(own.reading, readings)}"
        elif reading.is_binary:
            if own.state_class:
                yield f"{own.reading} is a binary sensor, which has no state_class"
            if own.device_class not in (None, NONE, *BINARY_SENSORS):
                yield f"{own.reading} is a binary sensor, which cannot be {own.device_class}"
        else:
            yield from _sensor_mistakes(reading)


def _sensor_mistakes(element: Element) -> Iterator[str]:
    found = sensors.describe(Reading(0, element.name, element, None, element.unit))
    name, state_class = found.get("device_class"), found.get("state_class")
    if element.semantics == "deltaCounter" and state_class in (TOTAL, INCREASING):
        yield f"a deltaCounter does not add up by itself, so it cannot be {state_class}"
    if name is None:
        return
    if name not in SENSORS:
        yield f"{name} is only for a binary sensor: a boolean, a bit or an alarm"
        return
    units, state_classes = SENSORS[name]
    if units and found.get("unit_of_measurement") not in units:
        marks = ", ".join(each or "no unit" for each in units)
        yield f"Home Assistant takes {name} only with {marks}; change unit and scale"
    if state_class and state_class not in state_classes:
        yield f"Home Assistant takes {name} only with state_class {' or '.join(state_classes)}"
