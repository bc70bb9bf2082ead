"""`demo`: simulated meters, the real daemon in a process of its own, and a small collector."""

import argparse
import contextlib
import json
import random
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

from mediator.captures.ipfix_lines import IpfixLines
from mediator.cli.common import CommandError, summary
from mediator.cli.parser import PROGRAM
from mediator.config.load import load
from mediator.daemon.control_client import NotRunningError, ask
from mediator.simulation.meters import FIRMWARE, Mote
from mediator.simulation.network import Network, Radio, meter_address, transmit
from mediator.wire.ipfix.reader import message_length
from mediator.wire.tinyipfix import DIALECT_NAMES

_METERS = dict(zip(("greenhouse", "cellar", "attic", "workshop"), DIALECT_NAMES, strict=True))

_NEXT_STEPS = """
To reach a real collector, put its address into a copy of config/minimal.yaml:

    listeners:
      - url: udp://[::]:4739
    outputs:
      - name: collector
        url: tcp://collector.example:4739    # or sctp://, tls://, udp://

and start the daemon:  {program} run --config FILE"""


class _Collector(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.server = socket.create_server(("127.0.0.1", 0))
        self.received = 0
        self.lines: IpfixLines | None = None

    def run(self) -> None:
        assert self.lines
        with (
            self.server,
            self.server.accept()[0] as connection,
            connection.makefile("rb") as stream,
        ):
            while length := message_length(header := stream.read(16)):
                for line in self.lines.read(header + stream.read(length - 16)):
                    if "scope" not in line:
                        self.received += 1
                        with contextlib.suppress(BrokenPipeError):
                            print(
                                f"{line['time'][11:19]}  {line['meter']:10}  {summary(line, fields=False)}",
                                flush=True,
                            )


def _configuration(folder: Path, collector_port: int, admin_port: int | None) -> dict[str, Any]:
    meters = [
        {"match": meter_address(number), "name": name, "profile": FIRMWARE[dialect].profile}
        for number, (name, dialect) in enumerate(_METERS.items(), 1)
    ]
    return {
        "state_dir": str(folder),
        "listeners": [{"url": "udp://127.0.0.1:0", "receive_buffer": "128KiB"}],
        "outputs": [{"name": "demo", "url": f"tcp://127.0.0.1:{collector_port}"}],
        "meters": meters,
        "log": {"level": "warning" if admin_port != 0 else "info"},
        "admin": None if admin_port is None else {"url": f"http://127.0.0.1:{admin_port}"},
    }


def _listening_port(folder: Path, daemon: subprocess.Popen[bytes]) -> int:
    deadline = time.monotonic() + 60
    while daemon.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(NotRunningError):
            return int(next(ask(folder, command="status"))["listeners"][0]["port"])
        time.sleep(0.05)
    raise CommandError("the daemon did not start; its message is above")


def run(options: argparse.Namespace) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the daemon is stopped too
    collector, radio = _Collector(), Radio(generator := random.Random())
    motes = [Mote(number, generator, dialect) for number, dialect in enumerate(_METERS.values(), 1)]
    with tempfile.TemporaryDirectory(prefix="tinyipfix-demo-") as name:
        folder, path = Path(name), Path(name, "demo.yaml")
        admin_port = options.admin_port if options.serve else None
        path.write_text(
            json.dumps(_configuration(folder, collector.server.getsockname()[1], admin_port))
        )
        collector.lines = IpfixLines(load(path).directory)
        collector.start()
        command = [sys.executable, "-m", "mediator", "run", "--config", str(path)]
        with subprocess.Popen(command, start_new_session=True) as daemon:
            try:
                port = _listening_port(folder, daemon)
                print("Four meters, one for each dialect, send TinyIPFIX over UDP to the daemon.")
                print("A collector gets IPFIX from it over TCP, and reads:\n", flush=True)
                if admin_port:
                    print(
                        f"Status page: http://127.0.0.1:{admin_port}/  (Ctrl-C ends the demo)\n",
                        flush=True,
                    )
                with contextlib.closing(Network("udp", "127.0.0.1", port)) as network:
                    transmit(
                        motes,
                        radio,
                        network,
                        1,
                        options.duration or (86400 if options.serve else 4),
                    )
            finally:
                daemon.terminate()  # it delivers what it has before it stops
        collector.join(5)
    print(f"\nsent {radio.records} readings, received {collector.received}")
    print(_NEXT_STEPS.format(program=PROGRAM if sys.argv[0].endswith(".py") else sys.argv[0]))
    return 0 if collector.received == radio.records and daemon.returncode == 0 else 1
