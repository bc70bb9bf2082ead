import io
import json
import struct

import cbor2
import pytest

from mediator.config.profiles import built_in_profiles
from mediator.model.elements import Element, Profile
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.outputs.formats import FORMATS
from tests.support.core import Core
from tests.support.messages import IRIS, IRIS_FIELDS, data, hexadecimal, in_dialect, template


def core_with(*elements, name="cellar", profile=None):
    profile = profile or Profile("own", {(e.enterprise, e.number): e for e in elements})
    return Core([Rule(Prefix.parse("10.0.0.1"), name=name, domain=17, profile=profile)])


def iris():
    return core_with(profile=built_in_profiles()["tinyos-iris"])


def lines(core, name="json", **options):
    return [
        json.loads(packet, parse_constant=pytest.fail) for packet in core.encode(name, **options)
    ]


def test_a_json_line_has_values_as_sent_and_calibrated_readings():
    assert lines(iris().send(*IRIS)) == [
        {
            "id": "000000000007-0",
            "time": "2027-01-15T08:00:00.020Z",
            "meter": "cellar",
            "address": "10.0.0.1",
            "observationDomainId": 17,
            "templateId": 256,
            "fields": {"temperature": 501, "sound": 300, "nodeTime": 2048, "nodeId": 1024},
            "readings": {
                "temperature": {"value": 24.11, "unit": "Cel"},
                "sound": {"value": 300},
                "nodeTime": {"value": 2.0, "unit": "s"},
            },
        }
    ]


def test_the_example_of_rfc_7373_is_reproduced():
    numbers = (
        (152, 8),
        (153, 8),
        (1, 4),
        (2, 4),
        (27, 16),
        (28, 16),
        (7, 2),
        (11, 2),
        (4, 1),
        (6, 2),
        (136, 1),
    )
    prefix = hexadecimal("20010db8 000c1337 00000000 000000")
    record = struct.pack("!QQII", 1352140261135, 1352140262880, 195383, 88)
    record += prefix + b"\2" + prefix + b"\3" + struct.pack("!HHBHB", 80, 32991, 6, 19, 3)
    (line,) = lines(Core().send(template([(0, *each) for each in numbers]), data(1, record)))
    assert list(line["fields"].values()) == [
        "2012-11-05T18:31:01.135", "2012-11-05T18:31:02.880", 195383, 88,
        "2001:db8:c:1337::2", "2001:db8:c:1337::3", 80, 32991, "tcp", 19, 3,
    ]  # fmt: skip
    assert list(line["fields"])[::5] == [
        "flowStartMilliseconds",
        "destinationIPv6Address",
        "flowEndReason",
    ]


@pytest.mark.parametrize(
    ("kind", "octets", "value"),
    [
        ("octetArray", "00ff", "00ff"),
        ("unsigned64", "ffffffffffffffff", 2**64 - 1),
        ("unsigned32", "010000", 65536),
        ("unsigned8", "0001", "0001"),
        ("signed64", "fffe", -2),
        ("float32", "41b8cccd", 23.1),
        ("float32", "7f7fffff", 3.4028234663852886e38),
        ("float64", "41b8cccd", 23.1),
        ("float64", "3ff8000000000000", 1.5),
        ("float32", "7fc00000", "NaN"),
        ("float32", "7f800000", "+inf"),
        ("float64", "fff0000000000000", "-inf"),
        ("boolean", "01", True),
        ("boolean", "02", False),
        ("boolean", "00", "00"),
        ("macAddress", "00005e0053af", "00:00:5e:00:53:af"),
        ("string", "c3a90a220000", 'é\n"'),
        ("string", "61ff62", "a\ufffdb"),
        ("dateTimeSeconds", "6553f100", "2023-11-14T22:13:20"),
        ("dateTimeMilliseconds", "ffffffffffffffff", "ffffffffffffffff"),
        ("dateTimeMicroseconds", "e8fe6f80800007ff", "2023-11-14T22:13:20.500000"),
        ("dateTimeNanoseconds", "e8fe6f8000000005", "2023-11-14T22:13:20.000000001"),
        ("dateTimeNanoseconds", "0000000100000000", "2036-02-07T06:28:17.000000000"),
        ("ipv4Address", "c0000201", "192.0.2.1"),
        ("ipv6Address", "00000000000000000000ffffc0000201", "::ffff:192.0.2.1"),
    ],
)
def test_each_type_has_its_text_form(kind, octets, value):
    record = hexadecimal(octets)
    core = core_with(Element(9, 1, "x", kind)).send(
        template([(9, 1, len(record))]), data(1, record)
    )
    assert lines(core)[0]["fields"] == {"x": value}
    assert len(lines(core, "senml+json")) == 1


def test_unknown_elements_are_hex_and_repeated_ones_are_arrays():
    fields = (IRIS_FIELDS[0], (32473, 9, 2), IRIS_FIELDS[0], IRIS_FIELDS[0])
    core = iris().send(*in_dialect("tinyos", fields, struct.pack("!4H", 501, 255, 0, 501)))
    (line,) = lines(core)
    assert line["fields"] == {"temperature": [501, 0, 501], "32473/9": "00ff"}
    warm = {"value": 24.11, "unit": "Cel"}
    assert line["readings"] == {"temperature": [warm, None, warm]}
    assert lines(core, "senml+json")[0][1:] == [
        {"n": "32473/9", "vd": "AP8"},
        {"n": "temperature.2.raw", "v": 0},
        {"n": "temperature.3", "u": "Cel", "v": 24.11},
    ]


def test_structured_data_is_shown_as_unknown():
    core = Core().send(template([(0, 291, 4)]), data(1))
    assert lines(core)[0]["fields"] == {"0/291": "00000001"}


def test_a_value_without_a_calibration_result_costs_only_its_reading():
    (line,) = lines(iris().send(*in_dialect("tinyos", IRIS_FIELDS[:1], b"\0\0")))
    assert (line["fields"], line["readings"]) == ({"temperature": 0}, {})


def test_a_senml_pack_is_the_same_in_json_and_cbor():
    core = iris().send(*IRIS)
    assert lines(core, "senml+json")[0][::3] == [
        {"bn": "cellar:", "bt": 1800000000.02, "n": "temperature", "u": "Cel", "v": 24.11},
        {"n": "nodeId", "v": 1024},
    ]
    first = {-2: "cellar:", -3: 1800000000.02, 0: "temperature", 1: "Cel", 2: 24.11}
    assert cbor2.loads(core.encode("senml+cbor")[0])[0] == first


def test_bver_is_26_exactly_when_a_pack_uses_a_secondary_unit():
    core = core_with(Element(32473, 1, "energy", "unsigned32", unit="kWh", range=(0, 5)))
    core.send(template(), data(2), data(9))
    used, unused = (pack[0] for pack in lines(core, "senml+json"))
    converted = lines(core, "senml+json", secondary_units="convert")[0][0]
    assert (used["bver"], used["u"], used["v"], "bver" in unused) == (26, "kWh", 2, False)
    assert (converted["u"], converted["v"], "bver" in converted) == ("J", 7_200_000, False)


@pytest.mark.parametrize(
    ("name", "address", "expected"),
    [
        ("Küche 1", "10.0.0.1", "K_c3bcche_201:"),
        ("", "::1", "meter:::1:"),
        ("", "fe80::1%r", "fe80::1_25r:"),
    ],
)
def test_senml_names_are_valid_whatever_the_meter_is_called(name, address, expected):
    core = core_with(name=name).send(template(), data(1), address=address)
    assert lines(core, "senml+json")[0][0]["bn"] == expected


def test_senml_takes_the_time_of_observation_from_the_record():
    core = Core().send(template([(0, 322, 4)]), data(1, (1790000000).to_bytes(4)), data(2))
    assert [pack[0]["bt"] for pack in lines(core, "senml+json")] == [1790000000, 1800000000.03]


@pytest.mark.parametrize("name", ["ipfix", "json", "senml+cbor"])
def test_a_torn_last_message_is_told_from_the_whole_ones(name):
    packets = Core().send(template(), data(1), data(2)).encode(name)
    whole = b"".join(packets)
    for extra in (0, 1, len(packets[-1]) - 1):
        assert FORMATS[name].whole_length(io.BytesIO(whole + packets[-1][:extra])) == len(whole)
