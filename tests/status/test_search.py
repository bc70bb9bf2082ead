"""Finding meters in the list."""

import csv
import io

import pytest

from mediator.config.profiles import ProfileSettings
from mediator.model.directory import Directory
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.model.state import DATED, Batch
from mediator.status.meter_search import MeterSearch
from mediator.status.meter_table import MeterTable
from mediator.status.recent import RecentRecords
from mediator.status.watch import Watch
from mediator.system import clock
from tests.support.core import Core
from tests.support.heat_meter import HEAT, HEAT_TEMPLATE, heat
from tests.support.meters import who

PROFILE = ProfileSettings.model_validate(HEAT).profile("heat")


def item(match, name, **more):
    return Rule(Prefix.parse(match), name=name, profile=PROFILE, **more)


ITEMS = [
    item("fd00::10", "flat-10", tags={"building": "A"}),
    item("fd00::2", "flat-2", tags={"building": "AB"}),
    item("fd00::170", "annex of flat-1", tags={"building": "=1+1"}),
    item("fd00::1", "Flat-1", tags={"building": "A", "tenant": "Ørsted"}),
    item("fd00::17", "Küche"),
    item("fd00::9", "cellar"),
]


class Site:
    """All but the cellar have sent a record."""

    def __init__(self, items=ITEMS):
        self.core, self.recent, self.sent = Core(items), RecentRecords(), 0
        self.core.now, self.watch = clock.now() - 1000, Watch(self.core.fleet, self.recent)
        table = MeterTable(self.core.fleet, lambda: self.recent)
        self.search = MeterSearch(self.core.fleet, table, lambda: self.watch)
        for each in items[:5]:
            self.core.send(HEAT_TEMPLATE, address=each.device.key)
            self.send(each.device.key)

    def send(self, address, flow=60):
        self.sent += 1
        entry = self.core.send(heat(self.sent, self.sent, flow), address=address).entries[-1]
        for each in (self.recent, self.watch):
            each.note(Batch(entry.time, entry.data_sets))

    async def names(self, **asked):
        asked = {key: [each] if isinstance(each, str) else each for key, each in asked.items()}
        return [row["meter"] for row in (await self.search.page(asked, 0, 99))["meters"]]


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("FD00:0:0::0017", ["Küche", "annex of flat-1"]),
        ("[fd00::2]", ["flat-2"]),
        ("kuche", ["Küche"]),
        ("KU\u0308CHE", ["Küche"]),
        ("orsted", ["Flat-1"]),
        ("flat-1", ["Flat-1", "annex of flat-1", "flat-10"]),
        ("  1  annex ", ["annex of flat-1"]),
        ("never heard", ["cellar"]),
        ("rfc8272 kü", ["Küche"]),
        ("%", []),
    ],
)
async def test_a_search_takes_any_spelling_and_an_exact_match_comes_first(text, found):
    site = Site()
    assert await site.names(q=text) == found
    assert (await site.names(q=text, sort="name", order="desc"))[:1] == found[:1]


async def test_numbers_sort_as_numbers():
    site = Site()
    flats = ["Flat-1", "flat-2", "flat-10"]
    assert await site.names(sort="name") == ["annex of flat-1", "cellar", *flats, "Küche"]
    assert await site.names() == ["cellar", "annex of flat-1", *flats, "Küche"]
    by_address = ["Flat-1", "flat-2", "cellar", "flat-10", "Küche", "annex of flat-1"]
    assert await site.names(sort="address", order="desc") == by_address[::-1]


async def test_filters_are_exact_and_add_up():
    site = Site()
    assert await site.names(tag="building=A") == ["Flat-1", "flat-10"]
    assert await site.names(tag=["building=A", "tenant=Ørsted"]) == ["Flat-1"]
    assert await site.names(tag="building==1+1", state=["ok", "quiet"]) == ["annex of flat-1"]
    assert await site.names(state="never_heard") == ["cellar"]
    assert await site.search.tags() == {"building": ["=1+1", "A", "AB"], "tenant": ["Ørsted"]}


async def test_a_search_follows_a_reload_a_new_period_and_a_meter_that_is_forgotten(monkeypatch):
    site, soon = Site(), clock.wall() + 3_600_000
    fleet = site.core.fleet
    assert await site.names(q="kuche") == ["Küche"]
    items = [item("fd00::17", "hall", until=soon), item("fd00::17", "shop", since=soon)]
    fleet.configure(Directory(items), fleet.limits)
    assert [await site.names(q=each) for each in ("kuche", "hall", "shop")] == [[], ["hall"], []]
    later = clock.now() + 7_200_000
    monkeypatch.setattr(clock, "now", lambda: later)
    assert [await site.names(q=each) for each in ("hall", "shop")] == [[], ["shop"]]
    fleet.forget(who("fd00::2"))
    assert await site.names(q="fd00::2") == []


async def test_alarms_come_first_and_are_found_from_one_record_to_the_next():
    site = Site()
    site.send("fd00::10", flow=95)
    assert (await site.names())[0] == "flat-10"
    site.send("fd00::2", flow=91)
    assert await site.names(alarm="overheat") == ["flat-2", "flat-10"]
    assert await site.names(q="alarm 10") == await site.names(q="OVERHEAT flat-1") == ["flat-10"]
    site.send("fd00::10", flow=90)
    assert [await site.names(alarm=each) for each in ("*", "leak")] == [["flat-2"], []]
    page = await site.search.page({"q": ["cellar"]}, 0, 1)
    assert (page["metersWithAlarms"], page["alarms"]) == (1, {"overheat": 1})


@pytest.mark.parametrize("is_relayed", [False, True])
async def test_an_alarm_from_before_a_start_or_a_reload_is_found(is_relayed):
    site = Site()
    site.core.now = DATED + clock.wall() if is_relayed else site.core.now
    site.send("fd00::2", flow=95)
    site.watch = Watch(site.core.fleet, site.recent)
    assert await site.names(alarm="*") == ["flat-2"]


async def test_an_alarm_is_found_that_only_a_meters_own_calibration_raises():
    site = Site([item("fd00::1", "flat", calibrate={"flow": (1, 20)})])
    assert await site.names(alarm="*") == []
    site.send("fd00::1", flow=71)
    assert await site.names(alarm="*") == ["flat"]


async def test_a_filtered_list_is_saved_with_its_readings_and_without_formulas():
    site = Site()
    site.send("fd00::170", flow=95)
    asked = {"q": ["ll"], "separator": [";"], "bom": ["true"]}
    texts = []
    for more in ({}, {"q": ["flat-1"], "state": ["ok"]}):
        chunks = await site.search.sheet(asked | more)
        texts.append(b"".join([each async for each in chunks]).decode())
    assert texts[0] == (
        "\ufeffmeter;address;state;last heard;messages;radio loss (%);alarms;measured\n"
        "cellar;fd00::9;never heard;;0;;;\n"
    )
    first, second, _ = csv.DictReader(io.StringIO(texts[1][1:]), delimiter=";")
    assert (first["meter"], first["tenant"], first["energy (kWh)"]) == ("Flat-1", "Ørsted", "4")
    assert (second["building"], second["alarms"], second["flow (Cel)"]) == (
        "'=1+1",
        "overheat",
        "95",
    )
