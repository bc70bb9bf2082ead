"""`decode`: tell a file's kind by its content, and print its records."""

import argparse
import io
import json
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import cbor2

from mediator.captures import hexlines, pcap
from mediator.captures.explain import explain
from mediator.captures.ipfix_lines import IpfixLines
from mediator.captures.offline import Offline
from mediator.captures.traffic import Problem, as_text, read_file
from mediator.cli.common import CommandError, complain, print_table, summary
from mediator.config.load import Config, load
from mediator.config.profiles import built_in_profiles, read_profile
from mediator.core.fleet import Fleet
from mediator.core.limits import Limits
from mediator.model.directory import Directory
from mediator.model.elements import Profile
from mediator.model.state import Entry, record_count
from mediator.notation.settings import suggestion
from mediator.outputs.formats.jsonlines import json_lines, to_json
from mediator.wire import senml
from mediator.wire.errors import MalformedError
from mediator.wire.ipfix import reader as ipfix_reader
from mediator.wire.ipfix.values import arrival_time
from mediator.wire.tinyipfix.header import foreign_protocol

Line = dict[str, Any]

_NOT_SPACE = re.compile(r"\S")


def run(options: argparse.Namespace) -> int:
    config = load(options.config) if options.config else None
    directory = config.directory if config else Directory()
    if options.profile:
        directory.default_profile = _profile(options.profile)
    table: list[Line] = []
    status = 0
    for each in _read(read_file(options.file), directory, config, options):
        if isinstance(each, Problem):
            status = 1
            if each.place:  # else the explanation has shown it
                complain(f"{options.file}: {each.place}: {each.cause}")
        elif options.table:
            table.append(each)
        elif not options.explain:
            print(to_json(each))
    if table:
        _print_table(table)
    return status


def _profile(name: str) -> Profile:
    if name in built_in_profiles():
        return built_in_profiles()[name]
    if Path(name).exists():
        return read_profile(Path(name), Limits().config_size)
    raise CommandError(f"there is no profile {name}; {suggestion(name, built_in_profiles())}", 2)


def _read(
    data: bytes, directory: Directory, config: Config | None, options: argparse.Namespace
) -> Iterator[Line | Problem]:
    lines: Iterator[Line | Problem] | None = None
    if not pcap.is_capture(data) and not options.protocol:
        text = as_text(data)
        if text is not None and text.lstrip()[:1] == "[" and text.lstrip()[1:].lstrip()[:1] in "{]":
            lines = _senml(_json_packs(text))
        elif text is not None and re.match(r'\s*\{\s*"', text):
            raise CommandError(f"{options.file} is JSON, but no SenML pack, which is an array")
        elif text is None and _is_cbor_pack(data):
            lines = _senml(_cbor_packs(data))
        elif octets := _ipfix_octets(data, text):
            lines = _ipfix(octets, directory)
    if lines and options.explain:
        raise CommandError("--explain is for TinyIPFIX and DTP/DIA; leave it out for this file", 2)
    return lines or _meter_traffic(data, directory, config, options)


def _ipfix_octets(data: bytes, text: str | None) -> bytes | None:
    if text is not None:
        parsed = list(hexlines.read_lines(text))
        data = b"".join(line.octets for line in parsed if isinstance(line, hexlines.Line))
        if not parsed or any(isinstance(line, MalformedError) for line in parsed):
            return None
    return data if foreign_protocol(data) == "IPFIX" else None


def _ipfix(data: bytes, directory: Directory) -> Iterator[Line | Problem]:
    lines, at = IpfixLines(directory), 0
    while at < len(data):
        try:
            length = ipfix_reader.message_length(data, at)
        except MalformedError as error:
            yield Problem(f"offset {at}", error)
            break
        if length is None or at + length > len(data):
            yield Problem(f"offset {at}", "the file ends inside a message")
            break
        try:
            yield from lines.read(data[at : at + length])
        except MalformedError as error:
            yield Problem(f"offset {at + error.offset}", error)
        at += length
    for (domain, template_id), count in lines.missing.items():
        complain(
            f"{count} Sets of domain {domain} were skipped: the file lacks template {template_id}"
        )


def _is_cbor_pack(data: bytes) -> bool:
    """An array whose first item is a map."""
    head = {0x98: 2, 0x99: 3, 0x9A: 5}.get(data[0], 1)
    return data[0] >> 5 == 4 and len(data) > head and data[head] >> 5 == 5


def _json_packs(text: str) -> Iterator[object]:
    decoder, at = json.JSONDecoder(), 0
    while found := _NOT_SPACE.search(text, at):
        pack, at = decoder.raw_decode(text, found.start())
        yield pack


def _cbor_packs(data: bytes) -> Iterator[object]:
    file = io.BytesIO(data)
    decoder = cbor2.CBORDecoder(file)
    while file.tell() < len(data):
        yield senml.with_text_labels(decoder.decode())


def _senml(packs: Iterable[object]) -> Iterator[Line | Problem]:
    number = 0
    try:
        for number, pack in enumerate(packs, 1):
            try:
                yield from senml.resolve(pack, round(time.time(), 3))
            except MalformedError as error:
                yield Problem(f"pack {number}", error)
    except (ValueError, RecursionError, cbor2.CBORDecodeError) as error:
        yield Problem(f"pack {number + 1}", f"it is damaged: {error}")


def _meter_traffic(
    data: bytes, directory: Directory, config: Config | None, options: argparse.Namespace
) -> Iterator[Line | Problem]:
    fleet = Fleet()
    fleet.ledger.mutes = False
    if config:
        config.configure(fleet)
    else:
        fleet.configure(directory, Limits())
    offline, position = Offline(fleet, config, options), 0
    for each in offline.traffic(data):
        if isinstance(each, Problem):
            yield each
            continue
        if options.explain:
            explain(each, offline)
        offline.receive(each)
        for time_, items in fleet.take_changes().batches:
            entry = Entry(
                position, position := position + sum(map(record_count, items)), time_, 0, items
            )
            yield from (line for line, _ in json_lines(entry, directory))
        for _, event, details in fleet.ledger.take_notices():
            if "reason" in details:
                cause = f"{event} ({details['reason']}): {details['cause']}"
                yield Problem("" if options.explain else each.place, cause)
    offline.report_held()
    if not fleet.ledger.received:
        yield Problem(
            "the file", "it holds no meter traffic" + "; try --port" * pcap.is_capture(data)
        )
    elif fleet.held and not position and not options.explain:
        yield Problem("the file", "no record could be read")


def _print_table(lines: list[Line]) -> None:
    if "n" in lines[0]:
        rows = (
            [
                _senml_time(r["t"]),
                r["n"],
                next(r[k] for k in ("v", "vs", "vb", "vd", "s") if k in r),
                r.get("u", ""),
            ]
            for r in lines
        )
        print_table(("TIME", "NAME", "VALUE", "UNIT"), rows)
        return
    print_table(
        ("TIME", "METER", "DOMAIN", "TEMPLATE", "VALUES"),
        (
            [r["time"], r.get("meter", "-"), r["observationDomainId"], r["templateId"], summary(r)]
            for r in lines
        ),
    )


def _senml_time(seconds: float) -> object:
    return arrival_time(round(seconds * 1000)) if 0 <= seconds < 2**37 else seconds
