"""Items that hold for a time, their tags, and the meters that an output chooses by them."""

import pytest

from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from mediator.model.selection import Selection
from mediator.notation.dates import in_milliseconds, parse_date, parse_zone
from tests.support.meters import who
from tests.support.places import START, Site, device

HOUR = 3_600_000


def names(site, number, *hours):
    return [site.fleet.directory.at(START + n * HOUR).name(who(f"10.0.0.{number}")) for n in hours]


def test_a_missing_since_starts_where_the_item_before_ends(tmp_path):
    first, second = START + HOUR, START + 2 * HOUR
    items = device(3, "flat"), device(1, "flat", until=first), device(2, "flat", until=second)
    site = Site(tmp_path, *items, device(1, "shop"))
    assert names(site, 1, 0, 1, 2) == ["flat", "shop", "shop"]
    assert names(site, 2, 0, 1, 2) == ["10.0.0.2", "flat", "10.0.0.2"]
    assert names(site, 3, 0, 1, 2) == ["10.0.0.3", "10.0.0.3", "flat"]


def test_a_record_from_an_unset_clock_gets_the_latest_item(tmp_path):
    site = Site(tmp_path, device(1, "flat", until=START), device(2, "flat"))
    assert site.fleet.directory.at(5000).name(who("10.0.0.2")) == "flat"


@pytest.mark.parametrize(
    ("items", "words"),
    [
        (
            [device(1, "a"), device(2, "a", since=START)],
            "the name a is already used on line 1; for",
        ),
        (
            [device(1, "a", until=START + 1000), device(1, "b", since=START)],
            "the match 10.0.0.1 is",
        ),
        ([device(1, since=START, until=START)], "until: this must be later than since"),
        ([device(1, observation_domain=7), device(2, observation_domain=7)], "the domain 7 is"),
        ([device(1, tags={"meter": "x"})], "a tag may not be called"),
        ([device(1, calibrate={"enrgy": {"scale": 2}})], "did you mean energy?"),
        ([device(1, calibrate={"energy": {"scale": -1}})], "needs a scale above 0"),
    ],
)
def test_a_mistake_in_the_periods_is_named(tmp_path, items, words):
    with pytest.raises(ConfigError) as caught:
        Site(tmp_path, *items)
    assert words in str(caught.value)


def test_a_device_keeps_its_domain_through_its_periods(tmp_path):
    site = Site(tmp_path, device(1, "a", until=START + HOUR, observation_domain=7), device(1, "b"))
    lines = site.send(1, 1, 2, every=HOUR - 1).lines()
    assert [(each["meter"], each["observationDomainId"]) for each in lines] == [("a", 7), ("b", 7)]


def test_dates_without_an_offset_are_in_the_zone():
    berlin = parse_zone("europe/berlin")
    same = "2026-11-03 10:00", "2026-11-03T09:00Z", "2026-11-03 11:00:00+02:00"
    assert {in_milliseconds(parse_date(each), berlin) for each in same} == {1_793_696_400_000}
    for text, words in (("2026-10-25 02:30", "comes twice"), ("2026-03-29 02:30", "not come")):
        with pytest.raises(ValueError, match=words):
            in_milliseconds(parse_date(text), berlin)


def test_tags_are_inherited_and_stay_text_in_line_protocol(tmp_path):
    wide = {"match": "10.0.0.0/24", "tags": {"building": "A", "floor": "1"}}
    own = device(1, "flat 1", tags={"floor": "0", "a b,c": "x=y, z", "energy": "gas"})
    site = Site(tmp_path, wide, own).send(1, 5)
    assert site.lines()[0]["tags"] == {"building": "A"} | own["tags"]
    series = (
        rb"readings,a\ b\,c=x\=y\,\ z,%bbuilding=A,energy=gas,floor=0,meter=flat\ 1 energy_=5.0,"
    )
    assert site.encode("influx")[0].startswith(series % b"address=10.0.0.1,")
    assert site.encode("influx", address_tag=False)[0].startswith(series % b"")


@pytest.mark.parametrize(
    ("item", "chosen"),
    [
        ("flat-*", [1, 2]),
        ("*-2", [2]),
        ("f*t*1", [1]),
        ("building=A", [1, 3]),
        ("building = B", [2]),
        ("building=*", [1, 2, 3]),
        ("a=b", [3]),
        ("*" * 60 + "x", []),
    ],
)
def test_only_takes_patterns_and_tags(tmp_path, item, chosen):
    listed = (("flat-1", "A"), ("flat-2", "B"), ("a=b", "A"))
    items = [device(n, name, tags={"building": tag}) for n, (name, tag) in enumerate(listed, 1)]
    directory = Site(tmp_path, *items).fleet.directory.at(START)
    includes = Selection([item]).includes
    assert [n for n in range(1, 5) if includes(directory, who(f"10.0.0.{n}"))] == chosen


@pytest.mark.parametrize(("hours", "count"), [(0, 0), (24, 1), (72, 0)])
def test_a_short_gap_between_the_items_of_a_place_gets_a_warning(tmp_path, hours, count):
    Site(tmp_path, device(1, "a", until=START), device(2, "a", since=START + hours * HOUR))
    assert str(load(tmp_path / "site.yaml").warnings).count("a has no meter for a while") == count
