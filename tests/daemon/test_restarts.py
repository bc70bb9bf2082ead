"""What the store must carry over a stop, a crash, damage and a full disk."""

import json
import sqlite3
import time
from pathlib import Path

import pytest

from tests.support.messages import COUNT, PAIR, data, in_dialect, template
from tests.support.tools import ROOT, cli, shell, wait_for


def store_size(daemon):
    return sum(path.stat().st_size for path in daemon.state_dir.glob("store.sqlite3*"))


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_templates_dialects_domains_held_data_and_backlog_survive(start, tcp, end):
    collector = tcp(listening=False)
    daemon = start(collector, observation_domains={"first": 5, "last": 7})
    daemon.send(data(7), meter=3)
    daemon.send(*in_dialect("tinyos", COUNT, b"aaaa"), meter=2)
    daemon.send(template(), data(1, b"bbbb"))
    daemon.send(template(PAIR), data(1, b"ccccc"), port=2)
    daemon.wait_stored(7)
    domains = {meter["key"]: meter["observationDomainId"] for meter in daemon.ask("meters")}
    getattr(daemon, end)()
    collector.start()
    daemon.start().send(in_dialect("tinyos", COUNT, b"dddd", 2)[1], meter=2)
    daemon.send(data(2, b"eeee"))
    daemon.send(template(), meter=3)
    records = collector.wait(6)
    assert [r.octets for r in records] == [
        b"aaaa",
        b"bbbb",
        b"ccccc",
        b"dddd",
        b"eeee",
        b"\0\0\0\7",
    ]
    assert [r.fields for r in records[1:3]] == [COUNT, PAIR]
    assert [r.domain for r in records[3:5]] == [domains["127.0.1.2"], domains["127.0.1.1"]]


def test_a_clean_stop_delivers_all_and_repeats_nothing(start, collector, udp_collector, tmp_path):
    daemon = start(collector, udp_collector, f"file://{tmp_path}/out.jsonl")
    daemon.send(template(), *map(data, range(50)))
    daemon.stop()
    daemon.start().send(data(50))
    daemon.stop()
    udp_collector.wait(51)
    assert collector.numbers == udp_collector.numbers == list(range(51))
    assert len((tmp_path / "out.jsonl").read_text().splitlines()) == 51


def test_a_record_sent_again_after_a_crash_keeps_its_id(start, collector):
    daemon = start({"url": collector, "format": "json", "resend_window": "1m"})
    daemon.send(template(), data(1))
    daemon.wait_stored(2)
    wait_for(lambda: collector.octets)
    daemon.kill()
    daemon.start().send(data(2))
    wait_for(lambda: collector.octets.count(b"\n") == 3)
    first, again, new = map(json.loads, collector.octets.splitlines())
    assert first == again and new["id"] != first["id"]


def test_each_output_has_its_own_cursor_and_a_renamed_one_keeps_its_backlog(start, collector, tcp):
    late = tcp(listening=False)
    daemon = start(collector, late)
    daemon.send(template(), data(1))
    daemon.stop()
    daemon.config["outputs"][1]["name"] = "renamed"
    late.start()
    daemon.start().send(data(2))
    daemon.stop()
    assert collector.numbers == late.numbers == [1, 2]


@pytest.mark.slow
def test_an_idle_daemon_writes_nothing_and_does_not_poll(start, collector, tcp):
    daemon = start(collector)
    daemon.send(template(), data(1), data(2, set_id=129))
    daemon.wait_delivered()

    def activity():
        tasks = Path(f"/proc/{daemon.process.pid}/task").iterdir()
        switches = [
            line
            for task in tasks
            for line in (task / "status").read_text().splitlines()
            if line.startswith("voluntary")
        ]
        return switches, {path.name: path.stat().st_mtime_ns for path in daemon.state_dir.iterdir()}

    def is_still():
        before = activity()
        time.sleep(3)
        return activity() == before

    assert wait_for(is_still, 20)


@pytest.mark.needs("strace")
@pytest.mark.slow
def test_a_commit_is_synced_and_a_slow_sync_stalls_neither_reception_nor_commits(
    start, collector, tmp_path
):
    daemon, trace = start(collector, wait=False), tmp_path / "trace"
    daemon.start().stop()
    daemon.prefix = ["strace", "-D", "-f", "-qq", "-o", trace, "-e", "trace=fdatasync"]
    daemon.prefix += [
        "-e",
        "inject=fdatasync:delay_enter=3s:when=1",
        "-P",
        daemon.state_dir / "store.sqlite3-wal",
    ]
    daemon.start().send(template(), data(1))
    daemon.wait_stored(2)  # SQLite syncs for itself at the start, and the header of a new log
    done = trace.read_text().count("= 0")
    wait_for(lambda: trace.read_text().count("fdatasync(") == done + 1)
    daemon.send(data(2))
    daemon.wait_stored(3)
    collector.wait(2)
    assert trace.read_text().count("= 0") == done  # all this while our sync was still waiting


def test_a_backlog_goes_to_disk_leaves_in_order_and_the_file_shrinks(start, tcp):
    collector = tcp(listening=False)
    daemon = start({"url": collector, "resend_window": "16KiB"})
    daemon.send(template())
    daemon.send_numbers(0, 400_000)
    daemon.wait_stored(8001)
    assert daemon.output()["backlogRecords"] == 400_000
    assert store_size(daemon) > 1_600_000
    collector.start()
    daemon.send_numbers(400_000, 420_000)
    collector.wait(420_000)
    assert collector.numbers == list(range(420_000))
    wait_for(lambda: store_size(daemon) < 800_000)


@pytest.mark.parametrize("restart", [False, True])
def test_at_max_size_the_oldest_goes_and_the_sequence_shows_the_gap(start, tcp, collector, restart):
    late = tcp(listening=False, check_sequence=False)
    daemon = start(late, collector, journal={"max_size": "100KiB"})
    daemon.send(template())
    daemon.send_numbers(0, 60_000)
    daemon.wait_stored(1201)
    if restart:
        daemon.stop()
        daemon.start()
    missed = daemon.output()["missedRecords"]
    assert 0 < daemon.status()["journal"]["bytes"] <= 100 * 1024 or restart
    late.start()
    late.wait(60_000 - missed)
    assert late.numbers == list(range(missed, 60_000))
    assert late.sessions[0].gap == missed == daemon.output()["missedRecords"] > 30_000
    assert {line["output"] for line in daemon.log("missed records")} == {"out0"}
    assert [record.number for record in collector.wait(60_000)] == list(range(60_000))


@pytest.mark.namespace
@pytest.mark.parametrize("full_at_start", [False, True])
@pytest.mark.slow
def test_a_full_disk_degrades_to_memory_says_so_and_recovers(start, tcp, tmp_path, full_at_start):
    disk = tmp_path / "disk"
    shell(f"mkdir {disk}; mount -t tmpfs -o size=4m small {disk}; mkdir {disk}/state")
    live, late = tcp(), tcp(listening=False, check_sequence=False)
    daemon = start(
        live,
        late,
        state_dir=str(disk / "state"),
        journal={"memory": "64KiB"},
        wait=not full_at_start,
    )
    shell(f"cat /dev/zero > {disk}/filler || true")
    if full_at_start:
        daemon.start()
    daemon.send(template())
    daemon.send_numbers(0, 40_000)
    assert [record.number for record in live.wait(40_000)] == list(range(40_000))
    wait_for(lambda: daemon.log("cannot be written; forwarding from memory"))
    status = daemon.status()
    assert status["status"] == "failing" and status["journal"]["unwrittenBytes"] <= 65536
    (disk / "filler").unlink()
    wait_for(lambda: daemon.log("being written again"))
    daemon.wait_stored(801)
    missed = daemon.output(1)["missedRecords"]
    daemon.kill()
    late.start()
    daemon.start().send_numbers(40_000, 40_050)
    late.wait(40_050 - missed)
    assert late.numbers == list(range(missed, 40_050)) and late.sessions[0].gap == missed > 0


@pytest.mark.namespace
def test_a_journal_that_fills_the_disk_by_itself_can_still_be_emptied(start, tcp, tmp_path):
    disk = tmp_path / "disk"
    shell(f"mkdir {disk}; mount -t tmpfs -o size=1m small {disk}")
    collector = tcp(listening=False)
    # On a busy machine, filling the disk can outlast the usual timeout. Health would then rightly
    # remember a stall, and not return to ok.
    daemon = start({"url": collector, "resend_window": 0, "timeout": "10m"}, state_dir=str(disk))
    daemon.send(template())
    daemon.send_numbers(0, 300_000)
    wait_for(lambda: daemon.log("cannot be written"))
    collector.start()
    assert [record.number for record in collector.wait(300_000)] == list(range(300_000))
    wait_for(lambda: (now := daemon.status())["status"] == "ok" and not now["journal"]["bytes"])
    # Up to 64 free pages stay in the file, to be used again.
    wait_for(lambda: (disk / "store.sqlite3").stat().st_size < 400_000)


def test_a_store_that_is_no_database_is_set_aside_whole(start, collector):
    daemon = start(collector, wait=False)
    daemon.state_dir.mkdir()
    (daemon.state_dir / "store.sqlite3").write_bytes(b"rubbish" * 1000)
    daemon.start().send(template(), data(1))
    collector.wait(1)
    (line,) = daemon.log("the store is damaged")
    assert Path(line["kept_as"]).read_bytes() == b"rubbish" * 1000


@pytest.mark.parametrize("damage", ["a page", "an octet"])
def test_damage_inside_the_journal_costs_only_what_it_hit(start, tcp, damage):
    collector = tcp(listening=False, check_sequence=False)
    daemon = start(collector)
    daemon.send(template())
    daemon.send_numbers(0, 100_000)
    daemon.stop()
    path = daemon.state_dir / "store.sqlite3"
    octets = bytearray(path.read_bytes())
    at = octets.index(b"".join(n.to_bytes(4) for n in (52_500, 52_501)))
    span = (
        slice(at // 4096 * 4096, at // 4096 * 4096 + 4096)
        if damage == "a page"
        else slice(at, at + 1)
    )
    octets[span] = b"\xa5" * (span.stop - span.start)
    path.write_bytes(octets)
    collector.start()
    daemon.start().send_numbers(100_000, 100_050)
    wait_for(lambda: 100_049 in collector.numbers[-1:])
    missed = daemon.output()["missedRecords"]
    assert (
        0 < missed <= 10_000
        and len(set(collector.numbers)) == len(collector.numbers) == 100_050 - missed
    )
    assert set(collector.numbers) < set(range(100_050))
    assert Path(daemon.log("the store is damaged")[0]["kept_as"]).exists()
    daemon.stop()
    daemon.start().send_numbers(100_050, 100_100)  # the template is in the new store
    wait_for(lambda: 100_099 in collector.numbers[-1:])


def test_a_store_from_a_newer_release_is_refused_untouched(start, collector):
    daemon = start(collector)
    daemon.stop()
    store = sqlite3.connect(daemon.state_dir / "store.sqlite3")
    store.execute("PRAGMA user_version = 999")
    store.close()
    before = {path: path.read_bytes() for path in daemon.state_dir.iterdir()}
    for command in (["run"], ["meters"], ["meters", "forget", "::1"]):
        result = cli(*command, "--config", daemon.path)
        assert (result.returncode, "from a newer release" in result.stderr) == (1, True)
    assert {path: path.read_bytes() for path in daemon.state_dir.iterdir()} == before


def test_a_second_daemon_on_the_same_state_dir_is_refused(start, collector):
    daemon = start(collector)
    result = cli("run", "--config", daemon.path)
    assert (result.returncode, "already using state_dir" in result.stderr) == (1, True)
    daemon.send(template(), data(1))
    assert collector.wait(1) and daemon.status()["status"] == "ok"


def test_the_kept_version_1_store_opens_whole(start, tcp):
    collector = tcp(check_sequence=False)
    daemon = start({"name": "billing", "url": collector}, limits={"held_age": "3650d"}, wait=False)
    daemon.state_dir.mkdir()
    with sqlite3.connect(daemon.state_dir / "store.sqlite3") as store:
        store.executescript((ROOT / "tests/data/store-v1.sql").read_text())
    store.close()
    daemon.start().send(in_dialect("tinyos", COUNT, b"dddd", 5)[1], meter=2)
    daemon.send(template(), meter=3)
    records = collector.wait(6)
    assert [r.octets for r in records] == [b"aaaa", b"AAAA", b"bbbb", b"ccccc", b"dddd", b"held"]
    assert [r.fields for r in records[2:4]] == [COUNT, PAIR]
    assert records[0].domain == records[4].domain != 17 == records[2].domain
    meters = {meter["key"]: meter for meter in daemon.ask("meters")}
    assert (meters["127.0.1.2"]["dialect"], meters["127.0.1.2"]["radio"]["lost"]) == ("tinyos", 2)
    assert meters["127.0.1.4#1/2/3"]["info"] == "firmware 1.0"
    assert daemon.log("damaged") == []
