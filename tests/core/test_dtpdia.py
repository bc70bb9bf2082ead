import json
import struct

import pytest

from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from tests.support.core import START, Core
from tests.support.ipfix import Session
from tests.support.messages import dtpdia, hexadecimal
from tests.support.meters import keys, who

NOW = START // 1000


def instrument(rules=(), **policy):
    return Core(rules, protocol="dtpdia", **policy)


def lines(core):
    return [json.loads(packet) for packet in core.encode("json")]


def integer(value, timestamp=None, **options):
    return dtpdia(2, struct.pack(">i", value), timestamp=timestamp, **options)


def test_the_smallest_packet_is_a_reading():
    (line,) = lines(instrument().send(hexadecimal("4954 20 010203 23 07 0000092e")))
    assert (line["meter"], line["address"], line["readings"]) == (
        "10.0.0.1#1/2/3",
        "10.0.0.1",
        {"value": {"value": 23.5}},
    )
    assert line["fields"] == {
        "dataSourceId": 0x010203,
        "deviceInfo": 7,
        "packetType": 2,
        "value": 23.5,
    }


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("kind", "raw", "value"),
    [(0, -23.1, -23.1), (1, -231, -23.1), (2, 5, 0.05), (3, 2**31 - 1, 2147483.647)],
)
def test_every_form_in_both_byte_orders_and_back_through_the_retranslator(order, kind, raw, value):
    def packet(order):
        accuracy = (
            struct.pack(order + "HH", 500, 100) if kind else struct.pack(order + "ff", 0.05, 0.01)
        )
        body = struct.pack(order + ("i" if kind else "f"), raw) + "°C".encode() + b"\0" + accuracy
        return dtpdia(kind, body, timestamp=NOW - 5, little=order == "<", utf8=True)

    core = instrument().send(packet(order))
    (line,) = lines(core)
    assert line["readings"] == {"value": {"value": value, "unit": "Cel"}}
    keys = "unit", "errorProbability", "relativeError", "observationTimeSeconds"
    assert [line["fields"][key] for key in keys] == ["°C", 0.05, 0.01, "2027-01-15T07:59:55"]
    assert core.encode("dtpdia") == [packet(">")]


@pytest.mark.parametrize(
    ("mark", "unit", "senml"),
    [(b"hPa\0", "hPa", "hPa"), (b"mmHg\0\0\0\0", "mmHg", None), (b"\xb0C\0\0", "\ufffdC", None)],
)
def test_senml_gets_only_registered_units(mark, unit, senml):
    core = instrument().send(dtpdia(1, bytes(4) + mark))
    assert lines(core)[0]["readings"]["value"]["unit"] == unit
    pack = json.loads(core.encode("senml+json")[0])
    assert [record.get("u") for record in pack if record["n"] == "value"] == [senml]
    assert pack[0].get("bver") == (26 if senml else None)


def test_accuracy_may_follow_an_empty_unit_mark():
    (line,) = lines(instrument().send(dtpdia(1, bytes(8) + struct.pack(">HH", 1, 2))))
    assert (line["fields"]["relativeError"], "unit" in line["fields"]) == (0.0002, False)


@pytest.mark.parametrize("offset", [-(2**23) + 1, -1, 1, 2**23 - 1])
def test_the_timestamp_is_the_time_nearest_to_arrival(offset):
    assert (
        int.from_bytes(instrument().send(integer(1, NOW + offset)).records[0][-4:]) == NOW + offset
    )


@pytest.mark.parametrize(
    ("corrections", "expected"), [(False, [0.01, 0.02]), (True, [0.01, 0.02, 0.03])]
)
def test_a_repeated_timestamp_is_dropped_or_passed_on_as_a_correction(corrections, expected):
    core = instrument(corrections=corrections).send(
        integer(1, NOW), integer(2, NOW + 1), integer(1, NOW), integer(3, NOW)
    )
    assert [line["fields"]["value"] for line in lines(core)] == expected
    assert [line["fields"].get("correction") for line in lines(core)] == [None, None, True][
        : len(expected)
    ]
    assert core.ledger.duplicate == 4 - len(expected)


def test_equal_readings_without_a_timestamp_are_all_kept():
    assert len(instrument().send(integer(1), integer(1)).records) == 2


def test_each_source_is_a_meter_with_its_own_domain_name_and_types():
    core = instrument([Rule(Prefix.parse("10.0.0.0/8"), source="1/2/4", name="boiler", domain=17)])
    core.send(integer(1) + integer(2, source=(1, 2, 4)))
    assert [line["meter"] for line in lines(core)] == ["10.0.0.1#1/2/3", "boiler"]
    session = Session().feed(b"".join(core.encode()))
    assert session.records[0].domain != session.records[1].domain == 17
    assert session.records[0].fields[3] == (32473, 3492, 8)
    assert [r.values[7] for r in session.options if r.template == 65533].count(b"value") == 2


def test_info_is_kept_with_the_meter_and_reserved_types_are_ignored():
    core = instrument().send(dtpdia(14, b"v1.0\0\0\0\0"), dtpdia(7, bytes(4)), dtpdia(15, bytes(4)))
    assert (core.meter("10.0.0.1#1/2/3").info, core.data_sets, core.ledger.dropped) == (
        "v1.0",
        [],
        {"reserved_type": 1},
    )


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (integer(9, NOW)[:-1] + b"\0", "wrong_checksum"),
        (hexadecimal("4954 20 010203 22 07"), "wrong_length"),
        (hexadecimal("4954 21 010203 23 07 00000000"), "unknown_version"),
        (integer(9)[:9], "short_message"),
        (integer(9, source=(0, 0, 0)), "reserved_identifier"),
        (b"noise", "noise"),
    ],
)
def test_a_damaged_packet_costs_only_itself(bad, reason):
    core = instrument().send(integer(1) + bad + integer(2))
    assert ([line["fields"]["value"] for line in lines(core)], core.ledger.dropped) == (
        [0.01, 0.02],
        {reason: 1},
    )


def test_an_offer_is_answered_with_eleven_identifiers_a_packet():
    rules = [Rule(Prefix.parse("10.0.0.1"), source=f"1/1/{n}") for n in range(12)]
    core = instrument([*rules, Rule(Prefix.parse("10.0.0.2"), source="9/9/9")])
    ((_, reply),) = core.send(dtpdia(15, bytes(4), (255, 255, 255))).replies
    first = (
        b"IT\x20\0\0\0\xff\0"
        + bytes(4)
        + b"".join(bytes([0, 1, 1, n]) for n in range(11))
        + bytes(3)
    )
    second = b"IT\x20\0\0\0\xf5\0" + bytes(4) + bytes([0, 1, 1, 11]) + bytes(3)
    assert reply == b"".join(packet + bytes([sum(packet) % 256]) for packet in (first, second))


@pytest.mark.parametrize(("before", "after"), [(4, 0), (0, 4)])
def test_accuracy_is_found_whichever_side_has_spare_zeros(before, after):
    body = bytes(4) + b"V\0\0\0" + bytes(before) + struct.pack(">HH", 500, 100) + bytes(after)
    fields = lines(instrument().send(dtpdia(2, body)))[0]["fields"]
    assert (fields["errorProbability"], fields["relativeError"]) == (0.05, 0.01)


@pytest.mark.parametrize("little", [False, True])
@pytest.mark.parametrize("mark", [bytes(4), b"V\0\0\0", b"mmHg\0\0\0\0"])
@pytest.mark.parametrize("kind", range(4))
def test_an_accuracy_of_zero_is_passed_on(kind, mark, little):
    body = bytes(4) + mark + bytes(4 if kind else 8)
    core = instrument().send(dtpdia(kind, body, little=little))
    fields = lines(core)[0]["fields"]
    assert (fields["errorProbability"], fields["relativeError"]) == (0, 0)
    assert core.encode("dtpdia") == [dtpdia(kind, body)]


@pytest.mark.parametrize(("kind", "zeros"), [(0, 0), (0, 4), (0, 12), (1, 0), (1, 8), (3, 12)])
def test_other_zeros_after_a_mark_are_its_padding(kind, zeros):
    core = instrument().send(dtpdia(kind, bytes(4) + b"V\0\0\0" + bytes(zeros)))
    assert "relativeError" not in lines(core)[0]["fields"]


def states(core):
    notices = core.notebook.take_notices()
    return [n.details for n in notices if n.event.startswith("device state")]


def test_a_device_state_is_kept_and_logged_when_it_changes():
    fine, faulty = dtpdia(15, bytes(4)), dtpdia(15, hexadecimal("dead0001 000000ff"), little=True)
    core, key = instrument().send(fine, fine, integer(1), faulty, faulty), "10.0.0.1#1/2/3"
    assert states(core) == [
        {"meter": key, "state": "00000000"},
        {"meter": key, "state": "dead0001000000ff", "before": "00000000"},
    ]
    assert (core.meter(key).device_state, len(core.records)) == ("dead0001000000ff", 1)
    core.intake.receive([("10.0.0.1", 1)], [fine], core.now)
    assert core.fleet.take_changes().meters[who(key)].device_state == "00000000"


def test_a_device_state_that_flaps_cannot_fill_the_log():
    core = instrument().send(*(dtpdia(15, (n % 2).to_bytes(4)) for n in range(1000)))
    assert len(states(core)) <= 3
    core.send(dtpdia(15, b"\0\0\0\7"), after=600_000)
    (latest,) = states(core)
    assert (latest["state"], latest["muted_before"] >= 997) == ("00000007", True)


@pytest.mark.parametrize("source", [(0, 0, 0), (255, 255, 255)])
def test_the_packets_of_the_identification_procedure_make_no_meter(source):
    core = instrument().send(dtpdia(15, bytes(4) + b"\0\1\2\3", source))
    assert (core.fleet.meters, core.ledger.dropped) == ({}, {})


def test_only_a_reading_starts_a_sources_counter_and_that_is_stored():
    core = instrument().send(*[dtpdia(14, b"v1.0\0\0\0\0"), dtpdia(15, bytes(4))] * 3)
    counter = core.meter("10.0.0.1#1/2/3").counter
    assert not counter.has_counted
    core.intake.receive([("10.0.0.1", 1)], [integer(1) + integer(2)], core.now)
    assert (counter.has_counted, counter.has_moved) == (True, False)
    assert core.fleet.take_changes().meters[who("10.0.0.1#1/2/3")].counter == counter.state


def test_a_stream_is_asked_for_all_its_sources_unless_each_has_sent_a_reading_on_it():
    core = instrument([Rule(Prefix.parse("10.0.0.1"), source=f"1/2/{n}") for n in (3, 4)])
    request = hexadecimal("4954 20 000000 f6 00 00000000 00010203 00010204 000000 c0")

    def prompt(port=1, since=START, now=None):
        return core.intake.prompt(("10.0.0.1", port), since, now or core.now)

    core.send(integer(1), dtpdia(14, b"v1.0\0\0\0\0", (1, 2, 4)), dtpdia(15, bytes(4), (1, 2, 4)))
    assert prompt() == request
    core.send(integer(1, source=(1, 2, 4)))
    assert prompt() == b""
    assert prompt(port=2) == prompt(since=core.now) == prompt(since=1, now=2) == request


def test_a_silent_stream_with_no_source_to_ask_for_gets_one_hint():
    core = instrument()
    assert [core.intake.prompt((f"10.0.0.{n}", 1), START, START) for n in (1, 2)] == [b"", b""]
    (notice,) = core.notebook.take_notices()
    assert "name its sources under meters" in notice.event


def test_a_source_that_has_only_described_itself_makes_room():
    core = instrument(limits={"meters": 1})
    core.send(*[dtpdia(14, b"v1.0\0\0\0\0"), dtpdia(15, bytes(4))] * 3)
    core.send(integer(1, source=(1, 2, 4)), integer(1, source=(1, 2, 5)))
    assert (keys(core.fleet.meters), core.ledger.dropped) == (
        ["10.0.0.1#1/2/4"],
        {"meter_limit": 1},
    )


def test_each_different_change_of_a_device_state_is_logged():
    core = instrument().send(*(dtpdia(15, n.to_bytes(4)) for n in (0, 1, 2, 0)))
    assert [int(each["state"]) for each in states(core)] == [0, 1, 2, 0]


def test_each_port_of_an_address_is_asked_for_its_own_sources():
    rules = [Rule(Prefix.parse("10.0.0.1"), port, f"1/2/{port}") for port in (3, 4)]
    request = instrument(rules, by_port=True).intake.prompt(("10.0.0.1", 4), START, START)
    assert request[12:-4] == bytes([0, 1, 2, 4])


@pytest.mark.parametrize(
    ("item", "expected"),
    [
        ({"source": "1/2/3", "name": "boiler"}, 1),
        ({"name": "rig"}, 2),
        ({"source": "1/2/3"}, 3),
    ],
)
def test_only_a_name_makes_one_source_of_two_addresses(item, expected):
    core = instrument([Rule(Prefix.parse("10.0.0.0/8"), **item)]).send(integer(1, NOW))
    core.send(integer(1, NOW), address="10.0.0.2").send(integer(2, NOW), address="10.0.0.3")
    assert len(core.records) == expected


def test_a_route_that_lags_undoes_no_correction():
    rule = Rule(Prefix.parse("10.0.0.0/8"), source="1/2/3", name="boiler")
    packets = [integer(1, NOW), integer(2, NOW), *(integer(n, NOW + n) for n in range(1, 500))]
    core = instrument([rule], corrections=True).send(*packets).send(*packets, address="10.0.0.2")
    assert len(core.records) == len(packets)
    assert lines(core.send(integer(1, NOW)))[-1]["fields"]["correction"]


@pytest.mark.parametrize("device_info", [0, 7, 255])
def test_neither_devinfo_nor_a_timestamp_under_the_t_flag_changes_a_reading(device_info):
    packet = hexadecimal(f"4954 20 010203 24 {device_info:02x} 0000092e 123456")
    packet += bytes([sum(packet) % 256])
    first, second = lines(instrument().send(packet, packet))
    assert first["readings"] == second["readings"] == {"value": {"value": 23.5}}
    assert "observed" not in first
