"""What is sound is delivered, and nothing is read from the inside of what is damaged."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.model.template import Layout
from mediator.wire.dtpdia import framing as dtpdia_framing
from mediator.wire.tinyipfix import framing as tinyipfix_framing
from tests.support.core import Core
from tests.support.lines import (
    FIELDS,
    KINDS,
    WRAPPERS,
    announcement,
    messages_of,
    one_at_a_time,
    reading,
    run,
)
from tests.support.messages import DIALECTS, dtpdia, hexadecimal, message, template, tiny_set
from tests.support.strategies import cuts, pieces

SILENCE = b""
BOOT = b"ets Jun  8 2016 00:22:57\r\n\r\nrst:0x1 (POWERON_RESET)\r\n"


def serial(kind, layouts=()):
    module = dtpdia_framing if kind == "dtpdia" else tinyipfix_framing
    return module.framer(None, True, layouts, kind if layouts else None)


def counter(kind, number):
    return reading(kind, number, number.to_bytes(4))


def words(octets):
    """Whole records, with these octets at their end. The filling is no message's next number."""
    return octets[-48:].rjust(max(4, -(-len(octets[-48:]) // 4) * 4), b"\x11")


def disguises(kind):
    """Records that look like anything but the message with the next number: see below."""
    inner = st.builds(
        reading, st.just(kind), st.integers(200, 230), st.binary(min_size=4, max_size=4)
    )
    parts = st.one_of(
        inner,
        st.builds(lambda whole, length: whole[:length], inner, st.integers(1, 8)),
        st.sampled_from(
            [*announcement(kind), b"IT", b"I", b"\r\n", b"\x80\x06", bytes(3), b"text"]
        ),
        st.sampled_from([b"\xc0", b"\x7e", b"\xdb\xdc", b"\x7d\x5e", b"\xc0?P\xc0"]),
        st.builds(
            lambda name, m: WRAPPERS[name][1](m), st.sampled_from(["xbee 2", "tinyos"]), inner
        ),
        st.binary(max_size=3),
    )
    return st.lists(parts, min_size=1, max_size=3).map(b"".join).map(words)


@st.composite
def sound_lines(draw, kinds=KINDS):
    """Up to three boards, each with its own Sequence Numbers."""
    kind, numbers = draw(st.sampled_from(kinds)), [40, 90, 140]
    messages = announcement(kind)
    for board, records in draw(st.lists(st.tuples(st.integers(0, 2), disguises(kind)), max_size=6)):
        numbers[board] += 1
        messages.append(reading(kind, numbers[board], records))
    return kind, messages


def with_silences(parts, pattern):
    return [
        x for n, part in enumerate(parts) for x in (part, SILENCE)[: 1 + (pattern >> n % 8 & 1)]
    ]


@pytest.mark.slow
@given(sound_lines(), cuts | st.just(range(400)), st.integers(0, 255) | st.just(255))
def test_without_noise_every_message_is_delivered_by_the_next_silence(line, cuts, pattern):
    kind, messages = line
    if kind == "dtpdia":  # a first packet that may be in a wrapper waits: see test_wrappers.py
        messages = [counter(kind, 1), *messages]
    parts = with_silences(pieces(b"".join(messages), cuts), pattern)
    assert run(serial(kind), [*parts, SILENCE]) == messages


@pytest.mark.slow
@given(sound_lines(DIALECTS), st.booleans(), cuts, st.integers(0, 255))
def test_so_is_data_whose_template_is_stored_or_yet_to_come(line, is_stored, cuts, pattern):
    kind, (_, *messages) = line
    framer = serial(kind, [Layout.of(FIELDS)] if is_stored else ())
    parts = with_silences(pieces(b"".join(messages), cuts), pattern)
    assert run(framer, parts) + framer.finish() == messages


@pytest.mark.slow
@given(sound_lines(["dtpdia"]), cuts | st.just(range(400)), st.integers(0, 255) | st.just(255))
def test_so_is_every_dtpdia_packet_on_tcp_and_in_one_datagram(line, cuts, pattern):
    stream = b"".join(packets := line[1])
    parts = with_silences(pieces(stream, cuts), pattern)
    assert run(dtpdia_framing.framer(None, False), [*parts, SILENCE]) == packets
    assert dtpdia_framing.split_datagram(stream) == packets


def test_a_record_that_ends_like_a_message_is_read():
    parts = [hexadecimal("040f00020c80018001000400007ed9"), hexadecimal("800a0201800600008002")]
    assert Core().send(*run(serial("rfc8272"), [*parts, SILENCE])).numbers == [0x8002]


@pytest.mark.parametrize(
    "unusual",
    [
        message(2, 1, tiny_set(128, b"abcd") + bytes(3)),
        message(2, 1, tiny_set(128, b"abcd") + tiny_set(3, b"ab") + tiny_set(129, b"\x08\3\1")),
        message(15, 1, tiny_set(128, b"\x08\x09\x63\x80\x06abcd..." * 20) * 3, 128, wide=True),
        message(2, 1, b""),
    ],
)
def test_padding_several_sets_and_long_headers_are_sound_too(unusual):
    messages = [template(), counter("rfc8272", 0), unusual, counter("rfc8272", 2)]
    parts = with_silences(one_at_a_time(b"".join(messages)), 255)
    assert run(serial("rfc8272"), parts) == messages


@pytest.mark.parametrize("kind", DIALECTS)
class TestRecordsThatEndInTheNextMessage:
    """The same octets are a stump and the message after it."""

    def start(self, kind):
        framer, before = serial(kind), [*announcement(kind), counter(kind, 1)]
        outer = reading(kind, 2, words(counter(kind, 3)))
        assert run(framer, [*before, outer, SILENCE]) == before
        return framer, outer

    def test_are_delivered_when_the_real_next_one_comes(self, kind):
        framer, outer = self.start(kind)
        assert run(framer, [counter(kind, 3), SILENCE]) == [outer, counter(kind, 3)]

    def test_are_a_stump_if_the_numbers_go_on_from_there(self, kind):
        error, *rest = run(self.start(kind)[0], [counter(kind, 4), SILENCE])
        assert (error.reason, rest) == ("short_message", [counter(kind, 3), counter(kind, 4)])

    def test_are_a_counted_loss_if_nothing_tells(self, kind):
        (error,) = self.start(kind)[0].finish()
        assert (error.reason, error.is_text) == ("short_message", False)


def around(kind, middle, *, is_quiet, after=range(4, 12)):
    """What a line gives for `middle` as message 3, and the sound messages around it."""
    before = [*announcement(kind), counter(kind, 1), counter(kind, 2)]
    after = [counter(kind, number) for number in after]
    framer = serial(kind)
    frames = run(framer, with_silences([*before, *middle, *after], 255 * is_quiet))
    return frames + framer.finish(), before + after


@pytest.mark.parametrize("is_quiet", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_nothing_is_read_from_inside_a_message_with_a_damaged_header(kind, is_quiet):
    places = {"dtpdia": (0, 1, 2, 6, -1), "tinyos": (0, 1)}.get(kind, (0, 1, 3, 4))
    for number, tail in ((99, b""), (99, b"\1\1\1"), (3, b""), (4, b""), (4, b"\1\1\1")):
        inner = reading(kind, number, b"\xba\xd0\xba\xd0")
        outer = reading(kind, 3, words(b"\1" * 4 + inner + tail))
        for at in places:
            for flip in (0x01, 0x02, 0x10, 0x20, 0xFF):
                damaged = bytearray(outer)
                damaged[at] ^= flip
                frames, sound = around(kind, [bytes(damaged)], is_quiet=is_quiet)
                assert [m for m in messages_of(frames) if m != damaged] == sound, damaged.hex()
                assert damaged in frames or not all(getattr(f, "is_text", True) for f in frames)


@pytest.mark.parametrize("inner", [dtpdia(1, b"\0\0\0\7"), dtpdia(1, b"\0\0\0\7", timestamp=5)])
@pytest.mark.parametrize("kind", [1, 14])
def test_nor_from_a_dtpdia_packet_with_a_wrong_checksum(kind, inner):
    outer, good = dtpdia(kind, b"text" + inner)[:-1] + b"\xee", counter("dtpdia", 1)
    for stream in (outer, outer + good, good + outer + outer + good):
        parts = with_silences(one_at_a_time(stream), 255)
        on_tcp = run(dtpdia_framing.framer(None, False), parts)
        for frames in (on_tcp, dtpdia_framing.split_datagram(stream)):
            assert messages_of(frames) == [good] * stream.count(good)
            assert {f.reason for f in frames if f != good} == {"wrong_checksum"}


@pytest.mark.parametrize("is_quiet", [False, True])
@pytest.mark.parametrize("kind", DIALECTS)
def test_a_long_message_cut_short_anywhere_costs_only_itself(kind, is_quiet):
    whole = reading(kind, 3, b"\xee" * 40)
    for length in range(1, len(whole)):
        frames, sound = around(kind, [whole[:length]], is_quiet=is_quiet)
        assert (messages_of(frames), len(frames)) == (sound, len(sound) + 1), length


@pytest.mark.parametrize("is_quiet", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_boot_message_does_not_fill_a_stump(kind, is_quiet):
    whole = reading(kind, 3, b"\xee" * 4)
    for length in range(len(whole) - 4, len(whole)):
        frames, sound = around(kind, [whole[:length], BOOT], is_quiet=is_quiet)
        assert messages_of(frames) == sound


@pytest.mark.parametrize("kind", KINDS)
def test_damage_after_a_line_of_text_is_still_a_loss(kind):
    frames, _ = around(kind, [b"ready\r\n\xfe\xfe" + counter(kind, 3)[2:]], is_quiet=False)
    assert [frame.is_text for frame in frames if not isinstance(frame, bytes)] == [True, False]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "junk", [b"\x08", b"\x0b\xff", b"\xc0", b"\x7e\xff", b"IT \1\2\3\x1f", b"\n"]
)
@pytest.mark.slow
def test_the_work_grows_with_the_input_and_the_buffer_does_not(kind, junk):
    def looks(length):
        framer, count = serial(kind, [Layout.of(FIELDS)]), 0
        look = framer.look

        def counting(at):
            nonlocal count
            count += 1
            return look(at)

        framer.look = counting
        framer.feed(junk * (length // len(junk)))
        assert len(framer.buffer) < 6000
        return count

    short, middle, long = map(looks, (3500, 7000, 10500))
    assert long - middle < 1.2 * (middle - short) < 100 * 3500
