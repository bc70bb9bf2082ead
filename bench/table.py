"""Figures as a Markdown table."""

from dataclasses import dataclass, field

Cell = str | float
Row = dict[str, Cell]


def _shown(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return f"{cell:,.{0 if isinstance(cell, int) or cell >= 100 else 1 if cell >= 10 else 2}f}"


@dataclass
class Table:
    title: str
    rows: list[Row]
    notes: list[str] = field(default_factory=list)
    is_turned: bool = False
    """Whether each row is shown as a column."""

    def __str__(self) -> str:
        keys = list(dict.fromkeys(key for row in self.rows for key in row))
        lines = [keys, *([_shown(row.get(key, "")) for key in keys] for row in self.rows)]
        if self.is_turned:
            lines = [list(column) for column in zip(*lines, strict=True)]
        lines.insert(1, ["---"] * len(lines[0]))
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines if line)
        return "\n\n".join(filter(None, [f"## {self.title}", body, *self.notes]))
