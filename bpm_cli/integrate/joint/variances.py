"""Each row's variance of the predictor under the factored Gaussian, from the few entries of its inverse that matter.

`within` and `across` hold the covariance of the middle and the root as `inner` and `upper` hold their precision.
"""

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline, kernel, summing_kernel
from bpm_cli.integrate.joint.elimination import add_scaled
from bpm_cli.integrate.joint.graph import Links
from bpm_cli.sparse.pattern import Indices, place_of


@summing_kernel
def dot(one: Floats, other: Floats) -> float:
    """Over the length of the second."""
    total = 0.0
    for index in range(len(other)):
        total += one[index] * other[index]
    return total


@inline
def _entry(starts: Indices, columns: Indices, within: Floats, across: Floats, one: int, other: int) -> float:
    first = min(one, other)
    second = max(one, other)
    middle = len(starts) - 1
    return within[place_of(starts, columns, first, second)] if second < middle else across[first, second - middle]


@kernel
def add_variances(
    links: Links,
    fixed: Floats,
    leaves: Floats,
    sparse: Floats,
    dense: Floats,
    within: Floats,
    across: Floats,
    dense_images: Floats,
    out: Floats,
) -> None:
    """Add all but the coefficients' own part. `dense_images` comes in as `dense` times its variables' covariance.

    A leaf's white effects are independent normals less C x, where C is its rows of U and x the other variables. Its
    *images* are C Cov(x), and `own` is the covariance of those white effects.
    """
    size, middle, first_coefficient = len(leaves), len(links.starts) - 1, len(links.effects)
    starts, columns = links.starts, links.columns
    images = np.empty(sparse.shape)
    own = np.empty((size, size))
    white = np.empty(size)
    for leaf in range(len(links.leaf_rows) - 1):
        first = links.front_starts[leaf]
        last = links.front_starts[leaf + 1]
        for effect in range(size):
            for slot in range(first, last):
                line = across[links.fronts[slot], links.dense_from - middle :]
                image = dot(line, dense[effect, leaf])
                for other in range(first, last):
                    covariance = _entry(starts, columns, within, across, links.fronts[slot], links.fronts[other])
                    image += sparse[effect, other] * covariance
                images[effect, slot] = image
                add_scaled(dense_images[effect, leaf], sparse[effect, slot], line)
            for other in range(size):
                own[effect, other] = (effect == other) + dot(dense_images[effect, leaf], dense[other, leaf])
                own[effect, other] += dot(images[effect, first:last], sparse[other, first:last])
        for row in range(links.leaf_rows[leaf], links.leaf_rows[leaf + 1]):
            total = 0.0
            for effect in range(size):
                rest, line = links.leaf_loadings[effect, row], dense_images[effect, leaf]
                for earlier in range(effect):
                    rest -= leaves[earlier, effect, leaf] * white[earlier]
                white[effect] = rest * leaves[effect, effect, leaf]
                image = dot(line[first_coefficient - links.dense_from :], fixed[row])
                for entry in range(len(links.variables)):
                    if entry < len(links.slots):
                        image += links.loadings[entry, row] * images[effect, links.slots[entry, row]]
                    else:
                        image += links.loadings[entry, row] * line[links.variables[entry, row] - links.dense_from]
                for earlier in range(effect):
                    image -= own[effect, earlier] * white[earlier]
                total += white[effect] * (own[effect, effect] * white[effect] - 2 * image)
            for entry in range(len(links.variables)):
                variable, loading = links.variables[entry, row], links.loadings[entry, row]
                shared = dot(across[variable, first_coefficient - middle :], fixed[row])
                for later in range(entry + 1, len(links.variables)):
                    covariance = _entry(starts, columns, within, across, variable, links.variables[later, row])
                    shared += links.loadings[later, row] * covariance
                total += loading * (2 * shared + loading * _entry(starts, columns, within, across, variable, variable))
            out[row] += total
