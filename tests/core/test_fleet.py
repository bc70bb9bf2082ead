import random
from hashlib import blake2s

import pytest

from mediator.core.held import OVERHEAD
from mediator.model.directory import Directory
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from tests.support.core import Core
from tests.support.messages import PAIR, data, template
from tests.support.meters import keys, who

COST = OVERHEAD + len(data(1))


def address(number):
    return f"10.0.{number // 256}.{number % 256}"


def test_a_domain_is_a_hash_that_no_release_may_change():
    expected = 1 + int.from_bytes(blake2s(b"10.0.0.1", digest_size=8).digest()) % (2**32 - 1)
    assert Core().send(template()).meter().domain == expected


def test_collisions_are_resolved_within_the_range_and_around_configured_domains():
    core = Core([Rule(Prefix.parse("10.9.9.9"), domain=102)], domains=(100, 104))
    for number in range(5):
        core.send(template() + data(1) * (number < 4), address=address(number))
    assert sorted(meter.domain for meter in core.fleet.meters.values()) == [100, 101, 103, 104]
    assert core.ledger.dropped == {"no_free_domain": 1}
    core.fleet.forget(who(address(0)))
    assert core.send(template(), address=address(4)).meter(address(4)).domain
    assert core.send(template(), address="10.9.9.9").meter("10.9.9.9").domain == 102


def test_a_configured_domain_is_taken_from_the_meter_that_had_it():
    core = Core().send(template(), data(1))
    first = core.meter().domain
    core.fleet.configure(
        Directory([Rule(Prefix.parse("10.0.0.2"), domain=first)]), core.fleet.limits
    )
    core.send(template(), data(1), address="10.0.0.2").send(data(2))
    assert [each.domain == first for each in core.data_sets] == [True, True, False]


def test_past_the_meter_limit_known_and_listed_meters_keep_working():
    core = Core([Rule(Prefix.parse("10.9.9.9"), name="cellar")], {"meters": 2})
    for number in (1, 2, 3):
        core.send(template() + data(0, b"") * (number < 3), address=address(number))
    core.send(data(1)).send(template(), data(2), address="10.9.9.9")
    assert (core.ledger.dropped, core.numbers) == ({"meter_limit": 1}, [1, 2])


def test_past_the_template_limit_a_meter_can_still_replace_its_templates():
    core = Core(limits={"templates_per_meter": 1}).send(template(), template(template_id=129))
    assert core.ledger.dropped == {"template_limit": 1}
    assert core.send(template(PAIR), data(1, b"abcde")).records == [b"abcde"]


def test_ports_are_remembered_up_to_their_limit():
    core = Core(limits={"ports_per_meter": 3})
    for port in range(1, 10):
        core.send(template(), port=port)
    assert list(core.meter().other_ports) == [7, 8]


def test_a_meter_that_holds_too_much_loses_its_oldest():
    core = Core(limits={"held_per_meter": 2 * COST}).send(data(1), data(2), data(3), template())
    assert (core.numbers, core.ledger.dropped) == ([2, 3], {"held_limit": 1})


def test_strangers_cannot_use_up_the_room_of_real_meters():
    core = Core(limits={"meters": 2, "waiting_meters": 8, "held_total": 5 * COST})
    core.send(template(template_id=129), data(1))
    for number in range(100, 400):
        core.send(data(1), b"junk", address=address(number))
    assert (len(core.fleet.waiting), len(core.fleet.held)) == (4, 5)
    assert core.send(template()).send(data(2), template(), address="10.9.9.9").numbers == [1, 2]


def test_the_number_of_strangers_is_limited():
    core = Core(limits={"waiting_meters": 2})
    for number in range(5):
        core.send(data(1), address=address(number))
    assert (keys(core.fleet.waiting), core.ledger.dropped) == (
        [address(3), address(4)],
        {"waiting_meter_limit": 3},
    )


def test_held_data_expires():
    core = Core(limits={"held_age": "1h"}).send(data(1)).send(data(2), after=1000)
    assert core.fleet.expire(core.now + 3_599_500) == core.now + 3_600_000
    assert (core.send(template()).numbers, core.ledger.dropped) == ([2], {"held_too_long": 1})


def test_a_forgotten_meter_starts_anew():
    core = Core().send(template(), data(1), data(2))
    assert core.fleet.forget(who("10.0.0.1"))
    assert (core.send(data(3)).numbers, len(core.fleet.held)) == ([1, 2], 1)


def test_a_flood_of_faults_from_many_senders_is_muted_and_the_count_is_told():
    core = Core()
    for number in range(1000):
        core.send(b"x", address=address(number), after=1)
    assert len(core.notebook.take_notices()) == 30
    assert core.send(b"x", after=600_000).notebook.take_notices()[0].details["muted_before"] == 970


@pytest.mark.parametrize("options", [{"limits": {"meters": 3}}, {"domains": (1, 3)}])
def test_those_that_never_sent_data_make_room_oldest_first_unless_they_are_listed(options):
    core = Core([Rule(Prefix.parse("10.9.9.9"), name="cellar")], **options)
    core.send(template(), address="10.9.9.9").send(template(), data(1), template(PAIR))
    for number in range(100, 110):
        core.send(template(), address=address(number))
    assert (keys(core.fleet.meters), core.ledger.dropped) == (
        ["10.9.9.9", "10.0.0.1", address(109)],
        {},
    )


def test_templates_have_a_total_in_which_shared_ones_count_once():
    def own(number):
        return template([(32473, number, 4)])

    core = Core(limits={"templates_total": 1100})
    for number in range(50):
        core.send(template(), data(1), address=address(number), port=number)
    core.send(own(7), address="10.7.7.7").send(own(8), data(2), address="10.8.8.8")
    assert (who("10.7.7.7") in core.fleet.meters, core.numbers[-1], core.losses) == (
        False,
        2,
        {},
    )
    core.send(own(9), address="10.9.9.9").send(own(10), data(3), address="10.8.8.8")
    assert (list(core.losses), core.numbers[-1]) == (["template_total_limit"], 3)
    for key in keys(core.fleet.meters):
        core.fleet.forget(who(key))
    assert core.fleet.budget.size == 0


def test_only_what_a_meter_loses_is_a_loss_and_not_a_strangers_junk():
    core, generator = Core(limits={"held_age": "1h"}), random.Random(1)
    core.send(*(generator.randbytes(generator.randrange(60)) for _ in range(20_000)), after=0)
    core.send(data(1), data(2), address="10.0.0.2").fleet.expire(core.now + 10**7)
    assert core.ledger.dropped["held_too_long"] > 2 and core.losses == {}
    core.send(data(1), data(2), data(3), address="10.0.0.3").fleet.expire(core.now + 10**7)
    core.send(template(), b"x", address="10.0.0.4")
    assert {reason: loss.meter for reason, loss in core.losses.items()} == {
        "held_too_long": "10.0.0.3",
        "short_message": "10.0.0.4",
    }
