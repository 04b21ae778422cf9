"""Charts as inline SVG.

To import matplotlib and draw with it takes longer than a typical fit. Here the marks stretch with the page while
text and strokes keep their size, so one chart serves a desktop and a phone. `templates/page.html` has the styles.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup, escape
from numpy.typing import ArrayLike

from bpm_cli.arrays import Floats
from bpm_cli.results import formatting

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000", "#999999"]
_UNITS = 2000
"""Marks are placed on a square grid this fine, which is finer than a screen's pixels."""
_MARGIN = 0.04
_LETTER_PIXELS = 6.5
_MOST_LEVEL_LETTERS = 48
"""The labels along the bottom are slanted if they have more letters than fit across a phone."""


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: Sequence[tuple[float, str]] = ()
    label: str = ""
    transform: Callable[[Floats], Floats] = np.asarray

    def share(self, values: ArrayLike) -> Floats:
        """How far along the axis each value lies, from 0 to 1."""
        low, high = self.transform(np.array([self.low, self.high], float))
        return (self.transform(np.asarray(values, float)) - low) / (high - low)


def limits(values: ArrayLike, margin: float = _MARGIN) -> tuple[float, float]:
    """Distinct ends that hold every finite value."""
    finite = (numbers := np.asarray(values, float))[np.isfinite(numbers)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    room = margin * (high - low) if high - low > 1e-12 * abs(high) else 0.05 * abs(high) or 0.5
    return low - room, high + room


def linear_axis(values: ArrayLike, label: str = "", most_ticks: int = 5, whole: bool = False) -> Axis:
    low, high = limits(values)
    least = max((high - low) / most_ticks, 1 if whole else 1e-300)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
    places = [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
    size, decimals = max(abs(low), abs(high)), max(-math.floor(math.log10(step)), 0)
    style = f"{',' if size >= 1e4 else ''}.{decimals}f"  # A year takes no comma.
    if not 1e-4 <= size < 1e7:
        style = f".{math.ceil(math.log10(size / step)) + 1}g"
    return Axis(low, high, [(place, format(place, style)) for place in places], label)


def count_axis(most: float, label: str = "") -> Axis:
    """Logarithmic, but with a place for zero."""
    powers = range(math.floor(math.log10(most)) + 1)
    ticks = [(0.0, "0"), *((10.0**power, f"{10**power:,}") for power in powers[:: 1 + len(powers) // 6])]
    return Axis(-0.15, 1.5 * most, ticks, label, lambda values: np.arcsinh(2 * values))


def labelled_axis(labels: Sequence[str], label: str = "", most_ticks: int = 40) -> Axis:
    """For the places 0, 1, 2 and so on."""
    return Axis(-0.5, len(labels) - 0.5, list(enumerate(labels))[:: math.ceil(len(labels) / most_ticks)], label)


def placed(column: pd.Series, label: str) -> tuple[Floats, Axis]:
    """The places of numbers, dates or labels along an axis that suits them."""
    if pd.api.types.is_numeric_dtype(column):
        places = column.to_numpy(float)
        return places, linear_axis(places, label, 7, whole=bool((places == places.round()).all()))
    if pd.api.types.is_datetime64_any_dtype(column):
        places = (column - column.min()).dt.total_seconds().to_numpy()
        shown = np.searchsorted(ordered := np.sort(places), np.linspace(ordered[0], ordered[-1], 9)[1::2])
        ticks = zip(ordered[shown], column.sort_values().iloc[shown].astype(str), strict=True)
        return places, Axis(*limits(places), list(ticks), label)
    return np.arange(len(column), dtype=float), labelled_axis([shorten(str(each), 24) for each in column], label, 4)


def shorten(text: str, length: int = 40) -> str:
    if formatting.width(text) <= length:
        return text
    return next(f"{text[:end]}..." for end in range(length - 3, -1, -1) if formatting.width(text[:end]) <= length - 3)


class Canvas:
    """One pair of axes, `height` pixels tall. A mark with a value that is not finite is left out."""

    def __init__(self, x: Axis, y: Axis, height: int, title: str = "") -> None:
        self._x, self._y, self._height, self._title = x, y, height, title
        self._marks: list[str] = []
        self._key: list[Markup] = []

    def line(self, x: ArrayLike, y: ArrayLike, colour: str = COLOURS[0], width: float = 1.2, **more: Any) -> None:
        self._mark("M" + " ".join(self._pairs(x, y)), colour, width, "\N{EM DASH}", **more)

    def points(self, x: ArrayLike, y: ArrayLike, colour: str = "#000000", width: float = 4, **more: Any) -> None:
        dots = "".join(f"M{pair}h.01" for pair in dict.fromkeys(self._pairs(x, y)))
        self._mark(dots, colour, width, "\N{BLACK CIRCLE}", style='stroke-linecap="round"', **more)

    def segments(self, ends: Sequence[ArrayLike], colour: str = COLOURS[0], width: float = 1.2, **more: Any) -> None:
        """`ends` holds the x and y of the starts, and then the x and y of the finishes."""
        pairs = self._pairs(*ends)
        self._mark("".join(f"M{pair}" for pair in pairs), colour, width, "\N{BLACK SQUARE}", **more)

    def area(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str = COLOURS[0], **more: Any) -> None:
        outline = " ".join(self._pairs(x, low) + self._pairs(x, high)[::-1])
        self._mark(f"M{outline}", colour, 0, "\N{BLACK SQUARE}", style=f'fill="{colour}"', **more)

    def _pairs(self, *coordinates: ArrayLike) -> list[str]:
        """Each row of alternating x and y, on the grid."""
        shares = [
            1 - self._y.share(values) if index % 2 else self._x.share(values)
            for index, values in enumerate(coordinates)
        ]
        rows = np.column_stack(np.broadcast_arrays(*shares))
        rows = np.rint(_UNITS * rows[np.isfinite(rows).all(axis=1)].clip(-1, 2)).astype(int)
        pattern = " ".join(["%d,%d"] * (len(coordinates) // 2))
        return [pattern % tuple(row) for row in rows.tolist()]

    def _mark(
        self, path: str, colour: str, width: float, symbol: str, style: str = "", opacity: float = 1, label: str = ""
    ) -> None:
        if len(path) > 1:
            self._marks.append(
                f'<path d="{path}" stroke="{colour}" stroke-width="{width}" opacity="{opacity}" {style}/>'
            )
        if label:
            entry = Markup('<span><i style="color:{};opacity:{}">{}</i> {}</span>')
            self._key.append(entry.format(colour, opacity, symbol, label))

    def html(self, least_left: int = 0) -> Markup:
        """`least_left` is in pixels, and lines up charts that stand one above another."""
        widest = [
            max((formatting.width(text) for _, text in axis.ticks), default=0) * _LETTER_PIXELS
            for axis in (self._x, self._y)
        ]
        slanted = widest[0] * len(self._x.ticks) > _MOST_LEVEL_LETTERS * _LETTER_PIXELS
        below, left = round(widest[0] * 0.7) + 18 if slanted else 20, max(round(widest[1]) + 10, least_left)
        parts = [
            f'<svg viewBox="0 0 {_UNITS} {_UNITS}" preserveAspectRatio="none" fill="none">{"".join(self._marks)}</svg>',
            '<line y1="100%" x2="100%" y2="100%"/><line y2="100%"/>',
        ]
        slant = 'text-anchor="end" transform="translate(4 2) rotate(-45 0 10)"' if slanted else 'text-anchor="middle"'
        for place, text in self._x.ticks:
            tick = f'<line y2="4"/><text y="16" {slant}>{escape(text)}</text>'
            parts.append(f'<svg class="tick" x="{self._x.share(place):.2%}" y="100%">{tick}</svg>')
        for place, text in self._y.ticks:
            tick = f'<line x2="-4"/><text x="-7" y="4" text-anchor="end">{escape(text)}</text>'
            parts.append(f'<svg class="tick" y="{1 - self._y.share(place):.2%}">{tick}</svg>')
        return Markup(
            '<div class="chart"><div class="heading"><strong>{}</strong><span>{}</span>{}</div>'
            '<div style="padding:4px 14px {}px {}px"><svg width="100%" height="{}">{}</svg></div>'
            '<div class="along">{}</div></div>'
        ).format(
            self._title,
            self._y.label,
            Markup("").join(self._key),
            below,
            left,
            self._height,
            Markup("".join(parts)),
            self._x.label,
        )


def figure(charts: Iterable[Markup], description: str, layout: str) -> Markup:
    """`layout` is a class of the page's styles: `stacked`, `abreast` or `chains`."""
    frame = Markup('<div class="figure {}" role="img" aria-label="{}">{}</div>')
    return frame.format(layout, description, Markup("\n").join(charts))
