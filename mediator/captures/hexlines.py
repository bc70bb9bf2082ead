"""Datagrams in hex, as people paste them."""

import contextlib
import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from mediator.captures.files import LONGEST_LINE, Problem, numbered_lines, wrong_encoding
from mediator.model.identity import Identity
from mediator.wire.dtpdia import framing as dtpdia_framing
from mediator.wire.dtpdia import packets as dtpdia
from mediator.wire.errors import MalformedError
from mediator.wire.tinyipfix import header as tinyipfix

_COMMENT = re.compile(r"#.*|//.*|/\*.*?\*/|^CBOR \(\d+ B\):")  # the last as RIOT prints SenML
_ROW = re.compile(r"(?:0x)?([0-9a-f]{4,8})(?:(:?)\s+(.*))?", re.IGNORECASE)
_SEPARATORS = re.compile(r"[\s,;:|{}\[\]()'\"\u200b-]+|(?=\\x)")
_LARGEST_DATAGRAM, _MOST_REPEATED = 65535, 2**20
_MOST_WRAPPED, _WIDEST_WRAPPED = 127, 1024


class Line(NamedTuple):
    number: int
    address: str | None
    """A line may start with its meter's address."""
    octets: bytes
    is_part: bool = False
    """Of a dump that is too long for a datagram, and so is a stream."""


def read_lines(text: Iterable[str]) -> Iterator[Line | Problem]:
    """One datagram a line, or a dump with offsets, or a datagram wrapped over several lines."""
    lines = _parse(numbered_lines(text))
    ahead = deque(islice(lines, 1))
    while ahead:
        first = ahead.popleft()
        yield _unwrapped(first, ahead, lines) if isinstance(first, Line) else first
        ahead.extend(islice(lines, not ahead))


def _is_whole(octets: bytes) -> bool:
    if octets.startswith(dtpdia.LEADER):
        return all(isinstance(frame, bytes) for frame in dtpdia_framing.split_datagram(octets))
    with contextlib.suppress(MalformedError):
        return bool(list(tinyipfix.split_datagram(octets)))
    return False


def _unwrapped(first: Line, ahead: deque[Line | Problem], lines: Iterator[Line | Problem]) -> Line:
    """Join lines of one width if only that makes whole messages of them."""
    if not 8 <= len(octets := first.octets) <= _WIDEST_WRAPPED or _is_whole(octets):
        return first
    for index in range(_MOST_WRAPPED):
        ahead.extend(islice(lines, index == len(ahead)))
        line = ahead[index] if index < len(ahead) else None
        if not isinstance(line, Line) or line.address or len(line.octets) > len(first.octets):
            break
        if _is_whole(octets := octets + line.octets):
            for _ in range(index + 1):
                ahead.popleft()
            return first._replace(octets=octets)
        if len(line.octets) < len(first.octets):
            break
    return first


def read_unjoined(text: Iterable[str]) -> Iterator[Line | Problem]:
    """For what is a stream anyway."""
    return _parse(numbered_lines(text))


def _parse(lines: Iterable[tuple[int, str]]) -> Iterator[Line | Problem]:
    dump: _Dump | None = None
    for number, written in lines:
        line = written.strip()
        row = _ROW.fullmatch(line)
        if dump and not dump.goes_on_with(line, row):
            yield from dump.finish()
            dump = None
        if not dump and row and row[3] and not int(row[1], 16):  # no message starts with two zeros
            dump = _Dump(number, len(row[1]))
        try:
            if len(written) > LONGEST_LINE:
                raise ValueError("it is too long; turn so much hex into octets with xxd -r -p")
            if dump:
                yield from dump.add(row)
            elif (plain := _plain_line(number, _COMMENT.sub("", line).strip())).octets:
                yield plain
        except ValueError as error:
            yield Problem(f"line {number}", error)
    if dump:
        yield from dump.finish()


class _Dump:
    """Rows of xxd, hexdump, od, tcpdump or Wireshark. A `*` stands for copies of the row before."""

    def __init__(self, number: int, digits: int) -> None:
        self._number, self._digits = number, digits
        self._octets, self._last, self._passed = bytearray(), b"", 0
        self._repeats = self._is_broken = False

    def goes_on_with(self, line: str, row: re.Match[str] | None) -> bool:
        return line == "*" or bool(row and len(row[1]) == self._digits and int(row[1], 16))

    def add(self, row: re.Match[str] | None) -> Iterator[Line]:
        if not row or self._is_broken:
            self._repeats = True
            return
        self._is_broken = True  # unless this row is sound
        # The column of text starts after a wide gap, or with a bar or an angle.
        words = re.split(r"\s{2,}" if row[2] else r"\s{3,}|[|>]", row[3] or "")[0].split()
        if not row[2] and any(len(word) > 2 for word in words):
            raise ValueError("this dump has words with their octets swapped; use hexdump -C or xxd")
        offset = int(row[1], 8 if self._digits == 7 else 16)  # od's own is octal
        gap = offset - self._passed - len(self._octets)
        if self._repeats and self._last and 0 < gap <= _MOST_REPEATED:
            self._octets += self._last * (gap // len(self._last))
        if offset != self._passed + len(self._octets):
            raise ValueError(f"the row at {row[1]} of this dump does not follow the one before")
        self._last = b"".join(map(_word, words))
        self._octets += self._last
        self._repeats = self._is_broken = False
        if len(self._octets) > _LARGEST_DATAGRAM:
            self._passed += len(self._octets)
            yield from self.finish()

    def finish(self) -> Iterator[Line]:
        if self._octets and (self._passed or not self._is_broken):
            yield Line(self._number, None, bytes(self._octets), is_part=self._passed > 0)
        self._octets.clear()


def _plain_line(number: int, line: str) -> Line:
    address = None
    first, *rest = re.split(r"[\s,;]+", line, maxsplit=1)
    if rest and rest[0] and not first.startswith("/"):
        for candidate in (first, first.removesuffix(":")):
            with contextlib.suppress(ValueError):
                address = Identity.parse(candidate).spelled().address
                line = rest[0]
    words = _SEPARATORS.split(re.sub(r"^b(?=['\"])", "", line))
    return Line(number, address, b"".join(map(_word, words)))


def _word(word: str) -> bytes:
    digits = re.sub(r"^(0x|\\x)", "", word, flags=re.IGNORECASE)
    if not re.fullmatch(r"[0-9a-fA-F]*", digits):
        raise ValueError(wrong_encoding(word) or f"{word[:40]!r} is not hex")
    if len(digits) % 2 and len(digits) > 1:
        raise ValueError(f"{word[:40]!r} has an odd number of digits")
    return bytes.fromhex(digits.zfill(2) if digits else "")
