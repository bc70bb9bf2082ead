"""`decode`: tell a file's kind by its content, and print its records."""

import argparse
import contextlib
import json
from collections.abc import Iterable, Iterator
from itertools import groupby

from mediator.captures.explain import explain
from mediator.captures.files import Problem, open_source
from mediator.captures.from_json import Faults, entry_of
from mediator.captures.ipfix_lines import CapturedIpfix
from mediator.captures.kinds import JSON_LINES, Line, Records
from mediator.captures.known import Known, run_of_capture
from mediator.captures.likeness import IPFIX
from mediator.captures.offline import Offline
from mediator.captures.traffic import Datagram
from mediator.cli.common import CommandError, named_profile, print_table, state_of, summary
from mediator.cli.reading import Reading, choices_of
from mediator.config.load import Config, load
from mediator.config.profiles import built_in_profiles
from mediator.config.splitting import no_such_element
from mediator.core.limits import Limits
from mediator.model.directory import Directory
from mediator.model.rules import NO_RULE
from mediator.model.state import Entry, MeterState
from mediator.notation.iespec import parse_element
from mediator.outputs.context import Context
from mediator.outputs.formats.jsonlines import JsonEncoder, to_json
from mediator.outputs.parcel import Parcel
from mediator.store.contents import FILE_NAME, read_contents
from mediator.store.errors import StoreError
from mediator.trouble.notebook import Notebook
from mediator.wire import senml
from mediator.wire.ipfix.values import arrival_time

_MEASURED_ROWS = 1000


def run(options: argparse.Namespace) -> int:
    config = load(options.config) if options.config else None
    directory = config.directory if config else Directory(built_in=built_in_profiles().values())
    if options.profile:
        directory.default_profile = named_profile(options.profile)
    if options.split_by:
        directory.default_split_by = _element(options.split_by, directory, bool(config))
    offline = Offline(config, choices_of(options), Notebook(mutes=False))
    fleet = offline.fleet
    if config:
        config.configure_fleet(fleet)
    else:
        fleet.configure(directory, Limits())
    with open_source(options.file) as (source, _):
        reading = Reading(options.file, source, offline)
        if not isinstance(reading.content, Records):
            items = _meter_traffic(reading.content.items, offline, reading, options.explain)
        elif options.explain:
            raise CommandError(
                "--explain is for TinyIPFIX and DTP/DIA; leave it out for this file", 2
            )
        elif reading.content.kind == JSON_LINES and (config or options.profile):
            items = _anew(reading.content.items, offline, _stored(config))
        else:
            items = iter(reading.content.items)
        lines = reading.without_problems(items)
        if options.table:
            _print_table(lines)
        for line in lines:
            if not options.explain:
                print(to_json(line))
    return reading.status


def _element(text: str, directory: Directory, has_more_profiles: bool) -> str:
    try:
        element = parse_element(text)
    except ValueError as error:
        raise CommandError(f"--split-by: {error}", 2) from None
    if not (has_more_profiles or directory.default_profile.number_of(element)):
        raise CommandError(f"--split-by: {no_such_element(element, directory.default_profile)}", 2)
    return element


def _meter_traffic(
    items: Iterable[Datagram | Problem], offline: Offline, reading: Reading, explains: bool
) -> Iterator[Line | Problem]:
    fleet, position, run = offline.fleet, 0, 0
    plain = CapturedIpfix(fleet.directory)
    encoder = JsonEncoder(JsonEncoder.Keys(), Context(fleet.directory))
    for each in items:
        if isinstance(each, Problem):
            yield each
            continue
        if each.protocol == IPFIX:
            if explains:
                print(f"{each.place}: {len(each.octets)} octets of plain IPFIX\n")
            yield from plain.read(each)
            continue
        if explains:
            explain(each, offline)
        told = offline.receive(each)
        for time_, data_sets, _ in fleet.take_changes().batches:
            run = run or run_of_capture(time_, data_sets)
            entry = Entry(
                position,
                position := position + sum(one.record_count for one in data_sets),
                time_,
                run,
                data_sets,
            )
            encoder.encode(entry, parcel := Parcel([entry]), 0, 0)
            yield from map(json.loads, parcel.packets)
        for notice in told:
            if isinstance(notice, Problem):
                yield notice
            elif "reason" in notice.details and explains:  # The explanation has already shown it.
                reading.status = 1
            elif "reason" in notice.details:
                cause = f"({notice.details['reason']}): {notice.details['cause']}"
                yield Problem(each.place, f"{notice.event} {cause}")
    yield from plain.problems()
    yield from offline.remarks()
    if not (fleet.ledger.received or plain.messages or reading.status):
        yield Problem("", "it holds no meter traffic")
    elif (fleet.held or plain.is_lacking) and not (position or plain.records or explains):
        yield Problem("", "no record could be read")


def _stored(config: Config | None) -> list[MeterState]:
    """Return the meters in the configuration's store, if this user may read one."""
    with contextlib.suppress(StoreError, OSError):
        return read_contents(state_of(config) / FILE_NAME).meters if config else []
    return []


def _anew(
    lines: Iterable[Line | Problem], offline: Offline, stored: list[MeterState]
) -> Iterator[Line | Problem]:
    """Give an archive's lines the readings of today's profiles, and a configuration's names and tags."""
    directory, faults = offline.fleet.directory, Faults("shown as they were written")
    known, encoder = Known(directory, stored), JsonEncoder(JsonEncoder.Keys(), Context(directory))
    for line in lines:
        if isinstance(line, Problem) or "fields" not in line or "scope" in line:
            yield line
            continue
        try:
            entry = entry_of(line, known)
        except ValueError as error:
            faults.note(error)
            yield line
            continue
        offline.receive_archived(entry)
        ((_, entry.data_sets, _),) = offline.fleet.take_changes().batches
        encoder.encode(entry, parcel := Parcel([entry]), 0, 0)
        new = json.loads(parcel.packets[0])
        if directory.rule(entry.data_sets[0].meter) is NO_RULE:
            new |= {key: line[key] for key in ("meter", "tags") if key in line}
        yield new
    yield from faults.problems()


def _print_table(lines: Iterable[Line]) -> None:
    for is_senml, group in groupby(lines, lambda line: "fields" not in line or "time" not in line):
        if is_senml:
            headings, row = ["TIME", "NAME", "VALUE", "UNIT"], _senml_row
        else:
            headings, row = ["TIME", "METER", "DOMAIN", "TEMPLATE", "VALUES"], _row
        print_table(headings, map(row, group), _MEASURED_ROWS)


def _row(line: Line) -> list[object]:
    time = line["observed"] if isinstance(line.get("observed"), str) else line["time"]
    names = ("meter", "observationDomainId", "templateId")
    return [time, *(line.get(name, "-") for name in names), summary(line)]


def _senml_row(line: Line) -> list[object]:
    seconds = line["t"]
    time = arrival_time(round(seconds * 1000)) if 0 <= seconds < 2**37 else seconds
    value = next((line[label] for label in (*senml.VALUES, "s") if label in line), "-")
    return [time, line["n"], value, line.get("u", "")]
