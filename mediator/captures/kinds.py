"""Telling a file's kind by its start, and giving it to the reader for that kind."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from mediator.captures import archive, hexlines, pcap, senml, traffic
from mediator.captures.files import Problem, Source, Window, as_text, is_text, wrong_encoding
from mediator.captures.flows import Flows
from mediator.captures.from_ipfix import from_ipfix
from mediator.captures.from_json import from_json
from mediator.captures.ipfix_lines import IpfixLines, is_ipfix, lacking
from mediator.captures.known import Known
from mediator.captures.likeness import IPFIX, Likeness, likeness, protocol_of
from mediator.captures.traffic import Choices, Datagram
from mediator.model.directory import Directory
from mediator.model.state import Entry

_START = 2**17
_HEX_LINES = 1000
_PACKED = {
    b"\xfd7zXZ\0": "xz twice",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"BZh91AY": "bzip2 twice",
    b"\x04\x22\x4d\x18": "lz4",
    b"PK\3\4": "zip",
    b"\x1f\x8b\x08": "gzip twice",
}
_OTHER_CAPTURES = {
    b"\x34\xcd\xb2\xa1": "a modified pcap",
    b"\xa1\xb2\xcd\x34": "a modified pcap",
    b"snoop\0\0\0": "snoop",
    b"GMBU": "Network Monitor",
    b"RTSS": "Network Monitor",
    b"TRSNIFF data": "Sniffer",
    b"XCP\0": "NetXRay",
    b"\x7fver": "Peek",
    b"\5VNF": "Visual Networks",
    b"ObserverPktBuffer": "Observer",
    b"TR\0d\0\0\0": "nettl",
}

JSON_LINES = "JSON lines"
Line = dict[str, Any]


class Traffic(NamedTuple):
    """What meters have sent, which the core has yet to read."""

    items: Iterable[Datagram | Problem]


class Records(NamedTuple):
    kind: str
    items: Iterable[Line | Problem]
    entries: Callable[[Known], Iterable[Entry | Problem]] | None = None
    """If it has records as they were sent, this gives those in place of the `items`."""


class UnknownKindError(Exception):
    pass


def read(
    source: Source, choices: Choices, listeners: Mapping[int, str], directory: Directory
) -> Traffic | Records:
    """`listeners` are the configured ports, with their protocols."""
    if pcap.is_capture(source.peek(12)):
        return Traffic(Flows(choices, listeners).read(source))
    start = source.peek(_START)
    for magic, name in _PACKED.items():
        if start.startswith(magic):
            raise UnknownKindError(f"it is packed with {name}; unpack it, into a pipe if you like")
    for magic, name in _OTHER_CAPTURES.items():
        if start.startswith(magic):
            remedy = "convert it first: editcap -F pcapng FILE new.pcapng"
            raise UnknownKindError(f"it is a capture in the format of {name}; {remedy}")
    written, text = "".join(as_text(start, [start])), as_text(start, source.rest())
    is_written = is_text(written)
    if not choices.protocol:
        if senml.is_json_pack(written, is_written):
            return Records("SenML", senml.read_json(Window(text, "")))
        if archive.is_archive(written) or re.match(r'\s*\{"id": ?"', written):
            items = archive.read_archive(text)
            return Records(JSON_LINES, items, partial(from_json, items))
        if re.match(r'\s*\{\s*"', written):
            raise UnknownKindError(
                wrong_encoding(written[:4000])
                or "it is JSON, but no SenML pack, which is an array, and no JSON lines of ours"
            )
    if _starts_with_message(start) or not (is_written or _is_commented_hex(written)):
        records = None if choices.protocol else _binary_records(start, [source], directory)
        return records or Traffic(traffic.from_octets(source.rest(), choices))
    first = list(islice(hexlines.read_unjoined([written]), _HEX_LINES))
    octets = b"".join(line.octets for line in first if isinstance(line, hexlines.Line))
    if not octets and (len(first) == _HEX_LINES or (len(first) > 3 and len(start) == _START)):
        raise UnknownKindError(f"{first[0]}; {traffic.UNKNOWN_KIND}")
    problems: list[Problem] = []
    lines = _unhexed(text, problems)
    unhexed = senml.cbor_parts(lines) if senml.is_cbor_pack(octets) else [Window(lines, b"")]
    if not choices.protocol and (records := _binary_records(octets, unhexed, directory)):
        return records._replace(items=_mixed(records.items, problems))
    return Traffic(traffic.from_lines(hexlines.read_lines(text), choices))


def _starts_with_message(start: bytes) -> bool:
    """Long strings in its records can make a binary file look like text."""
    protocol = protocol_of(start)
    first = start if protocol == IPFIX else start[:4096]
    return senml.is_cbor_pack(start) or likeness(first, protocol) is Likeness.CERTAIN


def _is_commented_hex(start: str) -> bool:
    """Comments in an old code page can make a short file look binary."""
    bare = re.sub(r"(#|//)[^\n\0-\x08]*", "", start[:4096])
    return bool(bare.strip()) and is_text(bare)


def _binary_records(
    start: bytes, parts: Iterable[Window[bytes]], directory: Directory
) -> Records | None:
    if senml.is_cbor_pack(start):
        return Records("SenML", senml.read_cbor(parts))
    if not is_ipfix(start):
        return None
    return Records("IPFIX", _ipfix(parts, directory), partial(from_ipfix, parts))


def _ipfix(parts: Iterable[Window[bytes]], directory: Directory) -> Iterator[Line | Problem]:
    lines = IpfixLines(directory)
    for part in parts:
        yield from lines.read_file(part)
    yield from lacking(lines.missing)


def _unhexed(text: Iterable[str], problems: list[Problem]) -> Iterator[bytes]:
    for line in hexlines.read_unjoined(text):
        if isinstance(line, hexlines.Line):
            yield line.octets
        elif len(problems) < _HEX_LINES:
            problems.append(line)
        else:
            problems[-1] = Problem(f"up to {line.place}", "more lines are not hex")


def _mixed(items: Iterable[Line | Problem], problems: list[Problem]) -> Iterator[Line | Problem]:
    for item in items:
        yield from problems
        problems.clear()
        yield item
    yield from problems
