from hypothesis import given
from hypothesis import strategies as st

from mediator.core.link import MOST_GAPS, MOST_SESSIONS, Link, Step

MINUTE = 60_000


def steps(*uplinks):
    """Each is an address, a counter and a minute. Only the memo lasts from one to the next."""
    memo, found = None, []
    for address, counter, minute in uplinks:
        link = Link.of(memo)
        found.append(link.take(address, counter, minute * MINUTE))
        memo = link.memo
    return found


def test_a_gap_is_loss_until_it_is_filled():
    assert steps(("a", 5, 5), ("a", 8, 8), ("a", 6, 6), ("a", 6, 6), ("a", 3, 3)) == [
        Step(),
        Step(lost=2),
        Step(lost=-1, is_late=True),
        None,
        Step(lost=1, is_late=True),
    ]


def test_a_join_or_a_reset_counter_is_neither_loss_nor_a_repeat():
    restart = Step(has_restarted=True)
    uplinks = ("a", 0, 1), ("a", 1, 2), ("b", 1, 3), ("b", 0, 9), ("b", 0, 10), ("b", 70_000, 11)
    assert steps(*uplinks, *uplinks) == [Step(), Step(), *[restart] * 4, *[None] * 6]


def test_one_wrong_date_does_not_hide_a_reset_counter():
    found = steps(("a", 0, 1), ("a", 1, 10**6), ("a", 2, 3), ("a", 0, 20), ("a", 1, 21))
    assert found[3:] == [Step(has_restarted=True), Step()]


def test_a_server_clock_that_is_set_back_loses_nothing():
    uplinks = ("a", 0, 100), ("a", 1, 101), ("a", 2, 42), ("a", 3, 43)
    assert steps(*uplinks, *uplinks[2:]) == [Step()] * 4 + [None] * 2


def test_a_long_outage_is_remembered_beyond_the_radios_own_gaps():
    heard = [("a", n, n) for n in (0, *range(100, 400, 2))]
    assert steps(*heard, ("a", 50, 50))[-1] == Step(lost=-1, is_late=True)


def test_the_memo_is_bounded():
    link = Link()
    for number in range(5000):
        link.take(str(number // 100), 2 * number, number * MINUTE)
    assert len(link.sessions) == MOST_SESSIONS
    assert {len(each.gaps) for each in link.sessions} == {MOST_GAPS}


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 24))))
def test_in_any_order_each_uplink_is_taken_exactly_once(heard):
    found = steps(*((str(join), counter, 100 * join + counter) for join, counter in heard))
    assert [step is None for step in found] == [e in heard[:at] for at, e in enumerate(heard)]
    spans = [{counter for join, counter in heard if join == each} for each in range(4)]
    missing = sum(max(each) - min(each) + 1 - len(each) for each in spans if each)
    assert sum(step.lost for step in found if step) == missing
