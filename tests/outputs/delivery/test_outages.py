"""Collectors that fail, against the real process."""

import ssl
import time

import pytest
import trustme

from tests.support.messages import PAIR, data, in_dialect, template
from tests.support.tools import dropping, free_port, shell, wait_for


def test_a_refused_collector_gets_the_backlog_and_delays_no_other(start, tcp, collector):
    late = tcp(listening=False)
    daemon = start(late, collector)
    daemon.send(template(), data(1), data(2))
    collector.wait(2)
    cause = "Connection refused; nothing listens there, so check the port and that the peer runs"
    assert (daemon.output()["state"], daemon.output()["cause"]) == ("down", cause)
    late.start()
    assert [record.number for record in late.wait(2)] == [1, 2]


def test_the_default_is_one_attempt_a_minute_and_sighup_tries_at_once(start, tcp):
    collector = tcp(listening=False)
    daemon = start({"url": collector, "reconnect": None})
    daemon.send(template(), data(1))
    assert wait_for(lambda: daemon.log("cannot connect"))[0]["next_attempt_in"] == "60s"
    collector.start()
    time.sleep(1.5)
    assert collector.streams == []
    daemon.reload()
    wait_for(lambda: collector.records, 30)


def test_a_reset_in_mid_message_loses_nothing(start, collector):
    daemon = start(collector)
    collector.reset_after = 5003
    daemon.send(template())
    daemon.send_numbers(0, 20_000)
    wait_for(lambda: set(collector.numbers) == set(range(20_000)))
    assert collector.sessions[0].rest and daemon.log("connection ended")


def test_the_resend_window_bounds_what_a_reset_repeats(start, collector):
    daemon = start({"url": collector, "resend_window": "1KiB"})
    daemon.send(template())
    for first in range(0, 2000, 50):
        daemon.send_numbers(first, first + 50)
        daemon.wait_delivered()
    collector.reset()
    wait_for(lambda: len(collector.sessions) == 2 and 1999 in collector.numbers[2000:])
    assert collector.numbers[2000:] == list(range(1750, 2000))  # five messages of 220 octets


@pytest.mark.parametrize("how", ["stop", "hang_up"])
def test_a_close_while_idle_is_noticed_and_nothing_is_lost_or_repeated(start, collector, how):
    daemon = start(collector)
    daemon.send(template(), data(1))
    collector.wait(1)
    getattr(collector, how)()
    wait_for(lambda: daemon.log("connection ended"))
    daemon.send(data(2))
    if how == "stop":
        collector.start()
    collector.wait(2)
    daemon.stop()
    assert collector.numbers == [1, 2]


def test_orderly_closes_in_the_middle_of_a_backlog_repeat_nothing(start, tcp):
    collector = tcp(listening=False)
    daemon = start(collector)
    daemon.send(template())
    daemon.send_numbers(0, 500_000)
    collector.stalled = True
    collector.start()
    for count in (1, 2, 3):
        wait_for(lambda n=count: len(collector.streams) >= n)
        collector.stalled = False
        collector.hang_up()
    collector.wait(500_000)
    daemon.stop()
    assert collector.numbers == list(range(500_000))


def test_a_collector_that_accepts_but_never_reads_is_left_and_loses_nothing(start, tcp, collector):
    stuck, standby = tcp(), tcp()
    stuck.stalled = True
    daemon = start(
        {"url": stuck, "timeout": "1s", "failover": [standby.url], "reconnect": "60s"}, collector
    )
    daemon.send(template())
    daemon.send_numbers(0, 200_000)
    collector.wait(200_000)
    assert [record.number for record in standby.wait(200_000)] == list(range(200_000))


def test_sigterm_is_bounded_with_a_stalled_collector_and_keeps_the_backlog(start, collector):
    collector.stalled = True
    daemon = start({"url": collector, "timeout": "1h"}, shutdown_timeout="1s")
    daemon.send(template())
    daemon.send_numbers(0, 200_000)
    daemon.stop()
    collector.reset()
    collector.stalled = False
    daemon.start()
    assert [record.number for record in collector.wait(200_000)] == list(range(200_000))


@pytest.mark.namespace
@pytest.mark.needs("nft")
@pytest.mark.parametrize("idle", [False, True])
@pytest.mark.slow
def test_a_black_hole_is_noticed_with_or_without_traffic(start, tcp, idle):
    collector = tcp()
    daemon = start({"url": collector, "timeout": "1s"})
    daemon.send(template(), data(1))
    collector.wait(1)
    with dropping(f"tcp dport {collector.port}"):
        if not idle:
            daemon.send(data(2))
        wait_for(lambda: daemon.log("connection ended"), 20)
        daemon.send(data(3))
    wait_for(lambda: set(collector.numbers) == ({1, 3} if idle else {1, 2, 3}))


@pytest.mark.namespace
def test_a_name_is_resolved_afresh_for_each_attempt(start, tcp, tmp_path):
    hosts = tmp_path / "hosts"
    hosts.write_text("")
    (tmp_path / "nsswitch").write_text("hosts: files\n")
    shell(f"mount --bind {hosts} /etc/hosts; mount --bind {tmp_path}/nsswitch /etc/nsswitch.conf")
    first, second = tcp(host="127.0.0.2", port=4739), tcp(host="127.0.0.3", port=4739)
    daemon = start("tcp://collector.test")
    daemon.send(template(), data(1))
    assert (
        "collector.test does not resolve"
        in wait_for(lambda: daemon.log("cannot connect"))[0]["cause"]
    )
    hosts.write_text("127.0.0.2 collector.test\n")
    first.wait(1)
    hosts.write_text("127.0.0.3 collector.test\n")
    first.stop()
    daemon.send(data(2))
    assert (first.numbers, second.wait(1)[0].number) == ([1], 2)


def test_failover_moves_on_and_returns_when_the_first_is_back(start, tcp):
    first, standby = tcp(), tcp()
    daemon = start({"url": first, "failover": [f"tcp://127.0.0.1:{free_port()}", standby.url]})
    daemon.send(template(), data(1))
    first.wait(1)
    first.stop()
    daemon.send(data(2))
    standby.wait(1)
    assert daemon.output()["state"] == "failover"
    first.start()
    wait_for(lambda: daemon.output()["state"] == "connected")
    daemon.send(data(3))
    first.wait(2)
    assert (first.numbers, standby.numbers) == ([1, 3], [2])
    wait_for(lambda: standby.open_connections == 0)


def test_a_udp_collector_that_refuses_gets_the_backlog_later(start, udp_collector):
    daemon = start(udp_collector)
    daemon.send(template(), data(1))
    udp_collector.wait(1)
    udp_collector.stop()
    daemon.send(data(2), data(3))
    wait_for(lambda: daemon.log("connection ended"))
    udp_collector.start()
    assert [record.number for record in udp_collector.wait(3)] == [1, 2, 3]


def test_balance_keeps_each_meter_with_one_collector_even_through_an_outage(start, tcp):
    pool = [tcp(), tcp(), tcp(listening=False)]
    daemon = start({"url": pool[0], "balance": [pool[1].url, pool[2].url]})
    for meter in range(1, 61):
        daemon.send(template(), data(1), meter=meter)
    wait_for(lambda: pool[0].records and pool[1].records)
    daemon.stop()
    pool[2].start()
    daemon.start()
    for meter in range(1, 61):
        daemon.send(data(2), meter=meter)
    daemon.wait_received(60)
    daemon.wait_delivered()
    daemon.stop()
    shares = [{record.domain for record in each.records} for each in pool]
    assert sum(map(len, shares)) == len(set.union(*shares)) == 60 and all(shares)
    assert [len(each.records) for each in pool] == [2 * len(share) for share in shares]


@pytest.fixture
def authority(tmp_path):
    ca = trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("gateway.test").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "client.pem"
    )
    return ca


def server_context(ca, name="127.0.0.1", clients=False):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.issue_cert(name).configure_cert(context)
    if clients:
        ca.configure_trust(context)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def test_tls_with_a_private_ca_and_a_client_certificate_survives_faults(
    start, tcp, authority, tmp_path
):
    collector = tcp(tls=server_context(authority, "collector.test", clients=True))
    tls = {
        "ca": str(tmp_path / "ca.pem"),
        "cert": str(tmp_path / "client.pem"),
        "server_name": "collector.test",
    }
    daemon = start({"url": collector, "tls": tls})
    daemon.send(template())
    daemon.send_numbers(0, 20_000)
    daemon.stop()
    daemon.start().send_numbers(20_000, 30_000)
    assert [record.number for record in collector.wait(30_000)] == list(range(30_000))
    collector.stalled = True
    daemon.send_numbers(30_000, 60_000)
    collector.reset()
    collector.stalled = False
    wait_for(lambda: set(collector.numbers) == set(range(60_000)))


@pytest.mark.parametrize(
    ("name", "trusted", "cause"),
    [
        ("127.0.0.1", False, "unable to get local issuer"),
        ("other.test", True, "IP address mismatch"),
    ],
)
def test_tls_sends_nothing_to_a_collector_that_it_cannot_verify(
    start, tcp, authority, tmp_path, name, trusted, cause
):
    collector = tcp(tls=server_context(authority, name))
    daemon = start(
        {"url": collector} | ({"tls": {"ca": str(tmp_path / "ca.pem")}} if trusted else {})
    )
    daemon.send(template(), data(1))
    assert cause in wait_for(lambda: daemon.log("cannot connect"))[0]["cause"]
    assert collector.streams == []
    daemon.config["outputs"][0]["tls"] = {"verify": False}
    daemon.reload()
    assert collector.wait(1)


def test_a_refused_client_certificate_costs_no_reading(start, tcp, authority, tmp_path):
    collector = tcp(tls=server_context(authority, clients=True))
    daemon = start({"url": collector, "tls": {"ca": str(tmp_path / "ca.pem")}})
    daemon.send(template(), data(1))
    wait_for(lambda: daemon.output()["sessions"] > 10)
    assert any("certificate required" in line.get("cause", "") for line in daemon.log())
    assert len(daemon.log("connected")) <= 4  # a flapping connection does not fill the log
    daemon.config["outputs"][0]["tls"]["cert"] = str(tmp_path / "client.pem")
    daemon.reload()
    assert collector.wait(1)[0].number == 1


def test_a_collector_that_shuts_down_with_data_unread_gets_it_again(start, collector):
    collector.stalled = True
    daemon = start(collector)
    daemon.send(template(), data(1))
    daemon.wait_received(2)
    daemon.wait_delivered()
    collector.reset(shut_down_first=True)
    collector.stalled = False
    assert collector.wait(1)[0].number == 1


def test_a_standby_is_not_left_for_a_udp_collector_that_still_refuses(start, collector):
    daemon = start({"url": f"udp://127.0.0.1:{free_port()}", "failover": [collector.url]})
    for number in range(10):
        daemon.send(template(), data(number))
        collector.wait(number + 1)
        time.sleep(0.1)
    assert (collector.numbers, len(collector.sessions)) == (list(range(10)), 1)


def test_a_clean_stop_repeats_nothing_to_a_slow_collector(start, tcp):
    collector = tcp(listening=False)
    daemon = start({"url": collector, "format": "json"}, shutdown_timeout="6s")
    daemon.send(template())
    daemon.send_numbers(0, 20_000)
    collector.slow = True
    collector.start()
    wait_for(lambda: collector.octets)
    daemon.stop()
    assert daemon.log("backlog stays in the journal")
    collector.slow = False
    daemon.start().wait_delivered()
    daemon.stop()
    wait_for(lambda: collector.open_connections == 0)
    assert collector.octets.count(b"\n") == 20_000


@pytest.mark.slow
@pytest.mark.parametrize("standby", [False, True])
def test_a_slow_collector_is_alive_and_gets_everything_once(start, tcp, collector, standby):
    collector.slow, collector.sip = True, 64
    dead = {"failover": [tcp(listening=False).url]} if standby else {}
    daemon = start({"url": collector, "timeout": "1s"} | dead, degraded_for="2s")
    daemon.send(template())
    daemon.send_numbers(0, 100_000)
    wait_for(lambda: "output out0 makes no progress" in daemon.problems())
    time.sleep(6)
    collector.slow = False
    assert [record.number for record in collector.wait(100_000)] == list(range(100_000))
    wait_for(lambda: not daemon.problems())
    assert daemon.output()["sessions"] == 1


@pytest.mark.slow
def test_a_standby_that_hangs_is_left_when_the_first_is_back(start, tcp):
    first, standby = tcp(listening=False), tcp()
    standby.stalled = True
    daemon = start({"url": first, "timeout": "1s", "failover": [standby.url]})
    daemon.send(template())
    daemon.send_numbers(0, 200_000)
    first.start()
    assert [record.number for record in first.wait(200_000)] == list(range(200_000))


@pytest.mark.slow
@pytest.mark.parametrize(("window", "repeats"), [(None, 0), (["10s", "256KiB"], 1000)])
def test_our_own_crash_repeats_only_the_last_seconds_unless_a_size_is_written(
    start, collector, window, repeats
):
    daemon = start({"url": collector, "resend_window": window})
    daemon.send(template())
    daemon.send_numbers(0, 1000)
    collector.wait(1000)
    time.sleep(13)
    daemon.kill()
    daemon.start().send_numbers(1000, 1050)
    wait_for(lambda: 1049 in collector.numbers)
    assert len(collector.numbers) == 1050 + repeats


@pytest.mark.slow
def test_a_reset_repeats_what_a_hung_collector_took_long_ago(start, collector):
    collector.stalled = True
    daemon = start(collector)
    daemon.send(template(), data(1))
    time.sleep(13)
    collector.reset()
    collector.stalled = False
    assert collector.wait(1)[0].number == 1


@pytest.mark.slow
@pytest.mark.parametrize("key", [{"template_refresh": "300ms"}, {"template_refresh_messages": 2}])
def test_templates_can_be_refreshed_over_tcp(start, tcp, key):
    collector = tcp(refreshes=True)
    daemon = start({"url": collector} | key)
    daemon.send(template(), *map(data, range(1, 6)), template(PAIR), data(6, b"abcde"))
    collector.wait(6)
    wait_for(lambda: collector.sessions[0].events.count(("template", 256)) >= 4)
    assert collector.sessions[0].events.count(("withdrawal", 256)) == 1


@pytest.mark.slow
def test_a_line_that_no_datagram_can_hold_is_skipped(start, udp_collector):
    elements = [{"id": 2, "name": "e" * 64, "type": "unsigned8", "unit": "Cel"}]
    daemon = start(
        {"url": udp_collector, "format": "senml+json", "base_name": "b" * 60_000},
        profiles={"p": {"enterprise": 32473, "elements": elements}},
        meters=[{"match": "127.0.1.1", "profile": "p"}],
    )
    wide = in_dialect("tinyos", [(32473, 2, 1)] * 100, bytes(100))
    daemon.send(*wide)
    daemon.send(template(), data(1), data(2), meter=2)
    wait_for(lambda: daemon.output()["skippedRecords"] == 1)
    assert len(set(udp_collector.octets.splitlines())) == 2


@pytest.mark.slow
def test_a_stall_in_what_is_sent_again_degrades_health_too(start, tcp):
    collector = tcp(buffer=4096)
    daemon = start({"url": collector, "timeout": "1s"}, degraded_for="1s")
    daemon.send(template())
    daemon.send_numbers(0, 50_000)
    collector.wait(50_000)
    daemon.wait_delivered()
    collector.stalled = True
    collector.reset()
    wait_for(lambda: "makes no progress" in daemon.problems())
    collector.stalled = False
    wait_for(lambda: not daemon.problems())
