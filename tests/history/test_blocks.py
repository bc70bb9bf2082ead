from array import array

from hypothesis import given, settings
from hypothesis import strategies as st

from mediator.history import blocks
from mediator.history.blocks import Kind, Series
from mediator.model.template import VARIABLE_LENGTH, Field, Layout
from tests.support.meters import who

NUMBERS = st.integers(0, 2**62)


@st.composite
def block(draw):
    lengths = draw(st.lists(st.sampled_from([1, 2, 3, 8, VARIABLE_LENGTH]), min_size=1, max_size=3))
    layout = Layout.of(Field(9, number, each) for number, each in enumerate(lengths))
    step, found = layout.record_length or 5, []
    for key in draw(
        st.lists(st.sampled_from(["10.0.0.1", "[fd00::1]:7#3", "id:k%C3%BCche"]), min_size=1)
    ):
        carries = draw(st.sampled_from([(), ((0, 2**32), (1, -0.5))]))
        heads, records = array("q"), bytearray()
        for count in draw(st.lists(st.integers(1, 3), min_size=1, max_size=6)):
            heads.extend([draw(NUMBERS), draw(NUMBERS), draw(NUMBERS), count * step])
            records += draw(st.binary(min_size=count * step, max_size=count * step))
        shift = draw(st.sampled_from([0, -9, 2**40]))
        found.append(
            Series(
                Kind(who(key), 7, 256, layout, draw(st.booleans()), carries, 5, shift),
                heads,
                records,
            )
        )
    return found


@settings(max_examples=100)
@given(block())
def test_a_block_gives_back_all_that_was_put_into_it(series):
    assert blocks.unpack(blocks.pack(series)) == series
    for each in series:
        pieces = [*each.pieces(2)]
        assert b"".join(one.records for one in pieces) == each.records
        assert all(sum(one.heads[3::4]) == len(one.records) for one in pieces)
