"""One JSON object a record, with values as RFC 7373 writes them."""

import json
from collections.abc import Callable, Iterable
from itertools import chain
from json.encoder import encode_basestring_ascii
from typing import Any

from mediator.model.directory import Directory
from mediator.model.elements import Profile, carrying, made_once
from mediator.model.identity import Identity
from mediator.model.state import Entry
from mediator.model.template import Layout
from mediator.outputs.formats.base import Encoder
from mediator.outputs.parcel import Parcel
from mediator.outputs.per_meter import PerMeter
from mediator.wire.ipfix.decoder import Channel, decoder_for
from mediator.wire.ipfix.members import reading_slots
from mediator.wire.ipfix.records import picker
from mediator.wire.ipfix.values import Value, arrival_time, observed_time

# ASCII only: then no text from a meter can end a line or steer a terminal.
to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False).encode


JSON_STARTS = b'{"', b"[{"


class JsonEncoder(Encoder):
    """Writes a JSON line for each record, with its fields as sent and its readings."""

    suffixes = ("json", "jsonl", "ndjson")
    file_starts = JSON_STARTS
    media_type = "application/x-ndjson"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._meters = PerMeter(_introduction)

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        introduce, packets, data_sets = (
            self._meters.under(self.context.directory.at(entry.time)),
            parcel.packets,
            parcel.data_sets,
        )
        start, end = f'{{"id":"{entry.run:012x}-', "}" if self.standalone else "}\n"
        arrival, time = entry.time, f'","time":"{arrival_time(entry.time)}",'
        for first, data_set in entry.numbered():
            position = first + entry.shift
            # This is faster than reading the fields by name.
            meter, domain, template_id, layout, _, records, _, carries = data_set
            who, profile = introduce(meter)
            write = _writer(layout, carrying(profile, carries) if carries else profile)
            for record in layout.split(records):
                line = (
                    f'{start}{position}{time}{who}{domain},"templateId":{template_id},'
                    f"{write(record, arrival)}{end}"
                )
                packets.append(line.encode())
                data_sets.append(data_set)
                position += 1


def _introduction(directory: Directory, meter: Identity) -> tuple[str, Profile]:
    name, profile = directory.describe(meter)
    address = to_json(meter.address)
    tags = f'"tags":{to_json(dict(own))},' if (own := directory.tags(meter)) else ""
    return f'"meter":{to_json(name)},"address":{address},{tags}"observationDomainId":', profile


@made_once
def _writer(layout: Layout, profile: Profile) -> Callable[[bytes, int], str]:
    """Return what writes a record, given its arrival time, as `wire.ipfix.members` has it. It is
    several times faster, as it builds no dict."""
    decoder = decoder_for(layout, profile)
    reader, measured = decoder.fields, reading_slots(decoder)
    by_name = reader.by_name
    members = (
        _member(name.replace("%", "%%"), ["%s"] * len(columns)) for name, columns in by_name.items()
    )
    form = f'"fields":{{{",".join(members)}}},"readings":{{%s}}'
    if layout.scopes:
        scope = to_json([each.name for each in reader.columns[: layout.scopes]])
        form = f'"scope":{scope.replace("%", "%%")},{form}'
    in_order = picker([column.at for column in chain(*by_name.values())])
    channels = [each for slots in measured.values() for each in slots if each]
    write_readings = decoder.writer(channels, _prepare_reading)
    has_lists = any(len(slots) > 1 for slots in measured.values())
    has_times = bool(reader.times)

    def with_lists(readings: Iterable[str]) -> Iterable[str]:
        rest = iter(readings)
        for name, slots in measured.items():
            own = [next(rest) if each else "" for each in slots]
            if len(own) == 1:
                yield own[0]
            elif any(own):
                yield _member(name, [each or "null" for each in own])

    def write(record: bytes, arrival: int) -> str:
        values = reader.values(record)
        readings = write_readings(values)
        joined = ",".join(filter(None, with_lists(readings) if has_lists else readings))
        for at in reader.non_integers:
            values[at] = _text(values[at])
        text = form % (*in_order(values), joined)
        if not (has_times and any(times := reader.times.of_groups(record, arrival))):
            return text
        if len(times) == 1 and (time := times[0]):
            return f'{text},"observed":"{observed_time(time)}"'
        texts = [f'"{observed_time(each)}"' if each else "null" for each in times]
        return f"{text},{_member('observed', texts)}"

    return write


def _member(name: str, values: list[str]) -> str:
    text = values[0] if len(values) == 1 else f"[{','.join(values)}]"
    return f"{to_json(name)}:{text}"


def _text(value: Value) -> str:
    if isinstance(value, str):
        return encode_basestring_ascii(value)
    return repr(value).lower()  # JSON writes True and False in lower case.


def _prepare_reading(channel: Channel, unit: str | None) -> Callable[[Value], str]:
    start = '{"value":'
    if not channel.column.occurrence:
        start = f"{to_json(channel.name)}:{start}"
    end = f',"unit":{to_json(unit)}}}' if unit else "}"
    number_of = channel.numbering()

    def write(value: Value) -> str:
        number = number_of(value)
        return "" if number is None else f"{start}{number!r}{end}"

    return write
