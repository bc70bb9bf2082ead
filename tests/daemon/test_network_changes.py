"""Addresses, names and interfaces change under the daemon."""

import socket
import time

import pytest

from tests.support.messages import data, template
from tests.support.tools import shell, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.namespace]


def make_interface():
    shell(
        "ip link add radio type veth peer name mote; ip link set mote up; ip link set radio up;"
        "ip address add fd00::1/64 dev radio nodad"
    )


def receive(sock):
    datagram, (source, *_) = sock.recvfrom(9999)
    return (datagram[-4:], source) if datagram[16:18] == b"\1\0" else receive(sock)


def test_a_udp_output_follows_a_new_source_address(start):
    make_interface()
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as collector:
        collector.bind(("::", 9000))
        collector.settimeout(20)
        shell("ip -6 route add local fd01::9 dev lo")
        daemon = start("udp://[fd01::9]:9000")
        daemon.send(template(), data(1))
        assert receive(collector) == (b"\0\0\0\1", "fd00::1")
        shell("ip address del fd00::1/64 dev radio; ip address add fd00::2/64 dev radio nodad")
        daemon.send(data(2))
        assert receive(collector) == (b"\0\0\0\2", "fd00::2")


def test_a_udp_output_and_a_listener_follow_their_names(start, tmp_path):
    (hosts := tmp_path / "hosts").write_text("127.0.0.2 peer gateway\n")
    shell(f"mount --bind {hosts} /etc/hosts")
    with (
        socket.socket(type=socket.SOCK_DGRAM) as collector,
        socket.socket(type=socket.SOCK_DGRAM) as meter,
    ):
        collector.bind(("127.0.0.3", 9000))
        collector.settimeout(20)
        daemon = start(
            {"url": "udp://peer:9000", "timeout": "1s"}, listener={"url": "udp://gateway:4739"}
        )
        hosts.write_text("127.0.0.3 peer gateway\n")
        wait_for(lambda: len(daemon.log("listening")) == 2)
        meter.sendto(template() + data(1), ("127.0.0.3", 4739))
        assert receive(collector)[0] == b"\0\0\0\1"


@pytest.mark.parametrize("group", ["ff03::fc", "239.1.2.3"])
def test_a_group_is_joined_again_on_an_interface_that_is_made_anew(start, tcp, group):
    collector, family = tcp(), socket.AF_INET6 if ":" in group else socket.AF_INET
    daemon = start(collector, listener={"groups": [group]})
    for number in (1, 2):
        make_interface()
        shell("ip address add 10.0.0.1/24 dev radio; ip route add 239.0.0.0/8 dev radio")
        with socket.socket(family, socket.SOCK_DGRAM) as meter:
            meter.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"radio")

            def is_heard(number=number, meter=meter):
                meter.sendto(template() + data(number), (group, daemon.port))
                time.sleep(0.2)
                return number in collector.numbers

            wait_for(is_heard, 20)
        shell("ip link del radio")


def test_a_listener_whose_address_goes_says_so_and_comes_back(start, tcp):
    make_interface()
    collector = tcp()
    daemon = start(collector, listener={"url": "udp://[fd00::1]:4739"})
    shell("ip link del radio")
    wait_for(lambda: "no longer has the address fd00::1" in daemon.problems())
    make_interface()
    wait_for(lambda: daemon.status()["listeners"][0]["state"] == "listening")
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as meter:
        meter.sendto(template() + data(1), ("fd00::1", 4739))
    assert collector.wait(1)[0].number == 1


def test_a_group_outlasts_a_low_mtu_and_a_missing_one_closes_nothing(start, tcp):
    make_interface()
    collector = tcp()
    daemon = start(collector, listener={"groups": ["ff03::fc%radio", "ff02::1%absent"]})
    assert "cannot hear ff02::1%absent" in wait_for(daemon.problems)
    shell(
        "ip link set radio mtu 1000; ip link set radio mtu 1500; ip address add fd00::1/64 dev radio nodad"
    )
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as meter:
        meter.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"radio")
        wait_for(
            lambda: (
                meter.sendto(template() + data(1), ("ff03::fc", daemon.port)) and collector.numbers
            ),
            20,
        )


def test_a_udp_collector_whose_host_is_off_gets_its_records_later(start):
    make_interface()
    daemon = start("udp://[fd00::9]:9000")
    daemon.send(template(), data(1))
    wait_for(lambda: "did not arrive: No route to host" in daemon.problems())
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as collector:
        collector.bind(("::", 9000))
        collector.settimeout(20)
        shell("ip address add fd00::9/64 dev mote nodad")
        assert receive(collector)[0] == b"\0\0\0\1"
