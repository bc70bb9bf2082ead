"""IPFIX with `records: readings`: a Data Record for each reading, in one template for all meters.

A correction has a second template, which ends in its mark.
"""

import struct
from collections.abc import Callable
from itertools import chain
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
from mediator.model.template import FIRST_TEMPLATE_ID, Field, Layout
from mediator.outputs.context import Context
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
    name = f"{meter.site}/{name}" if meter.site else name
    return as_ipv6(packed_address(meter.address)), _string(name), profile


class Readings:
    """Makes a record of each reading in a Data Set."""

    def __init__(self, added: tuple[Field, ...], context: Context) -> None:
        self.added = tuple(field for field in added if field not in IANA_FIELDS)
        """These of `add_fields` are appended to each."""
        self._context, self._meters = context, PerMeter(_introduction)

    @property
    def profile(self) -> Profile:
        directory = self._context.directory
        return correction_profile(directory.enterprise, directory.instrument_enterprise)

    def template(self, data_set: DataSet) -> tuple[int, Layout]:
        """Return the Template ID and the layout, without the added fields."""
        directory = self._context.directory
        if data_set.meter.source and is_correction(data_set):
            enterprises = directory.enterprise, directory.instrument_enterprise
            return FIRST_TEMPLATE_ID + 1, correction_layout(*enterprises)
        return FIRST_TEMPLATE_ID, reading_layout(directory.enterprise)

    def of(self, position: int, data_set: DataSet, arrival: int) -> list[list[bytes]]:
        """Return the new records for each of its records."""
        meter, layout = data_set.meter, data_set.layout
        address, name, profile = self._meters.under(self._context.directory.at(arrival))(meter)
        if data_set.carries:
            profile = carrying(profile, data_set.carries)
        if (rows := _rows(layout, profile)) is None:
            pass_over(position, data_set, profile, self._context)
            return []
        end = name + _TRUE if meter.source and is_correction(data_set) else name
        origin, readings = origin_in(layout), []
        added = suffixes(self.added, data_set, arrival.to_bytes(8))
        for record, suffix in zip(data_set.split(), added, strict=True):
            if origin.has_address:
                address = as_ipv6(origin.address([record]))
            readings.append(
                [
                    (time // 10**6).to_bytes(8) + address + name + fields + end + suffix
                    for time, fields in rows(record, arrival)
                    if fields
                ]
            )
        return readings


class ReadingsEncoder(IpfixEncoder):
    """Sends each reading as a record of its own, in place of the record that the meter sent."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._readings = Readings(self._added, self.context)
        self._added = self._readings.added

    def _template_for(self, data_set: DataSet) -> tuple[int, Layout]:
        return self._readings.template(data_set)

    def _profile_for(self, meter: Identity) -> Profile:
        return self._readings.profile

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        self._begin(wall, now)
        for first, data_set in entry.numbered():
            if readings := [*chain(*self._readings.of(first, data_set, entry.time))]:
                domain, sets = self._announce(data_set, parcel)
                # How many readings the missed records held is unknown, so this is the least.
                missed = self.context.gaps.pop(data_set.domain, 0)
                domain.sequence = (domain.sequence + missed) & 0xFFFFFFFF
                self._send_records(sets, domain, data_set, readings, parcel)
