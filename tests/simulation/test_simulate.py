import random
import re

import pytest

from mediator.config.profiles import built_in_profiles
from mediator.simulation.meters import FIRMWARE, Mote
from mediator.wire.ipfix.decoder import decoder_for
from mediator.wire.ipfix.members import members
from tests.support.dtls import write_keys
from tests.support.messages import DIALECTS
from tests.support.tools import cli, free_port

PLAUSIBLE = {"temperature": (9, 27), "humidity": (35, 65), "battery": (2.2, 3), "uptime": (5, 5)}


@pytest.mark.parametrize("step", [0, 7, 10**6])
@pytest.mark.parametrize("dialect", DIALECTS)
def test_simulated_values_are_plausible_under_their_profile(dialect, step):
    firmware = FIRMWARE[dialect]
    decoder = decoder_for(firmware.layout, built_in_profiles()[firmware.profile])
    message = Mote(1, random.Random(1), dialect).messages(step, 5)[-1]
    readings = members(decoder, message.octets[-firmware.layout.record_length :], 0)["readings"]
    assert list(readings) == [each.name for each in decoder.measured]
    for name, reading in readings.items():
        assert PLAUSIBLE[name][0] <= reading["value"] <= PLAUSIBLE[name][1], name


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.slow
def test_simulated_faults_are_what_the_daemon_counts(start, collector, dialect):
    daemon = start(collector)
    faults = "--loss", "5%", "--reorder", "0.05", "--duplicates", "0.05", "--seed", 3
    result = cli(
        "simulate",
        "--to",
        f"udp://127.0.0.1:{daemon.port}",
        "--dialect",
        dialect,
        "--interval",
        "10ms",
        "--duration",
        "1s",
        *faults,
    )
    meters, sent, lost, _, duplicated, readings = map(int, re.findall(r"\d+", result.stdout))
    counts = daemon.wait_received(sent - lost + duplicated)
    assert min(lost, duplicated, counts["duplicate"]) > 0 and counts["held"] == 0
    assert (
        len({(r.domain, r.octets) for r in collector.wait(readings)})
        <= readings
        <= counts["forwarded"]
        <= readings + 2
    )
    assert [meter["dialect"] for meter in daemon.ask("meters")] == [dialect] * meters


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_simulate_speaks_dtpdia(start, collector, scheme):
    url = f"{scheme}://127.0.0.1:{free_port()}"
    daemon = start(collector, listener={"url": url, "protocol": "dtpdia"})
    assert (
        cli(
            "simulate",
            "--protocol",
            "dtpdia",
            "--to",
            url,
            "--meters",
            4,
            "--interval",
            "100ms",
            "--duration",
            "300ms",
        ).returncode
        == 0
    )
    assert len({record.domain for record in collector.wait(12)}) == 4
    assert {meter["info"] for meter in daemon.ask("meters")} == {"simulated thermometer"}


@pytest.mark.parametrize("duration", ["10ms", "100ms"])
def test_simulate_says_so_when_nothing_listens(duration):
    flags = "--meters", 1, "--interval", "10ms", "--duration", duration
    result = cli("simulate", "--to", f"udp://127.0.0.1:{free_port()}", *flags)
    assert result.returncode == 1 and "datagrams were refused: nothing listened" in result.stderr


@pytest.mark.parametrize("scheme", ["dtls", "coap", "coaps"])
@pytest.mark.slow
def test_simulate_speaks_dtls_and_coap(start, collector, tmp_path, scheme):
    url = f"{scheme}://127.0.0.1:{free_port()}"
    keys = {} if scheme == "coap" else {"psk_file": write_keys(tmp_path / "keys", "a", "b", "c")}
    daemon = start(collector, listener={"url": url} | keys)
    flags = "--to", url, "--interval", "10ms", "--duration", "200ms"
    result = cli("simulate", *flags, *(("--psk-file", keys["psk_file"]) if keys else ()))
    assert result.returncode == 0 and len({r.domain for r in collector.wait(60)}) == 3
    assert ("66 requests were acknowledged" in result.stdout) == (scheme != "dtls")
    assert not daemon.problems()


def test_simulate_says_what_was_refused(start, collector, tmp_path):
    url, keys = f"coaps://127.0.0.1:{free_port()}", write_keys(tmp_path / "keys", "a", "b")
    start(collector, listener={"url": url, "psk_file": keys}, limits={"meters": 1})
    for flags, status, text in [
        ((), 2, "needs --psk-file"),
        (("--psk-file", keys, "--meters", 3), 2, "each meter needs a key, and it has 2"),
        (("--psk-file", write_keys(tmp_path / "other", "c")), 1, "may not know this identity"),
        (("--psk-file", keys), 1, "1 got 5.03 Service Unavailable meter_limit"),
        (("--to", f"coap://127.0.0.1:{free_port()}"), 1, "nothing listens"),
    ]:
        result = cli("simulate", "--to", url, "--duration", "1s", *flags)
        assert result.returncode == status and text in result.stderr, result.stderr
