import gzip
import json
import struct
import subprocess
import time

import cbor2
import pytest

from tests.support.captures import ip_packet, numbers, pcap
from tests.support.messages import COUNT, IRIS, data, dtpdia, hexadecimal, in_dialect, template
from tests.support.tools import SHARED, cli, output_of


def capture(address="fd00::17", **options):
    return pcap([ip_packet(address, 4739, m) for m in (data(1), template(), data(2))], **options)


@pytest.mark.parametrize("link_type", [1, 101, 113, 276])
@pytest.mark.parametrize(("address", "order"), [("fd00::17", "<"), ("10.0.0.1", ">")])
def test_a_capture_gives_records_with_their_addresses_and_times(decode, link_type, address, order):
    status, lines, _ = decode(capture(address, link_type=link_type, order=order))
    assert (status, numbers(lines), lines[0]["address"]) == (0, [1, 2], address)
    assert [line["time"] for line in lines] == [
        "2023-11-14T22:13:20.250Z",
        "2023-11-14T22:13:22.250Z",
    ]


@pytest.mark.needs("editcap", "mergecap")
@pytest.mark.parametrize("kind", ["pcapng", "nsecpcap"])
def test_files_written_by_wireshark_are_read(decode, tmp_path, kind):
    (tmp_path / "a").write_bytes(capture())
    (tmp_path / "b").write_bytes(capture("10.0.0.1", link_type=1 if kind == "pcapng" else 101))
    output_of("editcap", "-F", "nsecpcap", tmp_path / "a", tmp_path / "nano")
    output_of("mergecap", "-F", kind, "-w", tmp_path / "both", tmp_path / "nano", tmp_path / "b")
    status, lines, _ = decode(gzip.compress((tmp_path / "both").read_bytes()))
    assert (status, sorted(numbers(lines))) == (0, [1, 1, 2, 2])
    assert {line["time"][17:] for line in lines} == {"20.250Z", "22.250Z"}
    assert decode((tmp_path / "both").read_bytes()[:-9])[0] == 1


def test_other_traffic_is_passed_over_and_tcp_is_put_in_order(decode):
    stream = template() + data(1) + data(2)
    segments = [
        (99, 2, b""),
        (110, 16, stream[10:]),
        (100, 16, stream[:12]),
        (100, 16, stream[:12]),
    ]
    packets = [
        ip_packet("10.0.0.1", 4739, payload, tcp=(at, flags)) for at, flags, payload in segments
    ]
    packets += [
        ip_packet("10.0.0.1", 53, b"junk"),
        ip_packet("10.0.0.2", 3489, dtpdia(1, bytes(4))),
    ]
    status, lines, _ = decode(pcap(packets))
    assert (status, numbers(lines[:2]), lines[2]["meter"]) == (0, [1, 2], "10.0.0.2#1/2/3")
    assert numbers(decode(pcap([ip_packet("10.0.0.1", 1234, stream)]))[1]) == [1, 2]


def test_a_damaged_capture_gives_what_was_readable_then_the_cause(decode):
    status, lines, errors = decode(capture()[:-3])
    assert (status, numbers(lines), "the file ends inside a packet" in errors) == (1, [1], True)


def dump(octets, width, gap):
    return "\n".join(
        f"{at:0{width}x}{gap}{octets[at : at + 16].hex(' ', -2 if ':' in gap else 1):47}   ab.cd"
        for at in range(0, len(octets), 16)
    )


PASTES = {
    "plain": bytes.hex,
    "upper case with spaces": lambda m: "  " + m.hex(" ").upper() + "\r",
    "colons and a comment": lambda m: m.hex(":") + "  # from the mote\n",
    "one prefix": lambda m: "0x" + m.hex(),
    "C array": lambda m: "{" + ", ".join(map(hex, m)) + "}; // C",
    "escapes": lambda m: 'b"' + "".join(f"\\x{octet:02x}" for octet in m) + '"',
    "with an address": lambda m: "fd00::17 " + m.hex(),
    "with a name": lambda m: "id:mote1 " + m.hex(),
    "wrapped": lambda m: m[:30].hex() + "\n" + m[30:].hex(),
    "wireshark": lambda m: dump(m, 4, "   "),
    "xxd": lambda m: dump(m, 8, ": "),
}


@pytest.mark.parametrize("write", PASTES.values(), ids=PASTES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_hex_is_read_as_people_paste_it(decode, write, encoding):
    status, (line,), _ = decode(
        "\n".join(map(write, IRIS)).encode(encoding), "--profile", "tinyos-iris"
    )
    assert (status, line["readings"]["temperature"]) == (0, {"value": 24.11, "unit": "Cel"})


def test_a_bad_line_costs_only_itself(decode):
    status, lines, errors = decode(f"{template().hex()}\nhello\n080\n0802\n{data(1).hex()}")
    assert (status, numbers(lines)) == (1, [1])
    assert all(
        text in errors
        for text in ("line 2: 'hello' is not hex", "line 3", "line 4: message dropped")
    )


def test_the_raw_octets_of_a_serial_line_are_read_and_other_files_are_named_unknown(decode):
    assert numbers(decode(template() + data(1))[1]) == [1]
    assert "none of the known kinds" in decode(b"\xff" * 99)[2]


def test_a_table_and_standard_input():
    result = cli(
        "decode", "-", "--table", "--profile", "tinyos-iris", input="\n".join(m.hex() for m in IRIS)
    )
    assert result.stdout.split()[0] == "TIME" and "temperature=24.11 Cel" in result.stdout


def test_explain_shows_each_field_with_the_dialect_or_the_offset_of_the_fault(decode):
    text = "\n".join(
        m.hex()
        for m in (
            *IRIS,
            template()[:3] + b"\2\x63" + template()[5:],
            dtpdia(1, b"\0\0\0\5", timestamp=0),
        )
    )
    status, lines, _ = decode(text, "--explain", "--profile", "tinyos-iris")
    lines = [" ".join(line.split()) for line in lines]
    assert status == 1
    for expected in (
        "0 04 27 E1 0, E2 0, SetID Lookup 1 (template), Length 39",
        "a template message, dialect tinyos",
        "7 80 a0 00 02 f0 aa 00 aa field 4037673130/160[2] temperature",
        "3 01 f5 record 1: temperature = 501 (24.11 Cel)",
        "rejected at offset 4 (truncated_set): Set 2 has Length 99, where 2 to 12 would fit",
        "8 00 00 00 05 value 0.5",
    ):
        assert expected in lines


def ipfix(*sets, domain=1):
    body = b"".join(
        struct.pack("!HH", set_id, 4 + len(content)) + content for set_id, content in sets
    )
    return struct.pack("!HHIII", 10, 16 + len(body), 1700000000, 0, domain) + body


# The template of RFC 5610's example, with the Field Count of erratum 4731.
TYPES = (3, hexadecimal("0101 0005 0002 015a0004 012f0002 01530001 01580001 0155ffff"))
LAYOUT = (2, hexadecimal("0100 0002 800e0001 00007ed9 0052ffff"))
RECORD = (256, b"\x12\xff\0\3eth" + bytes(1))


def type_record(name, kind=1, semantics=5, enterprise=32473, number=0x800E):
    return 257, struct.pack("!IHBBB", enterprise, number, kind, semantics, len(name)) + name


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        ([type_record(b"flags")], ("flags", 18)),
        ([type_record(b"flags"), type_record(b"flags")], ("flags", 18)),
        (
            [type_record(b"flags"), type_record(b"flags", 5, 1), type_record(b"flags")],
            ("32473/14", "12"),
        ),
        ([type_record(b"flags", 13)], ("32473/14", "12")),
        ([type_record(b"fl\0gs")], ("32473/14", 18)),
        ([type_record(b"level\0")], ("32473/14", 18)),
        ([type_record(b"lev\xffl")], ("32473/14", 18)),
        ([type_record(b"32473/1")], ("32473/14", 18)),
        ([type_record(b"a\0"), type_record(b"flags"), type_record(b"b\0")], ("flags", 18)),
        ([type_record(b"flags"), type_record(b"other")], ("32473/14", "12")),
        ([type_record(b"mine", enterprise=0, number=82)], ("32473/14", "12")),
    ],
    ids=[
        "learnt",
        "repeated",
        "contradicted",
        "invalid pair",
        "NUL",
        "final NUL",
        "ill-formed",
        "like an unknown element",
        "ignored names",
        "renamed",
        "redefines IANA",
    ],
)
def test_types_are_learnt_by_the_rules_of_rfc_5610(decode, records, expected):
    status, lines, _ = decode(
        ipfix(TYPES, *records, LAYOUT, RECORD) + ipfix(LAYOUT, RECORD, domain=2)
    )
    assert (status, list(lines[-2]["fields"].items())) == (0, [expected, ("interfaceName", "eth")])
    assert (lines[0]["scope"], list(lines[-1]["fields"])) == (
        ["privateEnterpriseNumber", "informationElementId"],
        ["32473/14", "interfaceName"],
    )


def test_a_name_or_description_with_a_nul_is_not_shown_as_text(tmp_path):
    described = (
        3,
        hexadecimal("0101 0006 0002 015a0004 012f0002 01530001 01580001 0155ffff 0154ffff"),
    )
    set_id, record = type_record(b"level\0")
    (tmp_path / "file").write_bytes(
        ipfix(described, (set_id, record + b"\5tank\0"), LAYOUT, RECORD)
    )
    text = cli("decode", tmp_path / "file").stdout
    assert ("level" in text, "tank" in text, '"32473/14":18' in text) == (False, False, True)


@pytest.mark.parametrize(
    "fault",
    [(256, b"\x12\x09cut"), (3, hexadecimal("0102 0001 0000 00950004"))],
    ids=["a value too long", "no scope"],
)
def test_a_malformed_ipfix_message_is_discarded_whole(decode, fault):
    withdrawal = (2, hexadecimal("0100 0000"))
    bad = ipfix(RECORD, withdrawal, (2, hexadecimal("0100 0002 800f0001 00007ed9 0052ffff")), fault)
    status, lines, errors = decode(ipfix(LAYOUT) + bad + ipfix(RECORD))
    assert (status, [list(each["fields"]) for each in lines]) == (
        1,
        [["32473/14", "interfaceName"]],
    )
    assert errors.count("offset") == 1


def test_ipfix_is_read_with_padding_withdrawals_and_at_its_largest(decode):
    twice = (2, hexadecimal("0100 0002 00010004 00010004 ffff"))
    padded, stray = (256, struct.pack("!II", 1, 2) + b"\xff" * 3), (2, hexadecimal("0109 0000"))
    largest = ipfix((256, bytes(65515)))
    assert len(largest) == 65535
    status, lines, errors = decode(
        ipfix(twice, stray, padded)
        + ipfix(LAYOUT, RECORD, domain=2)
        + largest
        + ipfix((2, hexadecimal("0002 0000")), padded)
    )
    assert (status, len(lines), lines[0]["fields"]) == (0, 2 + 8189, {"octetDeltaCount": [1, 2]})
    assert "1 Sets of domain 1 were skipped" in errors


def test_a_damaged_ipfix_file_gives_what_was_readable(decode):
    good = ipfix(LAYOUT, RECORD)
    status, lines, errors = decode(good + ipfix((256, b"\x12\x09cut")) + good + good[:-1])
    assert (status, len(lines), errors.count("offset")) == (1, 2, 2)
    status, lines, errors = decode((good + ipfix((2, b"\1\0\0\0"), RECORD)).hex())
    assert (status, len(lines), "lacks template 256" in errors) == (0, 1, True)


COUNTS = {"mikrotik": 46, "netscaler": 3, "telegraf-example": 31, "telegraf-options": 126}


def test_record_counts_agree_with_other_readers(decode):
    own = ipfix(TYPES, type_record(b"flags"), LAYOUT, (256, b"\1\1a\2\0"))
    assert len(decode(own)[1]) == 3
    for path in SHARED.glob("ipfix-files/*.ipfix"):
        status, lines, _ = decode(path.read_bytes())
        assert (status, len(lines)) == (0, COUNTS[path.stem])


def test_senml_packs_are_resolved(decode):
    pack = [
        {"bn": "a:", "bt": 1.7e9, "bu": "V", "bv": 10, "n": "x", "v": 1, "ext": 0},
        {"n": "y", "t": -5, "vs": "s"},
    ]
    expected = [
        {"n": "a:x", "u": "V", "t": 1.7e9, "v": 11},
        {"n": "a:y", "u": "V", "t": 1.7e9 - 5, "vs": "s"},
    ]
    assert decode(json.dumps(pack, indent=1) + json.dumps(pack)) == (0, expected * 2, "")
    assert decode(cbor2.dumps([{-1: 26, 0: "d", 6: 2**28, 8: b"\xff"}]))[1] == [
        {"bver": 26, "n": "d", "t": 2**28, "vd": "_w"}
    ]
    assert decode('[{"n": "now", "t": -60, "vb": true}]')[1][0]["t"] == pytest.approx(
        time.time() - 60, abs=30
    )
    for path in (p for p in SHARED.glob("senml-packs/*") if "resolved" not in p.name):
        resolved = json.loads(path.with_name(f"{path.stem}.resolved.json").read_text())
        lines = decode(path.read_bytes())[1]
        assert lines == ([resolved[0] | {"t": lines[0]["t"]}] if path.stem == "ex1" else resolved)


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ({"bver": 42}, "version 42 needs unassigned feature 5"),
        ({"bver": 27}, "needs Reserved0"),
        ({"bver": 16}, "lacks Reserved1"),
        ({"lock_": 1}, "must-understand field 'lock_'"),
        ({"n": "a b"}, "not a valid name"),
        ({"vs": "too"}, "2 values"),
        ({"t": "soon"}, "wrong type"),
    ],
)
def test_a_pack_that_cannot_be_understood_is_refused_whole(decode, record, cause):
    good = json.dumps([{"n": "ok", "v": 1}])
    status, lines, errors = decode(
        json.dumps([{"n": "a", "v": 1} | record, {"n": "b", "v": 1}]) + good + "\n[{"
    )
    assert (
        status,
        [line["n"] for line in lines],
        cause in errors,
        "pack 3: it is damaged" in errors,
    ) == (1, ["ok"], True, True)


DUMPERS = [
    "xxd",
    "xxd -p",
    "xxd -a",
    "xxd -g4",
    "xxd -c32",
    "hexdump -C",
    "od -tx1",
    "od -An -v -tx1",
    "od -Ax -tx1z",
    "cat",
]


@pytest.mark.needs("xxd", "hexdump", "od")
@pytest.mark.parametrize("program", DUMPERS)
def test_the_dumps_of_real_programs_are_read(decode, program):
    def dump(octets):
        return subprocess.run(program.split(), input=octets, capture_output=True, check=True).stdout

    stream = b"".join(in_dialect("micropython", COUNT, bytes(80) + b"\0\0\0\7"))
    assert numbers(decode(dump(stream))[1]) == [0] * 20 + [7]
    assert (
        decode(dump(dtpdia(1, b"\0\0\0\5" + b"a long unit mark" + bytes(4))))[1][0]["fields"][
            "value"
        ]
        == 0.5
    )


def test_what_cannot_be_read_is_called_by_its_name(decode):
    assert "use hexdump -C" in decode("0000000 1304 0200 8010\n0000006")[2]
    assert "is JSON, but no SenML pack" in decode('{"n": "a", "v": 1}')[2]


@pytest.mark.parametrize("written", ["[fd00::18]:5000", "fd00::18:", "fd00::18,"])
def test_a_line_may_start_with_an_address_in_any_usual_form(decode, written):
    assert decode(f"{written} {(template() + data(1)).hex()}")[1][0]["address"] == "fd00::18"
