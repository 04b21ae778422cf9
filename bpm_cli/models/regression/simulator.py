"""Simulated data for a regression without groups, such as a series."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.families.base import Family
from bpm_cli.families.binding import bind
from bpm_cli.files.table import Table
from bpm_cli.formulas.formula import Formula, parse_formula
from bpm_cli.models.base import Simulated, Simulation
from bpm_cli.models.regression.keys import RegressionKeys

_SIMULATED = {"sigma": 0.5, "shape": 5.0, "phi": 5.0, "nu": 5.0, "zi": 0.2}
"""The auxiliary parameters of simulated data."""


class RowSimulator:
    """A formula's columns at random, and then its response.

    A column is standard normal, log-normal inside a log or a root, and has three levels as a factor.
    """

    def __init__(
        self,
        keys: RegressionKeys,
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
        self.design = keys.read(formula, family, table)[0]
        self._likelihood = bind(family, self.design, table)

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
        """`defaults` are of all but the auxiliary parameters, which follow them under the names of `named`."""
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
