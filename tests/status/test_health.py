"""Health is `ok` only while records get through, and the daemon is never left deaf."""

import contextlib
import fcntl
import os
import signal
import socket
import sys
import time

import pytest

from tests.support.messages import bulk, data, template
from tests.support.tools import cli, free_port, wait_for

pytestmark = pytest.mark.slow


def test_a_strangers_junk_leaves_it_ok_and_a_meters_loss_degrades_it_for_a_while(start, collector):
    daemon = start(collector, degraded_for="2s")
    daemon.send(template(), data(1))
    daemon.send(b"junk", b"", bytes(40), data(1), meter=2)
    daemon.wait_received(6)
    assert daemon.problems() == ""
    daemon.send(data(2)[:-1])
    assert "1 dropped or refused for wrong_length: from 127.0.1.1" in wait_for(daemon.problems)
    wait_for(lambda: not daemon.problems())
    daemon.send(data(2, bytes(8)), data(3), meter=2)
    assert "data from 127.0.1.2 waits for a template" in wait_for(daemon.problems)
    daemon.send(template(), meter=2)
    wait_for(lambda: not daemon.problems())


def test_kernel_drops_are_shown_and_degrade_it(start, collector):
    daemon = start(collector, listener={"receive_buffer": 4096})
    daemon.process.send_signal(signal.SIGSTOP)
    daemon.send(template(), *(bulk(50 * n) for n in range(699)))
    daemon.process.send_signal(signal.SIGCONT)
    wait_for(daemon.problems)
    drops, text = (
        daemon.status()["listeners"][0]["kernelDrops"],
        cli("status", "-c", daemon.path).stdout,
    )
    assert text.startswith("degraded") and f"{drops} dropped by the kernel" in text and drops > 400
    assert f"{drops} datagrams were dropped by the kernel" in text


def test_a_crash_is_told_and_is_no_radio_loss(start, collector):
    daemon = start(collector)
    daemon.send(template(), *map(data, range(1, 26)))
    daemon.stop()
    daemon.start().send(*map(data, range(26, 51)))
    daemon.wait_stored(25)
    assert daemon.problems() == ""
    daemon.kill()
    assert "did not end in order" in daemon.start().problems()
    daemon.stop()
    daemon.start().send(*map(data, range(51, 76)), data(78))
    daemon.wait_received(26)
    assert daemon.ask("meters")[0]["radio"]["lost"] == 2


def test_junk_makes_room_for_real_meters_and_a_prefix_can_be_forgotten(start, collector):
    daemon = start(collector, limits={"meters": 5})
    for meter in range(16, 36):
        daemon.send(template(), meter=meter)
    for meter in range(1, 6):
        daemon.send(template(), data(meter), meter=meter)
    assert ([record.number for record in collector.wait(5)], daemon.problems()) == (
        [1, 2, 3, 4, 5],
        "",
    )
    daemon.send(template(), meter=6)
    assert "limits.meters (5) is reached" in wait_for(daemon.problems)
    assert cli("meters", "forget", "127.0.1.0/30", "-c", daemon.path).stdout.count("forgot") == 3
    assert [meter["key"] for meter in daemon.ask("meters")] == ["127.0.1.4", "127.0.1.5"]


def test_silent_connections_make_room_for_a_meter(start, collector):
    port = free_port()
    start(collector, listener={"url": f"tcp://127.0.0.1:{port}"}, limits={"connections": 2})
    with contextlib.ExitStack() as stack:
        for junk in (b"", template()):
            stranger = socket.create_connection(
                ("127.0.0.1", port), source_address=("127.0.1.9", 0)
            )
            stack.enter_context(stranger).sendall(junk)
        time.sleep(5.5)
        stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(
            template() + data(1)
        )
        assert collector.wait(1)[0].number == 1


def test_the_templates_of_strangers_stay_within_their_total(start, collector):
    daemon = start(collector, limits={"templates_total": "8MiB"})

    def megabytes():
        with open(f"/proc/{daemon.process.pid}/status") as file:
            return next(int(line.split()[1]) for line in file if "VmHWM" in line) / 1000

    before = megabytes()
    for meter in range(2, 250):
        fields = [(meter, n, 1) for n in range(29)]
        messages = [template([(meter, 100 + n, 1), *fields], 128 + n) for n in range(128)]
        daemon.send(b"".join(messages), meter=meter)
        daemon.wait_received(128 * (meter - 1))
    daemon.send(template(), data(1))
    assert (collector.wait(1)[0].number, daemon.problems()) == (1, "")
    assert megabytes() < before + 40 and len(daemon.ask("meters")) < 100


def sabotaged(module, function, error):
    """The real daemon, in which a function raises once, after a marker has been received."""
    owner, _, name = function.partition(".")
    script = f"""
import sys, mediator.cli, mediator.{module} as module
from mediator.daemon.inputs import Input
sound, receive, armed = getattr(module.{owner}, {name!r}), Input.receive, []
def listen(self, senders, datagrams):
    armed.extend(each for each in datagrams if each.endswith(b"boom"))
    return receive(self, senders, datagrams)
def fail(*arguments, **more):
    if armed and armed.pop():
        raise {error}()
    return sound(*arguments, **more)
Input.receive = listen
setattr(module.{owner}, {name!r}, fail)
sys.exit(mediator.cli.main())
"""
    return [sys.executable, "-c", script]


@pytest.mark.parametrize(
    ("module", "function", "error", "survives"),
    [
        ("core.tinyipfix.intake", "TinyIpfixIntake.receive", "KeyError", True),
        ("outputs.formats.ipfix", "IpfixEncoder.encode", "KeyError", True),
        ("core.tinyipfix.intake", "TinyIpfixIntake.receive", "MemoryError", False),
        ("daemon.pipeline", "Pipeline.flush", "KeyError", False),
        ("outputs.formats.ipfix", "IpfixEncoder.encode", "MemoryError", False),
        ("outputs.delivery.positions", "Positions.advance", "MemoryError", False),
        ("store.database", "Database.save", "KeyError", False),
    ],
)
def test_an_unexpected_exception_is_survived_or_ends_the_process(
    start, collector, module, function, error, survives
):
    output = {"url": collector, "resend_window": "1m"}  # so that each record reaches the store
    daemon = start(output, command=sabotaged(module, function, error))
    daemon.send(template(), data(1))
    collector.wait(1)
    daemon.send(data(2, b"boom"))
    if survives:
        wait_for(lambda: "met a bug" in daemon.log_text())
        daemon.send(data(3))
        wait_for(lambda: 3 in collector.numbers)
        assert len(collector.numbers) == 3 or "met a bug" in daemon.problems()
        daemon.stop()
    else:
        assert daemon.process.wait(60) == 1
    assert error in daemon.log_text()
    (daemon.folder / "log").unlink()  # its traceback was expected


def test_a_locked_serial_port_is_called_so(start, collector):
    master, device = os.openpty()
    fcntl.flock(device, fcntl.LOCK_EX)
    daemon = start(collector, listeners=[{"url": f"serial://{os.ttyname(device)}"}])
    assert "another program has locked it" in daemon.problems()
    os.close(master)
    os.close(device)


def test_a_meter_whose_first_data_came_just_before_a_crash_is_no_junk(start, collector):
    daemon = start(collector, limits={"meters": 2})
    daemon.send(template())
    daemon.wait_stored(1)
    daemon.send(data(1))
    daemon.wait_stored(2)
    daemon.kill()
    daemon.start()
    for meter in range(2, 9):
        daemon.send(template(), meter=meter)
    daemon.send(data(2))
    wait_for(lambda: 2 in collector.numbers)


def test_on_a_serial_line_text_is_no_loss_and_a_damaged_message_is(start, collector):
    master, device = os.openpty()
    daemon = start(collector, listeners=[{"url": f"serial://{os.ttyname(device)}"}])
    os.write(
        master, b"rst:0x1 (POWERON_RESET)\r\n" + template() + b"\r\n" + data(1) + b"\r\n" + data(2)
    )
    collector.wait(2)
    assert daemon.problems() == ""
    os.write(master, b"\xff\0" + data(3)[2:] + data(4))
    assert "noise" in wait_for(daemon.problems)
    daemon.stop()
    os.close(master)
    os.close(device)
