"""The effects' covariance from theta.

After the coefficients come the sds, and then one canonical partial correlation for each pair (i, j), i < j, in
that order. Any values in (-1, 1) make a valid correlation matrix, and under an LKJ prior they are independent
(Lewandowski, Kurowicka and Joe, 2009), so each can be an ordinary bounded parameter.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import kernel


def pairs(effect_count: int) -> list[tuple[int, int]]:
    return [(first, second) for first in range(effect_count) for second in range(first + 1, effect_count)]


@kernel
def effect_factor(theta: Floats, first_sd: int, effect_count: int) -> Floats:
    """The lower Cholesky factor of the covariance."""
    factor = np.zeros((effect_count, effect_count))
    index = first_sd + effect_count
    for row in range(effect_count):
        factor[row, row] = theta[first_sd + row]
    for column in range(effect_count):
        for row in range(column + 1, effect_count):
            partial = theta[index]
            factor[row, column] = partial * factor[row, row]
            factor[row, row] *= math.sqrt((1 - partial) * (1 + partial))
            index += 1
    return factor


def correlations(partials: Floats, effect_count: int) -> Floats:
    """Rows of partial correlations to rows of correlations."""
    columns = dict(zip(pairs(effect_count), partials.T, strict=True))
    plain = []
    for (first, second), value in columns.items():
        for given in reversed(range(first)):
            one, other = columns[given, first], columns[given, second]
            value = value * np.sqrt((1 - one**2) * (1 - other**2)) + one * other
        plain.append(value)
    return np.column_stack(plain)
