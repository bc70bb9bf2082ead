"""Profiles: the enterprise elements of a kind of meter, built in or the operator's own."""

import contextlib
import re
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, StringConstraints, model_validator

from mediator.config.document import Document
from mediator.config.mistakes import ConfigError, Location, Mistake
from mediator.config.validation import validate
from mediator.model.elements import (
    SEMANTICS,
    TYPES,
    Element,
    Profile,
    allowed_semantics,
    iana_elements,
    is_numeric,
)
from mediator.model.formula import Formula
from mediator.notation import units
from mediator.notation.amounts import parse_integer
from mediator.notation.settings import (
    ONE_OR_MORE,
    Integer,
    KeyMistakesError,
    Settings,
    choices_schema,
    from_text,
    one_of,
)
from mediator.wire.ipfix.decoder import readings_of

_BUILT_IN = Path(__file__).with_name("builtin")


def _without_nul(text: str) -> str:
    if "\0" in text:
        raise ValueError("this may not hold a NUL character (RFC 5610 section 4)")
    return text


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,63}", _without_nul(text)):
        raise ValueError(
            f"{text!r} is not a name: a letter, then up to 63 letters, digits, _ and -"
        )
    return text


def _number(text: str) -> float:
    with contextlib.suppress(ValueError):
        return parse_integer(text)
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None


def _unit(text: str) -> str:
    units.symbol(text)
    return text


Enterprise = Annotated[Integer, Field(ge=1, lt=2**32)]


class ElementSettings(Settings):
    id: Annotated[Integer, Field(ge=0, lt=2**15)]
    """Without the enterprise bit."""
    enterprise: Enterprise | None = None
    """Default: the profile's."""
    name: Annotated[str, AfterValidator(_name)]
    type: Annotated[str, one_of(TYPES), choices_schema(TYPES)]
    semantics: Annotated[str, one_of(SEMANTICS), choices_schema(SEMANTICS)] | None = None
    """Default: quantity for numbers."""
    description: Annotated[
        str, StringConstraints(max_length=2000), AfterValidator(_without_nul)
    ] = ""
    range: tuple[Integer, Integer] | None = None
    """Of the value as sent. Outside it there is no reading."""
    failure: Annotated[list[Annotated[float, from_text(_number, str | float)]], ONE_OR_MORE] = []
    """Values as sent that mean a failed sensor, and give no reading."""
    reading: bool = True
    """False for a number that measures nothing."""
    unit: Annotated[str, AfterValidator(_unit)] | None = None
    """The SenML unit of the calibrated value."""
    scale: float = 1
    offset: float = 0
    formula: Annotated[Formula, from_text(Formula.parse)] | None = None
    """In place of scale and offset; x is the value as sent."""
    decimals: Annotated[int, Field(ge=0, le=15)] | None = None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        mistakes = []
        allowed = allowed_semantics(self.type)
        if self.semantics and self.semantics not in allowed:
            text = f"{self.type} allows only {', '.join(allowed)} (RFC 5610 section 3.10)"
            mistakes.append(("semantics", text))
        given = self.model_fields_set
        if self.formula and given & {"scale", "offset"}:
            mistakes.append(("formula", "give a formula, or scale and offset, not both"))
        if not is_numeric(self.type) or self.semantics in ("identifier", "flags"):
            useless = sorted(given & {"unit", "scale", "offset", "formula", "decimals", "failure"})
            mistakes += [(key, "this applies only to a measured number") for key in useless]
        if self.range and not (
            is_numeric(self.type) and -(2**63) <= self.range[0] <= self.range[1] < 2**64
        ):
            mistakes.append(("range", "this must be [lowest, highest], for a number"))
        if mistakes:
            raise KeyMistakesError(mistakes)
        return self

    def element(self, enterprise: int) -> Element:
        semantics = self.semantics or ("quantity" if is_numeric(self.type) else "default")
        return Element(
            self.enterprise or enterprise,
            self.id,
            self.name,
            self.type,
            semantics,
            self.description,
            self.range,
            self.unit and units.symbol(self.unit),
            self.scale,
            self.offset,
            self.formula,
            self.decimals,
            auxiliary=not self.reading,
            failure=frozenset(self.failure),
        )


class ProfileSettings(Settings):
    enterprise: Enterprise
    """The Private Enterprise Number."""
    elements: Annotated[list[ElementSettings], Field(min_length=1)]

    @model_validator(mode="after")
    def _check_unique(self) -> Self:
        elements = [each.element(self.enterprise) for each in self.elements]
        names = Counter(each.name for each in elements)
        # A derived reading has a name of its own, and would hide a field that has it too.
        names.update(one.name for each in elements for one in readings_of(each) if one != each)
        numbers = Counter((each.enterprise or self.enterprise, each.id) for each in self.elements)
        texts = [f"two elements are called {name}" for name, n in names.items() if n > 1]
        texts += [
            f"two elements have the id {number}" for (_, number), n in numbers.items() if n > 1
        ]
        taken = names.keys() & {element.name for element in iana_elements().values()}
        texts += [f"{name} is the name of one of IANA's elements" for name in sorted(taken)]
        if texts:
            raise KeyMistakesError([("elements", text) for text in texts])
        return self

    def warn(self, document: Document, location: Location = ()) -> None:
        for at, each in enumerate(self.elements):
            if each.unit and (text := units.doubt(each.unit, each.name)):
                document.add((*location, "elements", at, "unit"), text)

    def profile(self, name: str) -> Profile:
        elements = (each.element(self.enterprise) for each in self.elements)
        return Profile(name, {(each.enterprise, each.number): each for each in elements})


def read_profile(path: Path, max_size: int, warnings: list[Mistake] | None = None) -> Profile:
    """A profile is called as its file is. Raises ConfigError."""
    document = Document(path, max_size)
    settings = validate(ProfileSettings, document.data, document)
    if settings is None or document.mistakes:
        raise ConfigError(document.mistakes)
    if warnings is not None:
        settings.warn(document)
        warnings += document.mistakes
    return settings.profile(path.stem)


@cache
def built_in_profiles() -> dict[str, Profile]:
    return {path.stem: read_profile(path, 2**20) for path in sorted(_BUILT_IN.glob("*.yaml"))}
