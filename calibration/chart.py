"""The chart of docs/calibration.md: every fit of the sweeps, and every sampler beside the broken ones."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calibration.outcomes import is_broken, threshold
from calibration.sweeps.fitting import LIMIT
from calibration.sweeps.references import quantiles, truth
from calibration.sweeps.verdicts import FATAL, RIGHT

_BLUE, _AMBER, _RED = "#1f6fb2", "#e0a030", "#c8553d"
_LEAST_P, _LEAST_NOISE = 1e-16, 1e-3
"""Smaller values are drawn at the edge."""


def draw(outcomes: pd.DataFrame, sweeps: dict[str, pd.DataFrame], path: Path) -> None:
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    for rows in sweeps.values():
        by_quantiles = rows["reference_ess"].notna()
        _fits(left, rows[by_quantiles], 1.0)
        _fits(middle, rows[~by_quantiles], 2 * truth.MOST_SDS)
    left.axhline(quantiles.MOST_SDS, color="black", linewidth=0.8, label="Wrong above this, unless by chance")
    left.set(ylabel="Worst 5% or 95% quantile's error, in sds", title="Fits beside their exact posteriors")
    middle.axhline(truth.MOST_SDS, color="black", linewidth=0.8, label="Wrong above this")
    middle.set(ylabel="Farthest true value, in sds", title="Fits under wide priors")
    if len(outcomes):
        _samplers(right, outcomes)
        right.legend(frameon=False, fontsize=8, loc="upper left")
    for axes in (left, middle):
        axes.plot([], [], "o", color=_BLUE, markersize=4, label="Right and converged")
        axes.plot([], [], "o", color=_AMBER, markersize=4, label="Not converged, or not judged")
        axes.plot([], [], "o", color=_RED, markersize=4, label="Wrong and converged")
        axes.legend(frameon=False, fontsize=8, loc="upper left")
    for axes in (left, middle, right):
        axes.spines[["top", "right"]].set_visible(False)
        axes.xaxis.set_major_formatter("{x:g}")
    figure.savefig(path, dpi=110)


def _fits(axes: Axes, rows: pd.DataFrame, top: float) -> None:
    """Gaps above `top` are drawn there."""
    colours = [_BLUE if each == RIGHT else _RED if each in FATAL else _AMBER for each in rows["verdict"]]
    if len(rows):
        axes.scatter(rows["fit_seconds"], rows["gap"].clip(upper=top), 12, colours)
    axes.set(xscale="log", xlabel="CPU seconds of the fit", xlim=(0.05, LIMIT), ylim=(0, 1.03 * top))


def _samplers(axes: Axes, outcomes: pd.DataFrame) -> None:
    broken, noise = is_broken(outcomes), outcomes["noise"].clip(_LEAST_NOISE, 1 / _LEAST_NOISE)
    least = np.maximum(outcomes[["rank_p", "balance_p"]].min(axis=1), _LEAST_P)
    axes.scatter(noise[~broken], least[~broken], 12, _BLUE, label="As shipped")
    axes.scatter(noise[broken], least[broken], 30, _RED, marker="x", label="Broken on purpose")
    axes.axhline(threshold(outcomes), color="black", linewidth=0.8, label="Rejected above this")
    axes.set(xscale="log", yscale="log", ylim=(2, _LEAST_P / 10), ylabel="Least p-value")
    axes.set(xlabel="Variance of the log likelihood estimate", title="Samplers on simulated data")
