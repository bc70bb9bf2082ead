import json
import subprocess

import pytest

from tests.support.ipfix import Session
from tests.support.messages import data, template
from tests.support.tools import COMMAND, cli, shell, wait_for


def numbers(folder):
    return [
        [r.number for r in Session().feed(path.read_bytes()).records]
        for path in sorted(folder.iterdir())
    ]


def test_rotation_by_time_and_by_restart_keeps_only_so_many(start, tmp_path):
    folder = tmp_path / "archive"
    daemon = start(
        {"url": f"file://{folder}/r.ipfix", "rotate_interval": "300ms", "rotate_keep": 2}
    )
    for number in (1, 2, 3):
        daemon.send(template(), data(number))
        wait_for(lambda n=number: list(folder.glob(f"r-00000{n}-*.ipfix")))
    daemon.stop()
    assert [each for each in numbers(folder) if each] == [[2], [3]]


@pytest.mark.parametrize("name", ["r.ipfix", "r.jsonl"])
def test_a_message_torn_by_a_crash_is_cut_off(start, tmp_path, name):
    path = tmp_path / "archive" / name
    daemon = start(f"file://{path}")
    daemon.send(template(), data(1))
    daemon.stop()
    path.write_bytes(path.read_bytes() + path.read_bytes()[:20])
    daemon.start().send(data(2))
    daemon.stop()
    if name == "r.ipfix":
        assert numbers(path.parent) == [[1], [2]]
        assert not any(Session().feed(each.read_bytes()).rest for each in path.parent.iterdir())
    else:
        assert [
            json.loads(line)["fields"]["32473/1"] for line in path.read_text().splitlines()
        ] == ["00000001", "00000002"]


def test_a_file_that_was_moved_away_is_started_anew_with_its_templates(start, tmp_path):
    path = tmp_path / "archive" / "r.ipfix"
    daemon = start(f"file://{path}")
    daemon.send(template(), data(1))
    wait_for(lambda: path.exists() and path.stat().st_size)
    path.rename(path.with_name("a"))
    daemon.send(data(2))
    daemon.stop()
    assert numbers(path.parent) == [[1], [2]]


@pytest.mark.namespace
def test_a_full_archive_disk_tears_no_line_and_loses_nothing(start, tmp_path):
    disk = tmp_path / "disk"
    shell(
        f"mkdir {disk}; mount -t tmpfs -o size=1m small {disk}; head -c 900000 /dev/zero > {disk}/filler"
    )
    daemon = start(f"file://{disk}/r.jsonl")
    daemon.send(template())
    daemon.send_numbers(0, 2000)
    assert (
        wait_for(lambda: daemon.log("connection ended"))[0]["cause"]
        == "No space left on device; free some space on the disk"
    )
    (disk / "filler").unlink()
    daemon.wait_delivered()
    found = [
        int(json.loads(line)["fields"]["32473/1"], 16)
        for line in (disk / "r.jsonl").read_text().splitlines()
    ]
    assert found == list(range(2000))


def test_a_pipe_that_nobody_reads_stalls_only_stdout(start, collector):
    daemon = start("stdout:", collector, shutdown_timeout="1s", wait=False)
    daemon.process = subprocess.Popen(
        [*COMMAND, "run", "--config", daemon.path], stdout=subprocess.PIPE
    )
    wait_for(daemon.answers)
    daemon.send(template())
    daemon.send_numbers(0, 5000)
    collector.wait(5000)
    daemon.stop()
    assert json.loads(daemon.process.stdout.readline())["fields"] == {"32473/1": "00000000"}


@pytest.mark.parametrize("name", ["json", "senml+cbor"])
def test_a_file_in_another_format_is_rotated_untouched(start, tmp_path, name):
    path = tmp_path / "archive" / "r"
    daemon = start(f"file://{path}")
    daemon.send(template(), data(10))
    daemon.stop()
    before = path.read_bytes()
    daemon.config["outputs"][0]["format"] = name
    daemon.start().stop()
    assert [each.read_bytes() for each in sorted(path.parent.iterdir())] == [b"", before]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["r.ipfix", "r.jsonl", "r.senmlc"])
@pytest.mark.parametrize("start_of_zeros", ["message", "block", "file"])
def test_the_zeros_that_a_power_cut_leaves_are_cut_off(start, tmp_path, name, start_of_zeros):
    (folder := tmp_path / "archive").mkdir()
    daemon = start(f"file://{folder}/{name}")
    daemon.send(template())
    daemon.send_numbers(1000, 3000)
    daemon.stop()
    whole = (folder / name).read_bytes()
    kept = whole[: {"message": None, "block": 4096, "file": 0}[start_of_zeros]]
    (folder / name).write_bytes(kept + bytes(5000))
    daemon.start()
    wait_for(lambda: daemon.log("was cut off"))
    daemon.stop()
    left = b"".join(path.read_bytes() for path in sorted(folder.iterdir()))
    assert whole.startswith(left) and len(kept) - 300 < len(left) <= len(kept)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["r.ipfix", "r.senml", "r.senmlc"])
def test_damage_inside_an_archive_costs_only_its_part(start, tmp_path, name):
    daemon = start(f"file://{tmp_path}/{name}")
    daemon.send(template())
    daemon.send_numbers(1, 10_001)
    daemon.stop()
    octets = bytearray((tmp_path / name).read_bytes())
    octets[8192:12288] = bytes(4096)
    (tmp_path / name).write_bytes(octets)
    result = cli("decode", tmp_path / name)
    assert result.returncode == 1 and 8900 < result.stdout.count("32473/1") < 10_000
    assert '"00000000"' not in result.stdout
    if "senml" in name:  # which needs no template from the file's start
        (tmp_path / name).write_bytes(bytes(16) + octets[16:])
        assert cli("decode", tmp_path / name).stdout.count("\n") == result.stdout.count("\n") - 1
