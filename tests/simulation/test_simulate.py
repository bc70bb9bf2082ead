import re

import pytest

from tests.support.messages import DIALECTS
from tests.support.tools import cli, free_port


@pytest.mark.parametrize("dialect", DIALECTS)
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
