"""What a record of a site of 200 heat meters costs on the wire, both ways, with IP and TLS."""

import contextlib
import http.server
import json
import ssl
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice

from bench import history
from bench.namespaces import own_network
from bench.processes import call, wait_for
from bench.receivers import certificate
from bench.rig import Config, Rig, Setup, rig
from bench.table import Row, Table
from mediator.daemon.control_client import ask
from mediator.store import rows
from mediator.store.contents import FILE_NAME
from mediator.store.cursor import Cursor
from mediator.store.database import Database
from mediator.store.work import Work

_A_MONTH = 200 * 288 * 30
_MINUTES = {"15m": 15, "1h": 60, "1d": 1440}
_CASES: list[tuple[str, Config]] = [
    ("1h", {"format": "influx"}),
    ("15m", {"format": "influx", "compression": "gzip"}),
    ("1h", {"format": "influx", "compression": "gzip"}),
    ("1h", {"format": "influx", "compression": "gzip", "address_tag": False}),
    ("1d", {"format": "influx", "compression": "gzip"}),
    ("1h", {"format": "json", "compression": "xz"}),
]
_LINK_HEADER = 14
"""Loopback counts so many octets for each packet, which no mobile link has."""


class _Database(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_: object) -> None:
        """Print nothing."""


def _on_the_wire() -> int:
    (link,) = json.loads(
        subprocess.check_output(["ip", "-json", "-statistics", "link", "show", "lo"])
    )
    return int(link["stats64"]["tx"]["bytes"] - _LINK_HEADER * link["stats64"]["tx"]["packets"])


def _leave_batch(bench: Rig, minutes: int) -> int:
    """Put a batch that is due into the journal, and return its records."""
    rounds = history.rounds(int(time.time() - 60 * minutes - 300) * 1000)
    entries = chain.from_iterable(islice(rounds, minutes // 5))
    packed = [rows.pack_entry(each.first, each.time, each.run, each.data_sets) for each in entries]
    bench.state.mkdir()
    with contextlib.closing(Database(bench.state / FILE_NAME)) as database:
        database.commit(Work(rows=packed, cursors={"sink": Cursor("sink", 0).row()}))
    return len(packed)


def _measure(setup: Setup, batch: str, keys: Config) -> Row:
    with rig(setup) as bench:
        records, (cert, key) = _leave_batch(bench, _MINUTES[batch]), certificate(bench)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(cert, key)
        server = http.server.ThreadingHTTPServer((bench.host, bench.sink_port), _Database)
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        bench.stack.enter_context(server)
        bench.stack.callback(server.shutdown)
        before, url = _on_the_wire(), bench.url("https") + "/write?db=meters"
        bench.mediator(
            {"url": url, "batch": batch, "tls": {"ca": str(cert)}} | keys, **history.SITE
        )

        def is_through() -> bool:
            (output,) = next(ask(bench.state, command="status"))["outputs"]
            return not output["backlogRecords"] and output["state"] == "waiting"

        wait_for(is_through)
        time.sleep(0.2)
        (output,) = next(ask(bench.state, command="status"))["outputs"]
        octets = (_on_the_wire() - before) / records
    choice = ", ".join(f"{name}: {value}".lower() for name, value in keys.items())
    return {
        "batch": batch,
        "Keys": choice,
        "Octets a record": octets,
        "As the daemon counts": output["sentBytes"] / records,
        "MB a month": octets * _A_MONTH / 1e6,
    }


def uplink(setup: Setup) -> Table:
    """A thread has a network of its own, with the packets of a mobile link."""
    found: list[Row] = []

    def measure() -> None:
        own_network()
        call("ip", "link", "set", "lo", "mtu", 1400, "gso_max_segs", 1)
        found.extend(_measure(setup, *each) for each in _CASES)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(measure).result()
    note = "One batch over HTTPS, with its connection. The server has a single RSA certificate."
    return Table("The uplink", found, [note])
