"""SenML as devices send it."""

import json

import cbor2
import pytest
from cbor2 import CBORTag

from tests.support.messages import hexadecimal

FORMS = {
    "octets": bytes,
    "hex": bytes.hex,
    "RIOT's line": lambda p: f"CBOR (9 B): {p.hex().upper()}",
}


def values(lines):
    return [(line["n"], line.get("v")) for line in lines]


@pytest.mark.parametrize("write", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(
    ("pack", "value"),
    [
        ("81 a2 006161 02 c48221196ab3", 273.15),  # RFC 8949 section 3.4.4
        ("81 a2 006161 02 c5822003", 1.5),
        ("81 a2 006161 02 c4820203", 300),
        ("81 a3 006161 24 c4822001 02 c4822002", 0.3),
        ("81 a3 006161 24 f93e00 02 c4822001", 1.6),
        ("9f a2 006161 02 05 ff", 5),
        ("9f bf 02 05 00 7f6161ff ff ff", 5),
        ("d9d9f7 81 a2 006161 02 f93e00", 1.5),
    ],
)
def test_cbor_numbers_and_lengths_of_every_form_are_read(decode, write, pack, value):
    status, lines, errors = decode(write(hexadecimal(pack)))
    assert (status, values(lines), errors) == (0, [("a", value)], "")


@pytest.mark.parametrize("tag", [4, 5])
@pytest.mark.parametrize("content", [[400 * 4, 1], [2**62, 1], [1], "x", [1.5, 1], [0, "x"]])
def test_a_senseless_fraction_costs_only_its_pack(decode, tag, content):
    packs = [{0: "a", 2: CBORTag(tag, content)}], [{0: "b", 2: 1}]
    status, lines, errors = decode(b"".join(map(cbor2.dumps, packs)))
    assert (status, values(lines), "pack 1" in errors) == (1, [("b", 1)], True)


def test_riots_device_names_are_read_with_a_word(decode):
    records = {0: "LED(red)", 4: False}, {0: "hdc1000", 1: "Cel", 2: CBORTag(4, [-2, 2350])}
    status, lines, errors = decode((b"\x9f" + b"".join(map(cbor2.dumps, records)) + b"\xff") * 2)
    assert (status, values(lines)) == (0, [("LED(red)", None), ("hdc1000", 23.5)] * 2)
    assert errors.count("names such as 'LED(red)'") == 1


@pytest.mark.parametrize(
    "cut", ["81a200616102", "82a20061610201", "9fa20061610201", "81a200616102fa41"]
)
def test_a_hex_line_that_is_cut_short_takes_nothing_from_the_next(decode, cut):
    status, lines, errors = decode(f"{cut}\nboot\n81a20061620202\n")
    assert (status, values(lines)) == (1, [("b", 2)])
    assert "pack 1: it is damaged" in errors and "line 2: 'boot' is not hex" in errors


def test_lwm2m_paths_and_object_links_are_read(decode):
    text = '[{"bn":"/3303/0/","bt":1700000000,"n":"5700","v":21.5},{"n":"5750","vlo":"66:0"}]'
    pack = [{-2: "/3303/0/", -3: 1700000000, 0: "5700", 2: 21.5}, {0: "5750", "vlo": "66:0"}]
    expected = [
        {"n": "/3303/0/5700", "t": 1700000000, "v": 21.5},
        {"n": "/3303/0/5750", "t": 1700000000, "vlo": "66:0"},
    ]
    assert decode(text) == decode(cbor2.dumps(pack)) == (0, expected, "")
    assert decode(text, "--table")[1][2].split()[1:] == ["/3303/0/5750", "66:0"]


@pytest.mark.parametrize(("text", "encoding"), [("21 °C", "cp1252"), ("температура", "cp1251")])
def test_another_encoding_is_named_and_costs_only_its_pack(decode, text, encoding):
    packs = f'[{{"n":"a","vs":"{text}"}}]\n[{{"n":"b","v":1}}]'
    status, lines, errors = decode(packs.encode(encoding))
    assert (status, values(lines), "save the file as UTF-8" in errors) == (1, [("b", 1)], True)
    for sound in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"):
        assert decode(packs.encode(sound))[1][0]["vs"] == text


def test_a_long_pack_is_given_as_it_is_read_and_its_fault_says_so(decode):
    pack = [{"n": "a", "v": n} for n in range(3000)]
    assert [line["v"] for line in decode(json.dumps(pack, indent=2))[1]] == [*range(3000)]
    status, lines, errors = decode(json.dumps([*pack, {"n": "a"}, *pack]))
    assert (status, len(lines), "only its first 3000 records" in errors) == (1, 3000, True)
