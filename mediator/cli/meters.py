"""`meters` and `meters forget`: through the daemon if one runs, else on the store itself."""

import argparse
import asyncio
import contextlib
import json
import sys
from pathlib import Path
from typing import Any

from mediator.cli.common import CommandError, complain, locate_state, print_table
from mediator.cli.meter_list import meter_file
from mediator.config.load import Config
from mediator.core.fleet import Fleet
from mediator.core.introducer import stored_introductions
from mediator.daemon import logs
from mediator.daemon.control_client import NotRunningError, ask
from mediator.notation.text import printable
from mediator.status.meter_table import MeterTable
from mediator.status.silence import NOTHING_YET
from mediator.status.sites import ambiguity
from mediator.status.states import STATE_WORDS
from mediator.store.contents import FILE_NAME, read_contents
from mediator.store.disk import FAULTS, Disk
from mediator.store.work import Work
from mediator.system import clock

_RADIO = ("lost", "reordered", "duplicated", "rebooted")
_HEADINGS = (
    "meter",
    "address",
    "domain",
    "dialect",
    "state",
    "templates",
    "held",
    "last heard",
    *_RADIO,
)
_NAMED = 5


def run(options: argparse.Namespace) -> int:
    folder, config = locate_state(options)
    logs.configure("warning")
    if options.action == "forget":
        try:
            keys = list(ask(folder, command="forget", meter=options.meter))
        except NotRunningError:
            keys = asyncio.run(_forget(folder, config, options.meter))
        if not keys:
            raise CommandError(f"there is no meter {options.meter}; `meters` lists them")
        if isinstance(keys[0], dict):
            raise CommandError(keys[0]["mistake"], 2)
        print("\n".join(f"forgot {key}" for key in keys))
        return 0
    try:
        rows = list(ask(folder, command="meters"))
    except NotRunningError:
        rows = asyncio.run(_rows(_stored_fleet(folder, config)))
    if not any(row["lastHeard"] for row in rows):
        advice = f"; {NOTHING_YET}" if _is_for_motes(folder, config) else ""
        complain(f"no meter is stored in {folder}{advice}")
    if options.csv:
        if config:
            notes = read_contents(folder / FILE_NAME).notes
            config.directory.introductions = stored_introductions(notes)
        sys.stdout.buffer.write(meter_file(rows, config))
    elif rows and options.json:
        print("\n".join(map(json.dumps, rows)))
    elif rows:
        _print_rows(rows)
        _print_remarks(rows)
    return 0


def _print_rows(rows: list[dict[str, Any]]) -> None:
    """Alarms and tags get a column only if a meter has some."""
    further = [key for key in ("alarms", "tags") if any(row.get(key) for row in rows)]
    print_table(
        [each.upper() for each in (*_HEADINGS, *further)],
        ([*_cells(row), *(_listed(row.get(key)) for key in further)] for row in rows),
    )


def _listed(values: list[str] | dict[str, str] | None) -> str:
    if isinstance(values, dict):
        values = [f"{key}={value}" for key, value in values.items()]
    return ",".join(values or "-")


def _is_for_motes(folder: Path, config: Config | None) -> bool:
    """Tell whether a listener speaks TinyIPFIX, or may."""
    with contextlib.suppress(NotRunningError, StopIteration):
        listeners = next(ask(folder, command="status"))["listeners"]
        return any(each["protocol"] == "tinyipfix" for each in listeners)
    return not config or any(each.protocol == "tinyipfix" for each in config.settings.listeners)


def _print_remarks(rows: list[dict[str, Any]]) -> None:
    """Print each remark once, with the meters that it is about. The daemon may be older than this
    command."""
    about: dict[str, list[str]] = {}
    for row in rows:
        state = [f"device state {row['deviceState']}"] if row.get("deviceState") else []
        for remark in (*row.get("hints", ()), *state):
            about.setdefault(remark, []).append(row["meter"])
    for at, (remark, names) in enumerate(about.items()):
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        print("\n" * (at == 0) + printable(f"{', '.join(names[:_NAMED])}{more}: {remark}"))


def _cells(row: dict[str, Any]) -> list[object]:
    return [
        row["meter"],
        row["address"],
        row["observationDomainId"] or "-",
        row["dialect"] or "-",
        STATE_WORDS.get(row["state"], row["state"]),
        ",".join(row["templates"]) or "-",
        row["held"],
        row["lastHeard"][:19] + "Z" if row["lastHeard"] else "-",
        *(row["radio"][key] if row["radio"] else "unknown" for key in _RADIO),
    ]


def _stored_fleet(folder: Path, config: Config | None) -> Fleet:
    contents = read_contents(folder / FILE_NAME)
    clock.resume(contents.boots, contents.latest)
    fleet = Fleet(contents.meters, contents.held, notes=contents.notes, date=clock.record_date)
    if config:
        config.configure_fleet(fleet)
    return fleet


async def _rows(fleet: Fleet) -> list[dict[str, Any]]:
    return [row async for row in MeterTable(fleet).rows()]


async def _forget(folder: Path, config: Config | None, text: str) -> list[str]:
    if not (folder / FILE_NAME).exists():
        return []
    disk = Disk(folder)
    try:
        fleet = _stored_fleet(folder, config)
        found = await MeterTable(fleet).find(text)
        if mistake := ambiguity(text, found):
            raise CommandError(mistake, 2)
        for meter in found:
            fleet.forget(meter)
        changes = fleet.take_changes()
        work = Work(meters=changes.meters, held=changes.held, notes=changes.notes)
        await disk.run(lambda database: database.commit(work))
    except FAULTS as error:
        raise CommandError(f"{disk.path} cannot be written: {error}") from None
    finally:
        await disk.close()
    return [meter.key for meter in found]
