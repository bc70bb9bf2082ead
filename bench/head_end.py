"""One head end takes an hour of 1,000 sites, each with 200 heat meters."""

import http.client
import json
import lzma
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice

from bench import history
from bench.processes import wait_for
from bench.rig import Config, Rig, Setup, rig
from bench.table import Row, Table
from mediator.config.load import load
from mediator.daemon.control_client import ask
from mediator.outputs.context import Context
from mediator.outputs.formats.ipfix_bodies import BodyEncoder
from mediator.outputs.parcel import Parcel

_SITES, _AT_ONCE, _HOURS = 1000, 50, 2
_ROUNDS = 12


def _with_total(site: Config) -> Config:
    heat = site["profiles"]["heat"]
    first, *others = heat["elements"]
    return site | {"profiles": {"heat": heat | {"elements": [first | {"total": "used"}, *others]}}}


def _bodies(bench: Rig, site: Config) -> list[bytes]:
    """Return a body for each hour. Every site posts the same, as they may use the same addresses."""
    ends = {"listeners": [{"url": "udp://"}], "outputs": [{"name": "a", "url": "tcp://127.0.0.1"}]}
    (path := bench.folder / "site.yaml").write_text(json.dumps(site | ends))
    encoder = BodyEncoder(BodyEncoder.Keys(), Context(load(path).directory, batch=3600))
    rounds, bodies = history.rounds(int(time.time() - 3600 * _HOURS) * 1000), []
    for _ in range(_HOURS):
        parcel = Parcel([])
        for entry in chain.from_iterable(islice(rounds, _ROUNDS)):
            encoder.encode(entry, parcel, time.time(), 0)
        bodies.append(lzma.compress(encoder.body(parcel.packets), preset=1))
    return bodies


def _measure(setup: Setup, site: Config) -> list[Row]:
    rows: list[Row] = []
    sites = range(setup.count(_SITES))
    with rig(setup) as bench:
        (tokens := bench.folder / "tokens").write_text("".join(f"{n}:{n:032}\n" for n in sites))
        listener = {"url": bench.url("http", bench.port), "protocol": "ipfix", "relayed": True}
        sink = bench.sink(what="lines")
        config = {
            "listeners": [listener | {"tokens_file": str(tokens)}],
            "outputs": [{"name": "sink", "url": bench.url("tcp"), "format": "influx"}],
        }
        process = bench.daemon(config)

        def post(number: int, body: bytes) -> None:
            headers = {"Authorization": f"Bearer {number:032}", "Content-Encoding": "xz"}
            connection = http.client.HTTPConnection(bench.host, bench.port, timeout=300)
            connection.request("POST", "/", body, headers)
            assert connection.getresponse().status == 204
            connection.close()

        for hour, body in enumerate(_bodies(bench, site), 1):
            began, expected = time.monotonic(), hour * len(sites) * 200 * _ROUNDS
            with ThreadPoolExecutor(_AT_ONCE) as pool:
                list(pool.map(post, sites, [body] * len(sites)))
            wait_for(lambda: sink.count >= expected, 1200)  # noqa: B023
            seconds = time.monotonic() - began
            assert next(ask(bench.state, command="status"))["journal"]["records"] == expected
            what: Row = {"Hour": hour, "Records": expected // hour}
            rows.append(what | {"Seconds": seconds, "Peak MB": process.megabytes()})
    return rows


def head_end(setup: Setup) -> Table:
    rows = _measure(setup, _with_total(history.SITE))
    note = (
        f"{_AT_ONCE} sites post at once, and the head end writes line protocol over TCP. In the first "
        "hour every meter is new."
    )
    return Table("A head end", rows, [note])
