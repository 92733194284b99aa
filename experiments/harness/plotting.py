"""The one plotting style. As in the paper, scaled λ′ is dotted and the global λ is solid."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter, LogFormatter

from experiments.harness.results import Record, replacing

# Okabe and Ito's palette, which colour-blind readers can tell apart; markers serve in greyscale.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
_MARKERS = "osD^vPX"
_RULES: dict[str, Any] = {"global": ("global λ", "-"), "scaled": ("scaled λ′", ":")}
_STYLE: Any = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.titlesize": 10,
    "font.size": 9,
    "grid.color": "0.9",
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.5,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,
    "savefig.dpi": 150,
}


class _PlainTicks(Formatter):
    """Labels a logarithmic axis 0.2 and 4, with powers of ten only if the digits would be many."""

    def __call__(self, value: float, pos: int | None = None) -> str:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        exponent = math.floor(math.log10(value) + 1e-9)
        decades = math.log10(high / low)
        shown = (1,) if decades > 2.5 else (1, 2, 4) if decades > 1 else (1, 2, 3, 4, 6)
        if decades > 0.4 and round(value / 10**exponent) not in shown:
            return ""
        if decades > 2.5 and (low < 1e-5 or high > 1e6):
            return f"$10^{{{exponent}}}$"
        return f"{value:,g}"


def panels(
    titles: Sequence[str], xlabel: str, ylabel: str, rows: int = 1
) -> tuple[Figure, list[Axes]]:
    """Returns panels, row by row. A row shares a logarithmic y axis. Titles are plain text."""
    columns = len(titles) // rows
    figure = Figure(figsize=(max(6.0, 3.3 * columns), 1 + 3.0 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharey="row", squeeze=False)
    for axes, title in zip(grid.flat, titles, strict=True):
        axes.set_title(title, parse_math=False)
        axes.set(xlabel=xlabel, yscale="log")
    for axes in grid[:, 0]:
        axes.set_ylabel(ylabel)
    return figure, list(grid.flat)


def sizes_on_x(axes: Axes, sizes: Sequence[int]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)


def series(index: int) -> dict[str, Any]:
    """Returns the colour and marker of the `index`-th series, as keywords for `Axes.plot`."""
    return {"color": COLORS[index % len(COLORS)], "marker": _MARKERS[index % len(_MARKERS)]}


def color_scale(low: float, high: float) -> ScalarMappable:
    """Returns the colours for series that differ by a number."""
    return ScalarMappable(Normalize(low, high), "viridis")


def error_curve(axes: Axes, record: Record, band: bool = True, **style: Any) -> None:
    """Draws error against workers, with a `band` of one standard error over the trials."""
    workers, error = record["workers"], np.array(record["error"])
    (line,) = axes.plot(workers, error, markevery=3, **style)
    axes.set_xscale("log")
    if band:
        spread = np.array(record["error_stderr"], float)
        axes.fill_between(
            workers, error - spread, error + spread, color=line.get_color(), alpha=0.2, linewidth=0
        )


def rule_style(rule: str) -> dict[str, Any]:
    """Returns the line style of "global" or "scaled" regularization."""
    return {"linestyle": _RULES[rule][1], **({"markerfacecolor": "w"} if rule == "scaled" else {})}


def legend(figure: Figure, rules: Iterable[str] = ()) -> None:
    """Puts one legend under the panels: each distinct label, then the line styles of `rules`."""
    lines: dict[str, Any] = {}
    for axes in figure.axes:
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True):
            lines.setdefault(label, line)
    for rule in rules:
        label, linestyle = _RULES[rule]
        lines[label] = Line2D([], [], color="0.3", linestyle=linestyle)
    columns = 3 if len(figure.axes) < 3 else 6
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=columns)


def save(draw: Callable[[], Figure], paths: Iterable[Path]) -> None:
    """Draws a figure in the shared style, and saves it in the format of each path."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # A user's column name may be in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = draw()
        for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
            if isinstance(axis.get_major_formatter(), LogFormatter):
                axis.set_major_formatter(_PlainTicks())
                axis.set_minor_formatter(_PlainTicks())
        for path in paths:
            with replacing(path) as scratch:
                figure.savefig(scratch, format=path.suffix[1:])
