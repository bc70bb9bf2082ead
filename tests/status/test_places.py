"""The rows, the plots and the metrics of meters that have periods, tags, totals and alarms."""

import json
import time

import pytest

from mediator.admin.metrics import tag_labels
from mediator.config.profiles import ProfileSettings
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.model.state import Batch
from mediator.status.meter_search import MeterSearch
from mediator.status.meter_table import MeterTable
from mediator.status.recent import RecentRecords
from mediator.system import clock
from tests.support.core import Core
from tests.support.heat_meter import HEAT, HEAT_TEMPLATE, heat, typed
from tests.support.http import fetch
from tests.support.meters import keys, who
from tests.support.tools import cli, free_port, output_of

PROFILE = ProfileSettings.model_validate(HEAT).profile("heat")
HOUR = 3_600_000


def item(number, name="flat", **more):
    return Rule(Prefix.parse(f"10.0.0.{number}"), name=name, profile=PROFILE, **more)


def site(rules, *visits):
    """Each visit has a meter's number, how many hours ago it was, and the values that it sent."""
    core, recent, sent = Core(rules), RecentRecords(), {}
    for number, hours, values in visits:
        core.now = clock.now() - int(hours * HOUR) - 1000
        if number not in sent:
            core.send(HEAT_TEMPLATE, address=f"10.0.0.{number}")
        for value in values:
            sent[number] = sent.get(number, 0) + 1
            core.send(heat(sent[number], value), address=f"10.0.0.{number}")
    for entry in core.entries:
        recent.note(Batch(entry.time, entry.data_sets))
    return MeterTable(core.fleet, lambda: recent), recent


async def plot(table, number, name="used"):
    row = await table.details(f"10.0.0.{number}")
    return [
        value for each in row["readings"] if each["name"] == name for _, value in each["points"]
    ]


async def test_each_point_has_its_own_carry_and_the_last_is_stored_with_it():
    top = 2**32
    table, recent = site([item(1)], (1, 0, [*range(top - 60, top - 9), 0, top - 5, 3, 4]))
    assert (await plot(table, 1))[-5:] == [top - 10, top - 10, top - 5, top - 5, top + 4]
    restored = RecentRecords()
    restored.restore(who("10.0.0.1"), recent.packed(who("10.0.0.1")))
    assert restored.latest(who("10.0.0.1"), lambda _: PROFILE)[1].reading.value == top + 4


async def test_a_new_calibration_leaves_the_earlier_points_as_they_were():
    date = clock.wall() - HOUR
    rules = [item(1, until=date), item(1, since=date, calibrate={"flow": (1, -2)})]
    table, _ = site(rules, (1, 2, [5]), (1, 0, [6]))
    assert await plot(table, 1, "flow") == [60, 58]


async def test_after_a_swap_the_place_has_one_plot_and_one_series_and_nobody_is_missed():
    date = clock.wall() - 5 * HOUR
    rules = [
        item(1, until=date),
        item(2, since=date, tags={"building": "A"}),
        item(3, "later", since=clock.wall() + HOUR),
        item(4, "gone", until=date),
    ]
    table, _ = site(rules, (2, 9, [1]), (1, 8, [900, 910]), (3, 8, [1]), (2, 0, [5, 12]))
    assert await plot(table, 2) == [900, 910, 910, 917]
    rows = {row["key"]: (row["state"], row["retiredFrom"]) async for row in table.rows()}
    assert rows == {
        "10.0.0.1": ("retired", "flat"),
        "10.0.0.2": ("ok", None),
        "10.0.0.3": ("ok", None),
    }
    assert {each[0] for each in await table.current_readings()} == {"flat"}
    found = await MeterSearch(table._fleet, table, lambda: None).page({"q": ["building=a"]}, 0, 9)
    assert [row["tags"] for row in found["meters"]] == [{"building": "A"}]
    assert sorted(keys(await table.find("flat"))) == ["10.0.0.1", "10.0.0.2"]


async def test_a_device_that_has_moved_brings_no_readings_and_is_not_forgotten_with_its_old_place():
    date = clock.wall() - HOUR
    table, _ = site([item(1, until=date), item(1, "shop", since=date)], (1, 2, [900]))
    assert table.newest(who("10.0.0.1")) == []
    assert await table.find("flat") == []


def test_each_tag_has_a_label_of_its_own():
    assert tag_labels(["A b", "a_b", "a_b_2", "楼", "层", "le"]) == {
        "a_b": "tag_a_b",
        "a_b_2": "tag_a_b_2",
        "A b": "tag_a_b_3",
        "层": "tag__",
        "楼": "tag___2",
        "le": "tag_le",
    }


@pytest.mark.slow
def test_meters_shows_alarms_with_no_admin_server_and_with_no_daemon(start, collector):
    daemon = start(
        collector, profiles={"heat": HEAT}, meters=[{"match": "127.0.1.1", "profile": "heat"}]
    )
    daemon.send(HEAT_TEMPLATE, heat(1, 5, flow=95, state=1))
    daemon.wait_received(2)
    assert daemon.ask("meters")[0]["alarms"] == ["overheat"]
    assert daemon.status()["status"] == "ok"
    daemon.stop()
    assert '"overheat"' in cli("meters", "--json", "--config", daemon.path).stdout


@pytest.mark.slow
@pytest.mark.needs("promtool")
def test_the_metrics_carry_tags_and_leave_out_a_retired_device(start, collector):
    url = f"http://127.0.0.1:{free_port()}"
    tags = {"flatNumber": 'a"\\b', "Straße": "x", "key": "y"}
    meters = [
        {"match": "127.0.1.1", "name": "flat", "profile": "heat", "until": typed(time.time() - 60)},
        {"match": "127.0.1.2", "name": "flat", "profile": "heat", "tags": tags},
    ]
    admin = {"url": url, "reading_metrics": True, "per_meter_metrics": True}
    daemon = start(collector, profiles={"heat": HEAT}, meters=meters, admin=admin)
    for meter in (1, 2):
        daemon.send(HEAT_TEMPLATE, heat(1, meter), meter=meter)
    daemon.wait_received(4)
    text = fetch(f"{url}/metrics")
    output_of("promtool", "check", "metrics", input=text)
    assert "127.0.1.1" not in text
    assert 'tinyipfix_meters{state="retired"} 1.0' in text
    assert 'tinyipfix_reading{meter="flat",reading="used",unit="kWh"} 2.0' in text
    assert r'meter="flat",tag_flatnumber="a\"\\b",tag_key="y",tag_stra_e="x"} 1.0' in text
    assert json.loads(fetch(f"{url}/api/meter?key=127.0.1.2"))["tags"] == tags
