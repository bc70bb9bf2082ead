"""IPFIX with `records: readings`: a Data Record for each reading, in one template for all meters.

A correction has a second template, which ends in its mark.
"""

import struct
from collections.abc import Callable
from typing import Any

from mediator.model.directory import Directory
from mediator.model.elements import Profile, carrying
from mediator.model.identity import Identity, as_ipv6, packed_address
from mediator.model.reading import (
    IANA_FIELDS,
    correction_layout,
    correction_profile,
    reading_layout,
)
from mediator.model.state import DataSet, Entry
from mediator.model.template import FIRST_TEMPLATE_ID, Layout
from mediator.outputs.formats.added import suffixes
from mediator.outputs.formats.ipfix import IpfixEncoder
from mediator.outputs.formats.rows import pass_over, rows_in
from mediator.outputs.parcel import Parcel
from mediator.outputs.per_meter import PerMeter
from mediator.wire.dtpdia.records import is_correction
from mediator.wire.ipfix import messages as ipfix
from mediator.wire.ipfix.decoder import Channel
from mediator.wire.ipfix.origin import origin_in

_FLOAT64 = struct.Struct("!d")
_TRUE = b"\1"


def _string(text: str) -> bytes:
    return ipfix.variable_length(text.encode())


def _own_fields(channel: Channel, unit: str | None) -> Callable[[float], bytes]:
    name, mark = _string(channel.label), _string(unit or "")
    return lambda number: name + _FLOAT64.pack(number) + mark + _string(repr(number))


_rows = rows_in(_own_fields)


def _introduction(directory: Directory, meter: Identity) -> tuple[bytes, bytes, Profile]:
    name, profile = directory.describe_series(meter)
    return as_ipv6(packed_address(meter.address)), _string(name), profile


class ReadingsEncoder(IpfixEncoder):
    """Sends each reading as a record of its own, in place of the record that the meter sent."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._added = tuple(field for field in self._added if field not in IANA_FIELDS)
        self._meters = PerMeter(_introduction)

    def _template_for(self, data_set: DataSet) -> tuple[int, Layout]:
        if data_set.meter.source and is_correction(data_set):
            enterprises = self._directory.enterprise, self._directory.instrument_enterprise
            return FIRST_TEMPLATE_ID + 1, correction_layout(*enterprises)
        return FIRST_TEMPLATE_ID, reading_layout(self._directory.enterprise)

    def _profile_for(self, meter: Identity) -> Profile:
        return correction_profile(self._directory.enterprise, self._directory.instrument_enterprise)

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        self._begin(wall, now)
        introduce, arrival = self._meters.under(self._directory.at(entry.time)), entry.time
        for first, data_set in entry.numbered():
            meter, number, layout = data_set.meter, data_set.domain, data_set.layout
            address, name, profile = introduce(meter)
            if data_set.carries:
                profile = carrying(profile, data_set.carries)
            if (rows := _rows(layout, profile)) is None:
                pass_over(first, data_set, profile, self.context)
                continue
            end = name + _TRUE if meter.source and is_correction(data_set) else name
            origin, readings = origin_in(layout), []
            added = self._added and suffixes(self._added, data_set, arrival.to_bytes(8))
            for at, record in enumerate(data_set.split()):
                if origin.has_address:
                    address = as_ipv6(origin.address([record]))
                tail = end + added[at] if added else end
                for time, fields in rows(record, arrival):
                    if fields:
                        readings.append(
                            (time // 10**6).to_bytes(8) + address + name + fields + tail
                        )
            if not readings:
                continue
            domain, sets = self._announce(data_set, parcel)
            # How many readings the missed records held is unknown, so this is the least.
            domain.sequence = (domain.sequence + self.context.gaps.pop(number, 0)) & 0xFFFFFFFF
            self._send_records(sets, domain, data_set, readings, parcel)
