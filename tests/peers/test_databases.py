"""The manual's outputs, against the real databases."""

import re
import struct
import time

import pytest
import yaml

from tests.support.databases import InfluxDb, VictoriaMetrics
from tests.support.messages import CELLAR, TELOSB, data, telosb, template
from tests.support.tools import ROOT, wait_for

pytestmark = pytest.mark.slow
ODD = 'a b,c=d "e" \\'


def from_the_manual(database, port):
    page = (ROOT / "docs/graphs.md").read_text()
    block = next(b for b in re.findall(r"```yaml\n(.*?)```", page, re.DOTALL) if f":{port}/" in b)
    return yaml.safe_load(block.replace(f":{port}/", f":{database.port}/"))["outputs"][0]


@pytest.mark.parametrize(
    ("kind", "port"),
    [
        pytest.param(InfluxDb, 8086, marks=pytest.mark.needs("influxd")),
        pytest.param(VictoriaMetrics, 8428, marks=pytest.mark.needs("victoria-metrics")),
    ],
)
def test_a_named_reading_is_read_back_also_after_an_outage(start, tmp_path, kind, port):
    database = kind(tmp_path)
    meters = [CELLAR, CELLAR | {"match": "127.0.1.2", "name": ODD}]
    with database.running():
        database.create()
        daemon = start(from_the_manual(database, port), meters=meters)
        daemon.send(TELOSB, telosb(1, 23.5))
        wait_for(lambda: database.temperatures() == [("cellar", 23.5)])
    daemon.send(telosb(2, -1, 24))  # two records of one millisecond
    daemon.send(TELOSB, telosb(1, 7), meter=2)
    daemon.wait_stored(5)
    wait_for(lambda: "is down" in daemon.problems())
    daemon.kill()
    daemon.start()
    expected = {(ODD[:-1] + "%5C", 7), ("cellar", -1), ("cellar", 23.5), ("cellar", 24)}
    with database.running():
        daemon.wait_delivered()
        wait_for(lambda: set(database.temperatures()) == expected)
        assert kind is VictoriaMetrics or len(database.temperatures()) == 4


@pytest.mark.needs("influxd")
def test_influxdb_names_a_missing_database_and_a_point_that_is_too_old_costs_only_itself(
    start, tmp_path
):
    def taken(sequence, age):
        return data(sequence, struct.pack("!IH", int(time.time()) - age, 3970 + 100 * sequence))

    with InfluxDb(tmp_path).running() as database:
        daemon = start(from_the_manual(database, 8086), meters=[CELLAR])
        daemon.send(template([(0, 322, 4), (0xF0AA00AA, 0xA0, 2)]))
        daemon.send(*(taken(n, 10**7 if n < 5 or n == 7 else 0) for n in range(10)))
        wait_for(lambda: "database not found" in daemon.problems())
        database.create("WITH DURATION 1d")
        daemon.wait_delivered()
        assert database.temperatures() == [("cellar", n) for n in (5, 6, 8, 9)]
    assert daemon.output()["skippedRecords"] == 6
    assert "beyond retention policy" in daemon.log("records skipped")[0]["cause"]


@pytest.mark.needs("influxd")
def test_no_name_of_a_reading_hides_a_tag_or_itself_in_influxdb(start, tmp_path):
    names = "meter", "address", "time", "_name", "_fieldKey", "_seriesKey", "_tagKey", "_tagValue"
    fields = [f"{name}(32473/{n})<unsigned8>" for n, name in enumerate(names, 1)]
    meters = [CELLAR, {"match": "127.0.1.2", "name": "odd", "templates": {256: fields}}]
    with InfluxDb(tmp_path).running() as database:
        database.create()
        daemon = start(from_the_manual(database, 8086), meters=meters)
        daemon.send(TELOSB, telosb(1, 23.5))
        daemon.send(data(1, bytes(range(8))), meter=2)
        daemon.wait_received(3)
        daemon.wait_delivered()

        def select(what, where):
            (found,) = database.query(f"SELECT {what} FROM readings WHERE {where}")["series"]
            return [row[1:] for row in found["values"]]

        assert select("temperature", "meter = 'cellar' AND address = '127.0.1.1'") == [[23.5]]
        assert select(",".join(f"{name}_" for name in names), "meter = 'odd'") == [[*range(8)]]
