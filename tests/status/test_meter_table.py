import pytest

from mediator.config.profiles import built_in_profiles
from mediator.core.meter import Meter
from mediator.model.directory import Directory
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.model.selection import Selection
from mediator.model.state import Batch
from mediator.status.meter_table import MeterTable
from mediator.status.recent import RecentRecords
from mediator.system import clock
from tests.support.core import Core
from tests.support.messages import TELOSB, data, telosb, template
from tests.support.meters import keys, who


def rule(match, **more):
    return Rule(match if match.startswith("/") else Prefix.parse(match), **more)


@pytest.mark.parametrize(
    ("item", "heard", "missing"),
    [
        (rule("fd00::1"), "fd00::2", ["fd00::1"]),
        (rule("fd00::/64"), "10.0.0.1", []),
        (rule("fe80::1"), "fe80::1%lowpan0", []),
        (rule("fe80::1%tun0"), "fe80::1%lowpan0", ["fe80::1%tun0"]),
        (rule("fd00::1"), "[fd00::1]:5000", []),
        (rule("10.0.0.1", port=5001), "10.0.0.1:5000", ["10.0.0.1:5001"]),
        (rule("10.0.0.1"), "10.0.0.1#1/2/3", []),
        (rule("fd00::a", source="11"), "fd00::a#12", ["fd00::a#11"]),
        (rule("/dev/ttyUSB0"), "/dev/ttyUSB1", ["/dev/ttyUSB0"]),
    ],
)
async def test_a_meter_is_never_heard_until_anything_that_its_item_means_has_sent(
    item, heard, missing
):
    fleet = Core([item]).fleet
    fleet.meters[who(heard)] = Meter.new(who(heard), clock.now())
    table = MeterTable(fleet)
    assert [row["key"] async for row in table.rows() if row["state"] == "never_heard"] == missing
    assert [key for each in missing for key in await table.find(each)] == []


@pytest.mark.parametrize(
    ("text", "chosen"),
    [
        ("barn", ["fd00::a", "fd00::a#11", "fd00::a#12"]),
        ("cellar", ["fd00::a#11"]),
        ("barn#12", ["fd00::a#12"]),
        ("FD00:0::A#12", ["fd00::a#12"]),
        ("fe80::1", ["fe80::1%lowpan0"]),
        ("[fd00::b]:5000", ["[fd00::b]:5000"]),
        ("fd00::b", ["[fd00::b]:5000"]),
        ("serial:///dev/ttyUSB0", ["/dev/ttyUSB0"]),
        ("10.0.0.0/8", []),
    ],
)
def test_what_only_selects(text, chosen):
    directory = Directory(
        [rule("fd00::a", name="barn"), rule("fd00::a", source="11", name="cellar")]
    )
    keys = (
        "fd00::a",
        "fd00::a#11",
        "fd00::a#12",
        "fe80::1%lowpan0",
        "[fd00::b]:5000",
        "/dev/ttyUSB0",
    )
    assert [key for key in keys if Selection([text]).includes(directory, who(key))] == chosen


async def test_meters_that_share_a_name_have_their_own_series_until_they_are_quiet():
    profile = built_in_profiles()["contiki-telosb"]
    core, recent = (
        Core([rule("10.0.0.0/24", name="hall", profile=profile, quiet_after=60)]),
        RecentRecords(),
    )
    core.now = clock.now()
    for number in (1, 2, 3):
        core.send(TELOSB, telosb(1, number), address=f"10.0.0.{number}")
    for entry in core.entries:
        recent.note(Batch(entry.time, entry.data_sets))
    core.meter("10.0.0.3").last_heard -= 120_000
    found = await MeterTable(core.fleet, lambda: recent).current_readings()
    assert found[::2] == [
        ("10.0.0.1", "temperature", "Cel", 1),
        ("10.0.0.2", "temperature", "Cel", 2),
    ]


@pytest.mark.parametrize(
    ("template_id", "minutes", "names"),
    [
        (128, 59, ["humidity", "temperature"]),
        (128, 61, ["temperature"]),
        (129, 61, ["humidity", "temperature"]),
    ],
)
def test_a_reading_ends_an_hour_after_its_template_was_replaced(template_id, minutes, names):
    core = Core([rule("10.0.0.1", profile=built_in_profiles()["contiki-telosb"])])
    core.now, recent = clock.now() - minutes * 60_000, RecentRecords()
    core.send(TELOSB, telosb(1, 20))
    core.now = clock.now()
    core.send(template([(0xF0AA00AA, 0xA0, 2)], template_id), data(2, b"\x18\0", template_id))
    for entry in core.entries:
        recent.note(Batch(entry.time, entry.data_sets))
    latest = MeterTable(core.fleet, lambda: recent).newest(who("10.0.0.1"))
    assert sorted(each.reading.name for each in latest) == names


async def test_the_name_of_a_sender_finds_its_motes_too():
    fleet = Core([rule("fd00::a", name="barn")]).fleet
    for key in ("fd00::a", "fd00::a#11", "fd00::b"):
        fleet.meters[who(key)] = Meter.new(who(key), clock.now())
    assert keys(await MeterTable(fleet).find("barn")) == ["fd00::a", "fd00::a#11"]
