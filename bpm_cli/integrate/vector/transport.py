"""A triangular map that warps standard normals u into the shape of a group's posterior.

In coordinates where that posterior has about zero mean and unit variance, axis i is drawn as

    x = shift + scale (1 - 3 tail) (u + skew (sqrt(1 + u^2) - c)) + tail u^3,

where u is u_i, and the shift, scale and skew are Hermite polynomials in the u's of the earlier axes. The map is
increasing in u_i, so the density has full support and its Jacobian is a product. The cubic term makes its tails
heavier than any normal's, so under a bounded likelihood the weights are bounded.

Each term of the map cancels one Hermite polynomial in the log weight: every cubic one at order 3, and every quartic
one too at order 4. So a regression of log weights on those polynomials is a Newton step for the whole map.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.compiled.vector_math import log

SHIFT, SCALE, SKEW, TAIL = 0, 2, 4, 6
"""A term's slot is one of these, plus one if its polynomial is odd and so changes sign at -u."""
_MEAN_ROOT = 1.35
"""The mean of sqrt(1 + u^2), so that a skew does not move the mean."""
_MOST_SKEW = 0.9
"""At 1 the map would stop increasing."""
_REACH = 2.5
"""The polynomials level off beyond this u. Followed further, they fold the tails back over the bulk, as rare heavy
weights."""
_LANES = 32
"""The groups that are mapped together, whose polynomials fit in the fastest cache."""


@dataclass(frozen=True, eq=False)
class Basis:
    products: Ints
    """Polynomial p is u[axis] * polynomial[parent] - repeats * polynomial[grandparent]. Polynomial 0 is 1."""
    terms: Ints
    """Rows of (axis, slot, polynomial), in order of axis."""

    @property
    def tails(self) -> Ints:
        return np.flatnonzero(self.terms[:, 1] == TAIL)

    def effects_on_log_weight(self, u: Floats) -> Floats:
        """Shape (terms, nodes): what a unit of each term adds to the log weight, if the posterior is near normal."""
        values = [np.ones(u.shape[1])]
        for axis, parent, repeats, grandparent in self.products[1:]:
            values.append(u[axis].clip(-_REACH, _REACH) * values[parent] - repeats * values[grandparent])
        root = np.sqrt(1 + u * u)
        # Moving x by d(u) adds d'(u) - u d(u).
        by_role = np.array([-u, 1 - u * u, u / root - u * (root - _MEAN_ROOT), u * u * (6 - u * u) - 3])
        axes, slots, polynomials = self.terms.T
        return by_role[slots // 2, axes] * np.array(values)[polynomials]


@cache
def basis_of(size: int, order: int) -> Basis:
    """Order 2 has only each axis's own skew and tail."""
    index: dict[tuple[int, ...], int] = {(): 0}
    products, terms = [(0, 0, 0, 0)], []
    for degree in range(1, order if order > 2 else 0):
        for axes in combinations_with_replacement(range(size - 1), degree):
            index[axes] = len(products)
            products.append((axes[-1], index[axes[:-1]], axes.count(axes[-1]) - 1, index[axes[:-2]]))
    for axis in range(size):
        terms += [(axis, TAIL, 0), (axis, SKEW, 0)]
        for axes, polynomial in index.items():
            for role, own_degree in (SHIFT, 1), (SCALE, 2), (SKEW, 3):
                if axes and axes[-1] < axis and 2 < len(axes) + own_degree <= order:
                    terms.append((axis, role + len(axes) % 2, polynomial))
    return Basis(np.array(products), np.array(terms))


@kernel
def transport(
    u: Floats, cells: Ints, products: Ints, terms: Ints, coefficients: Floats, seen: Floats, mapped: Floats
) -> None:
    """Map each group's `u[:, cells[sample, group]]`, and its negative.

    `mapped` has shape (components, 2 samples, effects + 1, groups), and its last row is minus the log density of
    the x above it, but for a constant. It does not depend on theta, so it is kept wherever u is as `seen` last time.
    """
    samples, size, count = seen.shape
    values = np.ones((len(products), _LANES))
    slots = np.empty((TAIL + 1, _LANES))
    slopes = np.empty((3, _LANES))
    normals = np.empty((size, _LANES))
    points = np.empty((2, _LANES))
    for start in range(0, count, _LANES):
        first = np.uint64(start)
        lanes = np.uint64(min(_LANES, count - start))
        for sample in range(samples):
            changed = False
            for axis in range(size):
                for lane in range(lanes):
                    normals[axis, lane] = u[axis, np.uint64(cells[sample, first + lane])]
                    changed |= normals[axis, lane] != seen[sample, axis, first + lane]
                    seen[sample, axis, first + lane] = normals[axis, lane]
            if not changed:
                continue
            for product in range(1, len(products)):
                axis = products[product, 0]
                parent = products[product, 1]
                repeats = float(products[product, 2])
                grandparent = products[product, 3]
                for lane in range(lanes):
                    z = normals[axis, lane] if normals[axis, lane] < _REACH else _REACH
                    z = z if z > -_REACH else -_REACH
                    points[0, lane] = z * values[parent, lane] - repeats * values[grandparent, lane]
                for lane in range(lanes):
                    values[product, lane] = points[0, lane]
            for component in range(len(mapped)):
                term = 0
                for lane in range(lanes):
                    slopes[0, lane], slopes[1, lane], slopes[2, lane] = 1.0, 1.0, 0.0
                for axis in range(size):
                    slots.fill(0.0)
                    while term < len(terms) and terms[term, 0] == axis:
                        slot, polynomial = terms[term, 1], terms[term, 2]
                        for lane in range(lanes):
                            slots[slot, lane] += coefficients[component, term, first + lane] * values[polynomial, lane]
                        term += 1
                    for side in range(2):
                        sign = 1.0 - 2.0 * side
                        for lane in range(lanes):
                            z = sign * normals[axis, lane]
                            tail = slots[TAIL, lane]
                            root = math.sqrt(1 + z * z)
                            growth = slots[SCALE, lane] + sign * slots[SCALE + 1, lane]
                            scale = (growth + math.sqrt(1 + growth * growth)) * (1 - 3 * tail)
                            skew = slots[SKEW, lane] + sign * slots[SKEW + 1, lane]
                            skew = skew if skew < _MOST_SKEW else _MOST_SKEW
                            skew = skew if skew > -_MOST_SKEW else -_MOST_SKEW
                            shift = slots[SHIFT, lane] + sign * slots[SHIFT + 1, lane]
                            points[0, lane] = shift + scale * (z + skew * (root - _MEAN_ROOT)) + tail * z * z * z
                            points[1, lane] = scale * (1 + skew * z / root) + 3 * tail * z * z
                        for lane in range(lanes):
                            mapped[component, side * samples + sample, axis, first + lane] = points[0, lane]
                            slopes[side, lane] *= points[1, lane]
                    for lane in range(lanes):
                        slopes[2, lane] += 0.5 * normals[axis, lane] ** 2
                for side in range(2):
                    for lane in range(lanes):
                        value = log(slopes[side, lane]) + slopes[2, lane]
                        mapped[component, side * samples + sample, size, first + lane] = value
