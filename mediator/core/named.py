"""Readings that name themselves, as in SenML or a network server's decoded payload.

They become records like any other. Each name that a meter brings is an element in a profile that the
meter has thus introduced, and the readings of one time are a record with a field for each.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from mediator.core.fleet import Fleet
from mediator.core.meter import Meter
from mediator.model.elements import Element, Profile
from mediator.model.introductions import NO_INTRODUCTION, Item
from mediator.model.meter_clock import MeterClock
from mediator.model.rules import is_tag_key
from mediator.model.state import DataSet
from mediator.model.template import NAMED, VARIABLE_LENGTH, Field, Layout, Templates
from mediator.notation.introductions import profile_text, read_profile
from mediator.notation.text import has_controls, printable
from mediator.trouble import kinds
from mediator.wire.ipfix import messages as ipfix
from mediator.wire.ipfix.passing import ORIGINS

_FIRST_NUMBER, _NUMBERS = 9000, 7000
"""The elements have these IDs under the mediator's own Enterprise Number."""
_FIRST_TEMPLATE, _TEMPLATES = 512, 64
_LONGEST_NAME, _LONGEST_UNIT, _LONGEST_VALUE, _MOST_TAGS = 200, 32, 4096, 64
_LARGEST_RECORD = 60_000
_TYPES = {float: "float64", int: "float64", bool: "boolean", str: "string", bytes: "octetArray"}
_LENGTHS = {"float64": 8, "boolean": 1}
_FLOAT = struct.Struct("!d").pack
_WRITERS: dict[str, Callable[[Any], bytes]] = {
    "float64": _FLOAT,
    "boolean": lambda value: b"\1" if value else b"\2",
    "string": lambda value: ipfix.variable_length(value.encode(errors="replace")),
    "octetArray": ipfix.variable_length,
}

_Kind = tuple[str, str | None, str]
"""It is a reading's name, unit and type."""


class Value(NamedTuple):
    """One reading. Text and octets stay a field of their record, as they do in any other."""

    name: str
    value: float | bool | str | bytes
    unit: str | None = None
    date: int | None = None
    """It was measured at this date, or else as it arrived."""


class _Shape(NamedTuple):
    template_id: int
    layout: Layout
    order: list[int]
    """For each field, this says which of the values it holds."""
    writers: list[Callable[[Any], bytes]]


def add_readings(
    fleet: Fleet,
    meter: Meter,
    values: Sequence[Value],
    now: int,
    counter: int = 0,
    is_late: bool = False,
) -> None:
    """Admit a meter, and add its records to the batch. Raises RefusedError, and has then added none."""
    fleet.data_sets += data_sets_of(fleet, meter, values, now, counter, is_late)


def data_sets_of(
    fleet: Fleet, meter: Meter, values: Sequence[Value], now: int, counter: int, is_late: bool
) -> list[DataSet]:
    """Return a Data Set for each time, with the earliest first. A reading that cannot be kept is
    accounted for, and costs no other."""
    was_forgotten = not meter.domain
    fleet.admit(meter)
    known = fleet.introducer.all.of.get(meter.identity, NO_INTRODUCTION)
    pairs = [((e.name, e.unit, _TYPES[type(e.value)]), e) for e in values if _fits(fleet, meter, e)]
    profile = known.profile if known.profile.is_named else _NO_NAMES
    if new := [kind for kind, _ in pairs if kind not in _elements(profile)]:
        limit = fleet.limits.readings_per_meter
        if was_forgotten and len(profile.elements) >= limit:
            profile, new = _NO_NAMES, [kind for kind, _ in pairs]
        profile = _with(profile, new, limit, fleet.directory.enterprise)
        if profile is not known.profile:
            fleet.introduce(meter.identity, known._replace(profile=profile), fleet.totals.date(now))
        if lacking := [kind[0] for kind in new if kind not in _elements(profile)]:
            cause = (
                f"limits.readings_per_meter ({limit}) leaves no room for {printable(lacking[0])}"
            )
            fleet.ledger.skip(meter.identity, "name_limit", cause)
            pairs = [each for each in pairs if each[0] in _elements(profile)]
    for variant, plain in _variants(profile):
        if any(kind == (variant.sent_as, variant.unit, variant.type) for kind, _ in pairs):
            _warn_of(fleet, meter, variant, plain)
    made = []
    for date, group in _by_time(pairs):
        shape = _shape(profile, tuple(group), date is not None, len(known.origin))
        own = [*group.values()]
        fields = [write(own[at]) for at, write in zip(shape.order, shape.writers, strict=True)]
        record = (b"" if date is None else date.to_bytes(8)) + b"".join(fields) + known.origin
        if meter.templates.layouts.get(shape.template_id) is not shape.layout:
            _note_template(fleet, meter, shape)
        whose = meter.identity, meter.domain, shape.template_id, shape.layout
        made.append(DataSet(*whose, counter, record, is_late))
    return made


@lru_cache(maxsize=4096)
def _variants(profile: Profile) -> list[tuple[Element, Element]]:
    """Return each number that has lost its plain name, with the reading that has it."""
    by_name = {each.name: each for each in profile.elements.values()}
    variants = (e for e in by_name.values() if e.sent_as in by_name and e.type in _LENGTHS)
    return [(each, by_name[each.sent_as or ""]) for each in variants]


def _warn_of(fleet: Fleet, meter: Meter, variant: Element, plain: Element) -> None:
    """A total or an alarm must not stop unnoticed because a device has changed its unit."""
    described = fleet.rule_of(meter).profile.elements
    has_plain, has_variant = (
        described.get((each.enterprise, each.number), each) != each for each in (plain, variant)
    )
    if has_plain and not has_variant:
        hint = (
            f"{plain.name} now comes as {variant.unit or variant.type}, "
            f"so give its profile an element with `sent_as: {variant.name}`"
        )
        fleet.report(kinds.OTHER_UNIT, meter.identity, count=1, hint=hint)


def introduce(
    fleet: Fleet,
    meter: Meter,
    name: str | None,
    tags: Mapping[str, str],
    now: int,
    clock: MeterClock | None = None,
    origin: bytes = b"",
    is_shared: bool = False,
) -> None:
    """Give an admitted meter a name and tags, for where `meters` gives none. Those that an item of
    `meters` could not have are left out. If the name `is_shared`, it joins no totals."""
    known = fleet.introducer.all.of.get(meter.identity, NO_INTRODUCTION)
    sound = [(k, v) for k, v in tags.items() if _is_text(k) and _is_text(v) and is_tag_key(k)]
    item = Item(
        name=name if name and _is_text(name) else None,
        tags=dict(sound[:_MOST_TAGS]),
        is_shared=is_shared,
    )
    if (new := known._replace(items=(item,), clock=clock, origin=origin)) != known:
        fleet.introduce(meter.identity, new, fleet.totals.date(now))


def _is_text(text: str, longest: int = _LONGEST_NAME) -> bool:
    is_plain = text.isprintable()
    if not (is_plain or has_controls(text)):
        is_plain = text.encode(errors="ignore").decode() == text
    return is_plain and 0 < len(text) <= longest


def _fits(fleet: Fleet, meter: Meter, each: Value) -> bool:
    name, value, unit, date = each
    if not _is_text(name) or not (unit is None or _is_text(unit, _LONGEST_UNIT)):
        cause = "its name or its unit is too long, or is no text"
    elif isinstance(value, str | bytes) and len(value) > _LONGEST_VALUE:
        cause = f"its value is longer than {_LONGEST_VALUE}"
    elif not (isinstance(value, str | bytes) or -1e308 < value < 1e308):
        cause = "its value is no finite number"
    elif date is not None and not 0 <= date < 2**63:
        cause = "its time is no date"
    else:
        return True
    fleet.ledger.skip(meter.identity, "invalid_reading", f"{printable(name[:60])}: {cause}")
    return False


def _by_time(pairs: Iterable[tuple[_Kind, Value]]) -> list[tuple[int | None, dict[_Kind, Any]]]:
    """A reading that comes twice for one time starts another record, as does one that would not fit."""
    groups: list[tuple[int | None, dict[_Kind, Any]]] = []
    latest: dict[int | None, dict[_Kind, Any]] = {}
    sizes: dict[int | None, int] = {}
    for kind, (_, value, _, date) in pairs:
        size = 4 * len(value) + 3 if isinstance(value, str | bytes) else 8
        group = latest.get(date)
        if group is None or kind in group or sizes[date] + size > _LARGEST_RECORD:
            group = latest[date] = {}
            groups.append((date, group))
            sizes[date] = 0
        group[kind] = value
        sizes[date] += size
    return sorted(groups, key=lambda each: math.inf if each[0] is None else each[0])


_NO_NAMES = Profile("", {}, is_named=True)


@lru_cache(maxsize=4096)
def _elements(profile: Profile) -> dict[_Kind, Element]:
    """A value without a unit is taken to have the unit that its name first came with."""
    elements = profile.elements.values()
    found: dict[_Kind, Element] = {(e.name, None, e.type): e for e in elements if not e.sent_as}
    return found | {(e.sent_as or e.name, e.unit, e.type): e for e in elements}


def _with(profile: Profile, wanted: Iterable[_Kind], limit: int, enterprise: int) -> Profile:
    """Return a profile that has as many of these as the limit allows. An element's ID follows from
    what it is, so meters mostly agree on it. A name that comes with a second unit or type is
    another reading, and gets that as an ending. But a number takes the plain name from a text."""
    elements = dict(profile.elements)
    keys = {each.name: key for key, each in elements.items()}

    def free(name: str) -> str:
        return free(f"{name}_") if name in keys else name

    for kind in dict.fromkeys(wanted):
        sent_as, unit, data_type = kind
        holder = elements[keys[sent_as]] if sent_as in keys else None
        if (
            holder
            and not holder.sent_as
            and holder.type == data_type
            and None in (holder.unit, unit)
        ):
            elements[keys[sent_as]] = replace(holder, unit=holder.unit or unit)
            continue
        if len(elements) >= limit:
            continue
        if holder and not holder.sent_as and holder.type == "string" and data_type in _LENGTHS:
            name, key = free(f"{sent_as}_string"), keys.pop(sent_as)
            elements[key], keys[name] = replace(holder, name=name, sent_as=sent_as), key
        name = free(f"{sent_as}_{unit or data_type}") if sent_as in keys else sent_as
        step = zlib.crc32(repr(kind).encode())
        while (enterprise, number := _FIRST_NUMBER + step % _NUMBERS) in elements:
            step += 1
        semantics = "default"
        if data_type == "float64":
            semantics = "totalCounter" if sent_as.endswith(".sum") else "quantity"
        elements[enterprise, number] = Element(
            *(enterprise, number, name, data_type, semantics),
            unit=unit,
            is_binary=data_type == "boolean",
            sent_as=None if name == sent_as else sent_as,
        )
        keys[name] = enterprise, number
    if elements == profile.elements:
        return profile
    # By way of its text, meters with the same names share one profile.
    return read_profile(profile_text(Profile("", dict(sorted(elements.items())), is_named=True)))


@lru_cache(maxsize=4096)
def _shape(profile: Profile, held: tuple[_Kind, ...], has_time: bool, origin: int) -> _Shape:
    """The fields are in the order of their names, however the readings came."""
    elements = [_elements(profile)[each] for each in held]
    order = sorted(range(len(held)), key=lambda at: elements[at].name)
    own = [elements[at] for at in order]
    fields = [ipfix.OBSERVATION_TIME_MILLISECONDS] * has_time
    fields += (Field(e.enterprise, e.number, _LENGTHS.get(e.type, VARIABLE_LENGTH)) for e in own)
    layout = Layout.of([*fields, ORIGINS[origin]] if origin else fields)
    template_id = _FIRST_TEMPLATE + zlib.crc32(layout.packed) % _TEMPLATES
    return _Shape(template_id, layout, order, [_WRITERS[each.type] for each in own])


def _note_template(fleet: Fleet, meter: Meter, shape: _Shape) -> None:
    """Let the meter's page list its layouts, unless the meter has templates of its own making."""
    fleet.clocks.expect(shape.layout)
    known = meter.templates
    if known.dialect in (None, NAMED) and shape.layout not in known.layouts.values():
        # Two layouts that share a Template ID must both be listed, or each would be news again.
        free = (
            n
            for n in range(_FIRST_TEMPLATE, _FIRST_TEMPLATE + _TEMPLATES)
            if n not in known.layouts
        )
        number = shape.template_id if shape.template_id not in known.layouts else next(free, None)
        new = Templates.of(NAMED, {**known.layouts, number or 0: shape.layout})
        has_room = (
            fleet.budget.size + fleet.budget.growth(meter, new, 0) <= fleet.limits.templates_total
        )
        if number and (has_room or not known.layouts):
            fleet.take_up(meter, 0, new)
