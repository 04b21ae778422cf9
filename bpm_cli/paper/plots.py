"""What the report's figures share. Call these inside `styled()`."""

import math

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bpm_cli.results.figures import COLOURS


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    return figure, list(figure.subplots(1, count))


def logarithmic(axes: Axes, x: bool = True, y: bool = True) -> None:
    """Call after drawing. The labels are plain text, because the style turns math text off."""
    if x:
        axes.set_xscale("log")
        _plain_ticks(axes.xaxis, *axes.get_xlim())
    if y:
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis, *axes.get_ylim())


def _plain_ticks(axis: Axis, low: float, high: float) -> None:
    decades = math.log10(high / low)
    steps = (1,) if decades > 3 else (1, 2, 5) if decades > 0.9 else (1, 1.5, 2, 3, 4, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps, numticks=12))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def measured(axes: Axes, table: pd.DataFrame, column: str, label: str, line: str = "none") -> None:
    """Against `variance`, with bars of two standard errors. A lower bound is a triangle."""
    table = table[table[column] > 0].sort_values("variance")
    variances, values, colour = table["variance"], table[column], COLOURS[0]
    bounds = table["iact_is_lower_bound"] & (column in ("iact", "ct"))
    if f"{column}_se" in table:
        factors = (2 * table[f"{column}_se"] / values).clip(upper=3).map(math.exp)
        axes.vlines(variances, values / factors, values * factors, color=colour, linewidth=1)
    axes.plot(variances, values, linestyle=line, color=colour, linewidth=1)
    for chosen, marker, text in ((~bounds, "o", label), (bounds, "^", f"{label}, not converged")):
        if chosen.any():
            axes.plot(variances[chosen], values[chosen], marker, color=colour, markersize=5, label=text)
    if f"rank_{column}" in table:
        axes.plot(variances, table[f"rank_{column}"], "x", color=COLOURS[1], markersize=5, label="by bulk ESS")


def claimed(axes: Axes, variance: float) -> None:
    axes.axvline(variance, color=COLOURS[-1], linestyle="--", linewidth=1, label=f"paper's optimum, {variance:g}")


def shared_legend(figure: Figure, sources: list[Axes] | None = None) -> None:
    entries: dict[str, Artist] = {}
    for axes in sources or figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=len(entries))
