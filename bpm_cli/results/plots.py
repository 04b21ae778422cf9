"""The figures of `report.html`."""

import numpy as np
import pandas as pd
from markupsafe import Markup

from bpm_cli.arrays import Floats
from bpm_cli.models.exhibits import Exhibit
from bpm_cli.results import svg
from bpm_cli.results.sample import Sample
from bpm_cli.results.svg import COLOURS, Axis, Canvas, shorten
from bpm_cli.samplers.diagnostics import autocorrelations

MOST_PLOTTED = 16
_TRACE_POINTS = 400
_MOST_FACETS = 6
_MOST_FOREST_ROWS = 400
_MOST_BAND_POINTS = 2000
_MOST_LABELS = 40
_CHAIN_PIXELS, _EXHIBIT_PIXELS, _LEFT_PIXELS = 80, 190, 56


def chain_figure(sample: Sample) -> Markup:
    """A trace, a density and the autocorrelations for each parameter, with a colour for each chain."""
    charts = []
    for name in sample.names[:MOST_PLOTTED]:
        draws = sample.values[name][: len(COLOURS)]
        charts += [_traces(draws, name).html(_LEFT_PIXELS), _densities(draws, sample.signs).html(), _lags(draws).html()]
    return svg.figure(charts, f"Traces, densities and autocorrelations of {sample.plan.name}", "chains")


def _lines(x: Floats, rows: Floats, axes: tuple[Axis, Axis], title: str = "") -> Canvas:
    canvas = Canvas(*axes, _CHAIN_PIXELS, title)
    for row, colour in zip(rows, COLOURS, strict=False):
        canvas.line(x, row, colour, 0.8, opacity=0.8)
    return canvas


def _traces(draws: Floats, name: str) -> Canvas:
    steps = np.arange(1, draws.shape[1] + 1, max(draws.shape[1] // _TRACE_POINTS, 1))
    shown = draws[:, steps - 1]
    axes = svg.linear_axis(steps, whole=True), svg.linear_axis(shown, "by kept draw", 4)
    return _lines(steps.astype(float), shown, axes, shorten(name, 60))


def _densities(draws: Floats, signs: Floats | None) -> Canvas:
    finite = draws[np.isfinite(draws)]
    edges = np.linspace(*svg.limits(np.quantile(finite, [0.001, 0.999]) if finite.size else finite, 0), 41)
    counts = [np.histogram(row, edges, weights=None if signs is None else signs[i])[0] for i, row in enumerate(draws)]
    axes = svg.linear_axis(edges, most_ticks=4), Axis(*svg.limits(np.append(counts, 0)), label="density")
    return _lines(edges.repeat(2)[1:-1], np.repeat(counts, 2, axis=1), axes)


def _lags(draws: Floats) -> Canvas:
    correlations = autocorrelations(draws)[:, :1001]
    faded = np.flatnonzero(np.nan_to_num(correlations, nan=1.0).mean(axis=0) < 0.03)
    lags = np.arange(min(max(3 * faded[0], 10) + 1 if len(faded) else np.inf, correlations.shape[1]), dtype=int)
    lags = lags[:: 1 + len(lags) // _TRACE_POINTS]
    axes = svg.linear_axis(lags, whole=True), Axis(-0.2, 1, [(0, "0"), (1, "1")], "autocorrelation by lag")
    return _lines(lags.astype(float), correlations[:, lags], axes)


def exhibit_figure(exhibit: Exhibit) -> Markup:
    facets = list(exhibit.table.groupby(exhibit.facet, sort=False)) if exhibit.facet else [("", exhibit.table)]
    draw = {"forest": _forest, "band": _band, "intervals": _intervals}[exhibit.plot]
    charts = [draw(table, exhibit, shorten(str(title), 70)) for title, table in facets[:_MOST_FACETS] if len(table)]
    layout = "abreast" if exhibit.plot == "forest" else "stacked"
    return svg.figure([chart.html(_LEFT_PIXELS) for chart in charts], exhibit.title, layout)


def _labels(column: pd.Series) -> list[str]:
    return [shorten(str(label), 24) for label in column]


def _forest(table: pd.DataFrame, exhibit: Exhibit, title: str) -> Canvas:
    ranks = np.unique(np.linspace(0, len(table) - 1, _MOST_FOREST_ROWS).round().astype(int))
    shown, labelled = table.sort_values("q50").iloc[ranks], len(table) <= _MOST_LABELS
    x = svg.linear_axis(np.append(shown[["q5", "q95"]], 0), exhibit.y_label)
    if labelled:
        y = svg.labelled_axis(_labels(shown[exhibit.x]), exhibit.x, _MOST_LABELS)
    else:
        y = svg.linear_axis(ranks := ranks + 1, f"{exhibit.x}, by rank", whole=True)
    canvas = Canvas(x, y, 20 + 16 * len(table) if labelled else 400, title)
    canvas.line([0, 0], [y.low, y.high], "#999999", 0.8)
    canvas.segments((shown["q5"], ranks, shown["q95"], ranks), width=2 if labelled else 0.8, opacity=0.7)
    canvas.points(shown["q50"], ranks, width=5 if labelled else 2)
    return canvas


def _band(table: pd.DataFrame, exhibit: Exhibit, title: str) -> Canvas:
    x, axis = svg.placed(table[exhibit.x], exhibit.x)
    canvas = Canvas(axis, _value_axis(table, exhibit), _EXHIBIT_PIXELS, title)
    # Rows that would share a pixel are drawn as one, which spans all their intervals.
    starts = np.arange(0, len(x), 1 + len(x) // _MOST_BAND_POINTS)
    low, high = np.fmin.reduceat(table["q5"].to_numpy(), starts), np.fmax.reduceat(table["q95"].to_numpy(), starts)
    canvas.area(x[starts], low, high, opacity=0.3, label="90% interval")
    if "observed" in table:
        canvas.points(x, table["observed"], width=3, opacity=0.7, label="observed")
    canvas.line(x[starts], table["q50"].iloc[starts], label="median")
    return canvas


def _intervals(table: pd.DataFrame, exhibit: Exhibit, title: str) -> Canvas:
    x, axis = np.arange(len(table)), svg.labelled_axis(_labels(table[exhibit.x]), exhibit.x)
    canvas = Canvas(axis, _value_axis(table, exhibit), _EXHIBIT_PIXELS, title)
    canvas.segments((x, table["q5"], x, table["q95"]), width=12, opacity=0.4, label="90% interval")
    canvas.points(x, table["q50"], COLOURS[0], 7, label="median")
    if "observed" in table:
        canvas.points(x, table["observed"], width=5, opacity=0.8, label="observed")
    return canvas


def _value_axis(table: pd.DataFrame, exhibit: Exhibit) -> Axis:
    values = table.filter(["q5", "q95", "observed"]).to_numpy(float)
    if "observed" in table:
        observed = table["observed"]
        # A few large counts would flatten all the rest.
        if observed.min() >= 0 and observed.max() > max(10 * observed.median(), 50):
            return svg.count_axis(svg.limits(values, 0)[1], exhibit.y_label)
    return svg.linear_axis(values, exhibit.y_label, 6)
