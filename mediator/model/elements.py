"""Information Elements (RFC 7012) and the numbers that RFC 5610 gives their properties."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

from mediator.model.formula import Formula
from mediator.model.registry import IPFIX_ELEMENTS
from mediator.model.template import Field

# Each abstract data type with its full length, or 0 for any. The order is RFC 5610's numbering.
TYPE_LENGTHS = {
    "octetArray": 0,
    "unsigned8": 1,
    "unsigned16": 2,
    "unsigned32": 4,
    "unsigned64": 8,
    "signed8": 1,
    "signed16": 2,
    "signed32": 4,
    "signed64": 8,
    "float32": 4,
    "float64": 8,
    "boolean": 1,
    "macAddress": 6,
    "string": 0,
    "dateTimeSeconds": 4,
    "dateTimeMilliseconds": 8,
    "dateTimeMicroseconds": 8,
    "dateTimeNanoseconds": 8,
    "ipv4Address": 4,
    "ipv6Address": 16,
}
TYPES = tuple(TYPE_LENGTHS)
SEMANTICS = ("default", "quantity", "totalCounter", "deltaCounter", "identifier", "flags")


def is_numeric(data_type: str) -> bool:
    return data_type.startswith(("unsigned", "signed", "float"))


def allowed_semantics(data_type: str) -> tuple[str, ...]:
    """Return the semantics that a type may have (RFC 5610 section 3.10)."""
    if data_type.startswith("unsigned"):
        return SEMANTICS
    if data_type.startswith("signed"):
        return SEMANTICS[:5]
    return SEMANTICS[:4] if data_type.startswith("float") else SEMANTICS[:1]


def allows_length(data_type: str, length: int) -> bool:
    """Tell whether this is the type's own length, or a reduced size (RFC 7011 section 6.2)."""
    full = 32 if data_type == "unsigned256" else TYPE_LENGTHS.get(data_type, 0)
    if "signed" in data_type:
        return 0 < length <= full
    return full in (0, length) or (data_type, length) == ("float64", 4)


@dataclass(frozen=True, slots=True)
class Element:
    """An Information Element: what a field is called, its type, and how its value is calibrated."""

    enterprise: int
    number: int
    name: str
    type: str
    semantics: str = "default"
    description: str = ""
    range: tuple[int, int] | None = None
    """A value as sent is valid within this range."""
    unit: str | None = None
    """This is the SenML unit of the calibrated value. For IANA's elements it is IANA's unit."""
    scale: float = 1
    offset: float = 0
    formula: Formula | None = None
    decimals: int | None = None
    unit_element: str | None = None
    """If the unit is sent too, this names the string element in the same record that holds it."""
    auxiliary: bool = False
    """It qualifies a reading and is not one."""
    failure: frozenset[float] = frozenset()
    """By sending one of these values, the sensor says that it has none."""

    @property
    def is_reading(self) -> bool:
        measures = is_numeric(self.type) and self.semantics not in ("identifier", "flags")
        return measures and self.enterprise != 0 and not self.auxiliary

    @property
    def is_calibrated(self) -> bool:
        return self.formula is not None or self.scale != 1 or self.offset != 0

    def calibrate(self, raw: float) -> float | None:
        """Return the physical value, or None where there is none."""
        if raw in self.failure or (self.range and not self.range[0] <= raw <= self.range[1]):
            return None
        value = raw
        if self.is_calibrated:
            value = self.formula(raw) if self.formula else raw * self.scale + self.offset
            value = without_noise(value)
        if not math.isfinite(value):
            return None
        return value if self.decimals is None else round(value, self.decimals)


def without_noise(value: float) -> float:
    """Drop the last digits, where binary arithmetic turns 23.5 into 23.499999999999996."""
    return float(f"{value:.14g}")


@dataclass(frozen=True, eq=False, slots=True)
class Profile:
    """The enterprise elements of one kind of meter, by enterprise and number."""

    name: str
    elements: Mapping[tuple[int, int], Element]

    def find(self, enterprise: int, number: int) -> Element | None:
        if enterprise == 0:
            return iana_elements().get(number)
        return self.elements.get((enterprise, number))

    def named(self, name: str) -> Element | None:
        candidates = (*self.elements.values(), *iana_elements().values())
        return next((element for element in candidates if element.name == name), None)

    def number_of(self, text: str) -> tuple[int, int] | None:
        """Return the enterprise and number that a name or a `PEN/ID` stands for."""
        enterprise, slash, number = text.partition("/")
        if slash:
            return int(enterprise), int(number)
        element = self.named(text)
        return (element.enterprise, element.number) if element else None

    def misfit(self, field: Field) -> Element | None:
        """Return a field's element if the field has a length that its type cannot have."""
        element = self.elements.get((field.enterprise, field.number))
        return element if element and not allows_length(element.type, field.length) else None


NO_PROFILE = Profile("", {})


def is_misused(field: Field) -> bool:
    """Tell whether a field is one of IANA's elements with a length that its type cannot have, or a
    list, which refers to templates that TinyIPFIX cannot carry."""
    element = None if field.enterprise else iana_elements().get(field.number)
    return element is not None and (
        element.type.endswith("List") or not allows_length(element.type, field.length)
    )


@cache
def iana_elements() -> Mapping[int, Element]:
    rows = (line.split(",") for line in IPFIX_ELEMENTS.splitlines())
    return {
        int(number): Element(0, int(number), name, kind, semantics or "default", unit=unit or None)
        for number, name, kind, semantics, unit in rows
    }
