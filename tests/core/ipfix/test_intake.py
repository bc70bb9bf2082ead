"""IPFIX from any exporter, as RFC 7011 and RFC 7119 have a mediator take it."""

import json
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.store import rows
from mediator.wire.errors import MalformedError
from mediator.wire.ipfix.framing import IpfixFramer
from tests.support.core import Core
from tests.support.exporter import EXPORT_TIME, data_set, ipfix, numbers, template_set, withdrawal
from tests.support.ipfix import Session
from tests.support.messages import TELOSB, telosb

METER = "10.0.0.1#7"
SAMPLING = template_set([(0, 149, 4), (0, 305, 4)], 300, scopes=1)


def udp(**options):
    return Core(protocol="ipfix", **options)


def tcp():
    return udp(is_reliable=True)


def lines(core):
    return list(map(json.loads, core.encode("json")))


def collected(core):
    return Session().feed(b"".join(core.encode()))


def test_each_domain_of_an_address_is_a_meter_with_templates_of_its_own():
    core = udp().send(ipfix(template_set(), numbers(1, 2)))
    core.send(ipfix(template_set([(9, 1, 2)]), numbers(3), domain=0))
    assert [(each["meter"], each["fields"]) for each in lines(core)] == [
        (METER, {"32473/1": "00000001"}),
        (METER, {"32473/1": "00000002"}),
        ("10.0.0.1#0", {"9/1": "0000"}),
        ("10.0.0.1#0", {"9/1": "0003"}),
    ]


def test_values_of_variable_length_and_padding():
    records = b"\x04eth0" + b"\0\1" + b"\xff\x01\x2c" + b"x" * 300 + b"\0\2" + b"\0" + b"\0\3"
    sets = template_set([(0, 82, 65535), (0, 7, 2)]), data_set(records + bytes(2))
    core = udp().send(ipfix(*sets))
    assert [[*each["fields"].values()] for each in lines(core)] == [
        ["eth0", 1],
        ["x" * 300, 2],
        ["", 3],
    ]
    assert core.encode()[-1][20:] == records


def test_options_records_stay_options_records_in_their_new_domain():
    core = udp().send(ipfix(SAMPLING, data_set(struct.pack("!IIII", 7, 100, 8, 200), 300)))
    domain, session = core.meter(METER).domain, collected(core)
    assert [each.octets for each in session.options if each.template == 300] == [
        struct.pack("!II", domain, 100),
        struct.pack("!II", 8, 200),
    ]
    stored = rows.meter_state(rows.meter_row(core.meter(METER).state))
    assert stored.templates.layouts[300].scopes == 1
    (entry,) = rows.unpack_entries(rows.pack_entry(0, 0, 0, core.data_sets))
    assert entry.data_sets[0].layout.scopes == 1


def test_a_time_that_counts_back_from_the_export_time_becomes_absolute():
    core = udp().send(
        ipfix(template_set([(0, 158, 4), (0, 7, 2)]), data_set(b"\0\x16\xe3\x61\0\5"))
    )
    assert EXPORT_TIME == 1_800_000_000  # This is 2027-01-15T08:00:00Z.
    (fields,) = (each["fields"] for each in lines(core))
    assert fields == {
        "flowStartMicroseconds": "2027-01-15T07:59:58.499999",
        "sourceTransportPort": 5,
    }


def test_the_origin_and_the_types_survive_a_second_hop():
    first = Core([*Core().fleet.directory.items])
    first.fleet.directory.default_profile = next(
        each for each in first.fleet.directory.built_in if each.name == "contiki-telosb"
    )
    first.send(TELOSB, telosb(1, 20), address="fd00::17")
    second = tcp().send(*first.encode())
    (before,), (after,) = lines(first), lines(second)
    assert after["fields"] == before["fields"] | {"originalExporterIPv6Address": "fd00::17"}
    session = collected(second)
    assert [each.hex() for each in session.addresses().values()] == ["fd" + "0" * 28 + "17"]
    assert len(session.options) == len(collected(first).options)
    third = tcp().send(*second.encode())
    assert lines(third)[0]["fields"] == after["fields"]


def test_over_udp_early_data_is_held_and_keeps_its_arrival():
    core = udp().send(ipfix(numbers(1), numbers(9, set_id=257)))
    arrival = core.now
    core.send(ipfix(template_set(), numbers(2), sequence=2))
    assert (core.numbers, core.entries[0].time, len(core.fleet.held)) == ([1, 2], arrival, 1)
    core.send(ipfix(numbers(8, set_id=257), template_set(template_id=257)))
    assert (core.numbers, len(core.fleet.held)) == ([1, 2, 9, 8], 0)


def test_over_udp_a_withdrawal_is_ignored_and_a_template_replaced():
    core = udp().send(ipfix(template_set()), ipfix(withdrawal(), numbers(1)))
    core.send(ipfix(template_set([(9, 1, 2)]), numbers(2), sequence=1))
    assert core.numbers == [1, 0, 2]


@pytest.mark.parametrize("template_id", [256, 2])
def test_on_a_stream_a_withdrawal_takes_effect_where_it_stands(template_id):
    core = tcp().send(ipfix(template_set(), SAMPLING))
    core.send(ipfix(numbers(1), withdrawal(template_id), numbers(2), numbers(0, 3, set_id=300)))
    core.send(ipfix(numbers(4)), ipfix(template_set(), numbers(5)))
    assert core.numbers == [1, 3, 5]
    assert core.ledger.skipped == core.ledger.dropped == {"no_template": 1}


def test_no_session_uses_the_templates_of_another():
    core = tcp().send(ipfix(template_set()), port=1).send(ipfix(numbers(1)), port=2)
    core.send(ipfix(template_set([(9, 1, 2)]), numbers(2)), port=2).send(ipfix(numbers(3)), port=1)
    assert (core.numbers, core.ledger.dropped) == ([0, 2, 3], {"no_template": 1})


@pytest.mark.parametrize(
    "bad",
    [
        data_set(b"\1\1\0\2\0\7\0\2", 2),
        template_set(template_id=255),
        data_set(b"\1\1\0\1\0\0\0\7\0\2", 3),
        b"\1\0\0\3",
        template_set([(0, 82, 65535)], 257) + data_set(b"\x09abc", 257),
    ],
)
def test_a_malformed_message_changes_nothing(bad):
    core = udp().send(ipfix(template_set()), ipfix(template_set([(9, 1, 2)]), numbers(1), bad))
    assert core.send(ipfix(numbers(2))).numbers == [2]
    assert core.ledger.dropped.total() == 1


def test_the_ids_of_our_own_options_templates_are_not_taken():
    core = udp().send(ipfix(template_set(template_id=65534), numbers(1, set_id=65534)))
    assert [(each.template, each.number) for each in collected(core).records] == [(65505, 1)]


@pytest.mark.parametrize("counts_its_own", [False, True])
def test_lost_messages_are_counted_by_either_way_of_numbering(counts_its_own):
    core, sequence = udp().send(ipfix(template_set())), 2**32 - 45
    for index, count in enumerate((20, 21, 3, 20, 20, 20, 19, 20, 20)):
        number = (sequence + count * counts_its_own) % 2**32
        if index not in (4, 5):
            core.send(ipfix(numbers(*range(count)), sequence=number))
        sequence += count
    core.send(ipfix(numbers(1), sequence=0))
    assert (core.meter(METER).counter.lost, core.meter(METER).counter.rebooted) == (2, 1)


def test_a_datagram_that_the_network_repeats_is_read_once():
    first, second = ipfix(template_set(), numbers(1)), ipfix(numbers(2), sequence=1)
    assert udp().send(first, second, second).numbers == [1, 2]


def test_templates_alone_do_not_keep_a_real_exporter_out():
    core = udp(limits={"meters": 2})
    core.send(*(ipfix(template_set(), domain=each) for each in range(5)))
    assert core.send(ipfix(template_set(), numbers(1))).numbers == [1]


def test_type_records_cannot_use_up_the_memory():
    layout = template_set([(0, 303, 2), (0, 346, 4), (0, 339, 1)], 400, scopes=2)
    core = udp(limits={"templates_total": 20_000})
    for domain in range(100):
        record = struct.pack("!HIB", domain, 9, 3)
        core.send(ipfix(layout, data_set(record, 400), domain=domain))
    assert 0 < core.fleet.introducer.size <= 20_000 and core.ledger.skipped["template_limit"]


def test_a_body_must_hold_its_templates():
    with pytest.raises(MalformedError, match="lacks template 256"):
        tcp().intake.cut(ipfix(template_set(), domain=1) + ipfix(numbers(1)))


@given(st.lists(st.integers(1, 40), min_size=1))
def test_a_stream_is_cut_however_it_arrives(sizes):
    messages = [ipfix(template_set()), ipfix(numbers(1, 2)), ipfix()]
    framer, octets, frames = IpfixFramer(), b"".join(messages), []
    while octets:
        size = sizes[len(octets) % len(sizes)]
        frames, octets = frames + framer.feed(octets[:size]), octets[size:]
    assert frames == messages and not framer.lost
    assert framer.feed(bytes(16)) == [framer.lost]


FIELDS = st.tuples(
    st.sampled_from([0, 9]),
    st.sampled_from([7, 82, 149, 158, 258, 291, 303, 323, 339, 341, 346, 403, 404]),
    st.sampled_from([0, 1, 2, 4, 8, 16, 65535]),
)
IDS = st.sampled_from([256, 257, 65535])
SETS = st.one_of(
    st.builds(template_set, st.lists(FIELDS, max_size=4), IDS, st.integers(0, 2)),
    st.builds(data_set, st.binary(max_size=40), IDS),
    st.builds(withdrawal, IDS | st.sampled_from([2, 3]), st.sampled_from([2, 3])),
)


@given(st.lists(st.lists(SETS, max_size=4), max_size=8), st.booleans())
def test_whatever_is_taken_can_be_sent_on_and_taken_again(messages, is_reliable):
    core = udp(is_reliable=is_reliable).send(*(ipfix(*each) for each in messages))
    count = sum(each.record_count for each in core.data_sets)
    again = tcp().send(*core.encode())
    assert not (again.ledger.dropped or again.ledger.skipped)
    assert sum(each.record_count for each in again.data_sets) == len(lines(core)) == count
