"""`kind: state_space`: its config keys, its priors and its simulator."""

import math
from dataclasses import replace
from functools import partial
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.families.binding import bind
from bpm_cli.families.registry import FamilyField
from bpm_cli.files.series import TimeKey, timeline
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.formula import parse_formula
from bpm_cli.models.base import Inputs, Model, Simulated, Simulation
from bpm_cli.models.regression.declaration import Guess, declare_regression, observation_name
from bpm_cli.models.regression.keys import RegressionKeys
from bpm_cli.models.regression.simulator import RowSimulator
from bpm_cli.models.state_space.model import Method, StateSpaceModel
from bpm_cli.models.state_space.returns import note_levels, sigma_that_zeros_allow
from bpm_cli.models.state_space.series import Series
from bpm_cli.models.state_space.space import SeriesSpace
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.coefficients import centre_columns
from bpm_cli.spec.fields import Count, Word
from bpm_cli.terms.state import State, stationary_path

_FEWEST_OBSERVATIONS = 3
_TRUTHS = {"poisson": (1.0, 0.5, math.sqrt(1.5)), "volatility": (-1.0, 0.97, 0.2)}
_OTHER_TRUTH = 1.0, 0.9, 0.3
"""The intercept, phi and sigma of simulated data. Those for Poisson counts are the paper's."""
_FIRST_PHI = 0.6
_FIRST_VOLATILITY_PHI = 0.9
"""Guesses at phi. The volatility of returns lasts far longer than most states."""
_NOISE_SHARE = 0.6
"""A first guess at a residual sd, as a share of the spread about the rough regression."""
_LEAST_SPREAD = 0.05
"""In units of the predictor."""


class SeriesSimulation(Simulation):
    T: Annotated[Count, Field(ge=_FEWEST_OBSERVATIONS, le=10**7)] = 1000
    """The number of time steps."""


class StateSpaceSpec(RegressionKeys):
    """A series whose predictor carries a latent AR(1) state."""

    simulation: ClassVar[type[Simulation]] = SeriesSimulation
    formula: str = "y ~ 1"
    """The response, any covariates and any `offset(...)`."""
    time: TimeKey = None
    """A column of dates or step numbers, or `false` for one step a row. Default: the one that is plainly the time."""
    family: FamilyField = Field(default="gaussian", validate_default=True)  # type: ignore[assignment]
    """Any family of a regression, or `volatility`: centred normal values with the predictor as log variance."""
    estimator: Annotated[Literal["importance", "particle_filter"], Word] = "importance"
    """Importance sampling of whole paths, or a bootstrap filter with sorted resampling."""
    importance: Annotated[Literal["fitted", "laplace"], Word] = "fitted"
    """The importance density. `laplace` is the paper's; `fitted` is skewed, and far less noisy."""

    @model_validator(mode="after")
    def _check_estimator(self) -> Self:
        if self.estimator == "particle_filter" and self.importance != "fitted":
            raise ValueError(
                "gives an importance density to estimator: particle_filter, which has none. Remove "
                "model.importance, or set it to its default, fitted"
            )
        return self

    def build(self, inputs: Inputs) -> Model:
        formula = parse_formula(self.formula, False, self.options)
        responses = [
            name for key in (formula.response, *formula.modifiers.values()) for name in formula.variables[key].reads
        ]
        line = timeline(inputs.table, self.time, besides=responses, discrete=True)
        table, largest_sigma = line.table, math.inf
        design = self.read(self.formula, self.family, table, keep_missing=True)[0]
        likelihood = bind(self.family, design, table)
        if (observed := int(np.isfinite(design.response).sum())) < _FEWEST_OBSERVATIONS:
            raise InputError(
                f"{table.source} has {observed} usable values of '{design.response_name}', and a state space "
                f"model needs at least {_FEWEST_OBSERVATIONS}."
            )
        if likelihood.censored and self.estimator == "particle_filter":
            raise InputError("model.estimator: particle_filter takes no censored rows. Use importance.")
        if self.family.name == "volatility":
            note_levels(design, table)
            largest_sigma = sigma_that_zeros_allow(design, table)
        series = Series.of(design, likelihood, line.steps)
        phi = _FIRST_VOLATILITY_PHI if self.family.name == "volatility" else _FIRST_PHI
        guess, root = _rough_regression(series, design)
        state = partial(State, line=line, phi=phi, largest_sigma=largest_sigma)
        checks_noise = inputs.conventions.checks_noise_in_every_kind
        design = replace(design, rows=line.order)
        regression = declare_regression(design, likelihood, [state], guess, inputs, checks_noise)
        covariance = _rough_covariance(regression.space, root, phi, int(series.observed.sum()))
        regression = replace(regression, space=_space(regression.space, series, inputs))
        method: Method = "particle_filter" if self.estimator == "particle_filter" else self.importance
        model = StateSpaceModel(regression, series, method, line, covariance)
        model.chosen = line.chosen
        return model

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        assert isinstance(settings, SeriesSimulation)
        simulator = RowSimulator(
            self, self.formula, self.family, settings.T, generator, lambda count: generator.uniform(0.5, 1.5, count)
        )
        level, phi, sigma = _TRUTHS.get(self.family.name, _OTHER_TRUTH)
        terms = {name: level if name == "Intercept" else 0.3 for name in simulator.design.fixed_names}
        truth = simulator.truth(
            settings, terms | {"phi": phi, "sigma": sigma}, partial(observation_name, self.family.dispersion)
        )
        if not (abs(truth["phi"]) < 1 and truth["sigma"] > 0):
            raise InputError("data.simulate.parameters: phi must lie in (-1, 1), and sigma above 0.")
        return simulator.data(truth, stationary_path(truth["phi"], truth["sigma"], settings.T, generator))


def _space(plain: ParameterSpace, series: Series, inputs: Inputs) -> ParameterSpace:
    if plain.fixed[: series.term_count + 1].any() or not inputs.conventions.rescales_series:
        return plain
    noise = series.noise(plain.start()[series.term_count + 2 :])
    return SeriesSpace(plain.parameters, inputs.priors, series.terms[:-1].T, noise)


def _rough_regression(series: Series, design: Design) -> tuple[Guess, Floats]:
    """Least squares on the rough predictor, and a root of its coefficients' covariance were the steps independent.

    A `SeriesSpace` is scaled by these guesses, so they are part of a checkpoint's format.
    """
    likelihood = series.likelihood
    covariates = series.terms[:-1, series.observed].T
    centring = centre_columns(covariates, design.fixed_columns, likelihood.family.thresholds)
    covariates = centring.apply(covariates)
    target = (series.rough_predictor() - series.terms[-1])[series.observed]
    inverse = np.linalg.pinv(covariates / centring.sizes) / centring.sizes[:, np.newaxis]
    spread = max(float(np.std(target - covariates @ inverse.dot(target))), _LEAST_SPREAD * likelihood.unit)
    guess = Guess(centring, inverse @ target, spread, _NOISE_SHARE * spread)
    return guess, spread * np.linalg.cholesky(inverse @ inverse.T)


def _rough_covariance(space: ParameterSpace, coefficient_root: Floats, phi: float, observed: int) -> Floats:
    count = len(coefficient_root)
    sds = [1 - phi**2] + [2 * (each.start or 1.0) if each.low == 0 else 2.0 for each in space.parameters[count + 1 :]]
    root = np.diag(np.r_[np.ones(count), np.array(sds) / math.sqrt(observed)])
    root[:count, :count] = math.sqrt((1 + phi) / (1 - phi)) * coefficient_root
    root = np.linalg.solve(space.centring, root)  # The guesses are of what the default priors are stated for.
    return root @ root.T
