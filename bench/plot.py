"""The figure in docs/reference/performance.md."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

from bench.table import Row

_COLOURS = {"IPv4": "#8fb0e8", "IPv6": "#2563c9"}


def draw(rows: Sequence[Row], path: Path) -> None:
    """From the rows that have a ratio to pmacct."""
    from matplotlib.figure import Figure  # noqa: PLC0415

    def label(row: Row) -> str:
        return textwrap.fill(f"{row['Work']}, {row['Messages a second']:,}/s", 34)

    labels = list(dict.fromkeys(map(label, rows)))
    figure = Figure(figsize=(9, 1 + 0.6 * len(labels)), layout="constrained")
    axes = figure.subplots()
    for shift, (over, colour) in zip((-0.2, 0.2), _COLOURS.items(), strict=True):
        own = [row for row in rows if row["Over"] == over]
        places = [labels.index(label(row)) + shift for row in own]
        bars = axes.barh(
            places, [float(row["Ratio"]) for row in own], 0.38, color=colour, label=over
        )
        axes.bar_label(bars, fmt="%.2f", padding=3, backgroundcolor="white", zorder=0.5)
    axes.axvline(1, color="#9aa3b0", linestyle="--", label="pmacct tee", zorder=0)
    axes.set_yticks(range(len(labels)), labels)
    axes.set(xlabel="CPU per message, as a ratio to pmacct's tee under the same load")
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.legend(frameon=False, loc="upper right")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
