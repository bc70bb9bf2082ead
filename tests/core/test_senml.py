"""SenML in, and all that readings which name themselves get."""

import json
import struct

import cbor2
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.config.mistakes import ConfigError
from mediator.outputs.formats import FORMATS
from tests.support.core import START, Core
from tests.support.head_end import Gateway, HeadEnd, configured
from tests.support.heat_meter import HEAT, HEAT_TEMPLATE, heat, typed
from tests.support.ipfix import Session
from tests.support.meters import who
from tests.support.site import readings_messages

NOW = START // 1000
DEVICE = "urn:dev:ow:10e2073a01080063"


def pack(*records):
    return json.dumps(records).encode()


def gateway(tmp_path, **config):
    return Gateway(tmp_path, protocol="senml", **config)


def values(core):
    """Return each record's meter, and its readings with their units."""
    return [
        (line["meter"], {name: tuple(each.values()) for name, each in line["readings"].items()})
        for line in map(json.loads, core.encode("json"))
    ]


@pytest.fixture
def core():
    return Core(protocol="senml")


def test_base_fields_are_resolved_and_readings_of_one_time_are_one_record(core):
    first = {
        "bn": DEVICE + ":",
        "bt": NOW - 60,
        "bu": "A",
        "bv": 1,
        "n": "voltage",
        "u": "V",
        "v": 119,
    }
    core.send(pack(first, {"n": "current", "t": -5, "v": 0.25}, {"n": "current", "v": 0.5}))
    assert values(core) == [
        (f"senml:{DEVICE}", {"current": (1.25, "A")}),
        (f"senml:{DEVICE}", {"current": (1.5, "A"), "voltage": (120, "V")}),
    ]
    stamps = [int(each.split()[-1]) // 10**9 for each in core.encode("influx")]
    assert stamps == [NOW - 65, NOW - 60]


def test_no_time_is_the_arrival_and_a_small_one_is_relative_to_it(core):
    core.send(pack({"n": "a", "v": 1}, {"n": "a", "v": 2, "t": -1.5}))
    assert [int(each.split()[-1]) // 10**6 for each in core.encode("influx")] == [
        core.now - 1500,
        core.now,
    ]


def test_cbor_with_a_decimal_fraction_and_riots_names(core):
    record = b"\xa2\x00\x68LED(red)\x02\xc4\x82\x21\x19\x09\x29"  # 2345 / 100
    core.send(b"\x9f" + record + b"\xff", cbor2.dumps([{-2: "a:", 0: "d", 8: b"\1\2"}]))
    assert values(core) == [("10.0.0.1", {"LED(red)": (23.45,)}), ("senml:a", {})]
    assert json.loads(core.encode("senml+json")[1])[0]["vd"] == "AQI"


def test_booleans_are_readings_text_is_a_field_and_a_sum_is_a_counter(core):
    core.send(
        pack({"n": "open", "vb": True}, {"n": "state", "vs": "a\nb"}, {"n": "p", "v": 2, "s": 9})
    )
    assert values(core) == [("10.0.0.1", {"open": (1,), "p": (2,), "p.sum": (9,)})]
    assert json.loads(*core.encode("json"))["fields"]["state"] == "a\nb"


def test_the_meter_is_the_credential_then_the_base_name_then_the_address(core):
    core.send(
        pack({"bn": "a:", "n": "t", "v": 1}, {"bn": "b/", "n": "t", "v": 2}), address="id:hub"
    )
    core.send(pack({"bn": "a:", "n": "t", "v": 3}, {"bn": "b/", "n": "t", "v": 4}))
    core.send(pack({"bn": "/3303/0/", "n": "5700", "v": 5}))
    assert values(core) == [
        ("id:hub", {"b/t": (2,), "t": (1,)}),
        ("senml:a", {"t": (3,)}),
        ("senml:b", {"t": (4,)}),
        ("10.0.0.1", {"/3303/0/5700": (5,)}),
    ]


def test_a_reading_without_a_name_goes_by_its_unit_and_a_second_unit_is_another_reading(core):
    core.send(pack({"bn": DEVICE, "u": "%RH", "v": 20}, {"u": "lon", "v": 24.3}))
    core.send(*(pack({"n": "t", "u": unit, "v": 1}) for unit in ("Cel", "K", "Cel")))
    assert [readings for _, readings in values(core)] == [
        {"%RH": (20, "%RH"), "lon": (24.3, "lon")},
        {"t": (1, "Cel")},
        {"t_K": (1, "K")},
        {"t": (1, "Cel")},
    ]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (pack({"n": "a", "v": 1, "bver": 42}), "version 42 needs unassigned feature 5"),
        (pack({"n": "a", "v": 1}, {"n": "b", "v": 1, "key_": 1}), "must-understand field 'key_'"),
        (pack({"n": "a", "v": 1}, {"n": "b", "v": "1"}), "record 2: v has the wrong type"),
        (pack({"n": "a b", "v": 1}), "not a valid name"),
        (b'[{"n":"a","v":NaN}]', "not a finite number"),
        (b'[{"n":"a","v":' + b"9" * 5000 + b"}]", "too many digits"),
        (b'[{"n":"a","v":1}', "JSON is not valid"),
        (b'{"n":"a","v":1}', "array of objects"),
        (b"", "array of objects"),
        (b"[" * 50_000, "nested too deeply"),
        (b"[" + b"{}," * 10_000 + b"{}]", "may have 10000 records"),
        (b"\x81" * 5000, "nested too deeply"),
        (b"\x81\xa1\x00\x7b" + b"\xff" * 8, "cut short"),
        (b"\x9b" + b"\xff" * 8, "cut short"),
        (b"\x81\xa1\x02\xc4\x82\x1a\x7f\xff\xff\xff\x01", "decimal fraction is out of range"),
        (b"\x81\xa1\x02\xd8\x23\x61a", "no use for tag 35"),
        (b"\x80\x80", "octets follow"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_pack_that_is_refused_leaves_nothing_and_says_why(core, body, cause):
    core.send(body)
    assert cause in core.ledger.refusal_cause
    assert not (core.entries or core.fleet.meters)


def test_secondary_units_are_a_feature_that_we_have(core):
    assert values(core.send(pack({"bver": 26, "n": "e", "u": "kWh", "v": 1}))) == [
        ("10.0.0.1", {"e": (1, "kWh")})
    ]


def test_a_dated_pack_that_comes_again_is_no_second_reading(core):
    dated, plain = pack({"n": "a", "v": 1, "t": NOW}), pack({"n": "a", "v": 2})
    core.send(dated, dated, plain, plain)
    assert [readings["a"] for _, readings in values(core)] == [(1,), (2,), (2,)]


def test_names_past_the_limit_are_left_out_and_cost_nothing_else():
    core = Core(protocol="senml", limits={"readings_per_meter": 2})
    core.send(
        pack(*({"n": name, "v": 1} for name in "abc")), pack({"n": "d", "v": 2}, {"n": "a", "v": 3})
    )
    core.send(pack({"n": "c", "v": 4}), address="10.0.0.2")
    assert [readings for _, readings in values(core)] == [
        {"a": (1,), "b": (1,)},
        {"a": (3,)},
        {"c": (4,)},
    ]
    assert core.losses["name_limit"].messages == 2


def test_a_forgotten_meters_backlog_keeps_its_names_until_their_room_is_needed():
    core = Core(protocol="senml", limits={"templates_total": 1500})
    core.send(pack({"n": "a", "v": 1})).fleet.forget(who("10.0.0.1"))
    assert values(core) == [("10.0.0.1", {"a": (1,)})]
    core.send(pack({"n": "b", "v": 2}), address="10.0.0.2")
    assert values(core)[-1] == ("10.0.0.2", {"b": (2,)})


def test_ipfix_describes_each_name_and_a_new_one_needs_no_new_session(core):
    session, packets = core.session(), []
    for name in "ab":
        core.entries.clear()
        core.send(pack({"n": "a", "v": 1}, {"n": name + "x", "v": 2.5}))
        packets += core.encode(session=session)
    collected = Session().feed(b"".join(packets))
    assert [each.values[1] for each in collected.records] == [struct.pack("!d", 2.5)] * 2
    assert {b"a", b"ax", b"bx"} <= {value for each in collected.options for value in each.values}


LWM2M = {
    "elements": [
        {
            "name": "energy",
            "sent_as": "/3305/0/5805",
            "unit": "kWh",
            "scale": 0.001,
            "total": "used",
        },
        {"name": "flow", "alarms": {"overheat": {"above": 90}}},
        {"name": "state", "type": "unsigned8", "semantics": "flags", "bits": {1: "leak"}},
    ]
}


def test_a_profile_applies_by_name_with_calibration_alarms_and_a_total_through_a_swap(tmp_path):
    old = {"match": "10.0.0.1", "name": "flat", "until": typed(NOW + 2), "tags": {"b": "A"}}
    meters = [
        {"match": "10.0.0.0/8", "profile": "own"},
        old | {"calibrate": {"flow": {"offset": 1}}},
        {"match": "10.0.0.2", "name": "flat"},
    ]
    core, head = gateway(tmp_path, profiles={"own": LWM2M}, meters=meters), HeadEnd(tmp_path)

    def report(energy, address):
        others = {"n": "flow", "u": "Cel", "v": 90}, {"n": "state", "v": 2}, {"n": "x", "v": 7}
        core.send(pack({"n": "/3305/0/5805", "v": energy}, *others), address=address, after=1400)

    for each in ((5000, "10.0.0.1"), (6000, "10.0.0.1"), (0, "10.0.0.2"), (500, "10.0.0.2")):
        report(*each)
    first, *_, last = values(core)
    own = {"energy": (5, "kWh"), "used": (5, "kWh"), "flow": (91, "Cel"), "overheat": (1,)}
    assert first == ("flat", own | {"leak": (1,), "x": (7,)})
    assert (last[0], last[1]["used"], last[1]["overheat"]) == ("flat", (6.5, "kWh"), (0,))
    head.post(core.body())
    head.restart()
    assert [each["readings"] for each in head.lines] == [each["readings"] for each in core.lines]


def test_an_ordinary_profile_applies_by_name_too(tmp_path):
    core = gateway(
        tmp_path, profiles={"heat": HEAT}, meters=[{"match": "senml:*", "profile": "heat"}]
    )
    core.send(*(pack({"bn": "m:", "n": "energy", "v": each}) for each in (100, 1, 2)))
    assert [readings["used"][0] for _, readings in values(core)] == [100, 100, 102]


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        ({"enterprise": 9, "elements": [{"name": "a"}]}, r"elements\[0\].id: this key is required"),
        ({"elements": [{"name": "a", "id": 1}]}, "type: this key is required"),
        (
            {"elements": [{"name": "a"}, {"name": "b", "sent_as": "a"}]},
            "two elements have the id a",
        ),
    ],
)
def test_a_profile_has_ids_throughout_or_not_at_all(tmp_path, profile, words):
    with pytest.raises(ConfigError, match=words):
        configured(tmp_path, {"url": "coap://", "protocol": "senml"}, profiles={"own": profile})


def test_senml_is_refused_where_nothing_delimits_a_pack(tmp_path):
    with pytest.raises(ConfigError, match="no framing for a stream"):
        configured(tmp_path, {"url": "tcp://", "protocol": "senml"})


def test_readings_in_ipfix_need_no_profile_at_the_next_gateway(tmp_path):
    meters = [{"match": "10.0.0.1", "name": "flat", "profile": "heat"}]
    first = Gateway(tmp_path, profiles={"heat": HEAT}, meters=meters).send(
        HEAT_TEMPLATE, heat(1, 5)
    )
    encoder = readings_messages(first)
    second = Core(protocol="ipfix", is_reliable=True).send(*encoder, address="10.9.9.9", after=9000)
    assert values(second) == values(first)
    (line,) = map(json.loads, second.encode("json"))
    assert line["fields"]["originalExporterIPv4Address"] == "10.0.0.1"
    assert line["observed"][:23] == first.lines[0]["time"][:23]


NUMBERS = st.floats() | st.integers(-(2**70), 2**70)
RECORDS = st.fixed_dictionaries(
    {},
    optional={
        **dict.fromkeys(
            (0, -2, 1, 3), st.text(max_size=4) | st.sampled_from(["a", "time", "meter"])
        ),
        **dict.fromkeys((2, 5, 6, -3), NUMBERS),
        4: st.booleans(),
        8: st.binary(max_size=3),
    },
)


@given(
    st.lists(st.lists(RECORDS, max_size=3).map(cbor2.dumps) | st.binary(max_size=20), max_size=5)
)
def test_whatever_is_taken_can_be_written_in_every_format(bodies):
    core = Core(protocol="senml").send(*bodies)
    for name in FORMATS:
        core.encode(name)
    assert len(core.encode("json")) == len(core.data_sets)


def test_a_value_without_a_unit_has_the_unit_of_its_name(core):
    core.send(
        pack({"n": "a", "v": 1}), pack({"n": "a", "u": "Wh", "v": 2}), pack({"n": "a", "v": 3})
    )
    assert [each for _, each in values(core)] == [{"a": (n, "Wh")} for n in (1, 2, 3)]


def test_a_number_takes_its_name_from_a_text_that_came_first(tmp_path):
    core = gateway(
        tmp_path, profiles={"own": LWM2M}, meters=[{"match": "10.0.0.1", "profile": "own"}]
    )
    core.send(*(pack({"n": "/3305/0/5805"} | each) for each in ({"vs": "NULL"}, {"v": 2000})))
    assert core.lines[0]["fields"] == {"/3305/0/5805_string": "NULL"}
    assert values(core)[1][1] == {"energy": (2, "kWh"), "used": (2, "kWh")}


@pytest.mark.parametrize(("more", "problems"), [([], 1), ([{"name": "f", "sent_as": "flow_K"}], 0)])
def test_health_says_when_a_new_unit_takes_a_reading_out_of_its_profile(tmp_path, more, problems):
    profiles = {"own": {"elements": LWM2M["elements"] + more}}
    core = gateway(tmp_path, profiles=profiles, meters=[{"match": "10.0.0.1", "profile": "own"}])
    core.send(*(pack({"n": n, "u": u, "v": 1}) for n in ("flow", "x") for u in ("Cel", "K", "Cel")))
    assert sum(core.notebook.problems.values()) == problems
    assert all("sent_as: flow_K" in each for each in core.notebook.causes.values())


def test_a_running_output_learns_the_new_names_of_a_meter_that_was_forgotten(core):
    session = core.session("json")
    core.send(pack({"n": "old", "v": 1})).encode(session=session)
    core.fleet.forget(who("10.0.0.1"))
    *_, line = core.send(pack({"n": "new", "v": 2})).encode(session=session)
    assert json.loads(line)["readings"] == {"new": {"value": 2}}


def test_a_pack_may_not_bring_a_crowd_of_meters(core):
    core.send(pack(*({"bn": f"m{n}:", "n": "a", "v": 1} for n in range(257))))
    assert (core.fleet.meters, dict(core.ledger.dropped)) == ({}, {"too_large": 1})
