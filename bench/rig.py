"""One measurement's folder, ports and programs. Everything is on loopback."""

import itertools
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import yaml

from bench.namespaces import METERS
from bench.processes import LeftOutError, Process, running, wait_for

ROOT = Path(__file__).parents[1]
RECEIVE_BUFFER = 16 * 2**20
"""For every program alike. Only the superuser gets more than net.core.rmem_max."""

Config = dict[str, Any]

_TEMPLATES_PER_SECOND = 10_000
_PORTS = itertools.count(20_000, 2)


def new_port() -> int:
    """The network is our own, so it is free. So is the next, from which meters send."""
    return next(_PORTS)


def example(name: str) -> Config:
    return dict(yaml.safe_load((ROOT / "config" / f"{name}.yaml").read_text()))


@dataclass(frozen=True)
class Setup:
    tools: Path
    checkout: Path = ROOT
    """Whose mediator is measured."""
    share: float = 1
    """Of the full length of each measurement."""

    def count(self, full: int) -> int:
        return max(1, round(full * self.share))

    def compile(self) -> None:
        self.tools.mkdir(parents=True, exist_ok=True)
        for name in ("meter-load", "sink"):
            source = ROOT / "bench" / f"{name}.c"
            subprocess.run(["cc", "-O2", "-o", self.tools / name, source], check=True)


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
    setup: Setup
    folder: Path
    stack: ExitStack
    version: int
    """Of IP, from the meters and to the collector."""
    state: Path
    port: int = field(default_factory=new_port)
    sink_port: int = field(default_factory=new_port)
    sent: int = 0
    kind: str = "tiny"

    @property
    def host(self) -> str:
        return "::1" if self.version == 6 else "127.0.0.1"

    def url(self, scheme: str, port: int = 0) -> str:
        host = f"[{self.host}]" if self.version == 6 else self.host
        return f"{scheme}://{host}:{port or self.sink_port}"

    def start(self, *command: object, **options: Any) -> Process:
        return self.stack.enter_context(running(*command, **options))

    def sink(
        self, transport: str = "tcp", what: str = "ipfix", stdin: IO[bytes] | int | None = None
    ) -> Sink:
        (path := self.folder / "count").write_bytes(bytes(8))
        port = self.port if what == "datagrams" else self.sink_port
        command = self.setup.tools / "sink", transport, what, self.version, port, path
        process = self.start(*command, stdin=stdin, stdout=subprocess.PIPE)
        assert process.popen.stdout and process.popen.stdout.readline()
        return Sink(process, path)

    def load_command(self, meters: int, count: int, rate: int, what: str = "data") -> list[str]:
        first = self.sent if what == "data" else 0
        self.sent += count * (what == "data")
        words = self.kind, what, self.version, self.port, meters, first, first + count, rate
        return [str(self.setup.tools / "meter-load"), *map(str, words)]

    def load(self, meters: int, count: int, rate: int, what: str = "data") -> float:
        """Returns the rate that the sender reached."""
        return float(subprocess.check_output(self.load_command(meters, count, rate, what)))

    def enrol(self, meters: int) -> None:
        """Each meter's template. If one is dropped, that meter's records count as lost."""
        self.load(meters, meters, _TEMPLATES_PER_SECOND, "template")
        time.sleep(0.5)

    def state_size(self) -> int:
        return sum(path.stat().st_size for path in self.state.iterdir())

    def profile(self, **more: object) -> Config:
        """The keys that describe and calibrate the load."""
        return {
            "profile_files": [str(ROOT / "bench" / "profile.yaml")],
            "meters": [{"match": METERS[self.version], "profile": "profile"} | more],
        }

    def mediator(
        self,
        output: Config | None = None,
        listener: Config | None = None,
        stdout: IO[bytes] | None = None,
        **more: object,
    ) -> Process:
        """With room for the load, and a TCP output unless `output` says otherwise."""
        listening = {"url": self.url("udp", self.port), "receive_buffer": RECEIVE_BUFFER}
        sending = {"name": "sink", "url": self.url("tcp"), "reconnect": "200ms"}
        config: Config = {
            "listeners": [listening | (listener or {})],
            "outputs": [sending | (output or {})],
            "limits": {"meters": 2_000_000},
        }
        return self.daemon(config | more, stdout)

    def daemon(self, config: Config, stdout: IO[bytes] | None = None) -> Process:
        """The real daemon, once it has said that it is ready."""
        path, log = self.folder / "config.yaml", self.folder / "log"
        path.write_text(json.dumps(config | {"state_dir": str(self.state)}))
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, log.open("wb") as errors:
            manager.bind("")
            name = manager.getsockname()[1:].decode()
            process = self.start(
                *(sys.executable, "-m", "mediator", "run", "--config", path),
                cwd=self.setup.checkout,
                env=os.environ
                | {"NOTIFY_SOCKET": f"@{name}", "PYTHONPATH": str(self.setup.checkout)},
                stdout=stdout,
                stderr=errors,
            )
            wait_for(
                lambda: select.select([manager], [], [], 0)[0] or process.popen.poll() is not None
            )
        if process.popen.returncode is not None:
            said = " ".join(log.read_text().replace(str(path), path.name).split())
            raise LeftOutError(f"the mediator refused to start: {said}")
        return process

    def pmacct(self, is_tuned: bool) -> Process:
        """Its `tee`, with default buffers or with those that its documentation advises for speed."""
        if not shutil.which("nfacctd"):
            raise LeftOutError("nfacctd is not installed (Debian: pmacct)")
        self.kind = "ipfix"
        receivers, config, log = (self.folder / name for name in ("receivers", "conf", "log"))
        receivers.write_text(f"id=1 ip={self.url('udp').removeprefix('udp://')}\n")
        keys = {"nfacctd_ip": self.host, "nfacctd_port": self.port, "plugins": "tee"}
        keys |= {"logfile": log, "tee_receivers": receivers, "nfacctd_disable_checks": "true"}
        if is_tuned:
            keys |= {"nfacctd_pipe_size": RECEIVE_BUFFER}
            keys |= {"plugin_buffer_size": 102_400, "plugin_pipe_size": 102_400_000}
        config.write_text("".join(f"{key}: {value}\n" for key, value in keys.items()))
        process = self.start("nfacctd", "-f", config, stop=signal.SIGINT)
        wait_for(lambda: log.exists() and "waiting for NetFlow" in log.read_text(), 30)
        time.sleep(1)
        return process


@contextmanager
def rig(setup: Setup, version: int = 4) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory(dir=setup.tools) as folder, ExitStack() as stack:
        yield Rig(setup, Path(folder), stack, version, Path(folder) / "state")
