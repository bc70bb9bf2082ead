"""What someone asks of the history, read from flags or from a URL's query."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from pydantic import ValidationError

from mediator.history.search import Query, Search, place_of
from mediator.model.directory import Directory
from mediator.model.identity import Identity
from mediator.model.rules import ALWAYS, FOREVER
from mediator.model.selection import unknown_names
from mediator.notation.dates import Moment
from mediator.notation.settings import suggestion
from mediator.outputs.formats import sheet
from mediator.outputs.formats.csv import CsvEncoder
from mediator.outputs.formats.rows import unknown_reading
from mediator.outputs.formats.sheet import Asked
from mediator.outputs.reduction.intervals import Every

T = TypeVar("T")

FORMATS = ("csv", "json", "influx", "senml+json", "ipfix")
PARAMETERS = ("meter", "place", "from", "to", "every", "reading", "format", *sheet.KEYS)


class RequestError(ValueError):
    """The text says what is wrong with a parameter."""

    def __init__(self, parameter: str, text: object) -> None:
        super().__init__(text)
        self.parameter = parameter


class NothingFoundError(LookupError):
    """The text says what the history has instead."""


class EmptyError(NothingFoundError):
    """The history has nothing at all."""


class Request(NamedTuple):
    query: Query
    format: str
    keys: dict[str, Any]
    """These are keys of the format, as an output has them."""
    every: Every | None
    readings: frozenset[str]


def one(asked: Asked, name: str, parse: Callable[[str], T], default: T) -> T:
    given = asked.get(name, ())
    if len(given) > 1:
        raise RequestError(name, "give this only once")
    try:
        return parse(given[0]) if given else default
    except (ValueError, OverflowError) as error:
        raise RequestError(name, error) from None


def refuse_others(asked: Asked, parameters: Sequence[str]) -> None:
    for name in asked.keys() - parameters:
        raise RequestError(name, f"there is no such parameter; {suggestion(name, parameters)}")


def read_query(asked: Asked, directory: Directory, known: Iterable[Identity], now: int) -> Query:
    """`known` are the meters that have been heard, and `now` is a date. Raises RequestError."""

    def date(text: str) -> int:
        # In a URL, a plus that is not escaped arrives as a space.
        return Moment.parse(re.sub(r"(T[\d:.]+) (?=\d)", r"\1+", text)).date(now, directory.zone)

    since, until = one(asked, "from", date, ALWAYS), one(asked, "to", date, FOREVER)
    if since >= until:
        raise RequestError("to", "this must be later than the start; it is itself left out")
    meters, words = tuple(each.strip() for each in asked.get("meter", ())), directory.words
    if unknown := list(unknown_names(meters, words)):
        for text in unknown_names(unknown, {each.key for each in known}):
            alike = sorted(each for each in words if ("=" in each) == ("=" in text))
            hint = suggestion(text, alike) if alike else "give its address, as `meters` lists it"
            what = "tag" if "=" in text else "name"
            raise RequestError("meter", f"no meter has the {what} {text!r}; {hint}")
    if meters and "place" in asked:
        raise RequestError("place", "give either this or `meter`")
    place = one(asked, "place", lambda key: _place(key, directory, known, now), None)
    return Query(since, until, meters, place)


def _place(key: str, directory: Directory, known: Iterable[Identity], now: int) -> str:
    """Return where a device is, or where it was last if it is retired."""
    device = Identity.parse(key)
    try:
        device = device if device in known else device.spelled()
    except ValueError:
        raise ValueError(f"{key!r} is not a meter's key, such as fd00::17") from None
    rule = directory.at(now).rule(device)
    is_retired = rule.is_idle and rule.since != ALWAYS
    return place_of(directory.at(rule.since - 1 if is_retired else now), device)


def read_request(
    asked: Asked, directory: Directory, known: Iterable[Identity], now: int
) -> Request:
    """Raises RequestError."""
    refuse_others(asked, PARAMETERS)
    query, name = read_query(asked, directory, known, now), one(asked, "format", _format, "csv")
    keys = {key: one(asked, key, str, "") for key in sheet.KEYS if key in asked}
    if keys and name != "csv":
        raise RequestError(next(iter(keys)), "this applies only to the format csv")
    try:
        checked = CsvEncoder.Keys.model_validate(keys).model_dump(exclude_unset=True)
    except ValidationError as error:
        first = error.errors()[0]
        raise RequestError(
            str(first["loc"][0]), first["msg"].removeprefix("Value error, ")
        ) from None
    every, readings = one(asked, "every", Every.parse, None), frozenset(asked.get("reading", ()))
    if readings and not every:
        raise RequestError("reading", "this needs `every`, since a record is otherwise given whole")
    for text in readings:
        if mistake := unknown_reading(text, directory):
            raise RequestError("reading", mistake)
    return Request(query, name, checked, every, readings)


def _format(text: str) -> str:
    if (name := text.strip().lower().replace(" ", "+")) not in FORMATS:
        raise ValueError(f"{text!r} is not a format here; use {', '.join(FORMATS)}")
    return name


async def nothing_found(search: Search, directory: Directory) -> NothingFoundError:
    if not (reach := await search.reach()):
        return EmptyError("the history has no records")
    first, last = (datetime.fromtimestamp(each // 1000, directory.zone) for each in reach)
    return NothingFoundError(
        "the history has nothing of these meters at these times; its records arrived from "
        f"{first:%Y-%m-%d %H:%M:%S} to {last:%Y-%m-%d %H:%M:%S} ({directory.zone}), "
        "and one with a time of its own counts by that"
    )
