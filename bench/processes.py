"""Running a program, and what the kernel says that it has used."""

import os
import re
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any


class LeftOutError(Exception):
    """Why something cannot be measured here. The rest goes on."""


def wait_for(condition: Callable[[], object], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("a program under test does not get on")
        time.sleep(0.01)


def call(*command: object) -> None:
    """For what sets the stage, which a machine may lack or forbid."""
    try:
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    except FileNotFoundError:
        raise LeftOutError(f"{command[0]} is not installed") from None
    if done.returncode:
        raise LeftOutError(f"{command[0]}: {' '.join(done.stderr.split())}")


def _family(pid: int) -> Iterator[int]:
    yield pid
    for file in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in file.read_text().split():
            yield from _family(int(child))


def _cpu_seconds(pid: int) -> float:
    clock = ~pid << 3 | 2  # as clock_getcpuclockid(3) makes it
    # Children that have ended are known only in ticks.
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[13:15]
    return time.clock_gettime_ns(clock) / 1e9 + sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


@dataclass
class Process:
    popen: subprocess.Popen[bytes]
    stop_signal: int = signal.SIGTERM

    def cpu_seconds(self) -> float:
        """User and system, to the nanosecond, of its children and all threads, ended ones too."""
        return sum(map(_cpu_seconds, _family(self.popen.pid)))

    def wakeups(self) -> int:
        tasks = (Path(f"/proc/{pid}/task") for pid in _family(self.popen.pid))
        return sum(
            int(f.read_text().split()[2]) for each in tasks for f in each.glob("*/schedstat")
        )

    def _sum(self, file: str, key: str) -> int:
        texts = (Path(f"/proc/{pid}/{file}").read_text() for pid in _family(self.popen.pid))
        return sum(int(re.findall(rf"(?m)^{key}:\s+(\d+)", text)[0]) for text in texts)

    def megabytes(self, key: str = "VmHWM") -> float:
        return self._sum("status", key) * 1024 / 1e6

    def written(self) -> int:
        return self._sum("io", "write_bytes")

    def stop(self) -> None:
        self.popen.send_signal(self.stop_signal)
        try:
            self.popen.wait(60)
        except subprocess.TimeoutExpired:
            self.popen.kill()


@contextmanager
def running(*command: object, stop: int = signal.SIGTERM, **options: Any) -> Iterator[Process]:
    """It ends with the benchmark, even if that is killed."""
    words = ["setpriv", "--pdeathsig", "KILL", *map(str, command)]
    with subprocess.Popen(words, **options) as popen:
        process = Process(popen, stop)
        try:
            yield process
        finally:
            process.stop()
