"""An archive's JSON lines as records again, so that today's profile can be applied to them.

A line has each field as it was sent, but under the name that it had then, and without its length.
The meter's stored template gives the lengths and the order, and the numbers of fields that have been
renamed. Without one, today's profile gives the numbers, and each type its usual length.
"""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import lru_cache
from typing import Any

from mediator.captures.files import Problem
from mediator.captures.known import Known, run_of
from mediator.model.elements import Profile
from mediator.model.identity import Identity
from mediator.model.state import DataSet, Entry
from mediator.model.template import FIRST_TEMPLATE_ID, LAST_TEMPLATE_ID, SUMMARY, Field, Layout
from mediator.wire.ipfix.octets import octets_of

_ID = re.compile(r"([0-9a-f]{1,12})-([0-9]{1,18})")
_NUMBERS = re.compile(r"(\d{1,10})/(\d{1,5})")
_LONGEST_RECORD = 2**16 - 64

_Place = tuple[str, int, int, int, int | None]
"""It is a field's name in the line, its index among those of that name, its enterprise, its number,
and its length if that is known."""


def from_json(lines: Iterable[dict[str, Any] | Problem], known: Known) -> Iterator[Entry | Problem]:
    faults = Faults("left out")
    for line in lines:
        if isinstance(line, Problem):
            yield line
        elif "scope" not in line:  # That is an options record, which `decode` has printed.
            try:
                yield entry_of(line, known)
            except ValueError as error:
                faults.note(error)
    yield from faults.problems()


class Faults:
    """Counts lines by what is wrong with them, since that is mostly the same for thousands."""

    def __init__(self, outcome: str) -> None:
        self._outcome, self._counts = outcome, dict[str, int]()

    def note(self, cause: object) -> None:
        text = (
            str(cause) if len(self._counts) < 10 or str(cause) in self._counts else "other causes"
        )
        self._counts[text] = self._counts.get(text, 0) + 1

    def problems(self) -> Iterator[Problem]:
        for cause, count in self._counts.items():
            yield Problem("", f"{count} records are {self._outcome}: {cause}")


def origin_of(line: dict[str, Any], known: Known) -> tuple[Identity, int, int]:
    """Return a line's meter, domain and date. Raises ValueError."""
    if "fields" not in line or "time" not in line:
        raise ValueError("they are SenML, which has no fields as they were sent")
    domain, address = line.get("observationDomainId"), line.get("address")
    if not (isinstance(domain, int) and 0 <= domain < 2**32 and isinstance(address, str | None)):
        raise ValueError("their domain or address cannot be read")
    if not (meter := known.meter(domain, address, str(line.get("meter", "")))) or "\n" in meter.key:
        raise ValueError("they do not say which meter has sent them")
    try:
        date = round(datetime.fromisoformat(line["time"]).timestamp() * 1000)
    except (ValueError, OverflowError, OSError):
        date = -1
    if date < 0:
        raise ValueError("their time cannot be read")
    return meter, domain, date


def entry_of(line: dict[str, Any], known: Known) -> Entry:
    """Return a line's record, with its date and its `id`. Raises ValueError."""
    meter, domain, date = origin_of(line, known)
    if (template_id := line.get("templateId")) == SUMMARY:
        raise ValueError("they are the rows of `every`, and have no fields as they were sent")
    if not (isinstance(template_id, int) and FIRST_TEMPLATE_ID <= template_id <= LAST_TEMPLATE_ID):
        template_id = FIRST_TEMPLATE_ID
    profile = known.directory.at(date).describe(meter).profile
    values = {k: v if isinstance(v, list) else [v] for k, v in line["fields"].items()}
    counts = tuple((name, len(each)) for name, each in values.items())
    stored = known.layout(meter, domain, template_id)
    try:
        layout, record = _record(values, _places(counts, profile, stored), profile)
    except ValueError:  # The meter may have had another template then.
        layout, record = _record(values, _places(counts, profile, None), profile)
    if found := _ID.fullmatch(str(line.get("id"))):
        run, number = int(found[1], 16), int(found[2])
    else:
        run = run_of(meter.key, date, record)
        number = run % 10**6
    return Entry(
        0, 1, date, run, [DataSet(meter, domain, template_id, layout, 0, record)], shift=number
    )


def _record(
    values: dict[str, list[Any]], places: list[_Place], profile: Profile
) -> tuple[Layout, bytes]:
    fields, record = [], b""
    for name, index, enterprise, number, length in places:
        element = None if _NUMBERS.fullmatch(name) else profile.find(enterprise, number)
        try:
            octets = octets_of(
                values[name][index], element.type if element else "octetArray", length
            )
        except ValueError:
            raise ValueError(f"the value of {name:.40} does not fit today's profile") from None
        fields.append(Field(enterprise, number, len(octets)))
        record += octets
    if not 0 < len(record) <= _LONGEST_RECORD:
        raise ValueError("they have no fields, or too many")
    return Layout.of(fields), record


@lru_cache(maxsize=1024)
def _places(
    counts: tuple[tuple[str, int], ...], profile: Profile, stored: Layout | None
) -> list[_Place]:
    numbers = [_number(name, profile) for name, _ in counts]
    if stored and stored.record_length:
        own = [each[:2] for each in stored.fields]
        kinds = list(dict.fromkeys(own))
        is_alike = [own.count(each) for each in kinds] == [count for _, count in counts]
        if is_alike and all(
            each in (None, kind) for each, kind in zip(numbers, kinds, strict=True)
        ):
            names = {kind: name for kind, (name, _) in zip(kinds, counts, strict=True)}
            return [
                (names[own[at]], own[:at].count(own[at]), *each)
                for at, each in enumerate(stored.fields)
            ]
    places: list[_Place] = []
    for (name, count), found in zip(counts, numbers, strict=True):
        if found is None:
            raise ValueError(f"today's profile for their meter has no element called {name:.40}")
        places += [(name, index, *found, None) for index in range(count)]
    return places


def _number(name: str, profile: Profile) -> tuple[int, int] | None:
    if found := _NUMBERS.fullmatch(name):
        enterprise, number = map(int, found.groups())
        return (enterprise, number) if enterprise < 2**32 and number < 2**15 else None
    element = profile.named(name)
    return (element.enterprise, element.number) if element else None
