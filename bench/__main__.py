"""Run the benchmark: python -m bench [SCENARIO ...]"""

import argparse
import json
import os
import shutil
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path

from bench import plot, scenarios

SCENARIOS: dict[str, Callable[[Path], scenarios.Figures]] = {
    **{
        name: partial(scenarios.compare, program=name)
        for name in ("baseline", "pmacct", "mediator", "json")
    },
    **{f"scale-{n}": partial(scenarios.scale, meters=n) for n in (1000, 100_000, 1_000_000)},
    "slow": scenarios.slow,
    "backlog": partial(scenarios.backlog, records=10_000_000),
    "admin": partial(scenarios.admin, meters=100_000),
}
RATIOS = (
    ("mediator", "pmacct"),
    ("mediator", "baseline"),
    ("json", "mediator"),
    ("scale-100000", "scale-1000"),
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=", ".join(SCENARIOS))
    names = parser.parse_args().names or list(SCENARIOS)
    if unknown := set(names) - set(SCENARIOS):
        parser.error(f"unknown: {', '.join(unknown)}")
    os.environ["PATH"] += ":/usr/sbin"
    if "pmacct" in names and not shutil.which("nfacctd"):
        print("pmacct: left out, for nfacctd is not installed (Debian: pmacct)")
        names.remove("pmacct")
    source = Path(__file__).parent
    (tools := source.parent / "build" / "bench").mkdir(parents=True, exist_ok=True)
    for name in ("meter-load", "sink"):
        subprocess.run(["cc", "-O2", "-o", tools / name, source / f"{name}.c"], check=True)
    results = {}
    for name in names:
        results[name] = figures = SCENARIOS[name](tools)
        shown = (
            f"{key}={value:,.{0 if value >= 100 or value == int(value) else 2}f}"
            for key, value in figures.items()
        )
        print(f"{name:14}", *shown, flush=True)
    for first, second in RATIOS:
        if first in results and second in results:
            ratio = results[first]["cpu_us"] / results[second]["cpu_us"]
            print(f"CPU per message, {first} / {second}: {ratio:.2f}")
    (tools / "results.json").write_text(json.dumps(results, indent=1))
    plot.draw(results, tools / "performance.png")
    print(f"Figures and plot: {tools}")


if __name__ == "__main__":
    main()
