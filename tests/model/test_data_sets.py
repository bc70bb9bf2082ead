"""Stepping through records, whatever their lengths, and the core's verdict on their order."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.model.state import DataSet, Entry
from mediator.model.template import VARIABLE_LENGTH, Field, Layout
from mediator.store.rows import pack_entry, unpack_entries
from mediator.wire.ipfix.messages import variable_length
from tests.support.core import Core
from tests.support.messages import data, template
from tests.support.meters import who

NAMED = Layout.of([Field(0, 1, 2), Field(0, 82, VARIABLE_LENGTH), Field(0, 2, 1)])
NAMES = st.lists(st.sampled_from([0, 1, 7, 254, 255, 300]).map(lambda n: b"\xff" * n), min_size=1)


def named(name):
    return b"ab" + variable_length(name) + b"c"


@given(NAMES, st.integers(0, 5), st.integers(0, 5))
def test_records_of_different_lengths_are_counted_split_and_cut(names, start, end):
    records = [named(name) for name in names]
    data_set = DataSet(who("10.0.0.1"), 1, 256, NAMED, 0, b"".join(records))
    assert (data_set.record_count, data_set.split()) == (len(names), records)
    assert [record[NAMED.spans(record)[1]] for record in records] == names
    (entry,) = unpack_entries(pack_entry(10, 0, 0, [data_set]))
    assert entry == Entry(10, 10 + len(names), 0, 0, [data_set])
    part = entry.between(10 + start, 10 + end)
    assert [record for each in part.data_sets for record in each.split()] == records[start:end]


def test_padding_is_no_record_but_a_cut_record_is_an_error():
    assert NAMED.count(named(b"x") + bytes(3)) == 1
    with pytest.raises(ValueError, match="inside a record"):
        NAMED.split(named(b"long name")[:-2])


@pytest.mark.parametrize("template_comes_last", [False, True])
def test_only_an_overtaken_message_is_late_and_the_store_keeps_that(template_comes_last):
    messages = [data(number) for number in (1, 2, 3, 5, 4, 6)]
    messages.insert(len(messages) * template_comes_last, template(sequence=7 * template_comes_last))
    data_sets = Core().send(*messages).data_sets
    assert [each.counter for each in data_sets if each.is_late] == [4]
    for some in (data_sets, data_sets[4:5], data_sets[:1]):
        assert unpack_entries(pack_entry(0, 0, 0, some))[0].data_sets == some
