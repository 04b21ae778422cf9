"""The generator matrices of Sobol's sequence."""

from functools import cache

import numpy as np

from bpm_cli.arrays import Bits

_DIRECTIONS = (
    (0b11, (1,)),
    (0b111, (1, 3)),
    (0b1011, (1, 3, 1)),
    (0b1101, (1, 1, 1)),
    (0b10011, (1, 1, 3, 3)),
    (0b11001, (1, 3, 5, 13)),
    (0b100101, (1, 1, 5, 5, 17)),
)
"""Joe and Kuo's (2008) polynomials and first direction numbers, from the second dimension on. They spare most models
the import of `scipy.stats`, which has the rest and takes longer than a small fit."""


@cache
def sobol_generators(dimensions: int, digits: int) -> Bits:
    """Generator columns for up to 2^digits points, shape (dimensions, digits), leading digit in bit 63."""
    if dimensions > len(_DIRECTIONS) + 1:
        return _from_scipy(dimensions, digits)
    numbers = [[1] * digits, *(_extended(rule, first, digits) for rule, first in _DIRECTIONS[: dimensions - 1])]
    return np.array(numbers, np.uint64) << (np.uint64(63) - np.arange(digits, dtype=np.uint64))


def _extended(polynomial: int, first: tuple[int, ...], count: int) -> list[int]:
    numbers, degree = list(first), len(first)
    while len(numbers) < count:
        number = numbers[-degree]
        for lag in range(1, degree + 1):
            number ^= (polynomial >> (degree - lag) & 1) * numbers[-lag] << lag
        numbers.append(number)
    return numbers[:count]


def _from_scipy(dimensions: int, digits: int) -> Bits:
    from scipy.stats import qmc

    sobol = qmc.Sobol(dimensions, scramble=False)
    columns = np.empty((dimensions, digits), np.uint64)
    for digit in range(digits):
        # SciPy walks in Gray code order, where point 2^(k+1) - 1 is column k alone.
        sobol.fast_forward(2 ** (digit + 1) - 1 - sobol.num_generated)
        columns[:, digit] = (sobol.random(1)[0] * 2.0**32).astype(np.uint64) << np.uint64(32)
    return columns
