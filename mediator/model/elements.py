"""Information Elements (RFC 7012) and the numbers that RFC 5610 gives their properties."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeVar

from mediator.model.derived import Alarm, Bit, Carries, Derivation, Total
from mediator.model.formula import Formula
from mediator.model.meter_clock import MeterClock
from mediator.model.registry import IPFIX_ELEMENTS
from mediator.model.template import Field, Layout

T = TypeVar("T")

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


class Appearance(NamedTuple):
    """What the operator has said of how one reading shows in Home Assistant."""

    reading: str
    device_class: str | None = None
    state_class: str | None = None
    name: str | None = None
    icon: str | None = None
    diagnostic: bool = False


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
    """This is the unit of the calibrated value. For IANA's elements it is IANA's unit."""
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
    is_binary: bool = False
    """It is a reading of 1 or 0."""
    adjustment: tuple[float, float] | None = None
    """These are one meter's own scale and offset, which are applied after the profile's."""
    total: str | None = None
    """It is a counter, and gives a second reading of this name: what its place has used."""
    bits: tuple[Bit, ...] = ()
    alarms: tuple[Alarm, ...] = ()
    derivation: Derivation | None = None
    """If it is a derived reading, this says how its number comes from the field."""
    home_assistant: tuple[Appearance, ...] = ()
    """These are for its own reading and for those that are derived from it."""
    sent_as: str | None = None
    """A reading that names itself comes under this name, if that is not `name`."""

    @property
    def is_reading(self) -> bool:
        measures = is_numeric(self.type) and self.semantics not in ("identifier", "flags")
        return (measures or self.is_binary) and self.enterprise != 0 and not self.auxiliary

    @property
    def is_calibrated(self) -> bool:
        return self.formula is not None or self.scale != 1 or self.offset != 0

    @property
    def line(self) -> tuple[float, float]:
        """Return the scale and the offset of all its calibration, which must have no formula."""
        scale, offset = self.adjustment or (1, 0)
        return self.scale * scale, self.offset * scale + offset

    def is_valid(self, raw: float) -> bool:
        is_in_range = not self.range or self.range[0] <= raw <= self.range[1]
        return is_in_range and raw not in self.failure and math.isfinite(raw)

    def calibrate(self, raw: float) -> float | None:
        """Return the physical value, or None where there is none."""
        if raw in self.failure or (self.range and not self.range[0] <= raw <= self.range[1]):
            return None
        derivation = self.derivation
        if derivation is None or isinstance(derivation, Alarm):
            value = self._scaled(raw)
        elif isinstance(derivation, Total):
            value = self._total(raw, derivation)
        else:
            return int(raw) >> derivation.number & 1
        if not math.isfinite(value):
            return None
        if self.decimals is not None:
            value = round(value, self.decimals)
        if derivation and isinstance(derivation, Alarm):
            return int(not derivation.below <= value <= derivation.above)
        return value

    def calibration(self, length: int) -> Callable[[int], float | None]:
        """Return what gives the numbers of `calibrate` for an integer of so many octets.

        A counter's values hardly repeat, so they cannot be remembered. But its scale is mostly a
        short decimal, and then one division gives what takes `_scaled` ten times as long.
        """
        total = self.derivation or Total()
        is_total_plain = isinstance(total, Total) and total._replace(carry=0) == Total()
        has_more = self.offset or self.formula or self.adjustment or self.range or self.failure
        if has_more or self.scale <= 0 or not is_total_plain:
            return self.calibrate
        assert isinstance(total, Total)
        _, digits, exponent = Decimal(repr(self.scale)).as_tuple()
        factor, places, carry = int("".join(map(str, digits))), -int(exponent), total.carry
        is_exact = isinstance(carry, int) and factor * (256**length + abs(carry)) < 10**14
        is_rounded = self.decimals is not None and self.decimals < places
        if self.scale == 1 or is_rounded or not (is_exact and 0 <= places <= 22):
            return self.calibrate
        divisor = 10**places
        return lambda raw: (raw + carry) * factor / divisor

    def _scaled(self, raw: float) -> float:
        if self.scale == 1 and not (self.offset or self.formula or self.adjustment):
            return +raw  # This turns a boolean into a number.
        value = self.formula(raw) if self.formula else raw * self.scale + self.offset
        if self.adjustment:
            scale, offset = self.adjustment
            value = value * scale + offset
        return without_noise(value)

    def _total(self, raw: float, total: Total) -> float:
        start, last_count, least, carry = total
        if (count := raw + carry) > last_count:
            count = last_count
        if start is None:
            value = self._scaled(count)
        else:
            (first, at_first), (scale, _) = start, self.line
            value = without_noise(at_first + scale * max(count - first, 0))
        if value < least:
            value = least
        is_whole = self.scale == 1 and isinstance(raw, int) and float(value).is_integer()
        return int(value) if is_whole else value


def without_noise(value: float) -> float:
    """Drop the last digits, where binary arithmetic turns 23.5 into 23.499999999999996."""
    return float(f"{value:.14g}")


@dataclass(frozen=True, eq=False, slots=True)
class Profile:
    """The enterprise elements of one kind of meter, by enterprise and number.

    A meter with a calibration, a clock or a total of its own has a copy that is *fitted* to it.
    """

    name: str
    elements: Mapping[tuple[int, int], Element]
    clock: MeterClock | None = None
    totals: Mapping[str, Total] = dataclasses.field(default_factory=dict)
    """This says how each total, by its label, goes on from the place's earlier devices."""
    carries: Carries = ()
    made: dict[object, Any] | None = None
    """A fitted profile keeps its decoders here, as there may be too many for one shared cache."""
    is_named: bool = False
    """Its elements are the readings that a meter has named itself."""

    @property
    def counters(self) -> list[Element]:
        """Return the elements that have a total."""
        return [each for each in self.elements.values() if each.total]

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
BY_NAME = 2**32 - 1
"""An element of a configured profile has this Enterprise Number if it has no ID."""
_FITTED, _MADE_FOR_ONE = 2**15, 64


@lru_cache(maxsize=_FITTED)
def fitted(
    profile: Profile,
    adjustments: tuple[tuple[str, tuple[float, float]], ...],
    clock: MeterClock | None,
    totals: tuple[tuple[str, Total], ...] = (),
) -> Profile:
    """Return a profile for one meter. Its `adjustments` and `totals` go by their names."""
    by_name, elements = dict(adjustments), profile.elements
    if by_name:
        elements = {
            key: replace(each, adjustment=by_name[each.name]) if each.name in by_name else each
            for key, each in elements.items()
        }
    return Profile(profile.name, elements, clock, dict(totals), made={})


@lru_cache(maxsize=4096)
def applied_by_name(configured: Profile, named: Profile) -> Profile:
    """Return a meter's own named readings, each with what the configured profile says of its name."""
    by_name = {each.sent_as or each.name: each for each in configured.elements.values()}
    elements = {key: each for key, each in configured.elements.items() if key[0] != BY_NAME}
    for key, own in named.elements.items():
        said = by_name.get(own.name, own)
        if own.type != "float64" or not is_numeric(said.type):
            said = replace(own, name=said.name, home_assistant=said.home_assistant)
        sent: dict[str, Any] = {
            "enterprise": own.enterprise,
            "number": own.number,
            "type": own.type,
        }
        is_flags = said.semantics in ("identifier", "flags")
        elements[key] = replace(
            said,
            **sent,
            unit=said.unit or own.unit,
            semantics="default" if is_flags else said.semantics,
            auxiliary=said.auxiliary or is_flags,
        )
    return Profile(configured.name, elements, is_named=True)


@lru_cache(maxsize=_FITTED)
def carrying(profile: Profile, carries: Carries) -> Profile:
    """Return the profile for a Data Set that has these carries."""
    return replace(profile, carries=carries, made={})


def made_once(make: Callable[..., T]) -> Callable[..., T]:
    """Remember what a function makes of a layout, a profile, and any further arguments."""
    shared = lru_cache(maxsize=256)(make)

    def find(layout: Layout, profile: Profile, *more: Hashable) -> T:
        if (made := profile.made) is None:
            return shared(layout, profile, *more)
        if (key := (make, layout, *more)) not in made:
            if len(made) >= _MADE_FOR_ONE:
                made.clear()
            made[key] = make(layout, profile, *more)
        found: T = made[key]
        return found

    return find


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
