"""Gzip, pipes, our own archives, and memory that does not grow with the file."""

import bz2
import gzip
import json
import lzma
import os
import subprocess

import cbor2
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.captures import offline
from mediator.captures.archive import read_archive
from mediator.captures.files import numbered_lines
from mediator.core.protocols import PROTOCOLS
from mediator.trouble.kinds import Kind
from mediator.wire.errors import MalformedError
from mediator.wire.framing import Framer
from tests.support.captures import Radio, ip_packet, numbers, pcap
from tests.support.messages import LARGE, data, hexadecimal, large, template
from tests.support.meters import who
from tests.support.tools import COMMAND, cli, output_of


def messages(count):
    return [template(), *map(data, range(count))]


def capture(count):
    return pcap([ip_packet("fd00::1", 4739, message) for message in messages(count)])


def test_gzip_may_have_several_members_and_its_damage_is_named(decode):
    file = capture(2000)
    whole = gzip.compress(file[:999]) + gzip.compress(file[999:])
    status, lines, _ = decode(whole)
    assert (status, numbers(lines)) == (0, [*range(2000)])
    for damaged, cause, least in (
        (whole[:-4], "is cut short", 2000),
        (whole[: len(whole) // 2], "is cut short", 900),
        (whole + b"more", "is damaged", 2000),
        (whole[:-8] + bytes(8), "is damaged", 2000),
    ):
        status, lines, errors = decode(damaged)
        assert (status, f"the gzip file {cause}" in errors) == (1, True)
        assert numbers(lines) == [*range(max(least, len(lines)))]
    for pack in (lzma.compress, bz2.compress):
        assert decode(pack(file)) == decode(file)
        assert "file is cut short" in decode(pack(file)[:-9])[2]


def test_a_pipe_is_read_like_a_file():
    result = cli("decode", "-", input=gzip.compress(capture(3)), text=False)
    assert numbers(map(json.loads, result.stdout.splitlines())) == [0, 1, 2]


@given(st.lists(st.text("a \n", max_size=5)))
def test_lines_keep_their_numbers_however_the_text_is_cut(chunks):
    expected = [(n, t.strip()) for n, t in enumerate("".join(chunks).split("\n"), 1) if t.strip()]
    assert [(number, text.strip()) for number, text in numbered_lines(chunks)] == expected


def test_another_encoding_is_named_in_hex_but_does_no_harm_in_a_comment(decode):
    text = f"{template().hex()} # größer, über, süß\n{data(1).hex()}\n"
    assert decode(text.encode("cp1252"))[::2] == (0, "")
    assert "save the file as UTF-8" in decode((text + "08\xa009").encode("cp1252"))[2]


def test_long_strings_do_not_make_a_binary_file_pass_for_text(decode):
    pack = cbor2.dumps([{0: "a", 3: "x" * 999}])
    start = hexadecimal("000a0408 00000004 00000000 00000002 0002000c 01000001 005203e8 010003ec")
    for file, count in ((pack, 1), (start + b"x" * 1000, 1), (LARGE + large(1) + large(2), 2)):
        status, lines, _ = decode(file)
        assert (status, len(lines)) == (0, count)


def line(position, **more):
    return {"id": f"ab-{position}", "time": "T", "meter": "m", "fields": {"x": position}} | more


def test_our_json_lines_are_read_again_also_as_a_table(decode):
    _, lines, _ = decode(capture(3))
    archive = "".join(json.dumps(each) + "\n" for each in lines)
    assert decode(archive) == (0, lines, "")
    assert decode(archive, "--table") == decode(capture(3), "--table")
    records = (
        line(1, observed="then", readings={"t": [None, {"value": 2, "unit": "V"}]}),
        line(2, observed=["then", None]),
        {"n": "a", "t": 1e9, "v": 1},
    )
    rows = [row.split() for row in decode("\n".join(map(json.dumps, records)), "--table")[1]]
    assert [row[0] for row in rows] == ["TIME", "then", "T", "TIME", "2001-09-09T01:46:40.000Z"]
    assert rows[1][-3:] == ["t=[-,", "2", "V]"]


def test_damage_in_json_lines_costs_only_its_lines(decode):
    a, b, c = (json.dumps(line(n)) for n in range(3))
    deep = json.dumps(line(4)).replace("4}", "[" * 600 + "]" * 600 + "}")
    text = "\n".join(
        [a[9:], a, "[1]", b[:9] + "\0" * 99 + c, a, a.replace("0}", "NaN}"), deep, b[:-1]]
    )
    status, lines, errors = decode(text, "--table")
    assert (status, [row.split()[-1] for row in lines[1:]]) == (1, ["x=0", "x=2"])
    assert all(f"line {number}: " in errors for number in (1, 3, 4, 6, 7, 8))
    assert "read once: 1 lines" in errors


@given(st.lists(st.integers(0, 12)))
def test_each_id_comes_once_in_any_order(positions):
    found = read_archive(json.dumps(line(n)) + "\n" for n in positions)
    assert [r["fields"]["x"] for r in found if isinstance(r, dict)] == [*dict.fromkeys(positions)]


def test_a_hint_is_told_and_does_not_fail(decode, monkeypatch):
    def receive(self, datagram, original=offline.Offline.receive):
        self.fleet.report(Kind("it has no profile", "info"), who(datagram.address), hint="try one")
        return original(self, datagram)

    monkeypatch.setattr(offline.Offline, "receive", receive)
    status, _, errors = decode(capture(1))
    assert (status, "meter fd00::1: it has no profile: try one\n" in errors) == (0, True)


def test_a_framers_cause_is_told_even_without_a_message(decode, monkeypatch):
    class Refusing(Framer):
        def feed(self, octets):
            return [MalformedError("noise", "junk"), MalformedError("framing", "this is SLIP")]

    refusing = PROTOCOLS["tinyipfix"]._replace(framer=lambda *_: Refusing())
    monkeypatch.setitem(PROTOCOLS, "tinyipfix", refusing)
    status, _, errors = decode(b"\xc0\xff" * 50)
    assert (status, "this is SLIP" in errors, "junk" in errors) == (1, True, False)


def dump(octets):
    rows = range(0, len(octets), 16)
    return "".join(f"{at:08x}: {octets[at : at + 16].hex(' ', -2)}\n" for at in rows).encode()


def ipfix(count):
    start = hexadecimal("000a001c 00000004 00000000 00000002 0002000c 01000001 00010002")
    return start + hexadecimal("000a0016 00000009 00000000 00000002 01000006 01f4") * count


def tcp(count):
    parts = enumerate(map(data, range(count)))
    packets = (ip_packet("::1", 7000, part, tcp=(15 + 9 * n, 16)) for n, part in parts)
    return pcap([ip_packet("::1", 7000, template(), tcp=(0, 16)), *packets])


def radio(count):
    mote = Radio()
    return pcap([f for m in messages(count) for f in mote.send(m)], 230, framing=None)


KINDS = {
    "pcap": capture,
    "pcapng": capture,
    "table": capture,
    "replay": capture,
    "gzip": lambda count: gzip.compress(capture(count), 1),
    "TCP": tcp,
    "radio": radio,
    "hex": lambda count: b"\n".join(m.hex().encode() for m in messages(count)),
    "dump": lambda count: dump(b"".join(messages(count))),
    "octets": lambda count: b"".join(messages(count)),
    "IPFIX": ipfix,
    "IPFIX in hex": lambda count: dump(ipfix(count)),
    "SenML packs": lambda count: b'[{"n":"a","v":1}]\n' * count,
    "one SenML pack": lambda count: json.dumps([{"n": "a", "v": 1}] * count).encode(),
    "one CBOR pack": lambda count: cbor2.dumps([{0: "a" * 30, 2: 1}] * count),
    "JSON lines": lambda count: "\n".join(json.dumps(line(n)) for n in range(count)).encode(),
}

_MEASURE = """import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"""


def measured(*arguments, **options):
    """The exit status, the peak memory in KiB, and the result. A small process is the parent,
    since a child's peak starts at the size of its parent."""
    command = [COMMAND[0], "-c", _MEASURE, *COMMAND, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, check=False, **options)
    status, peak = map(int, result.stderr.splitlines()[-1].split())
    return status, peak, result


@pytest.mark.slow
@pytest.mark.needs("tshark", "editcap")
@pytest.mark.parametrize("kind", KINDS)
def test_a_file_ten_times_larger_takes_no_more_memory(tmp_path, kind):
    peaks, path, copy = [], tmp_path / "file", tmp_path / "out.jsonl"
    least = int(os.environ.get("RECORDS", "6000"))
    config = {"state_dir": str(tmp_path), "listeners": [{"url": "udp://127.0.0.1:4739"}]}
    (tmp_path / "c.yaml").write_text(
        json.dumps(config | {"outputs": [{"name": "copy", "url": f"file://{copy}"}]})
    )
    for count in (least, 10 * least):
        path.write_bytes(KINDS[kind](count))
        if kind == "pcapng":
            output_of("editcap", "-F", "pcapng", path.rename(tmp_path / "old"), path)
        command = {
            "table": ("decode", "--table"),
            "replay": ("replay", "--config", tmp_path / "c.yaml"),
        }.get(kind, ("decode",))
        status, peak, result = measured(*command, "-", input=path.read_bytes())
        printed = copy.rename(path).read_bytes() if kind == "replay" else result.stdout
        assert (status, printed.count(b"\n")) == (0, count + (kind == "table")), result.stderr
        peaks.append(peak)
    print(kind, peaks)
    assert peaks[1] - peaks[0] < (12_000 if kind == "replay" else 1500)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "filler"),
    [
        (b"", b"\0"),
        (b"", b"0"),
        (b"", b"\n"),
        (b"", b"no hex\n"),
        (b"", b"\xff\xfe\xfd"),
        (capture(1), b"\0"),
        (template() + data(1), b"\0"),
        (ipfix(1), b"\0"),
        (b'[{"n":"a","vs":"', b"x"),
        (b'[{"n":"a","v":1}', b" "),
        (b"\x81\xa2\x00\x61a\x03\x7a\x7f\xff\xff\xff", b"x"),
        (json.dumps(line(1)).encode() + b"\n", b"\0"),
    ],
    ids=lambda octets: octets[:4].hex(),
)
def test_a_gzip_bomb_fails_with_a_word_in_little_memory(tmp_path, start, filler):
    member = gzip.compress(filler * (10**7 // len(filler)))
    (tmp_path / "bomb").write_bytes(gzip.compress(start) + member * 20)
    status, peak, result = measured("decode", tmp_path / "bomb")
    assert (status, peak < 120_000, b"Traceback" in result.stderr) == (1, True, False)
    assert 2 <= result.stderr.count(b"\n") <= 6
