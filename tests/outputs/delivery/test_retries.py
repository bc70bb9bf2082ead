"""The one retry policy: never faster than `reconnect`, ever slower, and with little."""

import socket
import threading
import time
from itertools import pairwise

import pytest

from tests.support.brokers import OldBroker
from tests.support.messages import COUNTED, LARGE, data, large, template
from tests.support.tools import free_port, wait_for

pytestmark = pytest.mark.slow


def gaps(times):
    return [later - earlier for earlier, later in pairwise(times)]


def send_backlog(daemon, count):
    daemon.send(template())
    for first in range(0, count, 100):
        daemon.send(*map(data, range(first, first + 100)))
        daemon.wait_received(first + 101)


@pytest.fixture
def rude():
    """Make a server that says something to whoever speaks, and hangs up. It notes when it is dialled."""
    servers = []

    def make(answer=b"", waits=True):
        servers.append(server := socket.create_server(("127.0.0.1", port := free_port())))
        dialled = []

        def serve():
            while True:
                try:
                    with server.accept()[0] as peer:
                        dialled.append(time.monotonic())
                        if waits and peer.recv(2**20):
                            peer.sendall(answer)
                except ConnectionError:
                    pass
                except OSError:
                    return

        threading.Thread(target=serve, daemon=True).start()
        return port, dialled, server

    yield make
    for each in servers:
        each.close()


@pytest.mark.parametrize("status", [404, 503])
def test_ten_minutes_of_failure_cost_a_few_small_requests(start, serve, status):
    """Time runs a hundred times as fast here."""
    server = serve(lambda body: status)
    daemon = start({"url": server, "reconnect": "50ms", "reconnect_max": "3s"})
    send_backlog(daemon, 1000)
    while time.monotonic() < wait_for(lambda: server.requests)[0].time + 6:
        assert f"is down: HTTP {status}" in daemon.problems() or len(server.requests) < 2
    failed = list(server.requests)
    assert len(failed) <= 17 and all(each.body.count(b"\n") == 1 for each in failed[1:])
    waits = gaps([each.time for each in failed])
    assert all(wait >= 0.049 * 1.25**n for n, wait in enumerate(waits))
    server.answer = lambda body: 204
    daemon.wait_delivered()
    assert server.numbers == list(range(1000))


def test_the_wait_stops_growing_and_starts_over_after_a_success(start, serve):
    server = serve(lambda body: 503)
    daemon = start({"url": server, "reconnect": "1s", "reconnect_max": "1500ms"})

    def waits():
        return [line["next_attempt_in"] for line in daemon.log("connection ended")]

    statuses = iter([500, 501, 502, 503, 204, 504])  # Each new cause is logged.
    server.answer = lambda body: next(statuses, 204)
    daemon.send(template(), data(1))
    wait_for(lambda: server.numbers)
    daemon.send(data(2))
    wait_for(lambda: len(waits()) == 5)
    assert waits()[:4] == ["1s", "1.2s", "1.5s", "1.5s"] and float(waits()[4][:-1]) <= 1


@pytest.mark.parametrize(
    ("scheme", "keys"),
    [
        ("tcp", {}),
        ("tcp", {"format": "tinyipfix"}),
        ("tls", {}),
        ("http", {}),
        ("https", {}),
        ("mqtt", {}),
    ],
    ids=str,
)
def test_a_peer_that_hangs_up_is_dialled_no_faster_than_reconnect(start, rude, scheme, keys):
    port, dialled, _ = rude(waits=False)
    daemon = start({"url": f"{scheme}://127.0.0.1:{port}", "reconnect": "300ms"} | keys)
    daemon.send(template())
    for number in range(100):
        daemon.send(data(number))
        time.sleep(0.02)
    wait_for(lambda: len(dialled) > 4)
    # At first HTTP looks before it posts, and MQTT tries both its versions.
    assert min(gaps(dialled)[1:]) > 0.2


def test_a_broker_that_hangs_up_at_announcements_causes_no_storm_and_gets_the_records(start):
    with OldBroker(lambda topic, _: topic.startswith(b"homeassistant/")) as broker:
        output = {"url": broker, "home_assistant": True, "reconnect": "500ms", "timeout": "1s"}
        daemon = start(output, **COUNTED)
        send_backlog(daemon, 100)
        wait_for(lambda: "refuses home_assistant's topics" in daemon.problems())
        wait_for(lambda: len(broker.dialled) > 4)
        daemon.wait_delivered()
        assert min(gaps(broker.dialled)[1:]) > 0.4 and daemon.output()["skippedRecords"] == 0
        assert sum(b'"readings"' in each for each in broker.taken) >= 100


@pytest.mark.parametrize("to_five", [b"\x20\2\0\1", b"\x20\2\0\0", b""], ids=repr)
def test_an_old_broker_that_hangs_up_at_one_record_gets_the_others(start, to_five):
    with OldBroker(lambda _, payload: len(payload) > 400, to_five=to_five) as broker:
        daemon = start({"url": broker, "reconnect_max": "100ms"})
        daemon.send(template(), LARGE, data(1), large(2), data(3))
        wait_for(lambda: daemon.output()["skippedRecords"] == 1)
        daemon.wait_delivered()
        assert set(broker.numbers) == {1, 3} and min(gaps(broker.dialled)[1:]) > 0.05


@pytest.mark.parametrize("junk", ["30040001ff78", "3000", "900100", "ff" * 9, "4001"])
def test_what_a_library_cannot_read_ends_only_its_session(start, collector, junk):
    with OldBroker(then=bytes.fromhex(junk + "00")) as broker:
        daemon = start({"url": broker, "home_assistant": True, "timeout": "1s"}, collector)
        wait_for(lambda: daemon.output()["failures"] > 2)
        broker.then = b""
        daemon.send(template(), data(1))
        assert collector.wait(1) and wait_for(lambda: broker.numbers)[0] == 1


def test_a_web_server_in_place_of_a_collector_gets_little_and_takes_nothing(start, rude, tcp):
    port, dialled, server = rude(b"HTTP/1.1 302 Found\r\nLocation: http://portal.test/\r\n\r\n")
    daemon = start(f"tcp://127.0.0.1:{port}")
    send_backlog(daemon, 200)
    wait_for(lambda: len(dialled) > 4 and "a web server answers" in daemon.problems())
    server.shutdown(socket.SHUT_RDWR)
    server.close()
    assert [record.number for record in tcp(port=port).wait(200)] == list(range(200))


def test_failed_attempts_load_the_authorities_once(start):
    daemon = start(
        *(
            {
                "url": f"{scheme}://127.0.0.1:{free_port()}",
                "reconnect": "5ms",
                "reconnect_max": "5ms",
            }
            for scheme in ("mqtts", "https", "tls", "dtls")
        )
    )

    def use_after(attempts):
        wait_for(lambda: min(each["failures"] for each in daemon.status()["outputs"]) > attempts)
        with open(f"/proc/{daemon.process.pid}/status") as file:
            return next(int(line.split()[1]) for line in file if "VmRSS" in line) / 1000

    assert use_after(20) + 10 > use_after(320)


def test_a_collector_that_closes_idle_connections_causes_no_longer_waits(start, collector):
    daemon = start({"url": collector, "reconnect": "200ms"})
    for count in range(1, 9):
        wait_for(lambda count=count: len(collector.streams) == count)
        time.sleep(0.25)
        collector.hang_up()
    collector.stop()
    assert wait_for(lambda: daemon.log("cannot connect"))[0]["next_attempt_in"] == "0.2s"
