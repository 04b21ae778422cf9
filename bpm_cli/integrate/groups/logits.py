"""The sums of sums.py for successes under the logit link, with no exponential or logarithm for a single trial.

A trial's log likelihood is y eta - log(1 + exp(eta)), where eta is its fixed part plus its effects' part. So the
exponential is a product of two: one for each distinct row of covariates, and one for each *run* of a panel's trials
that load on the effects alike. A run then multiplies its (1 + exp(eta)) together, and takes one logarithm.
"""

import math
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.families.response import run_starts
from bpm_cli.integrate.groups.rows import Rows, linear_predictor
from bpm_cli.integrate.groups.sums import Indices

_LONGEST_RUN = 32
"""The product of so many overflows only where the predictor is over 22."""
_LARGEST_LIFT = 300.0
"""Below this, an exponential that underflowed to zero stays negligible once lifted."""
_MOST_POSITIONS = 12
"""With more, the fused kernel's products would often leave its range."""
TRIAL_COST = 0.5
"""Roughly, the nanoseconds of one trial in one sample."""
RUN_COST = 4.0
"""And of one run, with its exponential and its logarithm."""


class Trials:
    """The rows as single trials, in runs."""

    def __init__(self, rows: Rows, counts: Ints) -> None:
        response, keys = rows.likelihood.response, [rows.panel_of_row, *rows.random]
        patterns, pattern = np.unique(np.vstack([rows.fixed, rows.offset]), axis=1, return_inverse=True)
        self.fixed = np.ascontiguousarray(patterns[:-1])
        self.offset = np.ascontiguousarray(patterns[-1])
        successes = response.weights * response.y
        self.slopes = rows.fixed @ successes
        self.constant = rows.likelihood.at(np.empty(0)).constant
        self.constant += float(rows.offset @ successes)
        order = np.lexsort(keys[::-1])
        order = np.repeat(order, counts[order])
        starts = run_starts(keys, order)
        within = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
        starts = np.flatnonzero(within % _LONGEST_RUN == 0)
        self.pattern = pattern.ravel()[order].astype(np.uint32)
        self.edges = np.r_[starts, len(order)]
        # A merged row's successes are spread evenly over its trials.
        self.successes = np.add.reduceat(successes[order] / counts[order], starts)
        self._panel_count = rows.panel_count
        self.random, self.panels = rows.random[:, order[starts]], rows.panel_of_row[order[starts]]

    @classmethod
    def of(cls, rows: Rows) -> "Trials | None":
        """If these rows have that form, and it is the quicker."""
        likelihood = rows.likelihood
        if likelihood.family.cumulant != "softplus":
            return None
        counts = likelihood.response.weights * likelihood.response.trials * np.ones(len(rows))
        plain_cost = len(rows) * likelihood.cost
        is_whole = np.allclose(counts, counts.round(), rtol=1e-14, atol=0)
        if likelihood.models_zeros or likelihood.censored or not is_whole or TRIAL_COST * counts.sum() > plain_cost:
            return None
        trials = cls(rows, counts.round().astype(np.int64))
        return trials if trials.cost < plain_cost else None

    @cached_property
    def by_position(self) -> Ints | None:
        """For a random intercept with few trials a panel: the pattern of every panel's first trial, then of its
        second, and so on. Where a panel has no such trial, one past the last pattern."""
        lengths = np.diff(self.edges)
        is_one_run = np.array_equal(self.panels, np.arange(self._panel_count)) and (self.random == 1).all()
        if not is_one_run or len(self.random) > 1 or lengths.max() > _MOST_POSITIONS:
            return None
        places = np.full((len(lengths), lengths.max()), len(self.offset))
        places[np.arange(lengths.max()) < lengths[:, np.newaxis]] = self.pattern
        return places.T.ravel()

    @property
    def cost(self) -> float:
        return TRIAL_COST * len(self.pattern) + RUN_COST * len(self.panels)


class LogitSums:
    """As `CellSums`, for sides that come in pairs."""

    def __init__(self, trials: Trials, offsets: Ints) -> None:
        """`offsets` are those of each panel's cells."""
        copies = np.diff(offsets)[trials.panels]
        runs = np.repeat(np.arange(len(copies)), copies)
        cells = np.arange(len(runs)) + (offsets[trials.panels] - np.cumsum(copies) + copies)[runs]
        self._trials = trials
        self._predictor = np.empty(len(trials.offset))
        self._places = np.array([trials.edges[runs], trials.edges[runs + 1], cells], dtype=np.uint32)
        self._values = np.ascontiguousarray(np.vstack([trials.random[:, runs], trials.successes[runs]]))

    def add(self, theta: Floats, effects: Floats, log_weights: Floats) -> float:
        trials, predictor = self._trials, self._predictor
        linear_predictor(theta, trials.fixed, trials.offset, predictor)
        runs = predictor, trials.pattern, self._places, self._values
        for side in range(0, len(effects), 2):
            linear = _add_runs(theta, trials.slopes, *runs, effects[side : side + 2], log_weights[side : side + 2])
        return trials.constant + linear


@kernel
def _add_runs(
    theta: Floats,
    slopes: Floats,
    predictor: Floats,
    pattern: Indices,
    places: Indices,
    values: Floats,
    effects: Floats,
    out: Floats,
) -> float:
    """For each run in each cell, `places` has its trials' span and the cell, and `values` its loadings and successes.

    Returns the successes' share of the fixed part.
    """
    count = places.shape[1]
    odds = np.empty(len(predictor))
    lifts = np.empty((2, count))
    products = np.empty((2, count))
    cells = places[2]
    successes = values[-1]
    for index in range(len(predictor)):
        odds[index] = exp(predictor[index])
    for side in range(2):
        lift, product = lifts[side], products[side]
        for effect in range(len(values) - 1):
            for run in range(count):
                lift[run] = (lift[run] if effect else 0.0) + values[effect, run] * effects[side, effect, cells[run]]
        for run in range(count):
            product[run] = exp(lift[run]) if lift[run] < _LARGEST_LIFT else np.inf
    for run in range(count):
        one, other, first, second = products[0, run], products[1, run], 1.0, 1.0
        for trial in range(np.uint64(places[0, run]), np.uint64(places[1, run])):
            first = first * (1 + one * odds[pattern[trial]])
            second = second * (1 + other * odds[pattern[trial]])
        products[0, run], products[1, run] = first, second
    for side in range(2):
        lift, product = lifts[side], products[side]
        for run in range(count):
            product[run] = log(product[run])
        for run in range(count):
            total, surplus = product[run], successes[run]
            if not total < np.inf:  # Then trial by trial, with a huge lift cancelled before it can be rounded.
                total = 0.0
                for trial in range(places[0, run], places[1, run]):
                    fixed = predictor[pattern[trial]]
                    total += math.log1p(math.exp(-abs(fixed + lift[run]))) + (fixed if fixed + lift[run] > 0 else 0.0)
                    surplus -= fixed + lift[run] > 0
            out[side, cells[run]] += surplus * lift[run] - total
    linear = 0.0
    for column in range(len(slopes)):
        linear += slopes[column] * theta[column]
    return linear
