"""The templates of a meter that has left its domain (RFC 7119 section 4.1)."""

import pytest

from tests.support.ipfix import Session
from tests.support.messages import CELLAR, PAIR, TELOSB, data, telosb, template
from tests.support.tools import cli, output_of, wait_for

pytestmark = pytest.mark.slow


def forget(daemon, meter="127.0.1.1"):
    result = cli("meters", "forget", meter, "--config", daemon.path)
    assert result.returncode == 0, result.stderr


def defined(collector):
    """The domains that have templates in the latest session."""
    return {domain for domain, _ in collector.sessions[-1].templates}


@pytest.mark.parametrize("records", ["raw", "readings"])
def test_a_forgotten_meters_templates_are_withdrawn_from_an_idle_session_but_not_over_udp(
    start, collector, udp_collector, records
):
    meters = [CELLAR | {"observation_domain": 1}, CELLAR | {"match": "127.0.1.2", "name": "loft"}]
    daemon = start({"url": collector, "records": records}, udp_collector, meters=meters)
    each = 1 if records == "raw" else 2
    for meter in (1, 2):
        daemon.send(TELOSB, telosb(1, 20), meter=meter)
    other = collector.wait(2 * each)[-1].domain
    daemon.wait_delivered()
    forget(daemon)
    wait_for(lambda: defined(collector) == {other}, 10)
    daemon.send(TELOSB, telosb(1, 21))
    # The collectors refuse a wrong Sequence Number, and a withdrawal over UDP.
    assert collector.wait(3 * each)[-1].domain == udp_collector.wait(3)[-1].domain == 1
    assert (defined(collector), len(collector.sessions)) == ({1, other}, 1)


def test_a_forgotten_meters_backlog_comes_before_the_withdrawal(start, tcp):
    collector = tcp(listening=False)
    daemon = start(collector)
    daemon.send(template(), template(PAIR, 129), data(0, b"abcde", 129))
    daemon.wait_received(3)
    daemon.send_numbers(50, 20_050)
    forget(daemon)
    daemon.stop()
    daemon.start()
    collector.start()
    collector.wait(20_001)
    wait_for(lambda: not defined(collector), 10)
    events = collector.sessions[0].events
    assert sorted(events[-3:]) == [("withdrawal", each) for each in (256, 257, 65534)]
    assert "withdrawal" not in dict(events[:-3])


def test_a_meter_that_moves_leaves_no_template_in_its_old_domain(start, collector):
    daemon = start(collector, meters=[{"match": "127.0.1.1", "observation_domain": 1}])
    daemon.send(template(), data(1))
    collector.wait(1)
    daemon.config["meters"][0]["observation_domain"] = 2
    daemon.reload()
    daemon.send(data(2))
    wait_for(lambda: defined(collector) == {2}, 10)


@pytest.mark.needs("ipfixDump")
def test_ipfixdump_reads_a_file_on_past_the_withdrawals(start, collector, tmp_path):
    path = tmp_path / "archive.ipfix"
    daemon = start(f"file://{path}", collector, meters=[CELLAR])
    daemon.send(TELOSB, telosb(1, 20))
    collector.wait(1)
    forget(daemon)
    daemon.send(TELOSB, telosb(1, 21))
    collector.wait(2)
    daemon.stop()
    assert ("withdrawal", 256) in Session().feed(path.read_bytes()).events
    dump = output_of("ipfixDump", "--rfc5610", "--data", "--in", path)
    assert ("temperature : 5970" in dump, "temperature : 6070" in dump) == (True, True)
