"""Charts as inline SVG.

To import matplotlib and draw with it takes longer than a typical fit. Here the marks stretch with the page while
text and strokes keep their size, so one chart serves a desktop and a phone. `templates/page.html` has the styles.
"""

import numpy as np
from markupsafe import Markup, escape

from bpm_cli.results import formatting
from bpm_cli.results.canvas import Axis, Canvas, Drawing, Mark

_UNITS = 2000
"""Marks are placed on a square grid this fine, which is finer than a screen's pixels."""
_LETTER_PIXELS = 6.5
_LEFT_PIXELS = 56
"""The least margin, which lines up charts that stand one above another."""
_MOST_LEVEL_LETTERS = 48
"""The labels along the bottom are slanted if they have more letters than fit across a phone."""
_KEY_SYMBOLS = {"line": "\N{EM DASH}", "points": "\N{BLACK CIRCLE}"}


def figure(drawing: Drawing) -> Markup:
    """The drawing's layout is a class of the page's styles."""
    charts = []
    for index, canvas in enumerate(drawing.charts):
        is_narrow = drawing.layout == "small" or (drawing.layout == "chains" and index % 3 > 0)
        charts.append(_chart(canvas, 0 if is_narrow else _LEFT_PIXELS))
    frame = Markup('<div class="figure {}" role="img" aria-label="{}">{}</div>')
    return frame.format(drawing.layout, drawing.description, Markup("\n").join(charts))


def _chart(canvas: Canvas, least_left: int) -> Markup:
    is_slanted = _widest_tick(canvas.x) * len(canvas.x.ticks) > _MOST_LEVEL_LETTERS * _LETTER_PIXELS
    below = round(_widest_tick(canvas.x) * 0.7) + 18 if is_slanted else 20
    left = max(round(_widest_tick(canvas.y)) + 10, least_left)
    paths = "".join(_path(mark) for mark in canvas.marks if len(mark.shares))
    parts = [
        f'<svg viewBox="0 0 {_UNITS} {_UNITS}" preserveAspectRatio="none" fill="none">{paths}</svg>',
        '<line y1="100%" x2="100%" y2="100%"/><line y2="100%"/>',
    ]
    slant = 'text-anchor="end" transform="translate(4 2) rotate(-45 0 10)"' if is_slanted else 'text-anchor="middle"'
    for place, text in canvas.x.ticks:
        tick = f'<line y2="4"/><text y="16" {slant}>{escape(text)}</text>'
        parts.append(f'<svg class="tick" x="{canvas.x.share(place):.2%}" y="100%">{tick}</svg>')
    for place, text in canvas.y.ticks:
        tick = f'<line x2="-4"/><text x="-7" y="4" text-anchor="end">{escape(text)}</text>'
        parts.append(f'<svg class="tick" y="{1 - canvas.y.share(place):.2%}">{tick}</svg>')
    for each in canvas.annotations:
        position = f'x="{each.x:.2%}" y="{1 - each.y:.2%}" dy="4" text-anchor="{each.anchor}"'
        parts.append(f"<text {position}>{escape(each.text)}</text>")
    return Markup(
        '<div class="chart"><div class="heading"><strong>{title}</strong><span>{y_label}</span>{key}</div>'
        '<div style="padding:4px 14px {below}px {left}px"><svg width="100%" height="{height}">{parts}</svg></div>'
        '<div class="along">{x_label}</div></div>'
    ).format(
        title=canvas.title,
        y_label=canvas.y.label,
        key=Markup("").join(_key_entry(mark) for mark in canvas.marks if mark.label),
        below=below,
        left=left,
        height=canvas.height,
        parts=Markup("".join(parts)),
        x_label=canvas.x.label,
    )


def _widest_tick(axis: Axis) -> float:
    return max((formatting.width(text) for _, text in axis.ticks), default=0) * _LETTER_PIXELS


def _path(mark: Mark) -> str:
    shares = mark.shares.copy()
    shares[:, 1::2] = 1 - shares[:, 1::2]  # The page's y runs downwards.
    pattern = " ".join(["%d,%d"] * (shares.shape[1] // 2))
    rows = [pattern % tuple(row) for row in np.rint(_UNITS * shares).astype(int).tolist()]
    style = ""
    if mark.shape == "points":
        path = "".join(f"M{row}h.01" for row in dict.fromkeys(rows))
        style = 'stroke-linecap="round"'
    elif mark.shape == "segments":
        path = "".join(f"M{row}" for row in rows)
    else:
        path = "M" + " ".join(rows)
    if mark.shape == "area":
        style = f'fill="{mark.colour}"'
    return f'<path d="{path}" stroke="{mark.colour}" stroke-width="{mark.width}" opacity="{mark.opacity}" {style}/>'


def _key_entry(mark: Mark) -> Markup:
    symbol = _KEY_SYMBOLS.get(mark.shape, "\N{BLACK SQUARE}")
    entry = Markup('<span><i style="color:{};opacity:{}">{}</i> {}</span>')
    return entry.format(mark.colour, mark.opacity, symbol, mark.label)
