"""The status page's requests to a daemon with 100,000 meters, each of which sends every ten seconds."""

import statistics
import subprocess
import time
import urllib.request

import yaml

from bench.processes import running
from bench.rig import ROOT, Config, Rig, Setup, new_port, rig
from bench.table import Row, Table
from mediator.simulation.network import meter_address

_METERS, _RUNS = 100_000, 5
_ROUNDS = 4
"""The load lasts for so many rounds of ten seconds, and the requests go on until it ends."""
_DEFAULT_BUFFER = "4MiB"
_PAGE = "api/meters?limit=50"
_PATHS = {"A search": f"{_PAGE}&q=1.2", "A page": _PAGE, "/metrics": "metrics"}


def _measure(bench: Rig, meters: int, paths: dict[str, str], **config: object) -> Row:
    opener, port = urllib.request.build_opener(urllib.request.ProxyHandler({})), new_port()

    def milliseconds(path: str) -> float:
        started = time.monotonic()
        opener.open(f"http://127.0.0.1:{port}/{path}").read()
        return 1000 * (time.monotonic() - started)

    sink = bench.sink()
    listener, admin = {"receive_buffer": _DEFAULT_BUFFER}, {"url": f"http://127.0.0.1:{port}"}
    process = bench.mediator(None, listener, None, admin=admin, **config)
    bench.enrol(meters)
    bench.load(meters, 25 * meters, 25_000)  # This fills every plot.
    sink.wait(bench.sent)
    lost_before = bench.sent - sink.count
    command = bench.load_command(meters, _ROUNDS * meters, meters // 10)
    with running(*command, stdout=subprocess.DEVNULL) as load:
        row: Row = {"Meters": meters, "The first search, ms": milliseconds(paths["A search"])}
        for name, path in paths.items():
            row[f"{name}, ms"] = statistics.median(milliseconds(path) for _ in range(_RUNS))
        while load.popen.poll() is None:
            milliseconds(_PAGE)
            milliseconds("api/status")
    sink.wait(bench.sent - lost_before)
    lost = bench.sent - sink.count - lost_before
    return row | {"Peak memory, MB": process.megabytes(), "Lost meanwhile": lost}


def unlisted(setup: Setup) -> Table:
    with rig(setup) as bench:
        row = _measure(bench, setup.count(_METERS), _PATHS)
    return Table("The admin server", [row], is_turned=True)


def listed(setup: Setup) -> Table:
    """Each meter has a name, two tags and an alarm, and one of them was swapped."""
    meters = setup.count(_METERS)
    profile: Config = yaml.safe_load((ROOT / "bench" / "profile.yaml").read_text())
    profile["elements"][1]["alarms"] = {"hot": {"above": 200}}
    paths = _PATHS | {
        "A search": f"{_PAGE}&q=kuche-12",
        "A search that finds all": f"{_PAGE}&q=kuche",
        "A tag": f"{_PAGE}&tag=building=7",
    }
    lines = ["match,name,profile,building,floor,until", "192.0.2.1,Küche-0,load,0,0,2020-01-01"]
    lines += (f"{meter_address(n)},Küche-{n},load,{n // 200},{n % 5}," for n in range(meters))
    with rig(setup) as bench:
        (path := bench.folder / "meters.csv").write_text("\n".join(lines))
        row = _measure(bench, meters, paths, profiles={"load": profile}, meter_files=[str(path)])
    return Table("The admin server, with a list of meters", [row], is_turned=True)
