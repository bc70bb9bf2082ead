"""`concentrate`: all meters in one TinyIPFIX session, and what the next gateway makes of it."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.model.template import Field, Layout
from tests.support.core import Core
from tests.support.hops import Hop
from tests.support.messages import (
    COUNT,
    PAIR,
    bulk,
    data,
    hexadecimal,
    in_dialect,
    message,
    template,
    tiny_set,
)

DOMAIN, ORIGINAL = (0, 149, 4), (0, 405, 4)


def meters():
    """Meter 10.0.1.n has domain n."""
    return Core([Rule(Prefix.parse(f"10.0.1.{n}"), domain=n) for n in range(1, 10)])


def splitting():
    return Core([Rule(Prefix.parse("10.0.0.0/24"), split_by="observationDomainId")])


def concentrator(near=None, **keys):
    return Hop(near or meters(), splitting(), concentrate=True, **keys)


def send(hop, meter, *datagrams):
    hop.near.send(*datagrams, address=f"10.0.1.{meter}")
    return hop


def by_meter(records):
    """Only each meter's own records have an order."""
    return sorted(records, key=lambda each: each[0])


def records(core):
    return by_meter((s.domain, s.layout.fields, each) for s in core.data_sets for each in s.split())


def arrived(core):
    """Return the records as the gateway before had them. Each must be its own domain's mote's."""
    found = []
    for each in core.data_sets:
        assert each.layout.fields[-1] == DOMAIN
        for record in each.split():
            assert int(each.meter.source) == int.from_bytes(record[-4:])
            found.append((int(each.meter.source), each.layout.fields[:-1], record[:-4]))
    return by_meter(found)


def kinds(packets):
    return "".join("T" if each[0] == 4 else "d" for each in packets)


def test_the_octets_are_those_of_rfc_8272():
    hop = concentrator()
    send(hop, 1, template(), data(1))
    send(hop, 2, template(template_id=200), data(7, set_id=200))
    send(hop, 3, template([(0, 8, 4)]), data(1, b"\xc0\0\2\1"))
    send(hop, 1, data(2)).flush()
    one, other = (f"{hop.packets[at][5]:02x}" for at in (0, 2))
    assert min(int(one, 16), int(other, 16)) > 0x80 and one != other
    assert hop.packets == [
        hexadecimal(f"0413 00  02 10 {one} 02 8001 0004 00007ed9 0095 0004"),
        hexadecimal(f"bc16 01 {one}  {one} 12 00000001 00000001 00000007 00000002"),
        hexadecimal(f"040f 02  02 0c {other} 02 0008 0004 0095 0004"),
        hexadecimal(f"bc18 03 {other}  {other} 0a c0000201 00000003  {one} 0a 00000002 00000001"),
    ]
    assert arrived(hop.far) == records(hop.near)


@pytest.mark.parametrize(("datagram", "longest"), [(None, 1022), (464, 464), (5000, 1022)])
def test_messages_are_filled_up_to_the_formats_limit_or_the_datagrams(datagram, longest):
    hop = concentrator(datagram=datagram)
    send(hop, 1, template(), *map(bulk, range(0, 500, 50))).flush()
    assert all(longest - 10 < len(each) <= longest for each in hop.packets[1:-1])
    assert arrived(hop.far) == records(hop.near)


def test_a_message_that_has_been_sent_does_not_grow():
    hop = send(concentrator(), 1, template(), data(1)).flush()
    assert kinds(send(hop, 1, data(2)).flush().packets) == "Tdd"
    assert arrived(hop.far) == records(hop.near)


def test_each_template_is_repeated_after_its_own_messages_and_in_time():
    hop = concentrator(datagram=464, template_refresh_messages=2)
    send(hop, 2, template(PAIR), data(1, b"aaaaa")).flush()
    send(hop, 1, template())
    for number in range(1, 4):
        send(hop, 1, data(2 * number), data(2 * number + 1)).flush()
    assert kinds(send(hop, 2, data(2, b"bbbbb")).flush().packets) == "TdTddTdd"
    hop.near.now += 600_000
    assert kinds(send(hop, 1, data(8)).flush().packets[8:]) == "Td"


def test_a_gateway_that_missed_the_template_reads_all_after_the_refresh():
    hop = concentrator(datagram=464, template_refresh_messages=3)
    send(hop, 1, template(), *map(bulk, range(0, 300, 50))).flush()
    assert arrived(splitting().send(*hop.packets[1:])) == records(hop.near)


def test_a_layout_has_the_same_id_in_the_next_session():
    hop = send(send(concentrator(), 1, template(), data(1)), 2, template(PAIR), data(1, b"aaaaa"))
    send(hop.flush().reconnect(), 2, data(2, b"bbbbb")).flush()
    assert hop.packets[4][3:] == hop.packets[2][3:]


def test_more_layouts_than_ids_take_turns_and_a_busy_one_stays():
    hop = send(concentrator(), 9, template(), data(1))
    for turn in range(600):
        fields = [(32473, 2 + turn % 300, 4)]
        send(hop, 1 + turn % 3, template(fields, sequence=turn), data(turn))
        send(hop, 9, data(turn + 2))
    assert kinds(hop.flush().packets).count("T") == 601
    assert arrived(hop.far) == records(hop.near)


@pytest.mark.parametrize(
    ("fits", "too_large"),
    [
        ([(32473, 1, 249)], [(32473, 1, 250)]),
        ([(0, 4, 1)] * 61, [(0, 4, 1)] * 62),
    ],
)
def test_what_no_longer_fits_is_skipped_and_costs_nothing_else(fits, too_large):
    hop = concentrator(datagram=208)
    for meter, fields in enumerate((COUNT, too_large, fits), 1):
        send(hop, meter, *in_dialect("rfc8272", fields, b"x" * sum(each[2] for each in fields)))
    assert arrived(hop.flush().far) == records(hop.near)[::2]
    assert (hop.context.skipped, hop.far.meter().counter.lost) == (1, 0)


@pytest.mark.parametrize("concentrate", [False, True])
def test_options_and_fields_of_variable_length_are_skipped(concentrate):
    hop = send(Hop(meters(), concentrate=concentrate), 1, template(), data(1, b"\3abc"))
    (entry,) = hop.near.entries
    layouts = Layout.of([Field(*DOMAIN)], scopes=1), Layout.of([Field(0, 82, 65535)])
    entry.data_sets = [entry.data_sets[0]._replace(layout=each) for each in layouts]
    assert (hop.flush().packets, hop.context.skipped) == ([], 2)


def test_a_cascade_keeps_the_first_domain_and_tells_two_sites_apart():
    first = concentrator()
    second = concentrator(first.far)
    third = concentrator(second.far)
    send(first, 7, template(), data(1)).flush()
    first.far.send(*first.packets, address="10.0.0.2")
    second.flush()
    third.flush()
    for hop in (second, third):
        domains = sorted(each.domain for each in hop.near.data_sets)
        expected = (*COUNT, ORIGINAL), hexadecimal("00000001 00000007")
        assert arrived(hop.far) == [(each, *expected) for each in domains]
        assert len(set(domains)) == 2


def test_the_motes_behind_a_sender_stay_apart():
    mote = (32473, 7, 1), (32473, 1, 1)
    hop = concentrator(Core([Rule(Prefix.parse("10.0.1.1"), split_by="32473/7")]))
    send(hop, 1, template(mote * 2), data(1, b"\1a\2b"), data(2, b"\2c\1d")).flush()
    assert arrived(hop.far) == records(hop.near)
    assert len({each.meter for each in hop.far.data_sets}) == 2


def test_the_next_gateway_counts_the_hops_loss_and_none_for_the_meters():
    hop = send(send(concentrator(), 1, template()), 2, template())
    for number in (1, 2, 5, 6, 7, 8):
        send(hop, 1, data(number, bytes(160)))
        send(hop, 2, *[data(number)] * (number in (5, 6))).flush()
    far = splitting().send(*hop.packets[:-2], hop.packets[-1])
    counters = [each.counter for each in far.fleet.meters.values()]
    assert [each.lost for each in counters if each.is_telling] == [1]


def test_short_sessions_invent_no_loss():
    hop = concentrator()
    for turn in range(40):
        send(hop, 1 + turn % 3, template(), *map(bulk, range(0, 50 + 150 * (turn % 4), 50)))
        hop.flush().reconnect().near.now += 60_000
    telling = {
        key.key: m.counter.lost for key, m in hop.far.fleet.meters.items() if m.counter.is_telling
    }
    assert telling == {"10.0.0.1": 0}


@pytest.mark.parametrize(
    ("is_batched", "keys", "octets"),
    [
        (False, {}, (36.5, 78.5)),
        (False, {"concentrate": True}, (22.9, 51.4)),
        (True, {}, (20.2, 50.6)),
        (True, {"concentrate": True}, (16.3, 17.3)),
        (True, {"concentrate": True, "add_fields": "observationTimeMilliseconds"}, (24.5, 26.0)),
    ],
)
def test_a_record_costs_what_the_manual_says(is_batched, keys, octets):
    """This is an hour of 200 heat meters. IPv4 and UDP add 28 octets to each message."""
    hop, fields = Hop(datagram=464, **keys), [(32473, 1, 4), (32473, 2, 4), *[(32473, 3, 2)] * 2]
    for meter in range(200):
        hop.near.send(template(fields), address=f"10.0.1.{meter}")
    for turn in range(2400):
        hop.near.send(data(1 + turn // 200, bytes(12)), address=f"10.0.1.{turn % 200}", after=1500)
        if not is_batched:
            hop.flush()
    total = sum(map(len, hop.flush().packets))
    assert (round(total / 2400, 1), round((total + 28 * len(hop.packets)) / 2400, 1)) == octets


_MESSAGES = st.tuples(
    st.integers(1, 3), st.lists(st.tuples(st.integers(0, 2), st.integers(1, 4)), max_size=3)
)


@given(st.lists(_MESSAGES, max_size=30), st.sampled_from([None, 208]), st.sampled_from([None, 2]))
def test_sending_again_from_any_packets_position_misses_no_record(messages, datagram, refresh):
    hop = concentrator(datagram=datagram, template_refresh_messages=refresh)
    for number, (meter, sets) in enumerate(messages):
        lengths = [1 + 11 * (meter + kind) for kind in range(3)]
        send(hop, meter, *(template([(32473, 1, n)], 128 + at) for at, n in enumerate(lengths)))
        body = (tiny_set(128 + kind, bytes([number + 1]) * lengths[kind] * n) for kind, n in sets)
        send(hop, meter, message(2, number, b"".join(body)))
    everything = records(hop.flush().near)
    assert arrived(hop.far) == everything
    far = splitting()
    for index, packet in enumerate(hop.packets):
        assert len(far.records) - 3 <= hop.parcel.position(index) <= len(far.records)
        assert len(packet) <= (datagram or 1023)
        far.send(packet)
