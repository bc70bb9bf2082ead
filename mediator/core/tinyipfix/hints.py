"""What the configuration lacks for a meter, as far as its templates and records show."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from mediator.core import ports
from mediator.core.fleet import Fleet
from mediator.core.meter import Meter
from mediator.model.elements import NO_PROFILE, TYPE_LENGTHS, Element, Profile
from mediator.model.template import Layout
from mediator.trouble import kinds
from mediator.wire.ipfix.messages import OBSERVATION_DOMAIN_ID
from mediator.wire.ipfix.parts import parts_of
from mediator.wire.tinyipfix.dialects import TINYOS

_NODE_ID = re.compile(r"(source)?(node|mote|board|device|meter|sensor)(id|no|number|address)?|id")


class Hint(NamedTuple):
    kind: kinds.Kind
    remedy: str

    def __str__(self) -> str:
        return f"{self.kind.event}: {self.remedy}"


def give_hints(fleet: Fleet, meter: Meter, layouts: Iterable[Layout] = ()) -> None:
    """Report each hint that the meter has not had since the daemon started."""
    for kind, remedy in _on_templates(fleet, meter, layouts):
        if kind not in meter.advised:
            meter.advised += (kind,)
            fleet.report(kind, meter.identity, hint=remedy)


def hints_for(fleet: Fleet, meter: Meter) -> list[Hint]:
    """Return all the hints that hold for a meter. `fleet.clocks` reports its own."""
    found = _on_templates(fleet, meter, ())
    if on_clock := fleet.clocks.hint(meter.identity):
        found.append(Hint(*on_clock))
    return found


def _on_templates(fleet: Fleet, meter: Meter, layouts: Iterable[Layout]) -> list[Hint]:
    """Return the first hint of each kind, on these layouts or else on all that the meter has."""
    rule, directory = fleet.rule_of(meter), fleet.directory
    is_crowd = meter.counter.is_mixed or bool(meter.crowd and meter.crowd.is_several)
    is_tinyos = meter.templates.dialect == TINYOS.name
    profile = directory.profile_of(rule)
    found: dict[kinds.Kind, Hint] = {}
    for layout in layouts or fleet.layouts_of(meter).values():
        for hint in _hints(layout, profile, directory.built_in, rule.split_by, is_crowd, is_tinyos):
            found.setdefault(hint.kind, hint)
    if meter.ports and meter.ports.is_shared and not rule.split_by:
        found[kinds.SEVERAL_EXPORTERS] = Hint(kinds.SEVERAL_EXPORTERS, ports.REMEDY)
    return list(found.values())


@lru_cache(maxsize=256)
def _hints(
    layout: Layout,
    profile: Profile,
    built_in: tuple[Profile, ...],
    split_by: str | None,
    is_crowd: bool,
    is_tinyos: bool,
) -> list[Hint]:
    found = list(_on_profile(layout, profile, built_in))
    parts = parts_of(layout, split_by, profile, is_tinyos) if split_by else ()
    if parts is None:
        remedy = (
            f"their fields can be grouped in several ways; give each {split_by} the same fields"
        )
        found.append(Hint(kinds.CANNOT_SPLIT, remedy))
    elif not parts and (element := node_id(layout, profile, built_in)):
        number = f"{element.enterprise}/{element.number}"
        name = element.name if profile.named(element.name) is element else number
        parts = parts_of(layout, number, profile, is_tinyos)
        if is_crowd or parts is None or len(parts) > 1:
            remedy = f"to tell them apart, set split_by: {name} under meters"
            found.append(Hint(kinds.SEVERAL_MOTES, remedy))
    return found


def _on_profile(layout: Layout, profile: Profile, built_in: tuple[Profile, ...]) -> Iterator[Hint]:
    if found := candidates(layout, profile, built_in):
        names = [each.name for each in found]
        remedy = f"set profile: {' or '.join(names)} under meters"
        if len(found) > 1 and _likeliest(layout, profile, built_in):
            remedy += f"; its template fits {names[0]} best"
        yield Hint(kinds.NO_PROFILE_NAMES, remedy)
    for field in layout.fields:
        if element := profile.misfit(field):
            better = _likeliest(layout, NO_PROFILE, built_in)
            other = "another"
            if better and _fit(layout, better) > _fit(layout, profile):
                other = f"{better.name}, which fits better and gives other values"
            remedy = (
                f"{element.name} has {field.length} octets, which {element.type} cannot have, so it "
                f"gives no reading and no type record; correct the profile, or choose {other}"
            )
            yield Hint(kinds.FIELD_MISFITS, remedy)


@lru_cache(maxsize=256)
def candidates(layout: Layout, profile: Profile, built_in: tuple[Profile, ...]) -> list[Profile]:
    """Return the built-in profiles for the Enterprise Numbers that a meter's own lacks, likeliest
    first."""
    lacking = {field.enterprise for field in layout.fields} - {pen for pen, _ in profile.elements}
    found = [each for each in built_in if any(pen in lacking for pen, _ in each.elements)]
    return sorted(found, key=lambda each: -_fit(layout, each))


def _fit(layout: Layout, profile: Profile) -> int:
    """Return how many fields have just the length of their element."""
    known = ((field, profile.elements.get(field[:2])) for field in layout.fields)
    return sum(TYPE_LENGTHS[each.type] in (0, field.length) for field, each in known if each)


def _likeliest(layout: Layout, profile: Profile, built_in: tuple[Profile, ...]) -> Profile | None:
    first, second, *_ = *candidates(layout, profile, built_in), None, None
    return None if first and second and _fit(layout, first) == _fit(layout, second) else first


@lru_cache(maxsize=256)
def node_id(layout: Layout, profile: Profile, built_in: tuple[Profile, ...]) -> Element | None:
    """Return the element that seems to say which mote a record is from. Only hints rest on it."""
    likeliest = _likeliest(layout, profile, built_in) or profile
    for field in layout.fields:
        element = profile.find(*field[:2]) or likeliest.find(*field[:2])
        if element and (
            field[:2] == OBSERVATION_DOMAIN_ID[:2]
            or (field.enterprise and _NODE_ID.fullmatch(re.sub("[_-]", "", element.name).lower()))
        ):
            return element
    return None
