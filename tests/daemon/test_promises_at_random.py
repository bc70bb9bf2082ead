"""A dying card and lying peers at random, under a meter that asks. See also `test_faults.py`."""

import contextlib
import itertools
import random
import threading
import time

import pytest

from tests.support.coap import request, start_coap
from tests.support.disk import Disk, full, small_disk
from tests.support.http import PORTAL, numbers_in
from tests.support.messages import COUNTED, bulk, template
from tests.support.tools import wait_for


class Meter(threading.Thread):
    """Posts numbered records, few or many, and notes the answers. It never tries again."""

    def __init__(self, client, seed):
        super().__init__(daemon=True)
        self._sock, self._random, self.running = client.sock, random.Random(seed), True
        self.acknowledged, self.refusals, self.posts = set(), 0, 0
        self._sock.settimeout(0.5)

    def run(self):
        first, waiting = 0, {}
        for number in itertools.takewhile(lambda _: self.running, itertools.count(1)):
            size = self._random.choice([1, 1, 1, 50, 2000])
            body = b"".join(bulk(n, min(size, 50)) for n in range(first, first + size, 50))
            waiting[number % 2**16], first = range(first, first + size), first + size
            with contextlib.suppress(OSError):  # The daemon hangs, or has been killed.
                self._sock.send(request(number % 2**16, body))
                while number % 2**16 in waiting:
                    answer = self._sock.recv(2000)
                    numbers = waiting.pop(int.from_bytes(answer[2:4]))
                    self.acknowledged.update(numbers if answer[1] == 0x44 else ())
                    self.refusals += answer[1] == 0xA3
            self.posts += 1
            time.sleep(0.05)

    def wait_for_posts(self, count):
        enough = self.posts + count
        wait_for(lambda: self.posts >= enough)


@pytest.mark.slow
@pytest.mark.namespace
@pytest.mark.needs("cc")
@pytest.mark.timeout(0)
def test_all_that_was_acknowledged_arrives_and_health_tells_of_each_risk(
    start, serve, tcp, tmp_path, request
):
    seed = request.config.getoption("--fault-seed")
    draw, folder = random.Random(seed), small_disk(tmp_path / "disk", "64m")
    disk, collector, server, stored = Disk(tmp_path, folder), tcp(), serve(), set()

    def truth(body):
        stored.update(numbers_in(body))
        return 204

    server.answer = truth
    outputs = (
        collector,
        {"url": f"{server.url}/write", "format": "influx", "reconnect_max": "500ms"},
    )
    config = {"state_dir": str(folder / "state"), "degraded_for": "1s", "shutdown_timeout": "1s"}
    daemon, client = start_coap(start, *outputs, environment=disk.environment, **config, **COUNTED)
    assert client.post(template()) == "2.04"
    (meter := Meter(client, seed)).start()

    def stays(status):
        """Health gets there, and stays there while the fault lasts."""
        wait_for(lambda: daemon.status()["status"] in status)
        for _ in range(3):
            meter.wait_for_posts(1)
            assert daemon.status()["status"] in status

    @contextlib.contextmanager
    def lying(answer):
        server.answer = lambda body: answer
        # The first request from now on may still have had a true answer.
        requests = len(server.requests)
        wait_for(lambda: len(server.requests) >= requests + 2)
        wait_for(lambda: "output out1 is down" in daemon.problems())
        stays({"degraded", "failing"})
        yield
        server.answer = truth

    def lasting(fault):
        with fault():
            refusals = meter.refusals
            wait_for(lambda: meter.refusals > refusals)
            stays({"failing"})
            if is_killed := draw.random() < 0.5:
                daemon.kill()
        if is_killed:
            daemon.start()

    def one_failed_sync():
        with disk.failing_one_sync(after=draw.randrange(3)):
            pass
        wait_for(lambda: "sync" in daemon.problems())

    def lose_a_file():
        name = "store.sqlite3" + draw.choice(["", "-wal", "-spool"])
        wait_for((daemon.state_dir / name).exists)
        (daemon.state_dir / name).unlink()
        wait_for(lambda: "was deleted" in daemon.problems())

    lies = [PORTAL, (200, {}, b"No credit"), (302, {"Location": "/pay"}, b""), 503]
    lasting_faults = disk.hanging, disk.read_only, disk.failing_syncs, lambda: full(folder)
    faults = [
        one_failed_sync,
        lose_a_file,
        *(lambda each=each: lasting(each) for each in lasting_faults),
    ]
    deadline = time.monotonic() + request.config.getoption("--fault-seconds")
    while time.monotonic() < deadline:
        for fault in draw.sample(faults, len(faults)):
            with lying(draw.choice(lies)):
                fault()
                count = len(meter.acknowledged)
                wait_for(lambda count=count: len(meter.acknowledged) > count)
                if draw.random() < 0.5:
                    daemon.kill()
                    daemon.start()
            meter.wait_for_posts(draw.randrange(1, 10))
    meter.running = False
    meter.join()
    daemon.wait_delivered()
    assert len(meter.acknowledged) > 2000 and meter.acknowledged <= stored
    wait_for(lambda: meter.acknowledged <= set(collector.numbers))
    assert [each["missedRecords"] for each in daemon.status()["outputs"]] == [0, 0]
    wait_for(lambda: not daemon.problems())
