"""The files of `meter_files`, whose rows become further items of `meters`.

Only what is peculiar to a spreadsheet is checked here. The rows are then validated with the items
of the YAML file, and each knows its place, so that a mistake names its file, row and column.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from mediator.config.document import Document
from mediator.config.meter_columns import doubt, meaning
from mediator.config.meters import MeterSettings
from mediator.config.mistakes import Location, Mistake
from mediator.notation.settings import ONE_OR_MORE, FilePath
from mediator.notation.sheets import Row, SheetError, cell_text, column_letters, damage, read_table

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NUMBERS = ("port", "source", "observation_domain", "quiet_after")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")
_NO_HEADER = (
    "no row has a column called match; give that heading to the column of the meters' addresses"
)
_RESERVED = {
    "address": "call it match if it has the meters' network addresses, or else street, for example",
    "meter": "call it name if it has the meters' places, or else serial, for example",
}


def include(document: Document) -> list[Mistake]:
    """Add the files' rows to the document's `meters`, and their mistakes to its own. Return the
    warnings."""
    try:
        paths = TypeAdapter[list[Path]](Annotated[list[FilePath], ONE_OR_MORE]).validate_python(
            document.data["meter_files"], context={"folder": document.path.absolute().parent}
        )
    except ValidationError:
        return []  # The schema reports this.
    warnings: list[Mistake] = []
    for at, path in enumerate(paths):
        if path in paths[:at]:
            document.add(("meter_files", at), "this file is given twice")
            continue
        try:
            sheet = _Sheet(path, _read(path, document.max_size))
        except OSError as error:
            document.add(("meter_files", at), f"{path} cannot be read: {error.strerror}")
        except SheetError as error:
            document.mistakes.append(Mistake(path, error.line, (), str(error)))
        else:
            document.extend("meters", list(sheet.items()))
            document.mistakes += sheet.mistakes
            warnings += sheet.warnings
    return warnings


def _read(path: Path, max_size: int) -> list[Row]:
    with path.open("rb") as file:
        octets = file.read(max_size + 1)
    if len(octets) > max_size:
        text = f"the file is larger than limits.config_size allows ({max_size} octets)"
        raise SheetError(text, None)
    if octets.startswith(_WORKBOOKS):
        raise SheetError("this is a workbook; save its sheet as CSV", None)
    if not (rows := read_table(octets, "match")):
        raise SheetError(_NO_HEADER if octets.strip() else "the file is empty", None)
    return rows


class _Sheet:
    """One meter file. A fault of a whole column is reported once, and the column is left out."""

    def __init__(self, path: Path, rows: list[Row]) -> None:
        self.path = path
        self.mistakes: list[Mistake] = []
        self.warnings: list[Mistake] = []
        self.columns: dict[Location, int] = {}
        """This has each column's index, by the place in an item that it fills."""
        self._header, *self._rows = rows
        self._headings = {
            index: text for index, text in enumerate(map(cell_text, self._header.cells)) if text
        }
        for index, heading in self._headings.items():
            self._add_column(index, heading)

    def _add_column(self, index: int, heading: str) -> None:
        location = meaning(heading)
        if location in self.columns:
            fault = f"column {column_letters(self.columns[location])} has this name too; rename one"
        elif not (fault := _tag_fault(location)):
            self.columns[location] = index
            if warning := doubt(heading):
                self.warnings.append(self.mistake(self._header, index, warning))
            return
        self.mistakes.append(self.mistake(self._header, index, fault))

    def items(self) -> Iterator[tuple[dict[str, Any], "_Place"]]:
        unheaded: set[int] = set()
        for row in self._rows:
            if row.cells == self._header.cells:  # Lists that were joined repeat their header.
                continue
            for index, cell in enumerate(row.cells):
                if index not in self._headings and index not in unheaded and cell_text(cell):
                    unheaded.add(index)
                    text = (
                        "this cell has no heading above it; add one, or look for a stray separator"
                    )
                    self.mistakes.append(self.mistake(row, index, text))
            if item := self._item(row):
                yield item, _Place(self, row)

    def _item(self, row: Row) -> dict[str, Any] | None:
        """Return None if the row has a key that cannot be believed."""
        item: dict[str, Any] = {}
        before = len(self.mistakes)
        for (key, *tag), index in self.columns.items():
            if index >= len(row.cells) or not (text := cell_text(cell := row.cells[index])):
                continue
            fault = damage(cell)
            if key in _NUMBERS and _GROUPED.fullmatch(cell.strip()):
                fault = f"{text} may be thousands or a fraction; write it without the separator"
            if fault:
                (self.warnings if tag else self.mistakes).append(self.mistake(row, index, fault))
            if tag:
                item.setdefault("tags", {})[tag[0]] = text
            else:
                item[str(key)] = text
        return item if len(self.mistakes) == before else None

    def cell_name(self, row: Row, index: int | None) -> str:
        if index is None:
            return f"row {row.number}"
        name = f"row {row.number}, column {column_letters(index)}"
        return f"{name} ({self._headings[index]})" if index in self._headings else name

    def mistake(self, row: Row, index: int | None, text: str) -> Mistake:
        return Mistake(self.path, row.line, (self.cell_name(row, index),), text)


def _tag_fault(location: Location) -> str:
    """Say what is wrong with a tag's name, by the rule that the YAML file has for it."""
    if location[0] != "tags":
        return ""
    tag = str(location[1])
    if tag in _RESERVED:
        return f"outputs have their own {tag}, so no tag may be called that; {_RESERVED[tag]}"
    try:
        MeterSettings.model_validate({"match": "::", "tags": {tag: "any"}})
    except ValidationError as error:
        return error.errors()[0]["msg"].removeprefix("Value error, ")
    return ""


class _Place(NamedTuple):
    """The row that an item has come from."""

    sheet: _Sheet
    row: Row

    def mistake(self, below: Location, text: str) -> Mistake:
        return self.sheet.mistake(self.row, self._column(below), text)

    def where(self, below: Location) -> str:
        return f"in {self.sheet.cell_name(self.row, self._column(below))} of {self.sheet.path}"

    def _column(self, below: Location) -> int | None:
        return self.sheet.columns.get(below[:2], self.sheet.columns.get(below[:1]))
