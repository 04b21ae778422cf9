"""The parts of ABC that do not depend on the simulator.

The ABC likelihood of theta is the density of the observed summaries if they were a simulated data set's
summaries plus independent normal noise, of variance `epsilon * scale**2` for each. The mean of that normal
density over N simulated data sets estimates it without bias.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import kernel
from bpm_cli.errors import InputError
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.source import Source

_PILOT_SIMULATIONS = 400
_NORMAL_INTERQUARTILE_RANGE = 1.3489795003921634

MOST_AUTO_BLOCKS = 5
"""The summaries pin theta to u, so theta mixes no faster than u renews, and many blocks slow it down."""


@kernel
def log_mean_kernel(summaries: Floats, observed: Floats, scales: Floats, epsilon: float) -> float:
    """The log of the mean, over the rows of `summaries`, of the normal density of `observed`.

    A row with an infinite summary has weight zero. A NaN is passed on, for the chain to report.
    """
    peak, total = -np.inf, 0.0
    for row in range(len(summaries)):
        distance = 0.0
        for index in range(len(observed)):
            distance += ((summaries[row, index] - observed[index]) / scales[index]) ** 2
        exponent = -0.5 * distance / epsilon
        if exponent > peak:
            peak, total = exponent, total * math.exp(peak - exponent) + 1.0
        elif exponent != -np.inf:
            total += math.exp(exponent - peak)
    constant = 0.5 * len(observed) * math.log(2 * math.pi * epsilon)
    for scale in scales:
        constant += math.log(scale)
    return peak + np.log(total / len(summaries)) - constant


def pilot_spreads(
    summarise: Callable[[Floats, Floats], Floats],
    theta: Floats,
    layout: Layout,
    generator: np.random.Generator,
    names: Sequence[str] | None = None,
) -> Floats:
    """How much each summary varies between data sets simulated at theta, on the scale of a normal sd.

    `summarise(theta, u)` gives one data set's summaries, or several rows of them, from a u of this layout.
    The spread comes from the quartiles, because a summary of heavy-tailed data may have no variance.
    """
    source = Source(layout)
    rows = np.vstack([np.array(summarise(theta, source.draw(generator))) for _ in range(_PILOT_SIMULATIONS)])
    with np.errstate(invalid="ignore"):
        lower, upper = np.quantile(rows, [0.25, 0.75], axis=0)
        # The quartiles of a count that is mostly zero coincide, though it varies.
        spreads = np.where(upper > lower, (upper - lower) / _NORMAL_INTERQUARTILE_RANGE, rows.std(axis=0))
    constant = (rows == rows[0]).all(axis=0)
    for index in np.flatnonzero(constant | ~np.isfinite(spreads)).tolist():
        fault = "was the same in all" if constant[index] else "was not finite in some"
        raise InputError(
            f"Summary {names[index] if names else index + 1} {fault} of {len(rows)} pilot simulations at "
            f"({', '.join(f'{value:.4g}' for value in theta)}), so it has no spread to be scaled by. "
            "Change the summary, or leave the summaries unscaled."
        )
    return spreads
