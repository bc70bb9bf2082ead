"""The rows of a PostgreSQL table, as JSON that the server itself takes apart.

A packet has the rows of one record, a line each. They have the columns of CSV, and the tags. A record that is
sent again and now gives no reading has one row without any, so that its old rows can be deleted.
"""

import json
from collections.abc import Callable
from typing import Any

from mediator.model.directory import Directory
from mediator.model.elements import Profile, carrying
from mediator.model.identity import Identity
from mediator.model.state import Entry
from mediator.outputs.formats.base import Encoder
from mediator.outputs.formats.rows import pass_over, rows_in
from mediator.outputs.parcel import Parcel
from mediator.outputs.per_meter import PerMeter
from mediator.wire.dtpdia.records import is_correction
from mediator.wire.ipfix.decoder import Channel
from mediator.wire.ipfix.values import observed_time

# A database in another encoding can take letters, but not JSON's escapes for them.
_to_json = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False).encode


def _cells(channel: Channel, unit: str | None) -> Callable[[float], str]:
    start = f'"reading":{_to_json(channel.label)},"unit":{_to_json(unit or None)},"value":'
    return lambda number: f"{start}{number!r}}}"


_rows = rows_in(_cells)


def _introduction(directory: Directory, meter: Identity) -> tuple[str, Profile]:
    name, profile = directory.describe_series(meter)
    members = {"meter": name, "address": meter.address, "tags": dict(directory.tags(meter))}
    return _to_json(members)[1:-1], profile


class RowsEncoder(Encoder):
    schemes = frozenset(("postgresql", "postgres"))

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._meters = PerMeter(_introduction)

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        introduce = self._meters.under(self.context.directory.at(entry.time))
        dated, date = None, ""
        for first, data_set in entry.numbered():
            who, profile = introduce(data_set.meter)
            if data_set.carries:
                profile = carrying(profile, data_set.carries)
            if (rows := _rows(data_set.layout, profile)) is None:
                pass_over(first, data_set, profile, self.context)
                continue
            mark = "-correction" if data_set.meter.source and is_correction(data_set) else ""
            for position, record in enumerate(data_set.split(), first + entry.shift):
                start, lines = f'{{"id":"{entry.run:012x}-{position}{mark}",{who},"time":"', []
                for time, cells in rows(record, entry.time):
                    if time != dated:
                        dated, date = time, observed_time(time)
                    if cells:
                        lines.append(f'{start}{date}",{cells}')
                if not lines and self.context.is_resending:
                    lines.append(f'{start}{date}","reading":null}}')
                if lines:
                    parcel.add("\n".join(lines).encode(errors="replace"), data_set)
