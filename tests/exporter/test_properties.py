"""The two exporters against each other, against the RFC's rules, and against the mediator."""

import importlib.util
import sys
from typing import NamedTuple
from unittest import mock

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mediator.core.fleet import Fleet
from mediator.core.intake import Policy
from mediator.core.tinyipfix.intake import TinyIpfixIntake
from tests.support.tools import ROOT, output_of

pytestmark = pytest.mark.needs("cc")

HERE, C, PYTHON = ROOT / "tests/exporter", ROOT / "firmware/c", ROOT / "firmware/micropython"
FLUSH = 0, -1, b""


class Case(NamedTuple):
    size: int
    repeat: int
    wide: bool
    templates: list
    """Each is an ID and its fields."""
    steps: list

    @property
    def text(self):
        numbers = [self.size, self.repeat, int(self.wide), len(self.templates)]
        for number, fields in self.templates:
            numbers += [number, len(fields), *(part for field in fields for part in field)]
        for fails, index, record in self.steps:
            numbers += [fails, index, len(record), *record]
        return " ".join(map(str, numbers))


def mostly(usual, rare):
    return st.integers(0, 7).flatmap(lambda n: rare if n == 7 else usual)


FIELD = st.tuples(
    st.sampled_from([0, 1, 32473, 2**32 - 1]),
    st.sampled_from([0, 2, 0x200, 0x7FFF]) | st.integers(0, 0x7FFF),
    mostly(st.integers(1, 8), st.sampled_from([84, 126, 127, 252, 253, 254])),
)
FIELDS = mostly(st.lists(FIELD, min_size=1, max_size=4), st.lists(FIELD, min_size=28, max_size=66))


@st.composite
def cases(draw):
    ids = st.lists(st.just(128) | st.integers(128, 255), min_size=1, max_size=3, unique=True)
    templates = [(number, draw(FIELDS)) for number in draw(ids)]
    noise, steps = draw(st.randoms(use_true_random=True)), []
    for _ in range(draw(st.integers(1, 6))):
        index = draw(st.integers(0, len(templates) - 1))
        length = sum(length for *_, length in templates[index][1])
        octets, fails = draw(st.sampled_from([range(256), [0], [0, 2, 128]])), draw(st.booleans())
        for _ in range(draw(st.sampled_from([1, 2, 7, 40, 300])) if length < 300 else 1):
            record = bytes(noise.choices(octets, k=length))
            steps.append((noise.randrange(8) if fails else 0, index, record))
        steps += [(draw(st.integers(0, 1)), -1, b"")] * draw(st.booleans())
    size = draw(st.integers(0, 110) | st.integers(250, 270) | st.sampled_from([520, 1023, 70_000]))
    return Case(size, draw(st.integers(0, 4)), draw(st.booleans()), templates, [*steps, FLUSH])


EVERY_ID = Case(
    20,
    1,
    False,
    [(n, [(1, n, 1)]) for n in range(128, 256)],
    [*((0, n, b"x") for n in range(128)), FLUSH],
)


@pytest.fixture(scope="module")
def in_c(tmp_path_factory):
    program = tmp_path_factory.mktemp("exporter") / "driver"
    sanitizers = "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"
    output_of(
        "cc", "-std=c99", *sanitizers, "-I", C, HERE / "driver.c", C / "tinyipfix.c", "-o", program
    )
    return lambda case: output_of(program, input=case.text).splitlines()


@pytest.fixture(scope="module")
def in_python():
    spec = importlib.util.spec_from_file_location("driver", HERE / "driver.py")
    with mock.patch.object(sys, "path", [str(PYTHON), *sys.path]):
        spec.loader.exec_module(driver := importlib.util.module_from_spec(spec))
    return lambda case: driver.drive(case.text, (lines := []).append) or lines


def fits(case, number, fields):
    header, most = 3 + case.wide, min(case.size, 1023)
    announced = 4 + sum(8 if pen else 4 for pen, *_ in fields)
    data = 2 + sum(length for *_, length in fields)
    return max(announced, data) <= 255 and header + max(announced, data + (number > 128)) <= most


def check_messages(case, messages):
    """The frame's size (section 4), the header (6.1) and the templates' turns (8.2)."""
    uses = {}
    for sequence, message in enumerate(messages):
        assert len(message) == int.from_bytes(message[:2]) & 1023 <= case.size
        assert int.from_bytes(message[2 : 3 + case.wide]) == sequence % 256 ** (1 + case.wide)
        body = message[3 + case.wide + (message[0] >> 7) :]
        if body[0] == 2:
            assert body[2] not in uses or uses[body[2]] == case.repeat != 0
            uses[body[2]] = 0
        else:
            uses[body[0]] += 1
            assert uses[body[0]] <= case.repeat or not case.repeat


def read_back(messages):
    fleet = Fleet()
    TinyIpfixIntake(fleet, Policy(), lambda _: ("10.0.0.1", 1)).receive(
        [0] * len(messages), messages, 0
    )
    assert fleet.ledger.forwarded + fleet.ledger.template == len(messages)
    for meter in fleet.meters.values():
        assert (meter.templates.dialect, meter.counter.lost) == ("rfc8272", 0)
    return [
        (template_id - 128, list(layout.fields), record)
        for batch in fleet.take_changes().batches
        for _, _, template_id, layout, _, records, _, _ in batch.data_sets
        for record in layout.split(records)
    ]


@given(cases())
@example(EVERY_ID)
def test_both_give_the_same_octets_and_the_mediator_reads_what_was_put_in(in_c, in_python, case):
    lines = in_c(case)
    assert lines == in_python(case)
    results = [int(line[2:]) for line in lines if line.startswith("=")]
    taken = []
    for (fails, index, record), result in zip(case.steps, results, strict=True):
        if index >= 0 and not fits(case, *case.templates[index]):
            assert result == -2
        else:
            assert result == 0 or (fails and result == -3)
            taken += [(*case.templates[index], record)] if index >= 0 and not result else []
    messages = [bytes.fromhex(line) for line in lines if not line.startswith("=")]
    check_messages(case, messages)
    assert read_back(messages) == taken


@pytest.mark.needs("micropython")
@given(cases())
@example(EVERY_ID)
def test_micropython_gives_the_octets_of_cpython(in_python, case):
    path = "env", f"MICROPYPATH={PYTHON}"
    said = output_of(
        *path, "micropython", "-X", "heapsize=64M", HERE / "driver.py", input=case.text
    )
    assert said.splitlines() == in_python(case)


@pytest.mark.parametrize(
    ("size", "length", "count", "sent"),
    [
        (102, 8, 12, 101),
        (260, 1, 253, 258),
        (261, 1, 254, 261),
        (2000, 100, 10, 1013),
        (1023, 253, 4, 1023),
    ],
)
def test_a_message_leaves_as_soon_as_no_further_record_fits(
    in_c, in_python, size, length, count, sent
):
    case = Case(size, 0, False, [(128, [(0, 1, length)])], [(0, 0, bytes(length))] * count)
    *_, last, result = lines = in_c(case)
    assert len(last) // 2 == sent and result == "= 0" and lines == in_python(case)
    assert len(lines) == count + 2


def test_16_bits_wrap(in_c, in_python):
    case = Case(12, 0, True, [(128, [(0, 1, 6)])], [(0, 0, b"abcdef")] * 65_537)
    assert (lines := in_c(case)) == in_python(case)
    assert [line[4:8] for line in lines[-6::2]] == ["ffff", "0000", "0001"]


@pytest.mark.parametrize(
    ("number", "fields", "record"),
    [
        (127, [(0, 1, 1)], b"a"),
        (128, [], b""),
        (128, [(1, 0x8000, 1)], b"a"),
        (128, [(0, 1, 0), (0, 2, 1)], b"a"),
        (128, [(0, 1, 2)], b"a"),
        (128, [(0, 1, 2)], b"abc"),
        (128, [(0, 1, 255), (0, 1, 2)], b"a"),
    ],
)
def test_what_is_invalid_is_an_error_and_sends_nothing(in_c, in_python, number, fields, record):
    case = Case(102, 1, False, [(number, fields)], [(0, 0, record), FLUSH])
    assert in_c(case) == in_python(case) == ["= -1", "= 0"]


def test_a_message_that_may_have_arrived_is_sent_again_unchanged(in_c, in_python):
    case = Case(
        102, 0, False, [(128, [(0, 1, 1)])], [(0, 0, b"a"), (1, -1, b""), (0, 0, b"b"), FLUSH]
    )
    assert (lines := in_c(case)) == in_python(case)
    assert lines[2:] == ["= -3", "080601800361", "= 0", "080602800362", "= 0"]


@pytest.mark.usefixtures("in_python")
def test_python_survives_any_error_of_a_radio_and_announces_again_on_request():
    module, send = sys.modules["tinyipfix"], mock.Mock(side_effect=[0, RuntimeError, 0, 0, 0])
    exporter, template = (
        module.Exporter(send, 11, 0),
        module.Template(128, [("a", 0, 1, 6, "unsigned")]),
    )
    exporter.add(template, {"a": 1})
    exporter.announce()
    exporter.add(template, {"a": 2})
    assert [call.args[0][2:4].hex() for call in send.mock_calls] == [
        "0002",
        "0180",
        "0180",
        "0202",
        "0380",
    ]
