"""A place's total: it never falls, and it is the true use wherever the records tell that."""

import json
import struct
from itertools import pairwise
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mediator.core.counting import Counting
from mediator.trouble import kinds
from tests.support.messages import data, template
from tests.support.places import START, Site, device

TOP = 2**32
DAY = 86_400_000


@pytest.fixture
def site(tmp_path):
    return lambda *meters, **keys: Site(tmp_path, *(meters or [device(1, "flat")]), **keys)


@pytest.mark.parametrize(
    ("values", "totals"),
    [
        ([5, 7, 7, 9], [5, 7, 7, 9]),
        ([TOP - 10, TOP - 3, 4, 9], [TOP - 10, TOP - 3, TOP - 3, TOP + 9]),
        ([90_000, 0, 3, 8], [90_000, 90_000, 90_003, 90_008]),
        ([90_000, 0, 90_002], [90_000, 90_000, 90_002]),
        ([90_000, 0, 0, 0, 90_002], [90_000] * 4 + [90_002]),
        ([TOP - 10, 0, TOP - 8], [TOP - 10, TOP - 10, TOP - 8]),
        ([TOP - 2, 5, 0, 9], [TOP - 2, TOP - 2, TOP - 2, TOP + 9]),
        ([TOP - 9, 1, 2, TOP - 4, 3], [TOP - 9, TOP - 9, TOP + 2, TOP + 2, TOP + 3]),
        ([500, 1, 2, 499, 3, 4], [500, 500, 502, 502, 503, 504]),
        ([900, TOP - 1, 901], [900, 900, 901]),
        ([5000, 4990, 4995, 5001], [5000, 5000, 5000, 5001]),
        ([TOP - 10, TOP - 30, TOP - 20, TOP - 9], [TOP - 10] * 3 + [TOP - 9]),
        ([90_000, 60_000, 60_005, 60_007], [90_000, 90_000, 90_005, 90_007]),
        ([5100, 0, 3, 5110, 5120, 5130], [5100, 5100, 5103, 5103, 5120, 5130]),
        ([100, 200, 300, 400, 200, 300, 500], [100, 200, 300, 400, 400, 400, 500]),
        ([9010, 5000, 5001, 9020, 9030], [9010, 9010, 9011, 9011, 9030]),
        ([TOP - 1, 5000, 5100], [TOP - 1, TOP - 1, TOP + 99]),
    ],
    ids=[
        "rises",
        "wrap",
        "reset",
        "stray",
        "strays",
        "stray on top",
        "both",
        "straggler",
        "old copy",
        "all ones",
        "backwards",
        "backwards on top",
        "set back",
        "two strays",
        "two repeats",
        "a dip",
        "all ones first",
    ],
)
def test_a_fall_is_believed_only_once_the_next_record_goes_on_from_it(site, values, totals):
    made = site().send(1, *values)
    assert made.totals() == totals and made.totals(reading="energy") == values


@pytest.mark.parametrize(
    ("keys", "code", "values", "last"),
    [
        ({"range": [0, 99_999]}, "I", [99_990, 5, 6], 100_006),
        ({"range": [0, 99_999]}, "I", [50_000, 5, 6], 50_006),
        ({}, "H", [65_530, 5, 6], 65_542),
        ({"type": "signed16"}, "h", [32_760, -32_768, -32_760], 32_776),
        ({"type": "float32"}, "f", [1000.5, 0.25, 0.5], 1001),
        ({"scale": 0.001, "unit": "kWh"}, "I", [TOP - 296, 0, 704], 4_294_968),
        ({"failure": 0xFFFFFFFF}, "I", [7, 0xFFFFFFFF, 9], 9),
    ],
    ids=["range", "reset in range", "reduced size", "signed", "float", "scale", "failure"],
)
def test_a_counter_wraps_at_the_top_of_its_field_or_range(site, keys, code, values, last):
    assert site(**keys).send(1, *values, code=code).totals()[-1] == last


def test_records_that_were_overtaken_add_nothing_even_two_in_a_row(site):
    made = site()
    first, second, third, fourth, fifth = (made.message(1, n) for n in (100, 110, 120, 130, 140))
    assert made.receive(1, first, fourth, second, third, fifth).totals() == [
        100,
        130,
        130,
        130,
        140,
    ]


def test_the_records_of_one_message_each_get_their_own_total(site):
    made = site()
    made.receive(1, made.message(1, TOP - 5, TOP - 1, 2, 3, 0, 4))
    assert made.totals() == [TOP - 5, TOP - 1, TOP - 1, TOP + 3, TOP + 3, TOP + 4]


def test_a_meter_that_sends_its_log_newest_first_is_counted_by_its_own_times(site):
    made, then = site(), START // 1000 - 9000

    def log(*steps):
        return b"".join(struct.pack("!II", then + step, 100 + step) for step in steps)

    made.receive(1, template([(0, 322, 4), (32473, 1, 4)]), data(1, log(3, 2, 1)))
    made.receive(1, data(2, log(2)), data(3, log(1, 2)), data(4, log(4)))
    assert made.totals() == [103, 102, 101, 102, 101, 102, 104]


def test_a_record_from_before_a_reset_keeps_the_total_of_its_own_time(site):
    made = site().receive(1, template([(0, 322, 4), (32473, 1, 4)]))
    log = [5000, 5100, *range(10, 130, 10)]
    for sequence, at in enumerate([*range(len(log) - 1), 1, 0, len(log) - 1], 1):
        made.now += 300_000
        made.receive(1, data(sequence, struct.pack("!II", START // 1000 + at, log[at])))
    assert made.totals()[-4:] == [5210, 5100, 5000, 5220]


def test_every_format_has_the_same_total(site):
    made = site().send(1, TOP - 1, 1, 2)
    total = TOP + 2
    assert f"energy=2.0,total={total}.0 ".encode() in made.encode("influx")[-1]
    assert f",flat,10.0.0.1,total,{total},kWh,".encode() in made.encode("csv")[-1]
    assert json.loads(made.encode("senml+json")[-1])[-1]["v"] == total


@pytest.mark.parametrize("entered", ["before", "after", "after a restart", "after a kill"])
def test_a_swap_carries_on_however_late_it_is_entered(site, entered):
    swap = START + 1_000_000
    items = device(1, "flat", until=swap), device(2, "flat")
    made = site(*(items if entered == "before" else [device(1, "flat")]))
    made.send(2, 40, every=1000).send(1, 900, 905, 910)  # The new one is on the bench meanwhile.
    made.send(2, 50, 52, 0, *range(53, 1000))
    if entered.startswith("after a"):
        made.restart(is_clean=entered == "after a restart")
    made.configure(*items, sent_until=0).send(2, 1000)
    assert made.totals() == [900, 905, 910, 910, 912, 912, *range(913, 1861)]
    assert made.totals("10.0.0.2") == [40]


def test_a_device_that_moves_leaves_its_use_behind(site):
    move = START + 1_000_000
    items = [device(1, "flat", until=move), device(2, "flat")]
    made = site(*items, device(3, "shop", until=move), device(1, "shop"))
    made.send(3, 5000, every=1000).send(1, 100, 110, 120).send(1, 125, 135).send(2, 7, 9)
    assert (made.totals(), made.totals("shop")) == ([100, 110, 120, 120, 122], [5000, 5000, 5010])


def test_a_new_tenant_changes_only_the_tags_and_a_new_calibration_only_the_pace(site):
    first, second = START + 700_000, START + 1_300_000
    made = site(
        device(1, "flat", until=first, tags={"tenant": "0471"}),
        device(1, "flat", until=second, tags={"tenant": "0815"}),
        device(1, "flat", calibrate={"energy": {"scale": 0.5, "offset": -3}}),
    ).send(1, 100, 110, 120, 130, 140, 150)
    assert made.totals() == [100, 110, 120, 130, 135, 140]
    assert made.totals(reading="energy")[3:] == [130, 67, 72]
    tenants = [each.get("tags", {}).get("tenant") for each in made.lines()]
    assert tenants == ["0471", "0471", "0815", "0815", None, None]


def test_what_was_sent_is_never_taken_back_by_a_late_entry(site):
    made = site().send(1, 100, 110, 120, 130)  # The last two were really used elsewhere.
    made.configure(device(1, "flat", until=START + 700_000), device(2, "flat"))
    made.send(2, 0, 15).restart().send(2, 25, 30)
    assert made.totals() == [100, 110, 130, 130, 135, 140]


def test_what_was_sent_still_holds_for_a_device_that_is_first_heard_later(site):
    made = site().send(1, 100, 110).configure(device(1, "flat", until=START + 400_000))
    assert made.configure(device(2, "flat")).send(2, 5, 25).totals() == [110, 120]


def test_a_corrected_profile_corrects_the_total(site):
    assert site().send(1, 100, 110).configure(device(1, "flat"), scale=0.1).totals() == [10, 11]


def test_deleting_an_old_item_or_forgetting_its_device_takes_nothing_away(site):
    swap = START + 700_000
    made = site(device(1, "flat", until=swap), device(2, "flat")).send(1, 900, 910).send(2, 5, 8)
    made.fleet.forget(next(iter(made.fleet.meters)))
    assert made.restart().send(2, 9).totals()[-1] == 914
    assert made.configure(device(2, "flat", since=swap)).send(2, 10).totals() == [
        910,
        913,
        914,
        915,
    ]
    assert made.restart().configure(device(2, "flat")).send(2, 11).totals()[-1] == 916


@pytest.mark.parametrize("was_heard", [False, True])
def test_an_item_that_is_simply_given_another_match_carries_on_too(site, was_heard):
    made = site().send(1, 900, 910).send(2, *[5] * was_heard)
    made.configure(device(2, "flat")).restart().send(2, 5, 8)
    assert made.totals()[-2:] == [910, 913]
    assert kinds.TOTAL_STANDS_STILL.event not in [each.event for each in made.log.take_notices()]
    assert made.configure(device(1, "flat")).send(1, 911).totals()[-1] >= 913


def test_a_wrong_address_of_a_new_device_can_be_corrected(site):
    old = device(1, "flat", until=START + 700_000)
    made = site(old, device(9, "flat")).send(1, 900, 910).send(9, 70, 72).send(2, 5, 50)
    assert made.configure(old, device(2, "flat")).send(2, 60).totals()[-1] == 965


def test_two_flats_whose_addresses_were_exchanged_gain_nothing_from_the_correction(site):
    made = site(device(1, "flat"), device(2, "shop")).send(1, 0).send(2, 0, 7000).send(1, 5000)
    made.configure(device(2, "flat"), device(1, "shop")).send(1, 5010).send(2, 7010, 7020)
    assert (made.totals()[-1], made.totals("shop")[-1]) == (5020, 7010)


@pytest.mark.parametrize("fate", ["forgotten", "used elsewhere"])
def test_a_device_that_was_taken_off_its_item_adds_no_more_and_takes_nothing_away(site, fate):
    made = site().send(1, 9000, 9500).configure(device(2, "flat"), device(1, "shop"))
    if fate == "forgotten":
        made.configure(device(2, "flat")).fleet.forget(next(iter(made.fleet.meters)))
    else:
        made.send(1, 9600, 12_000)
    assert made.restart().send(2, 10, 20).totals() == [9500, 9510]


def test_a_forgotten_meter_leaves_no_tally_even_of_a_counter_that_is_gone(site):
    made = site().send(2, 1).configure(device(1, "flat"), id=5)
    assert made.fleet.totals.tallies
    made.fleet.forget(next(iter(made.fleet.meters)))
    assert not made.fleet.totals.tallies


def test_one_devices_corrected_calibration_corrects_the_total(site):
    old = device(1, "flat", until=START + 700_000)
    made = site(old, device(2, "flat", calibrate={"energy": {"scale": 1000}}))
    made.send(1, 100, 200).send(2, 0, 50).configure(old, device(2, "flat"))
    assert made.send(2, 60).totals()[-1] == 260


def test_a_corrected_profile_corrects_the_use_of_a_deleted_device_too(site):
    made = site(device(1, "flat", until=START + 700_000), device(2, "flat"))
    made.send(1, 100_000, 200_000).send(2, 0, 50_000).configure(device(2, "flat"))
    assert made.configure(device(2, "flat"), scale=0.001).send(2, 70_000).totals()[-1] == 270


def test_deleting_the_item_of_an_earlier_calibration_takes_nothing_away(site):
    new = device(1, "flat", calibrate={"energy": {"scale": 0.98}})
    made = site(device(1, "flat", until=START + 700_000), new).send(1, 90_000, 100_000, 100_100)
    assert made.configure(new).send(1, 100_200).totals()[-2:] == [100_098, 100_196]


def test_a_new_device_that_is_first_heard_while_the_clock_is_not_set_carries_on(site):
    made = site(device(1, "flat", until=START + 700_000), device(2, "flat")).send(1, 9000, 9500)
    made.unset = range(made.now + 1, made.now + 700_000)
    assert made.restart().send(2, 10, 20).totals() == [9000, 9500, 9500, 9510]
    totals = made.restart().send(2, 30).totals()
    assert totals == [9000, 9500, 9500, 9510, 9520] and {*map(type, totals)} == {int}


def test_data_that_has_waited_for_its_template_is_no_reset(site):
    made = site().receive(1, template([(32473, 1, 4)]))
    for sequence, value in enumerate([10, 20, 30, 40, 50], 1):
        made.now += 300_000
        longer = data(sequence, struct.pack("!IH", value, 7), 129)
        made.receive(1, data(sequence, value.to_bytes(4)) if sequence % 2 else longer)
    made.now += 1000
    made.receive(1, template([(32473, 1, 4), (32473, 9, 2)], 129, 6), data(6, (60).to_bytes(4)))
    assert made.totals() == [10, 30, 50, 50, 50, 60]


def test_a_counter_that_is_repeated_in_a_record_has_a_total_each_time(site):
    made = site(device(1, "flat", until=START + 700_000), device(2, "flat"))
    for number, records in ((1, [(1000, 50), (1001, 55)]), (2, [(7, 3), (9, 4)])):
        made.receive(number, template([(32473, 1, 4)] * 2))
        for sequence, record in enumerate(records, 1):
            made.now += 300_000
            made.receive(number, data(sequence, struct.pack("!II", *record)))
    totals = [[one["value"] for one in each["readings"]["total"]] for each in made.lines()]
    assert totals == [[1000, 50], [1001, 55], [1001, 55], [1003, 56]]


def test_the_log_tells_of_a_reset_and_of_a_total_that_stands_still(site):
    made = site().send(1, 900, 0, 5, 15)
    made.configure(device(1, "flat", until=START + 1_000_000))
    told = {each.event: each.details for each in made.log.take_notices()}
    assert told[kinds.COUNTER_FELL.event]["meter"] == "10.0.0.1"
    assert told[kinds.TOTAL_STANDS_STILL.event] == {
        "name": "flat",
        "reading": "total",
        "total": "915.0",
    }


def test_a_move_that_is_entered_weeks_later_is_estimated_closely(site):
    made = site().send(1, *range(0, 30 * 288 * 10, 10))  # That is 120 an hour.
    move = START + 16 * DAY + 12_345_000
    made.configure(device(1, "flat", until=move), device(1, "shop"), sent_until=0)
    flat, shop = made.totals(), made.totals("shop")
    assert flat == sorted(flat) and shop == sorted(shop)
    assert abs(flat[-1] - 10 * (len(flat) - 1)) <= 10 and len(made.fleet.totals.everything()) == 4


EVENTS = st.lists(
    st.tuples(
        st.sampled_from(
            ["use"] * 6
            + ["loss", "overtaken", "repeat", "stray", "reset", "swap", "late swap", "stop", "kill"]
        ),
        st.integers(1, 2000),
    ),
    max_size=40,
)


@settings(max_examples=150)
@given(st.sampled_from([20_000, 60_000]), EVENTS)
def test_the_total_never_falls_and_is_the_true_use(tmp_path_factory, first, events):
    """The counter has 16 bits, so that it wraps. What the records cannot tell is left out of the
    truth: a reset is told from a wrap only away from the top, and from a stray 0 only by a fall."""
    made = Site(tmp_path_factory.mktemp("site"), device(1, "flat"), type="unsigned16")
    items, number, counter, truth, seen = [device(1, "flat")], 1, first, first, []

    def use(amount):
        nonlocal counter, truth
        counter, truth = (counter + amount) % 2**16, truth + amount
        return made.message(number, counter, code="H")

    def deliver(*messages):
        for message in messages:
            made.now += 300_000
            made.receive(number, message)

    deliver(use(0))
    for event, amount in events:
        if event == "loss":
            use(amount)
        elif event == "overtaken":
            deliver(*reversed([use(amount), use(1)]))
        elif event == "repeat":
            deliver(*[use(amount)] * 2)
        elif event == "stray":
            deliver(made.message(number, 0, code="H"))
        elif event == "reset" and 5000 < counter < 55_000:
            counter = 0
        elif event.endswith("swap"):
            made.now += 5000
            items = [
                *items[:-1],
                device(number, "flat", until=made.now),
                device(number + 1, "flat"),
            ]
            number, counter = number + 1, 30 * amount
            if event == "swap":
                made.configure(*items)
            deliver(use(0), use(amount))
            made.configure(*items)
        elif event in ("stop", "kill"):
            made.restart(is_clean=event == "stop")
        # Two sound records settle any doubt.
        deliver(use(amount if event == "use" else 1), use(1))
        totals = made.totals()
        assert totals[: len(seen)] == seen, "a record has changed its total"
        assert all(a <= b for a, b in pairwise(totals)) and totals[-1] == truth
        seen = totals


@settings(max_examples=60)
@given(st.lists(st.tuples(st.sampled_from([1, 1, 1, 1, 900, -3, -(2**15)]), st.integers(0, 400))))
def test_the_shortcut_for_rising_counters_changes_nothing(tmp_path_factory, steps):
    def run():
        made = Site(tmp_path_factory.mktemp("site"), device(1, "flat"), type="unsigned16")
        value = 2**16 - 1000
        for step, wait in [(1, 1)] * 3 + steps + [(1, 1)] * 12:
            made.send(1, value := (value + step) % 2**16, every=wait, code="H")
        return made.totals(), made.fleet.totals.everything()

    fast = run()
    with mock.patch.object(Counting, "_open_shortcut"):
        assert run() == fast


@pytest.mark.parametrize(("step", "then"), [(DAY, [90_500, 90_600]), (-DAY, [90_300, 90_300])])
def test_a_step_of_the_clock_that_moves_records_out_of_their_period_lets_no_total_fall(
    site, step, then
):
    made = site(device(1, "flat", until=START + 700_000), device(2, "flat"))
    assert made.send(1, 90_000, 90_200).send(2, 50, 150).totals()[-1] == 90_300
    made.step = step
    made.fleet.totals.hold_through_step(0, step)
    made.now += DAY
    assert made.restart().send(2, 350, 450).totals()[-2:] == then
