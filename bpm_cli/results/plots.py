"""The figures of `report.html`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bpm_cli.models.exhibits import Exhibit
from bpm_cli.results.figures import COLOURS, shorten
from bpm_cli.results.sample import Sample
from bpm_cli.samplers.diagnostics import autocorrelations
from bpm_cli.tuning.advice import Advice

MOST_PLOTTED = 16
_TRACE_POINTS = 600
_MOST_CHAINS = 8
_MOST_FOREST_ROWS = 400
_MOST_LABELS = 40


def chain_figure(sample: Sample) -> Figure:
    """A trace, a density and the autocorrelations for each parameter, with a colour for each chain."""
    names = sample.names[:MOST_PLOTTED]
    height = 1.35 * len(names) + 0.45
    figure = Figure((11, height))
    # Fixed margins: an automatic layout takes longer than the sampling.
    margins = {"left": 0.07, "right": 0.985, "top": 1 - 0.3 / height, "bottom": 0.5 / height}
    grid = figure.subplots(
        len(names), 3, squeeze=False, width_ratios=[2.2, 1, 1], gridspec_kw={**margins, "hspace": 0.65, "wspace": 0.16}
    )
    for name, (trace, density, lags) in zip(names, grid, strict=True):
        draws = sample.values[name][:_MOST_CHAINS]
        steps = np.arange(0, draws.shape[1], max(draws.shape[1] // _TRACE_POINTS, 1))
        trace.plot(steps + 1, draws[:, steps].T, linewidth=0.5, alpha=0.75)
        low, high = np.quantile(draws, [0.001, 0.999])
        edges = np.linspace(low, high if high > low else low + max(abs(low), 1) * 1e-6, 41)
        for chain, values in enumerate(draws):
            signs = None if sample.signs is None else sample.signs[chain]
            density.stairs(np.histogram(values, edges, weights=signs)[0], edges, linewidth=0.9)
        correlations = autocorrelations(draws)[:, :1001]
        faded = np.flatnonzero(np.nan_to_num(correlations, nan=1.0).mean(axis=0) < 0.03)
        lags.plot(correlations[:, : max(3 * faded[0], 10) + 1 if len(faded) else None].T, linewidth=0.9)
        lags.set_ylim(-0.2, 1)
        trace.set_title(shorten(name, 60), loc="left", fontweight="bold", y=1.0)
        density.set_yticks([])
        for axis, ticks in ((trace.yaxis, 3), (trace.xaxis, 5), (density.xaxis, 3), (lags.yaxis, 2)):
            axis.set_major_locator(MaxNLocator(ticks))
        lags.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    for axes, label in zip(grid[-1], ("kept draw", "density", "autocorrelation at lag"), strict=True):
        axes.set_xlabel(label)
    return figure


def exhibit_figure(exhibit: Exhibit) -> Figure:
    facets = list(exhibit.table.groupby(exhibit.facet, sort=False)) if exhibit.facet else [("", exhibit.table)]
    facets = facets[:6]
    if exhibit.plot == "forest":
        rows = len(facets[0][1])
        figure = Figure((11, 1.2 + 0.16 * rows if rows <= _MOST_LABELS else 5), layout="constrained")
        grid = figure.subplots(1, len(facets), squeeze=False)[0]
    else:
        figure = Figure((11, 0.8 + 2.2 * len(facets)), layout="constrained")
        grid = figure.subplots(len(facets), 1, squeeze=False)[:, 0]
    for axes, (title, table) in zip(grid, facets, strict=True):
        {"forest": _forest, "band": _band, "intervals": _intervals}[exhibit.plot](axes, table, exhibit)
        axes.set_title(shorten(str(title), 70 if exhibit.plot != "forest" else 25), loc="left")
    return figure


def _forest(axes: Any, table: pd.DataFrame, exhibit: Exhibit) -> None:
    ranks = np.unique(np.linspace(0, len(table) - 1, _MOST_FOREST_ROWS).round().astype(int))
    shown, labelled = table.sort_values("q50").iloc[ranks], len(table) <= _MOST_LABELS
    axes.hlines(ranks + 1, shown["q5"], shown["q95"], linewidth=1.4 if labelled else 0.6, alpha=0.7)
    axes.plot(shown["q50"], ranks + 1, "o", color="black", markersize=3 if labelled else 1)
    axes.axvline(0, color="grey", linewidth=0.6)
    if labelled:
        axes.set_yticks(ranks + 1, [shorten(str(label), 24) for label in shown[exhibit.x]])
    axes.set(xlabel=exhibit.y_label, ylabel=exhibit.x if labelled else f"{exhibit.x}, by rank")


def _band(axes: Any, table: pd.DataFrame, exhibit: Exhibit) -> None:
    x = table[exhibit.x]
    axes.fill_between(x, table["q5"], table["q95"], alpha=0.3, linewidth=0, label="90% interval")
    axes.plot(x, table["q50"], linewidth=1, color=COLOURS[0], label="median", zorder=3)
    _finish(axes, x, table, exhibit, 2)


def _intervals(axes: Any, table: pd.DataFrame, exhibit: Exhibit) -> None:
    x = np.arange(len(table))
    axes.vlines(x, table["q5"], table["q95"], linewidth=9, alpha=0.4, label="90% interval")
    axes.plot(x, table["q50"], "_", markersize=9, color=COLOURS[0], label="median")
    labels = [shorten(str(label), 24) for label in table[exhibit.x]]
    axes.set_xticks(x, labels, **({"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 100 else {}))
    axes.margins(x=0.5 / len(table))
    _finish(axes, x, table, exhibit, 4)


def _finish(axes: Any, x: Any, table: pd.DataFrame, exhibit: Exhibit, point_size: float) -> None:
    if "observed" in table:
        axes.plot(x, table["observed"], "o", color="black", markersize=point_size, alpha=0.7, label="observed")
        # A few large counts would flatten all the rest.
        if table["observed"].min() >= 0 and table["observed"].max() > max(10 * table["observed"].median(), 50):
            axes.set_yscale("symlog", linthresh=1, linscale=0.3)
            axes.set_ylim(-0.3, 1.5 * table[["observed", "q95"]].max(axis=None))
            axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.set(xlabel=exhibit.x, ylabel=exhibit.y_label)
    axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1))


def tuning_figure(advice: list[Advice]) -> Figure:
    figure = Figure((7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for each in advice:
        (line,) = axes.plot(*zip(*each.curve, strict=True), marker=".", label=shorten(f" {each.plan.name}"))
        axes.axhline(each.tuning.target_variance, color=line.get_color(), linestyle=":", linewidth=1)
        axes.plot(each.tuning.N_mean, each.tuning.achieved_variance, "o", color=line.get_color(), markersize=8)
    axes.set(xscale="log", yscale="log", xlabel="mean N", ylabel="variance of one block's log estimate")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.set_title("Dotted: the rule's target. Large point: the method's N.", loc="left")
    figure.legend(loc="outside right upper")
    return figure
