"""The formats prepare their text once for a layout and a profile. That must change nothing."""

import base64
import json
import math
import struct
from unittest import mock

import cbor2
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.model import units
from mediator.model.derived import Alarm, Bit
from mediator.model.directory import Directory
from mediator.model.elements import TYPE_LENGTHS, Element, Profile
from mediator.model.formula import Formula
from mediator.model.matching import Prefix
from mediator.model.reading import reading_layout
from mediator.model.rules import Rule
from mediator.model.state import Batch, DataSet, Entry
from mediator.model.template import VARIABLE_LENGTH, Field, Layout
from mediator.outputs.context import Context
from mediator.outputs.formats.added import ADDED_FIELDS
from mediator.outputs.formats.csv import cell
from mediator.outputs.formats.ipfix_readings import ReadingsEncoder
from mediator.outputs.formats.jsonlines import to_json
from mediator.outputs.parcel import Parcel
from mediator.status.recent import RecentRecords
from mediator.wire import senml
from mediator.wire.ipfix.decoder import decoder_for
from mediator.wire.ipfix.members import members
from mediator.wire.ipfix.messages import variable_length
from mediator.wire.ipfix.values import observed_time
from tests.support.core import START, Core
from tests.support.messages import data, template
from tests.support.meters import who
from tests.support.strategies import traffic

ODD = '%s"é\n{0}'
ELEMENTS = (
    Element(9, 1, "heat", "signed16", unit="Cel", scale=0.01, failure=frozenset([-1])),
    Element(9, 2, "air", "unsigned16", unit="hPa", formula=Formula.parse("1 / x"), decimals=4),
    Element(9, 3, ODD, "unsigned32", unit=ODD, range=(1, 2**31)),
    Element(9, 4, "level", "float32"),
    Element(9, 5, "value", "float64", unit_element="mark"),
    Element(9, 6, "mark", "string"),
    Element(9, 7, "open", "boolean"),
    Element(9, 8, "node", "unsigned16", "identifier"),
    Element(9, 9, "door", "boolean", is_binary=True),
    Element(9, 10, "state", "unsigned8", "flags", bits=(Bit("leak", 0), Bit("tamper", 7))),
    Element(9, 11, "flow", "float32", unit="m³/h", alarms=(Alarm("burst", 20, 1),)),
    Element(9, 12, "warmth", "signed16", unit="°F", scale=0.1, adjustment=(1.5, -3)),
)
PROFILE = Profile("own", {(9, each.number): each for each in ELEMENTS})
DIRECTORY = Directory([Rule(Prefix.parse("10.0.0.1"), name=ODD, profile=PROFILE)])
FIELDS = (
    *(Field(9, each.number, TYPE_LENGTHS[each.type] or 4) for each in ELEMENTS),
    *(Field(9, 1, 3), Field(9, 3, 3), Field(77, 1, 2), Field(0, 322, 4), Field(0, 323, 8)),
    Field(9, 6, VARIABLE_LENGTH),
)
NOTABLE = (
    *(bytes(8), b"\xff" * 8, b"\1", b"\2", b"mbar", b"bar", b"Cel\0", ODD.encode()),
    *(struct.pack(form, each) for form in ("!f", "!d") for each in (math.nan, -math.inf, 23.1)),
    *((START // 1000 - 5).to_bytes(4), (START - 1500).to_bytes(8)),
)


@st.composite
def layouts_with_records(draw):
    fields = draw(st.lists(st.sampled_from(FIELDS), min_size=1, max_size=7))
    fields *= draw(st.sampled_from([1, 1, 2, 4]))
    octets = st.sampled_from(NOTABLE) | st.binary(max_size=8)
    record = b""
    for field in fields:
        if field.length == VARIABLE_LENGTH:
            record += variable_length(draw(octets))
        else:
            record += draw(octets).ljust(8, b"\0")[: field.length]
    return Layout.of(fields), record


def holding(layout, record):
    core = Core(DIRECTORY.rules)
    core.entries = [
        Entry(5, 7, START, 7, [DataSet(who("10.0.0.1"), 17, 256, layout, 0, 2 * record)])
    ]
    return core


def written(name, layout, record):
    return holding(layout, record).encode(name, standalone=True)


@given(layouts_with_records())
def test_a_json_line_is_what_the_json_module_makes_of_the_record(example):
    layout, record = example
    line = {
        "time": "2027-01-15T08:00:00.000Z",
        "meter": ODD,
        "address": "10.0.0.1",
        "observationDomainId": 17,
        "templateId": 256,
        **members(decoder_for(layout, PROFILE), record, START),
    }
    assert written("json", layout, record) == [
        to_json({"id": f"000000000007-{position}", **line}).encode() for position in (5, 6)
    ]


@given(layouts_with_records())
def test_a_pack_is_well_formed_and_has_each_reading_with_its_unit_and_time(example):
    layout, record = example
    text, binary = (written(name, layout, record)[1] for name in ("senml+json", "senml+cbor"))
    pack = json.loads(text)
    assert (to_json(pack).encode(), cbor2.dumps(cbor2.loads(binary))) == (text, binary)
    assert list(map(senml.from_cbor, cbor2.loads(binary))) == pack
    assert ("bver" in pack[0]) == any(each.get("u") in units.SECONDARY for each in pack)
    decoder = decoder_for(layout, PROFILE)
    values, times = decoder.fields.values(record), decoder.times(record, START)
    readings = dict(zip(decoder.measured, decoder.readings(record, START), strict=True))
    # A derived reading that has no number has no record, as its field's has the value.
    channels = [
        each
        for each in decoder.channels
        if not (each.reading and each.reading.derivation and readings[each].value is None)
    ]
    for channel, each in zip(channels, pack, strict=True):
        value, time = values[channel.column.at], times[channel.column.at]
        assert abs(pack[0]["bt"] + each.get("t", 0) - time / 1e9) < 1e-5
        if channel.reading and readings[channel].value is not None:
            number, mark = readings[channel].value, readings[channel].unit
            unit = mark if mark in {*units.PRIMARY, *units.SECONDARY} else None
            if mark == "m³/h":
                number, unit = pytest.approx(number / 3600), "m3/s"
            elif mark == "°F":
                number, unit = pytest.approx((number - 32) / 1.8), "Cel"
            assert (each["v"], each.get("u")) == (number, unit)
        elif channel.column.is_opaque:
            assert base64.urlsafe_b64decode(each["vd"] + "==").hex() == value
        else:
            assert [each[label] for label in senml.VALUES if label in each] == [value]
            assert each["n"].endswith(".raw") == bool(channel.reading)


def decoded(layout, record):
    readings = decoder_for(layout, PROFILE).readings(record, START)
    return [each for each in readings if each.value is not None]


@given(layouts_with_records())
def test_csv_has_the_decoders_readings(example):
    wanted = "".join(
        f"{observed_time(each.time)},{cell(ODD)},10.0.0.1,{cell(each.name)},{each.value!r},"
        f"{cell(each.unit or '')},000000000007-5\n"
        for each in decoded(*example)
    )
    assert b"".join(written("csv", *example)[:1]).decode() == wanted


@given(layouts_with_records())
def test_line_protocol_has_the_decoders_readings(example):
    found = []
    for line in b"".join(written("influx", *example)[:1]).decode().splitlines():
        _, fields, stamp = line.split(" ")
        found += [(int(stamp) // 10**6, float(f.rpartition("=")[2])) for f in fields.split(",")]
    assert sorted(found) == sorted((each.time // 10**6, each.value) for each in decoded(*example))


@given(layouts_with_records())
def test_ipfix_readings_are_the_decoders(example):
    layout, record = example
    encoder = ReadingsEncoder(ReadingsEncoder.Keys(), Context(DIRECTORY), None, False)
    core = holding(layout, record)
    carrier, found = reading_layout(DIRECTORY.enterprise), []
    for message in core.encode(session=encoder)[-1:]:
        for spans in carrier.walk(content := message[20:]):
            time, _, _, name, value, unit, *_ = (content[span] for span in spans)
            found.append(
                (int.from_bytes(time), name.decode(), *struct.unpack("!d", value), unit.decode())
            )
    wanted = [(r.time // 10**6, r.name, r.value, r.unit or "") for r in decoded(layout, record)]
    assert found == 2 * wanted


@given(layouts_with_records())
def test_the_page_and_home_assistant_get_the_decoders_readings(example):
    layout, record = example
    recent, (entry,) = RecentRecords(), holding(layout, record).entries
    with mock.patch("mediator.system.clock.date", int):
        recent.note(Batch(entry.time, entry.data_sets))
        latest = [each.reading for each in recent.latest(who("10.0.0.1"), lambda _: PROFILE)]
    assert latest == decoder_for(layout, PROFILE).readings(record, START)


def test_a_derived_reading_shows_in_every_view(monkeypatch):
    doubled = Element(9, 8, "doubled", "unsigned16", unit="m", scale=2)
    monkeypatch.setattr("mediator.wire.ipfix.decoder.readings_of", lambda *_: [doubled])
    layout, record, recent = Layout.of([Field(9, 8, 1)]), bytes([21]), RecentRecords()
    assert json.loads(written("json", layout, record)[0])["readings"] == {
        "doubled": {"value": 42, "unit": "m"}
    }
    as_sent, derived = json.loads(written("senml+json", layout, record)[0])
    assert (as_sent["v"], derived) == (21, {"n": "doubled", "u": "m", "v": 42})
    assert b",doubled,42.0,m," in written("csv", layout, record)[0]
    assert b" doubled=42.0 " in written("influx", layout, record)[0]
    recent.note(Batch(START, holding(layout, record).entries[0].data_sets))
    assert [each.reading[1:] for each in recent.latest(who("10.0.0.1"), lambda _: PROFILE)] == [
        ("doubled", doubled, 42, "m")
    ]


def test_a_reload_renames_a_meter_within_a_session():
    core = Core().send(template(), data(1))
    for name in ("json", "senml+json", "senml+cbor"):
        session = core.session(name)
        assert b"cellar" not in core.encode(session=session)[0]
        session.context.directory = Directory([Rule(Prefix.parse("10.0.0.1"), name="cellar")])
        assert b"cellar" in core.encode(session=session)[0]


@given(
    traffic,
    st.lists(st.sampled_from(list(ADDED_FIELDS)), unique=True),
    st.booleans(),
    st.sampled_from([None, 1, 3]),
)
def test_the_ipfix_hot_loop_writes_what_the_general_way_does(events, added, udp, refresh):
    core = Core()
    for datagram, address, port, after in events:
        core.send(datagram, address=address, port=port, after=after)
    hot, general = (
        core.session(lossy=udp, add_fields=added, template_refresh_messages=refresh)
        for _ in range(2)
    )
    for entry in core.entries:
        general.context.gaps.update({each.domain: 0 for each in entry.data_sets})
        one, other = Parcel([entry]), Parcel([entry])
        hot.encode(entry, one, START / 1000, 0)
        general.encode(entry, other, START / 1000, 0)  # for a gap, even of none, is no usual case
        assert one == other and not general.context.gaps
