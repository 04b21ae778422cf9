"""The kernels that assemble the latent variables' precision matrix and factor it as U'U, tier by tier.

Only the upper triangle is held. A leaf has its own block, shaped (effects, effects, leaves), its entries with the
`sparse` variables of its front, and those with the `dense` ones. Of the other variables, `upper[a]` is row a in the
root's columns, and `inner` has the entries within the middle, at the places of its pattern. Diagonals of the leaves and
the middle are inverted once they are factored.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.compiled.vector_math import log
from bpm_cli.integrate.joint.graph import Links
from bpm_cli.sparse.cholesky import LEAST_PIVOT
from bpm_cli.sparse.pattern import place_of


@inline
def add_scaled(total: Floats, scale: float, values: Floats) -> None:
    for index in range(len(values)):
        total[index] += scale * values[index]


@kernel
def accumulate(
    links: Links,
    fixed: Floats,
    weights: Floats,
    naturals: Floats,
    leaves: Floats,
    sparse: Floats,
    dense: Floats,
    inner: Floats,
    upper: Floats,
) -> None:
    """Add the sites natural eta - weight eta^2 / 2, but for the coefficients' own rows, which BLAS does better."""
    first_coefficient, middle = len(links.effects), len(links.starts) - 1
    starts, columns = links.starts, links.columns
    for leaf in range(len(links.leaf_rows) - 1):
        for row in range(links.leaf_rows[leaf], links.leaf_rows[leaf + 1]):
            for effect in range(len(leaves)):
                loading, line = links.leaf_loadings[effect, row], dense[effect, leaf]
                weighted = weights[row] * loading
                for other in range(effect, len(leaves)):
                    leaves[effect, other, leaf] += weighted * links.leaf_loadings[other, row]
                for entry in range(len(links.variables)):
                    value = weighted * links.loadings[entry, row]
                    if entry < len(links.slots):
                        sparse[effect, links.slots[entry, row]] += value
                    else:
                        line[links.variables[entry, row] - links.dense_from] += value
                add_scaled(line[first_coefficient - links.dense_from :], weighted, fixed[row])
                line[-1] -= naturals[row] * loading
            for entry in range(len(links.variables)):
                variable, loading = links.variables[entry, row], links.loadings[entry, row]
                weighted = weights[row] * loading
                for later in range(entry, len(links.variables)):
                    other, value = links.variables[later, row], weighted * links.loadings[later, row]
                    if other < middle:
                        inner[place_of(starts, columns, variable, other)] += value
                    else:
                        upper[variable, other - middle] += value
                add_scaled(upper[variable, first_coefficient - middle :], weighted, fixed[row])
                upper[variable, -1] -= naturals[row] * loading


@kernel
def invert_factor(factor: Floats, inverse: Floats, precision: Floats) -> None:
    """The inverse of a lower Cholesky factor, and of the covariance that it is the factor of."""
    size = len(factor)
    for column in range(size):
        for row in range(column, size):
            rest = 1.0 if row == column else 0.0
            for inner in range(column, row):
                rest -= factor[row, inner] * inverse[inner, column]
            inverse[row, column] = rest / factor[row, row]
    for row in range(size):
        for column in range(size):
            total = 0.0
            for inner in range(max(row, column), size):
                total += inverse[inner, row] * inverse[inner, column]
            precision[row, column] = total


@kernel
def eliminate_leaves(
    links: Links, precision: Floats, leaves: Floats, sparse: Floats, dense: Floats, inner: Floats, upper: Floats
) -> float:
    """Add the leaves' prior, factor them, and update the sparse variables' rows. Returns log det U of the leaves."""
    count, log_det = leaves.shape[2], 0.0
    # The inner loops take no slices, whose reference counts would cost more than their sums.
    starts = links.front_starts
    fronts = links.fronts.view(np.uint64)
    row_starts, columns = links.starts, links.columns
    middle = np.uint64(len(row_starts) - 1)
    width = np.uint64(dense.shape[2])
    dense_column = np.uint64(links.dense_from + 1 - len(row_starts))
    for effect in range(len(leaves)):
        for other in range(effect, len(leaves)):
            entries, prior = leaves[effect, other], precision[effect, other]
            floor = LEAST_PIVOT * prior
            for leaf in range(count):
                entries[leaf] += prior
            for earlier in range(effect):
                left, right = leaves[earlier, effect], leaves[earlier, other]
                for leaf in range(count):
                    entries[leaf] -= left[leaf] * right[leaf]
            if other == effect:
                for leaf in range(count):
                    entries[leaf] = 1 / math.sqrt(entries[leaf] if entries[leaf] > floor else floor)
            else:
                inverses = leaves[effect, effect]
                for leaf in range(count):
                    entries[leaf] *= inverses[leaf]
        inverses = leaves[effect, effect]
        logs = np.empty(count)
        for leaf in range(count):
            logs[leaf] = log(inverses[leaf])
        for leaf in range(count):
            log_det -= logs[leaf]
            first = np.uint64(starts[leaf])
            last = np.uint64(starts[leaf + 1])
            for earlier in range(effect):
                share = leaves[earlier, effect, leaf]
                for column in range(width):
                    dense[effect, leaf, column] -= share * dense[earlier, leaf, column]
                for slot in range(first, last):
                    sparse[effect, slot] -= share * sparse[earlier, slot]
            inverse = inverses[leaf]
            for column in range(width):
                dense[effect, leaf, column] *= inverse
            for slot in range(first, last):
                sparse[effect, slot] *= inverse
            for slot in range(first, last):
                variable, entry = fronts[slot], sparse[effect, slot]
                place = np.uint64(row_starts[min(variable, middle)])
                for later in range(slot, last):
                    if fronts[later] < middle:
                        while columns[place] < fronts[later]:
                            place += np.uint64(1)
                        inner[place] -= entry * sparse[effect, later]
                    else:
                        upper[variable, fronts[later] - middle] -= entry * sparse[effect, later]
                for column in range(width):
                    upper[variable, dense_column + column] -= entry * dense[effect, leaf, column]
    return log_det


@kernel
def add_root_prior(links: Links, precision: Floats, root: Floats) -> None:
    """That of its effects."""
    effects = links.effects[len(links.starts) - 1 :]
    for variable in range(len(effects)):
        effect = effects[variable]
        for other in range(effect, links.effect_spans[1, effect]):
            root[variable, variable + other - effect] += precision[effect, other]


@kernel
def eliminate_root(dense_rows: Floats, upper: Floats, coefficient_precision: Floats, naturals: Floats) -> float:
    """Update the root from the tiers below, add the coefficients' prior, and factor it. Returns its log det U."""
    width = upper.shape[1]
    middle = len(upper) - width
    first_dense = width - dense_rows.shape[1]
    first_coefficient = width - 1 - len(naturals)
    for row in range(len(dense_rows)):
        for one in range(dense_rows.shape[1] - 1):
            for other in range(one, dense_rows.shape[1]):
                upper[middle + first_dense + one, first_dense + other] -= dense_rows[row, one] * dense_rows[row, other]
    for one in range(len(naturals)):
        for other in range(one, len(naturals)):
            upper[middle + first_coefficient + one, first_coefficient + other] += coefficient_precision[one, other]
        upper[middle + first_coefficient + one, width - 1] -= naturals[one]
    log_det = 0.0
    for row in range(len(upper) - 1):
        if row >= middle:
            pivot = np.sqrt(upper[row, row - middle])
            log_det += np.log(pivot)
            for column in range(row - middle, width):
                upper[row, column] /= pivot
        for one in range(max(row - middle + 1, 0), width - 1):
            for other in range(one, width):
                upper[middle + one, other] -= upper[row, one] * upper[row, other]
    return log_det


@kernel
def log_diagonal(root: Floats) -> float:
    total = 0.0
    for index in range(len(root) - 1):
        total += math.log(root[index, index])
    return total


@kernel
def last_squares(dense: Floats, upper: Floats) -> float:
    """The sum of squares of the constant variable's column of U."""
    total = 0.0
    for effect in range(len(dense)):
        for leaf in range(dense.shape[1]):
            total += dense[effect, leaf, -1] ** 2
    for variable in range(len(upper) - 1):
        total += upper[variable, -1] ** 2
    return total


@kernel
def blend(table: Floats, shares: Floats, places: np.ndarray, out: Floats) -> None:
    """Write `shares @ table` to these places, and zero elsewhere."""
    tile = np.empty(512)
    if len(places) < len(out):
        for index in range(len(out)):
            out[index] = 0.0
    for start in range(0, len(places), len(tile)):
        here = places[start : start + len(tile)]
        for index in range(len(here)):
            tile[index] = 0.0
        for knot in range(len(shares)):
            add_scaled(tile, shares[knot], table[knot, start : start + len(tile)])
        for index in range(len(here)):
            out[here[index]] = tile[index]
