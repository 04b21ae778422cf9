"""The figures of `report.html` and of `bpm plot`."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from bpm_cli.arrays import Floats, Ints
from bpm_cli.results.canvas import (
    COLOURS,
    Axis,
    Canvas,
    Drawing,
    Layout,
    count_axis,
    labelled_axis,
    limits,
    linear_axis,
    placed,
    shorten,
)
from bpm_cli.results.netcdf import variable_name
from bpm_cli.results.results import Results
from bpm_cli.results.stored_sections import drawn_sections
from bpm_cli.samplers.diagnostics import autocorrelations
from bpm_cli.sections import ReportSection
from bpm_cli.spec.priors import parse_prior

MOST_PLOTTED = 16
"""Parameters whose chains are drawn."""
_TRACE_POINTS = 400
"""About one for each pixel of a trace."""
_MOST_FACETS = 12
_MOST_SMALL_FACETS = 40
_MOST_DOTS = 1500
"""More would only darken a scatter, and swell the page."""
_MOST_FOREST_ROWS = 400
_MOST_BAND_POINTS = 2000
_MOST_LABELS = 40
"""A forest of up to this many rows names them all."""
_EXTREMES = 5
"""The rows that are named at each end of a forest that has too many to name them all."""
_PACKED_LINES = 15
"""The height of the rest."""
_LINE_PIXELS = 16
_LEAST_FOR_QUARTILES = 30
"""Residuals in each stretch of the predictor."""
_RESIDUAL_PIXELS = 260
_CHAIN_PIXELS = 80
_SECTION_PIXELS = 190
_SMALL_PIXELS = 120
_CELL_PIXELS = 30
_MOST_PRINTED_COLUMNS = 12
"""A wider matrix has no room for its numbers."""


def drawings(results: Results) -> dict[str, Drawing]:
    """Every figure of the page that has something in it, by name."""
    found = {section.name: section_figure(section) for section in drawn_sections(results)}
    found |= {f"chains_{method}": chain_figure(results, method) for method in results.methods}
    return {name: drawing for name, drawing in found.items() if drawing.charts}


def chain_figure(results: Results, method: str) -> Drawing:
    """A trace, a density and the autocorrelations for each free parameter, with a colour for each chain."""
    groups = results._groups(method)
    values = {variable_name(name): draws for name, draws in groups["posterior"].items()}
    signs = groups["sample_stats"].get("sign")
    free = [name for name, prior in results.config["priors"].items() if not parse_prior(prior).is_constant]
    charts = []
    for name in free[:MOST_PLOTTED]:
        draws = values[variable_name(name)][: len(COLOURS)]
        charts += [_traces(draws, name), _densities(draws, signs), _lags(draws)]
    return Drawing(charts, f"Traces, densities and autocorrelations of {method}", "chains")


def _lines(x: Floats, rows: Floats, axes: tuple[Axis, Axis], title: str = "") -> Canvas:
    canvas = Canvas(*axes, _CHAIN_PIXELS, title)
    for row, colour in zip(rows, COLOURS, strict=False):
        canvas.line(x, row, colour, 0.8, opacity=0.8)
    return canvas


def _traces(draws: Floats, name: str) -> Canvas:
    steps = np.arange(1, draws.shape[1] + 1, max(draws.shape[1] // _TRACE_POINTS, 1))
    shown = draws[:, steps - 1]
    axes = linear_axis(steps, "kept draw", whole=True), linear_axis(shown, most_ticks=4)
    return _lines(steps.astype(float), shown, axes, shorten(name, 60))


def _densities(draws: Floats, signs: Floats | None) -> Canvas:
    finite = draws[np.isfinite(draws)]
    edges = np.linspace(*limits(np.quantile(finite, [0.001, 0.999]) if finite.size else finite, 0), 41)
    counts = [np.histogram(row, edges, weights=None if signs is None else signs[i])[0] for i, row in enumerate(draws)]
    axes = linear_axis(edges, most_ticks=4), Axis(*limits(np.append(counts, 0)), label="density")
    return _lines(edges.repeat(2)[1:-1], np.repeat(counts, 2, axis=1), axes)


def _lags(draws: Floats) -> Canvas:
    correlations = autocorrelations(draws)[:, :1001]
    faded = np.flatnonzero(np.nan_to_num(correlations, nan=1.0).mean(axis=0) < 0.03)
    lags = np.arange(correlations.shape[1])[: max(3 * faded[0], 10) + 1 if len(faded) else None]
    lags = lags[:: 1 + len(lags) // _TRACE_POINTS]
    axes = linear_axis(lags, "lag", whole=True), Axis(-0.2, 1, [(0, "0"), (1, "1")], "correlation")
    return _lines(lags.astype(float), correlations[:, lags], axes)


def section_figure(section: ReportSection) -> Drawing:
    if section.plot == "residuals":
        charts = [_normal_quantiles(section.table["residual"].to_numpy()), _scatter(section.table, section.x)]
        return Drawing(charts, section.title, "abreast")
    draw, layout = _PLOTS[section.plot]
    most = _MOST_SMALL_FACETS if layout == "small" else _MOST_FACETS
    charts = [draw(rows, section, shorten(title, 70)) for title, rows in _facets(section)[:most]]
    if "exceedance" in section.table:
        charts.append(_exceedances(section))
    return Drawing(charts, section.title, layout)


def facet_count(section: ReportSection) -> int:
    return len(_facets(section))


def _facets(section: ReportSection) -> list[tuple[str, pd.DataFrame]]:
    if section.table.empty:
        return []
    if section.facet is None:
        return [("", section.table)]
    names = [section.facet] if isinstance(section.facet, str) else section.facet
    facets = section.table.groupby([_filled(section.table[name]) for name in names], sort=False)
    return [(": ".join(map(str, key)), rows) for key, rows in facets]


def _filled(labels: pd.Series) -> pd.Series:
    """An empty label is read back from a file as missing, and grouping would then drop its rows."""
    return labels.astype(object).where(labels.notna(), "")


def _interval(table: pd.DataFrame) -> tuple[Floats, Floats, str]:
    low, high, share = ("q2.5", "q97.5", 95) if "q2.5" in table else ("q5", "q95", 90)
    return table[low].to_numpy(float), table[high].to_numpy(float), f"{share}% interval"


def _labels(column: pd.Series, length: int = 24) -> list[str]:
    return [shorten(str(label), length) for label in column]


def _forest(table: pd.DataFrame, section: ReportSection, title: str) -> Canvas:
    """Every row has a line of its own if there are few. Otherwise the extreme ones have, and the rest are packed."""
    ranked, count = table.sort_values("q50"), len(table)
    labels = _labels(ranked[section.x])
    ranks, places, line_count = np.arange(count), np.arange(count, dtype=float), count
    is_named = np.full(count, True)
    if count > _MOST_LABELS:
        line_count = 2 * _EXTREMES + _PACKED_LINES
        packed = np.unique(np.linspace(_EXTREMES, count - _EXTREMES - 1, _MOST_FOREST_ROWS).round().astype(int))
        ranks = np.r_[:_EXTREMES, packed, count - _EXTREMES : count]
        middle = np.linspace(_EXTREMES, line_count - _EXTREMES - 1, len(packed))
        places = np.r_[:_EXTREMES, middle, line_count - _EXTREMES : line_count]
        is_named = ~np.isin(ranks, packed)
    ticks = [(place, labels[rank]) for place, rank in zip(places[is_named], ranks[is_named], strict=True)]
    if not is_named.all():
        ticks.append(((line_count - 1) / 2, f"{count - 2 * _EXTREMES:,} others"))
    low, high, label = _interval(ranked.iloc[ranks])
    medians = ranked["q50"].to_numpy(float)[ranks]
    null = 1 if section.plot == "risks" else 0
    x = linear_axis(np.r_[low, high, null], f"{section.y_label}: median and {label}")
    canvas = Canvas(x, Axis(-0.7, line_count - 0.3, ticks), 20 + _LINE_PIXELS * line_count, title)
    canvas.line([null, null], [canvas.y.low, canvas.y.high], "#999999", 0.8)
    for rows, stroke, dot in (is_named, 2, 5), (~is_named, 0.8, 2):
        canvas.segments((low[rows], places[rows], high[rows], places[rows]), width=stroke, opacity=0.7)
        canvas.points(medians[rows], places[rows], width=dot)
    return canvas


def _exceedances(section: ReportSection) -> Canvas:
    medians, chances = (section.table[name].to_numpy(float) for name in ("q50", "exceedance"))
    null = 1 if section.plot == "risks" else 0
    shown = np.argsort(medians)[np.unique(np.linspace(0, len(medians) - 1, _MOST_DOTS).astype(int))]
    axes = linear_axis(np.r_[medians, null], f"{section.y_label}: median"), linear_axis([0, 1], f"chance above {null}")
    canvas = Canvas(*axes, _RESIDUAL_PIXELS)
    canvas.line([null, null], [canvas.y.low, canvas.y.high], "#999999", 0.8)
    canvas.points(medians[shown], chances[shown], COLOURS[0], 3, opacity=0.7)
    return canvas


def _estimates(table: pd.DataFrame, section: ReportSection, title: str) -> Canvas:
    if len(table) > _MOST_FOREST_ROWS:
        return _forest(table, section, title)
    shown = table.iloc[::-1]
    places = np.arange(len(shown))
    low, high, label = _interval(shown)
    x = linear_axis(np.column_stack([low, high, shown.filter(["observed"])]), section.y_label)
    canvas = Canvas(
        x, labelled_axis(_labels(shown[section.x], 32), most_ticks=len(shown)), 20 + _LINE_PIXELS * len(shown), title
    )
    if x.low < 0 < x.high:
        canvas.line([0, 0], [canvas.y.low, canvas.y.high], "#999999", 0.8)
    canvas.segments((low, places, high, places), width=2, opacity=0.7, label=label)
    canvas.points(shown["q50"], places, COLOURS[0], 6, label="median")
    if "observed" in shown:
        canvas.points(shown["observed"], places, width=4, label="observed")
    return canvas


def _matrix(table: pd.DataFrame, section: ReportSection, title: str) -> Canvas:
    across, columns = pd.factorize(table[section.x])
    down, rows = pd.factorize(table[section.y_label])
    y = labelled_axis(_labels(rows[::-1]))
    canvas = Canvas(labelled_axis(_labels(columns)), y, min(_CELL_PIXELS * len(rows), 500), title)
    largest = max(table["q50"].abs().max(), 1)
    for x, up, value in zip(across, len(rows) - 1 - down, table["q50"], strict=True):
        colour = COLOURS[0] if value > 0 else COLOURS[4]
        canvas.area([x - 0.5, x + 0.5], up - 0.5, up + 0.5, colour, opacity=round(0.6 * abs(value) / largest, 2))
        if len(columns) <= _MOST_PRINTED_COLUMNS:
            canvas.text(x, up, f"{value:z.2f}")
    return canvas


def _band(table: pd.DataFrame, section: ReportSection, title: str) -> Canvas:
    x, axis = placed(table[section.x], section.x)
    height = _SMALL_PIXELS if section.plot == "bands" else _SECTION_PIXELS
    canvas = Canvas(axis, _value_axis(table, section), height, title)
    # Rows that would share a pixel are drawn as one, which spans all their intervals.
    starts = np.arange(0, len(x), 1 + len(x) // _MOST_BAND_POINTS)
    low, high, label = _interval(table)
    canvas.area(x[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts), opacity=0.3, label=label)
    if "observed" in table:
        canvas.points(x, table["observed"], width=3, opacity=0.7, label="observed")
    canvas.line(x[starts], table["q50"].iloc[starts], label="median")
    return canvas


def _intervals(table: pd.DataFrame, section: ReportSection, title: str) -> Canvas:
    # Labels speak for themselves, and numbers need a name.
    name = section.x if pd.api.types.is_numeric_dtype(table[section.x]) else ""
    x, axis = np.arange(len(table)), labelled_axis(_labels(table[section.x]), name)
    canvas = Canvas(axis, _value_axis(table, section), _SECTION_PIXELS, title)
    low, high, label = _interval(table)
    canvas.segments((x, low, x, high), width=12, opacity=0.4, label=label)
    canvas.points(x, table["q50"], COLOURS[0], 7, label="median")
    if "observed" in table:
        canvas.points(x, table["observed"], width=5, opacity=0.8, label="observed")
    return canvas


def _curves(table: pd.DataFrame, section: ReportSection, title: str) -> Canvas:
    table = table.reindex(columns=table.columns.union(["level", "curve"]))
    places, levels = pd.factorize(table["level"])
    if len(levels):
        axis = labelled_axis(_labels(levels), title)
    elif "date" in table and table["date"].notna().all():
        places, axis = placed(pd.to_datetime(table["date"], format="ISO8601"), title)
    else:
        places, axis = placed(table[section.x], title)
    table = table.assign(place=places)
    canvas = Canvas(axis, _value_axis(table, section), _SECTION_PIXELS)
    curves = table.groupby(_filled(table["curve"]), sort=False)
    for index, ((label, rows), colour) in enumerate(zip(curves, COLOURS, strict=False)):
        x, (low, high, _), label = rows["place"].to_numpy(float), _interval(rows), shorten(label)
        if len(levels):
            x = x + 0.6 * ((index + 0.5) / len(curves) - 0.5)
            canvas.segments((x, low, x, high), colour, 2.5, opacity=0.6)
            canvas.points(x, rows["q50"], colour, 7, label=label)
        else:
            canvas.area(x, low, high, colour, opacity=0.18)
            canvas.line(x, rows["q50"], colour, 2, label=label)
        if "observed" in rows:
            canvas.points(x, rows["observed"], colour, 5)
    return canvas


def _normal_quantiles(residuals: Floats) -> Canvas:
    count = len(residuals)
    expected = ndtri((np.arange(count) + 0.5) / count)

    def spread(points: int) -> Ints:
        """Ranks at even steps along the axis, so that the tails are whole."""
        return np.unique(expected.searchsorted(np.linspace(expected[0], expected[-1], points)))

    ranks, shown = spread(60), spread(_MOST_DOTS)
    low, high = (ndtri(betaincinv(ranks + 1, count - ranks, share)) for share in (0.025, 0.975))
    y = linear_axis(np.r_[residuals, low, high], "residual")
    canvas = Canvas(linear_axis(expected, "normal quantile", 7), y, _RESIDUAL_PIXELS)
    canvas.area(expected[ranks], low, high, opacity=0.25, label="95% interval of each point")
    canvas.line(expected[[0, -1]], expected[[0, -1]])
    canvas.points(expected[shown], np.sort(residuals)[shown], width=3)
    return canvas


def _scatter(table: pd.DataFrame, name: str) -> Canvas:
    x, y = table.sort_values(name)[[name, "residual"]].to_numpy().T
    canvas = Canvas(linear_axis(x, name, 7), linear_axis(y, "residual"), _RESIDUAL_PIXELS)
    shown = (np.arange(len(x)) % (1 + len(x) // _MOST_DOTS) == 0) | (np.abs(y) > 3)
    canvas.points(x[shown], y[shown], width=3, opacity=0.4)
    pieces = np.array_split(np.arange(len(x)), np.clip(len(x) // _LEAST_FOR_QUARTILES, 1, 12))
    middles = [np.median(x[piece]) for piece in pieces]
    quartiles = np.transpose([np.quantile(y[piece], [0.25, 0.5, 0.75]) for piece in pieces])
    for level, found in zip(ndtri([0.25, 0.5, 0.75]), quartiles, strict=True):
        canvas.line(x[[0, -1]], [level, level], label="expected quartiles" if level == 0 else "")
        if len(pieces) > 1:
            canvas.line(middles, found, COLOURS[4], 2, label="observed quartiles" if level == 0 else "")
    return canvas


def _value_axis(table: pd.DataFrame, section: ReportSection) -> Axis:
    values = np.column_stack([*_interval(table)[:2], table.filter(["observed"])])
    if "observed" in table:
        observed = table["observed"]
        # A few large counts would flatten all the rest.
        if observed.min() >= 0 and observed.max() > max(10 * observed.median(), 50):
            return count_axis(limits(values, 0)[1], section.y_label)
    return linear_axis(values, section.y_label, 6)


_PLOTS: dict[str, tuple[Callable[[pd.DataFrame, ReportSection, str], Canvas], Layout]] = {
    "forest": (_forest, "abreast"),
    "risks": (_forest, "abreast"),
    "estimates": (_estimates, "abreast"),
    "band": (_band, "stacked"),
    "bands": (_band, "small"),
    "intervals": (_intervals, "stacked"),
    "curves": (_curves, "abreast"),
    "matrix": (_matrix, "abreast"),
}
"""For each kind of plot, what draws one facet's rows under a title, and how the facets are laid out."""
