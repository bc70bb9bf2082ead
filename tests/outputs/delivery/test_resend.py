"""`resend` and `start`, with the real daemon."""

import itertools
import re
import subprocess
import time
from collections import Counter

import pytest

from tests.support.history import DAY, HOUR, fill, heat, site, steady
from tests.support.http import influx
from tests.support.mosquitto import Broker
from tests.support.tools import COMMAND, cli, running, wait_for


def ago(days):
    return int(time.time()) * 1000 - int(days * DAY)


def energies(server, meter="flat-1"):
    found = re.findall(rb"meter=%b energy=([\d.]+)" % meter.encode(), server.taken)
    return [round(10 * float(each)) for each in found]


def resend(daemon, *flags, output="out0"):
    return cli("resend", "--config", daemon.path, "--output", output, *flags)


@pytest.fixture
def with_past(start):
    def with_past(*outputs, rounds=240, **config):
        daemon = start(*outputs, wait=False, **site() | config)
        return fill(daemon, steady(ago(10), 10 * DAY // rounds, rounds))

    return with_past


def test_a_new_output_starts_so_far_back_and_only_once(with_past, serve, tmp_path):
    server, path = serve(), tmp_path / "new.csv"
    daemon = with_past(influx(server, start="24.5h")).start()
    wait_for(lambda: daemon.log("resend is done"))
    daemon.config["outputs"][0]["name"] = "renamed"
    daemon.config["outputs"].append(
        {"name": "b", "url": path.as_uri(), "start": "2020-01-01", "only": "flat-2"}
    )
    daemon.reload()
    daemon.send(heat(241, 1240))
    wait_for(lambda: len(daemon.log("resend is done")) == 2 and 1240 in energies(server))
    daemon.stop()
    daemon.start().wait_delivered()
    assert energies(server) == [*range(1216, 1241)] and not daemon.output()["resends"]
    assert path.read_text().count(",flat-2,") == path.read_text().count("\n") - 1 == 480


def test_resend_takes_the_corrected_profile_and_says_what_is_wrong(with_past, serve):
    server = serve()
    daemon = with_past(influx(server)).start()
    daemon.config |= site(scale=1)
    daemon.write_config()
    result = resend(daemon, "--meter", "flat-1", "--from", "2.5h")
    assert (result.returncode, result.stdout) == (0, "2 records were sent to out0\n")
    assert energies(server) == [12380, 12390] and b"flat-2" not in server.taken
    assert "did you mean out0?" in resend(daemon, output="out1").stderr
    assert "its records arrived from" in resend(daemon, "--to", "2020").stderr


@pytest.mark.slow
def test_a_resend_goes_on_after_a_kill_and_live_records_pass_it(with_past, serve):
    server = serve(lambda body: time.sleep(len(body) / 200_000) or 204)
    daemon = with_past(influx(server), rounds=12_000).start()
    with running(
        *COMMAND, "resend", "-c", daemon.path, "--output", "out0", stderr=subprocess.PIPE
    ) as asking:
        wait_for(lambda: 2000 in energies(server))
        daemon.send(heat(12_001, 99_999))
        wait_for(lambda: 99_999 in energies(server))
        assert 12_000 not in energies(server) and daemon.problems() == ""
        assert "a resend to out0 is" in cli("status", "-c", daemon.path).stdout
        wait_for(lambda: 10_000 in energies(server))
        daemon.kill()
        assert asking.wait() == 1 and b"goes on when it starts" in asking.stderr.read()
    daemon.start()
    wait_for(lambda: daemon.log("resend is done"))
    counts = Counter(energies(server))
    assert counts.keys() == {*range(1000, 13_000), 99_999} and counts[1000] == 1


@pytest.mark.slow
def test_a_resend_waits_for_a_stopped_daemon_and_can_be_cancelled(with_past, serve):
    server = serve(lambda _: 503)
    daemon = with_past(influx(server))
    assert "never run with the output" in resend(daemon).stderr
    daemon.start().stop()
    assert "begins when it starts" in resend(daemon, "--meter", "flat-2").stdout
    daemon.start()
    wait_for(lambda: "the resend to output out0 has had to pause" in daemon.problems())
    assert {each.body.count(b"\n") for each in server.requests} == {1}
    assert daemon.output()["resends"] == [{"records": 0, "share": 0}]
    assert "cancelled" in resend(daemon, "--cancel").stdout
    assert "goes on" in resend(daemon, "--meter", "flat-1", "--no-wait").stdout
    server.answer = lambda _: 204
    wait_for(lambda: not daemon.output()["resends"])
    assert energies(server) == [*range(1000, 1240)] and b"flat-2" not in server.taken


@pytest.mark.slow
def test_a_record_that_is_refused_is_skipped_and_a_past_that_is_refused_holds_nothing_up(
    with_past, serve
):
    server = serve(lambda body: 400 if b"energy=110.0," in body else 204)
    daemon = with_past(influx(server)).start()
    result = resend(daemon, "--meter", "flat-1")
    assert result.returncode == 1 and "1 of them was skipped" in result.stderr
    assert result.stdout.startswith("240 records")
    assert set(energies(server)) == {*range(1000, 1240)} - {1100}
    assert daemon.output()["skippedRecords"] == 1
    server.answer = lambda body: 400 if b"flat-2" in body else 204
    resend(daemon, "--meter", "flat-2", "--no-wait")
    wait_for(lambda: "the resend to output out0 has had to pause" in daemon.problems())
    daemon.send(heat(241, 5000))
    wait_for(lambda: 5000 in energies(server))
    assert daemon.output()["skippedRecords"] == 1


@pytest.mark.slow
def test_the_turns_of_a_resend_grow_though_the_peer_is_slow_to_answer(with_past, serve):
    server = serve(lambda _: time.sleep(1.1) or 204)
    daemon = with_past(influx(server), rounds=15).start()
    assert resend(daemon).returncode == 0 and len(server.requests) < 15


@pytest.mark.slow
def test_steady_live_traffic_leaves_a_resend_its_turns(with_past, serve):
    sequences = itertools.count(241)
    server = serve(lambda _: daemon.send(heat(next(sequences), 5000)) or time.sleep(0.05) or 204)
    daemon = with_past(influx(server)).start()
    daemon.send(heat(next(sequences), 5000))
    assert resend(daemon, "--to", "30m").returncode == 0 and 1239 in energies(server)
    server.answer = lambda _: 204


@pytest.mark.slow
def test_a_changed_pool_and_a_collector_that_had_hung_get_all_of_a_resend(with_past, tcp):
    hung, dead, spare = tcp(), tcp(listening=False), tcp()
    pool = {"url": hung, "balance": [dead.url], "resend_window": "1MiB"}
    daemon = with_past(pool, rounds=10, **site(8))
    fill(daemon, steady(ago(0.5), HOUR, 10, 8)).start()
    hung.stalled = True
    resend(daemon, "--from", "13h", "--no-wait")
    wait_for(lambda: daemon.log("resend is done"))
    hung.reset()
    hung.stalled = False
    wait_for(lambda: len(daemon.log("resend is done")) == 2)
    daemon.config["outputs"][0]["balance"] = [spare.url]
    daemon.reload()
    wait_for(lambda: len({(e.domain, e.values[0]) for e in hung.records + spare.records}) == 80)


@pytest.mark.slow
def test_what_a_collector_drops_at_a_reset_is_sent_again(with_past, collector):
    daemon = with_past({"url": collector, "resend_window": "2s"}, rounds=3000).start()
    collector.reset_after = 20_000
    assert resend(daemon).returncode == 0
    assert len({(each.domain, each.values[0]) for each in collector.records}) == 6000


@pytest.mark.slow
@pytest.mark.needs("mosquitto", "mosquitto_sub")
def test_the_past_does_not_replace_a_retained_reading(with_past, tmp_path):
    with (broker := Broker(tmp_path)).running():
        daemon = with_past({"url": broker.url, "retain": True}).start()
        daemon.send(heat(241, 5000))
        daemon.wait_received(1)
        daemon.wait_delivered()
        assert resend(daemon, "--to", "1d").returncode == 0
        ((_, retained),) = broker.collect(len)
    assert retained["readings"]["energy"]["value"] == 500
