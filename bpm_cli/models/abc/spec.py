"""The config's `model` section for `kind: abc`."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator, Field

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table, counted
from bpm_cli.files.time_columns import only_numeric_column
from bpm_cli.models.abc import stable
from bpm_cli.models.abc.model import StableModel
from bpm_cli.models.base import Inputs, Model, ModelSpec, Simulated, Simulation
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.source import Source
from bpm_cli.spec.fields import Count, Number, Positive, Word
from bpm_cli.spec.parameter import Parameter

_PAPER_VALUES = {"alpha": 1.7, "beta": 0.9, "gamma": 10.0, "delta": 10.0}
_PAPER_BOUND = 300.0
_FEWEST_VALUES = 10


def _check_epsilon(epsilon: float) -> float:
    if epsilon <= 0:
        raise ValueError(
            f"must be above 0, not {epsilon:g}: it is the kernel's variance, and simulated summaries never "
            "equal the observed ones exactly, so every proposal would be rejected"
        )
    return epsilon


class SampleSimulation(Simulation):
    n: Annotated[Count, Field(ge=_FEWEST_VALUES, le=10**7)] = 200
    """The number of values."""


class AbcSpec(ModelSpec):
    """Independent values from a distribution that can be simulated but has no density in closed form."""

    simulation: ClassVar[type[Simulation]] = SampleSimulation
    simulator: Annotated[Literal["alpha_stable"], Word] = "alpha_stable"
    """For a simulator of your own, use `kind: custom`."""
    column: str | None = None
    """The values. Default: the only column of numbers."""
    epsilon: Annotated[Number, AfterValidator(_check_epsilon)] = 0.25
    """The variance of the Gaussian kernel. Smaller is more accurate and mixes more slowly."""
    scaling: Annotated[Literal["pilot", "none"], Word] = "pilot"
    """Divide each summary by its spread in a pilot, or leave the summaries as they are, as the paper does."""
    reference_scale: Positive | None = None
    """What the third summary divides the interquartile range by. Default: half the observed one."""

    def build(self, inputs: Inputs) -> Model:
        table = inputs.table
        values = _sorted_values(table, self.column or only_numeric_column(table))
        lower, median, upper = np.quantile(values, [0.25, 0.5, 0.75]).tolist()
        scale = (upper - lower) / 2
        # The paper's bounds, unless the data's units need wider ones.
        bound = max(_PAPER_BOUND, float(f"{10 * (abs(median) + scale):.1g}"))
        parameters = [
            Parameter("alpha", "uniform(1.1, 2)", low=0, high=2, start=1.6),
            Parameter("beta", "uniform(-1, 1)", low=-1, high=1, start=0.0),
            Parameter("gamma", f"uniform(0, {bound})", low=0, start=scale),
            Parameter("delta", f"uniform({-bound}, {bound})", start=median),
        ]
        reference_scale = self.reference_scale or scale
        return StableModel(
            ParameterSpace(parameters, inputs.priors),
            stable.summarise(values[np.newaxis], reference_scale)[0],
            len(values),
            self.epsilon,
            reference_scale,
            scales=np.ones(4) if self.scaling == "none" else None,
        )

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        import pandas as pd

        assert isinstance(settings, SampleSimulation)
        truth = settings.truth(_PAPER_VALUES)
        if not (0 < truth["alpha"] <= 2 and abs(truth["beta"]) <= 1 and truth["gamma"] > 0):
            raise InputError(
                "data.simulate.parameters: an alpha-stable distribution needs alpha above 0 and at most 2, "
                "beta from -1 to 1, and gamma above 0."
            )
        u = Source(Layout.even(settings.n, 1, width=2, uniform=True)).draw(generator)
        values = np.empty(settings.n)
        stable.simulate(np.array(list(truth.values()), dtype=float), u, values)
        return Simulated(pd.DataFrame({self.column or "y": values}), truth)


def _sorted_values(table: Table, column: str) -> Floats:
    values = table.numbers(column)
    if len(gaps := np.flatnonzero(np.isnan(values))):
        table.note(
            f"Dropped {counted(len(gaps), 'row')} of {table.source} with no value in '{column}': {table.places(gaps)}."
        )
    values = np.sort(values[~np.isnan(values)])
    if len(values) < _FEWEST_VALUES:
        raise InputError(
            f"Column '{column}' of {table.source} has {counted(len(values), 'value')}. The summaries are "
            f"quantiles, which need at least {_FEWEST_VALUES}."
        )
    lower, upper = np.quantile(values, [0.25, 0.75])
    if lower == upper:
        where = "" if values[0] == values[-1] else " between its quartiles"
        raise InputError(
            f"Column '{column}' of {table.source} is constant at {lower:g}{where}. The summaries divide by "
            "the interquartile range, and an alpha-stable sample has no ties. Check model.column."
        )
    return values
