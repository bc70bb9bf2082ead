"""What each public firmware sends, and what its file in config/ must make of that."""

import ipaddress
import struct
from typing import NamedTuple


class Traffic(NamedTuple):
    address: str
    port: int
    messages: list[tuple[str, str]]
    """Each one's sender, and its octets in hex."""
    series: dict[str, list[dict]]
    """Each meter's records, as `series` gives them."""

    def packets(self):
        return [
            udp_packet(sender, self.address, self.port, bytes.fromhex(message))
            for sender, message in self.messages
        ]


def series(lines):
    """Each meter's readings as (value, unit); or its fields, where it has no readings."""
    found = {}
    for line in lines:
        readings = {name: (r["value"], r.get("unit")) for name, r in line["readings"].items()}
        found.setdefault(line["meter"], []).append(readings or line["fields"])
    return found


def _checksum(octets):
    return (0xFFFF - int.from_bytes(octets + bytes(len(octets) % 2)) % 0xFFFF).to_bytes(2)


def udp_packet(source, destination, port, payload):
    """With checksums, which the kernel checks."""
    ends = ipaddress.ip_address(source).packed + ipaddress.ip_address(destination).packed
    length = 8 + len(payload)
    header = struct.pack("!HHH", port, port, length)
    datagram = header + _checksum(ends + struct.pack("!HH", 17, length) + header + payload)
    if ":" in source:
        return struct.pack("!IHBB", 6 << 28, length, 17, 64) + ends + datagram + payload
    start = struct.pack("!BBHIBB", 0x45, 0, 20 + length, 0, 64, 17)
    return start + _checksum(start + ends) + ends + datagram + payload


def _fields(enterprise, *fields):
    return "".join(f"{0x8000 | number:04x}{length:04x}{enterprise}" for number, length in fields)


def at(readings, *uptimes):
    return [readings | {"uptime": (uptime, "s")} for uptime in uptimes]


TELOSB_TEMPLATE = "0437ff01000006" + _fields(
    "f0aa00aa", (0xA0, 2), (0xA1, 2), (0xA2, 2), (0xA4, 2), (0xA5, 4), (0xA6, 2)
)
FROST = {"temperature": (-10, "Cel"), "humidity": (49.41, "%RH")}
LIGHT_AND_BATTERY = {"photosyntheticLight": (120, None), "battery": (3, "V")}
TELOSB = Traffic(
    "::ffff",
    40001,
    [
        ("aaaa::2", "0811010b9a05dc0078099a000000288102"),
        ("aaaa::3", "081101ffffffff0078099a000000280003"),  # a failed sensor, and no template yet
        ("aaaa::2", TELOSB_TEMPLATE),
        ("aaaa::2", "0811020b9a05dc0078099a000000508102"),
    ],
    {
        "aaaa::2": at(FROST | LIGHT_AND_BATTERY, 40, 80),
        "aaaa::3": at(LIGHT_AND_BATTERY, 40),
    },
)

OPENMOTE_TEMPLATE = "0437ff01000006" + _fields(
    "12345678", (0xB0, 2), (0xB1, 2), (0xB2, 2), (0xB3, 4), (0xB4, 2), (0xB5, 1)
)
DRY = {"temperature": (-10.5, "Cel"), "humidity": (-1.5, "%RH")}
MILD = {"temperature": (21.5, "Cel"), "humidity": (45, "%RH")}
OPENMOTE = Traffic(
    "::ffff",
    40001,
    [
        ("aaaa::7", "08100108661194941100000005000700"),
        ("aaaa::7", OPENMOTE_TEMPLATE),
        ("aaaa::7", "081002fbe6ff6a6aff0000000a000700"),
    ],
    {"aaaa::7": at(MILD, 5) + at(DRY, 10)},
)

_GROUP = _fields("f0aa00aa", *zip(range(0xA0, 0xA8), (2, 2, 2, 2, 2, 4, 2, 1), strict=True))
MOTE_11 = FROST | {"photosyntheticLight": (1, None), "totalLight": (1, None), "battery": (3, "V")}
MOTE_12 = {
    "temperature": (25, "Cel"),
    "humidity": (33.06, "%RH"),
    "photosyntheticLight": (2, None),
    "totalLight": (2, None),
    "battery": (2.808, "V"),
}
_11, _12 = "0b9a05dc00010001099a{:08x}000b00".format, "194603e80002000208fc{:08x}000c00".format
AGGREGATOR = Traffic(
    "fd00::",
    1111,
    [
        ("fd00::a", "082500" + _11(5) + _12(5)),
        ("fd00::a", "082501" + _12(10) + _11(10)),  # in the order of arrival
        ("fd00::a", "0487ff01000010" + _GROUP * 2),
        ("fd00::a", "082502" + _11(15) + _11(20)),  # mote 12 was not heard
        ("fd00::b", "0805000b9a"),  # a minimum
        ("fd00::b", "040fff0100000180a00002f0aa00aa"),
    ],
    {
        "fd00::a#11": at(MOTE_11, 5, 10, 15, 20),
        "fd00::a#12": at(MOTE_12, 5, 10),
        "fd00::b": [{"temperature": (-10, "Cel")}],
    },
)


def flow(source, destination=9):
    counts = {"octetDeltaCount": 500, "packetDeltaCount": 2}
    return counts | {"sourceNodeId": source, "destinationNodeId": destination}


NETFLOW = Traffic(
    "aaaa::c30c:0:0:1",
    9995,
    [
        ("aaaa::22", "041f01010000040001000200020002" + _fields("0000511b", (2, 2), (3, 2))),
        ("aaaa::22", "080b0101f4000200020009"),
        ("aaaa::22", "080301"),
        # An aggregator, whose template was missed.
        ("aaaa::23", "081b01" + "01f4000200040009" + "01f4000200030009" + "01f4000200040001"),
    ],
    {"aaaa::22#2": [flow(2)], "aaaa::23#3": [flow(3)], "aaaa::23#4": [flow(4), flow(4, 1)]},
)

ROOM = {"temperature": (24.11, "Cel"), "sound": (462, None), "nodeTime": (117.189, "s")}
IRIS = Traffic(
    "fec0::100",
    4739,
    [
        (
            "fec0::400",
            "04271601000004" + _fields("f0aa00aa", (0xA0, 2), (0xA1, 2), (0xA4, 4), (0xA5, 2)),
        ),
        ("fec0::400", "080d1701f501ce0001d4c20400"),
        ("fec0::400", "080d1803ff01ce0001e0000400"),  # a shorted thermistor
    ],
    {"fec0::400": [ROOM, {"sound": (462, None), "nodeTime": (120, "s")}]},
)

_SKETCH_TEMPLATE = "042100820500080004000c000400940004800a000400000005800900040000000c"
_SKETCH_DATA = "0c19008216c0a80a32c0a80a500000324c000002120000017c"
_CONSTANTS = {"firstValue": (530, None), "secondValue": (380, None)}
SKETCH = Traffic(
    "192.168.0.151",
    4739,
    [
        ("192.168.0.20", _SKETCH_TEMPLATE),
        ("192.168.0.20", _SKETCH_DATA),
        ("192.168.0.21", _SKETCH_DATA),  # its template was missed
    ],
    {"192.168.0.20": [_CONSTANTS], "192.168.0.21": [_CONSTANTS]},
)

OVER_IP = {
    "contiki-telosb": TELOSB,
    "contiki-openmote": OPENMOTE,
    "contiki-aggregator": AGGREGATOR,
    "contiki-netflow": NETFLOW,
    "tinyos-iris": IRIS,
    "ipfix-esp": SKETCH,
}
"""By the name of the page and the file."""


def _board(node, temperature):
    return f"811b{node:04x}{temperature}" + b"2017-08-23-08-00-10".hex()


_ESP32_TEMPLATE = "02198103800102abcdabcd800204abcdabcd800313abcdabcd"
_19, _23_5 = "41980000", "41bc0000"
ESP32_LINE = bytes.fromhex(
    # Boards 1 and 2, each with its own counter.
    f"001c00{_ESP32_TEMPLATE} 003901{_board(1, _19) * 2} 003963{_board(2, _23_5) * 2}"
    # The concentrator 5, which passes on board 3's Sets with its own.
    f"003507{_ESP32_TEMPLATE * 2} 005408{_board(5, _23_5)}{_board(3, _19) * 2}"
)
_COOL, _WARM = [{"temperature": (19, "Cel")}], [{"temperature": (23.5, "Cel")}]
ESP32_SERIES = {1: _COOL * 2, 2: _WARM * 2, 5: _WARM, 3: _COOL * 2}
