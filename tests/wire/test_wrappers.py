"""A serial line that speaks SLIP, PPP, TinyOS's frames or XBee's API mode."""

import os

import pytest

from mediator.model.template import Layout
from mediator.wire.dtpdia import framing as dtpdia_framing
from mediator.wire.tinyipfix import framing as tinyipfix_framing
from tests.support.lines import (
    FIELDS,
    WRAPPERS,
    announcement,
    messages_of,
    one_at_a_time,
    reading,
    run,
    slip,
)
from tests.support.messages import hexadecimal
from tests.support.tools import SHARED, wait_for

SILENCE = b""
KINDS = ["tinyos", "micropython", "dtpdia"]
RECORDS = (b"\x09\xc0\x11\x7e", b"\1\2\3\4", b"\1\2\3\xdb", b"\1\2\3\x7d")
"""Each wrapper escapes some of these."""


def stored(kind):
    if kind == "dtpdia":
        return dtpdia_framing.framer(None, True)
    return tinyipfix_framing.framer(None, True, [Layout.of(FIELDS)], kind)


def named(frames):
    return {str(f) for f in frames if getattr(f, "reason", "") == "foreign_framing"}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapper_is_named_nothing_is_read_and_plain_messages_are_read_again(wrapper, kind):
    name, wrap = WRAPPERS[wrapper]
    messages = announcement(kind) + [reading(kind, n, each) for n, each in enumerate(RECORDS, 1)]
    stream, framer = b"".join(map(wrap, messages)), stored(kind)
    for parts in ([stream], [x for octet in one_at_a_time(stream) for x in (octet, SILENCE)]):
        for _ in ("at the start", "after plain messages"):
            frames = run(framer, [*parts, SILENCE])
            (cause,) = named(frames)
            assert name in cause and not messages_of(frames)
            assert sum(not frame.is_text for frame in frames) >= len(messages)
            for plain in messages:
                assert messages_of(run(framer, [plain, SILENCE])) == [plain]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_line_that_is_opened_inside_a_frame_gives_no_wrong_value(wrapper, kind):
    name, wrap = WRAPPERS[wrapper]
    later = [wrap(reading(kind, n, RECORDS[0])) for n in (2, 3)]
    for records in RECORDS:
        frame = wrap(first := reading(kind, 1, records))
        for start in range(max(1, len(frame) - 45), len(frame)):
            framer = stored(kind)
            parts = [*one_at_a_time(frame[start:]), SILENCE, later[0], SILENCE, later[1], SILENCE]
            frames = run(framer, parts)
            assert messages_of(frames + framer.finish()) in ([], [first]), frame[start:].hex()
            assert [name in cause for cause in named(frames)] == [True], frame[start:].hex()


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_the_first_plain_message_is_read_at_once_even_if_it_holds_flags_and_escapes(wrapper):
    plain = reading("tinyos", 9, b"\xdb\xdc\xc0\x7e")
    parts = [WRAPPERS[wrapper][1](plain), SILENCE, plain, SILENCE]
    assert messages_of(run(stored("tinyos"), parts)) == [plain]


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_line_that_is_switched_inside_a_frame_recovers(wrapper):
    frame = WRAPPERS[wrapper][1](reading("micropython", 1, b"\xee" * 4))
    plain = [reading("micropython", n, n.to_bytes(4)) for n in range(2, 12)]
    for length in range(1, len(frame)):
        parts = [frame, frame[:length], *(x for each in plain for x in (SILENCE, each)), SILENCE]
        assert messages_of(run(stored("micropython"), parts))[-9:] == plain[1:], length


@pytest.mark.parametrize(
    ("frame", "name"),
    [
        (slip(b"?P"), "tunslip6"),
        (slip(b"\rRPL-Border router started\n"), "tunslip6"),
        (hexadecimal("7e 0002 8a00 75"), "AP=0"),
        (hexadecimal("7eff7d23c0217d217d217d207d24d1b57e"), "pppd"),
    ],
)
def test_a_device_that_only_waits_for_its_host_is_named_too(frame, name):
    (cause,) = named(run(stored("tinyos"), [frame, SILENCE, frame, SILENCE]))
    assert name in cause


def test_a_border_router_gives_no_reading_wherever_its_capture_is_opened():
    capture = SHARED / "captures" / "contiki-slip.bin"
    data = hexadecimal("0811 06 18c0 05dc 0078 099a 000000c8 0002")
    streams = [WRAPPERS["slip"][1](data) * 3, *([capture.read_bytes()] if capture.exists() else [])]
    for stream in streams:
        for start in range(len(stream) - 70):
            framer = tinyipfix_framing.framer("tinyos", True, [Layout.of([(1, 1, 14)])])
            frames = framer.feed(stream[start:]) + framer.finish()
            assert named(frames) and not messages_of(frames), start


@pytest.mark.slow
def test_the_daemon_names_the_wrapper_degrades_and_recovers(start, collector):
    master, device = os.openpty()
    path = os.ttyname(device)
    meter = {"match": path, "dialect": "tinyos", "templates": {256: ["(32473/1)[4]"]}}
    daemon = start(collector, listeners=[{"url": f"serial://{path}"}], meters=[meter])
    for octet in one_at_a_time((WRAPPERS["slip"][1](reading("tinyos", 1, RECORDS[0])) * 3)[30:]):
        os.write(master, octet)
    wait_for(lambda: "tunslip6" in daemon.problems())
    os.write(master, reading("tinyos", 2, b"\0\0\xc0\x7e"))
    assert [record.number for record in collector.wait(1)] == [0xC07E]
    (line,) = [each for each in daemon.log("dropped") if each["reason"] == "foreign_framing"]
    assert "SLIP" in line["cause"]
    daemon.stop()
    os.close(master)
    os.close(device)
