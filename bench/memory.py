"""Resident memory with config/minimal.yaml, and whether an idle daemon wakes."""

import time

from bench.rig import Setup, example, rig
from bench.table import Row, Table


def minimal(setup: Setup) -> Table:
    with rig(setup) as bench:
        bench.port = bench.sink_port = 4739  # as the file has them
        sink, process = bench.sink(), bench.daemon(example("minimal"))
        rows: list[Row] = []

        def note(when: str) -> None:
            sink.wait(bench.sent)
            memory = {"Resident, MB": process.megabytes("VmRSS"), "Peak, MB": process.megabytes()}
            rows.append({"When": when, **memory, "Lost so far": bench.sent - sink.count})

        time.sleep(2)
        note("Idle, after the start")
        bench.enrol(1000)
        for rate in (1000, 50_000):
            bench.load(1000, setup.count(15 * rate), rate)
            note(f"1,000 meters, {rate:,} messages a second")
        time.sleep(14)  # until the resend window has passed
        before, seconds = process.wakeups(), setup.count(10)
        time.sleep(seconds)
        wakeups = process.wakeups() - before
        note("Idle again")
    return Table(
        "Memory with config/minimal.yaml", rows, [f"Wake-ups in {seconds} idle seconds: {wakeups}."]
    )
