"""The main road, through the real process."""

import json
import socket

import pytest

from tests.support.ipfix import Session
from tests.support.messages import COUNT, DIALECTS, PAIR, data, in_dialect, template
from tests.support.tools import SHARED, cli, free_port, shell, wait_for, without


def own_cases():
    for dialect in DIALECTS:
        send = [
            {"meter": 1, "port": 1, "hex": m.hex()} for m in in_dialect(dialect, PAIR, b"abcde")
        ]
        expect = [
            {"meter": 1, "template": 256, "fields": "32473/2[2] 32473/3[3]", "record": "6162636465"}
        ]
        yield {"name": dialect, "send": send, "expect": expect}


CASES = [*own_cases()]
if (SHARED / "cases.json").exists():
    CASES += json.loads((SHARED / "cases.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_each_case_gives_its_records_on_every_kind_of_output(
    case, start, collector, udp_collector, tmp_path
):
    daemon = start(collector, udp_collector, f"file://{tmp_path}/out.ipfix")
    for each in case["send"]:
        daemon.send(bytes.fromhex(each["hex"]), meter=each["meter"], port=each["port"])
    udp_collector.wait(len(case["expect"]))
    daemon.stop()
    for session in (
        *collector.sessions,
        *udp_collector.sessions,
        Session().feed((tmp_path / "out.ipfix").read_bytes()),
    ):
        found = [
            {
                "meter": session.addresses()[r.domain][3],
                "template": r.template,
                "fields": " ".join("{}/{}[{}]".format(*field) for field in r.fields),
                "record": r.octets.hex(),
            }
            for r in session.records
        ]
        assert found == case["expect"]


def test_several_listeners_share_their_meters(start, collector):
    port, other = free_port(), free_port()
    urls = [f"udp://[::]:{port}", f"udp://0.0.0.0:{port}", f"udp://[::]:{other}"]
    daemon = start(collector, listeners=[{"url": url} for url in urls])
    with (
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as six,
        socket.socket(type=socket.SOCK_DGRAM) as four,
    ):
        six.sendto(template() + data(1), ("::1", port))
        four.sendto(template(), ("127.0.0.1", port))
        four.sendto(data(2), ("127.0.0.1", other))  # arrives as an IPv4-mapped address
    assert sorted(record.number for record in collector.wait(2)) == [1, 2]
    assert sorted(meter["key"] for meter in daemon.ask("meters")) == ["127.0.0.1", "::1"]


def test_configured_domains_and_pre_shared_templates_apply(start, collector):
    meters = [
        {"match": "127.0.1.0/24", "templates": {256: ["count(32473/1)<unsigned32>[4]"]}},
        {"match": "127.0.1.2", "observation_domain": 17},
    ]
    daemon = start(collector, meters=meters, observation_domains={"first": 1000, "last": 1999})
    daemon.send(data(1))
    daemon.send(data(2), meter=2)
    first, second = collector.wait(2)
    assert (first.fields, 1000 <= first.domain <= 1999, second.domain) == (COUNT, True, 17)


def test_bad_input_is_counted_logged_once_and_reaches_no_collector(start, collector):
    daemon = start(collector, listener={"allow": ["127.0.1.1"]})
    daemon.send(
        template(),
        *[b"\x08"] * 20,
        b"",
        bytes([0, 10]) + bytes(range(1, 40)),
        b"\xff" * 60000,
        data(1),
    )
    daemon.send(template(), meter=2)
    wait_for(lambda: "not_allowed" in daemon.status()["messages"]["dropped"])  # it was sent last
    dropped = daemon.status()["messages"]["dropped"]
    assert (dropped["short_message"], dropped["not_tinyipfix"], dropped["not_allowed"]) == (
        21,
        1,
        1,
    )
    (line,) = [line for line in daemon.log("dropped") if line["reason"] == "short_message"]
    assert (line["meter"], line["cause"]) == ("127.0.1.1", "1 octets are too few for a header")
    assert [record.number for record in collector.wait(1)] == [1]


def test_udp_templates_are_refreshed_by_time_without_new_data(start, udp_collector):
    start({"url": udp_collector, "template_refresh": "200ms"}).send(template(), data(1))
    udp_collector.wait(1)
    wait_for(lambda: udp_collector.sessions[0].events.count(("template", 256)) >= 3)
    assert udp_collector.numbers == [1]


def test_a_port_in_use_ends_the_start_with_the_cause(start, collector):
    first = start(collector)
    second = start(collector, listener={"url": f"udp://[::]:{first.port}"}, wait=False)
    result = cli("run", "--config", second.path)
    assert (result.returncode, "another program has this port" in result.stderr) == (1, True)


def test_without_sctp_the_log_names_cause_and_remedy_and_all_else_works(start, collector, tmp_path):
    """On asyncio's own loop. No kernel has the protocol 200."""
    environment = without(tmp_path, "sctp", "uvloop")
    with open(tmp_path / "sitecustomize.py", "a") as file:
        file.write("; import socket; socket.IPPROTO_SCTP = 200")
    daemon = start(f"sctp://127.0.0.1:{free_port()}", collector, environment=environment)
    daemon.send(template(), data(1))
    collector.wait(1)
    assert "no SCTP. Load it with `modprobe sctp`" in daemon.log("cannot connect")[0]["cause"]
    assert daemon.output()["backlogRecords"] == 1


LINK = """
ip link add radio0 type veth peer name mote0
for name in radio0 mote0; do ip link set $name addrgenmode none; ip link set $name up; done
ip addr add fe80::1/64 dev radio0 nodad; ip addr add fe80::2/64 dev mote0 nodad
"""


def send_on_link(datagram, host, port):
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
        sock.sendto(datagram, (host, port, 0, socket.if_nametoindex("mote0")))


@pytest.mark.namespace
@pytest.mark.parametrize(
    ("listener", "to"),
    [
        ({"url": "udp://[fe80::1%radio0]:4739"}, "fe80::1"),
        ({"url": "udp://[fe80::1%25radio0]"}, "fe80::1"),
        ({"url": "udp://[ff02::4739%radio0]:4739"}, "ff02::4739"),
        ({"url": "udp://[::]:4739", "groups": ["ff02::4739"], "interface": "radio0"}, "ff02::4739"),
    ],
)
def test_link_local_and_multicast_listeners_name_the_interface(start, tcp, listener, to):
    shell(LINK)
    collector = tcp()
    daemon = start(
        collector, listener=listener, meters=[{"match": "fe80::2%radio0", "name": "mote"}]
    )
    wait_for(lambda: send_on_link(template() + data(1), to, 4739) or collector.records)
    assert [(meter["meter"], meter["key"]) for meter in daemon.ask("meters")] == [
        ("mote", "fe80::2%radio0")
    ]


@pytest.mark.namespace
def test_an_ipv4_multicast_group_is_joined(start, tcp):
    shell("ip route add 224.0.0.0/4 dev lo src 127.0.0.1")
    collector = tcp()
    start(collector, listener={"url": "udp://239.1.2.3:4739", "interface": "lo"})
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.sendto(template() + data(1), ("239.1.2.3", 4739))
    assert collector.wait(1)[0].number == 1


@pytest.mark.namespace
@pytest.mark.slow
def test_an_interface_that_comes_late_or_anew_is_taken_up(start, tcp):
    collector = tcp()
    daemon = start(collector, listener={"url": "udp://[fe80::1%radio0]:4739"})
    assert daemon.status()["listeners"][0]["cause"] == "there is no network interface radio0"
    for number in (1, 2):
        shell(LINK)
        wait_for(
            lambda n=number: (
                send_on_link(template() + data(n), "fe80::1", 4739) or n in collector.numbers
            )
        )
        shell("ip link del radio0")
