"""A chart as axes and marks, apart from how it is drawn: `svg.py` draws it for the page, `figures.py` for a file."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bpm_cli.arrays import Floats
from bpm_cli.results import formatting

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000", "#999999"]
_MARGIN = 0.04
_MOST_DATE_TICKS = 5
_DATE_STEPS = [
    *(("m", step) for step in (1, 5, 15, 30)),
    *(("h", step) for step in (1, 3, 6, 12)),
    *(("D", step) for step in (1, 2, 7, 14)),
    *(("M", step) for step in (1, 2, 3, 6)),
    *(("Y", step) for step in (1, 2, 5, 10, 50, 100, 1000)),
]
"""NumPy's units, from minutes to years."""

Layout = Literal["stacked", "abreast", "small", "chains"]
"""Charts one above another, two or three in a row, many in a row, or a trace beside two narrow charts."""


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
        places = column.to_numpy("datetime64[s]").astype(float)
        return places, _date_axis(places, label)
    return np.arange(len(column), dtype=float), labelled_axis([shorten(str(each), 24) for each in column], label, 4)


def _date_axis(seconds: Floats, label: str) -> Axis:
    """For seconds since 1970, with ticks at the finest round dates or times that are few enough."""
    low, high = limits(seconds)
    ends = np.array([low, high]).astype("datetime64[s]")
    for unit, step in _DATE_STEPS:
        first, last = ends.astype(f"datetime64[{unit}]").astype(np.int64).tolist()
        if (last - first) / step <= _MOST_DATE_TICKS:
            break
    dates = np.arange(first - first % step, last + 1, step).astype(f"datetime64[{unit}]")
    texts = np.datetime_as_string(dates.astype("datetime64[m]") if unit == "h" else dates).tolist()
    ticks = zip(dates.astype("datetime64[s]").astype(float).tolist(), texts, strict=True)
    return Axis(low, high, [(place, text.replace("T", " ")) for place, text in ticks if low <= place <= high], label)


def shorten(text: str, length: int = 40) -> str:
    if formatting.width(text) <= length:
        return text
    return next(f"{text[:end]}..." for end in range(length - 3, -1, -1) if formatting.width(text[:end]) <= length - 3)


@dataclass(frozen=True)
class Mark:
    shape: Literal["line", "points", "segments", "area"]
    shares: Floats
    """A row for each point, with its x and y from 0 to 1 along the axes. A segment's row has those of both ends."""
    colour: str
    width: float
    """In pixels."""
    opacity: float = 1.0
    label: str = ""
    """Its entry in the key, if it has one."""


@dataclass(frozen=True)
class Annotation:
    x: float
    y: float
    """From 0 to 1 along the axes."""
    text: str
    anchor: Literal["start", "middle", "end"] = "middle"


@dataclass(frozen=True)
class Canvas:
    """One pair of axes, `height` pixels tall. A point with a value that is not finite is left out."""

    x: Axis
    y: Axis
    height: int
    title: str = ""
    marks: list[Mark] = field(default_factory=list)
    annotations: list[Annotation] = field(default_factory=list)

    def line(self, x: ArrayLike, y: ArrayLike, colour: str = COLOURS[0], width: float = 1.2, **more: Any) -> None:
        self.marks.append(Mark("line", self._shares(x, y), colour, width, **more))

    def points(self, x: ArrayLike, y: ArrayLike, colour: str = "#000000", width: float = 4, **more: Any) -> None:
        self.marks.append(Mark("points", self._shares(x, y), colour, width, **more))

    def segments(self, ends: Sequence[ArrayLike], colour: str = COLOURS[0], width: float = 1.2, **more: Any) -> None:
        """`ends` holds the x and y of the starts, and then the x and y of the finishes."""
        self.marks.append(Mark("segments", self._shares(*ends), colour, width, **more))

    def area(self, x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str = COLOURS[0], **more: Any) -> None:
        outline = np.vstack([self._shares(x, low), self._shares(x, high)[::-1]])
        self.marks.append(Mark("area", outline, colour, 0, **more))

    def text(self, x: float, y: float, text: str, anchor: Literal["start", "middle", "end"] = "middle") -> None:
        for across, up in self._shares([x], [y]).tolist():
            self.annotations.append(Annotation(across, up, text, anchor))

    def _shares(self, *coordinates: ArrayLike) -> Floats:
        """From alternating x and y. What lies far outside the axes is brought nearer, though not into them."""
        shares = [(self.y if index % 2 else self.x).share(values) for index, values in enumerate(coordinates)]
        rows = np.column_stack(np.broadcast_arrays(*shares))
        return rows[np.isfinite(rows).all(axis=1)].clip(-1, 2)


@dataclass(frozen=True)
class Drawing:
    """The charts of one figure."""

    charts: list[Canvas]
    description: str
    layout: Layout
