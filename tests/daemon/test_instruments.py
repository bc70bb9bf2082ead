"""DTP/DIA's corrections, routes and units, through the real daemon."""

import csv
import json
import struct
import time

import pytest

from tests.support.databases import InfluxDb
from tests.support.http import fetch
from tests.support.messages import dtpdia, hexadecimal, in_dialect
from tests.support.tools import free_port

pytestmark = pytest.mark.slow
CORRECTING = {"protocol": "dtpdia", "repeated_timestamp": "correct"}
BOILER = {"match": "127.0.1.0/24", "source": "1/2/3", "name": "boiler"}
THEN = int(time.time()) - 600


def reading(value, timestamp=THEN):
    return dtpdia(1, struct.pack("!i", int(10 * value)), timestamp=timestamp)


def test_a_correction_is_marked_in_every_format(start, tcp, tmp_path):
    raw, readings = tcp(), tcp()
    names = "csv", "json", "senml+json", "influx"
    files = [{"url": f"file://{tmp_path}/{name[:5]}", "format": name} for name in names]
    daemon = start(raw, {"url": readings, "records": "readings"}, *files, listener=CORRECTING)
    daemon.send(reading(21.5), reading(22.5))
    for collector in (raw, readings):
        first, second = collector.wait(2)
        assert (second.fields, second.values[-1]) == ((*first.fields, (32473, 3496, 1)), b"\1")
        assert b"correction" in [each.values[-2] for each in collector.sessions[0].options]
    daemon.stop()
    lines = {name: (tmp_path / name[:5]).read_text().splitlines() for name in names}
    for *_, first, second in lines.values():
        assert ("21.5" in first, "correction" in first) == (True, False)
        assert ("22.5" in second, "correction" in second) == (True, True)
    header, first, second = csv.reader(lines["csv"])
    assert (len(header), len(second), first[:4]) == (7, 7, second[:4])
    assert {line.split()[-1] for line in lines["influx"]} == {f"{THEN}000000000"}


@pytest.mark.needs("influxd")
def test_a_correction_replaces_its_point_in_influxdb_by_whichever_route(start, tmp_path):
    with InfluxDb(tmp_path).running() as database:
        database.create()
        output = {"url": f"{database.url}/write?db=meters", "format": "influx"}
        daemon = start(output, listener=CORRECTING, meters=[BOILER])
        daemon.send(reading(21.5), reading(30, THEN + 1))
        daemon.send(reading(22.5), meter=2)
        daemon.wait_received(3)
        daemon.wait_delivered()
        (found,) = database.query("SELECT value FROM readings")["series"]
    assert found["values"] == [[1000 * THEN, 22.5], [1000 * THEN + 1000, 30]]


def test_the_page_shows_a_correction_in_place_of_its_reading(start, collector):
    port = free_port()
    daemon = start(collector, listener=CORRECTING, admin={"url": f"http://127.0.0.1:{port}"})
    daemon.send(reading(21.5), reading(30, THEN + 1), reading(22.5))
    collector.wait(3)
    (meter,) = json.loads(fetch(f"http://127.0.0.1:{port}/api/meters"))["meters"]
    (series,) = meter["readings"]
    assert (series["value"], [value for _, value in series["points"]]) == (30, [22.5, 30])


def test_one_source_by_two_routes_gives_one_reading(start, collector):
    onward = {"url": f"udp://127.0.0.1:{free_port()}", "format": "dtpdia"}
    listeners = [{"url": f"udp://127.0.0.1:{free_port()}", "protocol": "dtpdia"} for _ in "ab"]
    start(f"udp://127.0.0.1:{free_port()}", listener={"url": onward["url"], "protocol": "dtpdia"})
    daemon = start(collector, onward, listeners=listeners, meters=[BOILER])
    for number in range(4):  # Each route is the first in turn, and has a listener of its own.
        for count, route in enumerate((number % 2, 1 - number % 2), 1):
            daemon.port = int(listeners[route]["url"].rpartition(":")[2])
            daemon.send(reading(number, THEN + number), meter=1 + route)
            counts = daemon.wait_received(2 * number + count)
    daemon.wait_delivered()
    assert (counts["forwarded"], counts["duplicate"], len(collector.wait(4))) == (4, 4, 4)
    assert not daemon.problems()


def test_the_relay_gives_a_template_an_id_that_tinyipfix_can_express(start, collector):
    url, tiny = f"tcp://127.0.0.1:{free_port()}", free_port()
    start(collector, listener={"url": url, "identify_by": "address_and_port"})
    daemon = start({"url": url, "format": "tinyipfix"}, listener={"protocol": "dtpdia"}, wait=False)
    daemon.config["listeners"].append({"url": f"udp://127.0.0.1:{tiny}"})
    daemon.start()
    daemon.send(hexadecimal("4954000102031700000000d7756d6f6c2f6d3273000000002da5e546"))
    daemon.send(dtpdia(1, bytes(4) + b"x" * 43 + b"\0"), dtpdia(1, bytes(4) + b"W\0\0\0"))
    assert [each.values[4] for each in collector.wait(3)] == [b"umol/m2s", b"x" * 43, b"W"]
    daemon.port = tiny
    announcement, record = in_dialect("tinyos", [(32473, 1, 4)], bytes(4))
    daemon.send(announcement.replace(b"\1\0\0\1", b"\4\0\0\1"), record, meter=2)
    assert collector.wait(4)[-1].template == 383
    assert daemon.output()["skippedRecords"] == 0
