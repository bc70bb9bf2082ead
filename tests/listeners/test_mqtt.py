"""The daemon as a subscriber of Mosquitto, and of a broker whose every packet the test chooses."""

import contextlib
import json
import select
import socket
import socketserver
import subprocess
import threading

import pytest

from tests.support.brokers import read_packet, secure_broker
from tests.support.messages import data, template
from tests.support.mosquitto import Broker
from tests.support.tools import output_of, running, wait_for

needs_mosquitto = pytest.mark.needs("mosquitto", "mosquitto_pub")


def pack(number):
    return f'[{{"n":"n","v":{number}}}]'


def publisher(broker, topic, *more):
    return "mosquitto_pub", "-h", "127.0.0.1", "-p", broker.port, "-q", 1, "-t", topic, *more


def publish(broker, topic, number, *more):
    output_of(*publisher(broker, topic, "-m", pack(number), *more))


def records(daemon):
    """After a kill an output may write a record again, which then has the same `id`."""
    lines = (daemon.folder / "stdout").read_text().split("\n")[:-1]
    found = (json.loads(line[line.rfind('{"id"') :]) for line in lines)
    return list({each["id"]: each for each in found}.values())


def numbers_until(daemon, last):
    def numbers():
        return [each["readings"]["n"]["value"] for each in records(daemon)]

    wait_for(lambda: last in numbers())
    return numbers()


def wait_subscribed(daemon):
    wait_for(lambda: daemon.status()["listeners"][0]["state"] == "listening")
    return daemon


@contextlib.contextmanager
def relay(port, passes):
    """Yield a port that leads to a broker's. What a client says is lost unless it `passes`."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            near = self.request
            with socket.create_connection(("127.0.0.1", port)) as far, contextlib.suppress(OSError):
                while octets := (source := select.select([near, far], [], [])[0][0]).recv(4096):
                    if source is far:
                        near.sendall(octets)
                    elif passes.is_set():
                        far.sendall(octets)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


@pytest.fixture
def subscriber(start):
    def subscriber(url, config=None, **keys):
        listener = {"url": url, "protocol": "senml", "topic": "in/#"} | keys
        return start({"url": "stdout:", "format": "json"}, listeners=[listener], **(config or {}))

    return subscriber


@needs_mosquitto
def test_messages_become_readings_and_bad_ones_block_nothing(subscriber, tmp_path):
    broker = Broker(tmp_path)
    (tmp_path / "large").write_bytes(bytes(3_000_000))
    with broker.running():
        publish(broker, "in/old", 1, "--retain")
        daemon = wait_subscribed(subscriber(broker.url))
        publish(broker, "in/a", 2, "--retain")
        publish(broker, "in/a", 3, "--repeat", 2)
        output_of(*publisher(broker, "in/a", "-m", "[{"))
        output_of(*publisher(broker, "in/a", "-f", tmp_path / "large"))
        publish(broker, "in/a", 4, "-q", 0)
        assert numbers_until(daemon, 4) == [2, 3, 3, 4]
        dropped = daemon.status()["messages"]["dropped"]
        assert (dropped["message_too_large"], sum(dropped.values())) == (1, 2)
        daemon.stop()
        publish(broker, "in/a", 5)
        wait_subscribed(daemon.start())
        publish(broker, "in/a", 6)
        assert numbers_until(daemon, 6) == [2, 3, 3, 4, 5, 6]
        assert not daemon.problems()
    assert {each["meter"] for each in records(daemon)} == {"topic:in/a"}


@pytest.mark.slow
@needs_mosquitto
def test_each_reading_is_found_once_though_the_daemon_is_killed_under_traffic(subscriber, tmp_path):
    broker, count = Broker(tmp_path), 2000
    with broker.running():
        daemon = wait_subscribed(subscriber(broker.url))
        with running(*publisher(broker, "in/a", "-l"), stdin=subprocess.PIPE, text=True) as meter:
            for first in range(0, 3 * count, count):
                meter.stdin.write("".join(pack(n // 2) + "\n" for n in range(first, first + count)))
                meter.stdin.flush()
                numbers_until(daemon, first // 2 + 100)
                daemon.kill()
                daemon.start()
            meter.stdin.write(pack(-1) + "\n")
            meter.stdin.flush()
            assert numbers_until(daemon, -1) == [n // 2 for n in range(3 * count)] + [-1]


@pytest.mark.slow
@needs_mosquitto
def test_mosquitto_s_own_repeats_are_known_after_a_kill(subscriber, tmp_path):
    """A relay keeps the acknowledgements from the broker."""
    broker, passes = Broker(tmp_path), threading.Event()
    passes.set()
    with broker.running(), relay(broker.port, passes) as port:
        daemon = wait_subscribed(subscriber(f"mqtt://127.0.0.1:{port}"))
        passes.clear()
        publish(broker, "in/a", 1, "--repeat", 5)
        daemon.wait_stored(5)
        daemon.kill()
        passes.set()
        publish(broker, "in/a", 1)
        publish(broker, "in/a", 2)
        assert numbers_until(daemon.start(), 2) == [1] * 6 + [2]
        assert daemon.status()["messages"]["duplicate"] == 5


@pytest.mark.slow
@needs_mosquitto
def test_a_changed_topic_ends_the_old_subscription(subscriber, tmp_path):
    broker = Broker(tmp_path)
    with broker.running():
        daemon = wait_subscribed(subscriber(broker.url))
        daemon.config["listeners"][0]["topic"] = ["b/#", "c"]
        daemon.reload()
        wait_subscribed(daemon)
        for number, topic in enumerate(["in/a", "b/a", "c"]):
            publish(broker, topic, number)
        assert numbers_until(daemon, 2) == [1, 2]
        assert not daemon.status()["messages"]["dropped"]
        daemon.stop()
        publish(broker, "b/a", 3)
        daemon.config["listeners"][0]["topic"] = "c"
        wait_subscribed(daemon.start())
        publish(broker, "b/a", 4)
        publish(broker, "c", 5)
        assert numbers_until(daemon, 5) == [1, 2, 5]
        assert daemon.status()["messages"]["dropped"] == {"other_topic": 1}


@pytest.mark.slow
@needs_mosquitto
def test_health_names_a_broker_that_is_down_or_refuses_the_login(subscriber, tmp_path):
    broker, secure = secure_broker(tmp_path, "gateway", "s3cret-right")
    (password := tmp_path / "password").write_text("s3cret-wrong\n")
    keys = {"username": "gateway", "password_file": str(password)}
    daemon = subscriber(secure["url"], tls=secure["tls"], **keys)
    wait_for(lambda: "nothing listens there" in daemon.problems())
    with broker.running():
        daemon.reload()
        wait_for(lambda: "check the login" in daemon.problems())
        password.write_text("s3cret-right\n")
        daemon.reload()
        wait_subscribed(daemon)
        publish(broker, "in/a", 1)
        assert numbers_until(daemon, 1) == [1]
    wait_for(lambda: "is down" in daemon.problems())
    assert "s3cret" not in daemon.log_text()


class Scripted:
    """A broker of MQTT 3.1.1 that says only what the test tells it to."""

    def __init__(self):
        self.server, self.peer = socket.create_server(("127.0.0.1", 0)), None
        self.server.settimeout(60)
        self.url = f"mqtt://127.0.0.1:{self.server.getsockname()[1]}"

    def accept(self, has_session, granted=1):
        """Return the CONNECT packet's body."""
        while True:
            self.peer, _ = self.server.accept()
            self.peer.settimeout(60)
            self._stream = self.peer.makefile("rb")
            if (hello := self.expect(1))[6] == 4:
                break
            self.peer.sendall(b"\x20\2\0\1")
        self.peer.sendall(bytes([0x20, 2, has_session, 0]))
        self.grant(granted)
        return hello

    def grant(self, code):
        self.peer.sendall(b"\x90\3" + self.expect(8)[:2] + bytes([code]))

    def expect(self, wanted):
        while (packet := read_packet(self._stream))[0] != wanted:
            assert packet[0] == 12, "only a ping may come between"
        return packet[1]

    def send(self, packet_id, payload, flags=0):
        body = b"\0\4in/a" + (packet_id.to_bytes(2) if packet_id else b"") + payload
        self.peer.sendall(bytes([0x30 | 2 * bool(packet_id) | flags, len(body)]) + body)

    def acknowledged(self, count):
        return [int.from_bytes(self.expect(4)) for _ in range(count)]


REPEAT, RETAINED = 8, 1


@pytest.fixture
def scripted():
    broker = Scripted()
    with broker.server:
        yield broker


@pytest.mark.slow
def test_what_is_stored_and_comes_again_after_a_kill_is_no_second_reading(subscriber, scripted):
    daemon = subscriber(scripted.url)
    hello = scripted.accept(has_session=False)
    assert not hello[7] & 2, "it must not ask for a clean session"
    scripted.send(1, pack(1).encode())
    scripted.send(2, pack(2).encode(), RETAINED)
    assert scripted.acknowledged(2) == [1, 2]
    daemon.kill()
    daemon.start()
    assert scripted.accept(has_session=True) == hello
    scripted.send(1, pack(1).encode(), REPEAT)
    scripted.send(3, pack(1).encode(), REPEAT)
    scripted.send(4, pack(4).encode())
    assert scripted.acknowledged(3) == [1, 3, 4]
    assert numbers_until(daemon, 4) == [1, 1, 4]
    assert daemon.status()["messages"]["duplicate"] == 1


@pytest.mark.slow
def test_a_refused_subscription_and_a_lost_session_show_in_health(subscriber, scripted):
    daemon = subscriber(scripted.url, protocol="tinyipfix")
    scripted.accept(has_session=False, granted=0x80)
    wait_for(lambda: "refuses the subscription to in/#" in daemon.problems())
    daemon.reload()
    scripted.grant(0)
    for message in (template(), data(0), data(1), data(2), data(2)):
        scripted.send(0, message)
    assert daemon.wait_received(5)["forwarded"] == 4
    assert not daemon.problems() and daemon.log("only QoS 0")
    scripted.peer.shutdown(socket.SHUT_RDWR)
    scripted.accept(has_session=False)
    wait_for(lambda: "has not kept its session" in daemon.problems())


@pytest.mark.slow
def test_nothing_is_acknowledged_or_dropped_while_the_store_fails(subscriber, scripted, disk):
    config = {"environment": disk.environment, "journal": {"memory": "16KiB"}}
    daemon = subscriber(scripted.url, config)
    scripted.accept(has_session=False)
    with disk.failing_writes(), disk.failing_syncs():
        scripted.send(1, pack(1).encode())
        wait_for(lambda: "leaves messages with its broker" in daemon.problems())
        for number in range(2, 3001):
            scripted.send(number, pack(number).encode())
        daemon.wait_received(2)
        scripted.peer.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            assert b"\x40" not in scripted.peer.recv(100, socket.MSG_PEEK)
        scripted.peer.settimeout(60)
        assert daemon.status()["messages"]["received"] < 3000
    assert scripted.acknowledged(3000) == list(range(1, 3001))
    messages = daemon.status()["messages"]
    assert (messages["forwarded"], messages["dropped"]) == (3000, {})
