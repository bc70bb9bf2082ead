"""IPFIX from exporters that we did not write, through the real daemon and on to libfixbuf."""

import json
import re
import socket
import ssl
import subprocess

import pytest

from tests.support.captures import ip_packet, pcap
from tests.support.dtls import Authority, s_client, start_secure, talking
from tests.support.exporter import data_set, ipfix, numbers, template_set, withdrawal
from tests.support.posting import TOKENS, Sender, start_http, write_tokens
from tests.support.tools import SHARED, free_port, output_of, wait_for

IPFIX = {"protocol": "ipfix"}


def start_tcp(start, *outputs, **keys):
    port = free_port()
    daemon = start(*outputs, listener={"url": f"tcp://127.0.0.1:{port}"} | IPFIX | keys)
    return daemon, ("127.0.0.1", port)


def files(folder):
    archive = {"url": (folder / "out.ipfix").as_uri(), "address_records": False}
    return archive, (folder / "out.json").as_uri()


def records_in(path):
    summary = output_of("ipfixDump", "-s", "--in", path)
    return int(re.search(r"(\d+) Data Records", summary)[1])


@pytest.mark.needs("softflowd", "pmacctd", "ipfixDump")
@pytest.mark.parametrize("program", ["softflowd", "pmacctd"])
def test_a_flow_meter_delivers_every_flow(start, tmp_path, program):
    daemon = start(*files(tmp_path), listener=IPFIX)
    packets = [ip_packet(f"10.1.0.{n}", 53, b"x" * (50 + n)) for n in range(1, 101)]
    (capture := tmp_path / "in.pcap").write_bytes(pcap(packets, link_type=1))
    target = f"127.0.0.1:{daemon.port}"
    command = "-d", "-r", capture, "-v", 10, "-n", target, "-c", "none", "-p", tmp_path / "pid"
    if program == "pmacctd":
        keys = {"pcap_savefile": capture, "plugins": "nfprobe", "nfprobe_receiver": target}
        text = "".join(f"{k}: {v}\n" for k, v in (keys | {"nfprobe_version": 10}).items())
        (tmp_path / "conf").write_text(text)
        command = "-f", tmp_path / "conf"
    subprocess.run([program, *map(str, command)], capture_output=True, timeout=120, check=False)
    wait_for(lambda: daemon.status()["journal"]["records"] >= 100)
    (meter,) = daemon.ask("meters")
    assert (meter["key"], meter["dialect"], meter["radio"]["lost"]) == ("127.0.0.1#0", "ipfix", 0)
    assert daemon.problems() == ""
    daemon.stop()
    lines = [json.loads(each)["fields"] for each in (tmp_path / "out.json").open()]
    flows = {
        (f["sourceIPv4Address"], f["octetDeltaCount"]) for f in lines if "octetDeltaCount" in f
    }
    assert flows == {(f"10.1.0.{n}", 78 + n) for n in range(1, 101)}
    assert records_in(tmp_path / "out.ipfix") == len(lines)


@pytest.mark.needs("ipfixDump")
@pytest.mark.shared_data
@pytest.mark.parametrize("name", ["mikrotik", "netscaler", "telegraf-example", "telegraf-options"])
def test_a_vendors_records_all_arrive(start, tmp_path, name):
    daemon, address = start_tcp(start, *files(tmp_path))
    expected = records_in(path := SHARED / "ipfix-files" / f"{name}.ipfix")
    with socket.create_connection(address) as sock:
        sock.sendall(path.read_bytes())
    wait_for(lambda: daemon.status()["journal"]["records"] >= expected)
    daemon.stop()
    assert records_in(tmp_path / "out.ipfix") == expected
    assert (tmp_path / "out.json").read_text().count("\n") == expected


def test_a_withdrawal_is_passed_on(start, collector):
    _, address = start_tcp(start, collector)
    options = template_set([(0, 144, 4), (0, 305, 4)], 300, scopes=1), data_set(bytes(8), 300)
    with socket.create_connection(address) as sock:
        sock.sendall(ipfix(*options, template_set(template_id=257), numbers(1, set_id=257)))
        sock.sendall(ipfix(template_set(), numbers(2)))
        collector.wait(2)
        sock.sendall(ipfix(withdrawal(), withdrawal(3, 3)))
        wait_for(lambda: {key for _, key in collector.sessions[0].templates} == {257, 65534})
        sock.sendall(ipfix(withdrawal(257)))
        wait_for(lambda: len(collector.sessions[0].templates) == 1)
        sock.sendall(ipfix(template_set(), numbers(3)))
        assert [each.number for each in collector.wait(3)] == [1, 2, 3]


def test_over_tls_the_meter_is_a_domain_of_its_certificate(start, collector, tmp_path):
    authority = Authority(tmp_path)
    daemon, address = start_tcp(start, collector, tls=authority.tls(), identify_by="credential")
    context = ssl.create_default_context(cafile=authority.path)
    context.load_cert_chain(authority.issue("router"))
    with context.wrap_socket(socket.create_connection(address), server_hostname=address[0]) as sock:
        sock.sendall(ipfix(template_set(), numbers(1)))
        assert collector.wait(1)[0].number == 1
    assert [each["key"] for each in daemon.ask("meters")] == ["id:router#7"]


@pytest.mark.needs("openssl")
def test_over_dtls(start, collector, tmp_path):
    daemon = start_secure(start, tmp_path, collector, listener=IPFIX)
    with talking(*s_client(daemon.port, name="mote1"), log=tmp_path / "said") as client:
        client.write(ipfix(template_set(), numbers(1)))
        assert collector.wait(1)[0].number == 1
    assert [each["key"] for each in daemon.ask("meters")] == ["id:mote1#7"]


def test_over_http_a_body_is_taken_whole_or_not_at_all(start, collector, tmp_path):
    listener = IPFIX | {"tokens_file": write_tokens(tmp_path / "tokens")}
    daemon = start_http(start, collector, listener=listener)
    sound = ipfix(template_set(), numbers(1))
    answer = Sender(daemon.port, TOKENS["barn"]).post(sound + ipfix(numbers(2, set_id=257)))
    assert answer.status == 400 and "lacks template 257" in answer.text
    assert Sender(daemon.port, TOKENS["barn"]).post(sound + ipfix(numbers(3))).status == 204
    assert [each.number for each in collector.wait(2)] == [1, 3]


def test_the_templates_of_a_udp_exporter_outlast_a_restart(start, collector):
    daemon = start(collector, listener=IPFIX)
    daemon.send(ipfix(template_set()))
    daemon.wait_stored(1)
    daemon.kill()
    daemon.start().send(ipfix(numbers(5)))
    assert collector.wait(1)[0].number == 5
