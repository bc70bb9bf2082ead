"""The dtls:// output, to socat and to OpenSSL's server."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support.dtls import Authority
from tests.support.messages import data, template
from tests.support.tools import free_port, running, wait_for


def output(port, ca, **keys):
    tls = {"ca": str(ca.path), "cert": str(ca.issue("exporter.test"))} | keys.pop("tls", {})
    return {"url": f"dtls://127.0.0.1:{port}", "tls": tls} | keys


def socat(port, own, ca, collector):
    listen = f"OPENSSL-DTLS-SERVER:{port},bind=127.0.0.1,cert={own},cafile={ca.path},reuseaddr"
    return running("socat", "-u", listen, f"UDP:127.0.0.1:{collector.port}")


@pytest.mark.needs("socat")
def test_ipfix_reaches_a_collector_behind_socat(start, udp_collector, tmp_path):
    ca, port = Authority(tmp_path), free_port()
    with socat(port, ca.issue("127.0.0.1"), ca, udp_collector):
        daemon = start(output(port, ca, max_packet_size=256))
        daemon.send(template())
        daemon.send_numbers(0, 2000)
        assert [record.number for record in udp_collector.wait(2000)] == list(range(2000))
        daemon.stop()
    assert max(len(packet) for each in udp_collector.streams for packet in each) <= 256 - 48 - 37
    assert not daemon.log("connection ended")


@pytest.mark.needs("openssl")
def test_the_collector_is_verified_as_over_tls(start, tmp_path):
    ca, other = Authority(tmp_path), Authority(tmp_path, "other")
    cases = [
        ({}, "IP address mismatch"),
        ({"server_name": "another.test"}, "hostname mismatch"),
        ({"server_name": "collector.test", "ca": str(other.path)}, "certificate is refused"),
        ({"server_name": "collector.test", "ca": None}, "certificate is refused"),
        ({"server_name": "collector.test", "cert": None}, "see tls.cert"),
        ({"server_name": "collector.test"}, None),
        ({"verify": False, "ca": None}, None),
    ]
    own, daemon = ca.issue("collector.test"), start("stdout:")
    for number, (tls, cause) in enumerate(cases):
        port = free_port()
        server = "openssl", "s_server", "-dtls1_2", "-quiet", "-accept", f"127.0.0.1:{port}"
        demands = "-cert", own, "-CAfile", ca.path, "-Verify", 1, "-verify_return_error"
        with (
            open(tmp_path / "read", "wb") as read,
            running(*server, *demands, stdin=subprocess.PIPE, stdout=read),
        ):
            keys = {"name": f"o{number}", "format": "json", "reconnect": "100ms", "tls": tls}
            daemon.config["outputs"] = [output(port, ca, **keys)]
            daemon.reload()
            if cause:
                wait_for(lambda cause=cause: cause in (daemon.output()["cause"] or ""))
            else:
                daemon.send(template(), data(number))
                wait_for(lambda n=number: f'"{n:08x}"' in (tmp_path / "read").read_text())


@pytest.mark.needs("openssl")
def test_what_a_restarted_collector_has_dropped_is_sent_again(start, tmp_path):
    ca, port, read = Authority(tmp_path), free_port(), tmp_path / "read"
    server = "openssl", "s_server", "-dtls1_2", "-quiet", "-accept", f"127.0.0.1:{port}"
    command = *server, "-cert", ca.issue("127.0.0.1")

    def numbers():
        return {int(digits, 16) for digits in re.findall(r'"32473/1":"(\w+)"', read.read_text())}

    with open(read, "ab") as out, running(*command, stdin=subprocess.PIPE, stdout=out) as first:
        daemon = start(output(port, ca, format="json", handshake_interval="1s"))
        daemon.send(template(), data(1))
        wait_for(lambda: numbers() and daemon.output()["sessions"] >= 2)
        assert len(read.read_text().splitlines()) == 1 and not daemon.log("connection ended")
        daemon.send(data(2))
        wait_for(lambda: 2 in numbers())
        os.kill(daemon.process.pid, signal.SIGSTOP)  # so that no packet meets a closed port
        first.kill()
    with open(read, "ab") as out, running(*command, stdin=subprocess.PIPE, stdout=out):
        wait_for(lambda: f":{port:04X} " in Path("/proc/net/udp").read_text())
        daemon.send(data(3))
        os.kill(daemon.process.pid, signal.SIGCONT)
        wait_for(lambda: numbers() == {1, 2, 3})
        daemon.stop()
