"""`kind: state_space`: its config keys, the checks on its data, its priors and its simulator."""

import math
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.series import TimeKey, timeline
from bpm_cli.files.table import Table, counted
from bpm_cli.formulas.design import Design, build_design
from bpm_cli.formulas.formula import parse_formula
from bpm_cli.models.base import Inputs, Model, ModelSpec, Simulated, Simulation
from bpm_cli.models.parameters import ParameterSpace
from bpm_cli.models.state_space.model import Method, StateSpaceModel
from bpm_cli.models.state_space.series import Family, Series
from bpm_cli.spec.fields import Count, Word
from bpm_cli.spec.parameter import Parameter

_FEWEST_OBSERVATIONS = 3
_LARGEST_COUNT = 1e10
_TRUTHS = {
    "poisson": {"Intercept": 1.0, "phi": 0.5, "sigma": math.sqrt(1.5)},
    "negative_binomial": {"Intercept": 1.0, "phi": 0.9, "sigma": 0.3, "shape": 5.0},
    "volatility": {"Intercept": -1.0, "phi": 0.97, "sigma": 0.2},
}


class SeriesSimulation(Simulation):
    T: Annotated[Count, Field(ge=_FEWEST_OBSERVATIONS, le=10**7)] = 1000
    """The number of time steps."""


class StateSpaceSpec(ModelSpec):
    """A series whose predictor carries a latent AR(1) state."""

    simulation: ClassVar[type[Simulation]] = SeriesSimulation
    formula: str = "y ~ 1"
    """The response, any covariates and any `offset(...)`."""
    time: TimeKey = None
    """A column of dates or step numbers, or `false` for one step a row. Default: the one that is plainly the time."""
    family: Annotated[Family, Word]
    """Counts with a log link, or `volatility`: centred normal values with the predictor as log variance."""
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
        formula = parse_formula(self.formula, grouped=False)
        response = formula.variables[formula.response].reads
        line = timeline(inputs.table, self.time, besides=response, discrete=True, stored_format=inputs.stored_format)
        table = line.table
        design = build_design(self.formula, table, keep_missing=True)
        if (observed := int(np.isfinite(design.response).sum())) < _FEWEST_OBSERVATIONS:
            raise InputError(
                f"{table.source} has {observed} usable values of '{design.response_name}', and a state space "
                f"model needs at least {_FEWEST_OBSERVATIONS}."
            )
        largest_sigma = math.inf
        if self.family == "volatility":
            _check_returns(design, table)
            largest_sigma = _sigma_that_zeros_allow(design, table)
        else:
            _check_counts(design, table)
        series = Series(
            self.family, line.spread(design.response), *(line.spread(part, 0) for part in (design.fixed, design.offset))
        )
        parameters, covariance = _parameters(series, design.fixed_names, largest_sigma)
        method: Method = "particle_filter" if self.estimator == "particle_filter" else self.importance
        places = [table.where(row) for row in np.searchsorted(line.steps, np.arange(len(series)))]
        space = ParameterSpace(parameters, inputs.priors)
        model = StateSpaceModel(space, series, method, design.response_name, places)
        model.start_covariance = covariance
        model.chosen = line.chosen
        return model

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        """Covariates are standard normal, and columns inside an offset are uniform on (0.5, 1.5)."""
        assert isinstance(settings, SeriesSimulation)
        formula, length = parse_formula(self.formula, grouped=False), settings.T
        if formula.variables[formula.response].function:
            raise InputError("data.simulate: the formula's response must be a plain name, such as y.")
        response = next(iter(formula.variables[formula.response].reads))
        columns = {response: np.zeros(length)}
        for key, variable in formula.variables.items():
            for name in (name for name in variable.reads if name not in columns):
                positive = key in formula.offsets
                columns[name] = generator.uniform(0.5, 1.5, length) if positive else generator.normal(size=length)
        design = build_design(self.formula, Table.from_frame(pd.DataFrame(columns), "the simulated data"))
        defaults = dict(_TRUTHS[self.family])
        terms = {name: defaults.get(name, 0.3) for name in design.fixed_names}
        del defaults["Intercept"]
        truth = settings.truth(terms | defaults)
        if not (abs(truth["phi"]) < 1 and truth["sigma"] > 0 and truth.get("shape", 1) > 0):
            raise InputError("data.simulate.parameters: phi must lie in (-1, 1), and sigma and shape above 0.")
        states = truth["sigma"] * generator.normal(size=length)
        states[0] /= math.sqrt(1 - truth["phi"] ** 2)
        for step in range(1, length):
            states[step] += truth["phi"] * states[step - 1]
        predictor = design.fixed @ np.array([truth[name] for name in terms]) + design.offset + states
        if (peak := predictor.max()) > (300 if self.family == "volatility" else math.log(_LARGEST_COUNT)):
            raise InputError(
                f"data.simulate.parameters: the predictor reaches {peak:.3g}, which gives values too large "
                "to hold. Lower the coefficients, phi or sigma."
            )
        if self.family == "volatility":
            columns[response] = np.exp(predictor / 2) * generator.normal(size=length)
        else:
            noise = generator.gamma(truth["shape"], 1 / truth["shape"], length) if "shape" in defaults else 1
            columns[response] = generator.poisson(np.exp(predictor) * noise)
        return Simulated(pd.DataFrame(columns), truth)


def _parameters(series: Series, names: list[str], largest_sigma: float) -> tuple[list[Parameter], Floats]:
    """The parameters, with guesses from a regression of the rough predictor, and their rough covariance."""
    covariates, target = series.covariates[series.observed], (series.rough_predictor() - series.offset)
    inverse = np.linalg.pinv(covariates / (norms := np.linalg.norm(covariates, axis=0))) / norms[:, np.newaxis]
    coefficients = inverse @ target[series.observed]
    spread = max(float(np.std(target[series.observed] - covariates @ coefficients)), 0.05)
    phi = 0.9 if series.family == "volatility" else 0.6
    sigma = spread * math.sqrt(1 - phi**2)
    parameters = [
        Parameter(name, "normal(0, 10)", group="coefficients", start=float(start))
        for name, start in zip(names, coefficients, strict=True)
    ]
    parameters += [
        Parameter("phi", "uniform(-1, 1)", low=-1, high=1, start=phi),
        Parameter("sigma", "half_normal(2.5)", low=0, high=largest_sigma, group="sd", start=sigma),
    ]
    sds = [1 - phi**2, 2 * sigma]
    if series.family == "negative_binomial":
        shape = 4 / spread**2
        parameters.append(Parameter("shape", "log_normal(1, 2)", low=0, start=shape))
        sds.append(4 * shape)
    covariance = np.diag(np.array([0.0] * len(names) + sds) ** 2 / len(covariates))
    covariance[: len(names), : len(names)] = spread**2 * (1 + phi) / (1 - phi) * inverse @ inverse.T
    return parameters, covariance


def _check_counts(design: Design, table: Table) -> None:
    counts, name = np.nan_to_num(design.response), design.response_name
    if (wrong := (counts < 0) | (counts != np.round(counts)) | (counts > _LARGEST_COUNT)).any():
        step = int(wrong.argmax())
        raise InputError(
            f"{table.where(design.rows[step])}: '{name}' is {counts[step]:.15g}, but a count is a whole "
            f"number from 0 to {_LARGEST_COUNT:,.0f}. Correct it, or for returns use family: volatility."
        )
    if not counts.any():
        raise InputError(f"'{name}' is always 0 in {table.source}, so there is no variation to model.")


def _check_returns(design: Design, table: Table) -> None:
    sizes, name = np.abs(np.nan_to_num(design.response)), design.response_name
    if (extreme := (sizes != 0) & ((sizes > 1e100) | (sizes < 1e-100))).any():
        step = int(extreme.argmax())
        raise InputError(
            f"{table.where(design.rows[step])}: '{name}' is {design.response[step]:g}. Correct or rescale it."
        )
    mean, sd = np.nanmean(design.response), np.nanstd(design.response)
    if len(sizes) >= 20 and abs(mean) > sd:
        table.note(
            f"'{name}' has mean {mean:.3g} and sd {sd:.3g}, but family: volatility takes the mean to be 0. "
            "If these are prices or levels, give their log returns instead."
        )


def _sigma_that_zeros_allow(design: Design, table: Table) -> float:
    """A zero's density grows without bound as the variance falls, so with zeros sigma needs a ceiling.

    A run of k zeros multiplies the likelihood by about exp(sigma^2 k (k + 1) (k + 2) / 96), and by that to
    the fourth power at an end of the series. The other values hold sigma back by only about T log(sigma). The
    ceiling stands in the valley between the real mode and that rise; with no such valley, data are refused.
    """
    steps = np.flatnonzero(np.isfinite(design.response))
    zeros = design.response[steps] == 0
    if not zeros.any():
        return math.inf
    starts, ends = np.flatnonzero(np.diff(zeros, prepend=False, append=False)).reshape(-1, 2).T
    lengths = (ends - starts).astype(float)
    at_an_end = (starts == 0) | (ends == len(zeros))
    pulls = lengths * (lengths + 1) * (lengths + 2) / 96 * np.where(at_an_end, 4, 1)
    worst = int(pulls.argmax())
    run = f"{table.where(design.rows[steps[starts[worst]]])}: '{design.response_name}' is exactly 0"
    run += f" for {lengths[worst]:,.0f} steps in a row" if lengths[worst] > 1 else ""
    run += f" ({counted(int(zeros.sum()), 'zero')} among {len(zeros):,} values)."
    fix = "If they mark holidays or stale prices, make them missing: empty the cells, or set data.missing."
    if pulls.sum() > max(len(zeros) / 50, 0.25):
        raise InputError(f"{run} The variance would fall to zero there, and sigma would have no posterior. {fix}")
    ceiling = math.sqrt(len(zeros) / (4 * pulls.sum()))
    if lengths[worst] >= 3 or ceiling < 10:
        table.note(f"{run} Zeros read as very low volatility and raise sigma, which is held below {ceiling:.2g}. {fix}")
    return ceiling
