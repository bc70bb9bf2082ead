"""`decode`: tell a file's kind by its content, and print its records."""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mediator.captures import pcap
from mediator.captures.explain import explain
from mediator.captures.files import Problem, as_text, read_file
from mediator.captures.ipfix_lines import IpfixLines, ipfix_octets
from mediator.captures.offline import Offline
from mediator.captures.senml import read_packs
from mediator.captures.traffic import Choices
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
from mediator.wire.ipfix.values import arrival_time

Line = dict[str, Any]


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
        if text is not None and re.match(r'\s*\{\s*"', text):
            raise CommandError(f"{options.file} is JSON, but no SenML pack, which is an array")
        lines = read_packs(data, text)
        if not lines and (octets := ipfix_octets(data, text)):
            lines = _ipfix(octets, directory)
    if lines and options.explain:
        raise CommandError("--explain is for TinyIPFIX and DTP/DIA; leave it out for this file", 2)
    return lines or _meter_traffic(data, directory, config, options)


def _ipfix(data: bytes, directory: Directory) -> Iterator[Line | Problem]:
    lines = IpfixLines(directory)
    yield from lines.read_file(data)
    for (domain, template_id), count in lines.missing.items():
        complain(
            f"{count} Sets of domain {domain} were skipped: the file lacks template {template_id}"
        )


def _meter_traffic(
    data: bytes, directory: Directory, config: Config | None, options: argparse.Namespace
) -> Iterator[Line | Problem]:
    fleet = Fleet()
    fleet.ledger.mutes = False
    if config:
        config.configure_fleet(fleet)
    else:
        fleet.configure(directory, Limits())
    choices = Choices(options.port, options.protocol, options.dialect)
    offline, position = Offline(fleet, config, choices), 0
    for each in offline.traffic(data):
        if isinstance(each, Problem):
            yield each
            continue
        if options.explain:
            explain(each, offline)
        offline.receive(each)
        for time_, data_sets in fleet.take_changes().batches:
            entry = Entry(
                position,
                position := position + sum(map(record_count, data_sets)),
                time_,
                0,
                data_sets,
            )
            yield from (line for line, _ in json_lines(entry, directory))
        for _, event, details in fleet.ledger.take_notices():
            if "reason" in details:
                cause = f"{event} ({details['reason']}): {details['cause']}"
                yield Problem("" if options.explain else each.place, cause)
    for text in offline.still_held():
        complain(text)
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
