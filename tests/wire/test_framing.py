import struct

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mediator.model.template import Layout
from mediator.wire.dtpdia import framing as dtpdia_framing
from mediator.wire.tinyipfix import framing as tinyipfix_framing
from tests.support.core import Core
from tests.support.ipfix import Session
from tests.support.messages import DIALECTS, PAIR, data, dtpdia, in_dialect, template
from tests.support.strategies import cuts, datagrams, pieces

FRAMERS = {
    "tcp": lambda: tinyipfix_framing.framer(None, False),
    "serial": lambda: tinyipfix_framing.framer(None, True),
    "dtpdia": dtpdia_framing.framer,
}
words = st.binary(min_size=4, max_size=4) | st.sampled_from([b"ITIT", b"\0\0\0I", b"\0IT "])
packets = st.builds(
    dtpdia,
    st.integers(0, 15),
    st.lists(words, min_size=1, max_size=12).map(b"".join) | words,
    st.tuples(*[st.integers(0, 255)] * 3),
    st.none() | st.integers(0, 2**24 - 1),
    st.booleans(),
    st.booleans(),
)


def frames(name, parts):
    framer = FRAMERS[name]()
    found = [frame for part in parts for frame in framer.feed(part)] + framer.finish()
    return [frame for frame in found if isinstance(frame, bytes)]


@given(
    st.sampled_from(["tcp", "serial"]),
    st.sampled_from(DIALECTS),
    st.lists(st.binary(min_size=5, max_size=5), max_size=9),
    cuts,
)
@example("serial", "rfc8272", [b"\0\0\x80\3\0"], [])
def test_any_split_of_a_tinyipfix_stream_gives_its_messages(name, dialect, records, cuts):
    messages = [
        in_dialect(dialect, PAIR, b"")[0],
        *(in_dialect(dialect, PAIR, r, n)[1] for n, r in enumerate(records)),
    ]
    assert frames(name, pieces(b"".join(messages), cuts)) == messages


@given(st.lists(packets, max_size=8), cuts)
def test_any_split_of_a_dtpdia_stream_gives_its_packets(packets, cuts):
    assert frames("dtpdia", pieces(b"".join(packets), cuts)) == packets


@given(
    st.sampled_from(list(FRAMERS)),
    st.lists(datagrams | packets | packets.map(lambda p: p[:9]), max_size=8),
    cuts,
)
def test_even_a_damaged_stream_gives_the_same_however_it_is_split(name, parts, cuts):
    stream = b"".join(parts)
    assert frames(name, pieces(stream, cuts)) == frames(name, [stream])


@given(st.lists(packets | st.binary(max_size=20), max_size=8), st.booleans())
def test_no_dtpdia_input_raises_and_every_format_takes_the_result(datagrams, corrections):
    core = Core(protocol="dtpdia", corrections=corrections).send(*datagrams)
    assert [r.octets for r in Session().feed(b"".join(core.encode())).records] == core.records
    assert len(core.encode("json")) == len(core.encode("senml+json")) == len(core.records)
    assert len(core.encode("dtpdia")) <= len(core.records)


@pytest.mark.parametrize("dialect", ["rfc8272", "micropython", "arduino"])
def test_on_a_serial_line_a_message_cut_short_anywhere_costs_only_itself(dialect):
    first, broken, last = (in_dialect(dialect, PAIR, b"abcde" * 3, n)[1] for n in (1, 2, 3))
    for length in range(1, len(broken)):
        assert frames("serial", [first, broken[:length], last]) == [first, last]


@pytest.mark.parametrize("timestamp", [None, 5])
def test_a_dtpdia_packet_cut_short_anywhere_costs_only_itself(timestamp):
    first, broken, last = (dtpdia(1, struct.pack(">i", n), timestamp=timestamp) for n in (1, 2, 3))
    for length in range(1, len(broken)):
        assert frames("dtpdia", [first, broken[:length], last]) == [first, last]


@pytest.mark.parametrize(
    "noise",
    [
        b"rst:0x1 (POWERON_RESET),boot:0x13\r\n",
        b"\xff" * 9,
        bytes(7),
        bytes(range(256)),
        b"\x08\xff\1",
    ],
)
@pytest.mark.parametrize("dialect", DIALECTS)
def test_on_a_serial_line_the_next_message_is_found_after_noise(noise, dialect):
    announcement, one = in_dialect(dialect, PAIR, b"abcde")
    two = in_dialect(dialect, PAIR, b"fghij", 2)[1]
    assert frames("serial", [noise, announcement, one, noise, one, two]) == [
        announcement,
        one,
        one,
        two,
    ]


def test_a_pause_in_mid_message_loses_nothing():
    framer = FRAMERS["serial"]()
    assert framer.feed(template()[:7]) + framer.pause() + framer.feed(
        template()[7:]
    ) + framer.pause() == [template()]


@pytest.mark.parametrize(
    ("stream", "reason"),
    [(data(1) + b"\x08\1rest", "wrong_length"), (b"\0\x0a\0\x18" + b"\x6b" * 20, "not_tinyipfix")],
)
def test_a_tcp_stream_that_has_lost_its_framing_says_why(stream, reason):
    framer = FRAMERS["tcp"]()
    framer.feed(stream)
    assert framer.lost.reason == reason


def test_line_ends_between_messages_swallow_none_of_them():
    """0a 00 reads as the header of 512 octets, which here would end just where a message starts."""
    messages = [in_dialect("micropython", PAIR, b"abcde" * 5, n)[1] for n in range(50)]
    assert frames("serial", [message + b"\r\n" for message in messages]) == messages


@pytest.mark.parametrize("between", [b"\r\n", b"\x08\3\1"])
def test_bare_data_is_found_by_a_layout_that_is_known_ahead(between):
    framer = tinyipfix_framing.framer("tinyos", True, [Layout.of(PAIR)])
    reading = in_dialect("tinyos", PAIR, b"abcde")[1]
    assert (framer.feed((reading + between) * 20) + framer.finish()).count(reading) == 20


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_counter_that_never_moves_has_no_next_number_to_make_a_stump(dialect):
    def sent(record, number=1):
        return in_dialect(dialect, [(32473, 1, 6)], record, number)

    inner = sent(bytes(6), 2)[1]
    stream = [sent(b"")[0], *(sent(r)[1] for r in (b"abcdef", b"ghijkl", inner[:6], b"mnopqr"))]
    whole = in_dialect(dialect, [(32473, 1, 6)], inner.rjust(12, b"\1"))[1]
    stream += [whole, stream[1], stream[2]]
    assert frames("serial", [b"".join(stream)]) == stream
