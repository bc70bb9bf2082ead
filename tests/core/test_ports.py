"""The hint that several exporters share an address."""

import struct

import pytest

from tests.support.core import START, Core
from tests.support.messages import COUNT, data, dtpdia, template
from tests.support.tools import cli

OTHER = ((32473, 2, 4),)


def hints(core):
    notices = core.notebook.take_notices()
    return sum("identify_by" in str(each.details.get("hint")) for each in notices)


@pytest.mark.parametrize("fields", [COUNT, OTHER])
@pytest.mark.parametrize(
    ("step", "apart", "burst"), [(1, 0, 1), (1, 100, 1), (1, 1, 20), (0, 0, 1)]
)
@pytest.mark.parametrize("ports", [2, 20])
def test_ports_that_take_turns_bring_one_hint(fields, step, apart, burst, ports):
    core = Core()
    for port in range(1, ports + 1):
        core.send(template(fields if port > 1 else COUNT), port=port)
    for first in range(1, 8 * burst, burst):
        for port in range(1, ports + 1):
            numbers = range(first, first + burst)
            core.send(*(data(step * n + apart * port) for n in numbers), port=port)
    assert hints(core) == 1


@pytest.mark.parametrize("ports", [range(1, 13), [1, 2] * 6], ids=["new ports", "two ports"])
@pytest.mark.parametrize("numbers", [[1], [1, 1, 1], [1, 2, 3, 4]])
@pytest.mark.parametrize("reflashed", [False, True])
def test_a_mote_that_reboots_or_is_reflashed_brings_none(ports, numbers, reflashed):
    core = Core()
    for port in ports:
        fields = OTHER if reflashed and port % 2 else COUNT
        core.send(template(fields), *map(data, numbers), port=port)
    assert hints(core) == 0


def test_nor_does_a_straggler_from_before_each_reboot():
    core = Core().send(template(), data(1), data(2), port=1)
    for port in range(2, 9):
        core.send(template(), data(1), port=port).send(data(3), port=port - 1)
        core.send(data(2), port=port)
    assert hints(core) == 0


@pytest.mark.parametrize("ports", [2, 3, 1000])
def test_nor_does_one_counter_that_runs_through_several_ports(ports):
    core = Core().send(template())
    for number in range(600):
        core.send(data(number), port=1 + number % ports)
    assert hints(core) == 0


@pytest.mark.parametrize(("apart", "expected"), [(5, 1), (0, 0)])
def test_two_instruments_bring_it_but_not_one_that_is_heard_twice(apart, expected):
    core = Core(protocol="dtpdia")
    for number in range(4):
        for port in (1, 2):
            time = START // 1000 + number + apart * port
            core.send(dtpdia(1, struct.pack("!i", time), timestamp=time), port=port)
    assert hints(core) == expected


@pytest.mark.slow
def test_the_log_and_meters_name_identify_by(start, collector):
    daemon = start(collector)
    daemon.send(template(), port=1)
    daemon.send(template(OTHER), port=2)
    for number in range(1, 11):
        daemon.send(data(number), port=1)
        daemon.send(data(number), port=2)
    collector.wait(20)
    (line,) = daemon.log("several exporters")
    assert "identify_by: address_and_port" in line["hint"]
    assert "identify_by" in cli("meters", "--config", daemon.path).stdout
