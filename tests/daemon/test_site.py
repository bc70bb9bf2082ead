"""A site's swaps and totals, through the real process."""

import itertools
import json
import time
from collections import defaultdict

import pytest

from tests.support.brokers import OldBroker
from tests.support.captures import ip_packet, pcap
from tests.support.databases import InfluxDb
from tests.support.messages import data, template
from tests.support.places import ENERGY, date
from tests.support.tools import cli, wait_for

pytestmark = pytest.mark.slow

PROFILES = {"heat": {"enterprise": 32473, "elements": [ENERGY | {"unit": "kWh", "scale": 0.001}]}}
OLD = {"match": "127.0.1.1", "name": "flat-12", "profile": "heat", "tags": {"building": "A"}}


SEQUENCES = defaultdict(itertools.count)


def send(daemon, meter, *values):
    received = daemon.status()["messages"]["received"]
    for value in values:
        daemon.send(template(), data(next(SEQUENCES[meter]), value.to_bytes(4)), meter=meter)
    daemon.wait_stored(received + 2 * len(values))


def next_second():
    time.sleep(1.01 - time.time() % 1)
    return date(int(time.time()) * 1000)


@pytest.mark.needs("influxd")
def test_a_swap_during_an_outage_is_one_series_with_the_right_total(start, tmp_path):
    database = InfluxDb(tmp_path)
    output = {"url": f"{database.url}/write?db=meters", "format": "influx", "address_tag": False}
    with database.running():
        database.create()
        daemon = start(output | {"only": "building=A"}, profiles=PROFILES, meters=[OLD])
        send(daemon, 1, 2**32 - 2296, 2**32 - 1296)
        daemon.wait_delivered()
    send(daemon, 1, 704, 1704)
    swap = next_second()
    send(daemon, 2, 50_000, 0, 51_000)  # It is not listed yet, so it has no name and no profile.
    daemon.kill()
    daemon.start()
    daemon.config["meters"] = [OLD | {"until": swap}, OLD | {"match": "127.0.1.2"}]
    daemon.reload()
    send(daemon, 2, 53_500)
    with database.running():
        daemon.wait_delivered()
        (series,) = database.query("SELECT total FROM readings GROUP BY *")["series"]
    assert series["tags"] == {"building": "A", "meter": "flat-12"}
    totals = [round(total - 4_294_965, 3) for _, total in series["values"]]
    assert totals == [0, 1, 1, 4, 4, 4, 5, 7.5] and daemon.output()["skippedRecords"] == 0


def test_a_total_outlasts_kills_and_a_backup_and_is_the_same_on_each_output(start, tcp, tmp_path):
    near, late = tcp(), tcp(listening=False)
    outputs = ({"url": each, "format": "json"} for each in (near, late))
    daemon = start(*outputs, profiles=PROFILES, meters=[OLD])

    def totals(collector):
        lines = map(json.loads, collector.octets.splitlines())
        return list({each["id"]: each["readings"]["total"]["value"] for each in lines}.values())

    for values in ((90_000, 91_000), (0,), (1000,), (0, 2000)):
        send(daemon, 1, *values)
        daemon.kill()
        daemon.start()
    assert cli("backup", tmp_path / "copy", "--config", daemon.path).returncode == 0
    daemon.stop()
    (tmp_path / "copy").replace(daemon.state_dir / "store.sqlite3")
    send(daemon.start(), 1, 3000)
    late.start()
    wait_for(lambda: totals(near) == totals(late) == [90, 91, 91, 92, 92, 93, 94])


def test_a_replay_sends_no_total_that_is_less_than_the_daemons(start, tmp_path):
    daemon = start({"url": "stdout:"}, profiles=PROFILES, meters=[OLD])
    messages = template(), data(1, (7000).to_bytes(4))
    packets = [ip_packet("127.0.1.1", 4739, each) for each in messages]
    (tmp_path / "capture").write_bytes(pcap(packets))

    def replayed():
        result = cli("replay", tmp_path / "capture", "--config", daemon.path)
        readings = json.loads(result.stdout)["readings"]
        return readings["energy"]["value"], readings.get("total", {}).get("value"), result.stderr

    assert replayed()[:2] == (7, 7)
    send(daemon, 1, 90_000, 0, 7000)
    energy, total, said = replayed()
    assert (energy, total) == (7, None) and "totals are left out" in said


def test_a_topic_has_the_name_that_the_meter_had_at_arrival(start):
    with OldBroker(lambda topic, _: True) as broker:
        daemon = start({"url": broker, "reconnect_max": "100ms"}, profiles=PROFILES, meters=[OLD])
        send(daemon, 1, 1000)
        daemon.config["meters"] = [OLD | {"until": next_second()}, OLD | {"name": "shop"}]
        daemon.reload()
        send(daemon, 1, 2000)
        topics = set()
        broker.refuses = lambda topic, payload: topics.add((topic, json.loads(payload)["meter"]))
        daemon.wait_delivered()
    assert topics == {(b"tinyipfix/flat-12", "flat-12"), (b"tinyipfix/shop", "shop")}
