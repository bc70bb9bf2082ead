"""The programs under test and around them, and what the kernel says that they have used."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mediator.daemon.control_client import ask

RECEIVE_BUFFER = 16 * 2**20
"""For every program alike. Only the superuser gets more than net.core.rmem_max."""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return int(sock.getsockname()[1])


def wait_for(condition: Callable[[], object], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("a program under test does not get on")
        time.sleep(0.01)


@dataclass
class Process:
    popen: subprocess.Popen[bytes]

    def _pids(self) -> list[str]:
        pid = self.popen.pid
        return [str(pid), *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]

    def _scheduling(self, column: int) -> int:
        files = (f for pid in self._pids() for f in Path(f"/proc/{pid}/task").glob("*/schedstat"))
        return sum(int(file.read_text().split()[column]) for file in files)

    def cpu_seconds(self) -> float:
        """User and system, of all its threads and children."""
        return self._scheduling(0) / 1e9

    def wakeups(self) -> int:
        return self._scheduling(2)

    def _sum(self, file: str, key: str) -> int:
        texts = (Path(f"/proc/{pid}/{file}").read_text() for pid in self._pids())
        return sum(int(re.findall(rf"(?m)^{key}:\s+(\d+)", text)[0]) for text in texts)

    def megabytes(self, key: str = "VmHWM") -> float:
        return self._sum("status", key) * 1024 / 1e6

    def written(self) -> int:
        return self._sum("io", "write_bytes")


@contextmanager
def running(*command: object, stop: int = signal.SIGTERM, **options: Any) -> Iterator[Process]:
    with subprocess.Popen(list(map(str, command)), **options) as popen:
        try:
            yield Process(popen)
        finally:
            popen.send_signal(stop)


@dataclass
class Sink:
    process: Process
    path: Path

    @property
    def count(self) -> int:
        return int.from_bytes(self.path.read_bytes(), sys.byteorder)

    def wait(self, count: int, patience: float = 2) -> None:
        """Until it has so many records, or has had none for a while."""
        before, since = self.count, time.monotonic()
        while (now := self.count) < count and time.monotonic() < since + patience:
            before, since = now, since if now == before else time.monotonic()
            time.sleep(0.01)


@dataclass
class Rig:
    """One scenario's folder, ports and programs. Everything is on loopback."""

    tools: Path
    folder: Path
    stack: ExitStack
    port: int = field(default_factory=free_port)
    sink_port: int = field(default_factory=free_port)
    sent: int = 0
    kind: str = "tiny"

    def sink(self, mode: str) -> Sink:
        (path := self.folder / "count").write_bytes(bytes(8))
        port = self.port if mode == "datagrams" else self.sink_port
        process = self.stack.enter_context(
            running(self.tools / "sink", mode, port, path, stdout=subprocess.PIPE)
        )
        assert process.popen.stdout and process.popen.stdout.readline()
        return Sink(process, path)

    def load_command(self, meters: int, count: int, rate: int, what: str = "data") -> list[str]:
        first = self.sent if what == "data" else 0
        self.sent += count * (what == "data")
        words = (
            self.tools / "meter-load",
            self.kind,
            what,
            self.port,
            meters,
            first,
            first + count,
            rate,
        )
        return list(map(str, words))

    def load(self, meters: int, count: int, rate: int, what: str = "data") -> float:
        """Returns the rate that the sender reached."""
        return float(subprocess.check_output(self.load_command(meters, count, rate, what)))

    def status(self) -> Any:
        return next(ask(self.folder, command="status"))

    def mediator(self, output_format: str = "ipfix", **more: object) -> tuple[Process, float]:
        """The real daemon with its journal on, and the seconds until it said that it was ready."""
        output = {"name": "sink", "url": f"tcp://127.0.0.1:{self.sink_port}", "reconnect": "200ms"}
        config = {
            "state_dir": str(self.folder),
            "listeners": [
                {"url": f"udp://127.0.0.1:{self.port}", "receive_buffer": RECEIVE_BUFFER}
            ],
            "outputs": [output | {"format": output_format}],
            "limits": {"meters": 2_000_000},
            "log": {"level": "error"},
        }
        (path := self.folder / "config.yaml").write_text(json.dumps(config | more))
        name = f"tinyipfix-bench-{os.getpid()}"
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.bind(f"\0{name}")
            manager.settimeout(120)
            started = time.monotonic()
            command = sys.executable, "-m", "mediator", "run", "--config", path
            process = self.stack.enter_context(
                running(*command, env=os.environ | {"NOTIFY_SOCKET": f"@{name}"})
            )
            manager.recv(99)
            return process, time.monotonic() - started

    def pmacct(self) -> Process:
        """With the buffers that its documentation advises for speed."""
        self.kind = "ipfix"
        receivers, config, log = (
            self.folder / name for name in ("receivers", "nfacctd.conf", "nfacctd.log")
        )
        receivers.write_text(f"id=1 ip=127.0.0.1:{self.sink_port}\n")
        config.write_text(
            f"nfacctd_ip: 127.0.0.1\nnfacctd_port: {self.port}\nplugins: tee\nlogfile: {log}\n"
            f"tee_receivers: {receivers}\nnfacctd_pipe_size: {RECEIVE_BUFFER}\n"
            "nfacctd_disable_checks: true\nplugin_buffer_size: 102400\nplugin_pipe_size: 102400000\n"
        )
        process = self.stack.enter_context(running("nfacctd", "-f", config, stop=signal.SIGINT))
        wait_for(lambda: log.exists() and "waiting for NetFlow" in log.read_text(), 30)
        time.sleep(1)
        return process


@contextmanager
def rig(tools: Path) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory(dir=tools) as folder, ExitStack() as stack:
        yield Rig(tools, Path(folder), stack)
