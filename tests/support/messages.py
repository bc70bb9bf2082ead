"""Messages written out from RFC 8272 and the DTP/DIA draft."""

import struct

hexadecimal = bytes.fromhex


def message(lookup, sequence, body, extended=None, wide=False):
    tail = (sequence % 65536).to_bytes(2) if wide else bytes([sequence % 256])
    tail += b"" if extended is None else bytes([extended])
    flags = (0 if extended is None else 0x8000) | (0x4000 if wide else 0)
    return (flags | lookup << 10 | 2 + len(tail) + len(body)).to_bytes(2) + tail + body


def tiny_set(set_id, content):
    return bytes([set_id, len(content) + 2]) + content


def specifiers(fields, length_octets=2):
    return b"".join(
        (number | (0x8000 if pen else 0)).to_bytes(2)
        + length.to_bytes(length_octets)
        + (pen.to_bytes(4) if pen else b"")
        for pen, number, length in fields
    )


COUNT = ((32473, 1, 4),)
"""One 4-octet field, which tests fill with a serial number."""
PAIR = ((32473, 2, 2), (32473, 3, 3))


def template(fields=COUNT, template_id=128, sequence=0):
    return message(1, sequence, tiny_set(2, bytes([template_id, len(fields)]) + specifiers(fields)))


def data(sequence, records=None, set_id=128):
    """By default one COUNT record that holds the sequence number."""
    return message(
        2, sequence, tiny_set(set_id, sequence.to_bytes(4) if records is None else records)
    )


def bulk(first, count=50):
    return data(first // count, b"".join(n.to_bytes(4) for n in range(first, first + count)))


COUNTED = {
    "profiles": {
        "p": {
            "enterprise": 32473,
            "elements": [{"id": 1, "name": "n", "type": "unsigned32", "unit": "count"}],
        }
    },
    "meters": [{"match": "127.0.1.0/24", "profile": "p"}],
}
"""With these keys, the number in a COUNT record is the reading `n`."""


def in_dialect(dialect, fields, records, sequence=1):
    """A template message and a data message, for IPFIX template 256."""
    count = len(fields)
    if dialect == "rfc8272":
        return template(fields), data(sequence, records)
    if dialect == "tinyos":
        announcement = message(1, 0, struct.pack("!HH", 256, count) + specifiers(fields))
        return announcement, message(2, sequence, records)
    if dialect == "micropython":
        announcement = message(0, 0, tiny_set(2, bytes([128, count]) + specifiers(fields, 1)))
        return announcement, message(0, sequence, tiny_set(128, records))
    announcement = message(1, 0, bytes([128, count]) + specifiers(fields))
    return announcement, message(3, sequence, tiny_set(128, records))


DIALECTS = ("rfc8272", "tinyos", "micropython", "arduino")

# An IRIS mote, number 1024, whose thermistor reads 501: 24.11 Cel.
IRIS_FIELDS = tuple((0xF0AA00AA, *field) for field in ((0xA0, 2), (0xA1, 2), (0xA4, 4), (0xA5, 2)))
IRIS = in_dialect("tinyos", IRIS_FIELDS, struct.pack("!HHIH", 501, 300, 2048, 1024))


def dtpdia(kind, body, source=(1, 2, 3), timestamp=None, little=False, utf8=False):
    has_trailer = len(body) > 4 or timestamp is not None
    flags = 0x10 * little | 0x20 * (timestamp is None) | 0x40 * utf8
    octets = (
        b"IT" + bytes([flags, *source, kind << 4 | (8 + len(body)) // 4 + has_trailer, 7]) + body
    )
    if not has_trailer:
        return octets
    octets += ((timestamp or 0) % 2**24).to_bytes(3, "little" if little else "big")
    return octets + bytes([sum(octets) % 256])


LARGE = template([(32473, 2, 200)], 129)


def large(sequence):
    """A record of 200 octets, which is over 400 as JSON."""
    return data(sequence, b"L" * 200, 129)


# A TelosB under Contiki: temperature, humidity and node ID.
TELOSB = template([(0xF0AA00AA, 0xA0, 2), (0xF0AA00AA, 0xA1, 2), (0xF0AA00AA, 0xA6, 2)])
CELLAR = {"match": "127.0.1.1", "name": "cellar", "profile": "contiki-telosb"}


def telosb(sequence, *temperatures):
    """A record for each, with 33.06 %RH. None is a sensor that has failed."""
    raw = (65535 if each is None else round(100 * each + 3970) for each in temperatures)
    return data(sequence, b"".join(struct.pack("!3H", each, 1000, 17) for each in raw))
