"""As mote.c, for MicroPython and CPython."""

from binascii import hexlify

from probe import PROBE, PROBE_383
from tinyipfix import Exporter, TooLargeError

RARE = {"energy": 0xFEDCBA987654, "level": 1.5, "is-open": False, "label": "ab", "long": -8388608}
RARE["sourceIPv4Address"] = bytes((192, 0, 2, 7))


def transmit(message):
    print("<" + hexlify(message).decode() + ">")


def refuses(kind, **change):
    values = RARE.copy()
    values.update(change)
    try:
        exporter.add(PROBE_383, values)
    except kind:
        return True
    return False


exporter = Exporter(transmit, 15, 2)
for temperature in range(-2, 9):
    exporter.add(PROBE, {"temperature": temperature})
assert refuses(TooLargeError)
exporter.flush()

exporter = Exporter(transmit, 52, 0, 16)
for value in (1 << 48, -1, 1.0, "1", None):
    assert refuses(ValueError, energy=value)
assert refuses(ValueError, long=8388608) and refuses(ValueError, long=-8388609)
assert refuses(ValueError, label="abcde") and refuses(ValueError, label=1)
assert refuses(ValueError, level=1e39) and refuses(ValueError, level="1")
assert refuses(ValueError, sourceIPv4Address=b"abc") and refuses(ValueError, unknown=1)
assert refuses(ValueError, level=10**400) and refuses(ValueError, **{"is-open": None})
exporter.add(PROBE_383, RARE)
exporter.flush()
transmit(b"")
