"""A transport map from the posterior to a nearly spherical t distribution, and steps that are taken through it.

The map has three layers, each invertible:

1. Each parameter goes through its own increasing, piecewise linear function, which makes its margin normal.
2. A triangular layer removes dependence. In a fixed order, each value y_k loses a location and a log scale that
   depend on the earlier values. The scale opens funnels, and a polynomial in the location straightens ridges.
3. The margins are made normal once more, since a conditional distribution may be skewed where its margin is not.

A step from z, the image of the chain's position, is the t-preconditioned Crank-Nicolson move

    z' = cos(a) z + sin(a) sqrt(w) e,   w = (nu + |z|^2) / chi-square(nu + d),   e standard normal.

It is reversible under the t distribution with nu degrees of freedom. So with q the density that the map gives a
position, the Hastings term is q(start) / q(end), whatever the angle a. A right angle is an independent jump. The
better the map, the larger the angle that is accepted, and unlike a random walk's it does not shrink with the
dimension d. A poor map costs only time: the target is exact for any.
"""

import math
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import inline, kernel

KNOT_GAP = 0.6
"""In sds, between the normal values at which a margin's function has its knots."""
KNOTS = KNOT_GAP * np.arange(-5.0, 6.0)
"""Beyond the outer ones the function goes on straight. A few hundred draws can place all the others."""
_FIRST_KNOT = float(KNOTS[0])
WHITENING, LINEAR, SCALING = range(3)
"""The matrices of the triangular layer. The diagonals of the last two hold the intercepts."""
REACH = 4.0
"""In sds. The polynomial is held level beyond this, where no draws have fitted it."""


@dataclass(frozen=True, eq=False)
class Transport:
    order: Ints
    """The parameters in the order of the triangular layer, which is that of every other field."""
    margins: Floats
    """Shaped (2, parameters, knots): for the first and the last layer, the values that go to `KNOTS`."""
    matrices: Floats
    """Shaped (3, parameters, parameters), and lower triangular."""
    monomials: Ints
    """Rows of three falling places in the order, whose values are multiplied. The place -1 stands for a factor of 1.
    They are sorted by their first."""
    coefficients: Floats
    """Of each monomial, in each parameter's location."""
    freedom: float

    @property
    def layers(self) -> "Layers":
        return self.order, self.margins, self.matrices, self.monomials, self.coefficients

    def typical(self, generator: np.random.Generator, count: int) -> Floats:
        """The positions of normal images, which lack the t's wide tails."""
        positions = np.empty((count, len(self.order)))
        for position, image in zip(positions, generator.standard_normal(positions.shape), strict=True):
            _carry(*self.layers, position, image, False)
        return positions

    def log_density(self, positions: Floats) -> Floats:
        """At each row, up to a constant that depends on the dimension and the degrees of freedom alone."""
        images = np.empty(positions.shape)
        pairs = zip(np.ascontiguousarray(positions), images, strict=True)
        log_jacobians = np.array([_carry(*self.layers, position, image, True) for position, image in pairs])
        return log_jacobians - (self.freedom + len(self.order)) / 2 * np.log(self.freedom + (images**2).sum(axis=1))


Layers = tuple[Ints, Floats, Floats, Ints, Floats]


class TransportSteps:
    """The random numbers of many steps, drawn together."""

    def __init__(self, transport: Transport, angles: Floats, generator: np.random.Generator) -> None:
        size = len(transport.order)
        self._map = *transport.layers, float(transport.freedom)
        chi_squares = generator.chisquare(transport.freedom + size, len(angles))
        self._numbers = np.column_stack([angles, chi_squares, generator.standard_normal((len(angles), size))])

    def __len__(self) -> int:
        return len(self._numbers)

    def take(self, step: int, origin: Floats, moved: Floats) -> float:
        """Write the proposed position to `moved`, and return the log of its Hastings term."""
        return _step(*self._map, self._numbers, step, origin, moved)


def capped(y: Floats | float) -> Floats | float:
    """Nearly y in the bulk, and bounded, so that no scale can vanish in a far tail."""
    return y / np.sqrt(1 + y * y / 9)


_capped = inline(capped)


@inline
def _to_normal(knots: Floats, value: float) -> tuple[float, float]:
    """The normal value, and the slope of the function there."""
    piece = 0
    while piece < len(knots) - 2 and value > knots[piece + 1]:
        piece += 1
    slope = KNOT_GAP / (knots[piece + 1] - knots[piece])
    return _FIRST_KNOT + KNOT_GAP * piece + slope * (value - knots[piece]), slope


@inline
def _from_normal(knots: Floats, normal: float) -> tuple[float, float]:
    """The inverse of `_to_normal`, with the same slope."""
    piece = int(min(max((normal - _FIRST_KNOT) / KNOT_GAP, 0.0), len(knots) - 2.0))
    slope = KNOT_GAP / (knots[piece + 1] - knots[piece])
    return knots[piece] + (normal - _FIRST_KNOT - KNOT_GAP * piece) / slope, slope


@kernel
def _carry(
    order: Ints,
    margins: Floats,
    matrices: Floats,
    monomials: Ints,
    coefficients: Floats,
    position: Floats,
    image: Floats,
    forwards: bool,
) -> float:
    """Write the image of the position, or else the position of the image. Returns log |d image / d position|."""
    size, log_jacobian, known = len(order), 0.0, 0
    earlier, factors, products = np.empty((3, size)), np.ones(size + 1), np.empty(len(monomials))
    for row in range(size):
        whitened, location, log_scale = 0.0, matrices[LINEAR, row, row], matrices[SCALING, row, row]
        for column in range(row):
            whitened += matrices[WHITENING, row, column] * earlier[WHITENING, column]
            location += matrices[LINEAR, row, column] * earlier[LINEAR, column]
            log_scale += matrices[SCALING, row, column] * earlier[SCALING, column]
        for term in range(known):
            location += coefficients[row, term] * products[term]
        own, scale = matrices[WHITENING, row, row], math.exp(log_scale)
        if forwards:
            normal, first_slope = _to_normal(margins[0, row], position[order[row]])
            residual = (whitened + own * normal - location) / scale
            image[row], last_slope = _to_normal(margins[1, row], residual)
        else:
            residual, last_slope = _from_normal(margins[1, row], image[row])
            normal = (residual * scale + location - whitened) / own
            position[order[row]], first_slope = _from_normal(margins[0, row], normal)
        log_jacobian += math.log(first_slope * own * last_slope) - log_scale
        earlier[WHITENING, row] = normal
        earlier[LINEAR, row] = residual
        earlier[SCALING, row] = _capped(normal)
        factors[row] = min(max(normal, -REACH), REACH)
        while known < len(monomials) and monomials[known, 0] == row:
            products[known] = factors[row] * factors[monomials[known, 1]] * factors[monomials[known, 2]]
            known += 1
    return log_jacobian


@kernel
def _step(
    order: Ints,
    margins: Floats,
    matrices: Floats,
    monomials: Ints,
    coefficients: Floats,
    freedom: float,
    numbers: Floats,
    step: int,
    origin: Floats,
    moved: Floats,
) -> float:
    angle, chi_square, normals = numbers[step, 0], numbers[step, 1], numbers[step, 2:]
    size, image = len(order), np.empty(len(order))
    log_hastings = _carry(order, margins, matrices, monomials, coefficients, origin, image, True)
    before, after = freedom, freedom
    for row in range(size):
        before += image[row] * image[row]
    kept, fresh = math.cos(angle), math.sin(angle) * math.sqrt(before / chi_square)
    for row in range(size):
        image[row] = kept * image[row] + fresh * normals[row]
        after += image[row] * image[row]
    log_hastings -= _carry(order, margins, matrices, monomials, coefficients, moved, image, False)
    return log_hastings + 0.5 * (freedom + size) * math.log(after / before)
