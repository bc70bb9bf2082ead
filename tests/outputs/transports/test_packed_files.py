"""Files that are what `.gz` and `.xz` say, read back by gzip and xz themselves."""

import asyncio
import contextlib
import json
import random
import re
import subprocess
from types import SimpleNamespace

import pytest

from mediator.outputs.context import Context, Gateway
from mediator.outputs.errors import RenewalError
from mediator.outputs.formats.jsonlines import JsonEncoder
from mediator.outputs.parcel import Parcel
from mediator.outputs.settings import OutputSettings
from mediator.outputs.transports import archive
from mediator.outputs.transports.file import FileTransport
from mediator.trouble import kinds
from tests.support.ipfix import Session
from tests.support.messages import COUNTED, data, template
from tests.support.tools import cli, output_of, wait_for

pytestmark = pytest.mark.needs("gzip", "xz")
both = pytest.mark.parametrize("suffix", ["gz", "xz"])


@pytest.fixture
def reported(monkeypatch):
    found = []
    monkeypatch.setattr(
        "mediator.outputs.transports.file.report", lambda kind, **_: found.append(kind)
    )
    return found


def tool(path):
    return "gzip" if path.suffix.lower() == ".gz" else "xz"


def unpacked(path):
    """The program must find no fault, and not even warn."""
    result = subprocess.run(
        [tool(path), "-dc"], input=path.read_bytes(), capture_output=True, check=True
    )
    assert not result.stderr
    return result.stdout


def lines(first, end):
    form = b'{"id":"5f3a-%d","meter":"flat-%d","readings":{"flow":{"value":%d,"unit":"Cel"}}}\n'
    return [form % (n, n % 200, random.Random(n).randrange(50, 70)) for n in range(first, end)]


@contextlib.asynccontextmanager
async def session(path, header=b"", **keys):
    """Give an open transport, which is left as a kill would leave it."""
    settings = OutputSettings(name="f", url=f"file://{path}", **keys)
    gateway = Gateway(SimpleNamespace(sync_after=3600), {}, present=object())
    context, owner = Context(None, gateway=gateway), SimpleNamespace(wake=lambda: None)
    transport = FileTransport(settings.url, FileTransport.Keys.among(settings), context, owner)
    transport.document = JsonEncoder(JsonEncoder.Keys(), context)
    transport.document.header = header
    await transport.open()
    try:
        yield transport
    finally:
        await transport.release()


def write(path, *parcels, after_each=lambda: None, header=b"", **keys):
    """Have one session sync each of these lists of packets."""

    async def work():
        async with session(path, header, **keys) as transport:
            start = header if transport.wants_header else b""
            for first, *others in parcels:
                packets, start = [start + first, *others], b""
                await transport.send(Parcel([], packets, [object() for _ in packets]))
                await transport.settle()
                assert transport.acknowledged() == transport.sent
                after_each()

    asyncio.run(work())


@both
def test_records_that_come_one_at_a_time_take_little_more_than_if_packed_at_once(tmp_path, suffix):
    path, plain = tmp_path / f"r.json.{suffix}", tmp_path / "plain"
    for first in (0, 300):
        write(path, *([each] for each in lines(first, first + 300)))
    plain.write_bytes(b"".join(lines(0, 600)))
    at_once = subprocess.run([tool(path), "-c", plain], capture_output=True, check=True).stdout
    assert unpacked(path) == plain.read_bytes() and path.stat().st_size < len(at_once) + 2500
    assert sorted(tmp_path.iterdir()) == [plain, path]


@both
def test_a_repack_keeps_large_members_the_mode_and_a_link_and_disturbs_no_reader(tmp_path, suffix):
    path, target = tmp_path / f"r.json.{suffix}", tmp_path / f"elsewhere.{suffix}"
    path.symlink_to(target)
    write(path, lines(0, 1), lines(1, 4000))
    target.chmod(0o640)
    with path.open("rb") as reader:
        before = path.read_bytes()
        write(path, *([each] for each in lines(4000, 4060)))
        assert reader.read().startswith(before) and path.stat().st_size < len(before) + 3000
    assert unpacked(path) == b"".join(lines(0, 4060))
    assert path.is_symlink() and target.stat().st_mode & 0o777 == 0o640


@both
def test_a_file_that_cannot_be_repacked_only_grows(tmp_path, suffix):
    path = tmp_path / f"r.json.{suffix}"
    (tmp_path / f".{path.name}.new").mkdir()
    write(path, *([each] for each in lines(0, 40)))
    assert unpacked(path) == b"".join(lines(0, 40))


@both
@pytest.mark.parametrize("zeros", [0, 5000])
def test_a_member_torn_anywhere_is_mended_and_its_records_come_once(tmp_path, suffix, zeros):
    path, sizes = tmp_path / f"r.json.{suffix}", []
    write(path, lines(0, 2), lines(2, 6), after_each=lambda: sizes.append(path.stat().st_size))
    whole = path.read_bytes()
    for length in (*range(0, len(whole), 5), len(whole) - 1, len(whole)):
        path.write_bytes(whole[:length] + bytes(zeros))
        write(path, lines(0 if length < sizes[0] else 2, 4), lines(4, 7))
        assert unpacked(path) == b"".join(lines(0, 7)), length
    assert [*tmp_path.iterdir()] == [path]


@both
@pytest.mark.parametrize("header", [b"", b'{"id":"header"}\n'])
@pytest.mark.parametrize("last", ["rotated", "due", "present"])
@pytest.mark.parametrize("again", [0, 2, 5, 9])
def test_a_kill_near_a_rotation_repeats_nothing(tmp_path, suffix, header, last, again):
    path = tmp_path / f"r.json.{suffix}"
    for first in (0, 3, 6):
        write(path, lines(first, first + 3), header=header)
        if first < 6 or last == "rotated":
            archive.rotate(path, 1_800_000_000)
    keys = {"rotate_size": path.stat().st_size} if last == "due" else {}
    write(path, *([each] for each in lines(again, 9)), lines(9, 10), header=header, **keys)
    contents = [unpacked(each) for each in sorted(tmp_path.iterdir())]
    assert all(each.startswith(header) for each in contents)
    assert b"".join(each.removeprefix(header) for each in contents) == b"".join(lines(0, 10))


@both
def test_what_can_be_read_of_a_file_that_was_cut_short_is_kept(tmp_path, suffix):
    path = tmp_path / f"r.json.{suffix}"
    write(path, lines(0, 500))
    path.write_bytes(path.read_bytes()[:-3])
    write(path, lines(500, 501))
    assert unpacked(path) == b"".join(lines(0, 501))


@both
@pytest.mark.parametrize("kind", ["damaged", "foreign", "csv"])
def test_a_file_that_cannot_be_gone_on_with_is_rotated_as_it_is(tmp_path, suffix, kind, reported):
    path = tmp_path / f"r.json.{suffix}"
    write(path, [b"time,meter\n"] if kind == "csv" else lines(0, 5), lines(5, 6))
    octets = bytearray(path.read_bytes())
    if kind == "damaged":
        octets[100] ^= 0xFF
    elif kind == "foreign":
        octets += b"something else"
    path.write_bytes(octets)
    write(path, lines(6, 7))
    (rotated,) = tmp_path.glob(f"r-000001-*.json.{suffix}")
    assert rotated.read_bytes() == octets and unpacked(path) == b"".join(lines(6, 7))
    assert reported == [kinds.FILE_DAMAGED]


@both
@pytest.mark.parametrize("cut", [0, 9])
def test_what_another_program_has_compressed_is_damaged_only_if_it_is(
    tmp_path, suffix, cut, reported
):
    path, plain = tmp_path / f"r.json.{suffix}", tmp_path / "r.json"
    plain.write_bytes(b"".join(lines(0, 20_000)))
    output_of(tool(path), "-1", plain)
    path.write_bytes(octets := path.read_bytes()[: -cut or None])
    write(path, lines(0, 1))
    (rotated,) = tmp_path.glob("r-000001-*")
    assert rotated.read_bytes() == octets and unpacked(path) == b"".join(lines(0, 1))
    assert reported == [kinds.FILE_DAMAGED if cut else kinds.FILE_FOREIGN]


@both
def test_rotate_size_counts_compressed_octets(tmp_path, suffix):
    async def fill():
        async with session(path, rotate_size=5000) as transport:
            with pytest.raises(RenewalError):
                await transport.send(Parcel([], packets, [object() for _ in packets]))
            await transport.finish()
            return transport.acknowledged()

    path, packets = tmp_path / f"r.json.{suffix}", lines(0, 5000)
    count = asyncio.run(fill())
    (rotated,) = tmp_path.glob(f"r-000001-*.json.{suffix}")
    assert count > 300 and rotated.stat().st_size <= 5000
    assert unpacked(rotated) == b"".join(packets[:count])


@pytest.mark.parametrize(
    ("name", "keys", "written"),
    [
        ("x.csv.gz", {}, "csv"),
        ("X.JSONL.XZ", {"batch": "1h"}, "json"),
        ("x.senmlc.gz", {}, "senml+cbor"),
        ("x.gz", {}, "ipfix"),
        ("x.csv.gz", {"format": "influx"}, "influx"),
        ("x.json.gz", {"records": "readings"}, None),
        ("x.csv.xz", {"type_records": False}, None),
        ("x.csv.gz", {"failover": "udp://collector.example"}, None),
    ],
)
def test_the_name_tells_the_format_unless_an_old_configuration_counts_on_ipfix(name, keys, written):
    settings = OutputSettings(name="f", url=f"file:///srv/{name}", **keys)
    assert settings.format_name == (written or "ipfix")
    assert any("gets IPFIX" in text for _, text in settings.warnings()) == (not written)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        *((f"z.csv.{x}", f"no compression, despite .{x}") for x in ("bz2", "zst", "gzip", "ZIP")),
        ("z.csv.gz.xz", "ipfix under xz, despite .gz"),
        ("z.tar.gz", "ipfix under gzip, despite .tar"),
        ("z.csv.gz", None),
        ("site.br.csv", None),
    ],
)
def test_a_name_that_promises_another_compression_loads_with_a_warning(name, said):
    warnings = OutputSettings(name="f", url=f"file:///srv/{name}").warnings()
    assert [said in text for _, text in warnings] == [True] * bool(said)


def test_each_format_is_whole_before_and_after_a_kill_and_is_read_back(start, tmp_path):
    names = "r.csv.gz", "R.JSON.XZ", "r.ipfix.gz", "r.senmlc.xz"
    csv, as_json, ipfix, cbor = paths = [tmp_path / each for each in names]
    daemon = start(
        *(f"file://{each}" for each in paths), journal={"sync_interval": "100ms"}, **COUNTED
    )
    wait_for(lambda: all(each["state"] == "connected" for each in daemon.status()["outputs"]))
    assert not any(map(unpacked, paths))
    daemon.send(template(), data(1), data(2))
    daemon.wait_stored(3)
    daemon.wait_delivered()
    daemon.kill()
    assert [each.number for each in Session().feed(unpacked(ipfix)).records] == [1, 2]
    daemon.start().send(data(3))
    daemon.wait_received(1)
    daemon.stop()
    assert re.findall(rb",n,(\d),|^time,", unpacked(csv)) == [b"", b"1", b"2", b"3"]
    assert len(unpacked(as_json).splitlines()) == 3 and len([*tmp_path.glob("r-*.ipfix.gz")]) == 1
    assert len(cli("decode", cbor).stdout.splitlines()) >= 3
    daemon.config["outputs"] = [{"name": "out", "url": "stdout:"}]
    daemon.write_config()
    replayed = cli("replay", "-c", daemon.path, as_json).stdout
    assert [json.loads(each)["readings"]["n"]["value"] for each in replayed.splitlines()] == [
        1,
        2,
        3,
    ]


@pytest.mark.slow
def test_what_an_older_release_left_uncompressed_is_kept_under_a_name_like_its_own(start, tmp_path):
    folder = tmp_path / "archive"
    daemon = start(f"file://{folder}/r.ipfix")
    daemon.send(template(), data(1))
    daemon.wait_received(2)
    daemon.stop()
    old = (folder / "r.ipfix").rename(folder / "r.csv.gz").read_bytes()
    (folder / "r.csv-000001-20260101T000000Z.gz").write_bytes(old)
    daemon.config["outputs"][0] |= {"url": f"file://{folder}/r.csv.gz", "rotate_keep": 1}
    daemon.start()
    wait_for(lambda: daemon.log("not compressed"))
    wait_for(lambda: not daemon.problems())
    daemon.stop()
    (kept,) = folder.glob("r.csv-*")
    assert kept.name.startswith("r.csv-000002-") and kept.read_bytes() == old
    output_of("gzip", "-t", folder / "r.csv.gz")


@pytest.mark.slow
def test_kills_at_random_leave_each_record_in_the_file_once(start, tmp_path):
    paths = tmp_path / "r.csv.gz", tmp_path / "b.csv.xz"
    outputs = f"file://{paths[0]}", {"url": f"file://{paths[1]}", "batch": "100ms"}
    daemon, sent = start(*outputs, journal={"sync_interval": "100ms"}, **COUNTED), 0
    daemon.send(template())
    daemon.wait_stored(1)
    for turn in range(6):
        daemon.send_numbers(sent, sent := sent + 50 * random.Random(turn).randint(1, 200))
        wait_for(lambda: not daemon.status()["journal"]["unwrittenBytes"])
        if turn % 2:
            daemon.wait_delivered()
        daemon.kill()
        daemon.start()
    daemon.wait_delivered()
    for path in paths:
        assert [*map(int, re.findall(rb",n,(\d+),", unpacked(path)))] == [*range(sent)]
