"""Run the benchmark: `python -m bench [GROUP ...]`. `--help` lists the options."""

import argparse
import json
import os
import platform
import re
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from bench import (
    admin,
    cpu,
    drain,
    head_end,
    history,
    lorawan,
    memory,
    plot,
    retries,
    scale,
    secure,
    uplink,
    wear,
)
from bench.namespaces import isolate
from bench.processes import LeftOutError
from bench.receivers import RECEIVERS
from bench.rig import ROOT, Setup
from bench.table import Table

GROUPS: dict[str, Callable[[Setup], Table]] = {
    "cpu": cpu.busy,
    "radio": cpu.radio,
    "site": cpu.site,
    "year": history.year,
    "history": history.cost,
    "uplink": uplink.uplink,
    "outage": uplink.outage,
    "head": head_end.head_end,
    "lorawan": lorawan.uplinks,
    "memory": memory.minimal,
    "wear": wear.wear,
    "drain": partial(drain.drain, schemes=[each for each in RECEIVERS if each != "sctp"]),
    "scale": partial(scale.fleets, sizes=(1000, 100_000)),
    "backlog": scale.backlog,
    "admin": admin.unlisted,
    "listed": admin.listed,
    "retries": retries.failed_attempts,
    "secure": secure.records,
    "sessions": secure.sessions,
    "sctp": partial(drain.drain, schemes=["sctp"]),  # apart, for it may need a slow guest
}
ON_REQUEST = {"million": partial(scale.fleets, sizes=(1_000_000,))}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench")
    groups = f"{', '.join(GROUPS)}; and only if named, {', '.join(ON_REQUEST)}"
    parser.add_argument("names", nargs="*", metavar="GROUP", help=groups)
    parser.add_argument(
        "--short", action="store_true", help="a fifth of the length, for a first look"
    )
    parser.add_argument(
        "--checkout",
        type=Path,
        default=ROOT,
        metavar="FOLDER",
        help="measure the mediator in there",
    )
    parser.add_argument(
        "--beside",
        type=Path,
        metavar="FOLDER",
        help="measure that checkout too, group by group, and show each figure's ratio to its",
    )
    parser.add_argument(
        "--rounds", type=int, default=1, metavar="N", help="repeat each group, and show the medians"
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=ROOT / "build" / "bench",
        metavar="FOLDER",
        help="for the results and the stores; it should be on a disk",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*GROUPS, *ON_REQUEST}:
        parser.error(f"unknown: {', '.join(unknown)}")
    for checkout in filter(None, (arguments.checkout, arguments.beside)):
        if not (checkout / "mediator" / "__main__.py").exists():
            parser.error(f"{checkout} is not a checkout of the mediator")
    return arguments


def _machine() -> str:
    model = re.search(
        r"(?im)^(?:model name|model\t+: (?=\D))\W*(.+)", Path("/proc/cpuinfo").read_text()
    )
    processor = model[1] if model else platform.machine()
    versions = f"Linux {platform.release()}, Python {platform.python_version()}"
    return f"{os.cpu_count()} cores of {processor}, {versions}."


def _measure(group: Callable[[Setup], Table], setup: Setup, arguments: argparse.Namespace) -> Table:
    """Two checkouts take turns, so that a machine whose speed drifts treats them alike."""
    own, others = [], []
    for _ in range(max(1, arguments.rounds)):
        own.append(group(setup))
        if arguments.beside:
            others.append(group(replace(setup, checkout=arguments.beside.resolve())))
    table = Table.median(own)
    return table.beside(Table.median(others)) if others else table


def main() -> int:
    arguments = _arguments()
    setup = Setup(
        arguments.output.resolve(), arguments.checkout.resolve(), 0.2 if arguments.short else 1
    )
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    setup.compile()
    # As an install does. Compiling at the start would count as memory.
    for checkout in filter(None, (setup.checkout, arguments.beside)):
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", checkout / "mediator"], check=True
        )
    isolate()
    print(_machine(), end="\n\n")
    tables, status = {}, 0
    for name in arguments.names or GROUPS:
        started = time.monotonic()
        try:
            tables[name] = _measure((GROUPS | ON_REQUEST)[name], setup, arguments)
        except LeftOutError as error:
            tables[name] = Table(name, [], [f"Left out: {error}"])
        except Exception as error:  # the other groups are still worth having
            traceback.print_exc()
            tables[name], status = Table(name, [], [f"Failed: {error!r}"]), 1
        print(tables[name], end="\n\n", flush=True)
        print(f"({name} took {time.monotonic() - started:.0f} s)\n", file=sys.stderr)
        (setup.tools / "results.md").write_text(
            "\n\n".join([_machine(), *map(str, tables.values())]) + "\n"
        )
        (setup.tools / "results.json").write_text(
            json.dumps({k: t.rows for k, t in tables.items()}, indent=1)
        )
    ratios = [row for table in tables.values() for row in table.rows if "Ratio" in row]
    if ratios and not arguments.beside:
        plot.draw(ratios, setup.tools / "performance.png")
    print(f"The results are in {setup.tools}", file=sys.stderr)
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except LeftOutError as error:
        sys.exit(f"The benchmark needs namespaces of its own: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
