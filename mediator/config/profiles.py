"""Profiles: the enterprise elements of a kind of meter, built in or the operator's own."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, Field, StringConstraints, model_validator

from mediator.config.document import Document
from mediator.config.mistakes import ConfigError, Location
from mediator.config.validation import path_of, validate
from mediator.model.derived import Alarm, Bit
from mediator.model.elements import (
    BY_NAME,
    SEMANTICS,
    TYPE_LENGTHS,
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
    suggestion,
)
from mediator.outputs.home_assistant.settings import HomeAssistantSettings, mistakes_of
from mediator.wire.ipfix.decoder import readings_of

_BUILT_IN = Path(__file__).with_name("builtin")
_DEEPEST = 100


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


Name = Annotated[str, AfterValidator(_name)]


class AlarmSettings(Settings):
    above: float = math.inf
    below: float = -math.inf

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if not self.model_fields_set:
            raise ValueError("give above, or below, or both")
        if self.below > self.above:
            text = "with both, the alarm is raised outside them, so this must not exceed above"
            raise KeyMistakesError([("below", text)])
        return self


class ElementSettings(Settings):
    id: Annotated[Integer, Field(ge=0, lt=2**15)] | None = None
    """Without the enterprise bit. A profile for readings that name themselves needs none."""
    enterprise: Enterprise | None = None
    """Default: the profile's."""
    name: Name
    sent_as: Annotated[str, StringConstraints(min_length=1, max_length=200)] | None = None
    """For a reading that names itself, the name under which it comes. Default: `name`."""
    type: Annotated[str, one_of(TYPES), choices_schema(TYPES)] = "float64"
    """An element with an `id` needs this."""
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
    """False for a number that measures nothing. True makes a boolean a reading of 1 or 0."""
    unit: Annotated[str, AfterValidator(_unit)] | None = None
    """The unit of the calibrated value, such as Cel, GJ or m3/h."""
    scale: float = 1
    offset: float = 0
    formula: Annotated[Formula, from_text(Formula.parse)] | None = None
    """In place of scale and offset; x is the value as sent."""
    decimals: Annotated[int, Field(ge=0, le=15)] | None = None
    total: Name | None = None
    """For a counter: the name of a second reading that never falls, through wraps, resets and swaps."""
    bits: dict[Annotated[Integer, Field(ge=0, le=63)], Name] = {}
    """Readings of 1 or 0, by the number of their bit. Bit 0 is the least significant."""
    alarms: dict[Name, AlarmSettings] = {}
    """Readings of 1 or 0, which are 1 while the calibrated value is above or below a bound."""
    home_assistant: HomeAssistantSettings | None = None
    """How its readings show in Home Assistant."""

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.id is not None and "type" not in self.model_fields_set:
            raise KeyMistakesError([("type", "this key is required")])
        mistakes = []
        allowed = allowed_semantics(self.type)
        if self.semantics and self.semantics not in allowed:
            text = f"{self.type} allows only {', '.join(allowed)} (RFC 5610 section 3.10)"
            mistakes.append(("semantics", text))
        given = self.model_fields_set
        if self.formula and given & {"scale", "offset"}:
            mistakes.append(("formula", "give a formula, or scale and offset, not both"))
        if not is_numeric(self.type) or self.semantics in ("identifier", "flags"):
            useless = sorted(
                given
                & {"unit", "scale", "offset", "formula", "decimals", "failure", "total", "alarms"}
            )
            mistakes += [(key, "this applies only to a measured number") for key in useless]
        if self.range and not (
            is_numeric(self.type) and -(2**63) <= self.range[0] <= self.range[1] < 2**64
        ):
            mistakes.append(("range", "this must be [lowest, highest], for a number"))
        if self.total and (self.formula or self.scale <= 0):
            mistakes.append(("total", "this needs a counter with a scale above 0, and no formula"))
        if self.total and self.semantics == "deltaCounter":
            mistakes.append(
                ("total", "this needs a counter that adds up by itself, not a deltaCounter")
            )
        if self.bits and not self.type.startswith("unsigned"):
            mistakes.append(("bits", "this applies only to an unsigned number"))
        elif self.bits and max(self.bits) >= (width := 8 * TYPE_LENGTHS[self.type]):
            mistakes.append(("bits", f"an {self.type} has the bits 0 to {width - 1}"))
        if self.home_assistant and not mistakes:
            mistakes += [("home_assistant", text) for text in mistakes_of(self.element(1))]
        if mistakes:
            raise KeyMistakesError(mistakes)
        return self

    @property
    def identity(self) -> tuple[int | None, int | str]:
        """Return what no other element of its profile may have."""
        return self.enterprise, (self.sent_as or self.name) if self.id is None else self.id

    def element(self, enterprise: int, place: int = 0) -> Element:
        """One without an ID goes by its `place` in its profile."""
        semantics = self.semantics or ("quantity" if is_numeric(self.type) else "default")
        shown = self.home_assistant
        return Element(
            BY_NAME if self.id is None else self.enterprise or enterprise,
            place if self.id is None else self.id,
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
            is_binary=self.type == "boolean"
            and self.reading
            and "reading" in self.model_fields_set,
            total=self.total,
            bits=tuple(Bit(name, number) for number, name in sorted(self.bits.items())),
            alarms=tuple(Alarm(name, one.above, one.below) for name, one in self.alarms.items()),
            home_assistant=shown.appearances(self.name, self.total) if shown else (),
            sent_as=self.sent_as,
        )


class ProfileSettings(Settings):
    extends: str | None = None
    """Another profile, whose elements it has too. One with the same ID replaces that profile's."""
    enterprise: Enterprise | None = None
    """The Private Enterprise Number. Default: that of the profile that it extends."""
    elements: list[ElementSettings] = []

    @model_validator(mode="after")
    def _check_alone(self) -> Self:
        if not self.extends:
            missing = [key for key in ("enterprise", "elements") if not getattr(self, key)]
            if self.elements and all(each.id is None for each in self.elements):
                missing = []
            if missing:
                raise KeyMistakesError([(key, "this key is required") for key in missing])
            self.resolved(None)
        return self

    def resolved(self, base: "ProfileSettings | None") -> "ProfileSettings":
        """Return it with the elements of the profile that it extends. Raises KeyMistakesError."""
        enterprise = self.enterprise or (base and base.enterprise)
        for at, each in enumerate(self.elements):
            if (each.id is None) == bool(each.enterprise or enterprise):
                key = "enterprise" if each.id is not None else f"elements[{at}].id"
                raise KeyMistakesError([(key, "this key is required")])
        own = [
            each.model_copy(update={"enterprise": each.enterprise or enterprise})
            for each in self.elements
        ]
        numbers = Counter(each.identity for each in own)
        inherited = [
            each for each in (base.elements if base else ()) if each.identity not in numbers
        ]
        whole = self.model_copy(update={"enterprise": enterprise, "elements": inherited + own})
        elements = whole.profile("").elements.values()
        names = Counter(each.name for each in whole.elements)
        # A derived reading has a name of its own, and would hide a field that has it too.
        names.update(one.name for each in elements for one in readings_of(each) if one != each)
        texts = [f"two elements are called {name}" for name, n in names.items() if n > 1]
        texts += [
            f"two elements have the id {number}" for (_, number), n in numbers.items() if n > 1
        ]
        taken = names.keys() & {element.name for element in iana_elements().values()}
        texts += [f"{name} is the name of one of IANA's elements" for name in sorted(taken)]
        if texts:
            raise KeyMistakesError([("elements", text) for text in texts])
        return whole

    def warn(self, document: Document, location: Location = ()) -> None:
        for at, each in enumerate(self.elements):
            if each.unit and (text := units.doubt(each.unit, each.name)):
                document.add((*location, "elements", at, "unit"), text)

    def profile(self, name: str) -> Profile:
        elements = (e.element(self.enterprise or 0, at) for at, e in enumerate(self.elements))
        return Profile(name, {(each.enterprise, each.number): each for each in elements})


class Written(NamedTuple):
    """A profile as it stands in a document. It has no settings if it has mistakes of its own."""

    settings: ProfileSettings | None
    document: Document
    location: Location = ()

    @staticmethod
    def read(path: Path, max_size: int) -> "Written":
        """Raises ConfigError if the file is no YAML."""
        document = Document(path, max_size)
        return Written(validate(ProfileSettings, document.data, document), document)


def resolve(written: Mapping[str, Written]) -> dict[str, Profile | None]:
    """Return the built-in profiles and these. One that has mistakes is None, and they go to its
    document. A profile that hides a built-in one may extend that very one."""
    done: dict[str, ProfileSettings | None] = {}

    def settle(name: str, extending: tuple[str, ...]) -> ProfileSettings | None:
        settings, document, location = written[name]
        if name in done or settings is None:
            return done.get(name)
        done[name], base, parent = None, None, settings.extends
        try:
            if parent and parent in written and not (parent == name and parent in _built_in()):
                if parent in (*extending, name) or len(extending) > _DEEPEST:
                    raise KeyMistakesError(
                        [("extends", "these profiles extend one another in a circle")]
                    )
                if (base := settle(parent, (*extending, name))) is None:
                    return None
            elif parent and (base := _built_in().get(parent)) is None:
                hint = suggestion(parent, [*written.keys() - {name}, *_built_in()])
                raise KeyMistakesError([("extends", f"there is no profile {parent!r}; {hint}")])
            done[name] = settings.resolved(base)
        except KeyMistakesError as error:
            for key, text in error.mistakes:
                document.add((*location, *path_of(key)), text)
        return done[name]

    own = {name: settle(name, ()) for name in written}
    made = {name: each.profile(name) if each else None for name, each in own.items()}
    return {**built_in_profiles(), **made}


def read_profile(path: Path, max_size: int) -> Profile:
    """Read a profile by itself. It is called as its file is. Raises ConfigError."""
    written = Written.read(path, max_size)
    profile = resolve({path.stem: written})[path.stem]
    if profile is None or written.document.mistakes:
        raise ConfigError(written.document.mistakes)
    return profile


@cache
def _built_in() -> dict[str, ProfileSettings]:
    found = {
        path.stem: Written.read(path, 2**20).settings for path in sorted(_BUILT_IN.glob("*.yaml"))
    }
    return {name: each.resolved(None) for name, each in found.items() if each}


@cache
def built_in_profiles() -> dict[str, Profile]:
    return {name: each.profile(name) for name, each in _built_in().items()}
