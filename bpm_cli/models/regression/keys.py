"""What every model with a formula and a family shares: its further keys, its default priors and its simulated data."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.families.base import Family
from bpm_cli.families.binding import bind
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design, build_design
from bpm_cli.formulas.formula import Formula, parse_formula
from bpm_cli.models.base import ModelSpec, Simulated, Simulation
from bpm_cli.spec.coefficients import Centring, coefficient_parameters
from bpm_cli.spec.parameter import Parameter

_SIMULATED = {"sigma": 0.5, "shape": 5.0, "phi": 5.0, "nu": 5.0, "zi": 0.2}
"""A family's own parameters in simulated data."""


class ResponseKeys(ModelSpec):
    """The keys that modify a formula's response."""

    trials: str | None = None
    """The column that holds each row's number of trials."""
    weights: str | None = None
    """A column that multiplies each row's log density. With a proportion and `binomial`, it is the trials."""
    offset: str | None = None
    """An expression that is added to the predictor, such as `log(expected)`."""
    zi: str | None = None
    """Terms for the log odds of a structural zero, such as `~ 1`."""
    dispersion: str | None = None
    """Terms for the log of the family's `sigma`, `shape` or `phi`."""
    levels: list[str] | None = None
    """The levels of an ordinal response that is plain text, in order."""

    @property
    def options(self) -> dict[str, Any]:
        """Those that `parse_formula` takes."""
        return {key: getattr(self, key) for key in ("trials", "weights", "offset", "zi", "dispersion")}

    def read(self, formula: str, family: Family, table: Table, **reading: Any) -> tuple[Design, Likelihood]:
        design = build_design(formula, table, levels=self.levels, **family.design_options, **self.options, **reading)
        return design, bind(family, design, table)


def regression_parameters(
    names: list[str], centring: Centring, likelihood: Likelihood, starts: Floats | None = None
) -> tuple[list[Parameter], list[Parameter]]:
    """The coefficients and the family's own. `starts` are guesses at the coefficients of the centred columns."""
    written = None if starts is None else centring.basis @ starts
    coefficients = coefficient_parameters(names, centring, likelihood.level, likelihood.unit, written)
    centre, auxiliary = dict(zip(names, centring.threshold_weights, strict=True)), list(likelihood.parameters)
    for index, each in enumerate(auxiliary):
        if each.group == "coefficients" and centre:  # A threshold.
            start = (each.start or 0.0) + (0.0 if starts is None else float(centring.means @ starts))
            auxiliary[index] = replace(each, prior=f"centred({each.prior})", centre=centre, start=start)
    return coefficients, auxiliary


class Simulator:
    """A formula's columns at random, and then its response.

    A column is standard normal, log-normal inside a log or a root, and has three levels as a factor.
    """

    def __init__(
        self,
        keys: ResponseKeys,
        formula: str,
        family: Family,
        row_count: int,
        generator: np.random.Generator,
        exposures: Callable[[int], Floats] | None = None,
    ) -> None:
        """`exposures` draws the columns inside an offset."""
        parsed, self._generator = parse_formula(formula, False, keys.options), generator
        response = parsed.variables[parsed.response]
        if response.function or parsed.modifiers.keys() - {"trials"}:
            raise InputError("data.simulate: the response must be a plain name, such as y, with at most its trials.")
        # Any response that the family can give will do for finding the parameters.
        values = np.array([1.0, 2.0, 3.0, 0.0, 0.3, 0.6] if not family.takes_trials else [0.0, 1.0])
        self._response, values = response.name, values[family.support.holds(values)][:3]
        self._columns: dict[str, Any] = {response.name: np.resize(values, row_count)}
        for name in dict.fromkeys(name for variable in parsed.variables.values() for name in variable.reads):
            if name not in self._columns:
                self._columns[name] = self._column(name, parsed, row_count, exposures)
        table = Table.from_frame(pd.DataFrame(self._columns, copy=False), "the simulated data")
        self.design, self._likelihood = keys.read(formula, family, table)

    def _column(self, name: str, parsed: Formula, count: int, exposures: Callable[[int], Floats] | None) -> Any:
        users = {key: variable for key, variable in parsed.variables.items() if name in variable.reads}
        if parsed.modifiers.get("trials") in users:
            return self._generator.integers(1, 21, count)
        if exposures and next(iter(users)) in parsed.offsets:
            return exposures(count)
        if any(user.function in ("C", "factor") or user.reads[name] == "labels" for user in users.values()):
            return self._generator.integers(1, 4, count)
        if any(re.search(r"\b(log\w*|sqrt)\(", user.name) for user in users.values()):
            return self._generator.lognormal(0, 0.5, count)
        return self._generator.standard_normal(count)

    def truth(
        self, settings: Simulation, defaults: Mapping[str, float], named: Callable[[str], str] = str
    ) -> dict[str, float]:
        """`defaults` are of all but the family's own parameters, which follow them under the names of `named`."""
        auxiliary = self._likelihood.parameters
        truth = settings.truth(
            {**defaults, **{named(p.name): _SIMULATED.get(p.name, p.start or 0.0) for p in auxiliary}}
        )
        for each in auxiliary:
            low = truth[each.after] if each.after else each.low
            if not low < truth[name := named(each.name)] < each.high:
                raise InputError(f"data.simulate.parameters: {name} must lie between {low:g} and {each.high:g}.")
        return truth

    def data(self, truth: dict[str, float], states: Any = 0.0) -> Simulated:
        design, likelihood, family = self.design, self._likelihood, self._likelihood.family
        predictor = design.fixed @ np.array([truth[name] for name in design.fixed_names]) + design.offset + states
        auxiliary = np.array(list(truth.values()))[len(truth) - len(likelihood.parameters) :]
        if str(family) == "bernoulli" and not likelihood.models_zeros:  # As stored runs drew their data.
            y = (self._generator.logistic(size=len(predictor)) < predictor).astype(float)
        else:
            y = likelihood.at(auxiliary).draw(predictor, self._generator)
        with np.errstate(invalid="ignore"):
            if not (family.support.holds(y) | ((y == 0) & likelihood.models_zeros)).all():
                raise InputError(
                    f"data.simulate.parameters: the predictor runs from {predictor.min():.3g} to "
                    f"{predictor.max():.3g}, which gives values too large or small to hold. Choose milder ones."
                )
        self._columns[self._response] = y.astype(np.int64) if family.support.whole else y
        return Simulated(pd.DataFrame(self._columns, copy=False), truth)
