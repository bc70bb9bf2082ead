"""The keys of one item of `meters`."""

import contextlib
import re
from datetime import UTC, datetime, tzinfo
from typing import Annotated, Any, Self, cast
from urllib.parse import unquote_to_bytes

from pydantic import (
    AfterValidator,
    Field,
    GetJsonSchemaHandler,
    StringConstraints,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from mediator.model import matching
from mediator.model.elements import Profile
from mediator.model.identity import is_authenticated, mote_id, names_instrument, normal_address
from mediator.model.matching import Match, is_wide
from mediator.model.meter_clock import NAMED_CLOCKS, MeterClock
from mediator.model.rules import ALWAYS, FOREVER, OUR_TAGS, Rule, is_tag_key
from mediator.model.template import FIRST_TEMPLATE_ID, LAST_TEMPLATE_ID
from mediator.notation.dates import in_milliseconds, parse_date, parse_zone
from mediator.notation.endpoint import Endpoint
from mediator.notation.iespec import parse_element
from mediator.notation.settings import (
    ONE_OR_MORE,
    Integer,
    Interval,
    KeyMistakesError,
    Settings,
    choices_schema,
    from_text,
    one_of,
)
from mediator.notation.text import has_controls
from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.tinyipfix import DIALECT_NAMES

_DIALECTS = ("auto", *DIALECT_NAMES)


def parse_match(text: str) -> Match:
    """A serial device may also be written as its listener's URL."""
    if text.lower().startswith("serial:"):
        return Endpoint.parse(text).path
    return matching.parse_match(text)


def parse_source(text: str) -> str:
    """As it stands in a meter's key."""
    if names_instrument(text):
        return dtpdia.source_text(dtpdia.parse_source(text))
    text = text.strip()
    if not text:
        raise ValueError("this must be a mote's ID, such as 11, or a DTP/DIA source, such as 1/2/3")
    if re.fullmatch(r"0[xX][0-9a-fA-F]+", text):
        return str(int(text, 16))
    if re.fullmatch(r"([0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2}", text):
        return text.lower()
    with contextlib.suppress(ValueError):
        return mote_id(normal_address(text))
    return mote_id(unquote_to_bytes(text))


def _template_id(number: int) -> int:
    if not FIRST_TEMPLATE_ID <= number <= LAST_TEMPLATE_ID:
        hint = f"; TinyIPFIX's {number} is {number + 128}" if 128 <= number < 256 else ""
        raise ValueError(f"a Template ID is IPFIX's, from 256 to {LAST_TEMPLATE_ID}{hint}")
    return number


def _printable(text: str) -> str:
    if has_controls(text):
        raise ValueError("a name may not hold control characters")
    return text


DialectName = Annotated[str, one_of(_DIALECTS), choices_schema(_DIALECTS)]
Domain = Annotated[Integer, Field(ge=1, lt=2**32)]


def _tag_key(text: str) -> str:
    if not is_tag_key(text):
        raise ValueError(
            f"a tag may not be called {', '.join(OUR_TAGS)}, start with _ or hold =; rename it"
        )
    return text


class _OrClockWord:
    """Adds the words to the JSON Schema. Pydantic 2.10 fails on a model in `json_schema_input_type`."""

    @staticmethod
    def __get_pydantic_json_schema__(schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        return {"anyOf": [handler(schema), {"enum": list(NAMED_CLOCKS)}]}


def _clock(value: object, handler: ValidatorFunctionWrapHandler) -> MeterClock:
    if not isinstance(value, str):
        settings: ClockSettings = handler(value)
        return settings.clock()
    if (word := value.strip().lower()) not in NAMED_CLOCKS:
        raise ValueError("this must be ignore, trust, or a mapping with epoch or zone")
    return NAMED_CLOCKS[word]


Text = Annotated[str, StringConstraints(min_length=1, max_length=200), AfterValidator(_printable)]
Date = Annotated[datetime, from_text(parse_date)]
Zone = Annotated[tzinfo, from_text(parse_zone)]


class ClockSettings(Settings):
    epoch: Date | None = None
    """The date from which the meter counts its time. Default: 1970-01-01."""
    zone: Zone | None = None
    """The zone whose local time it keeps. Default: UTC."""

    def clock(self) -> MeterClock:
        return MeterClock(in_milliseconds(self.epoch, UTC) // 1000 if self.epoch else 0, self.zone)


class Calibration(Settings):
    scale: float = 1
    offset: float = 0


class MeterSettings(Settings):
    match: Annotated[Match, from_text(parse_match)]
    """An address, a prefix, a serial device, id:NAME or id:START*. The most specific match wins."""
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """With `identify_by: address_and_port`."""
    source: Annotated[str, from_text(parse_source, str | int)] | None = None
    """The ID of a mote, with `split_by`; or a DTP/DIA Data Source Identifier, such as 1/2/3."""
    from_site: Text | None = None
    """At a head end, the site whose meters it is for. Default: the head end's own, and every site's."""
    name: Text | None = None
    """The place where the meter is. Items may share it if their periods do not overlap."""
    since: Date | None = None
    """The item holds from then on. Default: from the end of the item before it, or always."""
    until: Date | None = None
    """It holds up to then."""
    tags: dict[Annotated[Text, AfterValidator(_tag_key)], Text] = {}
    """Further facts, which outputs carry and `only` can select by. Narrower items inherit them."""
    calibrate: dict[str, Calibration] = {}
    """For readings by their names, what is applied after the profile's calibration."""
    clock: Annotated[ClockSettings, WrapValidator(_clock), _OrClockWord] | None = None
    """How the meter's own time is read."""
    observation_domain: Domain | None = None
    dialect: DialectName = "auto"
    profile: str | None = None
    templates: dict[
        Annotated[Integer, AfterValidator(_template_id)],
        Annotated[list[str], ONE_OR_MORE, Field(min_length=1)],
    ] = {}
    """Pre-shared, as IESpecs (RFC 7013) by IPFIX Template ID."""
    quiet_after: Interval | None = None
    """Default: three mean intervals, or more for a meter that usually has longer gaps."""
    split_by: Annotated[str, from_text(parse_element, str | int)] | None = None
    """The element that says which mote a record or a group of fields is from: a name, or PEN/ID."""

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        mistakes = []
        if self.port and isinstance(self.match, str) and is_authenticated(self.match):
            mistakes.append(("port", "a meter that is known by its credential has no port"))
        if is_wide(self.match) and self.observation_domain and not self.source:
            text = "a domain belongs to one meter, so match must be an address, not a prefix"
            mistakes.append(("observation_domain", text))
        if self.source:
            unused, text = (
                {"dialect", "templates", "split_by"},
                "this belongs to the mote's sender: give it in an item without source",
            )
            if names_instrument(self.source):
                unused, text = {*unused, "profile"}, "this does not apply to a DTP/DIA source"
            mistakes += [(key, text) for key in sorted(self.model_fields_set & unused)]
        if mistakes:
            raise KeyMistakesError(mistakes)
        return self

    def rule(self, profile: Profile, zone: tzinfo) -> Rule:
        """Return it without its templates. Raises KeyMistakesError."""
        period: dict[str, int] = {}
        for key, date in (("since", self.since), ("until", self.until)):
            try:
                period |= {key: in_milliseconds(date, zone)} if date else {}
            except ValueError as error:
                raise KeyMistakesError([(key, str(error))]) from None
        since, until = period.get("since", ALWAYS), period.get("until", FOREVER)
        if until <= since:
            raise KeyMistakesError([("until", "this must be later than since")])
        return Rule(
            self.match,
            self.port,
            self.source,
            self.name,
            self.observation_domain,
            None if self.dialect == "auto" else self.dialect,
            profile,
            quiet_after=self.quiet_after,
            split_by=self.split_by,
            since=since,
            until=until,
            tags=self.tags,
            calibrate={name: (each.scale, each.offset) for name, each in self.calibrate.items()},
            clock=cast(MeterClock | None, self.clock),
            site=self.from_site,
        )
