import struct

import pytest

from tests.support.core import Core
from tests.support.messages import COUNT, data, in_dialect, message, specifiers, template, tiny_set


def run(events, dialect="tinyos", wide=False, after=1000):
    """A number is a data message; a string is a template message with that number."""
    core = Core()
    for index, event in enumerate(events):
        announcement, reading = in_dialect(dialect, COUNT, index.to_bytes(4))
        octets = announcement if isinstance(event, str) else reading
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


def filled(sequence, records):
    return data(sequence, bytes(4 * records))


def test_a_counter_that_counts_records_loses_nothing_and_is_unwrapped():
    core = Core().send(template(), *(filled(20 * n, 20) for n in range(70)), after=1000)
    assert counts(core) == (0, 0, 0, 0)
    assert [each.counter for each in core.data_sets] == list(range(0, 1400, 20))


@pytest.mark.parametrize("stands_after", [False, True])
@pytest.mark.parametrize("template_at", [0, 40])
def test_it_may_count_messages_of_any_size_even_before_its_template(stands_after, template_at):
    sizes = [3, 7, 1, 1, 30, 2] * 10
    numbers = [sum(sizes[: n + stands_after]) for n in range(len(sizes))]
    messages = list(map(filled, numbers, sizes))
    messages.insert(template_at, template(sequence=numbers[template_at]))
    core = Core().send(*messages, after=1000)
    assert counts(core) == (0, 0, 0, 0)
    assert [each.counter for each in core.data_sets] == numbers


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        ([0, 20, 40, 100, 120], (2, 0, 0, 0)),
        ([0, 20, 60, 40, 80], (0, 1, 0, 0)),
        ([0, 20, 40, 60, 40, 80], (0, 0, 1, 0)),
        ([0, 20, 40, 60, 80, 0, 20], (0, 0, 0, 1)),
        ([1, 2, 3, 23, 24], (19, 0, 0, 0)),
        ([0, 40, 60, 80], (1, 0, 0, 0)),
        ([0, 20, 40, 41, 42], (38, 0, 0, 0)),
        ([*range(5, 200, 20), 186, 206, 226], (1, 0, 0, 0)),
    ],
)
def test_its_faults_are_counted_in_messages(numbers, expected):
    core = Core().send(template(), *(filled(n, 20) for n in numbers), after=3000)
    assert counts(core) == expected


@pytest.mark.parametrize(
    ("bundles", "expected"),
    [
        ([[1], [2], [3, 4], [3, 4], [5]], [1, 2, 3, 4, 5]),
        ([[1, 2], [1, 2], [1, 2], [3, 4]], [1, 2, 3, 4]),
        ([[1, 2, 3], [2, 3, 4], [3, 4, 5], [4]], [1, 2, 3, 4, 5]),
    ],
)
def test_a_repeated_bundle_is_not_forwarded_again(bundles, expected):
    core = Core().send(template(), *(b"".join(map(data, each)) for each in bundles))
    assert core.numbers == expected


def test_bundles_of_a_constant_value_that_wrap_the_counter_are_no_copies():
    bundles = (b"".join(filled(n, 1) for n in range(at, at + 200)) for at in range(0, 1000, 200))
    assert len(Core().send(template(), *bundles).records) == 1000


def test_a_bundle_that_comes_again_later_is_read_whole():
    """As from a mote that boots at each wake, and measures the same."""
    bundle = data(1) + data(2) + template(sequence=3) + data(4) + data(5)
    core = Core().send(template(), bundle).send(bundle, after=3000).send(bundle, port=2)
    assert (core.ledger.forwarded, core.ledger.duplicate) == (12, 0)
