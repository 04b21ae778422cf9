"""The config's `model` section for `kind: subsampling`."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bpm_cli.errors import InputError
from bpm_cli.families.binding import bind
from bpm_cli.families.registry import FamilyField
from bpm_cli.files.series import TimeKey, timeline
from bpm_cli.files.time_columns import only_numeric_column
from bpm_cli.models.base import Inputs, Model, Simulated, Simulation
from bpm_cli.models.regression.keys import RegressionKeys
from bpm_cli.models.regression.simulator import RowSimulator
from bpm_cli.models.subsampling.autoregression import (
    FEWEST_PAIRS,
    PAPER_VALUES,
    Autoregression,
    read_series,
    simulate_series,
)
from bpm_cli.models.subsampling.control_variates import can_cluster
from bpm_cli.models.subsampling.regression import TallRegression, tall_regression
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.fields import Count, Positive, Word, to_word

_KEYS = {
    "ar1_t": ("column", "time", "df", "form"),
    "glm": ("formula", "family", *RegressionKeys.model_fields.keys() - {"kind"}),
}
_MOST_DEFAULT_CLUSTERS = 2000


class RowSimulation(Simulation):
    T: Annotated[Count, Field(gt=FEWEST_PAIRS, le=10**8)] = 100_000
    """The number of rows."""


class SubsamplingSpec(RegressionKeys):
    """A likelihood that could be computed, but has too many rows to compute at every iteration."""

    simulation: ClassVar[type[Simulation]] = RowSimulation
    likelihood: Annotated[Literal["ar1_t", "glm"], Word] = "ar1_t"
    """An AR(1) series with Student-t errors, or a regression. Default: `glm` if there is a formula."""
    column: str | None = None
    """For `ar1_t`: the series. Default: the only column of numbers."""
    time: TimeKey = None
    """For `ar1_t`: a column of dates or step numbers, or `false`. Default: the column that is plainly the time."""
    df: Positive | None = None
    """For `ar1_t`: the errors' known degrees of freedom. Default: 5."""
    form: Annotated[Literal["intercept", "mean"] | None, Word] = None
    """For `ar1_t`: the parameters are beta0 and beta1 (`intercept`, the default), or mu and rho (`mean`)."""
    formula: str | None = None
    """For `glm`: the response, the terms and any `offset(...)`."""
    family: FamilyField | None = None
    """For `glm`: any family of a mixed model, such as `bernoulli` for a logistic regression."""
    control_variates: Annotated[Literal["parameter", "data"], Word] = "parameter"
    """Expand each row's log density about the posterior mode, or about the centroid of its cluster."""
    clusters: Annotated[Count, Field(le=10**6)] | None = None
    """For `control_variates: data`. Default: twice the square root of the number of rows, at most 2,000."""
    estimator: Annotated[Literal["corrected", "block_poisson"], Word] = "corrected"
    """The paper's slightly biased estimator, or the exact one, whose draws carry signs."""

    @model_validator(mode="before")
    @classmethod
    def _fill_defaults(cls, section: Any) -> Any:
        given = {key: value for key, value in section.items() if value is not None}
        likelihood = to_word(given.get("likelihood", "glm" if "formula" in given else "ar1_t"))
        defaults = {"df": 5.0, "form": "intercept"} if likelihood == "ar1_t" else {}
        return {"likelihood": likelihood, **defaults, **given}

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        for likelihood, keys in _KEYS.items():
            for key in keys:
                if likelihood != self.likelihood and getattr(self, key) is not None:
                    raise ValueError(
                        f"gives {key}, which belongs to likelihood: {likelihood}, not {self.likelihood}. "
                        f"Remove it, or change the likelihood"
                    )
        if self.likelihood == "glm" and (self.formula is None or self.family is None):
            raise ValueError(
                "needs a formula and a family for likelihood: glm, such as `y ~ x1 + x2` with bernoulli "
                "(logistic regression) or poisson"
            )
        if self.family and self.family.series_only:
            raise ValueError(f"has family {self.family}, which is for series. Use kind: state_space")
        return self

    def build(self, inputs: Inputs) -> Model:
        if self.formula and self.family:
            design = self.read(self.formula, self.family, inputs.table)[0]
            regression, likelihood = tall_regression(design, bind(self.family, design, inputs.table), inputs)
            if self.control_variates == "data" and not can_cluster(likelihood):
                raise InputError(
                    "model.control_variates: data needs rows that can be clustered whatever their response, as in a "
                    "plain logistic or Poisson regression. Use parameter."
                )
            name = f"{likelihood.response.title} regression"
            tall = TallRegression(regression.space, likelihood, name, **self._estimation(len(likelihood), inputs))
            tall.regression = regression
            tall.dropped = np.flatnonzero(np.bincount(design.rows) == 0)
            return tall
        assert self.df and self.form
        column = self.column or only_numeric_column(inputs.table)
        line = timeline(inputs.table, self.time, besides=[column])
        likelihood, parameters = read_series(line, column, self.df, self.form)
        space, name = ParameterSpace(parameters, inputs.priors), f"AR(1) with Student-t({self.df:g}) errors"
        model = Autoregression(space, likelihood, name, **self._estimation(len(likelihood), inputs))
        model.column, model.chosen = column, line.chosen
        return model

    def _estimation(self, row_count: int, inputs: Inputs) -> dict[str, Any]:
        cluster_count = None
        if self.control_variates == "data":
            cluster_count = min(
                self.clusters or min(round(2 * math.sqrt(row_count)), _MOST_DEFAULT_CLUSTERS), row_count
            )
        elif self.clusters is not None:
            inputs.table.note("model.clusters is not used, because model.control_variates is `parameter`.")
        return {"exact": self.estimator == "block_poisson", "cluster_count": cluster_count}

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        import pandas as pd

        assert isinstance(settings, RowSimulation)
        if self.formula and self.family:
            simulator = RowSimulator(self, self.formula, self.family, settings.T, generator)
            names = simulator.design.fixed_names
            terms = {name: round((-1) ** (index + 1) / math.sqrt(len(names)), 2) for index, name in enumerate(names)}
            return simulator.data(
                simulator.truth(settings, terms | ({"Intercept": -1.0} if "Intercept" in names else {}))
            )
        assert self.df and self.form
        if self.time:
            raise InputError("data.simulate: simulated rows are already in order. Remove model.time.")
        truth = settings.truth(PAPER_VALUES[self.form])
        values = simulate_series(truth, self.form, self.df, settings.T, generator)
        return Simulated(pd.DataFrame({self.column or "y": values}), truth)
