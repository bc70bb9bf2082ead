"""TCP, TLS and serial lines in, and the relays, through the real process."""

import contextlib
import json
import os
import socket
import ssl
import struct
import time
import tty

import pytest
import trustme

from tests.support.dtls import Authority, serial_of
from tests.support.messages import COUNT, DIALECTS, PAIR, bulk, data, dtpdia, in_dialect, template
from tests.support.tools import dropping, free_port, wait_for


def connect(port, meter=1):
    sock = socket.create_connection(("127.0.0.1", port), 30, (f"127.0.1.{meter}", 0))
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock


def is_closed(sock):
    with contextlib.suppress(ConnectionResetError):
        return sock.recv(1) == b""
    return True


def json_lines(collector, count):
    wait_for(lambda: collector.octets.count(b"\n") >= count)
    return [json.loads(line) for line in collector.octets.splitlines()]


def test_tcp_is_framed_by_length_and_templates_outlive_the_connection(start, collector):
    port = free_port()
    start(collector, listener={"url": f"tcp://[::]:{port}"})
    with connect(port) as meter:
        for octet in template() + data(1):
            meter.send(bytes([octet]))
            time.sleep(0.002)
    with connect(port) as meter:
        meter.sendall(b"".join(map(data, range(2, 5000))))
    assert [record.number for record in collector.wait(4999)] == list(range(1, 5000))


def test_a_stream_that_has_lost_its_framing_is_closed_with_the_cause(start, collector):
    port = free_port()
    daemon = start(collector, listener={"url": f"tcp://127.0.0.1:{port}"})
    with connect(port) as meter:
        meter.sendall(template() + data(1) + b"\x08\1" + data(2))
        assert is_closed(meter)
    (line,) = wait_for(lambda: daemon.log("connection closed"))
    assert (line["meter"], line["reason"]) == (
        "127.0.1.1",
        "framing_lost",
    ) and "Length is 1" in line["cause"]
    assert [record.number for record in collector.wait(1)] == [1]


def test_connections_past_the_limit_or_not_allowed_are_refused_and_counted(start, collector):
    port = free_port()
    listener = {"url": f"tcp://127.0.0.1:{port}", "allow": ["127.0.1.0/30"]}
    daemon = start(collector, listener=listener, limits={"connections": 1})
    with connect(port) as known:
        for meter in (2, 9):
            with contextlib.suppress(ConnectionResetError), connect(port, meter) as refused:
                assert is_closed(refused)
        known.sendall(template() + data(1))
        collector.wait(1)
    assert daemon.status()["listeners"][0]["connectionsClosed"] == {
        "connection_limit": 1,
        "not_allowed": 1,
    }


@pytest.mark.namespace
@pytest.mark.needs("nft")
@pytest.mark.slow
def test_a_sleeping_meter_stays_connected_and_a_dead_one_is_found_by_keepalive(start, tcp):
    daemon = start(tcp(), listener={"url": "tcp://127.0.0.1:4739", "keepalive": "1s"})
    with connect(4739, 1), connect(4739, 2), dropping("ip daddr 127.0.1.2"):
        assert wait_for(lambda: daemon.log("connection closed"))[0]["meter"] == "127.0.1.2"
        assert daemon.status()["listeners"][0]["connections"] == 1


def test_tls_takes_only_meters_with_a_certificate(start, collector, tmp_path):
    ca, port = trustme.CA(), free_port()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    tls = {"cert": str(tmp_path / "own.pem"), "ca": str(tmp_path / "ca.pem")}
    daemon = start(collector, listener={"url": f"tcp://127.0.0.1:{port}", "tls": tls})
    context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    with (
        contextlib.suppress(OSError),
        context.wrap_socket(connect(port), server_hostname="127.0.0.1") as stranger,
    ):
        stranger.sendall(template() + data(9999))
    wait_for(lambda: daemon.log("connection closed"))
    ca.issue_cert("meter.test").configure_cert(context)
    with context.wrap_socket(connect(port), server_hostname="127.0.0.1") as meter:
        meter.sendall(template() + b"".join(map(data, range(5000))))
        assert [record.number for record in collector.wait(5000)] == list(range(5000))
    assert daemon.log("connection closed")[0]["reason"] == "tls_failed"


@contextlib.contextmanager
def plugged_in(path):
    master, slave = os.openpty()
    tty.setraw(slave)
    path.symlink_to(os.ttyname(slave))
    with open(master, "r+b", buffering=0) as line:
        yield line
    os.close(slave)
    path.unlink()


def test_a_serial_line_survives_noise_and_being_unplugged(start, collector, tmp_path):
    device = tmp_path / "ttyUSB0"
    meters = [{"match": f"serial://{device}", "observation_domain": 17}]
    daemon = start(collector, listener={"url": f"serial://{device}?baud=115200"}, meters=meters)
    announcement = in_dialect("micropython", COUNT, b"")[0]
    one, two, three = (in_dialect("micropython", COUNT, n.to_bytes(4), n)[1] for n in (1, 2, 3))
    for count, octets in (
        (2, b"boot:0x13\r\n" + announcement + one + three[:6] + two),
        (3, b"\xff" + three),
    ):
        wait_for(lambda: daemon.status()["listeners"][0]["state"] == "down")
        with plugged_in(device) as line:
            wait_for(lambda: daemon.status()["listeners"][0]["state"] == "listening")
            line.write(octets)
            collector.wait(count)
    assert [(record.domain, record.number) for record in collector.records] == [
        (17, 1),
        (17, 2),
        (17, 3),
    ]
    assert "the device cannot be opened" in daemon.log("cannot listen")[0]["cause"]


def test_a_pre_shared_template_helps_to_find_bare_data_on_a_serial_line(start, collector, tmp_path):
    device = tmp_path / "tty"
    meter = {"match": str(device), "dialect": "tinyos", "templates": {256: ["(32473/1)[4]"]}}
    with plugged_in(device) as line:
        start(collector, listener={"url": f"serial://{device}"}, meters=[meter])
        for number in range(5):
            line.write(in_dialect("tinyos", COUNT, number.to_bytes(4), number)[1] + b"\r\n")
        assert [record.number for record in collector.wait(5)] == list(range(5))


@pytest.mark.parametrize("scheme", ["udp", "tcp", "serial"])
def test_dtpdia_comes_in_every_way_and_an_offer_on_a_stream_is_answered(
    start, collector, tmp_path, scheme
):
    port, device = free_port(), tmp_path / "tty"
    url, address = (
        (f"serial://{device}", str(device))
        if scheme == "serial"
        else (f"{scheme}://127.0.0.1:{port}", "127.0.0.1")
    )
    with contextlib.ExitStack() as stack:
        line = stack.enter_context(plugged_in(device))
        meters = [{"match": address, "source": "1/2/3", "name": "boiler"}]
        start(
            {"url": collector, "format": "json"},
            listener={"url": url, "protocol": "dtpdia"},
            meters=meters,
        )
        if scheme != "serial":
            sock = stack.enter_context(
                socket.socket(type=socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM)
            )
            sock.connect(("127.0.0.1", port))
            line = stack.enter_context(sock.makefile("rwb", buffering=0))
        line.write(dtpdia(15, bytes(4), (255, 255, 255)))
        if scheme != "udp":
            assert line.read(20)[:16] == b"IT\x20\0\0\0\xf5\0\0\0\0\0\0\1\2\3"
        line.write(
            b"noise" + dtpdia(1, struct.pack(">i", 615) + b"K\0\0\0") + dtpdia(1, b"\0\0\0I")
        )
        first, second = json_lines(collector, 2)
        if scheme == "udp":
            with pytest.raises(BlockingIOError):
                sock.recv(99, socket.MSG_DONTWAIT)
    assert (first["meter"], first["readings"]) == (
        "boiler",
        {"value": {"value": 61.5, "unit": "K"}},
    )
    assert second["readings"]["value"]["value"] == 7.3


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_the_retranslator_leaves_identifiers_untouched(start, tcp, scheme):
    port, direct, chained = free_port(), tcp(), tcp()
    listener = {"protocol": "dtpdia"}
    start(
        chained,
        listener=listener | {"url": f"{scheme}://127.0.0.1:{port}"},
        dtpdia={"enterprise": 99},
    )
    first = start(
        direct, {"url": f"{scheme}://127.0.0.1:{port}", "format": "dtpdia"}, listener=listener
    )
    first.send(
        dtpdia(3, struct.pack("<i", -5) + b"V\0\0\0", (9, 8, 7), int(time.time()), little=True),
        dtpdia(0, b"\x41\xb8\xcc\xcd"),
    )
    assert [r.octets for r in chained.wait(2)] == [r.octets for r in direct.wait(2)]
    assert (chained.records[0].values[0], chained.records[0].fields[0][0]) == (
        b"\0\x09\x08\x07",
        99,
    )


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
@pytest.mark.parametrize("sessions", [2, 500])
def test_two_chained_mediators_give_the_records_of_one(start, tcp, scheme, sessions):
    port, direct, chained = free_port(), tcp(), tcp()
    second = start(
        chained, listener={"url": f"{scheme}://127.0.0.1:{port}", "identify_by": "address_and_port"}
    )
    first = start(
        direct,
        {"url": f"{scheme}://127.0.0.1:{port}", "format": "tinyipfix", "max_sessions": sessions},
    )
    for sequence in (1, 2):
        for meter, dialect in enumerate(DIALECTS, 1):
            first.send(
                *in_dialect(dialect, PAIR, bytes([meter, sequence, 0, 0, 0]), sequence), meter=meter
            )
    first.send(*in_dialect("tinyos", COUNT, bytes(range(250)) * 4), meter=5)  # too long for one Set
    first.send(template(template_id=200), data(1, set_id=200), meter=6)

    def content(collector):
        return sorted((r.template, r.fields, r.octets) for r in collector.wait(259))

    assert content(chained) == content(direct)
    meters = second.ask("meters")
    assert {meter["dialect"] for meter in meters} == {"rfc8272"} and (
        len(meters) == 6 or sessions == 2
    )
    wait_for(lambda: second.status()["listeners"][0]["connections"] <= sessions)


def test_the_relay_counts_and_logs_what_rfc8272_cannot_express_and_survives_an_outage(
    start, collector
):
    port = free_port()
    second = start(collector, listener={"url": f"tcp://127.0.0.1:{port}"})
    first = start({"url": f"tcp://127.0.0.1:{port}", "format": "tinyipfix"})
    first.send(*in_dialect("tinyos", [(32473, 1, 300)], bytes(300)), meter=2)
    first.send(template(), bulk(0))
    collector.wait(50)
    assert (first.output()["skippedRecords"], first.log("records skipped")[0]["meter"]) == (
        1,
        "127.0.1.2",
    )
    second.stop()
    first.send(bulk(50))
    second.start()
    assert [record.number for record in collector.wait(100)] == list(range(100))


def test_tls_can_know_a_meter_by_its_certificate_and_revoke_it(start, collector, tmp_path):
    ca, port, revoked = Authority(tmp_path), free_port(), tmp_path / "revoked"
    revoked.touch()
    tls = ca.tls() | {"revoked": str(revoked)}
    keys = {"url": f"tcp://127.0.0.1:{port}", "tls": tls, "identify_by": "credential"}
    daemon = start(collector, listener=keys)
    context = ssl.create_default_context(cafile=ca.path)
    context.load_cert_chain(cert := ca.issue("meter.test", "meter.test", common_name="other"))
    with context.wrap_socket(connect(port), server_hostname="127.0.0.1") as meter:
        meter.sendall(template() + data(1))
        collector.wait(1)
        daemon.config["listeners"][0]["allow"] = "127.0.1.2"
        daemon.reload()
        assert is_closed(meter)
        del daemon.config["listeners"][0]["allow"]
        daemon.reload()
    with context.wrap_socket(connect(port, 2), server_hostname="127.0.0.1") as meter:
        meter.sendall(data(2))
        collector.wait(2)
        revoked.write_text(serial_of(cert))
        daemon.reload()
        assert is_closed(meter)
    with context.wrap_socket(connect(port), server_hostname="127.0.0.1") as meter:
        meter.sendall(data(3))
        assert is_closed(meter)
    context.load_cert_chain(ca.child("signer").issue("victim.test"))
    with context.wrap_socket(connect(port), server_hostname="127.0.0.1") as meter:
        meter.sendall(template() + data(4))
        assert is_closed(meter)
    closed = daemon.status()["listeners"][0]["connectionsClosed"]
    assert closed == {"not_allowed": 1, "revoked": 2, "certificate_refused": 1}
    assert [each["meter"] for each in daemon.ask("meters")] == ["id:meter.test"]
    assert collector.numbers == [1, 2]
