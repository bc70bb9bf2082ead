"""Files of readings, `only`, and what outlives a restart, through the real process."""

import json

import pytest

from tests.support.http import fetch
from tests.support.messages import CELLAR, TELOSB, data, telosb, template
from tests.support.tools import cli, free_port, wait_for

pytestmark = pytest.mark.slow
HEADER = "time,meter,address,reading,value,unit,id"


def test_each_csv_file_has_one_header_through_restarts_and_rotation(start, tmp_path):
    daemon = start({"url": f"file://{tmp_path}/out/a.CSV", "rotate_size": 1000}, meters=[CELLAR])
    for number in range(4):
        daemon.send(TELOSB, *(telosb(n, n) for n in range(4 * number, 4 * number + 4)))
        daemon.wait_received(5)
        daemon.wait_delivered()
        daemon.stop()
        daemon.start()
    files = [path.read_text().splitlines() for path in sorted((tmp_path / "out").iterdir())]
    assert len(files) == 3 and all(each[0] == HEADER and each.count(HEADER) == 1 for each in files)
    rows = [line.split(",") for each in files for line in each if "temperature" in line]
    assert [float(row[4]) for row in rows] == list(range(16))


def test_ipfix_that_a_release_left_in_a_csv_file_is_kept_apart(start, tmp_path):
    daemon = start({"url": f"file://{tmp_path}/out/a.csv", "format": "ipfix"}, meters=[CELLAR])
    daemon.send(TELOSB, telosb(1, 20))
    daemon.wait_received(2)
    daemon.wait_delivered()
    daemon.stop()
    del daemon.config["outputs"][0]["format"]
    daemon.start().send(telosb(2, 23.5))
    daemon.wait_received(1)
    daemon.wait_delivered()
    old, new = (path.read_bytes() for path in sorted((tmp_path / "out").iterdir()))
    assert old[:2] == b"\0\x0a" and new.startswith(HEADER.encode()) and b",23.5," in new


def test_only_picks_meters_by_name_address_and_prefix_and_follows_a_reload(start, tcp):
    named, addressed, ranged = tcp(), tcp(), tcp()
    daemon = start(
        {"url": named, "only": "cellar"},
        {"url": addressed, "only": ["::ffff:127.0.1.2", "127.0.1.9"]},
        {"url": ranged, "only": ["127.0.1.2/31"]},
        meters=[dict(CELLAR)],
    )
    for meter in (1, 2, 3, 4):
        daemon.send(template(), data(meter), meter=meter)
    daemon.wait_received(8)
    daemon.wait_delivered()
    daemon.config["meters"][0]["match"] = "127.0.1.4"
    daemon.reload()
    daemon.send(data(11))
    daemon.send(data(14), meter=4)
    for each, count in ((named, 2), (addressed, 1), (ranged, 2)):
        each.wait(count)
    assert (named.numbers, addressed.numbers, ranged.numbers) == ([1, 14], [2], [2, 3])
    assert [each["skippedRecords"] for each in daemon.status()["outputs"]] == [0, 0, 0]


def test_readings_are_metrics_and_outlive_a_restart_and_a_silent_meter_shows(start, collector):
    url = f"http://127.0.0.1:{free_port()}"
    admin = {"url": url, "reading_metrics": True, "per_meter_metrics": True}
    cellar = CELLAR | {"name": 'cel"lar\\', "quiet_after": "1h"}
    daemon = start(collector, meters=[cellar, {"match": "127.0.1.7", "name": "attic"}], admin=admin)
    daemon.send(TELOSB, telosb(1, 20), telosb(2, 23.5))
    daemon.wait_received(3)
    before = json.loads(fetch(f"{url}/api/meter?key=127.0.1.1"))["readings"][0]
    daemon.stop()
    stored = cli("meters", "--config", daemon.path).stdout
    assert "never heard" in next(line for line in stored.splitlines() if "attic" in line)
    daemon.start()
    after = json.loads(fetch(f"{url}/api/meter?key=127.0.1.1"))["readings"][0]
    assert after["value"] == 23.5 and abs(after["time"] - before["time"]) < 200
    metrics = fetch(f"{url}/metrics")
    for line in (
        r'reading{meter="cel\"lar\\",reading="temperature",unit="Cel"} 23.5',
        'meters{state="never_heard"} 1.0',
        'meter_last_heard_timestamp_seconds{key="127.0.1.7",meter="attic"} 0.0',
    ):
        assert f"\ntinyipfix_{line}\n" in metrics
    daemon.send(telosb(3, None))
    daemon.send(template(), meter=7)
    wait_for(lambda: 'meters{state="never_heard"} 0.0' in fetch(f"{url}/metrics"))
    assert 'reading="temperature"' not in fetch(f"{url}/metrics")
