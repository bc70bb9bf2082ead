"""What the running daemon shows as a meter's latest reading after the meter has rebooted."""

import json
import subprocess

import pytest

from tests.support.http import fetch
from tests.support.messages import data, template
from tests.support.mosquitto import Broker
from tests.support.tools import free_port, wait_for

pytestmark = pytest.mark.slow

PROFILE = {"enterprise": 32473, "elements": [{"id": 1, "name": "level", "type": "unsigned32"}]}
CONFIG = {"profiles": {"own": PROFILE}, "meters": [{"match": "127.0.1.0/24", "profile": "own"}]}
COUNTS = [(20, 3), (20, 1), (1, 1), (2, 1), (3, 2), (5, 3), (33, 3), (130, 2), (257, 1), (260, 3)]
"""So many readings come before the reboot, and so many after it."""


def reboot(daemon, meter, before, after):
    """The readings after the reboot count up to 1000."""
    received = daemon.status()["messages"]["received"]
    daemon.send(template(), *map(data, range(1, before + 1)), meter=meter)
    new = (data(n, (1000 - after + n).to_bytes(4)) for n in range(1, after + 1))
    daemon.send(template(), *new, meter=meter)
    daemon.wait_received(received + before + after + 2)


def test_the_page_and_the_metrics_have_the_newest_also_after_a_restart(start, collector):
    url = f"http://127.0.0.1:{free_port()}"
    daemon = start(collector, admin={"url": url, "reading_metrics": True}, **CONFIG)
    for meter, counts in enumerate(COUNTS, 1):
        reboot(daemon, meter, *counts)

    def shown():
        rows = json.loads(fetch(f"{url}/api/meters"))["meters"]
        lines = fetch(f"{url}/metrics").splitlines()
        samples = [line.split()[-1] for line in lines if line.startswith("tinyipfix_reading{")]
        return [row["readings"][0]["value"] for row in rows], list(map(float, samples))

    assert shown() == ([1000] * len(COUNTS),) * 2
    daemon.stop()
    daemon.start()
    assert shown() == ([1000] * len(COUNTS),) * 2


@pytest.mark.needs("mosquitto", "mosquitto_sub")
def test_home_assistant_gets_the_newest(start, tmp_path):
    broker = Broker(tmp_path)

    def states():
        flags = [
            "-h",
            "127.0.0.1",
            "-t",
            "homeassistant/sensor/#",
            "--retained-only",
            "-W",
            "1",
            "-v",
        ]
        command = "mosquitto_sub", "-p", str(broker.port), *flags
        lines = subprocess.run(command, capture_output=True, text=True, check=False).stdout
        pairs = (line.split(" ", 1) for line in lines.splitlines())
        return [state for topic, state in pairs if topic.endswith("/state")]

    with broker.running():
        daemon = start({"url": broker.url, "home_assistant": True}, **CONFIG)
        for meter, counts in enumerate(COUNTS, 1):
            reboot(daemon, meter, *counts)
        wait_for(lambda: states() == ["1000"] * len(COUNTS))
