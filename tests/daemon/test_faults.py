"""Kills, resets and stalls at random, under load. For a long run: --fault-seconds 600."""

import random
import threading
import time

import pytest

from tests.support.messages import bulk, template
from tests.support.tools import wait_for

METERS = 8


class Load(threading.Thread):
    """Bursts of numbered records. It notes those that the daemon has said are in its store."""

    def __init__(self, daemon):
        super().__init__(daemon=True)
        self.target, self.running = daemon, True
        self.sent, self.journaled = 0, set()

    def run(self):
        while self.running:
            try:
                before, first = self.target.status(), self.sent
                for _ in range(2 * METERS):
                    self.sent += 50
                    self.target.send(bulk(self.sent - 50), meter=self.sent // 50 % METERS + 1)
                self._confirm(before, range(first, self.sent))
            except (OSError, ValueError):  # the daemon is being killed or started
                time.sleep(0.05)

    def _confirm(self, before, numbers):
        while self.running and (now := self.target.status())["started"] == before["started"]:
            is_in = now["journal"]["records"] >= before["journal"]["records"] + len(numbers)
            if is_in and not now["journal"]["unwrittenBytes"]:
                self.journaled.update(numbers)
                return
            if now["listeners"][0]["state"] != "listening":
                return
            time.sleep(0.005)


@pytest.mark.timeout(0)
def test_every_journaled_record_arrives_whatever_happens(start, tcp, request):
    seconds, seed = (request.config.getoption(name) for name in ("--fault-seconds", "--fault-seed"))
    generator, collectors = random.Random(seed), [tcp(), tcp()]
    daemon = start(*({"url": each, "timeout": "1s"} for each in collectors), shutdown_timeout="1s")
    for meter in range(1, METERS + 1):
        daemon.send(template(), meter=meter)
    daemon.stop()
    load = Load(daemon.start())
    load.start()

    def kill(_):
        daemon.kill()
        daemon.start()

    def stall_and_crash(collector):
        collector.stalled = True
        time.sleep(generator.uniform(0.1, 1.5))
        if generator.random() < 0.3:
            kill(None)
        collector.reset()
        collector.stalled = False

    def outage(collector):
        collector.stop()
        time.sleep(generator.uniform(0.1, 0.5))
        collector.start()

    faults = [
        kill,
        stall_and_crash,
        outage,
        lambda _: (daemon.stop(), daemon.start()),
        lambda collector: collector.reset(),
        lambda collector: setattr(collector, "reset_after", generator.randrange(1, 9000)),
        lambda _: daemon.reload(),
    ]
    deadline, count = time.monotonic() + seconds, 0
    while time.monotonic() < deadline:
        for fault in generator.sample(faults, len(faults)):
            time.sleep(generator.uniform(0.1, 0.6))
            fault(generator.choice(collectors))
            count += 1
    assert load.is_alive()  # its every look at the daemon asserted the accounting identity
    load.running = False
    load.join()
    daemon.wait_delivered()
    for collector in collectors:
        wait_for(lambda each=collector: load.journaled <= set(each.numbers), 120)
        assert max(collector.numbers) < load.sent
    assert len(load.journaled) > 1000
    assert [output["missedRecords"] for output in daemon.status()["outputs"]] == [0, 0]
    print(
        f"{count} faults; {len(load.journaled)} journaled; got {[len(c.numbers) for c in collectors]}"
    )
