"""One SenML pack (RFC 8428) a record."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from typing import Annotated, Any, BinaryIO, ClassVar, Literal

from pydantic import StringConstraints

from mediator.model import units
from mediator.model.directory import Directory
from mediator.model.elements import Element, Profile, carrying, made_once, without_noise
from mediator.model.identity import Identity
from mediator.model.meter_clock import SECOND
from mediator.model.state import Entry
from mediator.model.template import Layout
from mediator.outputs.document import whole_messages
from mediator.outputs.formats.base import Encoder
from mediator.outputs.formats.jsonlines import JSON_STARTS, to_json
from mediator.outputs.parcel import Parcel
from mediator.outputs.per_meter import PerMeter
from mediator.wire import senml
from mediator.wire.ipfix.decoder import Channel, decoder_for
from mediator.wire.ipfix.records import picker
from mediator.wire.ipfix.values import Value

_Writer = senml.JsonWriter | senml.CborWriter
_CBOR_VERSION = -1
_VALUE_LABELS = {int: "v", float: "v", bool: "vb", str: "vs"}


class SenmlEncoder(Encoder):
    """Writes a pack for each record. A field that gives no reading is written as it was sent."""

    class Keys(Encoder.Keys):
        base_name: Annotated[str, StringConstraints(pattern=f"^({senml.NAME.pattern})?$")] = ""
        """Put before the meter's name in SenML names."""
        secondary_units: Literal["keep", "convert"] = "keep"
        """`convert` gives primary units only, for consumers of SenML version 10."""

    keys: Keys
    suffixes = ("senml",)
    file_starts = JSON_STARTS
    media_type = "application/senml+json"
    writer: ClassVar[_Writer] = senml.JsonWriter()
    line_end = b"\n"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._meters = PerMeter(partial(_base, self.writer, self.keys.base_name))

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        base_of, writer = self._meters.under(self.context.directory.at(entry.time)), self.writer
        converts, arrival = self.keys.secondary_units == "convert", entry.time
        time, end = writer.closing(arrival / 1000), b"" if self.standalone else self.line_end
        for data_set in entry.data_sets:
            meter, layout = data_set.meter, data_set.layout
            base, profile = base_of(meter)
            if data_set.carries:
                profile = carrying(profile, data_set.carries)
            write = _pack_writer(layout, profile, writer, converts)
            for record in data_set.split():
                parcel.packets.append(write(record, base, arrival, time) + end)
                parcel.data_sets.append(data_set)

    @classmethod
    def body(cls, packets: Sequence[bytes]) -> bytes:
        return to_json(_one_pack(json.loads(b"[" + b",".join(packets) + b"]"))).encode()


def _one_pack(packs: list[list[dict[Any, Any]]], version: str | int = "bver") -> list[Any]:
    """Join packs into one. Each keeps its own base name and time, but all must have one version
    (section 4.4)."""
    if versions := [pack[0].pop(version) for pack in packs if version in pack[0]]:
        packs[0][0][version] = versions[0]
    return [record for pack in packs for record in pack]


def _base(
    writer: _Writer, prefix: str, directory: Directory, meter: Identity
) -> tuple[bytes, Profile]:
    name, profile = directory.describe(meter)
    name = prefix + "".join(senml.escape_name(each) + ":" for each in (meter.site, name) if each)
    return writer.opening({"bn": name if name[0].isalnum() else "meter:" + name}, "bt"), profile


class _Secondary(bytes):
    """A SenML record with a secondary unit, which its pack's version must allow."""


@made_once
def _pack_writer(
    layout: Layout, profile: Profile, writer: _Writer, converts: bool
) -> Callable[[bytes, bytes, int, bytes], bytes]:
    """Return what writes a pack. It takes a record, the opening of the base fields, and the arrival
    time, both as a number and as the closing of those fields."""
    decoder = decoder_for(layout, profile)
    reader, in_order = decoder.fields, picker([each.column.at for each in decoder.channels])
    labels = {senml.escape_name(each.label) for each in decoder.channels}
    write_records = decoder.writer(decoder.channels, partial(_prepare, writer, converts, labels))
    closing, merged, pack, has_times = (
        writer.closing,
        writer.merged,
        writer.pack,
        bool(reader.times),
    )
    version = writer.opening({}, "bver") + closing(senml.SECONDARY_UNITS_VERSION)
    has_derived = any(each.reading and each.reading.derivation for each in decoder.channels)
    own_time = writer.opening({}, "t")

    def write(record: bytes, base: bytes, arrival: int, time: bytes) -> bytes:
        records = [*write_records(reader.values(record))]
        has_secondary = _Secondary in map(type, records)
        if has_times and any(of_groups := reader.times.of_groups(record, arrival)):
            times = in_order(reader.times.of_fields(of_groups, arrival))
            time = closing(_seconds(times[0]))
            for at, own in enumerate(times):
                if own != times[0] and records[at]:
                    records[at] = merged(records[at], own_time + closing(_seconds(own - times[0])))
        base += time
        records[0] = merged(merged(base, version) if has_secondary else base, records[0])
        return pack([*filter(None, records)] if has_derived else records)

    return write


def _prepare(
    writer: _Writer, converts: bool, labels: set[str], channel: Channel, unit: str | None
) -> Callable[[Value], bytes]:
    label, closing = senml.escape_name(channel.label), writer.closing
    if channel.column.is_opaque:
        opaque = _opening(writer, label, None, "vd")
        return lambda value: opaque + closing(bytes.fromhex(str(value)))
    name = f"{label}.raw" if channel.reading else label
    while channel.reading and name in labels:  # Another field of the record is called so.
        name += "_"

    def as_sent(value: Value) -> bytes:
        return _opening(writer, name, None, _VALUE_LABELS[type(value)]) + closing(value)

    if not channel.reading:
        return as_sent
    unit, scale, offset = _senml_unit(channel.reading, unit)
    is_secondary, is_scaled = unit in units.SECONDARY, (scale, offset) != (1, 0)
    opening = _opening(writer, label, unit, "v")
    is_derived = channel.reading.derivation is not None

    def as_reading(value: Value) -> bytes:
        number = channel.number(value)
        if is_scaled and number is not None:
            number = without_noise(number * scale + offset)
            number = number if math.isfinite(number) else None
        if number is None:
            return b"" if is_derived else as_sent(value)  # The field's own record has the value.
        if not (unit and is_secondary):
            return opening + closing(number)
        if converts:
            converted, primary = units.in_primary(number, unit)
            if abs(converted) != float("inf"):
                return _opening(writer, label, primary, "v") + closing(converted)
        return _Secondary(opening + closing(number))

    return as_reading


def _senml_unit(element: Element, unit: str | None) -> tuple[str | None, float, float]:
    """Return the unit that a pack gives a reading, with the scale and offset that lead to it. A mark
    that an instrument sends is not converted: nobody has said that it means what it looks like."""
    if unit in units.PRIMARY or unit in units.SECONDARY:
        return unit, 1, 0
    found = units.convertible(unit) if unit and not element.unit_element else None
    return found or (None, 1, 0)


def has_secondary_units(profiles: Iterable[Profile]) -> bool:
    """Tell whether a pack of their readings may need the version that has such units."""
    elements = (one for each in profiles for one in each.elements.values())
    return any(_senml_unit(each, each.unit)[0] in units.SECONDARY for each in elements)


@lru_cache(maxsize=1024)
def _opening(writer: _Writer, name: str, unit: str | None, label: str) -> bytes:
    return writer.opening({"n": name, "u": unit} if unit else {"n": name}, label)


def _seconds(nanoseconds: int) -> float:
    return nanoseconds / SECOND if nanoseconds % SECOND else nanoseconds // SECOND


class SenmlCborEncoder(SenmlEncoder):
    """Packs follow one another with nothing between: a CBOR sequence."""

    suffixes = ("senmlc",)
    writer = senml.CborWriter()
    media_type = "application/senml+cbor"
    line_end = b""

    @classmethod
    def body(cls, packets: Sequence[bytes]) -> bytes:
        import cbor2  # noqa: PLC0415

        return cbor2.dumps(_one_pack([cbor2.loads(each) for each in packets], _CBOR_VERSION))

    @classmethod
    def whole_length(cls, file: BinaryIO) -> int | None:
        import cbor2  # noqa: PLC0415

        size = file.seek(0, 2)

        def end_of(at: int) -> int:
            file.seek(at)
            try:
                if isinstance(cbor2.CBORDecoder(file).decode(), list):
                    return file.tell()
            except cbor2.CBORDecodeError as error:
                file.seek(at + 1)
                is_last = size - at < 2**16 and not senml.CBOR_PACK.search(file.read())
                if isinstance(error, cbor2.CBORDecodeEOF) and is_last:
                    return size + 1
            raise ValueError("no pack starts here")

        return whole_messages(file, end_of)
