"""Fuzz the parsers with atheris: make fuzz ARGS='TARGET -max_total_time=60'

A target passes if it raises nothing but the error that stands for bad input.
"""

import contextlib
import io
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["mediator"]):
    from mediator.cli import decode
    from mediator.cli.common import CommandError
    from mediator.cli.parser import build_parser
    from mediator.config.load import load
    from mediator.config.mistakes import ConfigError
    from mediator.core.fleet import Fleet
    from mediator.core.intake import Policy
    from mediator.core.protocols import PROTOCOLS
    from mediator.model.state import Entry, record_count
    from mediator.outputs.context import Context
    from mediator.outputs.formats import FORMATS
    from mediator.outputs.parcel import Parcel

_SEPARATOR = b"\xfe\xfe"
_FOLDER = tempfile.TemporaryDirectory()
_FILE = Path(_FOLDER.name, "input")
_PARSER = build_parser()


def meters(data: bytes) -> None:
    """Datagrams through the core and every format; the same octets through every framer."""
    for protocol in PROTOCOLS.values():
        fleet = Fleet()
        intake = protocol.intake(fleet, Policy(), lambda port: ("10.0.0.1", hash(port)))
        for number, datagram in enumerate(data.split(_SEPARATOR)):
            intake.receive([number // 4], [datagram], 1_800_000_000_000)
        ledger = fleet.ledger
        parts = ledger.forwarded + ledger.template + ledger.duplicate + ledger.dropped.total()
        assert ledger.received == parts + len(fleet.held)
        for time, data_sets in fleet.take_changes().batches:
            entry = Entry(0, sum(map(record_count, data_sets)), time, 0, data_sets)
            for encoder in FORMATS.values():
                encoder(encoder.Keys(), Context(fleet.directory)).encode(entry, Parcel([]), 0, 0)
        for noisy in (False, True):
            framer = protocol.framer(None, noisy, (), None)
            framer.feed(data)
            framer.finish()


def files(data: bytes) -> None:
    os.environ["PATH"] = ""  # tshark is not ours to fuzz, and takes half a second to start
    _FILE.write_bytes(data)
    flags = ([], ["--table"], ["--explain"])[len(data) % 3]
    quiet = io.StringIO()
    with (
        contextlib.redirect_stdout(quiet),
        contextlib.redirect_stderr(quiet),
        contextlib.suppress(CommandError, OSError),
    ):
        decode.run(_PARSER.parse_args(["decode", str(_FILE), *flags]))


def configuration(data: bytes) -> None:
    _FILE.write_bytes(data)
    with contextlib.suppress(ConfigError):
        load(_FILE)


TARGETS: dict[str, Callable[[bytes], None]] = {
    "meters": meters,
    "files": files,
    "configuration": configuration,
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        raise SystemExit(f"{__doc__}\nTargets: {', '.join(TARGETS)}")
    atheris.Setup([sys.argv[0], *sys.argv[2:]], TARGETS[sys.argv[1]])
    atheris.Fuzz()
