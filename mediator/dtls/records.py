"""All that is read outside OpenSSL: a record's header (RFC 6347 section 4.1), and a hello's start."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

CHANGE_CIPHER_SPEC, ALERT, HANDSHAKE, APPLICATION_DATA = range(20, 24)
HEADER = 13
MAX_CONTENT = 2**14
MAX_OVERHEAD = HEADER + 16 + 48 + 16
"""CBC adds the most: an IV, a MAC of SHA-384 and a block of padding."""
STRIDE = 64
"""A sequence number that is at most so far ahead of another is taken to follow it."""

SHORTEST_FINISHED = HEADER + 16 + 24

_MOST_RECORDS = 64
"""In one datagram. Thousands of tiny ones would hold up the loop."""
_HEADER = struct.Struct("!BHHHIH")
_DTLS_1_2, _DTLS_1_0 = 0xFEFD, 0xFEFF
_HANDSHAKE_HEADER = 12
_RANDOM = slice(HEADER + _HANDSHAKE_HEADER + 2, HEADER + _HANDSHAKE_HEADER + 34)
_MESSAGE_SEQ = slice(HEADER + 4, HEADER + 6)
_FRAGMENT_OFFSET = slice(HEADER + 6, HEADER + 9)
_CLIENT_HELLO = b"\x01"


class Hello(NamedTuple):
    """The start of a ClientHello (section 4.2.1). A retransmission has the same."""

    is_first: bool
    """Its message_seq is 0, so it is no answer to a HelloVerifyRequest."""
    random: bytes
    cookie: bytes


class Record(NamedTuple):
    type: int
    epoch: int
    sequence: int
    octets: bytes
    """With the header."""

    @property
    def as_1_2(self) -> bytes:
        """The version is not authenticated where it can differ."""
        return self.octets[:1] + _DTLS_1_2.to_bytes(2) + self.octets[3:]

    @property
    def is_of_hello(self) -> bool:
        is_clear_handshake = (self.type, self.epoch) == (HANDSHAKE, 0)
        return is_clear_handshake and self.octets.startswith(_CLIENT_HELLO, HEADER)

    @property
    def hello(self) -> Hello | None:
        """Return None unless the record starts a ClientHello."""
        is_hello = (
            self.is_of_hello
            and len(self.octets) >= _RANDOM.stop
            and not any(self.octets[_FRAGMENT_OFFSET])
        )
        if not is_hello:
            return None
        cookie_at = _RANDOM.stop + 1 + len(self._vector(_RANDOM.stop))  # It follows the session ID.
        is_first = not any(self.octets[_MESSAGE_SEQ])
        return Hello(is_first, self.octets[_RANDOM], self._vector(cookie_at))

    def _vector(self, at: int) -> bytes:
        """Return as much as the record has of a value whose length is in the octet at `at`."""
        length = int.from_bytes(self.octets[at : at + 1])
        return self.octets[at + 1 : at + 1 + length]


def split(datagram: bytes, most: int = _MOST_RECORDS) -> list[Record]:
    """Up to the first that is not one. There is no renegotiation, so no epoch is above 1."""
    records: list[Record] = []
    at = 0
    while at + HEADER < len(datagram) and len(records) < most:
        kind, version, epoch, high, low, length = _HEADER.unpack_from(datagram, at)
        end = at + HEADER + length
        if not (
            CHANGE_CIPHER_SPEC <= kind <= APPLICATION_DATA
            and (version == _DTLS_1_2 or (version, epoch) == (_DTLS_1_0, 0))  # as a hello may be
            and epoch <= 1
            and 0 < length <= MAX_CONTENT + MAX_OVERHEAD
            and end <= len(datagram)
        ):
            break
        records.append(Record(kind, epoch, high << 32 | low, datagram[at:end]))
        at = end
    return records


def alert(description: int) -> bytes:
    """Fatal, in the clear, and numbered after all the records of any handshake."""
    return _HEADER.pack(ALERT, _DTLS_1_2, 0, 1, 0, 2) + bytes([2, description])


def pack(octets: bytes, size: int) -> Iterator[bytes]:
    """Records that lie end to end, as datagrams of at most this size or of one record."""
    datagram = b""
    for record in split(octets, len(octets)):
        if datagram and len(datagram) + len(record.octets) > size:
            yield datagram
            datagram = b""
        datagram += record.octets
    if datagram:
        yield datagram
