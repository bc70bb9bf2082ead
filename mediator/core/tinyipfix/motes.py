"""Whose records a message holds: its sender's, or with `split_by` those of the motes behind it."""

import struct
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from mediator.core.crowd import Crowd
from mediator.core.fleet import Fleet, RefusedError
from mediator.core.meter import Meter
from mediator.core.tinyipfix.hints import give_hints, node_id
from mediator.model.elements import Profile
from mediator.model.state import DataSet
from mediator.model.template import Layout
from mediator.wire.ipfix.messages import OBSERVATION_DOMAIN_ID
from mediator.wire.ipfix.parts import parts_of
from mediator.wire.tinyipfix.dialects import TINYOS
from mediator.wire.tinyipfix.header import read_header
from mediator.wire.tinyipfix.shortcut import Watch

_WATCHED_RECORDS = 32
_FIRST_DATA = 1
"""A session's first data message has this number, since its template has 0."""

Records = tuple[int, Layout, bytes]
"""These are some records, after their Template ID and layout."""


class Arrival(NamedTuple):
    """A data message, with how it came and what its sender's counter made of it."""

    message: bytes
    before: bytes
    """This is the sender's data message before this one, if that is known."""
    port: int
    time: int
    counter: int
    is_late: bool


def watch_for(fleet: Fleet, sender: Meter, layout: Layout, length: int) -> Watch | None:
    """Return what takes the node IDs out of so many octets of records, if they have any."""
    directory, rule = fleet.directory, fleet.rule_of(sender)
    profile = directory.profile_of(rule)
    if rule.split_by and (watch := _watch(layout, length, _number(profile, rule.split_by))):
        return watch
    element = node_id(layout, profile, directory.built_in)
    return _watch(layout, length, (element.enterprise, element.number)) if element else None


_number = lru_cache(maxsize=64)(Profile.number_of)


@lru_cache(maxsize=256)
def _watch(layout: Layout, length: int, number: tuple[int, int] | None) -> Watch | None:
    record = "".join(f"{f.length}{'s' if f[:2] == number else 'x'}" for f in layout.fields)
    count = min(length // layout.record_length, _WATCHED_RECORDS)
    return struct.Struct(record * count).unpack_from if "s" in record else None


def notice_motes(fleet: Fleet, sender: Meter, ids: tuple[bytes, ...], arrival: Arrival) -> None:
    """Note a message whose node IDs are not those of the one before, since its sender may have
    several motes behind it."""
    before, sender.ids = sender.ids, ids
    if len({*before, *ids}) == 1:
        return
    crowd = sender.crowd = sender.crowd or Crowd()
    if not crowd.is_several:
        crowd.is_several = True
        give_hints(fleet, sender)
    if arrival.before and len(set(before)) == len(set(ids)) == 1:
        header = read_header(arrival.message)
        ahead = (header.sequence - read_header(arrival.before).sequence) % header.modulus
        # A concentrator numbers each session anew, and those jumps must not pass for several counters.
        if header.sequence != _FIRST_DATA or not _is_concentrator(fleet, sender):
            crowd.weigh(sender.counter, ahead, max(len(before), len(ids)))


def _is_concentrator(fleet: Fleet, sender: Meter) -> bool:
    rule = fleet.rule_of(sender)
    number = rule.split_by and _number(fleet.directory.profile_of(rule), rule.split_by)
    return number == OBSERVATION_DOMAIN_ID[:2]


def deal_out(fleet: Fleet, sender: Meter, sets: Sequence[Records], arrival: Arrival) -> bool:
    """Add each mote's records to the batch. False if its own counter shows a repeated message.

    Raises RefusedError, having added nothing, if there is room for none of the motes.
    """
    dealt = _by_mote(fleet, sender, sets)
    meters, refused = {}, {}
    for source in dealt:
        mote = sender.identity.behind(source)
        try:
            meters[source] = fleet.find(mote, arrival.time) if source else sender
            fleet.admit(meters[source])
        except RefusedError as error:
            meters.pop(source, None)
            refused[mote] = error
    if refused and not meters:
        raise next(iter(refused.values()))
    for mote, refusal in refused.items():
        fleet.ledger.skip(mote, refusal.reason, refusal)
        fleet.ledger.note_refusal(refusal.reason, refusal)
    if len(dealt) - ("" in dealt) > 1:
        _note_shared(sender, meters.values())
    if sender.crowd:
        sender.crowd.latest = None
    for source, meter in meters.items():
        own: Arrival | None = arrival
        if meter is not sender:
            meter.hear(max(meter.last_heard, arrival.time))
            if len(dealt) == 1:
                own = _count(sender, meter, dealt[source], arrival)
        if own is None:
            return False
        add_to_batch(fleet, meter, dealt[source], own)
    return True


def _note_shared(sender: Meter, meters: Iterable[Meter]) -> None:
    """A message holds several motes' records, though `watch_for` may have seen only the first
    mote's. Its number is the sender's, so it would seem lost to a mote that counted the others."""
    sender.crowd = sender.crowd or Crowd()
    sender.crowd.is_several = True
    for meter in meters:
        if meter is not sender:
            meter.counter.is_mixed = not sender.counter.is_mixed


def add_to_batch(fleet: Fleet, meter: Meter, sets: Sequence[Records], arrival: Arrival) -> None:
    for template_id, layout, records in sets:
        fleet.clocks.expect(layout)
        fleet.data_sets.append(
            DataSet(
                meter.identity,
                meter.domain,
                template_id,
                layout,
                arrival.counter,
                records,
                arrival.is_late,
            )
        )


def _by_mote(fleet: Fleet, sender: Meter, sets: Sequence[Records]) -> dict[str, list[Records]]:
    """Sort the records by mote ID, where an empty ID stands for the sender. Each mote's records
    keep their order."""
    rule, is_tinyos = fleet.rule_of(sender), sender.templates.dialect == TINYOS.name
    profile = fleet.directory.profile_of(rule)
    dealt: dict[str, list[Records]] = {}
    for template_id, layout, records in sets:
        parts = parts_of(layout, rule.split_by, profile, is_tinyos)
        if not parts:
            dealt.setdefault("", []).append((template_id, layout, records))
            continue
        for record in layout.split(records):
            for part in parts:
                source, octets = part.cut(record)
                own = dealt.setdefault(source, [])
                kind = part.template_id(template_id), part.layout
                if own and own[-1][:2] == kind:
                    octets = own.pop()[2] + octets
                own.append((*kind, octets))
    return dealt


def _count(sender: Meter, mote: Meter, sets: Sequence[Records], arrival: Arrival) -> Arrival | None:
    """A message that is all one mote's may bear that mote's own Sequence Number. Return its
    arrival as the mote's counter sees it, or None for a repeat."""
    message, port, time = arrival.message, arrival.port, arrival.time
    header, counter = read_header(message), mote.counter
    crowd = sender.crowd = sender.crowd or Crowd()
    if sender.counter.is_mixed or crowd.is_several:
        counter.is_mixed = not sender.counter.is_mixed
    crowd.latest = counter
    crowd.hand_templates(counter, header.sequence, header.modulus)
    count = sum(layout.count(records) for _, layout, records in sets)
    number = mote.count_data(message, port, header.sequence, header.modulus, count, time)
    if counter.is_mixed:
        return arrival
    if number is None:
        return None
    return arrival._replace(counter=number, is_late=counter.is_late(number))
