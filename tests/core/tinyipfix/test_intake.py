import struct

import pytest

from mediator.core.tinyipfix.data import release_pre_shared
from mediator.model.directory import Directory
from mediator.model.matching import Prefix
from mediator.model.rules import Rule
from mediator.model.template import Field, Layout
from tests.support.core import START, Core
from tests.support.messages import (
    COUNT,
    DIALECTS,
    PAIR,
    data,
    hexadecimal,
    in_dialect,
    message,
    specifiers,
    template,
    tiny_set,
)

ONE = (1).to_bytes(4)
SHARED = [Rule(Prefix.parse("10.0.0.0/24"), templates={256: Layout.of([Field(32473, 1, 4)])})]


def test_several_templates_sets_and_messages_are_all_read():
    both = message(1, 0, tiny_set(2, b"\x80\1" + specifiers(COUNT) + b"\xff\2" + specifiers(PAIR)))
    sets = message(2, 1, tiny_set(128, ONE) + tiny_set(255, b"abcde"))
    core = Core().send(both + sets + data(2) + bytes(5))
    assert [(each.template_id, each.records) for each in core.data_sets] == [
        (256, ONE),
        (383, b"abcde"),
        (256, b"\0\0\0\2"),
    ]
    assert core.ledger.received == 3


def test_templates_and_data_in_one_message_are_both_used():
    assert Core().send(message(1, 0, template()[3:] + tiny_set(128, ONE))).numbers == [1]


def test_octets_that_were_bare_data_before_a_reflash_may_be_a_template_after_it():
    both = message(0, 3, template()[3:], 1)
    core = Core().send(in_dialect("tinyos", COUNT, b"")[0], both, template(), both, both, data(4))
    assert (len(core.records), core.numbers[-1], core.ledger.template) == (4, 4, 4)


def test_set_3_and_reserved_sets_are_skipped_and_logged():
    core = Core().send(
        template(), message(2, 1, tiny_set(3, b"xx") + tiny_set(77, b"") + tiny_set(128, ONE))
    )
    assert core.numbers == [1]
    assert core.ledger.skipped == {"options_set": 1, "reserved_set": 1}
    reasons = [notice.details.get("reason") for notice in core.notebook.take_notices()]
    assert reasons[-2:] == ["options_set", "reserved_set"]


def test_zeros_after_the_records_are_padding_and_anything_else_is_held():
    core = Core().send(template(), data(1, ONE + b"\0\0\0"), data(2, ONE + b"\1"))
    assert (core.numbers, len(core.fleet.held)) == ([1], 1)
    assert core.send(template(PAIR)).records[1:] == [ONE + b"\1"]


def test_a_data_message_without_records_is_no_fault():
    core = Core().send(message(2, 1, b""), in_dialect("tinyos", COUNT, b"")[0], message(2, 1, b""))
    assert (core.ledger.forwarded, core.data_sets, core.ledger.dropped) == (2, [], {})


BAD = {
    "empty": (b"", "short_message"),
    "two octets": (b"\x08\x02", "short_message"),
    "length too long": (data(9)[:-1], "wrong_length"),
    "length below the header": (b"\xc8\x04\0\0\0", "wrong_length"),
    "zeros": (bytes(20), "wrong_length"),
    "set too long": (message(2, 9, b"\x80\x09" + ONE), "truncated_set"),
    "set length 0": (message(2, 9, b"\x80\x00" + ONE), "truncated_set"),
    "second set cut": (message(2, 9, tiny_set(128, ONE) + b"\x80\x06\1"), "truncated_set"),
    "template set too long": (message(1, 0, b"\2\x20" + template(PAIR)[5:]), "truncated_set"),
    "template cut": (message(1, 0, tiny_set(2, template(PAIR)[5:-2])), "truncated_template"),
    "tinyos template cut": (message(1, 0, b"\1\0\0\2" + specifiers(COUNT)), "truncated_template"),
    "arduino template cut": (message(1, 0, b"\x80\2" + specifiers(COUNT)), "truncated_template"),
    "no template": (message(1, 0, b""), "empty_template"),
    "empty template set": (message(1, 0, tiny_set(2, b"")), "empty_template"),
    "withdrawal": (template(()), "template_withdrawal"),
    "withdrawal of all": (template((), 2), "template_withdrawal"),
    "tinyos withdrawal": (message(1, 0, b"\1\0\0\0"), "template_withdrawal"),
    "arduino withdrawal": (message(1, 0, b"\x80\0"), "template_withdrawal"),
    "zero length": (template([(0, 8, 0)]), "zero_length_field"),
    "variable length": (template([(0, 82, 65535)]), "variable_length_field"),
    "record too long": (template([(32473, 1, 2000)]), "oversized_template"),
    "reserved template id": (template(PAIR, 5), "invalid_template_id"),
    "only set 3": (message(1, 0, tiny_set(3, b"abcd")), "options_set"),
    "ipfix": (
        hexadecimal("000a0018 6b000000 00000000 00000001 01000008 00000001"),
        "not_tinyipfix",
    ),
    "netflow v9": (hexadecimal("00090001") + bytes(range(1, 21)), "not_tinyipfix"),
    "netflow v5": (hexadecimal("00050001") + bytes(range(68)), "not_tinyipfix"),
}


@pytest.mark.parametrize(("datagram", "reason"), BAD.values(), ids=BAD)
def test_bad_input_is_counted_and_logged_and_changes_nothing(datagram, reason):
    core = Core().send(template(), data(1))
    core.notebook.take_notices()
    core.send(datagram, datagram, data(2))
    assert (core.ledger.dropped, core.numbers) == ({reason: 2}, [1, 2])
    (notice,) = core.notebook.take_notices()
    assert (notice.details["meter"], notice.details["reason"]) == ("10.0.0.1", reason)


def test_a_broken_message_does_not_cost_those_before_it_in_the_datagram():
    core = Core().send(template() + data(1) + b"\x08\x40\1")
    assert (core.numbers, core.ledger.dropped) == ([1], {"wrong_length": 1})


def test_a_refused_template_does_not_cost_its_neighbour():
    body = b"\x81\1" + specifiers([(0, 82, 65535)]) + b"\x80\1" + specifiers(COUNT)
    core = Core().send(message(1, 0, tiny_set(2, body)), data(1))
    assert (core.numbers, core.ledger.skipped) == ([1], {"variable_length_field": 1})


def test_early_data_is_released_by_its_template_with_its_own_arrival_time():
    core = Core().send(data(1), data(2), template(), data(3), after=1000)
    assert core.numbers == [1, 2, 3]
    assert [entry.time - START for entry in core.entries] == [1000, 2000, 4000]


def test_only_the_sets_without_a_template_wait():
    core = Core().send(template(), message(2, 1, tiny_set(129, b"abcde") + tiny_set(128, ONE)))
    assert core.records == [ONE]
    assert core.send(template(PAIR, 129)).records == [ONE, b"abcde"]


def test_a_meter_keeps_its_templates_when_its_port_changes():
    assert Core().send(template()).send(data(1), port=2).numbers == [1]


def test_ports_that_announce_different_layouts_each_keep_their_own():
    other = ((32473, 9, 4),)
    core = Core().send(template(), port=1).send(template(), port=2)
    core.send(in_dialect("tinyos", other, b"")[0], port=3)
    core.send(data(1), port=1).send(message(2, 2, ONE), port=3).send(data(3), port=2).send(
        message(2, 4, ONE), port=4
    )
    assert [each.layout.fields for each in core.data_sets] == [COUNT, other, COUNT, other]


def test_identify_by_port_makes_each_port_a_meter():
    core = Core(by_port=True).send(template(), data(1), port=5).send(template(), data(1), port=6)
    assert [each.meter.key for each in core.data_sets] == ["10.0.0.1:5", "10.0.0.1:6"]
    assert core.data_sets[0].domain != core.data_sets[1].domain


def test_a_repeated_frame_is_dropped_only_within_two_seconds_and_once_the_counter_has_moved():
    core = Core().send(template(), data(1), data(1), data(2), data(2))
    assert (core.numbers, core.ledger.duplicate) == ([1, 1, 2], 1)
    assert core.send(data(2), after=2001).numbers == [1, 1, 2, 2]


def test_a_meter_whose_counter_never_moves_loses_no_equal_reading():
    assert Core().send(template(), *[data(1)] * 5).numbers == [1] * 5


def test_a_meter_reflashed_to_a_fixed_counter_loses_no_equal_reading():
    core = Core().send(template(), data(1), data(2), template(PAIR), *[data(1, b"abcde")] * 4)
    assert core.records[2:] == [b"abcde"] * 4


def test_early_data_is_deduplicated_too():
    assert Core().send(data(1), data(2), data(2), template()).numbers == [1, 2]


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_pre_shared_template_reads_any_dialect(dialect):
    core = Core(SHARED).send(in_dialect(dialect, COUNT, ONE)[1])
    assert (core.numbers, core.meter().templates.dialect) == ([1], dialect)
    assert core.send(data(2), address="10.0.1.1").numbers == [1]


def test_an_announced_template_wins_over_a_pre_shared_one():
    assert Core(SHARED).send(data(1), template(PAIR), data(2, b"abcde")).records == [ONE, b"abcde"]


def test_data_that_misfits_a_pre_shared_template_is_not_read_in_another_dialect():
    core = Core(SHARED).send(data(1, b"abcdef"))
    assert (core.data_sets, len(core.fleet.held)) == ([], 1)


def test_a_new_pre_shared_template_releases_held_data():
    core = Core().send(data(1))
    core.fleet.configure(Directory(SHARED), core.fleet.limits)
    release_pre_shared(core.fleet, core.now)
    core.collect()
    assert core.numbers == [1]


def test_senders_outside_the_allow_list_leave_no_trace():
    core = Core(allow=[Prefix.parse("10.0.1.0/24")]).send(template(), data(1))
    assert (core.ledger.dropped, core.fleet.meters, len(core.fleet.held)) == (
        {"not_allowed": 2},
        {},
        0,
    )
    assert core.send(template(), data(1), address="10.0.1.9").numbers == [1]


def bare_template(template_id, fields):
    return message(1, 0, struct.pack("!HH", template_id, len(fields)) + specifiers(fields))


@pytest.mark.parametrize(
    ("rules", "before", "port"),
    [
        ((), bare_template(256, COUNT), 2),
        ((), template(), 1),
        ((), bare_template(300, COUNT), 1),
        (SHARED, data(1), 1),
    ],
    ids=["new port", "new dialect", "no 256", "pre-shared"],
)
def test_bare_data_follows_a_reflash_to_another_template_id(rules, before, port):
    new = ((32473, 9, 4),)
    core = Core(rules).send(before).send(bare_template(301, new), message(2, 5, ONE), port=port)
    assert (core.data_sets[-1].template_id, core.data_sets[-1].layout.fields) == (301, new)


def test_beside_template_256_lookup_2_keeps_its_meaning_and_the_log_says_so():
    core = Core().send(bare_template(256, COUNT), bare_template(512, PAIR))
    core.send(message(2, 1, ONE), message(0, 2, b"abcde", 2))
    assert [each.template_id for each in core.data_sets] == [256, 512]
    assert any(
        "still read as template 256" in notice.event for notice in core.notebook.take_notices()
    )


@pytest.mark.parametrize("record", ["02100001", "00000000", "01040001", "81200000"])
def test_early_tinyos_readings_after_a_reflash_are_held_whatever_their_value(record):
    core = Core().send(
        template(PAIR), message(2, 1, hexadecimal(record)), bare_template(256, COUNT)
    )
    assert core.records == [hexadecimal(record)]


SHORT = [Rule(Prefix.parse("10.0.0.1"), templates={256: Layout.of([Field(32473, 1, 2)])})]


def bare(sequence, *values):
    return message(2, sequence, b"".join(value.to_bytes(2) for value in values))


def test_an_options_set_does_not_pass_for_bare_records():
    core = Core(SHORT).send(hexadecimal("0807000304aabb"), hexadecimal("08070180041234"))
    assert (core.numbers, core.meter().templates.dialect) == ([4660], "rfc8272")


def test_a_young_guess_at_bare_data_yields_to_the_first_set():
    core = Core(SHORT).send(bare(0, 1, 2), data(1, b"\0\3"), data(2, b"\0\4"))
    assert (core.numbers, core.meter().templates.dialect) == ([1, 2, 3, 4], "rfc8272")


def test_an_old_guess_outlasts_a_coincidence_and_yields_to_two_sets_in_a_row():
    core = Core(SHORT).send(*(bare(n, 1, 1) for n in range(9)), bare(9, 0x8004, 2), bare(10, 3, 3))
    assert core.numbers[18:] == [0x8004, 2, 3, 3]
    core.send(*(data(n, n.to_bytes(2)) for n in (11, 12, 13)))
    assert (core.numbers[-3:], core.meter().templates.dialect) == ([11, 12, 13], "rfc8272")


def test_a_guess_at_set_headers_yields_to_bare_data_and_none_of_that_is_lost():
    core = Core(SHORT).send(bare(0, 0x8004, 1), bare(1, 2, 300), bare(2, 4, 500), bare(3, 6, 700))
    assert core.numbers == [1, 2, 300, 4, 500, 6, 700]


def test_one_damaged_message_does_not_overturn_a_guess_at_set_headers():
    core = Core(SHORT).send(data(0, b"\0\1"), bare(1, 2, 300), data(2, b"\0\2"))
    assert core.numbers == [1, 2]
