"""The scale on which a series' chains move, where the posterior is close to normal even near a unit root.

- The nearer phi is to 1, the less the data say of the intercept and of any slow covariate, which makes a funnel. So
  the coefficients move in units of their spread given phi and sigma.
- Phi moves as the angle whose cosine it is, since the data resolve that equally well everywhere. A logit would have a
  long tail, so the angle is stretched to the whole line only within about one such resolution of its bounds.

Checkpoints hold draws on this scale, so it is part of their format.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.parameters import kernels
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior

# A row of the table is one direction of the coefficients. Its column of the design has a sum of squares of 1, a sum
# of squared steps, and the squares of its two ends. Then come the variance that the observations alone would leave,
# and the prior's precision. The rest is the row's coefficient: its centre, and its weight on each direction.
_STEPS, _ENDS, _NOISE, _PRIOR, _CENTRE, _WEIGHTS = range(6)


class SeriesSpace(ParameterSpace):
    """The coefficients come first, and then phi and sigma."""

    def __init__(
        self, parameters: Sequence[Parameter], priors: Mapping[str, Prior], columns: Floats, noise: float
    ) -> None:
        """`columns` has a row for each step, and `noise` is the variance of one step's evidence of its predictor."""
        super().__init__(parameters, priors)
        count = columns.shape[1]
        least, most = math.acos(self.high[count]), math.acos(self.low[count])
        self._angles = count, least, most - least, len(columns) ** -0.5
        is_bounded = np.isfinite([self.low[:count], self.high[:count]]).any()
        self._table = np.empty((0, _WEIGHTS)) if is_bounded or not count else self._directions(columns, noise)

    def _directions(self, columns: Floats, noise: float) -> Floats:
        count, sizes = columns.shape[1], np.linalg.norm(columns, axis=0)
        upper = np.linalg.qr(columns / sizes, mode="r")
        directions = np.linalg.inv(upper) * np.sign(np.diag(upper)) / sizes[:, np.newaxis]
        scales = np.where(self.rows[:count, kernels.FORM] == kernels.FLAT, np.inf, self.rows[:count, kernels.SECOND])
        prior = ((self.centring[:count, :count] @ directions / scales[:, np.newaxis]) ** 2).sum(axis=0)
        white = columns @ directions
        steps, ends = (np.diff(white, axis=0) ** 2).sum(axis=0), (white[[0, -1]] ** 2).sum(axis=0)
        table = np.column_stack([steps, ends, np.full(count, noise), prior, self.start()[:count], directions])
        return np.ascontiguousarray(table)

    def constrain_many(self, positions: Floats) -> tuple[Floats, Floats]:
        return _constrain_many(self.rows, self._table, *self._angles, np.ascontiguousarray(positions))

    def constrain(self, position: Floats) -> tuple[Floats, float]:
        thetas, log_densities = self.constrain_many(position[np.newaxis])
        return thetas[0], log_densities.item()

    def take_step(self, position: Floats, steps: Floats, step: int, moved: Floats) -> tuple[Floats, float]:
        return self.constrain(np.add(position, steps[step], out=moved))

    def unconstrain(self, theta: Floats) -> Floats:
        position, table, (at, least, span, edge) = super().unconstrain(theta), self._table, self._angles
        angle = np.arccos(theta[..., at]) - least
        position[..., at] = span / 2 - angle - edge * np.log(np.expm1(-angle / edge) / np.expm1((angle - span) / edge))
        if len(table):
            moves = np.linalg.solve(table[:, _WEIGHTS:], (theta[..., :at] - table[:, _CENTRE]).T).T
            position[..., :at] = moves / _plain_spread(table.T, theta[..., [at]], theta[..., [at + 1]])
        return position

    def log_normaliser(self, theta: Floats) -> float:
        return super().log_normaliser(theta) + float(np.linalg.slogdet(self._table[:, _WEIGHTS:])[1])


def _plain_spread(row: Floats, phi: Any, sigma: Any) -> Any:
    """Roughly, the posterior sd along one direction."""
    prior_squares = (1 - phi) * (1 - phi) + phi * row[_STEPS] + phi * (1 - phi) * row[_ENDS]
    return 1 / np.sqrt(1 / (sigma * sigma / prior_squares + row[_NOISE]) + row[_PRIOR])


_spread = inline(_plain_spread)


@kernel
def _constrain_many(
    rows: Floats, table: Floats, at: int, least: float, span: float, edge: float, positions: Floats
) -> tuple[Floats, Floats]:
    """By way of the plain positions. Phi is number `at`, and its angle runs from `least` over `span`."""
    thetas, log_densities = np.empty_like(positions), np.empty(len(positions))
    plain, low, high = np.empty(positions.shape[1]), rows[at, kernels.LOW], rows[at, kernels.HIGH]
    for draw in range(len(positions)):
        theta, free = thetas[draw], (0.5 * span - abs(positions[draw, at])) / edge
        near = max(free, 0.0) + math.log1p(math.exp(-abs(free))) - math.log1p(math.exp(free - span / edge))
        angle = least + (edge * near if positions[draw, at] > 0 else span - edge * near)
        phi, slope = math.cos(angle), math.expm1(-near) * math.expm1(near - span / edge) / -math.expm1(-span / edge)
        for index in range(len(plain)):
            plain[index] = table[index, _CENTRE] if index < len(table) else positions[draw, index]
            theta[index] = 0.0
        plain[at] = math.log((phi - low) / (high - phi))
        total = math.log(math.sin(angle) * slope * (high - low) / ((phi - low) * (high - phi)))
        kernels.constrain(rows, plain, theta)
        for direction in range(len(table)):
            spread = _spread(table[direction], theta[at], theta[at + 1])
            total += math.log(spread)
            for index in range(len(table)):
                plain[index] += table[index, _WEIGHTS + direction] * spread * positions[draw, direction]
        total += kernels.constrain(rows, plain, theta)
        log_densities[draw] = total if total < np.inf else -np.inf
    return thetas, log_densities
