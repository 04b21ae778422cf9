"""The closed form of x' = A x + b, where A and b do not change.

    (x(h), 1) = exp(h B) (x(0), 1),   B = (A b; 0 0).

The exponential is a Taylor series at h / 2^s, squared s times. Unlike a sum of exponentials of the eigenvalues, that
holds where two rates are equal, as a drug's absorption and elimination may be.
"""

import math

from bpm_cli.arrays import Floats
from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.compiled.lanes import Lanes, load, store, where
from bpm_cli.models.dynamics.ode.arrays import Ode, Scratch

_SERIES_NORM = 0.5
"""The largest norm of h A at which the series is summed."""
_SERIES_TERMS = 13
"""They leave an error under 1e-15 at that norm."""
_LARGEST_NORM = 1e8
"""Squaring multiplies the rounding error by the norm, so beyond this the steps for stiff equations take over."""
_SMALL_EXPONENT = 1e-3
"""Below this, (exp(z) - 1) / z is taken from its series."""


@bare_inline
def move_scalar(ode: Ode, registers: Floats, column: int, length: Lanes) -> None:
    """For one state."""
    rate = constant = lanes.spread(0.0)
    for entry in range(len(ode.entries)):
        value = load(registers, (ode.entries[entry, 2], column))
        if ode.entries[entry, 1] == 0:
            rate = value
        else:
            constant = value
    z = rate * length
    growth = lanes.exp(z)
    series = 1.0 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24)))
    mean_growth = where(lanes.absolute(z) < _SMALL_EXPONENT, series, (growth - 1.0) / z)
    before = load(registers, (ode.states[0], column))
    after = before * growth + constant * length * mean_growth
    after = where(lanes.absolute(after) < math.inf, after, math.nan)
    store(registers, (ode.states[0], column), where(length > 0.0, after, before))


@bare_kernel
def move_linear(ode: Ode, registers: Floats, column: int, scratch: Scratch) -> bool:
    """Returns false, having moved nothing, if the system is too stiff."""
    size = len(ode.states)
    length = load(scratch.lengths, (0,))
    norm = lanes.spread(0.0)
    for entry in range(len(ode.entries)):
        if ode.entries[entry, 1] < size:
            norm += lanes.absolute(load(registers, (ode.entries[entry, 2], column))) * length
    norm = where(norm < math.inf, norm, 0.0)
    if lanes.any_lane(norm > _LARGEST_NORM):
        return False
    share = lanes.spread(1.0)
    while lanes.any_lane(norm * share > _SERIES_NORM):
        share = where(norm * share > _SERIES_NORM, share / 2, share)
    power, spare = scratch.matrices[0], scratch.matrices[1]
    _set_identity(power)
    for term in range(_SERIES_TERMS, 0, -1):
        _set_identity(spare)
        for entry in range(len(ode.entries)):
            row, inner = ode.entries[entry, 0], ode.entries[entry, 1]
            weight = load(registers, (ode.entries[entry, 2], column)) * (length * share * (1 / term))
            for other in range(size + 1):
                store(spare, (row, other, 0), load(spare, (row, other, 0)) + weight * load(power, (inner, other, 0)))
        power, spare = spare, power
    while lanes.any_lane(share < 1.0):
        for row in range(size):
            for other in range(size + 1):
                total = lanes.spread(0.0)
                for inner in range(size + 1):
                    total += load(power, (row, inner, 0)) * load(power, (inner, other, 0))
                store(spare, (row, other, 0), where(share < 1.0, total, load(power, (row, other, 0))))
        power, spare = spare, power
        share = share * 2
    after = scratch.vectors[0]
    for row in range(size):
        total = load(power, (row, size, 0))
        for inner in range(size):
            total += load(power, (row, inner, 0)) * load(registers, (ode.states[inner], column))
        store(after, (row, 0), where(lanes.absolute(total) < math.inf, total, math.nan))
    for row in range(size):
        place = (ode.states[row], column)
        store(registers, place, where(length > 0.0, load(after, (row, 0)), load(registers, place)))
    return True


@bare_inline
def _set_identity(matrix: Floats) -> None:
    for row in range(len(matrix)):
        for other in range(len(matrix)):
            store(matrix, (row, other, 0), lanes.spread(1.0 if row == other else 0.0))
