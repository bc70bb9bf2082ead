"""The pages' own commands, with the real daemon and a real tun device."""

import contextlib
import fcntl
import json
import os
import re
import select
import socket
import struct

import pytest
import yaml

from tests.support.firmware import ESP32_LINE, ESP32_SERIES, OVER_IP, series
from tests.support.tools import ROOT, output_of, running, shell, wait_for

pytestmark = pytest.mark.slow
needs_tun = pytest.mark.skipif(
    not os.access("/dev/net/tun", os.R_OK | os.W_OK), reason="this user cannot open /dev/net/tun"
)
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


def page(name):
    return (ROOT / f"docs/firmware/{name}.md").read_text()


def example(name):
    return (ROOT / f"config/{name}.yaml").read_text()


@contextlib.contextmanager
def link(text):
    """The interface that a page names, as tunslip6, pppd or the Wi-Fi leaves it."""
    name = re.search(r"ip address \w+ \S+ dev (\w+)", text)[1]
    with open("/dev/net/tun", "r+b", buffering=0) as device:
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
        shell(f"ip link set {name} up")
        if tunslip6 := re.search(r"(?m)tunslip6 -s .* (\S+)$", text):
            shell(f"ip address add {tunslip6[1]} dev {name}")
        yield device


def printed(daemon, count):
    def lines():
        return (daemon.folder / "stdout").read_text().split("\n")[:-1]

    wait_for(lambda: len(lines()) >= count)
    return [json.loads(line) for line in lines()]


def wait_listening(daemon):
    wait_for(lambda: all(each["state"] == "listening" for each in daemon.status()["listeners"]))


def count(expected):
    return sum(map(len, expected.values()))


@needs_tun
@pytest.mark.namespace
@pytest.mark.parametrize("name", OVER_IP)
def test_nothing_arrives_without_the_pages_address_and_all_with_it(start, name):
    traffic, text = OVER_IP[name], page(name)
    with link(text) as device:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as anywhere:
            anywhere.bind(("::", traffic.port))
            device.writelines(traffic.packets())
            assert select.select([anywhere], [], [], 0.5)[0] == []
        daemon = start(**yaml.safe_load(example(name)))
        device.writelines(traffic.packets())
        if name.startswith("contiki"):
            assert f"[{traffic.address}]:{traffic.port} is down" in daemon.problems()
            assert "does not have the address" in daemon.log("cannot listen")[0]["cause"]

        shell("\n".join(re.findall(r"(?m)^sudo (ip .*)", text)))
        wait_listening(daemon)
        device.writelines(traffic.packets())
        assert series(printed(daemon, count(traffic.series))) == traffic.series
        assert daemon.status()["messages"]["received"] == len(traffic.messages)
        assert not daemon.problems()


@needs_tun
@pytest.mark.namespace
@pytest.mark.parametrize(
    "name", ["contiki-telosb", "contiki-aggregator", "contiki-netflow", "tinyos-iris"]
)
def test_the_links_service_adds_the_address_each_time_that_the_link_comes(start, name):
    traffic, text = OVER_IP[name], page(name) + page("reboot")
    started, added = re.search(r"ExecStart=\S+/(.*)\nExecStartPost=(.*)", text).groups()
    assert f"sudo {started}\n" in page(name)
    daemon = start(**yaml.safe_load(example(name)))
    for round_ in (1, 2):
        with running("sh", "-c", added) as adding, link(text) as device:
            assert adding.wait(30) == 0
            wait_listening(daemon)
            device.writelines(traffic.packets())
            daemon.wait_received(round_ * len(traffic.messages))
        if name.startswith("contiki"):
            wait_for(lambda: f"[{traffic.address}]:{traffic.port} is down" in daemon.problems())


@pytest.mark.needs("systemd-analyze")
def test_systemd_accepts_the_links_service(tmp_path):
    unit = re.search(r"```ini\n(.*?)```", page("reboot"), re.DOTALL)[1]
    (path := tmp_path / "mote-link.service").write_text(
        unit.replace("/usr/local/bin/tunslip6", "/bin/true")
    )
    assert "mote-link" not in output_of("sh", "-c", f"systemd-analyze verify {path} 2>&1")


def test_each_esp32_board_on_a_line_gets_its_own_series(start):
    radio, port = os.openpty()
    path, text = os.ttyname(port), page("micropython-esp32")
    naming = re.search(r"```text\n(.*?)```", text, re.DOTALL)[1]
    config = (example("micropython-esp32") + naming).replace("/dev/ttyUSB0", path)
    daemon = start(**yaml.safe_load(config))
    wait_listening(daemon)
    os.write(radio, ESP32_LINE)
    lines = printed(daemon, count(ESP32_SERIES))
    assert series(lines) == {
        "cellar" if node == 1 else f"{path}#{node}": records
        for node, records in ESP32_SERIES.items()
    }
    assert lines[0]["readings"] == json.loads(re.search(r"```json\n(.*)", text)[1])
    daemon.stop()
    os.close(radio)
    os.close(port)
