"""The kernels that draw the latent variables from the factored Gaussian, and weigh the draws.

The root is drawn once. Given the root, each component of the middle is drawn once or as an antithetic pair, and given
those each leaf is drawn at several points. Averaging at each tier keeps the estimate unbiased. The logs here leave
out the determinants and powers of 2 pi, which are the same for every draw.
"""

import math
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.averages import log_column_means
from bpm_cli.compiled.jit import inline, kernel, summing_kernel
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.integrate.joint.graph import Graph, Links
from bpm_cli.integrate.joint.variances import dot
from bpm_cli.integrate.tail import stretch

_LATTICE_SCALE = 1.2
"""Of the logistic density under a lattice, in sds. It gave the least variance over skewed and normal targets."""


@kernel
def stretch_rows(normals: Floats, count: int, tail: float) -> tuple[Floats, Floats]:
    """The first numbers of each row, stretched; and the log of their normal density over their own."""
    points = np.empty((len(normals), count))
    logs = np.zeros(len(normals))
    for row in range(len(normals)):
        for column in range(count):
            points[row, column], cost = stretch(normals[row, column], tail)
            logs[row] += cost - points[row, column] ** 2 / 2
    return points, logs


def pick(log_weights: Floats, normal: float) -> int:
    """One index in proportion to its weight, by a number of u, so that the pick is part of the chain's state."""
    if len(log_weights) == 1 or not np.isfinite(peak := log_weights.max()):
        return 0
    totals = np.exp(log_weights - peak).cumsum()
    return int(totals[:-1].searchsorted(totals[-1] * 0.5 * math.erfc(-normal / math.sqrt(2)), "right"))


@kernel
def draw_root(links: Links, root: Floats, inverse: Floats, white: Floats, tail: float, values: Floats) -> float:
    """Write the root to each row of `values`. Returns its log weight, but for the coefficients' prior."""
    here = values[0]
    size = len(here) - 1
    middle = len(here) - len(root)
    total = 0.0
    here[size] = 1.0
    for variable in range(size - 1, middle - 1, -1):
        point, cost = stretch(white[variable], tail)
        line = root[variable - middle, variable - middle :]
        here[variable] = (point - dot(line[1:], here[variable + 1 :])) / line[0]
        total += cost
    for variable in range(middle, len(links.effects)):
        effect, score = links.effects[variable], 0.0
        for other in range(links.effect_spans[0, effect], effect + 1):
            score += inverse[effect, other] * here[variable + other - effect]
        total -= score * score / 2
    for side in range(1, len(values)):
        for variable in range(middle, size + 1):
            values[side, variable] = here[variable]
    return total


@kernel
def antithetic_points(normals: Floats, cells: Ints, tail: float, points: Floats, logs: Floats) -> None:
    """Two points, (effects, points, leaves), for each of a leaf's `cells`; and minus the log of their density."""
    pairs = len(logs) // 2
    for pair in range(pairs):
        costs = logs[2 * pair]
        for leaf in range(len(costs)):
            costs[leaf] = 0.0
        for effect in range(len(points)):
            for leaf in range(len(costs)):
                point, cost = stretch(normals[effect, cells[leaf * pairs + pair]], tail)
                points[effect, 2 * pair, leaf], points[effect, 2 * pair + 1, leaf] = point, -point
                costs[leaf] += cost
        for leaf in range(len(costs)):
            logs[2 * pair + 1, leaf] = costs[leaf]


@kernel
def lattice_points(normals: Floats, cells: Ints, points: Floats, logs: Floats) -> None:
    """Likewise for leaves of one effect: evenly spaced quantiles of a logistic, shifted at random.

    That is the trapezoid rule on a smooth periodic function, so its error falls faster than any power. With
    eight points on verbagg, the log estimate has a variance of 0.021, against 0.056 from antithetic pairs.
    """
    count = len(logs)
    shifts = np.empty(logs.shape[1])
    constant = math.log(_LATTICE_SCALE * count**2 / math.sqrt(2 * math.pi))
    for leaf in range(len(shifts)):
        shifts[leaf] = min(max(0.5 * math.erfc(-normals[0, cells[leaf]] / math.sqrt(2)), 1e-15), 1 - 1e-15)
    for index in range(count):
        line, costs = points[0, index], logs[index]
        for leaf in range(len(shifts)):
            below = log(index + shifts[leaf])
            above = log((count - index) - shifts[leaf])
            line[leaf] = _LATTICE_SCALE * (below - above)
            costs[leaf] = constant - below - above


class LeafFactor(NamedTuple):
    """The leaves' rows of the factored precision (see elimination.py)."""

    leaves: Floats
    sparse: Floats
    dense: Floats


class LeafDraws(NamedTuple):
    """With a defensive mixture, `effects` has `points` under the fitted density, the same under the prior, and
    last the centre."""

    points: Floats
    """Shape (effects, points, leaves)."""
    point_logs: Floats
    """Minus the log of their density."""
    effects: Floats
    """Shape (sides, effects, points, leaves)."""
    logs: Floats
    log_corrections: Floats
    log_odds: Floats
    """All three shaped (sides, points, leaves), as in `defensive.Points`."""
    predictors: Floats
    """Shape (sides, points, rows)."""

    @classmethod
    def empty(cls, graph: Graph, sides: int, count: int, defended: bool = False) -> "LeafDraws":
        effects = graph.leaf_effects
        leaves = graph.leaf_count
        total = 2 * count + 1 if defended else count
        return cls(
            points=np.zeros((effects, count, leaves)),
            point_logs=np.zeros((count, leaves)),
            effects=np.empty((sides, effects, total, leaves)),
            logs=np.empty((sides, total, leaves)),
            log_corrections=np.empty((sides, total, leaves)),
            log_odds=np.empty((sides, total, leaves)),
            predictors=np.empty((sides, total, len(graph.fixed))),
        )


@kernel
def draw_leaves(
    links: Links, factor: LeafFactor, inverse: Floats, values: Floats, base: Floats, draws: LeafDraws
) -> None:
    """For each row of `values` and each point: the leaves' effects, their log weights so far, and the predictors.

    A point x becomes the effects U^-1 (x - shift) under the fitted density, and `inverse`^-1 x under the prior.
    """
    leaves, sparse, dense = factor
    points, point_logs, effects, logs, log_corrections, log_odds, predictors = draws
    size, count, fitted_count = len(leaves), logs.shape[2], len(point_logs)
    shifts = np.empty((size, count))
    scores = np.empty(count)
    shared = np.empty(len(base))
    owners = links.owners.view(np.uint64)
    for side in range(len(values)):
        here = values[side]
        for row in range(len(base)):
            shared[row] = base[row]
        for entry in range(len(links.variables)):
            variables = links.variables[entry].view(np.uint64)
            loadings = links.loadings[entry]
            for row in range(len(base)):
                shared[row] += loadings[row] * here[variables[row]]
        tail = here[links.dense_from :]
        for effect in range(size):
            for leaf in range(count):
                shift = dot(dense[effect, leaf], tail)
                for slot in range(links.front_starts[leaf], links.front_starts[leaf + 1]):
                    shift += sparse[effect, slot] * here[links.fronts[slot]]
                shifts[effect, leaf] = shift
        drawn = effects[side]
        for point in range(logs.shape[1]):
            is_centre = point == 2 * fitted_count
            if point < fitted_count or is_centre:
                _from_fitted(leaves, shifts, points, point, drawn)
            else:
                _from_prior(inverse, points, point, drawn)
            weights, predictor = logs[side, point], predictors[side, point]
            for leaf in range(count):
                weights[leaf] = 0.0 if is_centre else point_logs[point % fitted_count, leaf]
            for row in range(len(base)):
                predictor[row] = shared[row]
            for effect in range(size - 1, -1, -1):
                line, loadings = drawn[effect, point], links.leaf_loadings[effect]
                for row in range(len(base)):
                    predictor[row] += loadings[row] * line[owners[row]]
            for effect in range(size):
                for leaf in range(count):
                    scores[leaf] = 0.0
                for other in range(effect + 1):
                    scale, line = inverse[effect, other], drawn[other, point]
                    for leaf in range(count):
                        scores[leaf] += scale * line[leaf]
                for leaf in range(count):
                    weights[leaf] -= scores[leaf] * scores[leaf] / 2
        if logs.shape[1] > fitted_count:
            _write_odds(leaves, inverse, shifts, point_logs, drawn, logs[side], log_corrections[side], log_odds[side])


@inline
def _from_fitted(leaves: Floats, shifts: Floats, points: Floats, point: int, effects: Floats) -> None:
    for effect in range(len(leaves) - 1, -1, -1):
        line = effects[effect, point]
        for leaf in range(len(line)):
            line[leaf] = -shifts[effect, leaf]
        if point < points.shape[1]:  # Or else it is the centre.
            for leaf in range(len(line)):
                line[leaf] += points[effect, point, leaf]
        for later in range(effect + 1, len(leaves)):
            for leaf in range(len(line)):
                line[leaf] -= leaves[effect, later, leaf] * effects[later, point, leaf]
        for leaf in range(len(line)):
            line[leaf] *= leaves[effect, effect, leaf]


@inline
def _from_prior(inverse: Floats, points: Floats, point: int, effects: Floats) -> None:
    for effect in range(len(points)):
        line = effects[effect, point]
        white = points[effect, point - points.shape[1]]
        sd = 1 / inverse[effect, effect]
        for leaf in range(len(line)):
            line[leaf] = sd * white[leaf]
        for earlier in range(effect):
            slope = sd * inverse[effect, earlier]
            for leaf in range(len(line)):
                line[leaf] -= slope * effects[earlier, point, leaf]


@kernel
def _write_odds(
    leaves: Floats,
    inverse: Floats,
    shifts: Floats,
    point_logs: Floats,
    effects: Floats,
    logs: Floats,
    corrections: Floats,
    odds: Floats,
) -> None:
    """The log odds of the leaves' Gaussian to their prior, for one side.

    The prior's points have no determinant in their weight, so the one that is later added to all is taken off theirs.
    """
    size, count, fitted_count = len(leaves), logs.shape[1], len(point_logs)
    log_dets = np.zeros(count)
    scores = np.empty(count)
    for effect in range(size):
        for leaf in range(count):
            log_dets[leaf] -= log(inverse[effect, effect] * leaves[effect, effect, leaf])
    for point in range(2 * fitted_count):
        for leaf in range(count):
            odds[point, leaf] = log_dets[leaf] + point_logs[point % fitted_count, leaf] - logs[point, leaf]
        for effect in range(size):
            for leaf in range(count):
                scores[leaf] = shifts[effect, leaf] + effects[effect, point, leaf] / leaves[effect, effect, leaf]
            for later in range(effect + 1, size):
                for leaf in range(count):
                    scores[leaf] += leaves[effect, later, leaf] * effects[later, point, leaf]
            for leaf in range(count):
                odds[point, leaf] -= scores[leaf] * scores[leaf] / 2
        if point >= fitted_count:
            for leaf in range(count):
                logs[point, leaf] += log_dets[leaf]
        for leaf in range(count):
            corrections[point, leaf] = log_dets[leaf] - odds[point, leaf] - logs[point, leaf]


@summing_kernel
def add_rows(leaf_rows: Ints, densities: Floats, logs: Floats) -> None:
    """Add the rows' log densities to their leaves' log weights."""
    rows = leaf_rows.view(np.uint64)
    for side in range(len(logs)):
        for point in range(logs.shape[1]):
            line, weights = densities[side, point], logs[side, point]
            for leaf in range(len(weights)):
                total = 0.0
                for row in range(rows[leaf], rows[leaf + 1]):
                    total += line[row]
                weights[leaf] += total


@summing_kernel
def average_tiers(
    leaf_components: Ints, component_starts: Ints, middle_logs: Floats, logs: Floats, component_logs: Floats
) -> float:
    """Average each leaf's points, and then each component's sides."""
    count = max(logs.shape[1] // 2 * 2, 1)  # Points come in pairs, but for a defensive mixture's centre.
    for side in range(len(logs)):
        for component in range(component_logs.shape[1]):
            total = 0.0
            for variable in range(component_starts[component], component_starts[component + 1]):
                total += middle_logs[side, variable]
            component_logs[side, component] = total
        for leaf, value in enumerate(log_column_means(logs[side, :count])):
            component_logs[side, leaf_components[leaf]] += value
    total = 0.0
    for value in log_column_means(component_logs):
        total += value
    return total


@inline
def _pick_row(logs: Floats, column: int, uniform: float) -> int:
    peak, total = -1e300, 0.0
    for row in range(len(logs)):
        peak = max(peak, logs[row, column])
    for row in range(len(logs)):
        total += exp(logs[row, column] - peak)
    total *= uniform
    for row in range(len(logs) - 1):
        total -= exp(logs[row, column] - peak)
        if total < 0:
            return row
    return len(logs) - 1


@kernel
def pick_tiers(
    leaf_components: Ints,
    component_starts: Ints,
    uniforms: Floats,
    component_logs: Floats,
    logs: Floats,
    values: Floats,
    effects: Floats,
    picked_values: Floats,
) -> Floats:
    """Pick each component's side, and then each leaf's point, by their weights. Returns the leaves' effects."""
    sides = np.empty(component_logs.shape[1], np.int64)
    picked = np.empty((effects.shape[1], effects.shape[3]))
    for component in range(len(sides)):
        sides[component] = _pick_row(component_logs, component, uniforms[0, component])
        for variable in range(component_starts[component], component_starts[component + 1]):
            picked_values[variable] = values[sides[component], variable]
    for leaf, component in enumerate(leaf_components):
        point = _pick_row(logs[sides[component]], leaf, uniforms[1, leaf])
        for effect in range(len(picked)):
            picked[effect, leaf] = effects[sides[component], effect, point, leaf]
    return picked
