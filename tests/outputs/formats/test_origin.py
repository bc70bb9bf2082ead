"""RFC 7119 section 5: what a record says of its origin outlasts this gateway."""

import struct

import pytest

from mediator.config.profiles import built_in_profiles
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.outputs.context import Context
from mediator.outputs.formats.ipfix_readings import ReadingsEncoder
from tests.support.core import START, Core
from tests.support.hops import Hop
from tests.support.ipfix import Session
from tests.support.messages import data, hexadecimal, template
from tests.support.tools import output_of

V6, V4, COLLECTED, OBSERVED = (0, 404, 16), (0, 403, 4), (0, 258, 8), (0, 323, 8)
TEMPERATURE, NODE = (0xF0AA00AA, 0xA0, 2), (0xF0AA00AA, 0xA6, 2)
BOTH = ["originalExporterIPv6Address", "originalExporterIPv4Address"]
FD17, FD18 = (hexadecimal(f"fd00{last:028x}") for last in (0x17, 0x18))
TEN, MAPPED = hexadecimal("0a090807"), hexadecimal("00000000000000000000ffff0a090807")
SENDER, WARM = hexadecimal("0a000001"), hexadecimal("1770")
FROM_FD17 = (
    hexadecimal("041300021080020194001080a00002f0aa00aa"),
    hexadecimal("0817018014fd0000000000000000000000000000171770"),
)


def gateway(**rule):
    profile = built_in_profiles()["contiki-telosb"]
    return Core([Rule(Prefix.parse("10.0.0.1"), profile=profile, **rule)])


def packets(core, records="raw", **keys):
    if records == "raw":
        return core.encode(**keys)
    keys = ReadingsEncoder.Keys(records=records, **keys)
    return core.encode(session=ReadingsEncoder(keys, Context(core.fleet.directory)))


def collected(core, records="raw", **keys):
    return Session().feed(b"".join(packets(core, records, **keys)))


def values(session, field):
    """For each record, all the values that it has of this field."""
    return [
        [value for each, value in zip(r.fields, r.values, strict=True) if each == field]
        for r in session.records
    ]


def address_records(session):
    return [r.values[1] for r in session.options if r.fields[0][1] == 149]


@pytest.mark.parametrize("records", ["raw", "readings"])
def test_a_records_own_origin_is_kept_and_is_not_added_again(records):
    session = collected(gateway().send(*FROM_FD17), records, add_fields=BOTH[0])
    assert (values(session, V6), address_records(session)) == ([[FD17]], [FD17])


@pytest.mark.needs("ipfixDump")
@pytest.mark.parametrize("records", ["raw", "readings"])
def test_ipfixdump_shows_no_address_but_the_original_one(records, tmp_path):
    sent = packets(gateway().send(*FROM_FD17), records, add_fields=BOTH[0])
    (tmp_path / "out").write_bytes(b"".join(sent))
    shown = output_of("ipfixDump", "--data", "--in", tmp_path / "out").splitlines()
    addresses = [line.split()[-1] for line in shown if "originalExporter" in line]
    assert addresses == ["fd00::0017"] * 2  # One is in the address record.


@pytest.mark.parametrize("records", ["raw", "readings"])
@pytest.mark.parametrize(
    ("fields", "octets", "v6", "v4", "told"),
    [
        ([V4], TEN, MAPPED, TEN, [TEN]),
        ([V6], MAPPED, MAPPED, TEN, [TEN]),
        ([V6], FD17, FD17, bytes(4), [FD17]),
        ([V4, V6], bytes(4) + FD17, FD17, bytes(4), [FD17]),
        ([V6, V4], MAPPED + TEN, MAPPED, TEN, [TEN]),
        ([V4], bytes(4), bytes(16), bytes(4), []),
        ([(0, 404, 3)], b"odd", MAPPED[:12] + SENDER, SENDER, [SENDER]),
    ],
)
def test_the_other_familys_field_names_the_same_exporter(records, fields, octets, v6, v4, told):
    core = gateway().send(template([TEMPERATURE, *fields]), data(1, WARM + octets))
    session = collected(core, records, add_fields=BOTH)
    assert (values(session, V6), values(session, V4)) == ([[v6]], [[v4]])
    assert address_records(session) == told


@pytest.mark.parametrize("records", ["raw", "readings"])
def test_each_record_keeps_its_own_origin_and_the_address_record_follows(records):
    core = gateway().send(template([V6, TEMPERATURE]), template([TEMPERATURE], 129, 1))
    core.send(data(2, FD17 + WARM), data(3, FD17 + WARM), data(4, FD18 + WARM))
    core.send(data(5, FD17 + WARM + FD18 + WARM), data(6, WARM, 129))
    session = collected(core, records, add_fields=BOTH[0])
    own = MAPPED[:12] + SENDER
    assert values(session, V6) == [[FD17], [FD17], [FD18], [FD17], [FD18], [own]]
    assert address_records(session) == [FD17, FD18]


def test_readings_of_a_record_with_several_origins_name_none():
    core = gateway().send(template([V6, TEMPERATURE] * 2), data(1, FD17 + WARM + FD18 + WARM))
    assert values(collected(core, "readings"), V6) == [[bytes(16)]] * 2


def test_a_refresh_repeats_the_original_address():
    core = gateway().send(*FROM_FD17, data(2, FD17 + WARM))
    session = Session(udp=True)
    for packet in core.encode(lossy=True, template_refresh_messages=1):
        session.read(packet)
    assert address_records(session) == [FD17, FD17]


@pytest.mark.parametrize("records", ["raw", "readings"])
def test_a_record_keeps_the_time_at_which_it_was_first_collected(records):
    first = (START - 5000).to_bytes(8)
    core = gateway().send(template([TEMPERATURE, COLLECTED]), data(1, WARM + first))
    session = collected(core, records, add_fields="collectionTimeMilliseconds")
    assert values(session, COLLECTED) == [[first]]


def test_an_observation_time_is_added_only_to_a_record_without_any():
    first = (START - 5000).to_bytes(8)
    core = gateway().send(template([TEMPERATURE]), data(1, WARM))
    core.send(template([(0, 322, 4)], 129, 2), data(3, bytes(4), 129))
    core.send(template([COLLECTED], 130, 4), data(5, first, 130))
    session = collected(core, add_fields="observationTimeMilliseconds")
    assert values(session, OBSERVED) == [[(START + 20).to_bytes(8)], [], [first]]


@pytest.mark.parametrize(
    "groups", [[NODE, TEMPERATURE, NODE, TEMPERATURE], [TEMPERATURE, NODE, (32473, 1, 2), NODE]]
)
def test_each_mote_gets_a_copy_of_what_a_mediator_has_noted_for_the_whole_record(groups):
    first = (START - 5000).to_bytes(8)
    record = struct.pack("!4H", 11, 12, 13, 14) + FD17 + first
    core = gateway(split_by="nodeId").send(template([*groups, V6, COLLECTED]), data(1, record))
    assert core.records == [record[:4] + FD17 + first, record[4:]]
    assert all(each.meter.is_mote for each in core.data_sets)
    assert address_records(collected(core)) == [FD17, FD17]


def test_a_meters_address_and_arrival_survive_two_relays():
    added = [BOTH[0], "collectionTimeMilliseconds"]
    first = Hop(add_fields=added)
    second = Hop(first.far, gateway(), add_fields=added)
    first.send(template([TEMPERATURE]), data(1, WARM), address="fd00::17")
    second.flush()
    arrival = (START + 20).to_bytes(8)
    sent = [template([TEMPERATURE, V6, COLLECTED]), data(1, WARM + FD17 + arrival)]
    assert first.packets == second.packets == sent
    assert values(collected(second.far, "readings"), V6) == [[FD17]]
