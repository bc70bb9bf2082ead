"""Cutting an aggregator's records into those of its motes (RFC 8272 section 5)."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import accumulate
from typing import NamedTuple

from mediator.model.elements import Profile
from mediator.model.groups import find_groups
from mediator.model.identity import mote_id
from mediator.model.template import FIRST_TEMPLATE_ID, Field, Layout
from mediator.wire.ipfix import values
from mediator.wire.ipfix.origin import ORIGIN_FIELDS
from mediator.wire.ipfix.times import TIME_FIELDS

_TINYOS = 0xF0AA00AA
_SHARED = (TIME_FIELDS, *(frozenset([field]) for field in ORIGIN_FIELDS))
"""Each of these kinds of field speaks for a whole record: its time, and what a mediator has noted."""
_Number = tuple[int, int]


class Part(NamedTuple):
    """Some of a layout's fields."""

    layout: Layout
    places: tuple[slice, ...]
    id_place: slice
    """This is empty for the part that stays the sender's."""
    id_text: Callable[[bytes], str]
    variant: int = 0
    """This tells which of the motes' different layouts it has."""

    def template_id(self, senders: int) -> int:
        """A mote may come in groups of several layouts, and a collector must not mix those up.

        The steps stay within the IDs that TinyIPFIX can relay, far from a sender's next ones.
        """
        return FIRST_TEMPLATE_ID + (senders + 37 * self.variant) % 128 if self.variant else senders

    def cut(self, record: bytes) -> tuple[str, bytes]:
        """Return the mote's ID, which is empty for the sender, and its part of a record."""
        octets = record[self.id_place]
        return self.id_text(octets) if octets else "", b"".join([record[at] for at in self.places])


@lru_cache(maxsize=256)
def parts_of(
    layout: Layout, split_by: str, profile: Profile, is_tinyos: bool
) -> tuple[Part, ...] | None:
    """Plan how a layout is cut among motes. The plan is empty if the layout has no such ID, and
    None if it cannot be told whose each field is."""
    fields, number = list(layout.fields), profile.number_of(split_by)
    if number is None:
        return ()
    marks_groups = number[0] == _TINYOS or (is_tinyos and number[0] != 0)
    groups: Sequence[Sequence[int]] | None
    if marks_groups and (groups := _by_high_octet(fields, number, profile)):
        for at in (at for group in groups for at in group if fields[at].enterprise == number[0]):
            fields[at] = fields[at]._replace(number=fields[at].number & 0xFF)
    else:
        anchors = [at for at, field in enumerate(fields) if field[:2] == number]
        if not anchors:
            return ()
        groups = _by_order(fields, number) if len(anchors) > 1 else [range(len(fields))]
    if groups is None:
        return None
    parts = [_part(fields, each, number, profile) for each in _with_the_rest(fields, groups)]
    layouts = list(dict.fromkeys(part.layout for part in parts if part.id_place.stop))
    return tuple(
        part._replace(variant=layouts.index(part.layout)) if part.id_place.stop else part
        for part in parts
    )


def _by_order(fields: Sequence[Field], number: _Number) -> list[list[int]] | None:
    """A record's only field of a shared kind is for all its groups."""
    alike = ([at for at, field in enumerate(fields) if field in kind] for kind in _SHARED)
    shared = {each[0] for each in alike if len(each) == 1}
    places = [at for at in range(len(fields)) if at not in shared]
    kinds = [fields[at][:2] for at in places]
    groups = find_groups(kinds, [at for at, kind in enumerate(kinds) if kind == number])
    return [[places[at] for at in group] for group in groups] if groups else None


def _by_high_octet(fields: Sequence[Field], number: _Number, profile: Profile) -> list[list[int]]:
    """TinyOS's aggregator numbers its motes in the high octet: 0x01A0 is the second one's 0xA0."""
    enterprise, low = number
    marked: dict[int, list[int]] = {}
    for at, field in enumerate(fields):
        is_own_element = field.number > 0xFF and field[:2] in profile.elements
        if field.enterprise == enterprise and not is_own_element:
            marked.setdefault(field.number >> 8, []).append(at)
    groups = {
        high: group
        for high, group in marked.items()
        if sum(fields[at].number & 0xFF == low for at in group) == 1
    }
    # Under another Enterprise Number, a high octet without an ID may be just a large number.
    if not groups or not any(marked if enterprise == _TINYOS else groups):
        return []
    # Other elements bear no mark, so they can be dealt out only if there is one for each mote.
    others = [at for at, field in enumerate(fields) if field.enterprise != enterprise]
    for kind, count in Counter(fields[at][:2] for at in others).items():
        if count == len(groups):
            alike = (at for at in others if fields[at][:2] == kind)
            for group, at in zip(groups.values(), alike, strict=True):
                group.append(at)
    return [sorted(group) for group in groups.values()]


def _with_the_rest(fields: Sequence[Field], groups: Sequence[Sequence[int]]) -> list[Sequence[int]]:
    """What is in no group is a part too. A shared field there also goes to the groups that have
    none of its kind."""
    rest = sorted(set(range(len(fields))).difference(*groups))

    def filled(group: Sequence[int]) -> Sequence[int]:
        absent = [kind for kind in _SHARED if all(fields[at] not in kind for at in group)]
        return sorted([*group, *(at for kind in absent for at in rest if fields[at] in kind)])

    parts = [filled(group) for group in groups]
    return [*parts, rest] if set(rest).difference(*parts) else parts


def _part(fields: Sequence[Field], own: Sequence[int], number: _Number, profile: Profile) -> Part:
    offsets = list(accumulate((field.length for field in fields), initial=0))
    places = {at: slice(offsets[at], offsets[at + 1]) for at in own}
    ids = [places[at] for at in own if fields[at][:2] == number]
    id_place = ids[0] if len(ids) == 1 else slice(0, 0)
    element = profile.find(*number)
    if element and element.type == "string":
        id_text: Callable[[bytes], str] = _text_id
    else:
        length = id_place.stop - id_place.start
        unknown: values.ValueReader = int.from_bytes if length <= 8 else bytes.hex
        id_text = partial(_other_id, values.decoder(element, length) or unknown)
    return Part(Layout.of(fields[at] for at in own), tuple(places.values()), id_place, id_text)


def _text_id(octets: bytes) -> str:
    return mote_id(octets.rstrip(b"\0"))


def _other_id(decode: values.ValueReader, octets: bytes) -> str:
    return mote_id(str(decode(octets)))
