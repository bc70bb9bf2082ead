"""Figures as a Markdown table."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

Cell = str | float
Row = dict[str, Cell]


def _shown(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, int) or cell >= 100:
        return f"{cell:,.0f}"
    return f"{cell:.1f}" if cell >= 10 else f"{cell:.2f}"


def _median(cells: list[Cell]) -> Cell:
    figures = [each for each in cells if not isinstance(each, str)]
    return statistics.median_low(figures) if figures else cells[0]


def _compared(cell: Cell, other: Cell) -> Cell:
    if isinstance(cell, str) or isinstance(other, str) or cell == other:
        return cell
    ratio = f" = {cell / other:.2f}" if other else ""
    return f"{_shown(cell)} / {_shown(other)}{ratio}"


@dataclass
class Table:
    title: str
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    is_turned: bool = False
    """Whether each row is shown as a column."""

    @staticmethod
    def median(tables: Sequence["Table"]) -> "Table":
        """Return the first of several runs of one table, with the median of each figure."""
        rows = [
            {key: _median([row.get(key, "") for row in runs]) for key in runs[0]}
            for runs in zip(*(table.rows for table in tables), strict=True)
        ]
        return replace(tables[0], rows=rows)

    def beside(self, other: "Table") -> "Table":
        """Return this table with each figure divided by the other's, where they differ."""
        rows = [
            {key: _compared(cell, theirs.get(key, "")) for key, cell in own.items()}
            for own, theirs in zip(self.rows, other.rows, strict=True)
        ]
        return replace(self, rows=rows)

    def __str__(self) -> str:
        keys = list(dict.fromkeys(key for row in self.rows for key in row))
        lines = [keys, *([_shown(row.get(key, "")) for key in keys] for row in self.rows)]
        if self.is_turned:
            lines = [list(column) for column in zip(*lines, strict=True)]
        lines.insert(1, ["---"] * len(lines[0]))
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines if line)
        return "\n\n".join(filter(None, [f"## {self.title}", body, *self.notes]))
