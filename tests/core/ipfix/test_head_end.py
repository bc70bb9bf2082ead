"""What a head end makes of its gateways' bodies."""

import json
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mediator.core.received import Received
from mediator.model.state import DATED
from mediator.outputs.context import Context
from mediator.outputs.formats import FORMATS
from mediator.outputs.parcel import Parcel
from mediator.system import clock
from mediator.wire.errors import MalformedError
from tests.support.core import START
from tests.support.head_end import Gateway, HeadEnd
from tests.support.heat_meter import HEAT, HEAT_TEMPLATE, heat, typed
from tests.support.ipfix import Session
from tests.support.messages import bulk, data, dtpdia, template
from tests.support.meters import who

A, B = "10.0.0.1", "10.0.0.2"
FLAT = {"match": A, "name": "flat-1", "profile": "heat"}
SITE = {"profiles": {"heat": HEAT}, "meters": [FLAT]}


@pytest.fixture
def head(tmp_path):
    return HeadEnd(tmp_path)


@pytest.fixture
def gateway(tmp_path):
    return Gateway(tmp_path).send(template())


def as_at_gateway(lines):
    """Leave out what a head end changes: the run, the domain and the site."""
    found = []
    for line in lines:
        tags = {key: value for key, value in line.get("tags", {}).items() if key != "site"}
        found.append(
            line | {"id": line["id"].partition("-")[2], "observationDomainId": 0, "tags": tags}
        )
    return found


def test_the_clock_and_the_model_agree_on_how_a_date_is_marked():
    assert clock.date(DATED + 5) == clock.record_date(DATED + 5) == 5


def test_a_head_end_without_any_meters_gives_what_the_gateway_does(tmp_path, head):
    own = {"tags": {"tenant": "0471"}, "calibrate": {"flow": {"offset": -0.5}}, "clock": "ignore"}
    gateway = Gateway(tmp_path, profiles={"heat": HEAT}, meters=[FLAT | own])
    gateway.send(
        HEAT_TEMPLATE, heat(1, 2**32 - 5), heat(2, 3, 95), heat(3, 9, 60, 1), after=300_000
    )
    gateway.send(template(), data(1), bulk(100, 3), address="fd00::17")
    assert head.post(gateway.body()) == 7
    assert [each["tags"]["site"] for each in head.lines] == ["north"] * 7
    assert as_at_gateway(head.lines) == as_at_gateway(gateway.lines)
    assert head.lines[2]["readings"]["used"]["value"] == 2**32 + 9
    assert head.lines[3]["meter"] == head.lines[3]["address"] == "fd00::17"
    before = head.lines
    head.restart()
    assert head.lines == before


@pytest.mark.parametrize("address", ["id:k%C3%BCche", "/dev/ttyUSB0", "fe80::1%lowpan0"])
def test_a_meter_keeps_an_address_of_any_kind(gateway, head, address):
    head.post(gateway.send(template(), data(1), address=address).body())
    assert [(each["meter"], each["address"]) for each in head.lines] == [(address, address)]


def test_an_instrument_is_read_whatever_enterprise_number_its_gateway_has(tmp_path, head):
    gateway = Gateway(tmp_path, protocol="dtpdia", enterprise=9)
    head.post(gateway.send(dtpdia(1, (215).to_bytes(4))).body())
    assert as_at_gateway(head.lines) == as_at_gateway(gateway.lines)
    assert head.values("value") == [21.5]


def test_a_body_is_a_sound_file_of_its_own(tmp_path):
    gateway = Gateway(tmp_path, **SITE).send(HEAT_TEMPLATE, heat(1, 5), heat(2, 6))
    gateway.send(template(sequence=3), data(4), HEAT_TEMPLATE, heat(6, 7))
    for start in (0, 1):
        body = gateway.body(start)
        session = Session().feed(body[int.from_bytes(body[2:4]) :])  # The preface has domain 0.
        assert sorted(each.values[-1] for each in session.records) == [
            each.time.to_bytes(8) for each in gateway.entries[start:]
        ]
        assert [*session.addresses().values()] == [bytes([10, 0, 0, 1])]


def test_a_repeat_adds_nothing_however_it_is_cut_and_across_a_restart(gateway, head):
    gateway.send(bulk(0, 5), data(1, (5).to_bytes(4)), data(2, (6).to_bytes(4)))
    assert [head.post(gateway.body(0, end)) for end in (1, 1, 3)] == [1, 0, 2]
    head.restart()
    assert [head.post(gateway.body(start)) for start in (2, 0)] == [4, 0]
    assert head.numbers == list(range(7))
    assert [each["id"][13:] for each in head.lines] == list("0123456")
    assert (head.fleet.sites["north"].records, head.fleet.sites["north"].repeated) == (7, 10)


def test_equal_records_are_no_repeats(gateway, head):
    gateway.send(*[data(0, bytes(8))] * 3, after=0)
    assert (head.post(gateway.body(0, 3)), head.post(gateway.body(3))) == (3, 3)


def test_a_resend_fills_in_just_what_is_missing(gateway, head):
    gateway.send(template(), address=B)
    for number in range(10):
        gateway.send(data(number), address=(A, B)[number % 2])
    head.post(gateway.body(8))

    def only(address):
        return gateway.body(0, None, lambda each, _: each.meter.key == address, resend=address)

    assert [head.post(each) for each in (only(A), only(A), only(B))] == [4, 0, 4]
    assert sorted(head.numbers) == list(range(10))


def test_a_gateway_that_leaves_records_out_repeats_none_and_takes_little_room(gateway, head):
    gateway.send(*map(data, range(2000)))

    def odd(start, end):
        return gateway.body(start, end, lambda each, _: each.counter % 2)

    assert [head.post(odd(*each)) for each in ((0, 1000), (1000, 2000))] == [500, 500]
    head.restart()
    assert head.post(odd(0, 2000)) == 0
    assert len(head.notes["site north"]) < 200


@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 6))))
def test_the_stretches_hold_exactly_what_has_come(stretches):
    received, expected = Received(), set()
    for start, length in stretches:
        received.add(1, start, start + length)
        expected.update(range(start, start + length))
    assert {each for each in range(70) if Received(received.packed()).has(1, 0, each)} == expected


def test_what_is_forgotten_for_room_is_the_least_and_never_claimed():
    received = Received()
    received.add(1, 0, 1000)
    for number in range(500):
        received.add(1, 2000 + 2 * number, 2001 + 2 * number)
        received.add(100 + number, 0, 1)
    assert all(received.has(1, 0, each) for each in (0, 999, 2998))
    assert not any(received.has(1, 0, each) for each in range(2001, 3000, 2))
    assert len(str(received.packed())) < 5000


def test_two_sites_with_the_same_addresses_runs_and_names_stay_apart(tmp_path, head):
    body = Gateway(tmp_path, **SITE).send(HEAT_TEMPLATE, heat(1, 5)).body()
    assert [head.post(body, site) for site in ("north", "Süd/West")] == [1, 1]
    one, other = head.lines
    assert (one["tags"], other["tags"]) == ({"site": "north"}, {"site": "Süd/West"})
    assert one["id"] != other["id"] and one["observationDomainId"] != other["observationDomainId"]
    assert sorted(map(str, head.fleet.meters)) == [f"site:S%C3%BCd%2FWest/{A}", f"site:north/{A}"]


def test_no_site_can_speak_for_another(tmp_path, head):
    gateway = Gateway(tmp_path, meters=[{"match": A, "tags": {"site": "south"}}])
    gateway.send(template(), data(1))
    (own,) = gateway.entries[0].data_sets
    gateway.entries[0].data_sets.append(own._replace(meter=who(f"site:south/{A}")))
    gateway.entries[0].end += 1
    head.post(gateway.body())
    assert [each["tags"]["site"] for each in head.lines] == ["north", "north/south"]


def test_a_message_that_two_gateways_of_a_site_hear_is_one_record(tmp_path, head):
    one, other = (
        Gateway(tmp_path, name, run).send(template()) for name, run in (("a", 1), ("b", 2))
    )
    other.now += 40_000
    for number in range(250, 262):  # The second gateway counts from after the wrap.
        for gateway, missed in ((one, (257, 261)), (other, range(250, 257))):
            gateway.now += 300_000
            if number not in missed:
                gateway.send(data(number), after=0)
    assert head.post(one.body()) == 10
    head.restart()
    assert [head.post(each.body()) for each in (other, other, one)] == [2, 0, 0]
    assert sorted(head.numbers) == list(range(250, 262))
    assert head.post(other.body(), "south") == 5


def test_the_same_octets_at_another_time_are_another_record(tmp_path, head):
    one, other = (
        Gateway(tmp_path, name, run).send(template()) for name, run in (("a", 1), ("b", 2))
    )
    assert head.post(one.send(data(0), after=0).body()) == 1
    assert (
        head.post(other.send(data(0), data(0), after=3000).send(data(0), after=10**6).body()) == 2
    )


def test_a_gateway_that_knows_nothing_of_a_meter_takes_nothing_from_its_twin(tmp_path, head):
    head.post(Gateway(tmp_path, "a", 1, **SITE).send(HEAT_TEMPLATE, heat(1, 5)).body())
    head.post(Gateway(tmp_path, "b", 2).send(HEAT_TEMPLATE, heat(2, 6)).body())
    assert [each["meter"] for each in head.lines] == ["flat-1"] * 2
    assert head.values("energy") == [5, 6]


@pytest.mark.parametrize("has_until", [True, False])
@pytest.mark.parametrize("scale", [None, 1, 10])
def test_a_swap_keeps_the_name_and_the_total(tmp_path, has_until, scale):
    """With a scale of its own, the head end must follow the counters itself."""
    own = HEAT | {"elements": [HEAT["elements"][0] | {"scale": scale}]}
    config = {"profiles": {"own": own}, "meters": [{"match": "10.0.0.0/8", "profile": "own"}]}
    head, gateway = HeadEnd(tmp_path, **config if scale else {}), Gateway(tmp_path, **SITE)
    head.post(gateway.send(HEAT_TEMPLATE, heat(1, 100), heat(2, 110), after=5000).body())
    old = [FLAT | {"until": typed(gateway.now / 1000)}] * has_until
    gateway.configure(profiles={"heat": HEAT}, meters=[*old, FLAT | {"match": B}])
    gateway.send(HEAT_TEMPLATE, heat(1, 0), heat(2, 7), address=B, after=5000)
    head.restart()
    head.post(gateway.body(2))
    assert [each["meter"] for each in head.lines] == ["flat-1"] * 4
    assert head.values("used") == [each * (scale or 1) for each in (100, 110, 110, 117)]
    assert head.fleet.directory.at(head.now).rule(who(f"site:north/{A}")).is_idle
    assert bool(head.fleet.totals.tallies) == (scale == 10)


def test_a_new_head_end_goes_on_with_the_gateways_total(tmp_path, head):
    gateway = Gateway(tmp_path, **SITE)
    gateway.send(HEAT_TEMPLATE, heat(1, 500), heat(2, 1), heat(3, 2), heat(4, 3))
    head.post(gateway.body(3))
    assert head.values("used") == [503]


def test_a_new_tenant_holds_from_then_and_a_corrected_profile_for_all_time(tmp_path, head):
    gateway = Gateway(tmp_path, profiles={"heat": HEAT}, meters=[FLAT | {"tags": {"t": "old"}}])
    head.post(gateway.send(HEAT_TEMPLATE, heat(1, 100)).body())
    halved = HEAT | {"elements": [HEAT["elements"][0] | {"scale": 0.5}]}
    items = [FLAT | {"until": typed(gateway.now / 1000)}, FLAT | {"tags": {"t": "new"}}]
    gateway.configure(profiles={"heat": halved}, meters=items)
    head.post(gateway.send(heat(2, 110), after=5000).body(1))
    assert [each["tags"]["t"] for each in head.lines] == ["old", "new"]
    assert head.values("energy") == [50, 55]
    assert sum(key.startswith("profile ") for key, text in head.notes.items() if text) == 1


def test_an_item_for_a_site_wins_over_the_gateway_and_that_over_one_for_all(tmp_path):
    items = [
        {"match": A, "name": "any", "tags": {"region": "x"}},
        {"match": A, "from_site": "south", "name": "cellar"},
    ]
    head, named = HeadEnd(tmp_path, meters=items), Gateway(tmp_path, **SITE)
    for site in ("north", "south"):
        head.post(named.send(HEAT_TEMPLATE, heat(1, 5)).body(0, 1), site)
    head.post(Gateway(tmp_path).send(template(), data(1)).body(), "west")
    assert [each["meter"] for each in head.lines] == ["flat-1", "cellar", "any"]
    assert {each["tags"]["region"] for each in head.lines} == {"x"}


def test_a_body_whose_meters_find_no_room_is_taken_whole_later(tmp_path, gateway):
    head = HeadEnd(tmp_path, limits={"meters": 1})
    body = gateway.send(data(1)).send(template(), data(2), address=B).body()
    assert (head.post(body), head.numbers) == ("meter_limit", [])
    head.config = {}
    head.restart()
    assert head.post(body) == 2


def test_a_profile_that_is_not_understood_costs_no_record(tmp_path, head):
    body = Gateway(tmp_path, **SITE).send(HEAT_TEMPLATE, heat(1, 5)).body()
    assert head.post(body.replace(b'"unsigned32"', b'"unsigned33"')) == 1
    assert head.fleet.ledger.skipped == {"invalid_profile": 1}


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda body: b"", "cut short"),
        (lambda body: body[:-1], "cut short"),
        (lambda body: b"hello, this is some text", "not IPFIX"),
        (lambda body: body[int.from_bytes(body[2:4]) :], "not valid"),
        (
            lambda body: body.replace(b'"flat-1"', b'"fla\\n1"'),
            "name: it holds a control character",
        ),
        (lambda body: body[:-8] + struct.pack("!Q", 2**50), "out of range"),
    ],
)
def test_a_malformed_body_is_refused_with_its_cause(tmp_path, head, damage, cause):
    body = Gateway(tmp_path, **SITE).send(HEAT_TEMPLATE, heat(1, 5)).body()
    with pytest.raises(MalformedError, match=cause):
        head.post(damage(body))


def test_plain_ipfix_is_told_where_it_belongs(gateway, head):
    with pytest.raises(MalformedError, match="use a listener without relayed"):
        head.post(b"".join(gateway.send(data(1)).encode()))


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    item = FLAT | {"tags": {"a": "b"}, "clock": {"epoch": "2000-01-01"}}
    gateway = Gateway(folder, profiles={"heat": HEAT}, meters=[item])
    return folder, gateway.send(HEAT_TEMPLATE, heat(1, 50), heat(2, 1), heat(3, 2)).body()


@settings(max_examples=300, deadline=None)
@given(st.lists(st.tuples(st.integers(0), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_damaged_body_is_refused_or_can_be_written_and_stored(sound, changes):
    folder, body = sound
    head, damaged = HeadEnd(folder), bytearray(body)
    for at, octet in changes:
        damaged[at % len(body)] = octet
    try:
        count = head.post(bytes(damaged))
    except MalformedError:
        count = 0
    lines = head.lines
    head.restart()
    assert len(lines) == count and head.lines == lines


def test_a_site_is_silent_after_its_usual_gap_and_some_batches(gateway, head):
    body = gateway.send(data(1)).body()
    for _ in range(5):
        head.now += 100_000
        head.post(body)
    site = head.fleet.sites["north"]
    assert [site.is_silent(head.now + each) for each in (290_000, 310_000)] == [False, True]
    site.batch = 3600
    assert [site.is_silent(head.now + each) for each in (8_900_000, 9_100_000)] == [False, True]
    assert site.is_silent(head.now + 2000, quiet_after=1)
    assert head.fleet.meters[who(f"site:north/{A}")].last_heard == START + 20


def test_a_format_without_tags_has_the_site_before_the_name(tmp_path, head):
    head.post(Gateway(tmp_path, **SITE).send(HEAT_TEMPLATE, heat(1, 5)).body())
    encoder, parcel = FORMATS["senml+json"], Parcel([])
    encoder(encoder.Keys(), Context(head.fleet.directory)).encode(head.entries[0], parcel, 0, 0)
    assert json.loads(parcel.packets[0])[0]["bn"] == "north:flat-1:"


def test_readings_that_share_a_record_come_once(tmp_path, head):
    gateway = Gateway(tmp_path, **SITE).send(HEAT_TEMPLATE, heat(1, 5), heat(2, 6))
    assert [head.post(gateway.body(0, end, records="readings")) for end in (1, 2, 2)] == [1, 1, 0]
    for key in ("time", "meter", "readings"):
        assert [each[key] for each in head.lines] == [each[key] for each in gateway.lines]


def twins(tmp_path):
    """The second gateway has missed a reset, and a swap before that."""
    old = FLAT | {"match": "10.0.0.9", "until": typed(START / 1000 + 2)}
    config = {"profiles": {"heat": HEAT}, "meters": [old, FLAT]}
    one, other = Gateway(tmp_path, "a", 1, **config), Gateway(tmp_path, "b", 2, **config)
    one.send(HEAT_TEMPLATE, heat(1, 5000), address="10.0.0.9")
    one.send(HEAT_TEMPLATE, heat(1, 1000), heat(2, 1100), heat(3, 5), heat(4, 15), after=5000)
    other.now = one.now
    return one, other.send(HEAT_TEMPLATE, after=0)


def test_a_total_is_the_same_whichever_gateway_delivers_first(tmp_path, head):
    pair = twins(tmp_path)
    head.post(pair[0].body())
    for number, energy in enumerate((25, 35, 45, 2, 12, 22), 5):
        for gateway in pair[:: -1 if number % 2 else 1]:
            head.post(gateway.send(heat(number, energy), after=5000).body())
        head.restart()
    assert head.values("used") == [each["readings"]["used"]["value"] for each in pair[0].lines]
    assert head.values("used")[-1] == 5167


def test_a_total_goes_on_when_the_gateway_is_replaced_and_then_the_meter(tmp_path, head):
    old, new = twins(tmp_path)
    head.post(old.body())
    head.post(new.send(heat(5, 25), after=5000).body())
    items = [FLAT | {"until": typed(new.now / 1000)}, FLAT | {"match": B}]
    new.configure(profiles={"heat": HEAT}, meters=items)
    head.post(new.send(HEAT_TEMPLATE, heat(1, 70), heat(2, 71), address=B, after=5000).body())
    assert head.values("used")[-4:] == [5115, 5125, 5125, 5126]


def test_corrections_reach_a_device_that_sends_no_more(tmp_path, head):
    gateway, _ = twins(tmp_path)
    head.post(gateway.body())
    tenth = HEAT | {"elements": [HEAT["elements"][0] | {"scale": 0.1}]}
    old = FLAT | {"match": "10.0.0.9", "until": typed(START / 1000 + 2)}
    gateway.configure(profiles={"heat": tenth}, meters=[old, FLAT])
    head.post(gateway.send(heat(5, 25)).body())
    assert as_at_gateway(head.lines) == as_at_gateway(gateway.lines)
    renamed = [each | {"name": "flat-9", "tags": {"tenant": "B"}} for each in (old, FLAT)]
    gateway.configure(profiles={"heat": tenth}, meters=renamed)
    assert head.post(gateway.body(resend="all")) == 0
    assert as_at_gateway(head.lines) == as_at_gateway(gateway.lines)


def test_a_second_gateway_that_comes_hours_late_adds_nothing(tmp_path, head):
    one, other = (Gateway(tmp_path, name, run) for name, run in (("a", 1), ("b", 2)))
    for gateway in (one, other):
        gateway.send(template(), *map(bulk, range(0, 6000, 50)), after=60_000)
    assert (head.post(one.body()), head.post(other.body())) == (6000, 0)
