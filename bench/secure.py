"""What DTLS and CoAP cost: for a record, as a ratio to plain UDP, and for a session."""

import contextlib
import itertools
import random
import socket
import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack

from bench.processes import call
from bench.rig import Rig, Setup, rig
from bench.table import Row, Table
from mediator.dtls.connection import ClientConnection
from mediator.dtls.context import MOTE_SUITES, PSK_SUITES, Context
from mediator.dtls.trust import Files
from mediator.model.template import Field, Layout
from mediator.simulation.answered import AnsweredNetwork, shake_hands
from mediator.simulation.meters import Message, SimulatedMeter
from mediator.simulation.network import Network, Radio, meter_address, transmit
from mediator.wire.tinyipfix.writer import write_data, write_template

_METERS, _RATE, _TURNS = 500, 2000, 5
_SESSIONS = 10_000
_LAYOUT = Layout.of([Field(32473, 1, 4), Field(32473, 2, 2), Field(32473, 3, 2)])


class _Meter(SimulatedMeter):
    """Each record has a serial number, by which the sink counts."""

    def __init__(self, number: int, serials: Iterator[int]) -> None:
        self.number, self._serials, self._sequence = number, serials, 0

    def messages(self, step: int, uptime: float) -> list[Message]:
        first = [] if self._sequence else [Message(write_template("rfc8272", 0, 256, _LAYOUT), 0)]
        self._sequence += 1
        record = next(self._serials).to_bytes(4) + bytes(4)
        return [*first, Message(write_data("rfc8272", self._sequence, 256, record), 1)]


def _keys(bench: Rig, count: int) -> dict[bytes, bytes]:
    keys = {f"mote{n}".encode(): random.randbytes(16) for n in range(count)}
    lines = (f"{name.decode()}:{key.hex()}\n" for name, key in keys.items())
    (bench.folder / "keys").write_text("".join(lines))
    return keys


def _costs(stack: ExitStack, setup: Setup, scheme: str) -> Iterator[tuple[float, int]]:
    """For each turn: microseconds for a message, and the records lost so far."""
    bench = stack.enter_context(rig(setup))
    keys = _keys(bench, _METERS) if scheme in ("dtls", "coaps") else {}
    listener = {"url": bench.url(scheme, bench.port)} | ({"psk_file": "keys"} if keys else {})
    sink, process = bench.sink(), bench.mediator(listener=listener)
    where = scheme, bench.host, bench.port
    network = Network(*where) if scheme == "udp" else AnsweredNetwork(*where, keys)
    stack.enter_context(contextlib.closing(network))
    radio, serials = Radio(random.Random(1)), itertools.count()
    meters = [_Meter(number, serials) for number in range(1, _METERS + 1)]
    for meter in meters:
        network.connect(meter.number)
    while True:
        before, messages = process.cpu_seconds(), radio.messages
        transmit(meters, radio, network, _METERS / _RATE, 5 * setup.share)
        sink.wait(radio.records)
        seconds = process.cpu_seconds() - before
        yield seconds / (radio.messages - messages) * 1e6, radio.records - sink.count


def records(setup: Setup) -> Table:
    with ExitStack() as stack:
        runs = {name: _costs(stack, setup, name) for name in ("udp", "dtls", "coap", "coaps")}
        _, *turns = ({name: next(run) for name, run in runs.items()} for _ in range(_TURNS + 1))
    rows: list[Row] = [
        {
            "Listener": name,
            "CPU per message, µs": statistics.median(turn[name][0] for turn in turns),
            "Times udp": statistics.median(turn[name][0] / turn["udp"][0] for turn in turns),
            "Lost": turns[-1][name][1],
        }
        for name in runs
    ]
    note = f"{_METERS} meters, {_RATE:,} records a second, and medians of {_TURNS} turns."
    return Table("A record over DTLS and CoAP", rows, [note])


def _sessions(setup: Setup, by_key: bool) -> Row:
    with rig(setup) as bench:
        keys, own = _keys(bench, setup.count(_SESSIONS)), bench.folder / "own.pem"
        new_key = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", own
        call("openssl", "req", "-x509", *new_key, "-subj", "/CN=mote", "-out", own)
        listener = {
            "url": bench.url("dtls", bench.port),
            "psk_file": "keys",
            "tls": {"cert": str(own), "ca": str(own)},
            "identify_by": "address",  # so that one certificate serves for all
        }
        bench.sink()
        process = bench.mediator(listener=listener)
        suites, files = (PSK_SUITES, Files()) if by_key else (MOTE_SUITES, Files(own))
        context = Context(suites, files, is_server=False)
        seconds, memory = process.cpu_seconds(), process.megabytes("VmRSS")
        for number, (name, key) in enumerate(keys.items(), 1):
            with socket.socket(type=socket.SOCK_DGRAM) as sock:
                sock.bind((meter_address(number), 0))
                sock.connect((bench.host, bench.port))
                (session := ClientConnection(context, 1232)).use_key(name, key)
                started = time.monotonic()
                shake_hands(sock, session)
                # Handshakes get half of the daemon's time, and one that is turned away waits 1 s.
                time.sleep(min(time.monotonic() - started, 0.01))
        return {
            "Credential": "A pre-shared key" if by_key else "A P-256 certificate",
            "Sessions": len(keys),
            "CPU per handshake, ms": (process.cpu_seconds() - seconds) / len(keys) * 1e3,
            "Memory per session, kB": (process.megabytes("VmRSS") - memory) / len(keys) * 1e3,
            "Peak memory, MB": process.megabytes(),
        }


def sessions(setup: Setup) -> Table:
    return Table("A DTLS session", [_sessions(setup, by_key) for by_key in (True, False)])
