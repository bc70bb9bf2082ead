import json

import pytest

from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from mediator.core.limits import Limits
from mediator.model.matching import Prefix
from mediator.status.meter_table import MeterTable
from tests.support.core import START, Core
from tests.support.lorawan import (
    BARN,
    DEVICE_INFO,
    ENCRYPTED,
    METERS,
    OTHER_EVENTS,
    SHED,
    UPLINKS,
    chirpstack,
    stamp,
    things_stack,
)
from tests.support.messages import COUNTED, data, template

both = pytest.mark.parametrize("server", UPLINKS)
MINUTE = 60_000


def lines(core):
    return [json.loads(line) for each in core.encode("json") for line in each.splitlines()]


def row(core, key=SHED):
    return MeterTable(core.fleet).row(core.meter(key), core.now)


def configured(folder, payload="decoded", listener=(), **more):
    own = {"url": "http://127.0.0.1", "protocol": "chirpstack", "payload": payload} | dict(listener)
    config = {"listeners": [own], "outputs": [{"name": "a", "url": "stdout:"}]} | more
    (path := folder / "config.yaml").write_text(json.dumps(config))
    core = Core(protocol="chirpstack", payload=payload)
    load(path).configure_fleet(core.fleet)
    return core


def numbered(counter, **more):
    """Return the uplink that came so many minutes into the hour before the start."""
    return chirpstack(counter, {"n": counter}, START + (counter - 60) * MINUTE, **more)


@pytest.mark.parametrize(
    ("server", "name", "tags"),
    [("chirpstack", "shed", {"field": "north"}), ("things-stack", "barn", {})],
)
def test_an_uplink_becomes_named_readings_at_the_servers_time(server, name, tags):
    uplink = UPLINKS[server](7, {"temperature": 23.1, "open": True, "mode": "eco"}, START - MINUTE)
    core = Core(protocol=server).send(uplink)
    (line,) = lines(core)
    assert (line["meter"], line.get("tags", {})) == (name, tags)
    assert {k: v["value"] for k, v in line["readings"].items()} == {"temperature": 23.1, "open": 1}
    assert line["fields"]["mode"] == "eco"
    assert line["fields"]["observationTimeMilliseconds"].startswith(stamp(START - MINUTE))
    assert row(core, METERS[server])["signal"] == {"rssi": -97, "snr": 6.5}


def test_a_name_or_tag_that_we_cannot_have_costs_no_reading():
    tags = {"meter": "a", "_b": "b", "c=": "c", "": "d", "e": "\0", "f": "", "g\ud800": "h", "i": 1}
    device = DEVICE_INFO | {"deviceName": "two\nlines", "tags": tags}
    core = Core(protocol="chirpstack").send(numbered(1, deviceInfo=device))
    (line,) = lines(core)
    assert (line["meter"], line["tags"], core.losses) == (SHED, {"g\ufffd": "h"}, {})


def test_the_configuration_wins_over_the_servers_name_and_tags(tmp_path):
    item = {"match": "eui:02-AA-BB-FF-FE-00-00-01", "name": "hut", "tags": {"floor": "1"}}
    (line,) = lines(configured(tmp_path, meters=[item]).send(numbered(1)))
    assert (line["meter"], line["tags"]) == ("hut", {"field": "north", "floor": "1"})


def test_two_devices_of_one_name_keep_their_own_totals(tmp_path):
    profile = {
        "enterprise": 32473,
        "elements": [{"id": 1, "name": "n", "type": "float64", "unit": "kWh", "total": "used"}],
    }
    core = configured(
        tmp_path, profiles={"p": profile}, meters=[{"match": "eui:*", "profile": "p"}]
    )
    other = DEVICE_INFO | {"devEui": "02aabbfffe000009"}
    core.send(numbered(40), numbered(2, deviceInfo=other), numbered(41), after=MINUTE)
    assert [each["readings"]["used"]["value"] for each in lines(core)] == [40, 2, 41]


@pytest.mark.parametrize("eui", [None, "0000000000000000"])
def test_a_device_without_an_eui_is_known_by_its_ids_on_any_route(eui):
    core, uplink = Core(protocol="things-stack"), things_stack(1, {"t": 1}, ids={"dev_eui": eui})
    core.send(uplink).send(uplink, address="topic:v3/farm%40ttn/devices/barn/up")
    assert [each.meter.key for each in core.data_sets] == ["topic:v3/farm/devices/barn"]
    assert lines(core)[0]["meter"] == "barn"


@both
def test_other_events_give_no_readings_and_no_errors(server):
    core = Core(protocol=server).send(*OTHER_EVENTS[server].values())
    assert (core.data_sets, core.fleet.meters, core.ledger.refusal) == ([], {}, None)
    assert core.ledger.template == len(OTHER_EVENTS[server])


@both
@pytest.mark.parametrize(
    ("payload", "lack", "patience", "remedy"),
    [
        ("decoded", "object", 3, "give the device a codec"),
        ("decoded", "key", 3, "still encrypted"),
        ("tinyipfix", "key", 3, "still encrypted"),
        ("decoded", "payload", 10, "have no payload"),
        ("tinyipfix", "payload", 10, "have no payload"),
    ],
)
def test_uplinks_that_keep_giving_nothing_are_told_of(server, payload, lack, patience, remedy):
    core, make, key = Core(protocol=server, payload=payload), UPLINKS[server], METERS[server]
    members = {
        "object": {"decoded": {"t": None}},
        "key": {"decoded": {"t": 1}, "payload": template() + data(1)} | ENCRYPTED[server],
        "payload": {"payload": b""},
    }[lack]
    core.send(*(make(n, date=START + n, **members) for n in range(1, patience)))
    assert not (core.notebook.problems or row(core, key)["hints"])
    core.send(make(patience, date=START + patience, **members))
    assert remedy in core.notebook.causes["uplinks give no readings"]
    assert remedy in row(core, key)["hints"][0]
    assert (core.data_sets, core.ledger.refusal, row(core, key)["radio"]["lost"]) == ([], None, 0)
    core.send(make(patience + 1, {"t": 1}, START + 20, template() + data(1)))
    assert len(core.data_sets) == 1 and remedy not in str(row(core, key)["hints"])


def test_frame_counters_give_loss_and_a_join_gives_none():
    core = Core(protocol="chirpstack").send(*map(numbered, (1, 2, 6, 4, 4, 2)))
    core.send(chirpstack(0, {"n": 0}, session="00189441", rxInfo=[{"rssi": -60, "snr": 9}]))
    core.send(numbered(5))
    assert [(each.counter, each.is_late) for each in core.data_sets] == [
        *((1, False), (2, False), (6, False), (4, True), (0, False), (5, True))
    ]
    radio = {"lost": 1, "reordered": 2, "duplicated": 0, "rebooted": 1, "loss": round(1 / 7, 4)}
    assert (row(core)["radio"], core.ledger.duplicate) == (radio, 2)
    assert row(core)["signal"] == {"rssi": -60, "snr": 9}


def test_a_simulated_uplink_gives_readings_and_leaves_the_radio_alone():
    uplinks = [things_stack(n, {"n": n}, START + n) for n in (5, 7)]
    uplinks.insert(1, things_stack(0, {"n": 6}, START + 6, simulated=True))
    core = Core(protocol="things-stack").send(*uplinks)
    radio = row(core, BARN)["radio"]
    assert (len(core.data_sets), radio["lost"], radio["rebooted"]) == (3, 1, 0)


def test_a_backlog_is_not_taken_for_a_wrong_time_zone():
    core = Core(protocol="chirpstack")
    for number in range(10):
        core.send(chirpstack(number, {"n": 1}, core.now - 60 * MINUTE + 1234), after=60 * MINUTE)
    assert row(core)["hints"] == []


@pytest.mark.parametrize(("payload", "limit"), [("decoded", "meters"), ("tinyipfix", "held_total")])
def test_an_uplink_that_found_no_room_may_be_sent_again(payload, limit):
    core = Core(protocol="chirpstack", payload=payload, limits={limit: 1})
    core.send(numbered(1, payload=b"", deviceInfo=DEVICE_INFO | {"devEui": "02aabbfffe000009"}))
    before, uplink = len(core.data_sets), numbered(1, payload=data(1))
    assert core.send(uplink).ledger.refusal.endswith("_limit")
    core.fleet.limits = Limits()
    core.send(uplink, uplink)
    assert (len(core.data_sets) + len(core.fleet.held) - before, core.ledger.duplicate) == (1, 1)


def test_allow_is_about_the_server():
    core = Core(protocol="chirpstack", payload="tinyipfix", allow=[Prefix.parse("10.0.0.1")])
    uplink = numbered(1, payload=template() + data(1))
    core.send(uplink, address="10.0.0.2").send(uplink)
    assert (core.numbers, core.ledger.dropped) == ([1], {"not_allowed": 1})


def test_junk_degrades_health_only_from_a_server_that_has_brought_uplinks():
    core = Core(protocol="chirpstack").send(numbered(1)).send(b"{", address="10.0.0.2")
    assert core.losses == {}
    assert core.send(b"{").losses == {"bad_json": (1, "10.0.0.1")}


def test_tinyipfix_is_held_for_its_template_and_keeps_its_uplinks_time():
    core = Core(protocol="chirpstack", payload="tinyipfix")
    payloads = {1: data(1), 2: template(), 4: data(9), 5: data(9)}
    uplinks = [numbered(n, payload=each) for n, each in payloads.items()]
    core.send(*uplinks, *uplinks)
    assert core.numbers == [1, 9, 9]
    assert [each.time for each in core.entries] == [START - n * MINUTE for n in (59, 56, 55)]
    radio, heard = row(core)["radio"], core.meter(SHED).last_heard
    assert (radio["lost"], radio["duplicated"], radio["loss"], heard) == (1, 0, 0.2, START + 40)


def test_tinyipfix_takes_pre_shared_templates_and_profiles(tmp_path):
    item = {
        "match": "eui:02aabb*",
        "profile": "p",
        "templates": {256: ["n(32473/1)<unsigned32>[4]"]},
    }
    core = configured(tmp_path, "tinyipfix", profiles=COUNTED["profiles"], meters=[item])
    (line,) = lines(core.send(numbered(1, payload=data(42))))
    assert (line["meter"], line["readings"]) == ("shed", {"n": {"value": 42, "unit": "count"}})


@pytest.mark.parametrize("date", [START + MINUTE, START - 8 * 1440 * MINUTE, START - 5 * MINUTE])
def test_tinyipfix_has_its_arrival_if_the_gateway_has_no_such_time(date):
    core = Core(protocol="chirpstack", payload="tinyipfix")
    # The machine was off for an hour, until a minute ago.
    core.fleet.totals.date = lambda time: time - 60 * MINUTE * (time < START - MINUTE)
    core.send(chirpstack(date=date, payload=template() + data(1)))
    assert [each.time for each in core.entries] == [core.now]


def test_a_frame_that_is_no_tinyipfix_is_refused_or_passed_over_and_leaves_no_gap():
    core = Core(protocol="chirpstack", payload="tinyipfix")
    core.send(numbered(1, payload=b"\1"), numbered(2, data="#"), numbered(3, fPort=202))
    core.send(numbered(4, payload=template() + data(1)))
    assert core.ledger.dropped == {"short_message": 1, "invalid_event": 1}
    assert (core.numbers, row(core)["radio"]["lost"]) == ([1], 0)


@pytest.mark.parametrize(
    ("listener", "words"),
    [
        ({"protocol": "senml"}, "only to chirpstack and things-stack"),
        ({"url": "udp://127.0.0.1"}, "only by http or mqtt"),
        ({"dialect": "tinyos"}, "only to protocol tinyipfix"),
    ],
)
def test_keys_that_do_not_go_together_are_mistakes(tmp_path, listener, words):
    with pytest.raises(ConfigError, match=words):
        configured(tmp_path, listener=listener)


WATER = {"water": {"elements": [{"name": "volume", "sent_as": "liters", "total": "used"}]}}
SPARE = DEVICE_INFO | {"devEui": "02aabbfffe0000ff"}
SWAP = START - 25 * MINUTE
FLAT = {"name": "flat", "profile": "water"}
SWAPPED = [
    FLAT | {"match": SHED, "until": stamp(SWAP) + "Z"},
    FLAT | {"match": "eui:02aabbfffe0000ff"},
]


def liters(counter, value, minutes_ago, **more):
    return chirpstack(counter, {"liters": value}, START - minutes_ago * MINUTE, **more)


def used(core):
    return [(each["meter"], each["readings"]["used"]["value"]) for each in lines(core)]


def test_uplinks_that_waited_through_a_swap_are_billed_by_the_servers_time(tmp_path):
    core = configured(tmp_path, profiles=WATER, meters=SWAPPED)
    core.send(liters(1, 8000, 40), liters(2, 9000, 30))
    core.send(liters(1, 100, 20, deviceInfo=SPARE), liters(2, "600.0", 10, deviceInfo=SPARE))
    assert used(core) == [("flat", each) for each in (8000, 9000, 9000, 9500)]


def test_a_swap_that_is_entered_late_has_all_the_new_devices_use(tmp_path):
    core = configured(tmp_path, profiles=WATER, meters=[FLAT | {"match": SHED}])
    core.send(liters(1, 8000, 30))
    core.send(liters(1, 100, 20, deviceInfo=SPARE), liters(2, 300, 10, deviceInfo=SPARE))
    configured(tmp_path, profiles=WATER, meters=SWAPPED)
    load(tmp_path / "config.yaml").configure_fleet(core.fleet)
    core.send(liters(3, 600, 0, deviceInfo=SPARE))
    assert used(core) == [("flat", each) for each in (8000, 8000, 8200, 8500)]


def test_numbers_in_text_are_readings_unless_they_would_lose_digits():
    decoded = {"a": "-19.20", "b": "0", "c": "007", "d": "1" * 16, "e": "1.1.0"}
    (line,) = lines(Core(protocol="chirpstack").send(chirpstack(1, decoded, START)))
    assert {k: v["value"] for k, v in line["readings"].items()} == {"a": -19.2, "b": 0}
    assert [line["fields"][each] for each in "cde"] == [decoded[each] for each in "cde"]


def test_an_integrations_event_is_no_uplink():
    event = {
        "deviceInfo": DEVICE_INFO,
        "integrationName": "x",
        "eventType": "y",
        "object": {"a": 1},
    }
    core = Core(protocol="chirpstack").send(json.dumps(event).encode())
    assert (core.data_sets, core.ledger.template) == ([], 1)
