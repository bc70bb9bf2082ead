"""Tables as spreadsheets save them in CSV, and cells that a spreadsheet leaves as they are."""

import contextlib
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from mediator.notation.text import EncodingError, decode_text, text_encoding

SEPARATORS = ",;\t|"

_MOST_TITLE_ROWS = 100
_DECLARED = re.compile(r'"?sep=([^\n"])"?[,;\t ]*\n', re.IGNORECASE)
_AS_TEXT = re.compile(r'="((?:[^"]|"")*)"')
"""This formula gives a text, which is how a CSV file keeps the zero of 0471."""
_BREAKS = re.compile(r"[\n\t\xa0\u202f]+")
_MANGLED = re.compile(r"-?\d([.,]\d+)?E\+\d\d+", re.IGNORECASE)
_FAILED = re.compile(r"#{3,}|#[A-Z/0]{3,}[!?]|#N/A|#NV|Err:\d{3}")
_CONVERTED = re.compile(
    r"[\W\d_].*|.*\s|true|false|wahr|falsch|vrai|faux"
    r"|(jan|feb|m[aä]r|mrz|apr|ma[yi]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]*[-/. ]*\d[-/., \d]*",
    re.IGNORECASE,
)
"""A spreadsheet may take such text for a number, a formula, a truth value or a date."""


class SheetError(ValueError):
    """A file cannot be read as a table."""

    def __init__(self, cause: str, line: int | None) -> None:
        super().__init__(cause)
        self.line = line


class Row(NamedTuple):
    number: int
    """A spreadsheet shows the row under this number."""
    line: int
    """It starts on this line of the file, which is a later one if cells above have line breaks."""
    cells: list[str]
    """These are as they were saved. `cell_text` says what each means."""


def read_table(octets: bytes, heading: str) -> list[Row]:
    """Return the rows that are not empty, from the header on. The header is the first row with a cell
    called `heading`, which also shows the separator. Without one, no row is returned."""
    text, separators, skipped = _decode(octets), SEPARATORS, 0
    if declared := _DECLARED.match(text):
        text, separators, skipped = text[declared.end() :], declared[1], 1
    headers = {each: row for each in separators if (row := _header(text, each, heading))}
    if not headers:
        return []
    separator = min(headers, key=lambda each: (headers[each].line, -len(headers[each].cells)))
    rows = islice(_rows(text, separator, skipped, strict=True), headers[separator].number - 1, None)
    return [row for row in rows if any(map(str.strip, row.cells))]


def _decode(octets: bytes) -> str:
    """Excel's plain "CSV" is in the code page of Windows."""
    try:
        return decode_text(octets)
    except EncodingError as error:
        if text_encoding(octets) == "utf-8-sig" and not octets.startswith(b"\xef\xbb\xbf"):
            with contextlib.suppress(UnicodeDecodeError):
                return decode_text(octets.decode("cp1252").encode())
        raise SheetError(str(error), error.line) from None


def _header(text: str, separator: str, heading: str) -> Row | None:
    with contextlib.suppress(SheetError):
        for row in islice(_rows(text, separator, 0, strict=False), _MOST_TITLE_ROWS):
            if heading in (plain_heading(cell_text(cell)) for cell in row.cells):
                return row
    return None


def _rows(text: str, separator: str, skipped: int, *, strict: bool) -> Iterator[Row]:
    """Unless it is `strict`, a quote that is never closed swallows all further rows."""
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, skipinitialspace=separator != " ", strict=strict
    )
    number, line = 1, skipped + 1
    try:
        for cells in reader:
            yield Row(number, line, cells)
            number, line = number + 1, skipped + reader.line_num + 1
    except csv.Error as error:
        raise SheetError(f"row {number} is not CSV ({error}); check its quotes", line) from None


def cell_text(cell: str) -> str:
    """Return what a cell says, on one line and without the space around it."""
    cell = cell.strip()
    if found := _AS_TEXT.fullmatch(cell):
        return found[1].replace('""', '"')
    return _BREAKS.sub(" ", cell)


def as_text(text: str) -> str:
    """Return a cell that stays this very text, in a spreadsheet and for `cell_text`."""
    if _CONVERTED.fullmatch(text) or cell_text(text) != text:
        return '="' + text.replace('"', '""') + '"'
    return text


def plain_heading(text: str) -> str:
    """Return a heading in lower case, with underscores between its words."""
    return "_".join(text.lower().split())


def damage(cell: str) -> str | None:
    """Say what a spreadsheet has done to a cell, if that shows."""
    cell = cell.strip()
    if _MANGLED.fullmatch(cell):
        return (
            f"a spreadsheet has shortened a number to {cell}, which may have lost digits; "
            "format the column as text, and type it again"
        )
    if _FAILED.fullmatch(cell):
        return f"{cell} is a spreadsheet's sign of an error, and no value"
    return None


def column_letters(index: int) -> str:
    """Return what a spreadsheet calls a column: A for 0, and AA for 26."""
    before, last = divmod(index, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)
