"""One line of comma-separated values (RFC 4180) a reading."""

import re
from collections.abc import Callable
from typing import Any

from mediator.model.directory import Directory
from mediator.model.elements import Profile, carrying
from mediator.model.identity import Identity
from mediator.model.state import Entry
from mediator.notation.text import printable
from mediator.outputs.formats.base import Encoder
from mediator.outputs.formats.rows import pass_over, rows_in
from mediator.outputs.parcel import Parcel
from mediator.outputs.per_meter import PerMeter
from mediator.wire.dtpdia.records import is_correction
from mediator.wire.ipfix.decoder import Channel
from mediator.wire.ipfix.values import observed_time

# Spreadsheets take the full-width signs for the plain ones.
_FORMULA = re.compile(r"\s*[-+=@\uff0d\uff0b\uff1d\uff20]")
# In much of Europe they split at semicolons, so a formula can start after one too.
_LATER_FORMULA = re.compile(rf";(?=[\s\"]*{_FORMULA.pattern})")


def cell(text: str) -> str:
    """Return text as a cell: on one line, and as nothing that a spreadsheet would compute."""
    text = _LATER_FORMULA.sub(";'", printable(text))
    text = f"'{text}" if _FORMULA.match(text) else text
    return '"' + text.replace('"', '""') + '"' if re.search('[,;"]', text) else text


def _cells(channel: Channel, unit: str | None) -> Callable[[float], str]:
    name, mark = cell(channel.label), cell(unit or "")
    return lambda number: f"{name},{number!r},{mark}"


_rows = rows_in(_cells)


def _introduction(directory: Directory, meter: Identity) -> tuple[str, Profile]:
    name, profile = directory.describe_series(meter)
    return f"{cell(name)},{cell(meter.address)}", profile


class CsvEncoder(Encoder):
    """Writes a line for each reading, with its time, meter and unit."""

    schemes = frozenset(("file", "stdout", "http", "https", "tcp", "tls"))
    suffixes = ("csv",)
    media_type = "text/csv; charset=utf-8; header=present"
    header = b"time,meter,address,reading,value,unit,id\n"
    file_starts = (header,)

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._meters = PerMeter(_introduction)

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        introduce, run = (
            self._meters.under(self.context.directory.at(entry.time)),
            f"{entry.run:012x}",
        )
        dated, date = None, ""
        for first, data_set in entry.numbered():
            meter, layout = data_set.meter, data_set.layout
            who, profile = introduce(meter)
            if data_set.carries:
                profile = carrying(profile, data_set.carries)
            if (rows := _rows(layout, profile)) is None:
                pass_over(first, data_set, profile, self.context)
                continue
            # The ID bears the mark, as the columns are fixed and the others keep their meaning.
            end = "-correction\n" if meter.source and is_correction(data_set) else "\n"
            for position, record in enumerate(data_set.split(), first):
                lines = ""
                for time, cells in rows(record, entry.time):
                    if time != dated:
                        dated, date = time, observed_time(time)
                    if cells:
                        lines += f"{date},{who},{cells},{run}-{position}{end}"
                if lines:
                    parcel.add(lines.encode(), data_set)
