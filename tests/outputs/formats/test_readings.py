"""One reading, one row: CSV, line protocol and `records: readings`."""

import csv
import io
import json
import struct

import cbor2
import pytest

from mediator.config.profiles import built_in_profiles
from mediator.model.directory import Directory
from mediator.model.elements import Element, Profile
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.outputs.context import Context
from mediator.outputs.formats import FORMATS
from mediator.outputs.formats.csv import cell
from mediator.outputs.formats.ipfix_readings import ReadingsEncoder
from tests.support.core import START, Core
from tests.support.ipfix import Session
from tests.support.messages import TELOSB, data, telosb, template
from tests.support.meters import who

PROFILE = built_in_profiles()["contiki-telosb"]
TEMPERATURE, SECONDS = (0xF0AA00AA, 0xA0, 2), (0, 322, 4)
ARRIVAL = START + 20


def cellar(name="cellar", profile=PROFILE):
    return Core([Rule(Prefix.parse("10.0.0.1"), name=name, profile=profile)])


def as_readings(core, lossy=False, standalone=False, **keys):
    keys = ReadingsEncoder.Keys(records="readings", **keys)
    return ReadingsEncoder(keys, Context(core.fleet.directory), 464 if lossy else None, standalone)


def test_csv_has_a_line_for_each_reading_and_negative_numbers_stay_numbers():
    assert cellar().send(TELOSB, telosb(1, -3.5, None)).encode("csv") == [
        b"2027-01-15T08:00:00.020Z,cellar,10.0.0.1,temperature,-3.5,Cel,000000000007-0\n"
        b"2027-01-15T08:00:00.020Z,cellar,10.0.0.1,humidity,33.06,%RH,000000000007-0\n",
        b"2027-01-15T08:00:00.020Z,cellar,10.0.0.1,humidity,33.06,%RH,000000000007-1\n",
    ]


@pytest.mark.parametrize(
    ("text", "read"),
    [
        ("=1+1", "'=1+1"),
        ("+49", "'+49"),
        ("-1st floor", "'-1st floor"),
        (" @SUM(A1)", "' @SUM(A1)"),
        ("\uff1d1", "'\uff1d1"),
        ("a;=1", "a;'=1"),
        ('say "a", b', 'say "a", b'),
        ("\t=1\r\n", "\\t=1\\r\\n"),
        ("Küche 2-3", "Küche 2-3"),
    ],
)
def test_text_stays_text_in_a_spreadsheet(text, read):
    assert list(csv.reader(io.StringIO(f"{cell(text)},x"))) == [[read, "x"]]


def test_two_records_of_one_millisecond_are_two_points_and_a_repeat_is_the_same():
    core = cellar().send(TELOSB, telosb(1, 23.5, 23.5))
    start = b"readings,address=10.0.0.1,meter=cellar temperature=23.5,humidity=33.06 1800000000020"
    assert core.encode("influx") == [start + b"000000\n", start + b"000001\n"]
    core.entries = [core.entries[0].since(1)]
    assert core.encode("influx", standalone=True) == [start + b"000001"]


def test_the_sources_of_a_named_instrument_are_series_of_their_own():
    address = Prefix.parse("10.0.0.1")
    directory = Directory([Rule(address, name="rig"), Rule(address, source="1/1/2", name="oven")])
    names = [directory.describe_series(who(f"10.0.0.1#1/1/{n}")).name for n in range(3)]
    assert names == ["rig#1/1/0", "rig#1/1/1", "oven"]


def test_a_name_cannot_leave_its_tag_and_every_field_is_a_float():
    profile = Profile("own", {(32473, 1): Element(32473, 1, "time", "unsigned32")})
    (line,) = cellar("a b,c=d\\", profile).send(template(), data(5)).encode("influx")
    assert line.startswith(rb"readings,address=10.0.0.1,meter=a\ b\,c\=d%5C time_=5.0 ")


def test_each_group_has_its_own_time_in_every_view():
    record = struct.pack("!IHIH", 1_790_000_000, 6320, 12, 6330)
    core = cellar().send(template([SECONDS, TEMPERATURE] * 2), data(1, record))
    assert core.encode("influx")[0].decode().splitlines() == [
        "readings,address=10.0.0.1,meter=cellar temperature.1=23.5 1790000000000606548",
        "readings,address=10.0.0.1,meter=cellar temperature.2=23.6 1800000000020606548",
    ]
    times = [line[:24] for line in core.encode("csv")[0].decode().splitlines()]
    assert times == ["2026-09-21T14:13:20.000Z", "2027-01-15T08:00:00.020Z"]
    session = Session().feed(b"".join(core.encode(session=as_readings(core))))
    assert [record.number for record in session.records] == [1_790_000_000_000, ARRIVAL]


def test_a_reading_as_ipfix():
    core = cellar().send(TELOSB, telosb(1, 23.5))
    session = Session().feed(b"".join(core.encode(session=as_readings(core))))
    temperature, humidity = session.records
    assert (temperature.domain, temperature.template) == (core.meter().domain, 256)
    assert temperature.fields == (
        *((0, 323, 8), (0, 404, 16), (0, 300, 65535)),
        *((32473, 8272, 65535), (32473, 8273, 8), (32473, 8274, 65535), (32473, 8275, 65535)),
        (32473, 8276, 65535),
    )
    assert temperature.octets == (
        bytes.fromhex("000001a3185c5014 00000000000000000000ffff0a000001")
        + b"\6cellar\13temperature\x40\x37\x80\0\0\0\0\0\3Cel\00423.5\6cellar"
    )
    assert humidity.values[3::2] == (b"humidity", b"%RH", b"cellar")
    names = [each.values[-2] for each in session.options if each.template == 65533]
    assert names == [
        b"readingName",
        b"readingValue",
        b"readingUnit",
        b"readingText",
        b"readingMeter",
    ]


@pytest.mark.parametrize("way", ["stream", "lossy", "standalone"])
def test_other_layouts_and_profiles_need_no_other_template(way):
    core = cellar("é" * 150).send(TELOSB, telosb(1, *range(30)), template([TEMPERATURE]))
    core.send(data(2, (6320).to_bytes(2)))
    fields = ["collectionTimeMilliseconds", "originalExporterIPv6Address"]
    encoder = as_readings(core, way == "lossy", way == "standalone", add_fields=fields)
    packets, session = core.encode(session=encoder), Session(udp=way != "stream")
    for packet in packets:
        session.read(packet)
    assert len(session.records) == 61 and {len(each.fields) for each in session.records} == {9}
    assert session.events.count(("template", 256)) == (2 if way == "standalone" else 1)
    assert session.records[-1].values[2] == "é".encode() * 150
    assert way != "lossy" or max(map(len, packets)) < 720  # one record at most


def test_a_new_name_and_our_enterprise_show_in_the_readings():
    core = cellar().send(TELOSB, telosb(1, 23.5))
    encoder = as_readings(core)
    encoder.context.directory = Directory(
        [Rule(Prefix.parse("10.0.0.1"), name="attic", profile=PROFILE)], enterprise=99
    )
    record = Session().feed(b"".join(core.encode(session=encoder))).records[0]
    assert (record.values[2], record.fields[-1][0]) == (b"attic", 99)
    assert encoder.context.directory.instrument_enterprise == 99


@pytest.mark.parametrize("name", ["csv", "influx", "ipfix"])
def test_records_without_readings_are_accounted_for_once(name):
    core = cellar().send(template(), data(1), template([(0, 1, 4)]), data(2))
    encoder, told = as_readings(core) if name == "ipfix" else core.session(name), []
    encoder.context.skip = lambda meter, count, cause: told.append(
        ("lost", count, "profile" in cause)
    )
    encoder.context.leave_out = lambda meter, count, cause: told.append(("left out", count))
    assert core.encode(session=encoder) == core.encode(session=encoder) == []
    assert told == [("lost", 1, True), ("left out", 1)]


@pytest.mark.parametrize(
    ("name", "read", "version", "base"),
    [("senml+json", json.loads, "bver", "bn"), ("senml+cbor", cbor2.loads, -1, -2)],
    ids=["json", "cbor"],
)
def test_a_body_of_senml_is_one_pack_with_one_version(name, read, version, base):
    elements = {(32473, 1): Element(32473, 1, "energy", "unsigned32", unit="kWh")}
    core = cellar(profile=Profile("own", {**PROFILE.elements, **elements}))
    core.send(TELOSB, telosb(1, 23.5), template(), data(2), data(3))
    pack = read(FORMATS[name].body(core.encode(name)))
    assert [each.get(version) for each in pack] == [26, None, None, None, None]
    assert [base in each for each in pack] == [True, False, False, True, True]


def named(*names, **more):
    elements = (Element(32473, n, name, "unsigned8", **more) for n, name in enumerate(names))
    return cellar(profile=Profile("own", {(32473, each.number): each for each in elements}))


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        (("meter", "meter_"), b"meter_=1.0,meter__=2.0"),
        (("address", "meter_"), b"address_=1.0,meter_=2.0"),
    ],
)
def test_a_field_gets_another_name_only_if_its_own_is_taken(names, keys):
    core = named(*names).send(template([(32473, 0, 1), (32473, 1, 1)]), data(1, b"\1\2"))
    assert core.encode("influx")[0].split()[1] == keys


def test_a_name_cannot_pass_for_a_repeated_field_or_a_raw_value():
    core = named("a", "a.1", "b", "b.raw", failure=frozenset([0]))
    core.send(template([(32473, n, 1) for n in (0, 0, 1, 2, 3)]), data(1, b"\1\2\3\0\5"))
    assert core.encode("influx")[0].split()[1] == b"a.1=1.0,a.2=2.0,a.1_=3.0,b.raw=5.0"
    names = [each["n"] for each in json.loads(core.encode("senml+json")[0])]
    assert names == ["a.1", "a.2", "a.1_", "b.raw_", "b.raw"]
