"""Processor time for a message, as a ratio to pmacct's `tee` under the same load."""

import statistics
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import pairwise

import yaml

from bench.namespaces import METERS
from bench.processes import Process
from bench.rig import ROOT, Config, Rig, Setup, Sink, example, new_port, rig
from bench.table import Row, Table

Program = Callable[[Rig], tuple[Sink, Process]]

_FLEET, _SMALL_FLEET, _RADIO_RATE = 1000, 10, 2
_RESEND_WINDOW, _SITE_RATE = 10, 20_000


def receive_only(bench: Rig) -> tuple[Sink, Process]:
    sink = bench.sink("udp", "datagrams")
    return sink, sink.process


def tuned_pmacct(bench: Rig) -> tuple[Sink, Process]:
    return bench.sink("udp"), bench.pmacct(is_tuned=True)


def default_pmacct(bench: Rig) -> tuple[Sink, Process]:
    return bench.sink("udp"), bench.pmacct(is_tuned=False)


def plain(bench: Rig) -> tuple[Sink, Process]:
    return bench.sink(), bench.mediator()


def production(bench: Rig) -> tuple[Sink, Process]:
    model = example("production")
    return bench.sink(), bench.mediator(
        {"add_fields": model["outputs"][0]["add_fields"]},
        {"allow": [METERS[bench.version]]},
        admin={"url": f"http://127.0.0.1:{new_port()}"},
        **bench.profile(quiet_after=model["meters"][0]["quiet_after"]),
    )


def as_json(bench: Rig) -> tuple[Sink, Process]:
    return bench.sink("tcp", "lines"), bench.mediator({"format": "json"}, **bench.profile())


_WORK: dict[str, tuple[Program, int]] = {
    "A C loop that only receives": (receive_only, 50_000),
    "Plain IPFIX": (plain, 50_000),
    "With add_fields, a profile and the admin server": (production, 50_000),
    "JSON with a profile": (as_json, 20_000),
}


@dataclass
class _Runner:
    """A program whose runs are marked off from one another, so that work it puts off counts too."""

    bench: Rig
    sink: Sink
    process: Process
    rate: int
    marks: list[tuple[float, int]] = field(default_factory=list)

    def mark(self) -> None:
        self.marks.append((self.process.cpu_seconds(), self.sink.count))

    def costs(self) -> list[float]:
        return [(b[0] - a[0]) / max(1, b[1] - a[1]) * 1e6 for a, b in pairwise(self.marks)]

    def lost(self) -> int:
        if self.bench.kind == "ipfix":  # pmacct passes on only full buffers, so push the last out
            self.bench.load(1, 5000, 10_000, "template")
        self.sink.wait(self.bench.sent)
        return self.bench.sent - self.sink.count


def start(
    stack: ExitStack, setup: Setup, version: int, program: Program, rate: int, meters: int
) -> _Runner:
    bench = stack.enter_context(rig(setup, version))
    runner = _Runner(bench, *program(bench), rate)
    if program is not receive_only:
        bench.enrol(meters)
    return runner


def _row(work: str, ours: _Runner, theirs: _Runner) -> Row:
    ratios = [a / b for a, b in zip(ours.costs(), theirs.costs(), strict=True)]
    return {
        "Work": work,
        "Messages a second": ours.rate,
        "Over": f"IPv{ours.bench.version}",
        "CPU per message, µs": statistics.median(ours.costs()),
        "pmacct, µs": statistics.median(theirs.costs()),
        "Ratio": statistics.median(ratios),
        "Range": f"{min(ratios):.2f} to {max(ratios):.2f}",
        "Lost": ours.lost(),
        "Lost by pmacct": theirs.lost(),
        "Peak memory, MB": ours.process.megabytes(),
        "pmacct, MB": theirs.process.megabytes(),
    }


def alternate(setup: Setup, runners: list[_Runner], meters: int = _FLEET) -> None:
    for each in runners:  # Each meter's first record costs more.
        each.bench.load(meters, 5 * meters, each.rate)
    time.sleep(_RESEND_WINDOW * setup.share)
    for each in runners * 5:
        each.mark()
        wanted = each.sink.count + (count := setup.count(3 * each.rate))
        each.bench.load(meters, count, each.rate)
        each.sink.wait(wanted, 0.2)
    time.sleep(_RESEND_WINDOW * setup.share)
    for each in runners:
        each.mark()


def _take_turns(setup: Setup, version: int) -> list[Row]:
    with ExitStack() as stack:
        ours = {work: start(stack, setup, version, *how, _FLEET) for work, how in _WORK.items()}
        rates = {each.rate for each in ours.values()}
        theirs = {rate: start(stack, setup, version, tuned_pmacct, rate, _FLEET) for rate in rates}
        alternate(setup, sorted([*theirs.values(), *ours.values()], key=lambda each: each.rate))
        return [_row(work, each, theirs[each.rate]) for work, each in ours.items()]


def busy(setup: Setup) -> Table:
    rows = [row for version in METERS for row in _take_turns(setup, version)]
    rows.sort(key=lambda row: list(_WORK).index(str(row["Work"])))
    note = f"{_FLEET:,} meters. The programs take turns, five times; the figures are medians."
    return Table("CPU under load", rows, [note])


def _at_a_site(name: str, uses_keys: bool) -> Program:
    """The message's number is a counter. If it `uses_keys`, that has a total and the meters have tags."""

    def program(bench: Rig) -> tuple[Sink, Process]:
        profile = yaml.safe_load((ROOT / "bench" / "profile.yaml").read_text())
        profile["elements"][0] |= {"semantics": "totalCounter", "unit": "kWh", "scale": 0.1}
        meters: Config = {"match": METERS[bench.version], "profile": "site"}
        if uses_keys:
            profile["elements"][0]["total"] = "total"
            meters["tags"] = {"building": "A", "tenant": "0471"}
        sink = bench.sink("tcp", "ipfix" if name == "ipfix" else "lines")
        return sink, bench.mediator({"format": name}, profiles={"site": profile}, meters=[meters])

    return program


def site(setup: Setup) -> Table:
    rows: list[Row] = []
    for name in ("ipfix", "json", "influx"):
        with ExitStack() as stack:
            pair = [
                start(stack, setup, 4, _at_a_site(name, n), _SITE_RATE, _FLEET)
                for n in (False, True)
            ]
            alternate(setup, pair)
            without, having = (each.costs() for each in pair)
            rows.append(
                {
                    "Format": name,
                    "Without, µs": statistics.median(without),
                    "With tags and a total, µs": statistics.median(having),
                    "Times": statistics.median(b / a for a, b in zip(without, having, strict=True)),
                    "Lost": sum(each.lost() for each in pair),
                }
            )
    note = f"{_FLEET:,} meters, {_SITE_RATE:,} messages a second. The two take turns, five times."
    return Table("CPU per message at a site", rows, [note])


def radio(setup: Setup) -> Table:
    """The programs hardly ever run, so they can be measured side by side."""
    runs, seconds, warm_up = 3, max(2, setup.count(60)), max(6, setup.count(15))
    with ExitStack() as stack:
        runners = [
            start(stack, setup, version, program, _RADIO_RATE, _SMALL_FLEET)
            for version in METERS
            for program in (plain, default_pmacct)
        ]
        loads, count = [], _RADIO_RATE * (warm_up + runs * seconds + 1)
        for each in runners:
            command = each.bench.load_command(_SMALL_FLEET, count, _RADIO_RATE)
            loads.append(each.bench.start(*command, stdout=subprocess.DEVNULL))
            time.sleep(
                1 / _RADIO_RATE / len(runners)
            )  # so that none wakes the processor for another
        for pause in (warm_up + 0.06, *[seconds] * runs):
            time.sleep(pause)
            for each in runners:
                each.mark()
        for load in loads:
            load.popen.wait()
        rows = [_row("A radio's pace", *runners[at : at + 2]) for at in (0, 2)]
    note = f"{_SMALL_FLEET} meters, plain IPFIX, and pmacct with its default buffers."
    return Table("CPU at a radio's pace", rows, [f"{note} Medians of {runs} runs of {seconds} s."])
