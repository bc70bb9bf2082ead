"""Running pydantic over a document, and saying what it found in the operator's terms."""

import contextlib
import re
import typing
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from mediator.config.document import Document
from mediator.config.mistakes import Location
from mediator.notation.settings import KeyMistakesError, Settings, suggestion

M = TypeVar("M", bound=BaseModel)

_MOST_MISTAKES = 3000
"""Aliases can repeat a few mistakes without end, and each takes time to explain."""
_WORDING = {
    "missing": "this key is required",
    "model_type": "this must be a mapping of keys to values",
    "dict_type": "this must be a mapping of keys to values",
    "list_type": "this must be a list, with a dash before each item",
    "string_type": "this takes a single value",
    "too_short": "this needs at least one item",
    "int_parsing": "{input!r} is not a whole number",
    "float_parsing": "{input!r} is not a number",
    "bool_parsing": "{input!r} is not true or false",
    "string_pattern_mismatch": "{input!r} is not allowed here; it must match {pattern}",
}


def validate(model: type[M], data: Any, document: Document, at: Location = ()) -> M | None:
    """Mistakes go to the document. A model is returned if unknown keys are the only ones."""
    if len(document.mistakes) >= _MOST_MISTAKES:
        return None
    try:
        return model.model_validate(data, context={"folder": document.path.absolute().parent})
    except ValidationError as error:
        details = error.errors(include_url=False)[:_MOST_MISTAKES]
    unknown = [each["loc"] for each in details if each["type"] == "extra_forbidden"]
    slips = {(location[:-1], _meant(model, data, location)) for location in unknown}
    for each in details:
        location = tuple(part for part in each["loc"] if part != "[key]")
        slip = location[:-1], f"did you mean {location[-1]}?" if location else ""
        if each["type"] == "missing" and slip in slips:  # One slip gets one message.
            continue
        for below, text in _describe(model, data, location, each):
            document.add((*at, *location, *below), text)
    if not unknown or len(details) == _MOST_MISTAKES or len(unknown) < len(details):
        return None
    return validate(model, _without(data, unknown), document, at)  # to reach the checks across keys


def path_of(key: str) -> Location:
    """Return the place of a key like `elements[0].id`. Any other is taken as it is."""
    found = re.fullmatch(r"(\w+)\[(\d+)\]\.(\w+)", key)
    return (found[1], int(found[2]), found[3]) if found else (key,)


def _without(data: Any, locations: list[Location]) -> Any:
    inside: defaultdict[str | int, list[Location]] = defaultdict(list)
    for location in filter(None, locations):
        inside[location[0]].append(location[1:])
    if locations and isinstance(data, dict):
        return {k: _without(v, inside[k]) for k, v in data.items() if () not in inside[k]}
    if locations and isinstance(data, list):
        return [_without(item, inside[at]) for at, item in enumerate(data)]
    return data


def _describe(
    model: type[BaseModel], data: Any, location: Location, error: ErrorDetails
) -> Iterator[tuple[Location, str]]:
    context = error.get("ctx", {})
    if isinstance(cause := context.get("error"), KeyMistakesError):
        yield from ((path_of(key), text) for key, text in cause.mistakes)
    elif isinstance(cause, Exception):
        yield (), str(cause)
    elif error["type"] == "extra_forbidden":
        yield (), f"unknown key; {_meant(model, data, location)}"
    elif error["type"] in _WORDING:
        yield (), _WORDING[error["type"]].format(input=error["input"], **context)
    else:
        yield (
            (),
            error["msg"].replace("Input should", "this must").replace("String should", "this must"),
        )


def _meant(model: type[BaseModel], data: Any, location: Location) -> str:
    """Say what an unknown key may stand for, among the keys that apply where it is."""
    for part in location[:-1]:
        if isinstance(part, str) and part in model.model_fields:
            chosen = None
            if issubclass(model, Settings) and isinstance(data, dict):
                chosen = model.model_for(part, data)
            model = chosen or next(_models_in(model.model_fields[part].annotation), model)
        with contextlib.suppress(LookupError, TypeError):
            data = data[part]
    if location[-1] == "password":
        return "a password does not belong in this file; use password_file or password_env"
    keys = list(model.model_fields)
    if issubclass(model, Settings) and isinstance(data, dict):
        keys = model.keys_for(data)
    return suggestion(str(location[-1]), keys)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if (
        isinstance(annotation, type)
        and not typing.get_args(annotation)
        and issubclass(annotation, BaseModel)
    ):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
