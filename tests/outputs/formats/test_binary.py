import re
import struct
from dataclasses import replace

import pytest

from mediator.config.profiles import built_in_profiles
from mediator.model.directory import Directory
from mediator.model.elements import Element, Profile
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.model.template import Field, Layout
from mediator.outputs.errors import RenewalError
from tests.support.core import START, Core
from tests.support.ipfix import Session
from tests.support.messages import IRIS, PAIR, bulk, data, hexadecimal, in_dialect, template
from tests.support.tools import output_of

RULE = Rule(Prefix.parse("10.0.0.1"), domain=17)
IRIS_RULE = replace(RULE, profile=built_in_profiles()["tinyos-iris"])


def read(packets, **options):
    session = Session(**options)
    for packet in packets:
        session.read(packet)
    return session


def test_the_octets_are_those_of_rfc_7011_and_rfc_7119():
    assert Core([RULE]).send(template(), data(1), data(2)).encode() == [
        hexadecimal(
            "000a 003e 6b49d200 00000000 00000011"
            "0003 0012 fffe 0002 0001 0095 0004 0193 0004"
            "fffe 000c 00000011 0a000001"
            "0002 0010 0100 0001 8001 0004 00007ed9"
        ),
        hexadecimal("000a 0018 6b49d200 00000001 00000011 0100 0008 00000001"),
        hexadecimal("000a 0018 6b49d200 00000002 00000011 0100 0008 00000002"),
    ]


def test_a_type_record_has_the_octets_of_rfc_5610():
    element = Element(32473, 1, "up", "unsigned32", "totalCounter", "Up!", (1, 9), "s")
    core = Core([replace(RULE, profile=Profile("own", {(32473, 1): element}))]).send(
        template(), data(1)
    )
    assert core.encode(address_records=False)[0][16:] == hexadecimal(
        "0003 002e fffd 0009 0002 012f0002 015a0004 01530001 01580001 01590002 01560008 01570008"
        "0155ffff 0154ffff"
        "fffd 0025 0001 00007ed9 03 02 0005 0000000000000001 0000000000000009 02 7570 03 557021"
        "0002 0010 0100 0001 8001 0004 00007ed9"
    )


@pytest.mark.parametrize(
    ("kind", "limits"),
    [("signed32", None), ("signed32", (-5, 5)), ("float32", None), ("string", None)],
)
def test_a_range_that_the_fields_cannot_hold_is_the_widest_or_is_left_out(kind, limits):
    profile = Profile("own", {(32473, 1): Element(32473, 1, "up", kind, range=limits)})
    core = Core([replace(RULE, profile=profile)]).send(template(), data(1))
    (record,) = read(core.encode(address_records=False)).options
    assert record.values[5:7] == (bytes(8), b"\xff" * 8)
    (record,) = read(core.encode(address_records=False, type_ranges="known")).options
    assert [number for _, number, _ in record.fields] == [303, 346, 339, 344, 345, 341, 340]


@pytest.mark.needs("ipfixDump")
@pytest.mark.parametrize("length", [3, 8, 19])
@pytest.mark.parametrize("order", ["w", "wr", "rw", "Rw", "wR"])
def test_no_type_record_contradicts_a_template(order, length, tmp_path):
    """A wrong and a right length for a float32, in one meter's templates or in another's (R)."""
    core = Core(
        [Rule(Prefix.parse("10.0.0.0/24"), profile=built_in_profiles()["micropython-esp32"])]
    )
    for set_id, letter in enumerate(order, 128):
        value = b"w" * length if letter == "w" else struct.pack("!f", 23.5)
        fields = (0xABCDABCD, 1, 2), (0xABCDABCD, 2, len(value))
        messages = template(fields, set_id), data(1, b"\0\7" + value, set_id)
        core.send(*messages, address=f"10.0.0.{1 + letter.isupper()}")
    assert any("temperature has" in n.details.get("hint", "") for n in core.notebook.take_notices())
    (tmp_path / "out").write_bytes(b"".join(core.encode()))
    shown = output_of("ipfixDump", "--rfc5610", "--data", "--in", tmp_path / "out")
    assert shown.count("nodeId : 7\n") == len(order)
    assert [record.octets for record in read(core.encode()).records] == core.records
    assert re.findall(r"temperature : (.*)", shown) == ["23.5"] * (order in ("rw", "Rw", "wR"))
    if order[0] == "w":
        assert read(core.encode()).records[0].fields[1] == (0xABCDABCD, 2, length)


def test_types_are_told_once_for_each_domain_and_before_the_data():
    core = Core([replace(IRIS_RULE, match=Prefix.parse("10.0.0.0/24"), domain=None)])
    session = read(
        core.send(*IRIS, *IRIS).send(*IRIS, address="10.0.0.2").encode(address_records=False)
    )
    assert [r.values[7] for r in session.options] == [
        b"temperature",
        b"sound",
        b"nodeTime",
        b"nodeId",
    ] * 2
    assert [kind for kind, _ in session.events[:8]] == [
        "options template",
        *["options"] * 4,
        "template",
        "data",
        "data",
    ]


def test_options_records_can_be_switched_off():
    session = read(Core([IRIS_RULE]).send(*IRIS).encode(type_records=False, address_records=False))
    assert session.events == [("template", 256), ("data", 256)]


@pytest.mark.parametrize("udp", [False, True])
def test_a_reused_id_is_withdrawn_first_except_over_udp(udp):
    core = Core().send(template(), data(1), template(), data(2), template(PAIR), data(3, b"abcde"))
    events = [
        kind for kind, _ in read(core.encode(lossy=udp, address_records=False), udp=udp).events
    ]
    assert events == [
        "template",
        "data",
        "data",
        *([] if udp else ["withdrawal"]),
        "template",
        "data",
    ]


def test_expand_passes_on_the_meters_counter_unwrapped():
    core = Core().send(template(), *map(data, (254, 255, 256, 258)))
    session = read(core.encode(sequence="expand"), check_sequence=False)
    assert [record.sequence for record in session.records] == [254, 255, 256, 258]


def test_udp_packets_stay_within_512_octets_with_their_headers():
    element = Element(32473, 1, "count", "unsigned32", description="é" * 900)
    core = Core([replace(RULE, profile=Profile("own", {(32473, 1): element}))]).send(
        template(), bulk(0)
    )
    packets = core.encode(lossy=True, add_fields=["originalExporterIPv6Address"])
    session = read(packets, udp=True)
    assert max(map(len, packets)) <= 512 - 48
    assert [record.number for record in session.records] == list(range(50))
    assert set(session.options[1].values[8].decode()) == {"é"}


def test_udp_refreshes_templates_and_types_by_count():
    core = Core([IRIS_RULE]).send(
        IRIS[0], *(in_dialect("tinyos", (), bytes(10), n)[1] for n in range(7))
    )
    session = read(core.encode(lossy=True, template_refresh_messages=3), udp=True)
    assert (session.events.count(("template", 256)), len(session.options)) == (3, 15)


@pytest.mark.parametrize(
    ("address", "v6", "v4"),
    [
        ("10.0.0.1", "00000000000000000000ffff0a000001", "0a000001"),
        ("fe80::1%lowpan0", "fe80" + "00" * 13 + "01", "00000000"),
    ],
)
def test_add_fields_appends_arrival_time_and_address_to_each_record(address, v6, v4):
    names = [
        "collectionTimeMilliseconds",
        "originalExporterIPv6Address",
        "originalExporterIPv4Address",
    ]
    core = Core().send(data(1, b"aaaabbbb"), template(), address=address)
    records = read(core.encode(add_fields=names)).records
    suffix = (START + 10).to_bytes(8) + hexadecimal(v6 + v4)
    assert [record.octets for record in records] == [b"aaaa" + suffix, b"bbbb" + suffix]
    assert records[0].fields[1:] == ((0, 258, 8), (0, 404, 16), (0, 403, 4))


def test_missed_records_show_as_a_gap_in_the_sequence():
    core = Core([RULE]).send(template(), data(1), data(2))
    session = core.session()
    session.context.gaps[17] = 40
    assert read(core.encode(session=session), check_sequence=False).gap == 40


def test_a_standalone_message_can_be_read_alone():
    packets = Core([IRIS_RULE]).send(*IRIS, *IRIS).encode(standalone=True)
    sessions = [read([packet], check_sequence=False) for packet in packets]
    assert [(len(each.records), len(each.options)) for each in sessions] == [(1, 5), (1, 5)]


def test_a_changed_profile_needs_a_new_session_and_a_changed_name_does_not():
    core = Core([IRIS_RULE]).send(*IRIS)
    session = core.session()
    core.encode(session=session)
    session.context.directory = Directory([replace(IRIS_RULE, name="cellar")])
    assert len(core.encode(session=session)) == 1
    session.context.directory = Directory(
        [replace(RULE, profile=built_in_profiles()["contiki-telosb"])]
    )
    with pytest.raises(RenewalError):
        core.encode(session=session)


def test_the_relay_repeats_templates_over_udp():
    core = Core().send(
        *in_dialect("tinyos", PAIR, b"aaaaa"),
        *[in_dialect("tinyos", PAIR, b"bbbbb", n)[1] for n in (2, 3)],
    )
    assert core.encode("tinyipfix", lossy=True, template_refresh_messages=2) == [
        template(PAIR), data(1, b"aaaaa"), data(2, b"bbbbb"), template(PAIR, sequence=3), data(4, b"bbbbb"),
    ]  # fmt: skip


def test_the_relay_never_lets_two_templates_share_an_id():
    core = Core().send(template(), data(1))
    (entry,) = core.entries
    ids = [1000, 383, *range(2000, 2200), 1000, 383]
    entry.data_sets = [
        entry.data_sets[0]._replace(template_id=n, layout=Layout.of([Field(32473, n, 4)]))
        for n in ids
    ]
    received = Core(limits={"templates_per_meter": 128}).send(*core.encode("tinyipfix"))
    assert [each.layout.fields[0].number for each in received.data_sets] == ids
    assert [each.template_id for each in received.data_sets[:2]] == [383, 382]
