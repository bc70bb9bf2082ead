"""One line of comma-separated values (RFC 4180) a reading."""

import codecs
import csv
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from typing import Annotated, Any, BinaryIO, Literal

from mediator.model.directory import Directory
from mediator.model.elements import Profile, carrying
from mediator.model.identity import Identity
from mediator.model.state import Entry
from mediator.model.template import Layout
from mediator.notation.settings import choices_schema, from_text
from mediator.notation.text import printable
from mediator.outputs.errors import RenewalError
from mediator.outputs.formats.base import Encoder
from mediator.outputs.formats.rows import pass_over, rows_in
from mediator.outputs.parcel import Parcel
from mediator.outputs.per_meter import PerMeter
from mediator.wire.dtpdia.records import is_correction
from mediator.wire.ipfix.decoder import Channel, Rows
from mediator.wire.ipfix.values import observed_time

_COLUMNS = ("time", "meter", "address", "reading", "value", "unit", "id")
_OFFSET = "utc_offset"
SEPARATORS = {",": ",", ";": ";", "|": "|", "tab": "\t"}
_SAMPLE = 64 * 1024
"""So many octets at a file's start are searched for its decimal mark."""
_UNIX = datetime(1970, 1, 1, tzinfo=UTC)

# Spreadsheets take the full-width signs for the plain ones.
_FORMULA = re.compile(r"\s*[-+=@\uff0d\uff0b\uff1d\uff20]")
# A spreadsheet may split at the separator of its own country, whichever the file has. So a formula
# can start after a semicolon too, and after a comma unless that is the file's separator.
_AFTER_SEMICOLON = re.compile(rf";(?=[\s\"]*{_FORMULA.pattern})")
_AFTER_EITHER = re.compile(rf"[,;](?=[\s\"]*{_FORMULA.pattern})")


def cell(text: str, separator: str = ",") -> str:
    """Return text as a cell: on one line, and as nothing that a spreadsheet would compute."""
    later_formula = _AFTER_SEMICOLON if separator == "," else _AFTER_EITHER
    text = later_formula.sub(r"\g<0>'", printable(text))
    text = f"'{text}" if _FORMULA.match(text) else text
    if separator in text or re.search('[,;"]', text):
        return '"' + text.replace('"', '""') + '"'
    return text


def with_comma(number: float, separator: str) -> str:
    text = repr(number).replace(".", ",")
    return f'"{text}"' if separator in text else text


@cache
def _rows(separator: str, decimal: str) -> Callable[[Layout, Profile], Rows[str | None] | None]:
    def cells(channel: Channel, unit: str | None) -> Callable[[float], str]:
        before = cell(channel.label, separator) + separator
        after = separator + cell(unit or "", separator)
        if decimal == ".":
            return lambda number: f"{before}{number!r}{after}"
        return lambda number: f"{before}{with_comma(number, separator)}{after}"

    return rows_in(cells)


def _separator(text: str) -> str:
    if text.lower() not in SEPARATORS:
        raise ValueError('this must be ",", ";", "|" or the word tab')
    return text.lower()


class CsvEncoder(Encoder):
    """Writes a line for each reading, with its time, meter, unit and tags.

    The columns are fixed for a session, so a reload that changes the tags' names starts a new one.
    """

    class Keys(Encoder.Keys):
        separator: Annotated[str, from_text(_separator), choices_schema(SEPARATORS)] = ","
        """What stands between the cells."""
        decimal: Literal[".", ","] = "."
        """The decimal mark of numbers."""
        bom: bool = False
        """Start with a byte order mark, by which Excel knows UTF-8."""
        local_time: bool = False
        """Write times in `timezone`, as spreadsheets read them, and add the column utc_offset."""

    keys: Keys
    schemes = frozenset(("file", "stdout", "http", "https", "tcp", "tls"))
    suffixes = ("csv",)
    media_type = "text/csv; charset=utf-8; header=present"
    file_starts = tuple(
        mark + (separator.join(_COLUMNS) + end).encode()
        for mark in (b"", codecs.BOM_UTF8)
        for separator in SEPARATORS.values()
        for end in ("\n", separator)
    )

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._separator = separator = SEPARATORS[self.keys.separator]
        self._rows = _rows(separator, self.keys.decimal)
        self._meters = PerMeter(self._introduction)
        self._directory = self.context.directory
        # In this order, sorting the list of meters leaves the columns as they are.
        self._tags = sorted(self._directory.tag_keys)
        headings = [*_COLUMNS, _OFFSET] if self.keys.local_time else [*_COLUMNS]
        for tag in self._tags:
            is_taken = tag.lower() in (*_COLUMNS, _OFFSET)
            headings.append(cell(f"tags.{tag}" if is_taken else tag, separator))
        line = separator.join(headings) + "\n"
        self.header = line.encode("utf-8-sig" if self.keys.bom else "utf-8")

    def can_continue(self, file: BinaryIO) -> bool:
        """The header does not show the decimal mark, so the first values must."""
        if not super().can_continue(file):
            return False
        lines = file.read(_SAMPLE).decode(errors="replace").splitlines()
        other, at = "," if self.keys.decimal == "." else ".", _COLUMNS.index("value")
        rows = csv.reader(lines, delimiter=self._separator)
        return not any(other in row[at] for row in rows if len(row) > at)

    def _introduction(self, directory: Directory, meter: Identity) -> tuple[str, str, Profile]:
        """Return a meter's cells before a reading, those at the line's end, and its profile."""
        name, profile = directory.describe_series(meter)
        separator, tags = self._separator, directory.tags(meter)
        who = "".join(separator + cell(each, separator) for each in (name, meter.address))
        end = "".join(separator + cell(tags.get(tag, ""), separator) for tag in self._tags)
        return who + separator, end + "\n", profile

    def _local(self, time: int, zone: tzinfo) -> tuple[str, str]:
        """Return a time as a spreadsheet reads it, which is without a zone or a fraction. A further
        cell has its hours ahead of UTC, which tell apart the hour that comes twice in autumn."""
        local = (_UNIX + timedelta(seconds=time // 10**9)).astimezone(zone)
        hours = round((local.utcoffset() or timedelta()) / timedelta(hours=1), 4)
        number = int(hours) if hours.is_integer() else hours
        offset = repr(number) if self.keys.decimal == "." else with_comma(number, self._separator)
        return f"{local:%Y-%m-%d %H:%M:%S}", self._separator + offset

    def encode(self, entry: Entry, parcel: Parcel, wall: float, now: float) -> None:
        directory = self.context.directory
        if directory is not self._directory and entry.data_sets:
            if sorted(directory.tag_keys) != self._tags:
                parcel.data_sets.append(entry.data_sets[0])
                raise RenewalError("the tags have changed, and with them the header")
            self._directory = directory
        introduce = self._meters.under(directory.at(entry.time))
        run, is_local = f"{self._separator}{entry.run:012x}-", self.keys.local_time
        dated, date, offset = None, "", ""
        for first, data_set in entry.numbered():
            meter, layout = data_set.meter, data_set.layout
            who, end, profile = introduce(meter)
            if data_set.carries:
                profile = carrying(profile, data_set.carries)
            if (rows := self._rows(layout, profile)) is None:
                pass_over(first, data_set, profile, self.context)
                continue
            # The ID bears the mark, as the columns are fixed and the others keep their meaning.
            mark = "-correction" if meter.source and is_correction(data_set) else ""
            for position, record in enumerate(data_set.split(), first + entry.shift):
                lines = ""
                for time, cells in rows(record, entry.time):
                    if time != dated:
                        dated = time
                        if is_local:
                            date, offset = self._local(time, directory.zone)
                        else:
                            date = observed_time(time)
                    if cells:
                        lines += f"{date}{who}{cells}{run}{position}{mark}{offset}{end}"
                if lines:
                    parcel.add(lines.encode(), data_set)
