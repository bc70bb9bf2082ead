"""What both languages need to know of a template's fields."""

import re
from collections.abc import Callable
from typing import NamedTuple

from mediator.model.elements import TYPE_LENGTHS, Element, Profile
from mediator.model.template import FIRST_TEMPLATE_ID, Field, Layout

ID_OFFSET = 128
"""From TinyIPFIX's Template ID to IPFIX's."""
NOTICE = "Written by `tinyipfix-mediator elements`. Change the profile, and write this again."

_KINDS = {"unsigned": "unsigned", "signed": "signed", "float": "float", "dateTime": "unsigned"}
_MEANINGS = {
    "dateTimeSeconds": "seconds since 1970",
    "dateTimeMilliseconds": "milliseconds since 1970",
    "dateTimeMicroseconds": "an NTP timestamp",
    "dateTimeNanoseconds": "an NTP timestamp",
}


class Member(NamedTuple):
    name: str
    field: Field
    kind: str
    """unsigned, signed, float, boolean, string or octets."""
    width: int
    """The length of its type, which may be more than the field's."""
    remark: str
    """One line, in which nothing ends or continues a comment."""


def members(layout: Layout, profile: Profile, spell: Callable[[str], str] = str) -> list[Member]:
    """A name that comes again gets a number."""
    found: dict[str, Member] = {}
    for field in layout.fields:
        element = profile.find(field.enterprise, field.number)
        name = stem = spell(
            element.name if element else f"element_{field.enterprise}_{field.number}"
        )
        count = 1
        while name in found:
            name = f"{stem}_{(count := count + 1)}"
        width = max(field.length, TYPE_LENGTHS.get(element.type, 0) if element else 0)
        remark = _remark(element) if element else ""
        found[name] = Member(name, field, _kind(element), width, remark)
    return list(found.values())


def _kind(element: Element | None) -> str:
    data_type = element.type if element and element.type != "unsigned256" else ""
    if data_type in ("boolean", "string"):
        return data_type
    return next((kind for start, kind in _KINDS.items() if data_type.startswith(start)), "octets")


def _remark(element: Element) -> str:
    unit = f" {element.unit}" if element.unit else ""
    parts = [element.description.rstrip(". "), _MEANINGS.get(element.type, "")]
    if element.formula:
        parts.append(f"raw: the gateway's formula gives the reading{' in' * bool(unit)}{unit}")
    elif element.is_calibrated:
        offset = f" {'-+'[element.offset > 0]} {abs(element.offset):.14g}" * bool(element.offset)
        parts.append(f"the reading is x * {element.scale:.14g}{offset}{unit}")
    elif unit:
        parts.append(f"in{unit}")
    parts += (f"bit {each.number} is {each.name}" for each in element.bits)
    if element.range:
        parts.append("from {} to {}".format(*element.range))
    if element.failure:
        parts.append(f"{' or '.join(f'{x:.20g}' for x in sorted(element.failure))} for a failure")
    text = "".join(c if c.isprintable() else " " for c in "; ".join(filter(None, parts)))
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", " ".join(text.split()))


def identifier(profile: Profile, template_id: int = FIRST_TEMPLATE_ID) -> str:
    """In lower case. A further template does not rename the first."""
    name = re.sub(r"[^a-z0-9]+", "_", profile.name.lower()).strip("_")
    if not re.match("[a-z]", name) or name.startswith("tinyipfix"):
        name = f"meter_{name}".rstrip("_")
    return name if template_id == FIRST_TEMPLATE_ID else f"{name}_{template_id}"


def set_lengths(layout: Layout) -> tuple[int, int]:
    """Of the Template Set, and of a Data Set with one record."""
    return 4 + sum(8 if each.enterprise else 4 for each in layout.fields), 2 + layout.record_length


def least_frame(template_id: int, layout: Layout) -> int:
    """With a Sequence Number of 8 bits."""
    template, data = set_lengths(layout)
    return 3 + max(template, data + (template_id > FIRST_TEMPLATE_ID))
