import struct

import pytest

from tests.support.core import Core
from tests.support.messages import (
    COUNT,
    DIALECTS,
    PAIR,
    data,
    in_dialect,
    message,
    specifiers,
    template,
    tiny_set,
)

ONE = (1).to_bytes(4)


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("order", [1, -1])
def test_each_dialect_is_read_with_the_template_first_or_last(dialect, fixed, order):
    core = Core(dialect=dialect if fixed else None).send(
        *in_dialect(dialect, PAIR, b"abcdefghij")[::order]
    )
    assert core.records == [b"abcde", b"fghij"]
    assert (core.data_sets[0].template_id, core.data_sets[0].layout.fields) == (256, PAIR)
    assert core.meter().templates.dialect == dialect


def test_a_fixed_dialect_refuses_the_templates_of_another():
    core = Core(dialect="rfc8272").send(*in_dialect("tinyos", COUNT, ONE))
    assert (core.ledger.dropped.total(), core.fleet.meters) == (2, {})


@pytest.mark.parametrize("lookup", range(16))
@pytest.mark.parametrize("extended", [None, 128])
@pytest.mark.parametrize("wide", [False, True])
def test_the_set_header_names_the_template_whatever_the_header_hints(lookup, extended, wide):
    core = Core().send(template(), message(lookup, 1, tiny_set(128, ONE), extended, wide))
    assert core.numbers == [1]


@pytest.mark.parametrize(("lookup", "extended"), [(1, None), (1, 1), (15, 2), (0, None), (2, None)])
def test_a_template_set_is_found_under_any_hint(lookup, extended):
    announcement = message(lookup, 0, template()[3:], extended)
    assert Core().send(announcement, data(1)).numbers == [1]


@pytest.mark.parametrize(
    ("template_id", "lookup", "extended"),
    [(256, 2, 2), (256, 0, 1), (512, 0, 2), (257, 15, 129), (300, 2, None)],
)
def test_without_a_set_header_the_message_header_names_the_template(template_id, lookup, extended):
    announcement = message(1, 0, struct.pack("!HH", template_id, 1) + specifiers(COUNT))
    core = Core().send(announcement, message(lookup, 1, ONE, extended))
    assert (core.numbers, core.data_sets[0].template_id) == ([1], template_id)


def test_tinyos_readings_that_look_like_a_template_are_readings():
    lookalike = template()[3:]
    core = Core().send(*in_dialect("tinyos", COUNT, lookalike))
    assert (b"".join(core.records), core.ledger.template) == (lookalike, 1)


def test_a_padded_template_set_is_read():
    assert Core().send(message(1, 0, tiny_set(2, template()[5:] + bytes(3))), data(1)).numbers == [
        1
    ]


@pytest.mark.parametrize("old", DIALECTS)
@pytest.mark.parametrize("new", DIALECTS)
def test_a_reflashed_meter_may_change_dialect_and_send_data_first(old, new):
    core = Core().send(*in_dialect(old, COUNT, ONE)).send(*in_dialect(new, PAIR, b"abcde", 2)[::-1])
    assert core.records == [ONE, b"abcde"]


def test_a_ten_octet_message_is_not_taken_for_ipfix():
    small = message(0, 1, tiny_set(128, b"a") + tiny_set(129, b"bc"))
    core = Core().send(template([(0, 4, 1)]), template([(0, 7, 2)], 129), small + small)
    assert (small[:2], core.records) == (b"\0\x0a", [b"a", b"bc"] * 2)
