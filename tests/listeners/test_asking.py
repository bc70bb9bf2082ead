"""Instruments that wait to be asked, and meters that wait to be dialled."""

import asyncio
import contextlib
import select
import socket
import ssl
import struct
import time

import pytest
import trustme
import yaml
from structlog.testing import capture_logs

from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from mediator.listeners import dial
from mediator.listeners.base import Site
from mediator.listeners.tcp import TcpListener
from mediator.notation.endpoint import Endpoint
from mediator.system.dialler import Pace
from tests.listeners.test_streams import connect, json_lines, plugged_in
from tests.support.messages import data, dtpdia, template
from tests.support.tools import dropping, free_port, shell, wait_for


def request(*numbers):
    """For the sources 1/2/n."""
    listed = b"".join(bytes([0, 1, 2, n]) for n in numbers)
    octets = b"IT\x20\0\0\0" + bytes([0xF4 + len(numbers), 0]) + bytes(4) + listed + bytes(3)
    return octets + bytes([sum(octets) % 256])


def reading(value, number=3):
    return dtpdia(1, struct.pack(">i", 10 * value), (1, 2, number))


def sources(match, *numbers):
    return [{"match": str(match), "source": f"1/2/{n}"} for n in numbers]


def readings(collector, count):
    return [(line["meter"], line["fields"]["value"]) for line in json_lines(collector, count)]


def is_silent(stream, seconds=1.5):
    return not select.select([stream], [], [], seconds)[0]


def serve(port, host="127.0.0.1"):
    server = socket.create_server((host, port))
    server.settimeout(60)
    return server


def accept(server):
    sock, _ = server.accept()
    sock.settimeout(60)
    return sock


@pytest.fixture
def gateway(start, collector):
    def gateway(url, meters, **keys):
        listener = {"url": url, "protocol": "dtpdia"} | keys
        return start({"url": collector, "format": "json"}, listener=listener, meters=meters)

    return gateway


@pytest.mark.slow
@pytest.mark.parametrize("is_tls", [False, True])
def test_an_instrument_that_connects_and_waits_is_asked_and_again_after_a_reload(
    gateway, collector, tmp_path, is_tls
):
    ca, port, context = trustme.CA(), free_port(), ssl.create_default_context()
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    ca.configure_trust(context)
    keys = {"tls": {"cert": str(tmp_path / "own.pem")}} if is_tls else {}
    daemon = gateway(f"tcp://127.0.0.1:{port}", sources("127.0.1.1", 3), **keys)
    sock = connect(port)
    with context.wrap_socket(sock, server_hostname="127.0.0.1") if is_tls else sock as instrument:
        assert instrument.recv(99) == request(3)
        daemon.reload()
        assert is_silent(instrument)
        daemon.config["meters"] = sources("127.0.1.1", 3, 4)
        daemon.reload()
        assert instrument.recv(99) == request(3, 4)
        instrument.sendall(reading(1) + reading(2, 4))
        assert readings(collector, 2) == [("127.0.1.1#1/2/3", 1), ("127.0.1.1#1/2/4", 2)]


@pytest.mark.slow
def test_an_instrument_that_sends_by_itself_or_offers_is_not_asked_besides(gateway):
    port = free_port()
    gateway(f"tcp://127.0.0.1:{port}", sources("127.0.1.0/24", 3))
    with connect(port) as sending:
        sending.sendall(reading(1))
        with connect(port, 2) as offering:
            offering.sendall(dtpdia(15, bytes(4), (255, 255, 255)))
            assert offering.recv(99) == request(3)
            assert is_silent(offering) and is_silent(sending, 0)
        with connect(port) as waiting:
            sending.sendall(reading(2))
            assert waiting.recv(99) == request(3)


@pytest.mark.slow
def test_a_serial_line_is_asked_until_its_instrument_is_on_and_when_it_falls_silent(
    gateway, collector, tmp_path
):
    with plugged_in(device := tmp_path / "tty") as line:
        gateway(f"serial://{device}", sources(device, 3))
        assert line.read(20) == line.read(20) == request(3)
        for value in range(6):
            line.write(reading(value))
            assert is_silent(line, 1)
        assert line.read(20) == request(3)
    assert readings(collector, 6) == [(f"{device}#1/2/3", value) for value in range(6)]


@pytest.mark.slow
def test_a_dialled_instrument_may_be_off_at_the_start_and_reboot_later(gateway, collector):
    port = free_port()
    daemon = gateway(f"tcp://127.0.0.1:{port}", sources("127.0.0.1", 3), dial=True)
    wait_for(
        lambda: f"listener tcp://127.0.0.1:{port} is down: Connection ref" in daemon.problems()
    )
    status = daemon.status()
    assert (status["status"], status["listeners"][0]["state"]) == ("degraded", "down")
    with serve(port) as server:
        for value in (1, 2):
            with accept(server) as instrument:
                assert instrument.recv(99) == request(3)
                instrument.sendall(reading(value))
                assert daemon.problems() == ""
    assert readings(collector, 2) == [("127.0.0.1#1/2/3", 1), ("127.0.0.1#1/2/3", 2)]
    assert len(daemon.log("cannot dial")) == 1


@pytest.mark.slow
def test_a_reload_keeps_a_dialled_connection_moves_it_or_ends_it(gateway, collector):
    one, other = free_port(), free_port()
    with serve(one) as first, serve(other) as second:
        daemon = gateway(f"tcp://127.0.0.1:{one}", [], dial=True)
        with accept(first) as instrument:
            daemon.config["meters"] = sources("127.0.0.1", 4)
            daemon.reload()
            assert instrument.recv(99) == request(4)
            instrument.sendall(reading(1, 4))
            daemon.config["listeners"][0]["url"] = f"tcp://127.0.0.1:{other}"
            daemon.reload()
            assert instrument.recv(99) in (b"", request(4))
        with accept(second) as instrument:
            assert instrument.recv(99) == request(4)
            daemon.config["listeners"] = [{"url": f"udp://127.0.0.1:{one}"}]
            daemon.reload()
            wait_for(lambda: instrument.recv(99) == b"")
        assert is_silent(first) and is_silent(second, 0)
    assert (readings(collector, 1), daemon.problems()) == ([("127.0.0.1#1/2/4", 1)], "")


@pytest.mark.slow
def test_tinyipfix_is_read_from_each_port_of_a_serial_server_through_its_noise(start, collector):
    ports = free_port(), free_port()
    keys = {"dial": True, "identify_by": "address_and_port"}
    with serve(ports[0]) as first, serve(ports[1]) as second:
        listeners = [{"url": f"tcp://127.0.0.1:{port}"} | keys for port in ports]
        daemon = start(collector, listeners=listeners)
        for number, server in enumerate((first, second)):
            with accept(server) as line:
                line.sendall(data(9)[5:] + b"boot:0x13\r\n" + template() + data(number))
                assert is_silent(line, 1)
    assert [record.number for record in collector.wait(2)] == [0, 1]
    assert {row["key"] for row in daemon.ask("meters")} == {f"127.0.0.1:{p}" for p in ports}


@pytest.mark.slow
@pytest.mark.namespace
def test_a_dialled_name_stays_one_meter_when_its_address_changes(gateway, collector, tmp_path):
    (hosts := tmp_path / "hosts").write_text("127.0.0.1 localhost\n")
    shell(f"mount --bind {hosts} /etc/hosts")
    daemon = gateway("tcp://boiler.test", sources("//boiler.test:3489", 3), dial=True)
    wait_for(lambda: "the name does not resolve" in daemon.problems())
    for value in (1, 2):
        with serve(3489, f"127.0.1.{value}") as server:
            hosts.write_text(f"127.0.1.9 boiler.test\n127.0.1.{value} boiler.test\n")
            with accept(server) as instrument:
                assert instrument.recv(99) == request(3)
                instrument.sendall(reading(value))
    assert readings(collector, 2) == [("//boiler.test:3489#1/2/3", value) for value in (1, 2)]


@pytest.mark.slow
@pytest.mark.namespace
@pytest.mark.needs("nft")
@pytest.mark.parametrize("is_asked", [False, True])
def test_a_dialled_instrument_that_vanishes_is_found_out_and_dialled_again(gateway, is_asked):
    with serve(3489, "127.0.1.1") as server:
        meters = sources("127.0.1.1", 3) * is_asked
        daemon = gateway("tcp://127.0.1.1", meters, dial=True, keepalive="3s" if is_asked else "1s")
        with accept(server) as instrument:
            if is_asked:  # the next one then goes unanswered before keepalive has ended
                assert instrument.recv(99) == request(3)
                time.sleep(4)
            with dropping("ip daddr 127.0.1.1"):
                wait_for(lambda: "is down: Connection timed out" in daemon.problems())
            with accept(server):
                wait_for(lambda: daemon.status()["listeners"][0]["state"] == "listening")
    assert "was interrupted: Connection timed out" in daemon.problems()


async def test_the_wait_between_attempts_doubles_up_to_a_limit_and_is_logged_once(monkeypatch):
    waits = []
    monkeypatch.setattr(Pace, "wait_for", lambda pace, seconds: waits.append(seconds))
    site = Site(Endpoint("tcp", "127.0.0.1", free_port()), TcpListener.Keys(dial=True))
    with capture_logs() as lines, contextlib.closing(dial.DialListener(site, None)) as listener:
        listener.open()
        while len(waits) < 7:
            await asyncio.sleep(0)
    assert (waits[:7], len(lines)) == ([1, 2, 4, 8, 16, 30, 30], 1)


def read(folder, *listeners):
    config = {"listeners": list(listeners), "outputs": [{"name": "a", "url": "stdout:"}]}
    (folder / "c.yaml").write_text(yaml.safe_dump(config))
    return load(folder / "c.yaml")


def dialling(url, **keys):
    return {"url": url, "dial": True} | keys


@pytest.mark.parametrize(
    ("listeners", "expected"),
    [
        ([dialling("udp://192.0.2.7")], "only to tcp listeners"),
        ([dialling("serial:///dev/ttyS0")], "only to tcp listeners"),
        ([dialling("tcp://[::]:3489")], "must name one meter"),
        ([dialling("tcp://:3489")], "must name one meter"),
        ([dialling("tcp://239.1.1.1")], "must name one meter"),
        ([dialling("tcp://192.0.2.7:0")], "must name one meter"),
        ([dialling("tcp://[fe80::1]")], "needs its interface"),
        ([dialling("tcp://192.0.2.7", tls={"cert": "a.pem"})], "does not speak TLS"),
        ([dialling("tcp://192.0.2.7", allow="192.0.2.7")], "only its one meter"),
        ([dialling("tcp://a.test"), dialling("tcp://A.test:4739")], "already dials this"),
        ([dialling("tcp://192.0.2.7:1"), dialling("tcp://192.0.2.7:2")], "address_and_port"),
        ([dialling("tcp://localhost"), {"url": "tcp://[::]"}], "own listener"),
        ([{"url": "tcp://192.0.2.7"}, dialling("tcp://192.0.2.7")], "own listener"),
    ],
)
def test_senseless_dialling_is_refused(tmp_path, listeners, expected):
    with pytest.raises(ConfigError, match=expected):
        read(tmp_path, *listeners)


def test_a_port_may_be_both_listened_on_and_dialled_elsewhere(tmp_path):
    listeners = {"url": "tcp://0.0.0.0"}, dialling("tcp://192.0.2.7"), dialling("tcp://192.0.2.8")
    settings = read(tmp_path, *listeners).settings
    assert [each.own_keys.silence for each in settings.listeners] == [600, 30, 30]


@pytest.mark.slow
@pytest.mark.parametrize("end", ["stop", "kill"])
def test_a_device_state_is_logged_and_shown_and_survives_a_restart(start, collector, end):
    daemon, fault = start(collector, listener={"protocol": "dtpdia"}), dtpdia(15, b"\xde\xad\0\1")
    daemon.send(fault, reading(1))
    daemon.wait_stored(2)
    getattr(daemon, end)()
    assert [row["deviceState"] for row in daemon.start().ask("meters")] == ["dead0001"]
    daemon.send(fault, dtpdia(15, bytes(4)))
    daemon.wait_received(2)
    logged = [(line.get("before"), line["state"]) for line in daemon.log("device state")]
    assert logged == [(None, "dead0001"), ("dead0001", "00000000")]
