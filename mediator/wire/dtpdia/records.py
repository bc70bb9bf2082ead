"""A DTP/DIA packet as an IPFIX Data Record, and back."""

import struct
from functools import lru_cache

from mediator.model import instrument
from mediator.model.state import DataSet
from mediator.model.template import FIRST_TEMPLATE_ID, Field, Layout
from mediator.wire.dtpdia.packets import FLOAT, Packet, nearest_time
from mediator.wire.ipfix.messages import OBSERVATION_TIME_SECONDS


def to_record(
    packet: Packet, time: int | None, corrects: bool, enterprise: int
) -> tuple[int, Layout, bytes]:
    """Return a packet's Template ID, layout and record. Each combination of optional parts has its
    own ID."""
    # FLOAT stays 32 bits wide, as a reduced-size float64 (RFC 7011 section 6.2).
    number = "f" if packet.type == FLOAT else "d"
    unit = packet.text.encode()
    record = struct.pack(
        f"!IBB{number}", packet.source, packet.device_info, packet.type, packet.value
    )
    record += unit
    if packet.accuracy:
        record += struct.pack(f"!2{number}", *packet.accuracy)
    if time is not None:
        record += time.to_bytes(4)
    if corrects:
        record += b"\1"
    parts = packet.type == FLOAT, bool(packet.accuracy), time is not None, corrects
    return (*_template(enterprise, len(unit), *parts), record)


@lru_cache(maxsize=1024)
def _template(
    enterprise: int, unit: int, narrow: bool, accuracy: bool, time: bool, correction: bool
) -> tuple[int, Layout]:
    width = 4 if narrow else 8
    lengths = {
        instrument.SOURCE: 4,
        instrument.DEVICE_INFO: 1,
        instrument.FORM: 1,
        instrument.VALUE: width,
        instrument.UNIT: unit,
        instrument.PROBABILITY: width * accuracy,
        instrument.ERROR: width * accuracy,
    }
    fields = [Field(enterprise, number, length) for number, length in lengths.items() if length]
    fields += [OBSERVATION_TIME_SECONDS] * time
    fields += [Field(enterprise, instrument.CORRECTION, 1)] * correction
    variant = narrow | accuracy << 1 | time << 2 | correction << 3 | unit << 4
    return FIRST_TEMPLATE_ID + variant, Layout.of(fields)


@lru_cache(maxsize=1024)
def corrected_layout(layout: Layout) -> Layout | None:
    """If an instrument's layout is that of a correction, return it without the mark, which is the
    last octet of a record. The four octets before the mark are the time."""
    *fields, last = layout.fields
    return Layout.of(fields) if last.enterprise and last.number == instrument.CORRECTION else None


def is_correction(data_set: DataSet) -> bool:
    """Tell whether its reading replaces an earlier one of the same source and time."""
    return data_set.meter.is_instrument and corrected_layout(data_set.layout) is not None


def to_packet(layout: Layout, record: bytes) -> Packet:
    """Make the packet again from which `to_record` made this record."""
    parts, at = {}, 0
    for field in layout.fields:
        parts[field.number] = record[at : at + field.length]
        at += field.length

    def number(element: int) -> float:
        return float(struct.unpack("!f" if len(parts[element]) == 4 else "!d", parts[element])[0])

    time = parts.get(OBSERVATION_TIME_SECONDS.number)
    accuracy = None
    if instrument.ERROR in parts:
        accuracy = number(instrument.PROBABILITY), number(instrument.ERROR)
    return Packet(
        int.from_bytes(parts[instrument.SOURCE]),
        parts[instrument.FORM][0],
        parts[instrument.DEVICE_INFO][0],
        int.from_bytes(time[1:]) if time else None,
        number(instrument.VALUE),
        # A mark that was ill-formed has grown by its replacement characters.
        parts.get(instrument.UNIT, b"").decode().replace("\N{REPLACEMENT CHARACTER}", "?"),
        accuracy,
    )


def redated(data_set: DataSet, arrival: int) -> DataSet:
    """An instrument sends 24 bits of its time. The rest is taken anew from the date of arrival."""
    layout = data_set.layout
    if not data_set.meter.is_instrument or OBSERVATION_TIME_SECONDS not in layout.fields:
        return data_set
    field, octets = layout.fields.index(OBSERVATION_TIME_SECONDS), bytearray(data_set.records)
    for spans in layout.walk(data_set.records):
        sent = int.from_bytes(octets[spans[field]][1:])
        octets[spans[field]] = nearest_time(sent, arrival // 1000).to_bytes(4)
    return data_set._replace(records=bytes(octets))
