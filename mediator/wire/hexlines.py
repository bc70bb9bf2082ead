"""Datagrams in hex, as people paste them."""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from mediator.model.identity import normal_address
from mediator.wire.errors import MalformedError
from mediator.wire.tinyipfix import lengths

_COMMENT = re.compile(r"#.*|//.*|/\*.*?\*/")
_DUMP_LINE = re.compile(r"(?:0x)?([0-9a-f]{4,8})(?::\s+|\s{2,})(.*)", re.IGNORECASE)
_DUMP_OCTETS = re.compile(r"(?:[0-9a-f]{2} {1,2}){0,15}[0-9a-f]{2}(?= |$)", re.IGNORECASE)
_DUMP_WORDS = re.compile(r"(?:[0-9a-f]{4} ){0,7}(?:[0-9a-f]{4}|[0-9a-f]{2})(?= |$)", re.IGNORECASE)
_SEPARATORS = re.compile(r"[\s,;:|{}\[\]()'\"\u200b-]+|(?=\\x)")


class Line(NamedTuple):
    number: int
    address: str | None
    """A line may start with its meter's address."""
    octets: bytes


def read_lines(text: str) -> Iterator[Line | MalformedError]:
    """One datagram a line, or a dump with offsets, or a message wrapped over several lines.

    An error's offset is its line number.
    """
    lines = list(_parse(text))
    at = 0
    while at < len(lines):
        line, used = _unwrapped(lines, at)
        yield line
        at += used


def _unwrapped(lines: list[Line | MalformedError], at: int) -> tuple[Line | MalformedError, int]:
    """Join lines of one width if that makes the Length of the first come out exactly."""
    first = lines[at]
    if isinstance(first, Line) and len(first.octets) >= 8 and not first.octets.startswith(b"IT"):
        octets, wanted = first.octets, lengths(first.octets)[1]
        for used, line in enumerate(lines[at + 1 : at + 128], 2):
            if not isinstance(line, Line) or line.address or len(line.octets) > len(first.octets):
                break
            octets += line.octets
            if len(octets) == wanted:
                return first._replace(octets=octets), used
            if len(octets) > wanted or len(line.octets) < len(first.octets):
                break
    return first, 1


def _parse(text: str) -> Iterator[Line | MalformedError]:
    dump: Line | None = None
    for number, raw in enumerate(text.split("\n"), 1):
        line = raw.strip()
        found = _DUMP_LINE.fullmatch(line)
        offset = int(found[1], 16) if found else None
        if dump and re.fullmatch(f"0*{len(dump.octets):x}", line, re.IGNORECASE):
            continue  # hexdump ends with the length alone
        if dump and offset != len(dump.octets):
            yield dump
            dump = None
        if found and (dump or offset == 0) and (octets := _dump_octets(found[2])):
            dump = (
                dump._replace(octets=dump.octets + octets) if dump else Line(number, None, octets)
            )
        elif line := _COMMENT.sub("", line).strip():
            try:
                if (parsed := _plain_line(number, line)).octets:
                    yield parsed
            except ValueError as error:
                yield MalformedError("invalid_hex", str(error), number)
    if dump:
        yield dump


def _dump_octets(text: str) -> bytes:
    # Three spaces, or a bar, start the column of text.
    text = re.split(r"\s{3,}|\|", text)[0]
    found = _DUMP_OCTETS.match(text) or _DUMP_WORDS.match(text)
    return bytes.fromhex(found[0]) if found else b""


def _plain_line(number: int, line: str) -> Line:
    address = None
    first, *rest = re.split(r"[\s,;]+", line, maxsplit=1)
    if rest and rest[0] and not first.startswith("/"):
        with contextlib.suppress(ValueError):
            address, line = normal_address(first), rest[0]
    digits = ""
    for word in _SEPARATORS.split(re.sub(r"^b(?=['\"])", "", line)):
        bare = re.sub(r"^(0x|\\x)", "", word, flags=re.IGNORECASE)
        if not re.fullmatch(r"[0-9a-fA-F]*", bare):
            raise ValueError(f"{word[:40]!r} is not hex")
        if len(bare) % 2 and len(bare) > 1:
            raise ValueError(f"{word[:40]!r} has an odd number of digits")
        digits += bare.zfill(2) if bare else ""
    return Line(number, address, bytes.fromhex(digits))
