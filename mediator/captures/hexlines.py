"""Datagrams in hex, as people paste them."""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from mediator.model.identity import Identity, normal_address
from mediator.wire.dtpdia import framing as dtpdia_framing
from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.errors import MalformedError
from mediator.wire.tinyipfix import header as tinyipfix

_COMMENT = re.compile(r"#.*|//.*|/\*.*?\*/")
_ROW = re.compile(r"(?:0x)?([0-9a-f]{4,8})(?:(:?)\s+(.*))?", re.IGNORECASE)
_SEPARATORS = re.compile(r"[\s,;:|{}\[\]()'\"\u200b-]+|(?=\\x)")
_LARGEST_DUMP = 2**20
_MOST_WRAPPED = 128


class Line(NamedTuple):
    number: int
    address: str | None
    """A line may start with its meter's address."""
    octets: bytes


def read_lines(text: str) -> Iterator[Line | MalformedError]:
    """One datagram a line, or a dump with offsets, or a datagram wrapped over several lines.

    An error's offset is its line number.
    """
    lines = list(_parse([line.strip() for line in text.split("\n")]))
    at = 0
    while at < len(lines):
        line, used = _unwrapped(lines, at)
        yield line
        at += used


def _is_whole(octets: bytes) -> bool:
    if octets.startswith(dtpdia.LEADER):
        return all(isinstance(frame, bytes) for frame in dtpdia_framing.split_datagram(octets))
    with contextlib.suppress(MalformedError):
        return bool(list(tinyipfix.split_datagram(octets)))
    return False


def _unwrapped(lines: list[Line | MalformedError], at: int) -> tuple[Line | MalformedError, int]:
    """Join lines of one width if only that makes whole messages of them."""
    first = lines[at]
    if isinstance(first, Line) and len(first.octets) >= 8 and not _is_whole(first.octets):
        octets = first.octets
        for used, line in enumerate(lines[at + 1 : at + _MOST_WRAPPED], 2):
            if not isinstance(line, Line) or line.address or len(line.octets) > len(first.octets):
                break
            if _is_whole(octets := octets + line.octets):
                return first._replace(octets=octets), used
            if len(line.octets) < len(first.octets):
                break
    return first, 1


def _parse(lines: list[str]) -> Iterator[Line | MalformedError]:
    at = 0
    while at < len(lines):
        number, row = at + 1, _ROW.fullmatch(lines[at])
        at += 1
        try:
            if row and row[3] and not int(row[1], 16):  # no message starts with two zeros
                rows = [row]
                while at < len(lines) and _continues(lines[at], row):
                    rows += filter(None, [_ROW.fullmatch(lines[at])])
                    at += 1
                yield Line(number, None, _dump(rows, "*" in lines[number:at]))
            elif (line := _plain_line(number, _COMMENT.sub("", lines[at - 1]).strip())).octets:
                yield line
        except ValueError as error:
            yield MalformedError("invalid_hex", str(error), number)


def _continues(line: str, first: re.Match[str]) -> bool:
    row = _ROW.fullmatch(line)
    return line == "*" or bool(row and len(row[1]) == len(first[1]) and int(row[1], 16))


def _dump(rows: list[re.Match[str]], has_repeats: bool) -> bytes:
    """Rows of xxd, hexdump, od, tcpdump or Wireshark. A `*` stands for copies of the row before."""
    is_octal = len(rows[0][1]) == 7  # od's own
    octets = last = b""
    for row in rows:
        # The column of text starts after a wide gap, or with a bar or an angle.
        words = re.split(r"\s{2,}" if row[2] else r"\s{3,}|[|>]", row[3] or "")[0].split()
        if not row[2] and any(len(word) > 2 for word in words):
            raise ValueError("this dump has words with their octets swapped; use hexdump -C or xxd")
        offset = int(row[1], 8 if is_octal else 16)
        while has_repeats and last and len(octets) < offset <= _LARGEST_DUMP:
            octets += last
        if offset != len(octets):
            raise ValueError(f"the row at {row[1]} of this dump does not follow the one before")
        octets += (last := b"".join(map(_word, words)))
    return octets


def _plain_line(number: int, line: str) -> Line:
    address = None
    first, *rest = re.split(r"[\s,;]+", line, maxsplit=1)
    if rest and rest[0] and not first.startswith("/"):
        for candidate in (first, first.removesuffix(":")):
            with contextlib.suppress(ValueError):
                address = normal_address(Identity.parse(candidate).address.strip("[]"))
                line = rest[0]
    words = _SEPARATORS.split(re.sub(r"^b(?=['\"])", "", line))
    return Line(number, address, b"".join(map(_word, words)))


def _word(word: str) -> bytes:
    digits = re.sub(r"^(0x|\\x)", "", word, flags=re.IGNORECASE)
    if not re.fullmatch(r"[0-9a-fA-F]*", digits):
        raise ValueError(f"{word[:40]!r} is not hex")
    if len(digits) % 2 and len(digits) > 1:
        raise ValueError(f"{word[:40]!r} has an odd number of digits")
    return bytes.fromhex(digits.zfill(2) if digits else "")
