"""A model's parameters: their priors, and the unconstrained scale that chains move on.

`theta` is always on the user's scale, and `position` always on the unconstrained one.

A parameter whose prior is `constant(x)` keeps its place in both. It is x in every theta. Its coordinate of the position
is an auxiliary standard normal variable that nothing reads, so the posterior of the rest and the marginal likelihood
are those given x, and no estimator or sampler needs to know.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.parameters import kernels
from bpm_cli.parameters.choice import choose_priors
from bpm_cli.parameters.constants import constant_values
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior

_MOST_ORDERED_TRIES = 10_000
"""Batches of draws from the thresholds' priors, after which too few have come in order to go on."""
_ORDER_GRID = 2000
"""Quantiles of each prior at which the chance of an ordering is summed, which gives its log to about 1e-3."""
_TAIL = 0.01
"""The mass on each side of a prior's bulk, where a search that draws from the prior seldom looks."""
_DIFFERENCE = 1e-6
"""The relative step of a forward difference, which leaves a slope about six digits."""


class ParameterSpace:
    def __init__(self, parameters: Sequence[Parameter], priors: Mapping[str, Prior] | None = None) -> None:
        self.parameters = list(parameters)
        self.names = [parameter.name for parameter in parameters]
        self.priors = choose_priors(parameters, priors or {})
        """Each parameter's prior as a config states it."""
        self._constants = constant_values(self.parameters, list(self.priors.values()))
        self.fixed = ~np.isnan(self._constants)
        """Which parameters are constant."""
        self._densities = [self._density(index) for index in range(len(self))]
        self.centring = np.eye(len(self))
        """The priors are those of `centring @ theta`."""
        for index, (parameter, prior) in enumerate(zip(parameters, self.priors.values(), strict=True)):
            for name, weight in parameter.centre.items() if prior.centred else ():
                self.centring[index, self.names.index(name)] = weight
        self.rows = np.array([self._row(index) for index in range(len(self))], dtype=float)
        if self.rows[:, kernels.CENTRED].any():
            self.rows = np.hstack([self.rows, self.centring])
        self.low, self.high = self.rows[:, kernels.LOW], self.rows[:, kernels.HIGH]

    def __len__(self) -> int:
        return len(self.names)

    def _density(self, index: int) -> Prior:
        """The prior of what theta holds, which for a correlation is a partial one."""
        prior = self.priors[self.names[index]]
        if prior.is_constant:
            return Prior("constant", (float(self._constants[index]),))
        if prior.family == "lkj":
            prior = replace(prior, arguments=(prior.arguments[0] + self.parameters[index].lkj_excess,))
        return replace(prior, start=None)

    def _row(self, index: int) -> list[float]:
        parameter, prior = self.parameters[index], self._densities[index]
        after = self.names.index(parameter.after) if parameter.after else -1
        if prior.is_constant:
            return [*kernels.parameter_row(prior, parameter.low, parameter.high, -1), after, 0, 0, 0]
        low, high = max(parameter.low, prior.support[0]), min(parameter.high, prior.support[1])
        if low >= high:
            raise InputError(
                f"priors: {prior} puts no mass where {parameter.name} can lie, between {parameter.low:g} and "
                f"{parameter.high:g}. Choose a prior that does."
            )
        start = self.priors[parameter.name].start
        if start is not None and not low < start < high:
            raise InputError(
                f"priors: the start of {parameter.name}, {start:g}, must lie between {low:g} and {high:g}."
            )
        partner = self.names.index(parameter.times) if parameter.times and (low, high) == (0, math.inf) else -1
        centred = int(np.count_nonzero(self.centring[index])) > 1
        if centred and (low, high) != (-math.inf, math.inf):
            raise InputError(f"priors: {prior} for {parameter.name} has a bound. Centre a normal or student_t prior.")
        knee = parameter.knee if parameter.knee and (low, high) == (0, math.inf) else (0.0, 0.0)
        return [*kernels.parameter_row(prior, low, high, partner), after, centred, *knee]

    def constrain(self, position: Floats) -> tuple[Floats, float]:
        """Theta, and the log prior density of the position up to a constant, Jacobian included."""
        # A step of nothing, which spares a first run the compiling of one more kernel.
        theta, moved, steps = np.empty(len(position)), np.empty(len(position)), np.zeros((1, len(position)))
        return theta, kernels.take_step(self.rows, position, steps, 0, moved, theta)

    def take_step(self, position: Floats, steps: Floats, step: int, moved: Floats) -> tuple[Floats, float]:
        """Write `position + steps[step]` to `moved` and constrain it, for less than NumPy takes to add them."""
        theta = np.empty(len(position))
        return theta, kernels.take_step(self.rows, position, steps, step, moved, theta)

    def constrain_many(self, positions: Floats) -> tuple[Floats, Floats]:
        return kernels.constrain_many(self.rows, np.ascontiguousarray(positions))

    def log_priors(self, thetas: Floats) -> Floats:
        """Each parameter's own log prior at each row of theta, up to a constant; -inf outside its bounds."""
        return kernels.prior_terms(self.rows, np.ascontiguousarray(thetas))

    def log_prior(self, theta: Floats) -> float:
        """The log prior density of one theta, up to `log_normaliser`."""
        return float(kernels.prior_terms(self.rows, theta[np.newaxis]).sum())

    def as_stated(self, thetas: Floats) -> Floats:
        """For each row of theta, the values that the priors are stated for."""
        return thetas @ self.centring.T

    def unconstrain(self, theta: Floats) -> Floats:
        """The position of one theta, or of each row."""
        position = np.array(theta, dtype=float)
        for index, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            if self.fixed[index]:
                position[..., index] = 0.0
                continue
            value, partner = theta[..., index], int(self.rows[index, kernels.PARTNER])
            if (after := int(self.rows[index, kernels.AFTER])) >= 0:
                low = np.maximum(low, theta[..., after])
            if knee := self.rows[index, kernels.KNEE]:
                value = np.arcsinh(value / knee) / self.rows[index, kernels.KNEE_RATE]
            if knee or (after >= 0 and high == math.inf):
                position[..., index] = value - low + np.log(-np.expm1(low - value))
            elif after >= 0 or low > -math.inf:
                position[..., index] = np.log(value - low) - (np.log(high - value) if high < math.inf else 0)
            elif high < math.inf:
                position[..., index] = np.log(high - value)
            if partner >= 0:
                position[..., index] += np.log(theta[..., partner])
        return position

    def position_factor(self, position: Floats, covariance: Floats) -> Floats:
        """A square root of the covariance of positions near this one, to first order, given that of theta."""
        steps = _DIFFERENCE * np.maximum(np.abs(position), 1)
        slopes = (self.constrain_many(position + np.diag(steps))[0] - self.constrain(position)[0]).T / steps
        free = np.ix_(~self.fixed, ~self.fixed)
        factor = np.eye(len(self))
        factor[free] = np.linalg.solve(slopes[free], np.linalg.cholesky(covariance[free]))
        return factor

    @property
    def stated_start(self) -> Floats:
        """The `start` of each prior that has one, and each constant's value. NaN for the other parameters."""
        starts = [math.nan if prior.start is None else prior.start for prior in self.priors.values()]
        return np.where(self.fixed, self._constants, starts)

    def steered(self, theta: Floats) -> Floats:
        """A model's guess, with the user's starts in their places, unless the two together are out of order."""
        stated = self.stated_start
        mixed = np.where(np.isnan(stated), theta, stated)
        return mixed if (np.diff(mixed[self._ordered]) > 0).all() else self.start()

    def start(self) -> Floats:
        """The user's guesses, or else the model's, as a theta that the priors allow."""
        theta, stated, ordered = np.empty(len(self)), self.stated_start, self._ordered
        for index, (parameter, low, high) in enumerate(zip(self.parameters, self.low, self.high, strict=True)):
            if self.fixed[index]:
                theta[index] = stated[index]
                continue
            guess = parameter.start if math.isnan(stated[index]) else stated[index]
            if index in ordered:
                high = min([high, *(stated[later] for later in ordered if later > index and self.fixed[later])])
            if parameter.after:
                low = max(low, theta[self.names.index(parameter.after)])
            if guess is None and (distribution := self._distribution(index)) is not None:
                guess = float(distribution.ppf(distribution.cdf([low, high]).mean()))
            margin = 0.05 * (high - low) if high - low < math.inf else 1.0
            if guess is None or math.isnan(guess):
                guess = 0.0
            theta[index] = low + margin if guess <= low else high - margin if guess >= high else guess
        return theta

    def _distribution(self, index: int) -> Any:
        return self._densities[index].distribution(self.low[index], self.high[index])

    def spread(self, index: int) -> float:
        """The sd of a normal with the quartiles of one parameter's prior, which must be proper."""
        return float(np.ptp(self._quantiles(index, np.array([0.25, 0.75])))) / 1.349

    def bulk(self, index: int) -> tuple[float, float]:
        """The interval that holds nearly all of one parameter's prior. For an improper prior, its bounds."""
        if self.names[index] in self.improper():
            return self.low[index], self.high[index]
        low, high = self._quantiles(index, np.array([_TAIL, 1 - _TAIL]))
        return low, high

    def improper(self) -> list[str]:
        return [name for name, row in zip(self.names, self.rows, strict=True) if kernels.log_mass(row) == math.inf]

    def _quantiles(self, index: int, levels: Floats) -> Floats:
        if self.fixed[index]:
            return np.full(len(levels), self._constants[index])
        distribution = self._distribution(index)
        first, last = distribution.cdf([self.low[index], self.high[index]])
        return distribution.ppf(first + (last - first) * levels)

    @property
    def _ordered(self) -> list[int]:
        """The parameters that must increase. A model has one such run at most."""
        later = [index for index, parameter in enumerate(self.parameters) if parameter.after]
        return [int(self.rows[later[0], kernels.AFTER]), *later] if later else []

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        """Rows of theta from the prior, which must be proper."""
        ordered, kept = self._ordered, np.empty((0, len(self)))
        for _ in range(_MOST_ORDERED_TRIES):
            values = np.column_stack([self._quantiles(index, generator.random(count)) for index in range(len(self))])
            if len({self._densities[index] for index in ordered}) == 1:
                values[:, ordered] = np.sort(values[:, ordered])
            thetas = np.where(self.fixed, self._constants, np.linalg.solve(self.centring, values.T).T)
            kept = np.concatenate([kept, thetas[(np.diff(thetas[:, ordered]) > 0).all(axis=1)]])
            if len(kept) >= count:
                return kept[:count]
        raise InputError("priors: those of the thresholds almost never put them in order. Give them one prior.")

    def draw_positions(self, generator: np.random.Generator, count: int) -> Floats:
        """Rows of positions from the density that `constrain` gives, which must be proper."""
        positions = self.unconstrain(self.draw(generator, count))
        positions[:, self.fixed] = generator.standard_normal((count, self.fixed.sum()))
        return positions

    def log_normaliser(self, theta: Floats) -> float:
        """What makes `constrain`'s density integrate to one."""
        return -sum(map(kernels.log_mass, self.rows)) - self._log_chance_of_order()

    def _log_chance_of_order(self) -> float:
        ordered = self._ordered
        if len({self._densities[index] for index in ordered}) <= 1:
            return -math.lgamma(len(ordered) + 1)
        levels = (np.arange(_ORDER_GRID) + 0.5) / _ORDER_GRID
        points, masses = np.array([-math.inf]), np.ones(1)
        for index in ordered:
            later, below = self._quantiles(index, levels), np.concatenate([[0], masses.cumsum()])
            under, not_over = points.searchsorted(later, "left"), points.searchsorted(later, "right")
            points, masses = later, (below[under] + below[not_over]) / 2 / _ORDER_GRID
        return math.log(max(masses.sum(), 1e-300))
