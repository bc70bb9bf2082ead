"""What is measured. Each function returns its figures by name."""

import socket
import statistics
import struct
import subprocess
import time
import urllib.request
from pathlib import Path

from bench.processes import Process, Rig, Sink, free_port, rig, running
from mediator.simulation.network import from_meter, meter_address
from mediator.wire.tinyipfix.writer import write_data

Figures = dict[str, float]

RATES = (50_000, 100_000, 150_000, 200_000, 250_000, 300_000, 400_000, 500_000, 600_000)
_TEMPLATES_PER_SECOND = 10_000
_IN_PMACCTS_BUFFER = 2000
"""pmacct passes on only full buffers, so the last records stay inside it and are not lost."""


def _enrol(bench: Rig, meters: int) -> None:
    bench.load(meters, meters, _TEMPLATES_PER_SECOND, "template")
    if bench.kind == "tiny" and (bench.folder / "config.yaml").exists():
        time.sleep(1)
        assert bench.status()["messages"]["template"] == meters, "templates were lost"


def _cost(bench: Rig, process: Process, sink: Sink, meters: int, count: int, rate: int) -> float:
    """Microseconds of processor for a message: the median of three runs."""
    costs = []
    for _ in range(3):
        before, received = process.cpu_seconds(), sink.count
        bench.load(meters, count, rate)
        sink.wait(received + count, 1)
        costs.append((process.cpu_seconds() - before) / (sink.count - received) * 1e6)
    return statistics.median(costs)


def _highest_rate(bench: Rig, sink: Sink, meters: int, slack: int = 0) -> float:
    """The last step of the ladder at which five seconds of load all arrive, and soon."""
    best = 0.0
    for rate in RATES:
        wanted = sink.count + 5 * rate - slack
        reached = bench.load(meters, 5 * rate, rate)
        ended = time.monotonic()
        sink.wait(wanted)
        if sink.count < wanted or time.monotonic() > ended + 0.5:
            break
        best = min(rate, reached)
        if reached < 0.97 * rate:  # the sender can do no more
            break
    return round(best, -3)


def _latencies(bench: Rig, sink: Sink, meters: int, count: int, rate: int) -> list[float]:
    """Milliseconds from each send to the collector, which is looked at about twice a millisecond."""
    sent: list[float] = []
    delays: list[float] = []
    before, start = sink.count, time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((meter_address(0), bench.port))  # as meter-load does
        while len(delays) < count and (now := time.monotonic()) < start + count / rate + 10:
            if len(sent) < count and now >= start + len(sent) / rate:
                message = write_data(
                    "rfc8272", bench.sent // meters, 256, struct.pack("!I8x", bench.sent)
                )
                sock.sendmsg(
                    [message], from_meter(bench.sent % meters), 0, ("127.0.0.1", bench.port)
                )
                sent.append(now)
                bench.sent += 1
            delays += [
                1000 * (time.monotonic() - at) for at in sent[len(delays) : sink.count - before]
            ]
            time.sleep(0.0003)
    assert len(delays) == count, "records were lost"
    return delays


def _drain_rate(bench: Rig, sink: Sink, meters: int, records: int) -> float:
    """After an outage, so in a new session in which every meter is announced again."""
    sink.process.popen.terminate()
    bench.load(meters, records, 100_000)
    sink, started = bench.sink("tcp"), time.monotonic()
    sink.wait(records)
    return sink.count / (time.monotonic() - started)


def compare(tools: Path, program: str) -> Figures:
    """1,000 meters at 50,000 messages a second; JSON, which is slower, at 20,000."""
    with rig(tools) as bench:
        sink = bench.sink(
            {"baseline": "datagrams", "pmacct": "udp", "mediator": "tcp", "json": "lines"}[program]
        )
        if program in ("mediator", "json"):
            process = bench.mediator("json" if program == "json" else "ipfix")[0]
        else:
            process = bench.pmacct() if program == "pmacct" else sink.process
        _enrol(bench, 1000)
        rate = 20_000 if program == "json" else 50_000
        cost = _cost(bench, process, sink, 1000, 4 * rate, rate)
        megabytes = process.megabytes()
        slack = _IN_PMACCTS_BUFFER if program == "pmacct" else 0
        return {
            "cpu_us": cost,
            "peak_mb": megabytes,
            "highest_rate": _highest_rate(bench, sink, 1000, slack),
        }


def scale(tools: Path, meters: int) -> Figures:
    """100,000 messages a second, from the meters' very first data and again after a restart."""
    count = max(500_000, meters)
    with rig(tools) as bench:
        sink, (process, _) = bench.sink("tcp"), bench.mediator()
        _enrol(bench, meters)
        bench.load(meters, 2 * count, 100_000)
        sink.wait(bench.sent)
        written, sent = process.written(), bench.sent
        figures = {"cpu_us": _cost(bench, process, sink, meters, count, 100_000)}
        figures["disk_bytes"] = (process.written() - written) / (bench.sent - sent)
        figures["lost"] = bench.sent - sink.count
        figures["peak_mb"] = process.megabytes()
        percentiles = statistics.quantiles(_latencies(bench, sink, meters, 5000, 1000), n=100)
        figures |= {"median_ms": percentiles[49], "p99_ms": percentiles[98]}
        figures["highest_rate"] = _highest_rate(bench, sink, meters)
        process.popen.terminate()
        process.popen.wait()
        _, figures["start_s"] = bench.mediator()
        sink.wait(bench.sent)
        wanted = sink.count + count
        bench.load(meters, count, 100_000)
        sink.wait(wanted)
        figures["lost_after_restart"] = wanted - sink.count
        return figures | {"drain_rate": _drain_rate(bench, sink, meters, 2_000_000)}


def slow(tools: Path) -> Figures:
    """What a small gateway writes to its card, and whether it wakes when nothing happens."""
    with rig(tools) as bench:
        sink, (process, _) = bench.sink("tcp"), bench.mediator()
        _enrol(bench, 1000)
        figures = {}
        for rate, count in ((1000, 10_000), (1, 20)):
            written = process.written()
            _latencies(bench, sink, 1000, count, rate)
            figures[f"disk_bytes_{rate}"] = (process.written() - written) / count
        time.sleep(14)  # until the resend window has passed
        before = process.wakeups()
        time.sleep(10)
        return figures | {"idle_wakeups": process.wakeups() - before}


def backlog(tools: Path, records: int) -> Figures:
    """Build a backlog, then drain it while 10,000 messages a second go on arriving."""
    with rig(tools) as bench:
        process, _ = bench.mediator()
        _enrol(bench, 1000)
        bench.load(1000, records // 10, 200_000)
        early = process.megabytes("VmRSS")
        bench.load(1000, records - records // 10, 200_000)
        size = sum(path.stat().st_size for path in bench.folder.glob("store.*"))
        with running(
            *bench.load_command(1000, records // 15, 10_000), stdout=subprocess.DEVNULL
        ) as load:
            sink, started = bench.sink("tcp"), time.monotonic()
            sink.wait(records)
            rate = sink.count / (time.monotonic() - started)
            load.popen.wait()
        sink.wait(bench.sent)
        time.sleep(12)
        return {
            "records": records,
            "drain_rate": rate,
            "lost": bench.sent - sink.count,
            "early_mb": early,
            "peak_mb": process.megabytes(),
            "stored_bytes": size / records,
            "file_mb_after": sum(path.stat().st_size for path in bench.folder.glob("store.*"))
            / 1e6,
        }


def admin(tools: Path, meters: int) -> Figures:
    """The status page's requests, while each meter sends every ten seconds."""
    opener, port = urllib.request.build_opener(urllib.request.ProxyHandler({})), free_port()
    with rig(tools) as bench:
        sink, (process, _) = (
            bench.sink("tcp"),
            bench.mediator(admin={"url": f"http://127.0.0.1:{port}"}),
        )
        _enrol(bench, meters)
        bench.load(meters, 25 * meters, 100_000)  # fills every plot
        figures = {}
        with running(
            *bench.load_command(meters, meters, meters // 10), stdout=subprocess.DEVNULL
        ) as load:
            paths = {
                "page": "api/meters?limit=50",
                "search": "api/meters?limit=50&q=1.2",
                "metrics": "metrics",
            }
            for name, path in paths.items():
                times = []
                for _ in range(3):
                    started = time.monotonic()
                    opener.open(f"http://127.0.0.1:{port}/{path}").read()
                    times.append(time.monotonic() - started)
                figures[f"{name}_ms"] = 1000 * statistics.median(times)
            load.popen.wait()
        sink.wait(bench.sent)
        return figures | {"peak_mb": process.megabytes(), "lost": bench.sent - sink.count}
