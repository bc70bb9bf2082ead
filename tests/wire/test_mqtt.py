"""The packets are written out from section 3.3 of MQTT 5 and of MQTT 3.1.1."""

import contextlib
import tracemalloc
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from mediator.wire.errors import MalformedError
from mediator.wire.mqtt import Publication, Splitter, is_filter, levels_of, matches, overlap

PLAIN = b"\x30\7\0\3a/bhi"
REPEATED = b"\x3b\x09\0\3a/b\1\2hi"
SUBACK = b"\x90\3\0\1\1"


def in_pieces(stream, size, has_properties=False):
    splitter = Splitter(has_properties=has_properties)
    pieces = (stream[at : at + size] for at in range(0, len(stream), size))
    return [each for piece in pieces for each in splitter.feed(piece)]


@pytest.mark.parametrize("size", [1, 3, 100])
def test_a_stream_is_cut_into_messages_and_other_packets(size):
    assert in_pieces(PLAIN + SUBACK + REPEATED, size) == [
        Publication("a/b", b"hi", 0),
        SUBACK,
        Publication("a/b", b"hi", 258, is_repeat=True, is_retained=True),
    ]


def test_properties_are_no_part_of_the_payload():
    assert in_pieces(b"\x32\x0c\0\3a/b\0\7\2\1\1hi", 1, True) == [Publication("a/b", b"hi", 7)]


def test_a_payload_that_is_too_large_takes_no_memory():
    splitter, piece = Splitter(has_properties=False), bytes(2**16)
    tracemalloc.start()
    found = splitter.feed(b"\x32\x85\x80\x80\x08\0\1t\0\7")
    for _ in range(256):
        found += splitter.feed(piece)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found + splitter.feed(PLAIN) == [
        Publication("t", b"", 7, left_out=2**24),
        Publication("a/b", b"hi", 0),
    ]
    assert peak < 2**21


@pytest.mark.parametrize(
    "stream",
    [
        b"\x30\xff\xff\xff\xff\1",
        b"\x34\5\0\1t\0\1",
        b"\x30\2\0\5",
        b"\x90\xff\xff\x7f",
        b"\x30\4\0\1t\5",
    ],
)
def test_broken_packets_are_refused(stream):
    with pytest.raises(MalformedError):
        in_pieces(stream, 100, True)


@given(st.lists(st.sampled_from([PLAIN, REPEATED, SUBACK]) | st.binary(max_size=6)), st.booleans())
def test_it_does_not_matter_where_a_stream_pauses(parts, has_properties):
    results = []
    for size in (1, 10_000):
        with contextlib.suppress(MalformedError):
            results.append(in_pieces(b"".join(parts), size, has_properties))
    assert not results or results == [results[0]] * 2


def test_filters_match_and_overlap_as_paho_finds():
    def joined(levels):
        return ["/".join(each) for count in (1, 2, 3) for each in product(levels, repeat=count)]

    topics, filters = joined("ab"), list(filter(is_filter, joined("ab+#")))
    heard = {each: {t for t in topics if topic_matches_sub(each, t)} for each in filters}
    for each in filters:
        assert {t for t in topics if matches(levels_of(each), t)} == heard[each]
    for one, other in product(filters, repeat=2):
        assert overlap(one, other) == bool(heard[one] & heard[other])
    assert matches(levels_of("$share/gateways/a/+"), "a/b") and not overlap("#", "$SYS/x")
