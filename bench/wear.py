"""What a reading costs a memory card: the sectors that ext4 writes to a loop device."""

import ipaddress
import os
import signal
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from bench.namespaces import METERS, own_network
from bench.processes import LeftOutError, Process, call
from bench.rig import Config, Rig, Setup, Sink, example, rig
from bench.table import Row, Table

_INTERVAL = 2
_WARM_UP, _READINGS = 35, 120
"""In readings. The measured time is whole minutes, and begins well off a minute's turn."""
_READINGS_PER_TEMPLATE = 5
"""A TelosB sends a reading every 40 s, and its template every 180 s."""
_FIELDS = {0xA0: 2, 0xA1: 2, 0xA2: 2, 0xA4: 2, 0xA5: 4, 0xA6: 2}
_TEMPLATE = bytes.fromhex("0437ff01000006") + b"".join(
    struct.pack("!HHI", 0x8000 | number, length, 0xF0AA00AA) for number, length in _FIELDS.items()
)
_USUAL_WRITE_BACK = 30


@dataclass(frozen=True)
class Case:
    name: str
    outputs: str = "collector"
    sync_interval: str = ""
    is_down: bool = False
    meters: int = 1
    delay_ms: int = 0
    has_page: bool = False
    has_history: bool = False


CASES = (
    Case("A healthy TCP collector"),
    Case("The same, from 100 meters", meters=100),
    Case("The same, from 100 meters, with the status page", meters=100, has_page=True),
    Case("The same, 300 ms away", delay_ms=300),
    Case("An outage", is_down=True),
    Case("An outage", is_down=True, sync_interval="60s"),
    Case("A file output", "file"),
    Case("A file output", "file", "60s"),
    Case("A collector and a history", has_history=True),
    Case("A collector and a history", sync_interval="60s", has_history=True),
    Case("config/production.yaml: a collector and an archive", "production", "60s"),
)


def _mount_card(bench: Rig) -> Path:
    """The kernel frees the loop device with the mount, and the mount with our namespace."""
    image, card = bench.folder / "card.img", bench.folder / "card"
    card.mkdir()
    call("truncate", "--size", "1G", image)
    call("mkfs.ext4", "-q", "-b", 4096, "-E", "lazy_itable_init=0,lazy_journal_init=0", image)
    call("mount", "-o", "loop", image, card)
    bench.stack.callback(call, "umount", card)
    return card


def _written(card: Path) -> int:
    device = card.stat().st_dev
    counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
    return 512 * int(counters.read_text().split()[6])


def _config(bench: Rig, case: Case, archive: Path) -> Config:
    urls = [archive.as_uri()] if case.outputs == "file" else [bench.url("tcp")]
    config: Config = {
        "outputs": [{"name": case.outputs}],
        "meters": [{"match": METERS[6], "profile": "contiki-telosb"}],
    }
    if case.outputs == "production":
        config, urls = example("production"), [*urls, archive.as_uri()]
        del config["outputs"][0]["failover"]
    for output, url in zip(config["outputs"], urls, strict=True):
        output["url"] = url
    config.setdefault("listeners", [{}])[0]["url"] = bench.url("udp", bench.port)
    if case.has_page:
        config["admin"] = {"url": "http://127.0.0.1:0"}
    if case.has_history:
        config["history"] = {}
    if case.sync_interval:
        config.setdefault("journal", {})["sync_interval"] = case.sync_interval
    return config


def _send_reading(bench: Rig, sock: socket.socket, meters: int) -> None:
    """As a TelosB under Contiki does. The uptime tells the readings apart."""
    turn, meter = divmod(number := bench.sent, meters)
    values = 5000 + number % 1999, 1000 + number % 997, 120, 2458, number, meter
    messages = [struct.pack("!HB4HIH", 0x0811, (turn + 1) % 256, *values)]
    if turn == 0 or (turn + meter) % _READINGS_PER_TEMPLATE == 0:
        messages.insert(0, _TEMPLATE)
    address = ipaddress.IPv6Network(METERS[6])[0x10000 + meter]
    source = [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, address.packed + bytes(4))]
    for message in messages:
        sock.sendmsg([message], source, 0, (bench.host, bench.port))
    bench.sent += 1


def _count_afterwards(bench: Rig, case: Case, process: Process, archive: Path) -> Sink:
    if case.is_down:
        sink = bench.sink()
        process.popen.send_signal(signal.SIGHUP)  # to try at once
        return sink
    process.stop()
    with archive.open("rb") as file:
        return bench.sink("stdin", stdin=file)


def _measure(setup: Setup, case: Case, stopping: threading.Event) -> Row:
    own_network()
    if case.delay_ms:  # loopback carries both directions
        try:
            call(
                "tc",
                "qdisc",
                "add",
                "dev",
                "lo",
                "root",
                "netem",
                "delay",
                f"{case.delay_ms / 2}ms",
            )
        except LeftOutError as error:
            raise LeftOutError(f"netem cannot be used ({error})") from None
    with rig(setup, 6) as bench, socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.IPPROTO_IP, 15, 1)  # IP_FREEBIND
        card = _mount_card(bench)
        bench.state, archive = card / "state", card / "readings.ipfix"
        sink = None if case.is_down or case.outputs == "file" else bench.sink()
        process = bench.daemon(_config(bench, case, archive))
        for _ in range(case.meters):  # a gateway knows its meters
            _send_reading(bench, sock, case.meters)
        marks, readings = [], setup.count(_READINGS)
        is_lazy = _write_back_after() > _USUAL_WRITE_BACK
        for count in (setup.count(_WARM_UP), readings):
            for _ in range(count):
                _send_reading(bench, sock, case.meters)
                if stopping.wait(_INTERVAL):
                    return {}
                if is_lazy and bench.sent % (_USUAL_WRITE_BACK // _INTERVAL) == 0:
                    call("sync", "--file-system", card)
            marks.append(_written(card))
        sink = sink or _count_afterwards(bench, case, process, archive)
        sink.wait(bench.sent, 10)
        cost = (marks[1] - marks[0]) / readings
        return {
            "Bytes a reading": round(cost),
            "MB a day": cost * 86_400 / _INTERVAL / 1e6,
            "Lost": bench.sent - sink.count,
        }


def _write_back_after() -> float:
    return int(Path("/proc/sys/vm/dirty_expire_centisecs").read_text()) / 100


def _write_back_note() -> str:
    seconds = _write_back_after()
    note = f"This kernel writes a changed page back after {seconds:g} s."
    if seconds > _USUAL_WRITE_BACK:
        note += f" Linux's default is {_USUAL_WRITE_BACK} s, so the card was synced that often."
    return note


def wear(setup: Setup) -> Table:
    seconds = _INTERVAL * setup.count(_READINGS)
    notes = [f"One TelosB reading every {_INTERVAL} s, for {seconds} s.", _write_back_note()]
    rows, stopping = [], threading.Event()
    with ThreadPoolExecutor(len(CASES)) as pool:
        try:
            futures = []
            for case in CASES:
                futures.append(pool.submit(_measure, setup, case, stopping))
                time.sleep(_INTERVAL / len(CASES))
            for case, future in zip(CASES, futures, strict=True):
                row: Row = {"Case": case.name, "sync_interval": case.sync_interval or "default"}
                try:
                    rows.append(row | future.result())
                except LeftOutError as error:
                    rows.append(row | {"Bytes a reading": "left out"})
                    notes.append(f"{case.name} ({row['sync_interval']}) is left out: {error}")
        finally:
            stopping.set()
    return Table("Wear at the block device, under ext4", rows, notes)
