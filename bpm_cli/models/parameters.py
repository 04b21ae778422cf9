"""A model's parameters: their priors, and the unconstrained scale that chains move on.

`theta` is always on the user's scale, and `position` always on the unconstrained one.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError, suggestion
from bpm_cli.models import parameter_kernels as kernels
from bpm_cli.spec.priors import Prior, parse_prior


@dataclass(frozen=True)
class Parameter:
    name: str
    prior: Prior | str
    """The default, which a config's `priors` may replace."""
    low: float = -math.inf
    high: float = math.inf
    """The bounds that the model itself needs. A prior is truncated to them, and may narrow them."""
    group: str | None = None
    """The class that `priors` may name instead: `coefficients`, `sd` or `cor`."""
    start: float | None = None
    """A guess at theta, from which the mode is sought. Default: the middle of the prior."""
    times: str | None = None
    """An earlier, positive parameter. Chains then move on the log of the product, to straighten a ridge."""
    lkj_excess: float = 0.0
    """For a partial correlation, what is added to the eta of the matrix's LKJ prior to give its own."""


class ParameterSpace:
    def __init__(self, parameters: Sequence[Parameter], priors: Mapping[str, Prior] | None = None) -> None:
        self.parameters = list(parameters)
        self.names = [parameter.name for parameter in parameters]
        self.priors = _choose_priors(parameters, priors or {})
        """Each parameter's prior as a config states it."""
        self._densities = [
            Prior("lkj", (prior.arguments[0] + parameter.lkj_excess,)) if prior.family == "lkj" else prior
            for parameter, prior in zip(parameters, self.priors.values(), strict=True)
        ]
        self.rows = np.array([self._row(index) for index in range(len(self))], dtype=float)
        self.low, self.high = self.rows[:, kernels.LOW], self.rows[:, kernels.HIGH]

    def __len__(self) -> int:
        return len(self.names)

    def _row(self, index: int) -> list[float]:
        parameter, prior = self.parameters[index], self._densities[index]
        low, high = max(parameter.low, prior.support[0]), min(parameter.high, prior.support[1])
        if low >= high:
            raise InputError(
                f"priors: {prior} puts no mass where {parameter.name} can lie, between {parameter.low:g} and "
                f"{parameter.high:g}. Choose a prior that does."
            )
        partner = self.names.index(parameter.times) if parameter.times and (low, high) == (0, math.inf) else -1
        return kernels.parameter_row(prior, low, high, partner)

    def constrain(self, position: Floats) -> tuple[Floats, float]:
        """Theta, and the log prior density of the position up to a constant, Jacobian included."""
        theta = np.empty(len(position))
        return theta, kernels.constrain(self.rows, position, theta)

    def take_step(self, position: Floats, steps: Floats, step: int, moved: Floats) -> tuple[Floats, float]:
        """Write `position + steps[step]` to `moved` and constrain it, for less than NumPy takes to add them."""
        theta = np.empty(len(position))
        return theta, kernels.take_step(self.rows, position, steps, step, moved, theta)

    def constrain_many(self, positions: Floats) -> tuple[Floats, Floats]:
        return kernels.constrain_many(self.rows, np.ascontiguousarray(positions))

    def unconstrain(self, theta: Floats) -> Floats:
        """The position of one theta, or of each row."""
        position = np.array(theta, dtype=float)
        for index, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            value, partner = theta[..., index], int(self.rows[index, kernels.PARTNER])
            if low > -math.inf:
                position[..., index] = np.log(value - low) - (np.log(high - value) if high < math.inf else 0)
            elif high < math.inf:
                position[..., index] = np.log(high - value)
            if partner >= 0:
                position[..., index] += np.log(theta[..., partner])
        return position

    def start(self) -> Floats:
        """The parameters' guesses, as a theta that the priors allow."""
        theta = np.empty(len(self))
        for index, (parameter, low, high) in enumerate(zip(self.parameters, self.low, self.high, strict=True)):
            guess = parameter.start
            if guess is None and (distribution := self._distribution(index)) is not None:
                guess = float(distribution.ppf(distribution.cdf([low, high]).mean()))
            margin = 0.05 * (high - low) if high - low < math.inf else 1.0
            if guess is None or math.isnan(guess):
                guess = 0.0
            theta[index] = low + margin if guess <= low else high - margin if guess >= high else guess
        return theta

    def _distribution(self, index: int) -> Any:
        return self._densities[index].distribution(self.low[index], self.high[index])

    def improper(self) -> list[str]:
        return [name for index, name in enumerate(self.names) if self._distribution(index) is None]

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        """Rows of theta from the prior, which must be proper."""
        columns = []
        for index in range(len(self)):
            distribution = self._distribution(index)
            first, last = distribution.cdf([self.low[index], self.high[index]])
            columns.append(distribution.ppf(generator.uniform(first, last, count)))
        return np.column_stack(columns)

    def log_normaliser(self, theta: Floats) -> float:
        """What makes `constrain`'s density integrate to one, found at any theta of positive density."""
        total = 0.0
        for index, value in enumerate(theta):
            distribution = self._distribution(index)
            mass = np.diff(distribution.cdf([self.low[index], self.high[index]]))[0]
            form, first, second, third = self.rows[index, kernels.FORM : kernels.PARTNER]
            unnormalised = kernels.log_prior_kernel(form, first, second, third, value)
            total += distribution.logpdf(value) - math.log(mass) - unnormalised
        return float(total)


def _choose_priors(parameters: Sequence[Parameter], given: Mapping[str, Prior]) -> dict[str, Prior]:
    names = [parameter.name for parameter in parameters]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"The model has two parameters named '{name}'. Rename the column or term.")
    known = [*names, "coefficients", "sd", "cor"]
    for key in given:
        if key not in known:
            raise InputError(f"priors: the model has no parameter or class '{key}'. {suggestion(key, known)}")
    chosen = {}
    for parameter in parameters:
        prior = given.get(parameter.name) or given.get(parameter.group or "") or parse_prior(parameter.prior)
        if prior.family == "lkj" and parameter.group != "cor":
            raise InputError(f"priors: lkj is for correlations, and {parameter.name} is not one.")
        chosen[parameter.name] = prior
    return chosen
