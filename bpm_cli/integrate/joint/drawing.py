"""The kernels that draw the latent variables from the factored Gaussian, and weigh the draws.

The root is drawn once. Given the root, each component of the middle is drawn twice, as mirror images, and given
those each leaf is drawn at several points. Averaging at each tier keeps the estimate unbiased. The logs here leave
out the determinants and powers of 2 pi, which are the same for every draw.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline, kernel, summing_kernel
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.integrate.joint.graph import Links
from bpm_cli.integrate.joint.variances import dot

_LATTICE_SCALE = 1.2
"""Of the logistic density under a lattice, in sds. It gave the least variance over skewed and normal targets."""
_MOST_TAIL, _TAIL_BUDGET = 0.01, 0.03
"""A cubic tail t adds 24 t^2 to the log weight's variance for each variable, so this budget adds 0.02 in all."""


def tail_for(variable_count: float) -> float:
    return min(_MOST_TAIL, _TAIL_BUDGET / math.sqrt(max(variable_count, 1)))


@inline
def stretch(normal: float, tail: float) -> tuple[float, float]:
    """A normal with a cubic tail, which bounds every weight; and minus the log of its density."""
    square = normal * normal
    return normal * (1 + tail * (square - 3)), square / 2 + log(1 + 3 * tail * (square - 1))


@kernel
def stretch_rows(normals: Floats, count: int, tail: float) -> tuple[Floats, Floats]:
    """The first numbers of each row, stretched; and the log of their normal density over their own."""
    points, logs = np.empty((len(normals), count)), np.zeros(len(normals))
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
def draw_upper(
    links: Links,
    band: Floats,
    upper: Floats,
    inverse: Floats,
    white: Floats,
    root_tail: float,
    middle_tail: float,
    values: Floats,
    middle_logs: Floats,
) -> float:
    """Write the root and the middle to each row of `values`, the second with the middle mirrored.

    Returns the root's log weight, but for the coefficients' prior. Each middle variable's is in `middle_logs`.
    """
    middle, size, total = len(band), len(upper) - 1, 0.0
    for side in range(len(values)):
        here = values[side]
        here[size] = 1.0
        for variable in range(size - 1, middle - 1, -1):
            if side:
                here[variable] = values[0, variable]
                continue
            point, cost = stretch(white[variable], root_tail)
            line = upper[variable, variable - middle :]
            here[variable] = (point - dot(line[1:], here[variable + 1 :])) / line[0]
            total += cost
        for variable in range(middle - 1, -1, -1):
            point, middle_logs[side, variable] = stretch((1 - 2 * side) * white[variable], middle_tail)
            point -= dot(upper[variable], here[middle:])
            for offset in range(1, links.component_ends[variable] - variable):
                point -= band[variable, offset] * here[variable + offset]
            here[variable] = point * band[variable, 0]
        for variable in range(middle if side else len(links.effects)):
            effect, score = links.effects[variable], 0.0
            for other in range(links.effect_spans[0, effect], effect + 1):
                score += inverse[effect, other] * here[variable + other - effect]
            if variable < middle:
                middle_logs[side, variable] -= score * score / 2
            else:
                total -= score * score / 2
    return total


@kernel
def mirrored_points(normals: Floats, first: int, tail: float, points: Floats, logs: Floats) -> None:
    """Two points, (effects, points, leaves), for each of a leaf's cells; and minus the log of their density."""
    pairs = len(logs) // 2
    for pair in range(pairs):
        costs = logs[2 * pair]
        for leaf in range(len(costs)):
            costs[leaf] = 0.0
        for effect in range(len(points)):
            for leaf in range(len(costs)):
                point, cost = stretch(normals[effect, first + leaf * pairs + pair], tail)
                points[effect, 2 * pair, leaf], points[effect, 2 * pair + 1, leaf] = point, -point
                costs[leaf] += cost
        for leaf in range(len(costs)):
            logs[2 * pair + 1, leaf] = costs[leaf]


@kernel
def lattice_points(normals: Floats, first: int, points: Floats, logs: Floats) -> None:
    """Likewise for leaves of one effect: evenly spaced quantiles of a logistic, shifted at random.

    That is the trapezoid rule on a smooth periodic function, so its error falls faster than any power.
    """
    count, shifts = len(logs), np.empty(logs.shape[1])
    constant = math.log(_LATTICE_SCALE * count**2 / math.sqrt(2 * math.pi))
    for leaf in range(len(shifts)):
        shifts[leaf] = min(max(0.5 * math.erfc(-normals[0, first + leaf] / math.sqrt(2)), 1e-15), 1 - 1e-15)
    for index in range(count):
        line, costs = points[0, index], logs[index]
        for leaf in range(len(shifts)):
            below, above = log(index + shifts[leaf]), log((count - index) - shifts[leaf])
            line[leaf], costs[leaf] = _LATTICE_SCALE * (below - above), constant - below - above


@kernel
def draw_leaves(
    links: Links,
    leaves: Floats,
    sparse: Floats,
    dense: Floats,
    inverse: Floats,
    values: Floats,
    base: Floats,
    points: Floats,
    point_logs: Floats,
    effects: Floats,
    logs: Floats,
    predictors: Floats,
) -> None:
    """For each row of `values` and each point: the leaves' effects, their log weights so far, and the predictors."""
    size, count = len(leaves), logs.shape[2]
    shifts, scores, shared = np.empty((size, count)), np.empty(count), np.empty(len(base))
    owners = links.owners.view(np.uint64)
    for side in range(len(values)):
        here = values[side]
        for row in range(len(base)):
            shared[row] = base[row]
        for entry in range(len(links.variables)):
            variables, loadings = links.variables[entry].view(np.uint64), links.loadings[entry]
            for row in range(len(base)):
                shared[row] += loadings[row] * here[variables[row]]
        tail = here[links.dense_from :]
        for effect in range(size):
            for leaf in range(count):
                shift = dot(dense[effect, leaf], tail)
                for slot in range(links.front_starts[leaf], links.front_starts[leaf + 1]):
                    shift += sparse[effect, slot] * here[links.fronts[slot]]
                shifts[effect, leaf] = shift
        for point in range(len(point_logs)):
            weights, predictor = logs[side, point], predictors[side, point]
            for leaf in range(count):
                weights[leaf] = point_logs[point, leaf]
            for row in range(len(base)):
                predictor[row] = shared[row]
            for effect in range(size - 1, -1, -1):
                line, loadings = effects[side, effect, point], links.leaf_loadings[effect]
                for leaf in range(count):
                    line[leaf] = points[effect, point, leaf] - shifts[effect, leaf]
                for later in range(effect + 1, size):
                    for leaf in range(count):
                        line[leaf] -= leaves[effect, later, leaf] * effects[side, later, point, leaf]
                for leaf in range(count):
                    line[leaf] *= leaves[effect, effect, leaf]
                for row in range(len(base)):
                    predictor[row] += loadings[row] * line[owners[row]]
            for effect in range(size):
                for leaf in range(count):
                    scores[leaf] = 0.0
                for other in range(effect + 1):
                    scale, line = inverse[effect, other], effects[side, other, point]
                    for leaf in range(count):
                        scores[leaf] += scale * line[leaf]
                for leaf in range(count):
                    weights[leaf] -= scores[leaf] * scores[leaf] / 2


@summing_kernel
def log_means(logs: Floats) -> Floats:
    """The log of the mean of each column's weights."""
    peaks, totals = np.full(logs.shape[1], -1e300), np.zeros(logs.shape[1])
    for line in logs:
        for index in range(len(peaks)):
            peaks[index] = max(peaks[index], line[index])
    for line in logs:
        for index in range(len(peaks)):
            totals[index] += exp(line[index] - peaks[index])
    for index in range(len(peaks)):
        totals[index] = peaks[index] + log(totals[index] / len(logs))
    return totals


@summing_kernel
def weigh(
    leaf_rows: Ints,
    leaf_components: Ints,
    component_starts: Ints,
    densities: Floats,
    middle_logs: Floats,
    logs: Floats,
    component_logs: Floats,
) -> float:
    """Add the rows' log densities to `logs`, and average the leaves, and then the components."""
    rows = leaf_rows.view(np.uint64)
    for side in range(len(logs)):
        for point in range(logs.shape[1]):
            line, weights = densities[side, point], logs[side, point]
            for leaf in range(len(weights)):
                total = 0.0
                for row in range(rows[leaf], rows[leaf + 1]):
                    total += line[row]
                weights[leaf] += total
        for component in range(component_logs.shape[1]):
            total = 0.0
            for variable in range(component_starts[component], component_starts[component + 1]):
                total += middle_logs[side, variable]
            component_logs[side, component] = total
        for leaf, value in enumerate(log_means(logs[side])):
            component_logs[side, leaf_components[leaf]] += value
    total = 0.0
    for value in log_means(component_logs):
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
    sides, picked = np.empty(component_logs.shape[1], np.int64), np.empty((effects.shape[1], effects.shape[3]))
    for component in range(len(sides)):
        sides[component] = _pick_row(component_logs, component, uniforms[0, component])
        for variable in range(component_starts[component], component_starts[component + 1]):
            picked_values[variable] = values[sides[component], variable]
    for leaf, component in enumerate(leaf_components):
        point = _pick_row(logs[sides[component]], leaf, uniforms[1, leaf])
        for effect in range(len(picked)):
            picked[effect, leaf] = effects[sides[component], effect, point, leaf]
    return picked
