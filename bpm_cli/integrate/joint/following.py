"""Sites that follow theta. They are fitted at the centre and on both sides of it along each axis, and their sums are
interpolated, so that an estimate need not visit the rows to assemble its precision matrix.

Any sites give a valid importance density, so an error here adds noise and never bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.integrate.joint.elimination import blend
from bpm_cli.spec.parameter import Parameter

_RATIO_KNOT = 0.6
"""A positive parameter at r times its centre has the coordinate (r^2 - 1) / (r^2 + 1), in which the sites are smooth
all the way to an sd of zero. This knot is at r = 2, and the other at r = 1/2."""
_ROOM = 0.7
"""Any other parameter's knots go at most this share of the way to a bound."""
_REACH = 2.0
"""The sites stop following at this many steps from the centre, since a parabola misleads further out."""
_MOST_STRETCH = 5.0
"""Or at this many times a knot that a bound cut short."""
_CENTRE, _IS_RATIO, _BELOW, _ABOVE, _LEAST, _MOST = range(6)


def plan_axes(parameters: Sequence[Parameter], centre: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Each parameter's axis, and the thetas of the knots: the centre, and then below and above it on each axis."""
    axes = np.zeros((len(centre), 6))
    knots = np.tile(centre, (2 * len(centre) + 1, 1))
    values = dict(zip((each.name for each in parameters), centre, strict=True))
    ceilings = {each.after: values[each.name] for each in parameters}
    for index, (each, value, step) in enumerate(zip(parameters, centre, steps, strict=True)):
        if each.low == 0 and each.high == np.inf:
            axes[index] = value, True, -_RATIO_KNOT, _RATIO_KNOT, -1, 1
            ratio = np.sqrt((1 + _RATIO_KNOT) / (1 - _RATIO_KNOT))
            sides = value / ratio, value * ratio
        else:
            low = values.get(each.after or "", each.low)
            high = ceilings.get(each.name, each.high)
            below, above = (max(min(step, _ROOM * room), 1e-9 * step) for room in (value - low, high - value))
            least, most = (min(_REACH * step, _MOST_STRETCH * side) for side in (below, above))
            axes[index] = (value, False, -below, above, -least, most)
            sides = (value - below, value + above)
        knots[2 * index + 1 : 2 * index + 3, index] = sides
    return axes, knots


@kernel
def _shares(axes: Floats, log_scales: Floats, theta: Floats) -> Floats:
    shares = np.empty(len(log_scales))
    shares[0], log_scale = 1.0, log_scales[0]
    for index in range(len(axes)):
        below = axes[index, _BELOW]
        above = axes[index, _ABOVE]
        place = theta[index] - axes[index, _CENTRE]
        if axes[index, _IS_RATIO]:
            place = 1 - 2 / (1 + (theta[index] / axes[index, _CENTRE]) ** 2)
        place = min(max(place, axes[index, _LEAST]), axes[index, _MOST])
        shares[2 * index + 1] = place * (place - above) / (below * (below - above))
        shares[2 * index + 2] = place * (place - below) / (above * (above - below))
        for knot in range(2 * index + 1, 2 * index + 3):
            shares[0] -= shares[knot]
            log_scale += shares[knot] * (log_scales[knot] - log_scales[0])
    for knot in range(len(shares)):
        shares[knot] *= np.exp(log_scale - log_scales[knot])
    return shares


@kernel
def _distance(axes: Floats, theta: Floats) -> float:
    total = 0.0
    for index in range(len(axes)):
        place = theta[index] - axes[index, _CENTRE]
        if axes[index, _IS_RATIO]:
            place = 1 - 2 / (1 + (theta[index] / axes[index, _CENTRE]) ** 2)
        total += (2 * place / (axes[index, _ABOVE] - axes[index, _BELOW])) ** 2
    return total


@dataclass(frozen=True, eq=False)
class Following:
    coordinates: Floats
    """The matrix that takes theta to its places on the axes."""
    axes: Floats
    table: Floats
    """Each knot's sums, at the places where they are not zero."""
    places: Ints
    log_scales: Floats
    """Of each knot's total weight. It is interpolated apart, since a dispersion scales all sites together."""

    def distance(self, theta: Floats) -> float:
        """The squared distance from the centre, in steps to the knots."""
        return _distance(self.axes, self.coordinates @ theta)

    def write(self, theta: Floats, sums: Floats) -> None:
        blend(self.table, _shares(self.axes, self.log_scales, self.coordinates @ theta), self.places, sums)

    def write_central(self, sums: Floats, scale: float = 1.0) -> None:
        blend(self.table, np.array([scale]), self.places, sums)
