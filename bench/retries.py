"""What is left behind by attempts that fail, on each transport."""

import contextlib
import os
import socket
import threading
import time
from pathlib import Path

from bench.processes import Process, wait_for
from bench.receivers import has_sctp
from bench.rig import Config, Rig, Setup, rig
from bench.table import Row, Table
from mediator.daemon.control_client import ask

_ATTEMPTS, _WARM_UP = 2000, 200
_PATIENCE = 1200
"""A TCP session whose peer hangs up at once still takes a quarter of a second."""
_STREAMS = "tcp", "tls", "http", "https", "mqtt", "mqtts", "kafka"


def _hang_up(bench: Rig) -> None:
    """Run a server that takes each connection and closes it."""
    server = bench.stack.enter_context(socket.create_server((bench.host, bench.sink_port)))
    bench.stack.callback(server.shutdown, socket.SHUT_RDWR)

    def serve() -> None:
        with contextlib.suppress(OSError):
            while True:
                server.accept()[0].close()

    threading.Thread(target=serve, daemon=True).start()


def _use(process: Process) -> tuple[float, int, int]:
    """Return megabytes, threads and descriptors. An attempt has its own for a moment, so the least
    of several looks counts."""
    folder, looks = Path(f"/proc/{process.popen.pid}"), []
    for _ in range(50):
        looks.append([len(os.listdir(folder / name)) for name in ("task", "fd")])
        time.sleep(0.003)
    threads, descriptors = map(min, zip(*looks, strict=True))
    return process.megabytes("VmRSS"), threads, descriptors


def _row(setup: Setup, scheme: str, peer: str) -> Row:
    with rig(setup) as bench:
        output: Config = {"url": bench.url(scheme), "reconnect": "2ms", "reconnect_max": "2ms"}
        if scheme == "file":
            output["url"] = "file:///dev/null/readings.ipfix"
        if peer == "hangs up":
            _hang_up(bench)
        process = bench.mediator(output)
        bench.enrol(1)
        bench.load(1, 100, 1000)

        def use_after(attempts: int) -> tuple[float, int, int]:
            def failures() -> int:
                return int(next(ask(bench.state, command="status"))["outputs"][0]["failures"])

            enough = failures() + attempts
            wait_for(lambda: failures() >= enough, _PATIENCE)
            return _use(process)

        before, after = use_after(_WARM_UP), use_after(setup.count(_ATTEMPTS))
    megabytes, threads, descriptors = (
        late - early for early, late in zip(before, after, strict=True)
    )
    growth = {"More MB": megabytes, "More threads": threads, "More descriptors": descriptors}
    return {"Transport": scheme, "The peer": peer, "Resident, MB": before[0], **growth}


def failed_attempts(setup: Setup) -> Table:
    schemes = [*_STREAMS, "udp", "dtls", "file", *(["sctp"] if has_sctp() else [])]
    rows = [_row(setup, each, "is not there") for each in schemes]
    rows += [_row(setup, each, "hangs up") for each in _STREAMS]
    return Table(f"Growth over {setup.count(_ATTEMPTS):,} failed attempts", rows)
