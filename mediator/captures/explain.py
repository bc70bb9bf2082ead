"""`decode --explain`: a datagram field by field, as the core is about to read it."""

from itertools import pairwise

from mediator.captures.offline import Offline
from mediator.captures.traffic import Datagram
from mediator.core.meter import Meter
from mediator.core.tinyipfix.data import match_sets, read_data
from mediator.core.tinyipfix.templates import knowledge_of, merged
from mediator.model.derived import Total
from mediator.model.elements import Profile
from mediator.model.template import Layout
from mediator.notation.text import printable
from mediator.wire.dtpdia import framing as dtpdia_framing
from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.errors import MalformedError
from mediator.wire.ipfix.decoder import decoder_for
from mediator.wire.ipfix.values import arrival_time
from mediator.wire.tinyipfix.detection import as_templates
from mediator.wire.tinyipfix.header import LOOKUPS, Header, read_header, split_datagram
from mediator.wire.tinyipfix.sets import Set, TemplateMessage


class _Page:
    """Rows of offset, octets and meaning for one message."""

    def __init__(self, octets: bytes, base: int) -> None:
        self._octets, self._base = octets, base

    def row(self, start: int, size: int, text: str) -> int:
        shown = self._octets[start : start + size].hex(" ")
        shown = shown if size <= 8 else shown[:20] + " .."
        print(f"  {self._base + start:4}  {shown:23}  {printable(text)}")
        return start + size

    def set_header(self, each: Set, meaning: str) -> None:
        if size := each.start - each.at:
            text = f"Set ID {self._octets[each.at]} ({meaning}), Length {each.end - each.at}"
            self.row(each.at, size, text)

    def fault(self, verb: str, error: MalformedError) -> None:
        print(f"  {verb} at offset {self._base + error.offset} ({error.reason}): {error}")


def explain(datagram: Datagram, offline: Offline) -> None:
    sender = f" from {datagram.address}" if datagram.to_port else ""
    print(f"{datagram.place}: {len(datagram.octets)} octets{sender}")
    (_dtpdia if datagram.protocol == "dtpdia" else _tinyipfix)(datagram, offline)
    print()


def _tinyipfix(datagram: Datagram, offline: Offline) -> None:
    intake, base = offline.intake(datagram), 0
    # A copy, which learns from one message of the datagram for the next without telling the core.
    known = intake.find(datagram.address, datagram.port, datagram.time)
    meter = Meter(known.state)
    meter.rule = known.rule
    profile = offline.fleet.directory.at(datagram.time).describe(meter.identity).profile
    try:
        for message in split_datagram(datagram.octets):
            page = _Page(message, base)
            try:
                _message(page, message, meter, datagram.port, intake.policy.dialect, profile)
            except MalformedError as error:
                page.fault("rejected", error)
            base += len(message)
    except MalformedError as error:
        _Page(b"", 0).fault("rejected", error)


def _message(
    page: _Page, message: bytes, meter: Meter, port: int, of_listener: str | None, profile: Profile
) -> None:
    header = read_header(message)
    _header(page, header)
    knowledge = knowledge_of(meter, port, of_listener)
    if found := as_templates(message, header, knowledge):
        print(f"  a template message, dialect {found.dialect.name}")
        _templates(page, found, profile)
        layouts = {each.id: each.layout for each in found.templates}
        if layouts and (new := merged(meter, port, found.dialect, layouts)):
            meter.remember(port, new, 64)
        data = match_sets(meter, port, message, header, found.dialect, found.sets)
    else:
        data = read_data(meter, port, message, header, knowledge)
        print(f"  a data message, dialect {data.dialect.name if data.dialect else 'not known'}")
    for each, layout, records in data.fitting:
        page.set_header(each, f"template {each.id}")
        end = _records(page, each.start, layout, records, profile)
        if end < each.end:
            page.row(end, each.end - end, "padding")
    for error in data.skipped:
        page.fault("skipped", error)
    if data.rest:
        print(f"  held: {data.why}")


def _header(page: _Page, header: Header) -> None:
    has_set_id, is_wide = header.extended_set_id is not None, header.modulus > 256
    lookup = f"SetID Lookup {header.lookup} ({LOOKUPS.get(header.lookup, 'reserved')})"
    at = page.row(0, 2, f"E1 {has_set_id:d}, E2 {is_wide:d}, {lookup}, Length {header.length}")
    at = page.row(at, 1 + is_wide, f"Sequence Number {header.sequence}")
    if has_set_id:
        page.row(at, 1, f"Ext. SetID {header.extended_set_id}")


def _templates(page: _Page, found: TemplateMessage, profile: Profile) -> None:
    sets = {each.start: each for each in found.sets}
    for template_id, layout, sent_id, offsets in found.templates:
        if offsets[0] in sets:
            page.set_header(sets[offsets[0]], "templates")
        texts = [
            f"Template ID {sent_id} ({template_id} in IPFIX), Field Count {len(layout.fields)}"
        ]
        for field in layout.fields:
            element = profile.find(field.enterprise, field.number)
            texts.append(f"field {field}" + (f" {element.name}" if element else ""))
        for (start, end), text in zip(pairwise(offsets), texts, strict=True):
            page.row(start, end - start, text)
    for error in found.refused:
        page.fault("rejected", error)


def _records(page: _Page, at: int, layout: Layout, records: bytes, profile: Profile) -> int:
    decoder = decoder_for(layout, profile)
    for number, record in enumerate(layout.split(records), 1):
        columns, values = decoder.fields.columns, decoder.fields.values(record)
        texts = [f"record {number}: {each.name} = {values[each.at]}" for each in columns]
        for channel, reading in zip(decoder.measured, decoder.readings(record, 0), strict=True):
            # A total depends on the records before this one.
            if reading.value is None or isinstance(reading.element.derivation, Total):
                continue
            shown = f"{reading.value} {reading.unit or ''}".rstrip()
            if channel.name != channel.column.name:
                texts[channel.column.at] += f" ({channel.name}: {shown})"
            elif reading.unit or reading.value != values[channel.column.at]:
                texts[channel.column.at] += f" ({shown})"
        for column in columns:
            at = page.row(at, column.length, texts[column.at])
    return at


def _dtpdia(datagram: Datagram, _: Offline) -> None:
    base = 0
    for frame in dtpdia_framing.split_datagram(datagram.octets):
        if isinstance(frame, MalformedError):
            _Page(b"", 0).fault("rejected", frame)
            continue
        base = datagram.octets.index(frame, base)
        _packet(_Page(frame, base), frame, datagram.time)
        base += len(frame)


def _accuracy_length(packet: dtpdia.Packet) -> int:
    if not packet.accuracy:
        return 0
    return 4 if packet.type else 8


def _packet(page: _Page, octets: bytes, time: int) -> None:
    packet, flags = dtpdia.read_packet(octets), octets[2]
    order = "little" if flags & dtpdia.LITTLE_ENDIAN else "big"
    text = "UTF-8" if flags & dtpdia.UTF8 else "ASCII"
    page.row(0, 2, "DTP/DIA leading sequence")
    page.row(2, 1, f"version 0, {order}-endian, {text}, T={packet.timestamp is None:d}")
    page.row(3, 3, f"Data Source Identifier {dtpdia.source_text(packet.source)}")
    kind = dtpdia.TYPE_NAMES.get(packet.type, "reserved, so ignored")
    page.row(6, 1, f"SIZE {len(octets) // 4}, TYPE {packet.type} ({kind})")
    at = page.row(7, 1, f"DEVINFO {packet.device_info}")
    end = len(octets) - 4 * (len(octets) > dtpdia.MIN_SIZE)
    if packet.type <= dtpdia.INT3:
        at = page.row(
            at, 4, f"value {packet.value:.10g}" if packet.type else f"value {packet.value:.7g}"
        )
        size = _accuracy_length(packet)
        if at < end - size:
            at = page.row(at, end - size - at, f"unit measure mark {packet.text!r}")
        if packet.accuracy:
            page.row(at, size, "PROB {:.7g}, ERROR {:.7g}".format(*packet.accuracy))
    else:
        page.row(at, end - at, f"text {packet.text!r}" if packet.type == dtpdia.INFO else "DATA")
    if end < len(octets):
        when = (
            "ignored"
            if packet.timestamp is None
            else arrival_time(1000 * dtpdia.nearest_time(packet.timestamp, time // 1000))
        )
        page.row(page.row(end, 3, f"TIMESTAMP {when}"), 1, "CHECKSUM, correct")
