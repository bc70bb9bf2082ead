"""A list of meters as CSV: a line for each, with its state, its tags and its latest readings."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence

from mediator.core.meter import Meter
from mediator.model.identity import Identity
from mediator.model.reading import Reading
from mediator.outputs.formats.sheet import Sheet
from mediator.status.meter_table import MeterTable, loss_of
from mediator.status.states import STATE_WORDS, is_heard
from mediator.system import clock

_AT_ONCE = 50
_COLUMNS = (
    "meter",
    "address",
    "state",
    "last heard",
    "messages",
    "radio loss (%)",
    "alarms",
    "measured",
)


async def _slices(meters: Sequence[Meter]) -> AsyncIterator[Sequence[Meter]]:
    for at in range(0, len(meters), _AT_ONCE):
        yield meters[at : at + _AT_ONCE]
        await asyncio.sleep(0)


def _latest(table: MeterTable, meter: Meter) -> list[Reading]:
    return [each.reading for each in table.newest(meter.identity)]


def _by_heading(readings: Sequence[Reading]) -> Mapping[str, float | None]:
    """Return each latest reading under the heading of its column."""
    return {f"{r.name} ({r.unit})" if r.unit else r.name: r.value for r in readings}


async def chunks(
    table: MeterTable, meters: Sequence[Meter], alarms: Mapping[Identity, list[str]], sheet: Sheet
) -> AsyncGenerator[bytes, None]:
    """The meters are read twice, first for the columns, so that no lines need be kept."""
    tags: dict[str, object] = {}
    readings: dict[str, object] = {}
    async for some in _slices(meters):
        for meter in some:
            tags.update(table.where.rule(meter).tags)
            readings.update(_by_heading(_latest(table, meter)))
        yield b""
    yield sheet.header([*_COLUMNS, *(f"tags.{t}" if t in _COLUMNS else t for t in tags), *readings])
    async for some in _slices(meters):
        lines, at = [], clock.now()
        for meter in some:
            state, latest = table.states.of(meter, at), _latest(table, meter)
            cells = [
                table.where.former_name(meter) or table.where.name(meter),
                meter.identity.key,
                STATE_WORDS.get(state, state),
                sheet.time(clock.date(meter.last_heard)) if is_heard(meter) else None,
                meter.messages,
                round(100 * loss_of(meter), 2) if meter.counter.is_telling else None,
                " ".join(alarms.get(meter.identity, ())),
                sheet.time(max(each.time for each in latest) // 10**6) if latest else None,
                *map(table.where.rule(meter).tags.get, tags),
                *map(_by_heading(latest).get, readings),
            ]
            lines.append(sheet.line(cells))
        yield b"".join(lines)
