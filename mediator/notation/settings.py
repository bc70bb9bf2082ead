"""Values as people type them in the configuration, as types for pydantic."""

import difflib
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping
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
from mediator.notation.text import has_controls

T = TypeVar("T")

_MOST_LISTED = 20


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        use_attribute_docstrings=True,
        allow_inf_nan=False,
        defer_build=True,
    )

    @classmethod
    def keys_for(cls, item: Mapping[str, Any]) -> list[str]:
        """Return the keys that apply to an item, which is as it was typed and may have mistakes."""
        return list(cls.model_fields)

    @classmethod
    def model_for(cls, key: str, item: Mapping[str, Any]) -> "type[Settings] | None":
        """Return the model of a key, if that depends on the rest of the item as it was typed."""
        return None


class KeyMistakesError(ValueError):
    """Mistakes that a check across keys has found, each with the key that it belongs to."""

    def __init__(self, mistakes: list[tuple[str, str]]) -> None:
        super().__init__("; ".join(f"{key}: {text}" for key, text in mistakes))
        self.mistakes = mistakes


def near(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice of which a word may be a misspelling, or a longer or shorter form."""
    by_plain, word = {_plain(choice): choice for choice in choices}, _plain(word)
    # What `difflib` finds may merely share some letters, as compression and max_sessions do.
    for close in difflib.get_close_matches(word, by_plain, 5):
        short, long = sorted((word, close), key=len)
        is_part = len(short) >= 4 and (long.startswith(short) or close.endswith(word))
        if is_part or _slips(word, close) <= min(max(1, len(long) // 4), 3):
            return by_plain[close]
    return None


def _plain(word: str) -> str:
    return word.lower().replace(" ", "").replace("_", "").replace("-", "")


def _slips(one: str, other: str) -> int:
    """Count the letters to add, drop, change or swap with a neighbour to turn one into the other."""
    rows = [list(range(len(other) + 1))]
    for i, letter in enumerate(one, 1):
        above, row = rows[-1], [i]
        for j, its in enumerate(other, 1):
            row.append(min(above[j] + 1, row[-1] + 1, above[j - 1] + (letter != its)))
            if i > 1 and j > 1 and (letter, its) == (other[j - 2], one[i - 2]):
                row[j] = min(row[j], rows[-2][j - 2] + 1)
        rows.append(row)
    return rows[-1][-1]


def suggestion(word: str, choices: Collection[str]) -> str:
    """Name the choice that is near a word, or else all of them if they are few."""
    if close := near(word, choices):
        return f"did you mean {close}?"
    if len(choices) > _MOST_LISTED:
        return "nothing like it is known here"
    return f"use {', '.join(choices)}"


def _hexadecimal(value: object) -> object:
    is_hex = isinstance(value, str) and re.fullmatch(r"0[xX][0-9a-fA-F_]+", value)
    return int(str(value), 16) if is_hex else value


def _path(value: Path, info: ValidationInfo) -> Path:
    if has_controls(str(value)):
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
