"""`kind: state_space`: its config keys, its priors and its simulator."""

import math
from dataclasses import replace
from functools import partial
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.families.registry import FamilyField
from bpm_cli.files.series import TimeKey, timeline
from bpm_cli.formulas.design import Design
from bpm_cli.formulas.formula import parse_formula
from bpm_cli.models.base import Inputs, Model, Simulated, Simulation
from bpm_cli.models.regression.keys import ResponseKeys, Simulator, regression_parameters
from bpm_cli.models.state_space.model import Method, StateSpaceModel
from bpm_cli.models.state_space.returns import note_levels, sigma_that_zeros_allow
from bpm_cli.models.state_space.series import Series
from bpm_cli.models.state_space.space import SeriesSpace
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.coefficients import WIDTH, centre_columns
from bpm_cli.spec.fields import Count, Word
from bpm_cli.spec.parameter import Parameter

_FEWEST_OBSERVATIONS = 3
_TRUTHS = {"poisson": (1.0, 0.5, math.sqrt(1.5)), "volatility": (-1.0, 0.97, 0.2)}
_OTHER_TRUTH = 1.0, 0.9, 0.3
"""The intercept, phi and sigma of simulated data. Those for Poisson counts are the paper's."""


class SeriesSimulation(Simulation):
    T: Annotated[Count, Field(ge=_FEWEST_OBSERVATIONS, le=10**7)] = 1000
    """The number of time steps."""


class StateSpaceSpec(ResponseKeys):
    """A series whose predictor carries a latent AR(1) state."""

    simulation: ClassVar[type[Simulation]] = SeriesSimulation
    formula: str = "y ~ 1"
    """The response, any covariates and any `offset(...)`."""
    time: TimeKey = None
    """A column of dates or step numbers, or `false` for one step a row. Default: the one that is plainly the time."""
    family: FamilyField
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
        design, likelihood = self.read(self.formula, self.family, table, keep_missing=True)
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
        parameters, covariance = _parameters(series, design, largest_sigma)
        method: Method = "particle_filter" if self.estimator == "particle_filter" else self.importance
        model = StateSpaceModel(_space(parameters, series, inputs), series, method, design, line, covariance)
        model.chosen = line.chosen
        return model

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        assert isinstance(settings, SeriesSimulation)
        simulator = Simulator(
            self, self.formula, self.family, settings.T, generator, lambda count: generator.uniform(0.5, 1.5, count)
        )
        level, phi, sigma = _TRUTHS.get(self.family.name, _OTHER_TRUTH)
        terms = {name: level if name == "Intercept" else 0.3 for name in simulator.design.fixed_names}
        truth = simulator.truth(
            settings, terms | {"phi": phi, "sigma": sigma}, partial(_auxiliary_name, self.family.dispersion)
        )
        if not (abs(truth["phi"]) < 1 and truth["sigma"] > 0):
            raise InputError("data.simulate.parameters: phi must lie in (-1, 1), and sigma above 0.")
        states = truth["sigma"] * generator.normal(size=settings.T)
        states[0] /= math.sqrt(1 - truth["phi"] ** 2)
        for step in range(1, settings.T):
            states[step] += truth["phi"] * states[step - 1]
        return simulator.data(truth, states)


def _space(parameters: list[Parameter], series: Series, inputs: Inputs) -> ParameterSpace:
    plain = ParameterSpace(parameters, inputs.priors)
    if plain.fixed[: series.term_count + 1].any() or not inputs.conventions.rescales_series:
        return plain
    noise = series.noise(plain.start()[series.term_count + 2 :])
    return SeriesSpace(parameters, inputs.priors, series.terms[:-1].T, noise)


def _auxiliary_name(dispersion: str | None, name: str) -> str:
    """`phi` and `sigma` are the state's, so a family's are `obs_phi` and `obs_sigma`, with any terms after."""
    return f"obs_{name}" if dispersion in ("phi", "sigma") and name.startswith(dispersion) else name


def _parameters(series: Series, design: Design, largest_sigma: float) -> tuple[list[Parameter], Floats]:
    """The parameters, with guesses from a regression of the rough predictor, and their rough covariance."""
    likelihood, family, count = series.likelihood, series.likelihood.family, series.term_count
    covariates, target = series.terms[:-1, series.observed].T, series.rough_predictor() - series.terms[-1]
    centring = centre_columns(covariates, design.fixed_columns, family.thresholds)
    covariates, target = centring.apply(covariates), target[series.observed]
    inverse = np.linalg.pinv(covariates / centring.sizes) / centring.sizes[:, np.newaxis]
    spread = max(float(np.std(target - covariates @ inverse.dot(target))), 0.05 * likelihood.unit)
    phi = 0.9 if family.name == "volatility" else 0.6
    sigma = spread * math.sqrt(1 - phi**2)
    coefficients, auxiliary = regression_parameters(design.fixed_names, centring, likelihood, inverse @ target)
    named = partial(_auxiliary_name, family.dispersion)
    for index, each in enumerate(auxiliary):
        start = 0.6 * spread if each.name == "sigma" and family.link == "identity" else each.start
        auxiliary[index] = replace(
            each,
            name=named(each.name),
            centre={named(key): w for key, w in each.centre.items()} if each.group is None else each.centre,
            start=start,
        )
    others = [
        Parameter("phi", "uniform(-1, 1)", low=-1, high=1, start=phi),
        Parameter("sigma", f"half_normal({WIDTH * likelihood.unit:.3g})", 0, largest_sigma, "sd", start=sigma),
        *auxiliary,
    ]
    sds = np.array([1 - phi**2] + [2 * (each.start or 1.0) if each.low == 0 else 2.0 for each in others[1:]])
    root = np.diag(np.r_[np.ones(count), sds / math.sqrt(len(target))])
    root[:count, :count] = spread * math.sqrt((1 + phi) / (1 - phi)) * np.linalg.cholesky(inverse @ inverse.T)
    space = ParameterSpace([*coefficients, *others])
    root = np.linalg.solve(space.centring, root)  # The guesses are of what the default priors are stated for.
    return space.parameters, root @ root.T
