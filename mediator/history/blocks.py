"""Records to the history's blocks and back.

A block has the Data Sets of a few meters, all of one layout and one run. It is complete in itself.
A meter's next record is mostly like its last, so each is stored as its difference from the next.
The octets are then sorted by their place in the record, which puts the many that never change side
by side. Both steps work on the whole block at once, so no Python code runs for a single record.

Inside zlib, a block has a line of JSON, then the *heads*, then the records. A head is four numbers of
64 bits for each Data Set: its position, its arrival, its meter's counter, and its length.
"""

import json
import sys
import zlib
from array import array
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mediator.model.derived import Carries
from mediator.model.identity import Identity
from mediator.model.template import Layout

HEAD = 4
_HEAD_FIELDS = [8] * HEAD
_HEAD_SIZE = sum(_HEAD_FIELDS)


class Kind(NamedTuple):
    """All that seldom differs from one of a meter's Data Sets to the next."""

    meter: Identity
    domain: int
    template_id: int
    layout: Layout
    is_late: bool
    carries: Carries
    run: int
    shift: int


class Series(NamedTuple):
    """The Data Sets of one kind, in the order of their positions."""

    kind: Kind
    heads: "array[int]"
    records: bytearray

    def pieces(self, most: int) -> Iterator["Series"]:
        """Cut it after every so many Data Sets."""
        at = 0
        for start in range(0, len(self.heads), HEAD * most):
            heads = self.heads[start : start + HEAD * most]
            yield Series(self.kind, heads, self.records[at : (at := at + sum(heads[3::HEAD]))])


def pack(series: Sequence[Series]) -> bytes:
    """They must share their layout and their run."""
    layout, run = series[0].kind.layout, series[0].kind.run
    listed = [
        (
            kind.meter.key,
            kind.domain,
            kind.template_id,
            kind.is_late,
            kind.carries,
            len(heads) // HEAD,
            *([kind.shift] if kind.shift else ()),
        )
        for kind, heads, _ in series
    ]
    header = json.dumps([layout.packed.hex(), run, listed], separators=(",", ":")) + "\n"
    heads = _swapped(b"".join(each.heads for each in series)).tobytes()
    records = b"".join(each.records for each in series)
    planes = *_planes(heads, _HEAD_FIELDS), *_planes(records, _lengths(layout))
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    packed = [packer.compress(header.encode())]
    for plane in planes:
        if len(set(plane[:64])) > 4:  # It is worth a code table of its own.
            packed.append(packer.flush(zlib.Z_BLOCK))
        packed.append(packer.compress(plane))
    return b"".join(packed) + packer.flush()


def unpack(block: bytes) -> list[Series]:
    header, _, body = zlib.decompress(block).partition(b"\n")
    packed, run, listed = json.loads(header)
    layout = Layout.unpack(bytes.fromhex(packed))
    middle = _HEAD_SIZE * sum(each[5] for each in listed)
    heads = _swapped(_from_planes(body[:middle], _HEAD_FIELDS))
    records = bytearray(_from_planes(body[middle:], _lengths(layout)))
    found, start, at = [], 0, 0
    for key, domain, template_id, is_late, pairs, count, *shift in listed:
        carries: Any = tuple(map(tuple, pairs))
        whose = Identity.parse(key), domain, template_id, layout
        kind = Kind(*whose, is_late, carries, run, sum(shift))
        own = heads[start : (start := start + HEAD * count)]
        found.append(Series(kind, own, records[at : (at := at + sum(own[3::HEAD]))]))
    return found


def _swapped(octets: bytes) -> "array[int]":
    """Turn numbers from this machine's order of octets to the network's, or back."""
    numbers = array("q", octets)
    if sys.byteorder == "little":
        numbers.byteswap()
    return numbers


def _lengths(layout: Layout) -> list[int]:
    """Return the lengths of its fields, or none if its records have no places in common."""
    return [each.length for each in layout.fields] if layout.record_length else []


def _bias(lengths: Sequence[int], size: int) -> int:
    """Adding this keeps a small difference in a field from borrowing from the one before it."""
    one = b"".join(bytes(length - 1) + b"\x80" for length in lengths if length)
    return int.from_bytes(one * (size // len(one)))


def _planes(rows: bytes, lengths: Sequence[int]) -> list[bytes]:
    """Take all the rows as one number, so that a shift and a subtraction give every difference."""
    if not (width := sum(lengths)):
        return [rows]
    whole, size = int.from_bytes(rows), len(rows)
    differences = (whole << 8 * width) - whole + _bias(lengths, size)
    octets = (differences & (1 << 8 * size) - 1).to_bytes(size)
    return [octets[at::width] for at in range(width)]


def _from_planes(planes: bytes, lengths: Sequence[int]) -> bytes:
    """Each doubling of the shift adds up twice as many of the differences."""
    if not (width := sum(lengths)):
        return planes
    size, count = len(planes), len(planes) // width
    octets = bytearray(size)
    for at in range(width):
        octets[at::width] = planes[at * count : (at + 1) * count]
    mask, shift = (1 << 8 * size) - 1, 8 * width
    whole = _bias(lengths, size) - int.from_bytes(octets) & mask
    while shift < 8 * size:
        whole, shift = whole + (whole << shift) & mask, 2 * shift
    return whole.to_bytes(size)
