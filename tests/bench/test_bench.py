"""That the benchmark measures the work that it names."""

import json
import subprocess
import sys

import pytest

from bench import cpu, lorawan
from bench.namespaces import METERS
from bench.processes import LeftOutError, running
from bench.rig import Setup, rig
from tests.support.tools import output_of, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.needs("cc", "setpriv")]


@pytest.fixture
def setup(tmp_path):
    made = Setup(tmp_path)
    made.compile()
    return made


@pytest.mark.namespace
def test_the_profile_calibrates_the_load_of_each_ipv6_meter(setup):
    output_of("ip", "route", "add", "local", METERS[6], "dev", "lo")
    with rig(setup, 6) as bench:
        path = bench.folder / "readings.json"
        bench.mediator({"url": path.as_uri()}, **bench.profile())
        bench.enrol(2)
        bench.load(2, 2, 100)
        wait_for(lambda: path.exists() and path.read_text().count("\n") == 2)
        lines = list(map(json.loads, path.read_text().splitlines()))
    assert [line["meter"] for line in lines] == ["fd00:6c6f::1:0", "fd00:6c6f::1:1"]
    assert [line["readings"]["temperature"]["value"] for line in lines] == [10.3, 10.31]
    assert lines[0]["readings"]["humidity"] == {"value": 33.06, "unit": "%RH"}


@pytest.mark.namespace
def test_the_sink_counts_each_record_once_whatever_fields_are_added(setup):
    with rig(setup) as bench:
        sink, _ = cpu.production(bench)
        bench.enrol(3)
        bench.load(3, 30, 1000)
        wait_for(lambda: sink.count >= 30)
        assert sink.count == 30


@pytest.mark.namespace
def test_a_refused_configuration_is_reported_with_its_reason(setup):
    with rig(setup) as bench, pytest.raises(LeftOutError, match="nonsense: unknown key"):
        bench.mediator(journal={"nonsense": 1})


@pytest.mark.namespace
@pytest.mark.needs("mosquitto")
def test_each_lorawan_uplink_of_the_load_gives_one_line(setup):
    for server in ("chirpstack", "things-stack"):
        assert lorawan.measure(Setup(setup.tools, share=0.005), server)["Lost"] == 0


def test_the_time_of_a_thread_that_has_ended_is_counted():
    script = """
import threading, time
def spin():
    while time.thread_time() < 0.3: pass
thread = threading.Thread(target=spin)
thread.start(), thread.join(), print(flush=True), time.sleep(60)
"""
    with running(sys.executable, "-c", script, stdout=subprocess.PIPE) as process:
        process.popen.stdout.readline()
        assert process.cpu_seconds() >= 0.3
