import struct

import pytest

from tests.support.core import Core
from tests.support.messages import COUNT, in_dialect, message, specifiers, tiny_set


def run(events, dialect="tinyos", wide=False, after=1000):
    """A number is a data message; a string is a template message with that number."""
    core = Core()
    for index, event in enumerate(events):
        announcement, data = in_dialect(dialect, COUNT, index.to_bytes(4))
        octets = announcement if isinstance(event, str) else data
        core.send(message(octets[0] >> 2, int(event), octets[3:], wide=wide), after=after)
    return core


def counts(core):
    counter = core.meter().counter
    return (
        (counter.lost, counter.reordered, counter.duplicated, counter.rebooted)
        if counter.has_moved
        else "unknown"
    )


def contiki(numbers):
    return [event for n in numbers for event in (["255", n] if n % 5 == 0 else [n])]


HABITS = {
    "all messages counted": (["0", 1, 2, "3", 4, 5], "tinyos", (0, 0, 0, 0)),
    "all counted, one lost": (["0", 1, 2, "3", 5], "tinyos", (1, 0, 0, 0)),
    "all counted, across the wrap": (["253", 254, "255", 0, 1, 2], "tinyos", (0, 0, 0, 0)),
    "all counted, template late": (["0", 1, 2, 4, "3", 5], "tinyos", (0, 1, 0, 0)),
    "contiki": (contiki(range(1, 600)), "tinyos", (0, 0, 0, 0)),
    "contiki loses 255": (["255", 253, "255", 254, "255", 0, 1], "tinyos", (1, 0, 0, 0)),
    "netflow_contiki": (["1", 1, 1, 1, 1], "tinyos", "unknown"),
    "micropython": (["0", 1, 2, "3", 4], "micropython", (0, 0, 0, 0)),
    "arduino": (["0", 0, 1, "2", 2, 3], "arduino", (0, 0, 0, 0)),
    "arduino loses one after a template": (["0", 0, 1, "2", 3], "arduino", (1, 0, 0, 0)),
    "data only, learnt": (["0", 0, 1, "2", 2, "3", 4], "rfc8272", (1, 0, 0, 0)),
    "loss across the wrap": (["0", 250, 251, 3, 4], "rfc8272", (7, 0, 0, 0)),
    "a long outage": (["0", 10, 11, 200, 201], "rfc8272", (188, 0, 0, 0)),
    "reordered": (["0", 1, 2, 4, 3, 5], "rfc8272", (0, 1, 0, 0)),
    "reordered across the wrap": (["0", 253, 254, 0, 255, 1], "rfc8272", (0, 1, 0, 0)),
    "reordered at the start": (["0", 2, 1, 3], "rfc8272", (0, 1, 0, 0)),
    "reordered far": (["0", 1, 3, 4, 5, 6, 7, 2, 8], "rfc8272", (0, 1, 0, 0)),
    "a late copy": (["0", 40, 41, 42, 41, 43], "rfc8272", (0, 0, 1, 0)),
    "reboot": (["0", *range(1, 60), "0", 1, 2], "rfc8272", (0, 0, 0, 1)),
    "reboot without a template": (["0", *range(1, 9), 1, 2], "rfc8272", (0, 0, 0, 1)),
    "early reboot": (["0", 1, 2, 3, "0", 1, 2], "rfc8272", (0, 0, 0, 1)),
    "reboot from a high count": (["0", 199, 200, 0, 1], "rfc8272", (0, 0, 0, 1)),
    "reboot just before the wrap": (["0", *range(1, 251), "0", 1, 2], "arduino", (0, 0, 0, 1)),
}


@pytest.mark.parametrize(("events", "dialect", "expected"), HABITS.values(), ids=HABITS)
def test_lost_reordered_duplicated_and_rebooted(events, dialect, expected):
    assert counts(run(events, dialect)) == expected


def test_a_16_bit_counter_wraps_and_reboots():
    assert counts(run(["65535", 65533, 65534, 65535, 0, 300, 301, 1], wide=True)) == (299, 0, 0, 1)


def test_the_counter_is_unwrapped_and_a_late_message_keeps_its_number():
    core = run(["0", 254, 255, 1, 0, 2])
    assert [each.counter for each in core.data_sets] == [254, 255, 257, 256, 258]


def test_a_repeated_frame_counts_as_duplicated():
    announcement = message(1, 0, tiny_set(2, b"\x80\1" + specifiers(COUNT)))
    frames = [message(2, n, tiny_set(128, struct.pack("!I", n))) for n in (1, 2, 2, 3)]
    assert counts(Core().send(announcement, *frames)) == (0, 0, 1, 0)


def test_templates_with_the_short_header_among_wide_data_are_no_loss():
    announcement, reading = in_dialect("rfc8272", COUNT, bytes(4))
    messages = [
        message(2, n, reading[3:], wide=True) if n % 10 else message(1, n, announcement[3:])
        for n in range(600)
    ]
    assert counts(Core().send(*messages)) == (0, 0, 0, 0)
