"""A record as the members `fields`, `readings` and `observed` of a JSON line."""

from typing import Any

from mediator.wire.ipfix.decoder import Channel, Decoder
from mediator.wire.ipfix.values import observed_time


def reading_slots(decoder: Decoder) -> dict[str, list[Channel | None]]:
    """Group the readings by name. A repeated field has a slot each time that it occurs, so that
    its readings keep their places even where one is missing."""
    slots: dict[str, list[Channel | None]] = {}
    order = list(decoder.fields.by_name)
    for channel in sorted(decoder.measured, key=lambda each: order.index(each.column.name)):
        empty: list[Channel | None] = [None] * len(decoder.fields.by_name[channel.column.name])
        slots.setdefault(channel.name, empty)[max(channel.column.occurrence - 1, 0)] = channel
    return slots


def members(decoder: Decoder, record: bytes, arrival: int) -> dict[str, Any]:
    """`arrival` is in Unix milliseconds. Only a record with a time of its own has `observed`."""
    values = decoder.fields.values(record)
    fields = {
        name: _one_or_all([values[each.at] for each in columns])
        for name, columns in decoder.fields.by_name.items()
    }
    shown: dict[Channel | None, dict[str, Any]] = {}
    for channel, reading in zip(decoder.measured, decoder.readings(record, arrival), strict=True):
        if reading.value is not None:
            shown[channel] = {"value": reading.value}
            if reading.unit:
                shown[channel]["unit"] = reading.unit
    readings = {
        name: _one_or_all([shown.get(each) for each in slots])
        for name, slots in reading_slots(decoder).items()
        if not shown.keys().isdisjoint(slots)
    }
    found = {"fields": fields, "readings": readings}
    if any(times := decoder.fields.times.of_groups(record, arrival)):
        found["observed"] = _one_or_all([observed_time(each) if each else None for each in times])
    return found


def _one_or_all(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values
