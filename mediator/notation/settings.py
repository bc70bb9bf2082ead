"""Values as people type them in the configuration, as types for pydantic."""

import difflib
import os
import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
)

from mediator.model.matching import Prefix
from mediator.notation.amounts import parse_duration, parse_size

T = TypeVar("T")


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        use_attribute_docstrings=True,
        allow_inf_nan=False,
        defer_build=True,
    )


class KeyMistakesError(ValueError):
    """Mistakes that a check across keys has found, each with the key that it belongs to."""

    def __init__(self, mistakes: list[tuple[str, str]]) -> None:
        super().__init__("; ".join(f"{key}: {text}" for key, text in mistakes))
        self.mistakes = mistakes


def near(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice of which a word may be a misspelling."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower().replace(" ", "_"), by_lower, 1)
    return by_lower[close[0]] if close else None


def suggestion(word: str, choices: Collection[str]) -> str:
    close = near(word, choices)
    return f"did you mean {close}?" if close else f"use {', '.join(choices)}"


def _hexadecimal(value: object) -> object:
    is_hex = isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F_]+", value)
    return int(str(value), 16) if is_hex else value


def _path(value: Path, info: ValidationInfo) -> Path:
    if not str(value).isprintable():
        raise ValueError("a path may not hold control characters")
    if "-----BEGIN" in str(value):
        raise ValueError("this takes the name of a file, not its content")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / os.path.expanduser(os.path.expandvars(value))


def from_text(parse: Callable[[str], T], written_as: object = str) -> PlainValidator:
    """Validate a single value with a function that reads text. `written_as` is for editors."""

    def validate(value: object) -> T:
        if isinstance(value, list | dict) or value is None:
            raise ValueError("this takes a single value")
        return parse(str(value))

    return PlainValidator(validate, json_schema_input_type=written_as)


def one_of(choices: Collection[str]) -> Any:
    """Validate a word from a table, in any case."""

    def validate(value: str) -> str:
        for choice in choices:
            if choice.lower() == value.strip().lower():
                return choice
        raise ValueError(f"{value!r} is not known; {suggestion(value, choices)}")

    return AfterValidator(validate)


def choices_schema(choices: Collection[str]) -> WithJsonSchema:
    return WithJsonSchema({"type": "string", "enum": list(choices)})


def _listed(value: object) -> object:
    return value.split(", ") if isinstance(value, str) else value


NUMBER_OR_TEXT = WithJsonSchema({"type": ["string", "number"]})
ONE_OR_MORE = BeforeValidator(_listed)
"""A single value stands for a list of one, and the brackets around a list may be left out."""

Integer = Annotated[int, BeforeValidator(_hexadecimal)]
Count = Annotated[Integer, Field(ge=1)]
Duration = Annotated[float, BeforeValidator(parse_duration), NUMBER_OR_TEXT]
Interval = Annotated[Duration, Field(gt=0, le=10 * 365 * 86400)]
Size = Annotated[int, BeforeValidator(parse_size), NUMBER_OR_TEXT]
Network = Annotated[Prefix, from_text(Prefix.parse)]
FilePath = Annotated[Path, AfterValidator(_path)]
"""Relative to the configuration file, with `~` and `$VARIABLE` expanded."""
