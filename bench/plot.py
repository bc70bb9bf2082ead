"""The figure in docs/performance.md."""

from collections.abc import Mapping
from pathlib import Path

_OURS, _OTHERS = "#2563c9", "#9aa3b0"


def draw(results: Mapping[str, Mapping[str, float]], path: Path) -> None:
    from matplotlib.figure import Figure  # noqa: PLC0415

    panels = {
        "1,000 meters, 50,000 messages/s": {
            "baseline": ("C loop, receive only", _OTHERS),
            "pmacct": ("pmacct tee, UDP to UDP", _OTHERS),
            "mediator": ("mediator, journal on", _OURS),
        },
        "The mediator at 100,000 messages/s": {
            f"scale-{meters}": (f"{meters:,} meters", _OURS)
            for meters in (1000, 100_000, 1_000_000)
        },
    }
    figure = Figure(figsize=(10, 2.3), layout="constrained")
    for axes, (title, bars) in zip(figure.subplots(1, 2, sharex=True), panels.items(), strict=True):
        for name in (name for name in bars if name in results):
            label, colour = bars[name]
            axes.bar_label(
                axes.barh(label, results[name]["cpu_us"], 0.6, color=colour), fmt="%.2f", padding=3
            )
        axes.set(title=title, xlabel="CPU per message, µs")
        axes.invert_yaxis()
        axes.margins(x=0.15)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
