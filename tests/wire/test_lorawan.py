import json

import pytest

from mediator.wire.errors import MalformedError
from mediator.wire.lorawan import read_chirpstack, read_things_stack
from tests.support.core import START
from tests.support.lorawan import ENCRYPTED, KEY, OTHER_EVENTS, UPLINKS, chirpstack, things_stack

READERS = {"chirpstack": read_chirpstack, "things-stack": read_things_stack}
both = pytest.mark.parametrize("server", READERS)


def values(server, text):
    """Return the values of a decoded payload that is given as JSON text."""
    event = UPLINKS[server](decoded="HERE").replace(b'"HERE"', text.encode())
    return {name: value for name, value, _, _ in READERS[server](event).measurements()}


def refusal(read, event):
    with pytest.raises(MalformedError) as caught:
        read(event).measurements()
    return caught.value.reason, str(caught.value)


@both
def test_an_uplink_has_its_device_counter_time_and_best_gateway(server):
    uplink = READERS[server](UPLINKS[server](7, {"t": 23.1}, START + 123))
    assert uplink.eui in ("02aabbfffe000001", "02aabbfffe000002")
    assert (uplink.counter, uplink.port, uplink.octets()) == (7, 10, b"\0\xe7")
    assert (uplink.signal, uplink.is_encrypted) == ((-97, 6.5), False)
    assert uplink.measurements() == [("t", 23.1, None, START + 123)]


def test_members_that_are_zero_may_be_absent():
    heard = [{"rssi": -80}, {"rssi": -70, "snr": -1}, {}]
    for uplink in (
        read_chirpstack(chirpstack(fCnt=None, fPort=None, data=None, rxInfo=heard)),
        read_things_stack(things_stack(0, payload=b"", f_port=None, rx_metadata=heard)),
    ):
        assert (uplink.counter, uplink.port, uplink.payload, uplink.signal) == (0, 0, "", (-80, 0))


@both
def test_other_events_are_no_uplinks(server):
    assert {READERS[server](event) for event in OTHER_EVENTS[server].values()} == {None}


@both
def test_nested_values_get_their_paths_as_names(server):
    text = (
        '{"air": {"t": 1}, "probes": [{"depth": 2}, null, 3], "open": true, "on": false, "s": "ok"}'
    )
    assert list(values(server, text).items()) == [
        ("air.t", 1),
        ("on", 0),
        ("open", 1),
        ("probes.0.depth", 2),
        ("probes.2", 3),
        ("s", "ok"),
    ]
    kinds = map(type, values(server, '{"a": 1, "b": 1.0, "c": true}').values())
    assert list(kinds) == [float, float, bool]


@both
def test_what_is_no_number_or_no_text_costs_no_other_value(server):
    text = (
        f'{{"a": NaN, "b": -Infinity, "c": 1e999, "d": {"9" * 5000}, "\\ud800": "\\udc00", "e": 1}}'
    )
    assert values(server, text) == {"e": 1, "\ufffd": "\ufffd"}


def test_the_normalized_payload_only_stands_in_for_the_decoded_one():
    normalized = [
        {"soil": {"depth": 10}, "air": {"temperature": 23.1}},
        {"soil": {"depth": 30}},
        {"time": "2027-01-15T07:00:00Z", "soil": {"depth": 10}},
    ]
    assert read_things_stack(things_stack(normalized_payload=normalized)).measurements() == [
        ("soil.depth", 10, "cm", START),
        ("air.temperature", 23.1, "Cel", START),
        ("1.soil.depth", 30, "cm", START),
        ("soil.depth", 10, "cm", START - 3_600_000),
    ]
    uplink = read_things_stack(things_stack(decoded={"t": 1}, normalized_payload=normalized))
    assert uplink.measurements() == [("t", 1, None, START)]


@pytest.mark.parametrize("time", [None, 5, "soon", "0001-01-01T00:00:00Z", "2027-01-15T08:00:00"])
def test_a_time_that_is_no_date_is_left_out(time):
    assert read_chirpstack(chirpstack(time=time)).date is None
    assert read_things_stack(things_stack(received_at=time)).date == START + 210


@both
@pytest.mark.parametrize(
    ("event", "reason"),
    [
        (b"", "bad_json"),
        (b'\n{"a": ', "bad_json"),
        (b"\xff\xfe{}", "bad_json"),
        (b"[" * 200_000, "too_deep"),
        (b" " * 300_000, "too_large"),
        (b"[]", "invalid_event"),
        (b'{"devEUI": "AgKqu//+AAE="}', "invalid_event"),
        (b"\n$7c1f0e52-3b6a-4d19-9a40-5e2d8c7b1a03\x1a\x12B\x1002aabbfffe0000018\7", "protobuf"),
        (bytes.fromhex("0a060a046261726e1a021807"), "protobuf"),
    ],
    ids=lambda each: each[:12],
)
def test_what_is_no_event_is_refused_with_its_reason(server, event, reason):
    found, cause = refusal(READERS[server], event)
    assert found == reason and (reason != "protobuf" or "to JSON" in cause)


@both
@pytest.mark.parametrize(
    ("decoded", "reason", "words"),
    [
        ({"a": json.loads("[" * 16 + "]" * 16)}, "too_deep", "more than 16 deep"),
        ({"a": [0] * 1025}, "too_large", "more than 1024 values"),
        ({"a" * 1025: 1}, "too_large", "more than 1024 characters"),
    ],
)
def test_a_decoded_payload_has_bounds(server, decoded, reason, words):
    found, cause = refusal(READERS[server], UPLINKS[server](decoded=decoded))
    assert found == reason and words in cause


@pytest.mark.parametrize("counter", [-1, 2**32, 1.5, KEY, float("nan"), [1]])
def test_a_counter_that_is_none_is_refused_and_not_quoted(counter):
    assert refusal(read_chirpstack, chirpstack(fCnt=counter)) == (
        "invalid_event",
        "fCnt is not a whole number of 32 bits",
    )


def test_the_other_servers_event_names_the_protocol_to_set():
    assert "set protocol: things-stack" in refusal(read_chirpstack, things_stack())[1]
    assert "set protocol: chirpstack" in refusal(read_things_stack, chirpstack())[1]


@both
def test_an_encrypted_payload_is_known(server):
    assert READERS[server](UPLINKS[server](**ENCRYPTED[server])).is_encrypted
