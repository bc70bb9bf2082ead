"""A 2.04 is a promise. What cannot be kept gets 5.03, and what was promised never makes room."""

import itertools
import time

import pytest

from tests.support.coap import Client, start_coap
from tests.support.disk import full, small_disk
from tests.support.messages import bulk, data, template
from tests.support.tools import free_port, wait_for

pytestmark = pytest.mark.slow


def post_until_refused(client, numbers, refusals=5):
    """Return the numbers that were acknowledged."""
    taken = []
    while refusals:
        code = client.post(data(number := next(numbers)))
        assert code in ("2.04", "5.03")
        taken += [number] * (code == "2.04")
        refusals -= code == "5.03"
    return taken


@pytest.mark.parametrize("fault", ["read_only", "failing_syncs", "hanging"])
def test_nothing_is_acknowledged_while_the_disk_keeps_nothing(start, tcp, disk, tmp_path, fault):
    collector = tcp(listening=False)
    daemon, client = start_coap(start, collector, environment=disk.environment)
    assert client.post(template() + data(0)) == "2.04"
    with getattr(disk, fault)():
        assert [client.post(data(number)) for number in range(1, 21)] == ["5.03"] * 20
        assert daemon.status()["status"] == "failing"
    wait_for(lambda: client.post(data(20)) == "2.04")
    daemon.kill()
    collector.start()
    daemon.start().wait_delivered()
    assert [record.number for record in collector.wait(21)] == list(range(21))


@pytest.mark.parametrize("fault", ["read_only", "hanging"])
def test_what_every_output_has_is_acknowledged_whatever_the_disk_does(
    start, collector, disk, fault
):
    config = {"environment": disk.environment, "journal": {"memory": "1KiB"}}
    daemon, client = start_coap(start, collector, **config)
    assert client.post(template() + data(0)) == "2.04"
    with getattr(disk, fault)():
        assert Client(client.sock.getpeername()[1], meter=2).post(data(7)) == "5.03"  # It is held.
        assert daemon.status()["status"] == "failing"
        for number in range(1, 30):
            wait_for(lambda number=number: client.post(data(number)) == "2.04")
    assert [record.number for record in collector.wait(30)] == list(range(30))


@pytest.mark.parametrize(("interval", "code"), [("1s", "5.03"), ("1h", "2.04")])
def test_an_answer_waits_for_the_sync_unless_the_card_is_spared(start, tcp, disk, interval, code):
    config = {"environment": disk.environment, "journal": {"sync_interval": interval}}
    _, client = start_coap(start, tcp(listening=False), **config)
    assert client.post(template() + data(0)) == "2.04"
    time.sleep(1.5)
    with disk.failing_syncs():
        assert client.post(data(1)) == code


@pytest.mark.namespace
def test_a_full_disk_and_a_full_memory_shed_nothing_that_was_acknowledged(start, tcp, tmp_path):
    folder, collector = (
        small_disk(tmp_path / "disk", "4m"),
        tcp(listening=False, check_sequence=False),
    )
    port = free_port()
    daemon = start(collector, wait=False, state_dir=str(folder), journal={"memory": "64KiB"})
    daemon.config["listeners"].append({"url": f"coap://[::]:{port}"})
    daemon.start()
    client = Client(port)
    assert {client.post(each) for each in (template(), *map(data, range(50)))} == {"2.04"}
    with full(folder):
        assert client.post(data(50)) == "5.03"
        daemon.send(template(), meter=2)
        daemon.send_numbers(10**6, 10**6 + 40_000, meter=2)  # This is shed, for nobody asks.
        assert client.post(data(51)) == "5.03"
        # The last shedding may have left some room, which the next posts take up.
        other, numbers = Client(port, meter=2), itertools.count(2 * 10**6, 500)
        for first in itertools.islice(numbers, 60):
            assert other.post(b"".join(map(bulk, range(first, first + 500, 50)))) == "5.03"
        assert list(daemon.status()["messages"]["dropped"]) == ["journal_limit"]
    for number in (50, 51):
        wait_for(lambda number=number: client.post(data(number)) == "2.04")
    collector.start()
    wait_for(lambda: 51 in collector.numbers)
    assert [each for each in collector.numbers if each < 10**6] == list(range(52))
    assert daemon.output()["missedRecords"] > 0


def test_a_full_journal_turns_newcomers_away_and_feeds_the_other_outputs(start, tcp, collector):
    late = tcp(listening=False)
    daemon, client = start_coap(start, late, collector, journal={"max_size": "20KiB"})
    assert client.post(template()) == "2.04"
    codes = [client.post(b"".join(map(bulk, range(n, n + 500, 50)))) for n in range(0, 8000, 500)]
    taken = codes.count("2.04")
    assert 3 < taken < 12 and codes[taken:] == ["5.03"] * (16 - taken)
    assert "journal.max_size is reached" in daemon.problems()
    assert [record.number for record in collector.wait(8000)] == list(range(8000))
    daemon.kill()
    daemon.start()
    late.start()
    assert [record.number for record in late.wait(500 * taken)] == list(range(500 * taken))
    wait_for(lambda: client.post(data(9000)) == "2.04")


@pytest.mark.parametrize("limit", ["held_per_meter", "held_total"])
def test_held_data_that_was_acknowledged_stays_even_after_a_restart(start, collector, limit):
    daemon, client = start_coap(start, collector, limits={limit: "4KiB"})
    taken = post_until_refused(client, numbers := itertools.count())
    daemon.stop()
    daemon.start()
    again = data(number := next(numbers))
    assert [client.post(again) for _ in range(3)] == ["5.03"] * 3  # No try passes for a duplicate.
    assert client.post(template()) == client.post(again) == "2.04"
    assert [record.number for record in collector.wait(len(taken) + 1)] == [*taken, number]
    assert taken == list(range(15))


def test_a_stranger_pushes_out_other_strangers_but_no_acknowledged_one(start, collector):
    port = free_port()
    daemon = start(collector, wait=False, limits={"waiting_meters": 2})
    daemon.config["listeners"].append({"url": f"coap://[::]:{port}"})
    daemon.start()
    assert (client := Client(port)).post(data(1)) == "2.04"
    for meter in range(2, 12):
        daemon.send(data(meter), meter=meter)
    daemon.wait_received(11)
    daemon.send(template(), meter=11)
    daemon.send(template(), meter=10)
    assert client.post(template()) == "2.04"
    first, second = sorted(record.number for record in collector.wait(2))
    assert first == 1 and second > 2


def test_a_promise_outlasts_its_listener(start, tcp):
    collector = tcp(listening=False, check_sequence=False)
    daemon, client = start_coap(start, collector, journal={"max_size": "20KiB"})
    assert client.post(template() + data(10**6)) == "2.04"
    daemon.stop()
    daemon.config["listeners"] = [{"url": f"udp://[::]:{daemon.port}"}]
    daemon.start().send_numbers(0, 20_000)
    wait_for(lambda: "journal.max_size is reached" in daemon.problems())
    collector.start()
    assert collector.wait(1)[0].number == 10**6
