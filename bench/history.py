"""The history of a site of 200 heat meters: its size, the time to search it, and what it costs to keep."""

import asyncio
import contextlib
import random
import statistics
import struct
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from bench import cpu
from bench.processes import Process
from bench.rig import Config, Rig, Setup, Sink, new_port, rig
from bench.table import Row, Table
from mediator.history.parts import Builder
from mediator.model.identity import Identity
from mediator.model.state import DataSet, Entry
from mediator.model.template import Field, Layout
from mediator.store.contents import FILE_NAME
from mediator.store.database import Database
from mediator.store.shelf import Change
from mediator.store.work import Work

_METERS, _DAYS, _EVERY = 200, 365, 300_000
_ROUNDS_A_DAY, _ROUNDS_A_PART = 288, 256
"""The daemon closes a part at a little over 50,000 records."""
_ELEMENTS: list[Config] = [
    {
        "name": "energy",
        "type": "unsigned32",
        "semantics": "totalCounter",
        "unit": "kWh",
        "scale": 0.1,
    },
    {
        "name": "volume",
        "type": "unsigned32",
        "semantics": "totalCounter",
        "unit": "m3",
        "scale": 0.001,
    },
    {"name": "flow", "type": "unsigned16", "unit": "Cel", "scale": 0.01},
    {"name": "back", "type": "unsigned16", "unit": "Cel", "scale": 0.01},
]
SITE: Config = {
    "timezone": "Europe/Berlin",
    "profiles": {
        "heat": {
            "enterprise": 32473,
            "elements": [{"id": n} | each for n, each in enumerate(_ELEMENTS, 1)],
        }
    },
    "meters": [
        {"match": f"127.4.0.{n}", "name": f"flat-{n}", "profile": "heat"}
        for n in range(1, _METERS + 1)
    ],
}
_LAYOUT = Layout.of(Field(32473, number, length) for number, length in enumerate((4, 4, 2, 2), 1))
_RECORD = struct.Struct("!IIHH")
_FLOOD, _TRICKLE = 10_000, 200


def rounds(first: int) -> Iterator[list[Entry]]:
    """Each meter sends once in a round, at its own time, give or take a second. Its counters rise by
    up to 7 and 29 steps, and its temperatures wander by up to 20."""
    chance, position, turn = random.Random(1).random, 0, 0
    meters = [Identity.of(f"127.4.0.{number + 1}") for number in range(_METERS)]
    phases = [int(chance() * (_EVERY - 2000)) for _ in meters]
    states = [[int(chance() * 10**6), int(chance() * 10**6), 7000, 4000] for _ in meters]
    while True:
        entries = []
        for time_, at in sorted(
            (each + int(chance() * 2000), at) for at, each in enumerate(phases)
        ):
            energy, volume, flow, back = states[at]
            states[at] = state = [
                energy + int(chance() * 8),
                volume + int(chance() * 30),
                abs(flow + int(chance() * 41) - 20),
                abs(back + int(chance() * 41) - 20),
            ]
            data_set = DataSet(meters[at], at + 1, 256, _LAYOUT, turn, _RECORD.pack(*state))
            entries.append(
                Entry(
                    position, position := position + 1, first + turn * _EVERY + time_, 1, [data_set]
                )
            )
        yield entries
        turn += 1


async def _fill(state: Path, count: int) -> None:
    """Pack the past with the daemon's own code, but without its journal, which would take hours."""
    traffic = rounds(int(time.time() * 1000) - count * _EVERY)
    with contextlib.closing(Database(state / FILE_NAME)) as database:
        for first in range(0, count, _ROUNDS_A_PART):
            builder = Builder(first * _METERS)
            for _ in range(min(_ROUNDS_A_PART, count - first)):
                for entry in next(traffic):
                    builder.add(entry)
            database.commit(Work(history=Change(await builder.finish())))


def _timed(url: str) -> tuple[float, int]:
    """Return the seconds that an answer takes, and its rows."""
    began, opener = time.monotonic(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(url, timeout=3600) as answer:
        lines = sum(chunk.count(b"\n") for chunk in iter(lambda: answer.read(2**16), b""))
    return time.monotonic() - began, lines - 1


def _as_command(bench: Rig, query: str) -> float:
    flags = [f"--{each}" for each in query.split("&")]
    command = [
        sys.executable,
        "-m",
        "mediator",
        "export",
        "-c",
        str(bench.folder / "config.yaml"),
        *flags,
    ]
    began = time.monotonic()
    subprocess.run(command, cwd=bench.setup.checkout, stdout=subprocess.DEVNULL, check=True)
    return time.monotonic() - began


def year(setup: Setup) -> Table:
    days, port = setup.count(_DAYS), new_port()
    queries = {
        "One meter's month": ("meter=flat-12&from=30d", 5),
        "One meter's whole past, by days": ("meter=flat-12&every=1d", 5),
        "Every meter's month, as one row each": ("from=30d&every=year&reading=energy", 1),
        "Every meter's month": ("from=30d", 1),
    }
    rows: list[Row] = []
    with rig(setup) as bench:
        bench.state.mkdir()
        asyncio.run(_fill(bench.state, days * _ROUNDS_A_DAY))
        size, records = bench.state_size(), days * _ROUNDS_A_DAY * _METERS
        bench.sink()
        process = bench.mediator(
            history={},
            admin={"url": f"http://127.0.0.1:{port}"},
            **SITE,
        )
        for name, (query, runs) in queries.items():
            times, counts = zip(
                *(_timed(f"http://127.0.0.1:{port}/api/readings?{query}") for _ in range(runs)),
                strict=True,
            )
            rows.append(
                {
                    "Search": name,
                    "Rows": counts[0],
                    "By the route, s": statistics.median(times),
                    "By export, s": statistics.median(
                        _as_command(bench, query) for _ in range(runs)
                    ),
                    "The daemon's peak memory, MB": process.megabytes(),
                }
            )
        plots = f"http://127.0.0.1:{port}/api/series?place=127.4.0.12&from=365d"
        seconds = statistics.median(_timed(plots)[0] for _ in range(5))
    notes = [
        f"{days} days, {records:,} records, {size / 1e6:.0f} MB: {size / records:.1f} octets a record.",
        f"The status page's plots of one meter's whole past take {seconds:.2f} s.",
    ]
    return Table("Searching the history", rows, notes)


def _keeping(*, file: bool, history: bool) -> cpu.Program:
    def program(bench: Rig) -> tuple[Sink, Process]:
        outputs = [{"name": "sink", "url": bench.url("tcp")}]
        outputs += [{"name": "file", "url": (bench.folder / "readings.ipfix").as_uri()}] * file
        more: Config = {"history": {}} if history else {}
        return bench.sink(), bench.mediator(outputs=outputs, **more)

    return program


def cost(setup: Setup) -> Table:
    kinds = (
        _keeping(file=True, history=False),
        _keeping(file=False, history=True),
        _keeping(file=True, history=True),
    )
    rows: list[Row] = []
    for rate in (_FLOOD, _TRICKLE):
        with ExitStack() as stack:
            runners = [cpu.start(stack, setup, 4, each, rate, _METERS) for each in kinds]
            cpu.alternate(setup, runners, _METERS)
            # Packing comes seldom, so a median would miss it.
            file, history, both = (statistics.mean(each.costs()) for each in runners)
            rows.append(
                {
                    "Messages a second": rate,
                    "With an IPFIX file, µs": file,
                    "With a history, µs": history,
                    "Times": history / file,
                    "With both, times": both / file,
                    "Lost": sum(each.lost() for each in runners),
                }
            )
    note = f"{_METERS} meters, and a TCP output in each case. The three take turns, five times."
    return Table("CPU per message with a history", rows, [note])
