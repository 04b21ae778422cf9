"""The page's charts as matplotlib figures, at the size at which a paper would print them."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bpm_cli.arrays import Floats
from bpm_cli.results.canvas import Axis, Canvas, Drawing, Mark
from bpm_cli.results.formatting import printable, width

_PAGE_INCHES = 6.5
"""The width of the text of a page."""
_COLUMN_INCHES = 3.6
"""That of a figure with one small chart."""
_INCHES_A_PIXEL = 0.009
_POINTS_A_PIXEL = 0.7
_LETTER_INCHES = 0.075
_FRAME_INCHES = 0.65
"""What a chart's title, ticks and label add to its height."""
_KEY_INCHES = 0.3
_KEY_LINE_POINTS = 10
_SYMBOL_LETTERS = 3
"""The room for the symbol of an entry in a key."""
_MARGIN_INCHES = 0.4
_MOST_STACKED = 4
"""More charts than this would not fit on a page one above another."""
_CHAIN_SHARES = (0.44, 0.32, 0.24)
_ALIGNMENTS = {"start": "left", "middle": "center", "end": "right"}


def printed_figure(drawing: Drawing) -> Figure:
    """Call it within `figures.styled`. The figure has no title, since a paper gives it a caption."""
    charts, widths = drawing.charts, _widths(drawing)
    rows = [charts[first : first + len(widths)] for first in range(0, len(charts), len(widths))]
    keys = {tuple(mark.label for mark in chart.marks if mark.label) for chart in charts}
    shares_key = len(keys) == 1 and any(keys)
    heights = [max(chart.height for chart in row) * _INCHES_A_PIXEL for row in rows]
    slants = [max(_slant_inches(chart.x, room) for chart, room in zip(row, widths, strict=False)) for row in rows]
    key_count = 1 if shares_key else len(rows) if any(keys) else 0
    height = sum(heights) + sum(slants) + len(rows) * _FRAME_INCHES + key_count * _KEY_INCHES
    figure = Figure((sum(widths), height), layout="constrained")
    grid = figure.add_gridspec(len(rows), len(widths), height_ratios=heights, width_ratios=widths)
    for index, chart in enumerate(charts):
        row, column = divmod(index, len(widths))
        axes = figure.add_subplot(grid[row, column])
        key = _draw(chart, axes, widths[column])
        if key and not shares_key:
            _key_above(axes, key, widths[column])
    if shares_key:
        across = _entries_across(key, sum(widths))
        figure.legend(key.values(), key.keys(), loc="outside lower center", ncols=across, fontsize="small")
    return figure


def _widths(drawing: Drawing) -> list[float]:
    """Of each column, in inches."""
    count = len(drawing.charts)
    if drawing.layout == "chains":
        return [share * _PAGE_INCHES for share in _CHAIN_SHARES]
    if drawing.layout == "stacked" and count <= _MOST_STACKED:
        return [_PAGE_INCHES]
    if count == 1:
        return [_COLUMN_INCHES]
    columns = min(4 if drawing.layout == "small" else 2, count)
    return [_PAGE_INCHES / columns] * columns


def _key_above(axes: Axes, key: dict[str, Artist], room: float) -> None:
    """Between the title and the marks, so that it hides none."""
    across = _entries_across(key, room)
    place: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.0}
    axes.legend(key.values(), key.keys(), ncols=across, fontsize="x-small", columnspacing=1, handlelength=1.2, **place)
    lines = math.ceil(len(key) / across)
    axes.set_title(axes.get_title("left"), loc="left", fontsize="medium", pad=_KEY_LINE_POINTS * (lines + 0.5))


def _entries_across(key: dict[str, Artist], room: float) -> int:
    return max(int(room / _LETTER_INCHES / (max(map(width, key)) + _SYMBOL_LETTERS)), 1)


def _draw(chart: Canvas, axes: Axes, room: float) -> dict[str, Artist]:
    """Returns the entries of its key. `room` is the chart's width in inches."""
    key = {}
    for mark in chart.marks:
        artist = _draw_mark(mark, chart, axes)
        if mark.label:
            key[printable(mark.label)] = artist
    for each in chart.annotations:
        x, y = _along(chart.x, np.array(each.x)), _along(chart.y, np.array(each.y))
        axes.text(float(x), float(y), printable(each.text), ha=_ALIGNMENTS[each.anchor], va="center", fontsize="small")
    for axis, drawn in (chart.x, axes.xaxis), (chart.y, axes.yaxis):
        places = _along(axis, axis.share([place for place, _ in axis.ticks]))
        drawn.set_ticks(places, [printable(text) for _, text in axis.ticks], fontsize="small")
    if _slant_inches(chart.x, room):
        for label in axes.get_xticklabels():
            label.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
    axes.set(xlim=(chart.x.low, chart.x.high), ylim=(chart.y.low, chart.y.high))
    axes.set_xlabel(_wrapped(chart.x.label, room))
    axes.set_ylabel(_wrapped(chart.y.label, chart.height * _INCHES_A_PIXEL + _FRAME_INCHES / 2))
    axes.set_title(_wrapped(chart.title, room), loc="left", fontsize="medium")
    return key


def _draw_mark(mark: Mark, chart: Canvas, axes: Axes) -> Artist:
    x, y = _along(chart.x, mark.shares[:, ::2]), _along(chart.y, mark.shares[:, 1::2])
    size = mark.width * _POINTS_A_PIXEL
    if mark.shape == "segments":
        lines = LineCollection(list(np.stack([x, y], axis=-1)), colors=mark.colour, linewidths=size, alpha=mark.opacity)
        return axes.add_collection(lines, autolim=False)
    if mark.shape == "area":
        return axes.fill(x[:, 0], y[:, 0], color=mark.colour, alpha=mark.opacity, linewidth=0)[0]
    if mark.shape == "points":
        return axes.plot(x, y, "o", color=mark.colour, alpha=mark.opacity, markersize=size, markeredgewidth=0)[0]
    return axes.plot(x, y, color=mark.colour, alpha=mark.opacity, linewidth=size)[0]


def _along(axis: Axis, shares: Floats) -> Floats:
    """On a linear axis these are the values themselves, so that a user can add to the figure."""
    return axis.low + shares * (axis.high - axis.low)


def _slant_inches(axis: Axis, room: float) -> float:
    """The height that the labels along the bottom need if they must be slanted to fit, and otherwise 0."""
    longest = max((width(text) for _, text in axis.ticks), default=0) * _LETTER_INCHES
    return longest / math.sqrt(2) if longest * len(axis.ticks) > room - _MARGIN_INCHES else 0.0


def _wrapped(text: str, inches: float) -> str:
    return textwrap.fill(printable(text), max(int(inches / _LETTER_INCHES) - 2, 12), break_long_words=False)
