"""A meter's introduction as JSON, in which a gateway sends it and a head end stores it.

What is read may come from anyone who has a token, so all of it is checked. Members that have their
default are left out, and unknown ones are passed over, so that either end may be the newer.
"""

import json
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    Field,
    FiniteFloat,
    StringConstraints,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from mediator.model.derived import UNKNOWN_TOTAL, Alarm, Bit, Carries, Total
from mediator.model.elements import TYPES, Element, Profile, allowed_semantics, is_numeric
from mediator.model.formula import Formula
from mediator.model.introductions import NO_ITEM, Item
from mediator.model.meter_clock import MeterClock
from mediator.model.rules import ALWAYS, FOREVER, is_tag_key
from mediator.notation.dates import parse_zone
from mediator.notation.text import has_controls

_MOST_TAGS = 64
to_json = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False).encode


def _printable(text: str) -> str:
    if has_controls(text):
        raise ValueError("it holds a control character")
    return text


_Text = Annotated[str, StringConstraints(min_length=1, max_length=500), AfterValidator(_printable)]
_Name = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,63}$")]
_Date = Annotated[int, Field(ge=ALWAYS, le=FOREVER)]
_Raw = Annotated[int, Field(ge=-(2**63), lt=2**64)]
_Count = Annotated[int, Field(gt=-(2**80), lt=2**80)] | FiniteFloat
_CARRIES = TypeAdapter(tuple[tuple[Annotated[int, Field(ge=0, lt=2**16)], _Count], ...])


class _Element(BaseModel):
    enterprise: Annotated[int, Field(ge=1, lt=2**32)]
    number: Annotated[int, Field(ge=0, lt=2**15)]
    name: _Text
    type: str
    semantics: str = "default"
    range: tuple[_Raw, _Raw] | None = None
    unit: _Text | None = None
    scale: FiniteFloat = 1
    offset: FiniteFloat = 0
    formula: str | None = None
    decimals: Annotated[int, Field(ge=0, le=15)] | None = None
    unit_element: _Name | None = None
    auxiliary: bool = False
    sent_as: _Text | None = None
    failure: list[_Raw | float] = []
    is_binary: bool = False
    total: _Name | None = None
    bits: list[tuple[_Name, Annotated[int, Field(ge=0, le=63)]]] = []
    alarms: list[tuple[_Name, FiniteFloat | None, FiniteFloat | None]] = []

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.type not in TYPES or self.semantics not in allowed_semantics(self.type):
            raise ValueError("its type or its semantics is not known")
        is_misfit = (
            ((self.total or self.alarms or self.range) and not is_numeric(self.type))
            or (self.bits and not self.type.startswith(("unsigned", "float")))
            or (self.is_binary and self.type != "boolean")
            or (self.total and (self.formula or self.scale <= 0))
        )
        if is_misfit:
            raise ValueError("its members do not go together")
        self.element()  # This checks the formula.
        return self

    def element(self) -> Element:
        alarms = (
            Alarm(name, math.inf if above is None else above, -math.inf if below is None else below)
            for name, above, below in self.alarms
        )
        made: dict[str, Any] = {
            "formula": Formula.parse(self.formula) if self.formula else None,
            "failure": frozenset(self.failure),
            "bits": tuple(map(Bit._make, self.bits)),
            "alarms": tuple(alarms),
        }
        return Element(**dict(self) | made)


class _Profile(BaseModel):
    name: _Text | None = None
    elements: list[_Element]
    is_named: bool = False


class _Total(BaseModel):
    start: tuple[_Count, _Count] | None = None
    last_count: _Count = math.inf
    least: _Count = -math.inf


class _Item(BaseModel):
    since: _Date = ALWAYS
    until: _Date = FOREVER
    name: _Text | None = None
    tags: Annotated[dict[_Text, _Text], Field(max_length=_MOST_TAGS)] = {}
    calibrate: dict[_Text, tuple[FiniteFloat, FiniteFloat]] = {}
    is_idle: bool = False
    is_shared: bool = False
    totals: Annotated[dict[_Text, _Total | None], Field(max_length=_MOST_TAGS)] = {}

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.since >= self.until or not all(map(is_tag_key, self.tags)):
            raise ValueError("its period or one of its tags is not valid")
        return self


class _Clock(BaseModel):
    epoch: Annotated[int, Field(ge=-(2**37), le=2**38)] = 0
    zone: _Text | None = None
    is_ignored: bool = False


@lru_cache(maxsize=1024)
def profile_text(profile: Profile) -> str:
    """Descriptions and Home Assistant's settings are left out, since they change no reading."""
    members = {
        "name": profile.name or None,
        "elements": [*map(_members, profile.elements.values())],
    }
    return to_json(members | {"is_named": True} if profile.is_named else members)


def _members(element: Element) -> dict[str, Any]:
    members = {key: getattr(element, key) for key in _Element.model_fields} | {
        "formula": element.formula and element.formula.text,
        "failure": sorted(filter(math.isfinite, element.failure)),
        "bits": [*element.bits],
        "alarms": [
            (name, *(each if math.isfinite(each) else None for each in bounds))
            for name, *bounds in map(list[Any], element.alarms)
        ],
    }
    return {key: own for key, own in members.items() if own != _Element.model_fields[key].default}


@lru_cache(maxsize=1024)
def read_profile(text: str) -> Profile:
    """Sites with one profile share one object, and so its decoders. Raises ValueError."""
    try:
        profile = _Profile.model_validate_json(text)
    except ValidationError as error:
        raise _first_of(error) from None
    elements = (each.element() for each in profile.elements)
    by_number = {(each.enterprise, each.number): each for each in elements}
    return Profile(profile.name or "", by_number, is_named=profile.is_named)


def item_members(item: Item) -> dict[str, Any]:
    members = item._asdict() | {
        "tags": dict([*item.tags.items()][:_MOST_TAGS]),
        "totals": {
            label: None if total == UNKNOWN_TOTAL else _unusual(total._asdict(), Total())
            for label, total in [*item.totals.items()][:_MOST_TAGS]
        },
    }
    return _unusual(members, NO_ITEM)


def _unusual(members: dict[str, Any], usual: object) -> dict[str, Any]:
    return {key: own for key, own in members.items() if own != getattr(usual, key)}


def read_item(members: object) -> Item:
    """Raises ValueError."""
    try:
        item = _Item.model_validate(members)
    except ValidationError as error:
        raise _first_of(error) from None
    tags = _shared(*item.tags.items()) if item.tags else NO_ITEM.tags
    calibrate = item.calibrate or NO_ITEM.calibrate
    totals = {k: Total(**dict(each)) if each else UNKNOWN_TOTAL for k, each in item.totals.items()}
    flags = item.is_idle, item.is_shared
    return Item(
        item.since, item.until, item.name, tags, calibrate, *flags, totals or NO_ITEM.totals
    )


def read_carries(members: object) -> Carries:
    """Raises ValueError."""
    try:
        return _CARRIES.validate_python(members) if members else ()
    except ValidationError as error:
        raise _first_of(error) from None


@lru_cache(maxsize=1024)
def _shared(*tags: tuple[str, str]) -> Mapping[str, str]:
    return dict(tags)


def clock_members(clock: MeterClock) -> dict[str, Any]:
    return clock._asdict() | {"zone": clock.zone and str(clock.zone)}


def read_clock(members: object) -> MeterClock | None:
    """Raises ValueError."""
    if members is None:
        return None
    try:
        clock = _Clock.model_validate(members)
    except ValidationError as error:
        raise _first_of(error) from None
    return MeterClock(clock.epoch, parse_zone(clock.zone) if clock.zone else None, clock.is_ignored)


def _first_of(error: ValidationError) -> ValueError:
    first = error.errors()[0]
    place = ".".join(map(str, first["loc"]))
    return ValueError(f"{place}: " * bool(place) + first["msg"].removeprefix("Value error, "))
