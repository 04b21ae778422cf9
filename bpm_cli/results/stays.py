"""Whether a tail of the draws is made of a few long stays.

Where the estimate has rare, huge weights, or the proposal is thin, a chain comes seldom and then stays long. Heavier
weights than it has met are then likely, so the tail is longer than the draws show, whatever their R-hat and ESS. An
importance sample that shares the estimator would miss the same mass. Noise that is alike everywhere causes long stays
too, but they are then no commoner in a tail than elsewhere.
"""

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.samplers.diagnostics import stays

_LONG = 30
"""Times the mean stay. With even weights, one stay in e^30 is as long."""
_TAIL = 0.05
"""The mass beyond the quantiles that the summary reports."""
_MOST_SHARE = 0.2
"""Long stays may make this share of a tail. In fits checked by quadrature, the quantiles went wrong from there."""
_MOST_EXCESS = 4
"""Or they may make this many times their share of all draws, since noise that is alike everywhere does no harm."""
_LEAST_ROOM = 0.6
"""In sds, from a tail's quantile to the parameter's bound. With less, even twice the mass would hardly move it."""


def sticky_tail(space: ParameterSpace, positions: Floats, draws: Floats) -> str | None:
    """`positions` is shaped (chains, draws, columns), and `draws` (all the draws, parameters)."""
    lengths = stays(positions)
    is_long = np.repeat(lengths > _LONG * lengths.mean(), lengths)
    if not is_long.any():
        return None
    worst, finding = max(_MOST_SHARE, _MOST_EXCESS * is_long.mean()), None
    for name, least, most, values in zip(space.names, space.low, space.high, draws.T, strict=True):
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
        for side, cut, bound, beyond in (("below", low, least, values <= low), ("above", high, most, values >= high)):
            if abs(bound - cut) > _LEAST_ROOM * values.std() and (share := is_long[beyond].mean()) > worst:
                worst, finding = share, f"{name} is {side} {cut:.4g}"
    return finding and (
        f"the chains stick where {finding}: {worst:.0%} of the draws there come from a few long stays, so that tail "
        "is probably longer than they show. Give a larger N, or a tighter prior."
    )
