"""Motes behind an aggregator, through the real daemon."""

import json
import struct
import urllib.request

import pytest

from tests.support.messages import in_dialect
from tests.support.tools import cli, free_port, wait_for

TELOSB = 0xF0AA00AA
GROUP = (TELOSB, 0xA0, 2), (TELOSB, 0xA5, 4), (TELOSB, 0xA6, 2)
METERS = [
    {"match": "127.0.1.1", "profile": "contiki-telosb", "split_by": "nodeId", "name": "hub"},
    {"match": "127.0.1.1", "source": 11, "name": "cellar", "observation_domain": 11},
]


def aggregate(sequence, *motes):
    record = b"".join(struct.pack("!HIH", 3970 + 100 * mote, 5, mote) for mote in motes)
    return in_dialect("tinyos", GROUP * 2, record, sequence)


@pytest.mark.slow
def test_motes_are_meters_everywhere_and_outlast_held_data_and_a_kill(start, collector, tmp_path):
    port, path = free_port(), tmp_path / "out.jsonl"
    admin = {"url": f"http://127.0.0.1:{port}"}
    daemon = start(collector, f"file://{path}", meters=METERS, admin=admin)
    announcement, first = aggregate(1, 11, 12)
    daemon.send(first)
    daemon.wait_stored(1)
    daemon.kill()
    daemon.start().send(announcement)
    daemon.wait_stored(2)
    daemon.wait_delivered()
    domains = {row["meter"]: row["observationDomainId"] for row in daemon.ask("meters")}
    daemon.kill()
    daemon.start().send(aggregate(2, 12, 11)[1])
    daemon.wait_received(1)
    daemon.wait_delivered()

    def lines():
        return list({e["id"]: e for e in map(json.loads, path.read_text().splitlines())}.values())

    wait_for(lambda: len(lines()) == 4)
    assert (
        sorted(
            (e["meter"], e["observationDomainId"], e["readings"]["temperature"]["value"])
            for e in lines()
        )
        == [("cellar", 11, 11)] * 2 + [("hub#12", domains["hub#12"], 12)] * 2
    )
    with urllib.request.urlopen(f"{admin['url']}/api/meters?q=cellar") as response:
        (row,) = json.load(response)["meters"]
    assert (row["key"], row["sender"], row["dialect"]) == ("127.0.1.1#11", "127.0.1.1", "tinyos")
    assert (row["readings"][0]["name"], row["readings"][0]["value"]) == ("temperature", 11)
    forgotten = cli("meters", "forget", "hub#12", "--config", daemon.path).stdout
    assert forgotten == "forgot 127.0.1.1#12\n"
    assert sorted(row["meter"] for row in daemon.ask("meters")) == ["cellar", "hub"]


@pytest.mark.slow
def test_the_log_and_meters_give_the_hints_once_and_health_stays_ok(start, collector):
    daemon = start(collector)
    daemon.send(*aggregate(1, 11, 12), *aggregate(2, 12, 11))
    daemon.wait_stored(4)
    logged = [line["hint"] for line in daemon.log() if "hint" in line]
    assert [("contiki-telosb or tinyos-iris" in h, "split_by" in h) for h in logged] == [
        (True, False),
        (False, True),
    ]
    assert daemon.problems() == ""
    daemon.stop()
    table = cli("meters", "--config", daemon.path).stdout
    assert all(table.count(hint) == 1 for hint in logged)


@pytest.mark.slow
def test_a_gateway_that_hears_nothing_says_where_unchanged_motes_send(start, collector):
    daemon = start(collector)
    assert "[::ffff]:40001" in cli("status", "--config", daemon.path).stdout
    (line,) = wait_for(lambda: daemon.log("no meter has been heard yet"), 120)
    assert "[::ffff]:40001" in line["hint"]
    daemon.send(*aggregate(1, 11, 12))
    daemon.wait_received(2)
    assert "40001" not in cli("status", "--config", daemon.path).stdout
