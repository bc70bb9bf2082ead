"""What a record of a site of 200 heat meters costs on the wire, both ways, with IP and TLS."""

import contextlib
import http.server
import secrets
import ssl
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from pathlib import Path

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
    ("15m", {"format": "ipfix", "compression": "xz"}),
    ("1h", {"format": "ipfix", "compression": "gzip"}),
    ("1h", {"format": "ipfix", "compression": "xz"}),
    ("1d", {"format": "ipfix", "compression": "xz"}),
]
_PLAN, _FASTER = 50e6, 1000


class _Database(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    status = 204

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(self.status)
        if self.status != 204:
            self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_: object) -> None:
        """Print nothing."""


class _Refusing(_Database):
    status = 503


def _on_the_wire() -> int:
    """Return the octets of the IPv4 packets in this thread's network. The loopback device's own count
    would not do, as it may include a link header that no mobile link has."""
    lines = Path("/proc/thread-self/net/netstat").read_text().splitlines()
    names, counts = (line.split() for line in lines if line.startswith("IpExt:"))
    return int(counts[names.index("InOctets")])


def _leave_batch(bench: Rig, minutes: int) -> int:
    """Put a batch that is due into the journal, and return its records."""
    rounds = history.rounds(int(time.time() - 60 * minutes - 300) * 1000)
    entries = chain.from_iterable(islice(rounds, minutes // 5))
    packed = [rows.pack_entry(each.first, each.time, each.run, each.data_sets) for each in entries]
    bench.state.mkdir()
    with contextlib.closing(Database(bench.state / FILE_NAME)) as database:
        database.commit(Work(rows=packed, cursors={"sink": Cursor("sink", 0).row()}))
    return len(packed)


def _serve(bench: Rig, handler: type[_Database]) -> Config:
    """Start a web server, and return the keys of an output to it."""
    cert, key = certificate(bench)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(cert, key)
    server = http.server.ThreadingHTTPServer((bench.host, bench.sink_port), handler)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    bench.stack.enter_context(server)
    bench.stack.callback(server.shutdown)
    return {"url": bench.url("https") + "/write?db=meters", "tls": {"ca": str(cert)}}


def _head_end(bench: Rig) -> Config:
    """Start a head end, and return the keys of an output to it."""
    head = bench.stack.enter_context(rig(bench.setup))
    (cert, key), token = certificate(head), secrets.token_hex(16)
    (head.folder / "tokens").write_text(f"north:{token}")
    (head.folder / "token").write_text(token)
    listener = {"url": head.url("https", head.port), "protocol": "ipfix", "relayed": True}
    files = {"tls": {"cert": str(cert), "key": str(key)}, "tokens_file": "tokens"}
    output = {"name": "file", "url": (head.folder / "readings.csv").as_uri()}
    head.daemon({"listeners": [listener | files], "outputs": [output]})
    secret = {"tls": {"ca": str(cert)}, "token_file": str(head.folder / "token")}
    return {"url": listener["url"], **secret}


def _measure(setup: Setup, batch: str, keys: Config) -> Row:
    with rig(setup) as bench:
        records = _leave_batch(bench, _MINUTES[batch])
        peer = _head_end(bench) if keys["format"] == "ipfix" else _serve(bench, _Database)
        before = _on_the_wire()
        bench.mediator(peer | {"batch": batch} | keys, **history.SITE)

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


def _refused(setup: Setup) -> Row:
    """Every wait of the output is a thousandth of its default, and so is the day."""
    with rig(setup) as bench:
        _leave_batch(bench, 60)
        waits = {"batch": f"{3600 / _FASTER}s", "reconnect": f"{5 / _FASTER}s"}
        keys = {"format": "influx", "compression": "gzip"} | waits | _serve(bench, _Refusing)
        before = _on_the_wire()
        bench.mediator(keys, **history.SITE)
        time.sleep(86400 / _FASTER)
        (output,) = next(ask(bench.state, command="status"))["outputs"]
        octets = _on_the_wire() - before
    return {"Attempts": output["failures"], "kB": octets / 1e3, "% of 50 MB": 100 * octets / _PLAN}


def _on_a_mobile_link(measure: Callable[[], list[Row]]) -> list[Row]:
    """A thread has a network of its own, with the packets of a mobile link."""

    def apart() -> list[Row]:
        own_network()
        call("ip", "link", "set", "lo", "mtu", 1400, "gso_max_segs", 1)
        return measure()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(apart).result()


def uplink(setup: Setup) -> Table:
    found = _on_a_mobile_link(lambda: [_measure(setup, *each) for each in _CASES])
    note = (
        "One batch over HTTPS, with its connection. The server has a single RSA certificate. IPFIX "
        "goes to a head end."
    )
    return Table("The uplink", found, [note])


def outage(setup: Setup) -> Table:
    note = "The server answers 503 to line protocol with gzip and `batch: 1h`."
    return Table("A day's outage", _on_a_mobile_link(lambda: [_refused(setup)]), [note])
