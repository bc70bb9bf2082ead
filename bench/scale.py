"""Many meters, and a long backlog."""

import socket
import statistics
import struct
import subprocess
import time

from bench.processes import Process, running
from bench.rig import Rig, Setup, Sink, rig
from bench.table import Row, Table
from mediator.simulation.network import from_meter
from mediator.wire.tinyipfix.writer import write_data

RATES = (50_000, 100_000, 150_000, 200_000, 250_000, 300_000, 400_000, 500_000, 600_000)


def _highest_rate(bench: Rig, sink: Sink, meters: int) -> float:
    """The last step of the ladder at which five seconds of load all arrive, and soon."""
    best = 0.0
    for rate in RATES:
        count = bench.setup.count(5 * rate)
        wanted = sink.count + count
        reached = bench.load(meters, count, rate)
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
        sock.bind((bench.host, bench.port + 1))  # as meter-load does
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


def _fleet(setup: Setup, meters: int) -> Row:
    """From the meters' very first data, and again after a restart."""
    count = max(setup.count(500_000), meters)
    with rig(setup) as bench:
        sink, process = bench.sink(), bench.mediator()
        bench.enrol(meters)
        bench.load(meters, count, 100_000)
        sink.wait(bench.sent)
        written, used, received = process.written(), process.cpu_seconds(), sink.count
        bench.load(meters, 2 * count, 100_000)
        sink.wait(bench.sent)
        row: Row = {
            "Meters": meters,
            "CPU per message, µs": (process.cpu_seconds() - used) / (sink.count - received) * 1e6,
            "Written per record, B": (process.written() - written) / (sink.count - received),
            "Lost": bench.sent - sink.count,
            "Peak memory, MB": process.megabytes(),
        }
        delays = statistics.quantiles(
            _latencies(bench, sink, meters, setup.count(5000), 1000), n=100
        )
        row["Median latency at 1,000/s, ms"], row["99th percentile, ms"] = delays[49], delays[98]
        row["Highest rate, a second"] = _highest_rate(bench, sink, meters)
        process.stop()
        started = time.monotonic()
        bench.mediator()
        row["Ready after a restart, s"] = time.monotonic() - started
        sink.wait(bench.sent)
        wanted = sink.count + count
        bench.load(meters, count, 100_000)
        sink.wait(wanted)
        return row | {"Lost after the restart": wanted - sink.count}


def fleets(setup: Setup, sizes: tuple[int, ...]) -> Table:
    rows = [_fleet(setup, setup.count(meters)) for meters in sizes]
    return Table("Many meters, at 100,000 messages a second", rows, is_turned=True)


def _drain(bench: Rig, process: Process, records: int) -> Row:
    command = bench.load_command(1000, records // 25, 10_000)
    with running(*command, stdout=subprocess.DEVNULL) as load:
        sink, started = bench.sink(), time.monotonic()
        sink.wait(records)
        rate = sink.count / (time.monotonic() - started)
        load.popen.wait()
    sink.wait(bench.sent)
    return {
        "Drained a second, while 10,000 arrive": rate,
        "Lost": bench.sent - sink.count,
        "Peak memory, MB": process.megabytes(),
    }


def backlog(setup: Setup) -> Table:
    records = setup.count(3_000_000)
    with rig(setup) as bench:
        process = bench.mediator()
        bench.enrol(1000)
        bench.load(1000, records // 10, 50_000)
        row: Row = {"Records": records, "Memory at a tenth of them, MB": process.megabytes("VmRSS")}
        bench.load(1000, records - records // 10, 50_000)
        row["On disk, B a record"] = bench.state_size() / records
        row |= _drain(bench, process, records)
        time.sleep(12)  # until the resend window has passed
        row["The store afterwards, MB"] = bench.state_size() / 1e6
        return Table("A long backlog", [row], is_turned=True)
