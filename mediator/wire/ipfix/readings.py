"""Reading the records of `records: readings`, whatever Enterprise Number their mediator has."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from mediator.model.reading import reading_layout
from mediator.model.template import Layout
from mediator.wire.ipfix.values import read_float


class Sent(NamedTuple):
    date: int
    address: bytes
    """This has 4 or 16 octets, or none."""
    meter: str
    name: str
    value: float
    unit: str | None


@lru_cache(maxsize=256)
def has_readings(layout: Layout) -> bool:
    fields = layout.fields
    enterprise = next((each.enterprise for each in fields if each.enterprise), 0)
    own = reading_layout(enterprise).fields
    return bool(enterprise) and not layout.scopes and fields[: len(own)] == own


def readings_in(layout: Layout, records: bytes) -> Iterator[Sent]:
    for spans in layout.walk(records):
        time, address, meter, name, value, unit = (records[each] for each in spans[:6])
        (date,), number = struct.unpack("!Q", time), read_float(value)
        address = address.removeprefix(bytes(10) + b"\xff\xff") if any(address) else b""
        who, what, mark = (each.decode(errors="replace") for each in (meter, name, unit))
        yield Sent(date, address, who, what, number, mark or None)
