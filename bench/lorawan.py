"""One listener takes a LoRaWAN network server's uplinks from Mosquitto, 5,000 a second."""

import contextlib
import json
import shutil
import socket
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from bench.processes import LeftOutError, wait_for
from bench.rig import Rig, Setup, new_port, rig
from bench.table import Row, Table

_RATE, _SECONDS, _DEVICES, _AT_ONCE = 5000, 60, 1000, 50
_LOSE_EVERY = 10
"""The radio loses each device's tenth frame, so that its gaps must be remembered."""
_CONNECT = b"\x10\x11\0\4MQTT\4\2\0\0\0\5bench"
_VALUES = {"temperature": 23.1, "humidity": 40.5, "battery": 3.05, "open": False}
_EUI, _COUNTER, _TIME = "%(eui)016x", "%(counter)d", "%(time)s"

_CHIRPSTACK = {
    "deduplicationId": "7c1f0e52-3b6a-4d19-9a40-5e2d8c7b1a03",
    "time": _TIME,
    "deviceInfo": {
        "tenantId": "52f14cd4-c6f1-4fbd-8f87-4025e1d49242",
        "tenantName": "ChirpStack",
        "applicationId": "17c82e96-be03-4f38-aef3-f83d48582d97",
        "applicationName": "farm",
        "deviceProfileId": "14855bf7-d10d-4aee-b618-ebfcb64dc7ad",
        "deviceProfileName": "thermometer",
        "deviceName": f"meter-{_EUI}",
        "devEui": _EUI,
        "tags": {"field": "north"},
    },
    **{"devAddr": "00189440", "adr": True, "dr": 5, "fCnt": _COUNTER, "fPort": 10},
    **{"confirmed": False, "data": "AOcBlQvqAA==", "object": _VALUES},
    "rxInfo": [{"gatewayId": "0016c001f153a14c", "uplinkId": 4217, "rssi": -97, "snr": 6.5}] * 2,
    "txInfo": {"frequency": 867100000, "modulation": {"lora": {"spreadingFactor": 7}}},
}
_THINGS_STACK = {
    "end_device_ids": {
        "device_id": f"meter-{_EUI}",
        "application_ids": {"application_id": "farm"},
        **{"dev_eui": _EUI, "join_eui": "0000000000000000", "dev_addr": "260B1234"},
    },
    "correlation_ids": ["gs:uplink:01HQ3V5Z8N4K7T2M9X6B1C0D3E"],
    "received_at": _TIME,
    "uplink_message": {
        **{"session_key_id": "AYfqmb0pc/1uRZv9xUydgQ==", "f_port": 10, "f_cnt": _COUNTER},
        **{"frm_payload": "AOcBlQvqAA==", "decoded_payload": _VALUES},
        "rx_metadata": [{"gateway_ids": {"gateway_id": "mast"}, "rssi": -97, "snr": 6.5}] * 2,
        "settings": {"data_rate": {"lora": {"spreading_factor": 7}}, "frequency": "867100000"},
        **{"received_at": _TIME, "consumed_airtime": "0.046336s"},
    },
}
_SERVERS: dict[str, tuple[str, dict[str, Any]]] = {
    "chirpstack": (f"application/farm/device/{_EUI}/event/up", _CHIRPSTACK),
    "things-stack": (f"v3/farm@ttn/devices/meter-{_EUI}/up", _THINGS_STACK),
}


def _packets(server: str) -> Callable[[int], bytes]:
    """Return what makes the PUBLISH packet, at QoS 1, of the uplink with a number."""
    topic, event = _SERVERS[server]
    text = json.dumps(event, separators=(",", ":")).replace(f'"{_COUNTER}"', _COUNTER)

    def packet(number: int) -> bytes:
        turn, device = divmod(number, _DEVICES)
        counter = turn + turn // (_LOSE_EVERY - 1)
        own = {"eui": device + 1, "counter": counter, "time": datetime.now(UTC).isoformat()}
        name, packet_id = (topic % own).encode(), number % 65535 + 1
        body = len(name).to_bytes(2) + name + packet_id.to_bytes(2) + (text % own).encode()
        return bytes((0x32, len(body) & 127 | 128, len(body) >> 7)) + body

    return packet


def _broker(bench: Rig, port: int) -> socket.socket:
    """Start Mosquitto, and return a client's connection to it."""
    if not shutil.which("mosquitto"):
        raise LeftOutError("Mosquitto is not installed (Debian: mosquitto)")
    (config := bench.folder / "mosquitto.conf").write_text(
        f"user root\nlog_dest none\nmax_queued_messages 0\nlistener {port} {bench.host}\n"
        "allow_anonymous true\n"
    )
    bench.start("mosquitto", "-c", config)
    sock = bench.stack.enter_context(socket.socket())
    wait_for(lambda: not sock.connect_ex((bench.host, port)), 30)
    sock.sendall(_CONNECT)
    assert sock.recv(4, socket.MSG_WAITALL) == b"\x20\2\0\0"
    return sock


def measure(setup: Setup, server: str) -> Row:
    count, port, packet = setup.count(_RATE * _SECONDS), new_port(), _packets(server)
    with rig(setup) as bench:
        broker, sink = _broker(bench, port), bench.sink(what="lines")
        config = {
            "listeners": [{"url": bench.url("mqtt", port), "protocol": server}],
            "outputs": [{"name": "sink", "url": bench.url("tcp"), "format": "influx"}],
        }
        process = bench.daemon(config)
        wait_for(lambda: "subscribed" in (bench.folder / "log").read_text(), 30)
        began, cpu, halfway = time.monotonic(), process.cpu_seconds(), 0.0
        for first in range(0, count, _AT_ONCE):
            time.sleep(max(0, began + first / _RATE - time.monotonic()))
            numbers = range(first, min(first + _AT_ONCE, count))
            broker.sendall(b"".join(map(packet, numbers)))
            with contextlib.suppress(BlockingIOError):
                broker.recv(2**16, socket.MSG_DONTWAIT)  # These are its acknowledgements.
            if first <= count // 2 < first + _AT_ONCE:
                halfway = process.megabytes("VmRSS")
        sink.wait(count, patience=10)
        return {
            "Server": server,
            "Uplinks a second": sink.count / (time.monotonic() - began),
            "Lost": count - sink.count,
            "CPU µs an uplink": (process.cpu_seconds() - cpu) / count * 1e6,
            "MB halfway": halfway,
            "MB at the end": process.megabytes("VmRSS"),
        }


def uplinks(setup: Setup) -> Table:
    note = (
        f"{_DEVICES:,} devices send {_RATE:,} uplinks a second in all, each with four readings, for "
        f"{setup.count(_SECONDS)} s. They come through Mosquitto at QoS 1, and leave as line protocol."
    )
    return Table("LoRaWAN uplinks", [measure(setup, server) for server in _SERVERS], [note])
