"""Serial lines with parity. A pseudo-terminal has no parity errors, so the tests write the marks."""

import json
import os
import struct
import termios
import time
import tty

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mediator.core.protocols import PROTOCOLS
from mediator.listeners.parity import Marks
from tests.support.lines import KINDS, WRAPPERS, announcement, messages_of, reading
from tests.support.tools import wait_for


def marked(octets, damaged=()):
    """What Linux gives under PARMRK, by termios(3)."""
    return b"".join(
        b"\xff\0" + bytes([octet]) if at in damaged else bytes([octet]) * (1 + (octet == 0xFF))
        for at, octet in enumerate(octets)
    )


def damage(message, at, octet):
    return marked(message[:at] + bytes([octet]) + message[at + 1 :], [at])


def frames_of(kind, reads):
    protocol = PROTOCOLS["dtpdia" if kind == "dtpdia" else "tinyipfix"]
    framer, marks, frames = protocol.framer(None, True, (), None), Marks(), []
    for read in reads:
        octets, damaged = marks.remove(read)
        framer.expect_flaws(damaged)
        frames += framer.feed(octets)
    return frames + framer.pause() + framer.finish()


@given(
    st.lists(st.tuples(st.sampled_from(b"\0\xff\n1"), st.booleans()), max_size=12),
    st.integers(1, 5),
)
def test_marks_are_taken_out_wherever_a_read_ends(line, size):
    octets = bytes(octet for octet, _ in line)
    damaged = [at for at, (_, is_damaged) in enumerate(line) if is_damaged]
    read, marks, found, offsets = marked(octets, damaged), Marks(), b"", []
    for at in range(0, len(read), size):
        part, own = marks.remove(read[at : at + size])
        offsets += [len(found) + each for each in own]
        found += part
    assert (found, offsets) == (octets, damaged)


@pytest.mark.parametrize("kind", KINDS)
def test_any_damaged_octet_costs_its_own_message_and_no_other(kind):
    records = [b"\xff\0\xff" + bytes([n]) for n in range(1, 6)]
    messages = announcement(kind) + [reading(kind, n, r) for n, r in enumerate(records, 1)]
    before, victim, after = messages[:2], messages[2], messages[3:]
    for at, sent in enumerate(victim):
        for octet in {0, 0xFF, sent, 2 * len(victim), *(sent ^ 1 << bit for bit in range(8))}:
            line = marked(b"".join(before)) + damage(victim, at, octet) + marked(b"".join(after))
            for reads in ([line], [bytes([each]) for each in line]):
                frames = frames_of(kind, reads)
                assert messages_of(frames) == before + after, (at, octet)
                assert sum(not (isinstance(each, bytes) or each.is_text) for each in frames) == 1


def test_a_damaged_octet_amid_text_is_a_loss():
    start = b"".join([*announcement("rfc8272"), reading("rfc8272", 1, bytes(4))])
    frames = frames_of("rfc8272", [start, damage(b"booting the board now\r\n", 15, ord("x"))])
    assert (frames[-1].reason, frames[-1].is_text) == ("wrong_parity", False)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_damaged_message_in_another_protocols_frame_gives_no_reading(wrapper):
    wrap = WRAPPERS[wrapper][1]
    first, victim, last = (wrap(reading("rfc8272", n, b"wxyz")) for n in (1, 2, 3))
    for at, sent in enumerate(victim):
        line = marked(first) + damage(victim, at, sent ^ 1) + marked(last)
        assert not messages_of(frames_of("rfc8272", [line])), at


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rfc8272", "tinyos", "dtpdia"])
def test_the_daemon_has_parity_checked_and_drops_only_what_fails(start, collector, kind):
    master, slave = os.openpty()
    tty.setraw(slave)
    settings = termios.tcgetattr(slave)
    settings[0] |= termios.IGNPAR  # as another program may have left it
    termios.tcsetattr(slave, termios.TCSANOW, settings)
    listener = {"url": f"serial://{os.ttyname(slave)}?parity=even"}
    listener |= {"protocol": "dtpdia"} if kind == "dtpdia" else {}
    daemon = start({"url": collector, "format": "json"}, listener=listener)
    settings, wanted = termios.tcgetattr(slave), termios.INPCK | termios.PARMRK
    assert settings[0] & (wanted | termios.IGNPAR | termios.ISTRIP) == wanted
    values = [b"\0\xff\0" + bytes([n]) for n in (0xFF, 2, 3, 4)]
    one, two, three, four = (reading(kind, n, each) for n, each in enumerate(values, 1))
    os.write(master, b"".join([*announcement(kind), one]))  # The kernel doubles each 0xff.
    wait_for(lambda: collector.octets.count(b"\n") == 1)

    settings[0] &= ~termios.PARMRK
    termios.tcsetattr(slave, termios.TCSANOW, settings)
    for octet in marked(two) + damage(three, len(three) - 1, 7) + marked(four):
        os.write(master, bytes([octet]))
        time.sleep(0.003)
    wait_for(lambda: collector.octets.count(b"\n") == 3)
    fields = [json.loads(line)["fields"] for line in collector.octets.splitlines()]
    del values[2]
    if kind == "dtpdia":
        expected = [struct.unpack("!i", each)[0] / 10 for each in values]
        assert [each["value"] for each in fields] == expected
    else:
        assert [each["32473/1"] for each in fields] == [each.hex() for each in values]
    assert daemon.status()["messages"]["dropped"] == {"wrong_parity": 1}
    assert "wrong_parity" in daemon.problems()
    daemon.stop()
    os.close(master)
    os.close(slave)
