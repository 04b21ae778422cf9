"""The cubic tail: a standard normal u is mapped to u + t u^3, whose density has heavier tails than any normal's.

It serves where the defensive mixture cannot. A point from the prior is of use only to a unit with a few variables that
its data say little about. For variables that are drawn together, such as the coefficients, or whose posterior is far
narrower than their prior, it is this tail that bounds the weights, and it takes no further likelihood.

The maps of `groups` and `vector` have t among the numbers that they fit to each unit. Any t adds 24 t^2 to the variance
of a log weight, so what is added beyond a fit comes from one budget.
"""

import math

from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.vector_math import log

_BUDGET = 0.03
"""t times the root of the number of variables, which adds a variance of 0.02 in all."""
_MOST_TAIL = 0.01
"""At u = 5 this already stretches by a quarter."""


def tail_for(variable_count: float) -> float:
    return min(_MOST_TAIL, _BUDGET / math.sqrt(max(variable_count, 1)))


@inline
def stretch(normal: float, tail: float) -> tuple[float, float]:
    """A normal with this tail and nearly unit variance, and minus the log of its density."""
    square = normal * normal
    return normal * (1 + tail * (square - 3)), square / 2 + log(1 + 3 * tail * (square - 1))
