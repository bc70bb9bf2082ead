"""JSON lines as a file output or `decode` has written them."""

import json
import re
from bisect import bisect
from collections.abc import Iterable, Iterator
from typing import Any

from mediator.captures.files import LONGEST_LINE, Problem, numbered_lines, wrong_encoding
from mediator.captures.tally import Recent

_ID = re.compile(r"([0-9a-f]+)-([0-9]{1,20})")
_MOST_BOUNDS = 1024


def is_archive(start: str) -> bool:
    """Any of the first lines may tell, since the very first may be damaged."""
    lines = numbered_lines([start])
    return any("{" in line and isinstance(_record(line), dict) for _, line in lines)


def read_archive(text: Iterable[str]) -> Iterator[dict[str, Any] | Problem]:
    ids, repeats = _Ids(), 0
    for number, line in numbered_lines(text):
        if "\0" in line:
            yield Problem(f"line {number}", "it is damaged: zeros stand in place of text")
            if not (line := line.rpartition("\0")[2]).startswith('{"'):
                continue
        record = _record(line)
        if isinstance(record, str):
            yield Problem(f"line {number}", record)
        elif ids.is_repeat(record.get("id")):
            repeats += 1
        else:
            yield record
    if repeats:
        yield Problem("", f"read once: {repeats} lines with the id of an earlier one", fails=False)


def _finite(text: str) -> float:
    if not abs(number := float(text)) < float("inf"):
        raise ValueError(f"{text} is not a finite number")
    return number


_DECODER = json.JSONDecoder(parse_float=_finite, parse_constant=_finite)


def _record(line: str) -> dict[str, Any] | str:
    """Or what is wrong with it."""
    if cause := "it is too long" if len(line) > LONGEST_LINE else wrong_encoding(line):
        return cause
    try:
        record: object = _DECODER.decode(line)
    except (ValueError, RecursionError) as error:
        cause = str(getattr(error, "msg", error)).removesuffix(" at").removesuffix(" starting")
        return f"it is damaged: {cause}"
    if line.count("[") + line.count("{") > 200 and _is_deep(record, 20):
        return "it is nested too deeply"
    match record:
        case {"time": str(), "fields": dict()} if isinstance(record, dict):
            if isinstance(record.get("readings", {}), dict):
                return record
        case {"n": str(), "t": int() | float()} if isinstance(record, dict):
            return record
    return "it is JSON, but no record of ours"


def _is_deep(value: object, allowed: int) -> bool:
    inside = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return allowed < 0 or any(_is_deep(each, allowed - 1) for each in inside)


class _Ids:
    """An id is a run and a position. Positions come in long rows, so only their bounds are kept."""

    def __init__(self) -> None:
        self._bounds: Recent[str, list[int]] = Recent()

    def is_repeat(self, name: object) -> bool:
        if not (isinstance(name, str) and (parts := _ID.fullmatch(name))):
            return False
        bounds, position = self._bounds.get(parts[1], []), int(parts[2])
        at = bisect(bounds, position)
        if at % 2:
            return True
        # A new row, whose bounds cancel those of a neighbour that it touches.
        start = max(at - 1, 0)
        bounds[start : at + 1] = sorted({*bounds[start : at + 1]} ^ {position, position + 1})
        del bounds[:-_MOST_BOUNDS]
        self._bounds.put(parts[1], bounds)
        return False
