"""Faults at random, under load. For a long run: --fault-seconds 600."""

import contextlib
import random
import signal
import threading
import time

import pytest

from tests.support.messages import LARGE, bulk, large, template
from tests.support.mosquitto import Broker
from tests.support.tools import shell, wait_for

METERS = 8
STUCK_AFTER = 7
PACES = {"flood": {}, "trickle": {"size": 1, "pause": 0.02}}
"""A flood goes to SQLite, and a trickle through the spool."""
SYNCED_AFTER = 3
"""The promise is one second, and the rest allows for a busy machine."""


class Load(threading.Thread):
    """Bursts of numbered records. It notes those that the daemon has said are in its store, and
    holds each status that it sees against the one before."""

    def __init__(self, daemon, size, pause):
        super().__init__(daemon=True)
        self.target, self.running, self.size, self.pause = daemon, True, size, pause
        self.sent, self.journaled = 0, {}
        self._was_ok = False
        self.seen = {"lost": 0, "stuck": 0}
        self._run, self._losses, self._oldest = None, 0, {}

    def run(self):
        while self.running:
            try:
                before, first = self._status(), self.sent
                for _ in range(2 * METERS):
                    message, self.sent = bulk(self.sent, self.size), self.sent + self.size
                    self.target.send(message, meter=self.sent // self.size % METERS + 1)
                self._confirm(before, range(first, self.sent))
                time.sleep(self.pause)
            except (OSError, ValueError):  # the daemon is being killed or started
                time.sleep(0.05)

    def _confirm(self, before, numbers):
        while self.running and (now := self._status())["started"] == before["started"]:
            is_in = now["journal"]["records"] >= before["journal"]["records"] + len(numbers)
            if is_in and not now["journal"]["unwrittenBytes"]:
                self.journaled[numbers] = time.monotonic()
                return
            if now["listeners"][0]["state"] != "listening" or now["listeners"][0]["kernelDrops"]:
                return
            time.sleep(0.005)

    def _status(self):
        """Whenever a record was lost or is stuck, health must say so."""
        status, now = self.target.status(), time.time()
        losses = sum(status["messages"]["dropped"].values()) + status["listeners"][0]["kernelDrops"]
        losses += sum(each["skippedRecords"] + each["missedRecords"] for each in status["outputs"])
        if status["started"] != self._run:
            self._run, self._losses, self._oldest = status["started"], losses, {}
        found = {"lost": losses > self._losses, "stuck": False}
        for each in status["outputs"]:
            arrived = now - each["backlogSeconds"]
            before, since = self._oldest.get(each["name"], (0, 0))
            if abs(arrived - before) > 0.5:
                self._oldest[each["name"]] = arrived, now
            elif now > since + STUCK_AFTER:
                found["stuck"] = True
        # A session that has just opened learns how old its backlog is only from the first read.
        was_ok, self._was_ok = self._was_ok, status["status"] == "ok"
        assert not (self._was_ok and (found["lost"] or (found["stuck"] and was_ok))), status
        self._losses = losses
        self.seen = {what: count + found[what] for what, count in self.seen.items()}
        return status

    def promised(self):
        return {number for numbers in self.journaled for number in numbers}


class Faults:
    def __init__(self, request, daemon, size=50, pause=0):
        self.seconds = request.config.getoption("--fault-seconds")
        self.random = random.Random(request.config.getoption("--fault-seed"))
        self.daemon, self.load, self.collectors = daemon, Load(daemon, size, pause), []
        self.stores_window = "resend_window" in daemon.config["outputs"][0]
        for meter in range(1, METERS + 1):
            daemon.send(template(), meter=meter)
        daemon.send(LARGE, meter=METERS + 1)
        daemon.stop()
        daemon.start()

    def kill(self, _=None):
        with self.single_fault():
            self.daemon.kill()
        assert "did not end in order" in self.daemon.start().problems()

    @contextlib.contextmanager
    def single_fault(self):
        """A collector's crash just before or after ours would be a second fault."""
        collectors = () if self.stores_window else self.collectors
        for each in collectors:
            each.reset_after = None
            wait_for(lambda each=each: each.open_connections)
        wait_for(lambda: not (collectors and self.daemon.status()["journal"]["unwrittenBytes"]))
        yield
        wait_for(lambda: not any(each.open_connections for each in collectors))

    def restart(self, _):
        self.daemon.stop()
        self.daemon.start()

    def reload(self, _):
        self.daemon.reload()

    def stall_and_crash(self, collector):
        collector.stalled = True
        time.sleep(self.random.uniform(0.1, 1.5))
        if self.stores_window and self.random.random() < 0.3:
            self.kill()
        collector.reset()
        collector.stalled = False

    def outage(self, collector):
        collector.stop()
        time.sleep(self.random.uniform(0.1, 0.5))
        collector.start()

    def reset(self, collector):
        collector.reset()

    def reset_later(self, collector):
        collector.reset_after = self.random.randrange(1, 9000)

    def slow_down(self, collector):
        collector.slow, collector.sip, stuck = True, 8, self.load.seen["stuck"]
        wait_for(lambda: self.load.seen["stuck"] > stuck or not self.load.is_alive(), 120)
        collector.slow = False

    def apply(self, peers, *faults):
        self.load.start()
        faults = self.kill, self.restart, self.reload, *faults
        deadline, count = time.monotonic() + self.seconds, 0
        while time.monotonic() < deadline:
            for fault in self.random.sample(faults, len(faults)):
                time.sleep(self.random.uniform(0.1, 0.6))
                fault(self.random.choice(peers))
                count += 1
        assert self.load.is_alive()  # its every look at the daemon asserted health and accounting
        self.load.running = False
        self.load.join()
        self.daemon.wait_delivered()
        print(
            f"{count} faults; {len(self.load.promised())} journaled; health told of {self.load.seen}"
        )

    def apply_to_collectors(self, collectors, *more):
        self.collectors = collectors
        self.apply(
            collectors, self.stall_and_crash, self.outage, self.reset, self.reset_later, *more
        )
        promised = self.load.promised()
        for collector in collectors:
            wait_for(lambda each=collector: promised <= set(each.numbers), 120)
            assert max(collector.numbers) < self.load.sent
        assert len(promised) > 20 * self.load.size
        assert [output["missedRecords"] for output in self.daemon.status()["outputs"]] == [0, 0]
        wait_for(lambda: not self.daemon.problems())


def start_for(start, *peers, keys=None, **config):
    outputs = ({"url": each, "timeout": "1s", **(keys or {})} for each in peers)
    return start(*outputs, shutdown_timeout="1s", degraded_for="3s", **config)


@pytest.mark.timeout(0)
@pytest.mark.slow
@pytest.mark.parametrize("pace", PACES)
def test_every_journaled_record_arrives_whatever_happens(start, tcp, request, pace):
    collectors = [tcp(), tcp()]
    daemon = start_for(start, *collectors, journal={"sync_interval": "60s"})
    Faults(request, daemon, **PACES[pace]).apply_to_collectors(collectors)


@pytest.mark.timeout(0)
@pytest.mark.slow
def test_a_configured_window_covers_a_kill_and_a_collectors_crash_together(start, tcp, request):
    collectors = [tcp(), tcp()]
    daemon = start_for(start, *collectors, keys={"resend_window": ["10s", "256KiB"]})
    Faults(request, daemon).apply_to_collectors(collectors)


@pytest.mark.slow
@pytest.mark.timeout(0)
def test_with_slow_collectors_too(start, tcp, request):
    collectors = [tcp(buffer=16384), tcp(buffer=16384)]
    faults = Faults(request, start_for(start, *collectors))
    faults.apply_to_collectors(collectors, faults.slow_down)


@pytest.mark.slow
@pytest.mark.timeout(0)
@pytest.mark.needs("mosquitto", "mosquitto_sub")
def test_with_oversized_records_only_those_are_skipped(start, request, tmp_path):
    broker = Broker(tmp_path, "max_packet_size 400\n")
    with contextlib.ExitStack() as running:
        running.enter_context(broker.running())
        broker.subscribe()
        faults = Faults(request, daemon := start_for(start, broker), size=2, pause=0.1)

        def oversized(_):
            lost = faults.load.seen["lost"]
            daemon.send(large(faults.random.randrange(256)), meter=METERS + 1)
            wait_for(lambda: faults.load.seen["lost"] > lost or not faults.load.is_alive())

        def outage(_):
            running.close()
            running.enter_context(broker.running())

        faults.apply([broker], oversized, oversized, outage)
        daemon.send(bulk(10**9, 1))
        assert faults.load.promised() <= set(broker.numbers(10**9))
    assert {line["meter"] for line in daemon.log("records skipped")} == {f"127.0.1.{METERS + 1}"}


@pytest.mark.deployment
@pytest.mark.timeout(0)
@pytest.mark.needs("mkfs.ext4", "mount")
@pytest.mark.parametrize("pace", PACES)
def test_with_power_cuts_all_that_was_synced_arrives(start, tcp, request, tmp_path, pace):
    """A copy of the block device holds only what a power cut would leave."""
    image, disk, collectors = tmp_path / "image", tmp_path / "disk", [tcp(), tcp()]
    shell(
        f"mkdir {disk}; truncate -s 256M {image}; mkfs.ext4 -q {image}; mount -o loop {image} {disk}"
    )
    request.addfinalizer(lambda: shell(f"umount --lazy {disk}"))
    daemon = start_for(start, *collectors, state_dir=str(disk / "state"))
    faults = Faults(request, daemon, **PACES[pace])

    def power_cut(collector):
        with faults.single_fault():
            collector.stop()  # so that only the disk has its backlog
            time.sleep(SYNCED_AFTER + faults.random.uniform(0.5, 2))
            daemon.process.send_signal(signal.SIGSTOP)
            cut_at, journaled = time.monotonic(), faults.load.journaled
            shell(f"cp --sparse=always {image} {image}.cut")
            daemon.kill()
        shell(f"umount {disk} || umount {disk}")  # a look at the daemon may just be using it
        shell(f"mv {image}.cut {image}; mount -o loop {image} {disk}")
        for numbers in [each for each, at in list(journaled.items()) if at > cut_at - SYNCED_AFTER]:
            del journaled[numbers]
        collector.start()
        assert "did not end in order" in daemon.start().problems()

    faults.apply_to_collectors(collectors, power_cut, power_cut)
