"""The spool's format: changes to frames and back.

Little-endian. A frame is `TIPS`, a CRC-32 of the rest, the generation (64 bits), the frame's number
in that generation (32), and the length of its body (32). The body is a count of journal rows (16);
for each its end, start, time and run (64 each), its length (32) and its body; and then, deflated,
a JSON array of the meters, held messages, cursors, gaps and notes that have changed, if any have.
"""

import json
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from mediator.model.identity import Identity
from mediator.store import rows
from mediator.store.cursor import CursorRow
from mediator.store.rows import Row
from mediator.store.work import Work

_MAGIC = b"TIPS"
_HEADER = struct.Struct("<4sIqII")
_CHECKED_FROM = 8
_ROW = struct.Struct("<qqqqI")
_RAW_DEFLATE = -15


class Frame(NamedTuple):
    generation: int
    number: int
    body: bytes | None
    """This is None if the frame fails its checksum."""


def pack(generation: int, number: int, work: Work) -> bytes:
    parts = [len(work.rows).to_bytes(2, "little")]
    for until, first, time, run, body in work.rows:
        parts += _ROW.pack(until, first, time, run, len(body)), body
    meters = {each.key: state and rows.meter_row(state) for each, state in work.meters.items()}
    held = {
        n: each and (*rows.held_row(each)[:-1], each.message.hex()) for n, each in work.held.items()
    }
    if any(changes := (meters, held, work.cursors, work.gaps, work.notes)):
        text = json.dumps(changes, separators=(",", ":"))
        parts.append(zlib.compress(text.encode(), 1, _RAW_DEFLATE))
    body = b"".join(parts)
    checked = _HEADER.pack(_MAGIC, 0, generation, number, len(body))[_CHECKED_FROM:] + body
    return _MAGIC + zlib.crc32(checked).to_bytes(4, "little") + checked


def unpack(body: bytes) -> Work:
    work, at = Work(), 2
    for _ in range(int.from_bytes(body[:at], "little")):
        until, first, time, run, length = _ROW.unpack_from(body, at)
        at += _ROW.size + length
        work.rows.append(Row(until, first, time, run, body[at - length : at]))
    if at < len(body):
        changes = json.loads(zlib.decompress(body[at:], _RAW_DEFLATE))
        meters, held, cursors, work.gaps, *notes = changes
        work.notes = notes[0] if notes else {}  # Before version 5 there were none.
        work.meters = {
            Identity.parse(key): row and rows.meter_state(tuple(row)) for key, row in meters.items()
        }
        work.held = {
            int(n): row and rows.held_message((*row[:-1], bytes.fromhex(row[-1])))
            for n, row in held.items()
        }
        work.cursors = {name: row and CursorRow(*row) for name, row in cursors.items()}
    return work


def find(octets: bytes) -> Iterator[Frame]:
    """Yield the frames wherever they lie, so that damage to one costs no other."""
    at = 0
    while 0 <= (at := octets.find(_MAGIC, at)) <= len(octets) - _HEADER.size:
        _, checksum, generation, number, length = _HEADER.unpack_from(octets, at)
        end = at + _HEADER.size + length
        is_sound = end <= len(octets) and zlib.crc32(octets[at + _CHECKED_FROM : end]) == checksum
        yield Frame(generation, number, octets[end - length : end] if is_sound else None)
        at = end if is_sound else at + 1
