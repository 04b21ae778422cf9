"""The chart of docs/calibration.md: every fit of the sweep, and every sampler beside the broken ones."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calibration.outcomes import is_broken, threshold
from calibration.sweep.verdicts import MOST_SDS

_BLUE, _AMBER, _RED = "#1f6fb2", "#e0a030", "#c8553d"
_LEAST_P, _LEAST_NOISE = 1e-16, 1e-3
"""Smaller values are drawn at the edge."""


def draw(outcomes: pd.DataFrame, sweep: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    _fits(left, sweep)
    _samplers(right, outcomes)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.legend(frameon=False, fontsize=8, loc="upper left")
    figure.savefig(path, dpi=110)


def _fits(axes: Axes, sweep: pd.DataFrame) -> None:
    warned, gaps = sweep["warning"].notna(), sweep["gap"].clip(upper=1)
    for rows, label, colour in ((~warned, "No warning", _BLUE), (warned, "With a warning", _AMBER)):
        axes.scatter(sweep["groups"][rows], gaps[rows], 12, colour, label=label)
    axes.axhline(MOST_SDS, color="black", linewidth=0.8, label="Wrong above this, unless within Monte Carlo error")
    axes.set(xscale="log", xlabel="Groups", ylim=(0, 1.03), ylabel="Worst 5% or 95% quantile's error, in sds")
    axes.set_title("Default fits beside quadrature")


def _samplers(axes: Axes, outcomes: pd.DataFrame) -> None:
    broken, noise = is_broken(outcomes), outcomes["noise"].clip(_LEAST_NOISE, 1 / _LEAST_NOISE)
    least = np.maximum(outcomes[["rank_p", "balance_p"]].min(axis=1), _LEAST_P)
    axes.scatter(noise[~broken], least[~broken], 12, _BLUE, label="As shipped")
    axes.scatter(noise[broken], least[broken], 30, _RED, marker="x", label="Broken on purpose")
    axes.axhline(threshold(outcomes), color="black", linewidth=0.8, label="Rejected above this")
    axes.set(xscale="log", yscale="log", ylim=(2, _LEAST_P / 10), ylabel="Least p-value")
    axes.set(xlabel="Variance of the log likelihood estimate", title="Samplers on simulated data")
