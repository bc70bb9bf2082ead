"""The next gateway counts what the radio lost, and no more."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from tests.support.core import Core
from tests.support.hops import Hop
from tests.support.messages import COUNT, PAIR, data, in_dialect, message, template, tiny_set
from tests.support.meters import who

SPLIT = Rule(Prefix.parse("10.0.0.1"), split_by="32473/7")
WITH_ID = template([(32473, 1, 2), (32473, 7, 2)])


def counts(core, key="10.0.0.1"):
    counter = core.meter(key).counter
    return counter.lost, counter.reordered, counter.duplicated, counter.rebooted


def lost(hop):
    return tuple(
        sum(each.counter.lost for each in core.fleet.meters.values() if each.counter.is_telling)
        for core in (hop.near, hop.far)
    )


@pytest.fixture(params=["at once", "as a backlog"])
def relayed(request):
    def relayed(*datagrams, near=None, **keys):
        hop = Hop(near, **keys)
        (hop if request.param == "at once" else hop.near).send(*datagrams)
        hop.flush()
        assert sorted(hop.far.records) == sorted(hop.near.records)
        return hop

    return relayed


def test_the_relay_skips_a_number_for_each_lost_message(relayed):
    sent = [template(), *map(data, (1, 2, 3, 7, 8, 9, 10))]
    hop = relayed(*sent)
    assert (hop.packets, lost(hop)) == (sent, (3, 3))


@pytest.mark.parametrize(
    ("numbers", "count"),
    [
        ([*range(1, 254), 259, 260], 5),
        ([*range(1, 200), 256 + 60, 317, 318], 116),
        ([20, 21, 241, 242, 243], 219),
        # The relay's own number would land on 0, where meters start.
        ([*range(11, 240), 266, 267], 26),
    ],
)
def test_wraps_and_long_gaps_are_loss_and_no_reboot(numbers, count):
    hop = Hop().send(template(), *map(data, numbers))
    assert counts(hop.near) == counts(hop.far) == (count, 0, 0, 0)


def test_a_reboot_is_no_loss(relayed):
    hop = relayed(template(), *map(data, (60, 61, 63)), template(), *map(data, (1, 2, 5, 6)))
    assert (counts(hop.near), counts(hop.far)) == ((3, 0, 0, 1), (3, 0, 0, 0))


def test_a_number_that_a_template_had_is_no_loss(relayed):
    hop = relayed(template(), data(1), template(sequence=2), data(3), template(sequence=5), data(6))
    assert lost(hop) == (1, 1)


@pytest.mark.parametrize("every", [1, 2, 127])
def test_the_relays_own_templates_are_no_loss(relayed, every):
    numbers = [*range(1, 5), *range(6, 600)]
    hop = relayed(template(), *map(data, numbers), template_refresh_messages=every)
    assert counts(hop.far) == (1, 0, 0, 0)


def test_templates_that_twice_have_all_ones_are_no_loss():
    hop = Hop(template_refresh=60).send(template())
    for number in range(1, 520):
        hop.send(data(number), after=61_000 if number in (255, 510) else 10)
    assert [each[2] for each in hop.packets if each[0] == 4] == [0, 255, 255]
    assert lost(hop) == (0, 0)


def test_a_counter_of_records_loses_messages(relayed):
    hop = relayed(template(), *(data(n, bytes(20)) for n in (5, 10, 15, 30, 35)))
    assert lost(hop) == (2, 2)


def test_a_message_that_leaves_as_several_is_lost_once(relayed):
    def both(n):
        return message(2, n, tiny_set(128, b"aaaa") + tiny_set(129, b"bbbbb"))

    def long(n):
        return in_dialect("tinyos", COUNT, bytes(1000), n)

    assert lost(relayed(template(), template(PAIR, 129), *map(both, (1, 2, 3, 5, 6)))) == (1, 1)
    assert lost(relayed(long(1)[0], *(long(n)[1] for n in (1, 2, 3, 5, 6)))) == (1, 1)


def test_a_late_message_is_late_at_the_next_gateway_too():
    hop = Hop().send(template(), *map(data, (1, 2, 5, 3, 3, 6)))
    assert (counts(hop.near), counts(hop.far)) == ((1, 1, 1, 0), (1, 1, 0, 0))
    assert [each.is_late for each in hop.far.data_sets] == [False] * 3 + [True, False]


def test_a_late_message_in_a_backlog_leaves_no_gap():
    hop = Hop()
    hop.near.send(template(), *map(data, (1, 2, 4, 7, 3, 8)))
    assert lost(hop.flush()) == (2, 2)


def test_a_late_message_that_leaves_too_late_takes_no_old_number():
    hop = Hop().send(template(), *map(data, (1, 2, 4)))
    hop.near.send(data(3))
    hop.near.now += 20_000
    assert lost(hop.flush()) == (0, 1)
    assert lost(hop.send(data(6), data(7))) == (1, 1)


def test_loss_between_two_sessions_is_shown_and_a_repeat_shows_none_twice():
    hop = Hop().send(template(), *map(data, (1, 2, 4, 5, 6)))
    assert lost(hop.reconnect().send(*map(data, (9, 10, 11)))) == (3, 3)
    hop.done = 0
    assert lost(hop.reconnect().flush()) == (3, 3)


def test_loss_from_before_the_output_is_not_shown():
    hop = Hop(Core().send(template(), *map(data, (1, 2, 9))))
    assert lost(hop.send(data(10), template(sequence=11), data(12), data(14))) == (7, 1)


def test_a_meter_that_is_forgotten_and_returns_is_counted_anew():
    hop = Hop().send(template(), *map(data, (1, 2, 9)))
    hop.near.fleet.forget(who("10.0.0.1"))
    assert lost(hop.send(template(sequence=10), *map(data, (11, 12, 14)))) == (1, 7)


def test_records_that_are_left_out_or_resent_are_no_loss():
    hop = Hop()
    hop.near.send(template(), *map(data, (1, 2, 3, 5, 6, 7, 8)))
    del hop.near.entries[1::2]
    assert lost(hop.flush()) == (1, 1)
    hop.near.send(data(10))
    hop.done, hop.context.is_resending = 0, True
    assert lost(hop.flush()) == (2, 1)


def test_an_aggregators_numbers_are_no_loss_of_its_motes(relayed):
    sent = [data(n, struct.pack("!HH", n, 11 + n % 3)) for n in range(1, 30) if n != 20]
    assert lost(relayed(WITH_ID, *sent, near=Core([SPLIT]))) == (1, 0)


def test_boards_on_one_line_each_keep_their_own_loss(relayed):
    sent = [
        data(first + n, struct.pack("!HH", n, board))
        for n in range(30)
        for board, first in ((11, 5), (12, 130))
        if (board, n) not in ((12, 20), (12, 21))
    ]
    hop = relayed(WITH_ID, *sent, near=Core([SPLIT]))
    assert [counts(hop.far, address)[0] for address in hop.addresses.values()] == [0, 2]


def test_boards_that_are_taken_for_one_meter_show_no_loss():
    sent = [
        data(first + n, struct.pack("!HI", n, board))
        for n in range(30)
        for board, first in ((11, 5), (12, 130))
    ]
    assert lost(Hop().send(template([(32473, 1, 2), (0, 149, 4)]), *sent)) == (0, 0)


_STEP = st.sampled_from(["data", "data", "data", "template", "swap", "reboot"]) | st.integers(1, 40)


@given(st.lists(st.tuples(_STEP, st.booleans()), max_size=60), st.sampled_from([None, 1, 3]))
def test_both_gateways_count_the_same_loss_whatever_the_radio_does(steps, refresh):
    hop, number = Hop(template_refresh_messages=refresh).send(template(), data(1), data(2)), 3
    for step, is_flushed in [*steps, *[("data", True)] * 30]:
        if step == "reboot":
            sent, number = [template(), data(1)], 2
        elif step == "swap":
            sent, number = [data(number + 1), data(number)], number + 2
        elif step == "template":
            sent, number = [template(sequence=number)], number + 1
        elif step == "data":
            sent, number = [data(number)], number + 1
        else:
            sent, number = [], number + step
        (hop if is_flushed else hop.near).send(*sent)
    near, far = lost(hop)
    assert (far, counts(hop.far)[2:]) == (near, (0, 0))
