"""`kind: panel` with `family: choice`, as a config states it."""

from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field

from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.formulas.formula import parse_formula, split_outside
from bpm_cli.models.base import Inputs, Model, ModelSpec, Simulated, Simulation
from bpm_cli.models.choice.model import Choices, Logit, MixedLogit
from bpm_cli.models.choice.offers import Offers, Wording
from bpm_cli.models.choice.tastes import Tastes, declare_tastes
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.replicates import MOST_SIMULATED_ROWS
from bpm_cli.spec.fields import Count, Word


def _to_terms(value: Any) -> Any:
    listed = [value] if isinstance(value, str) else value
    if isinstance(listed, list | tuple) and all(isinstance(each, str) for each in listed):
        return [term for each in listed for term in split_outside(each, ",")]
    return value


Terms = Annotated[list[str], BeforeValidator(_to_terms, json_schema_input_type=list[str] | str)]


class ChoiceSimulation(Simulation):
    """A column `alternative` labels the alternatives. Any other covariate is standard normal."""

    panels: Annotated[Count, Field(ge=2)] = 200
    """The number of people."""
    situations: Count = 8
    """For each person."""
    alternatives: Annotated[Count, Field(ge=2)] = 3
    """In each situation."""


class ChoiceSpec(ModelSpec):
    """A mixed logit, from data with a row for each alternative."""

    simulation: ClassVar[type[Simulation]] = ChoiceSimulation

    formula: str
    """The response is 1 for the chosen alternative. Tastes in `(terms | person)` parts differ between people."""
    family: Annotated[Literal["choice"], Word]
    """A softmax within each situation."""
    situation: str | None = None
    """Required: the column that says which rows are alternatives to each other."""
    negative: Terms = []  # noqa: RUF012  (pydantic copies defaults)
    """Terms whose taste is -exp(z). Their parameters are those of z."""
    positive: Terms = []  # noqa: RUF012
    """Terms whose taste is exp(z)."""
    price: str | None = None
    """The term in whose units `willingness_to_pay.csv` values each other term."""
    weights: str | None = None
    """A column that multiplies a situation's log probability."""
    offset: str | None = None
    """An expression that is added to the utility."""
    importance: Annotated[Literal["fitted", "prior"], Word] = "fitted"
    """Draw the tastes from a density fitted to each person, or from their prior."""

    def _wording(self) -> Wording:
        return Wording(self.formula, self.situation, self.weights, self.offset)

    def _tastes(self, offers: Offers, inputs: Inputs) -> tuple[Tastes, ParameterSpace]:
        signs = {"negative": self.negative, "positive": self.positive}
        return declare_tastes(offers.design, offers.situations, inputs.table, signs, inputs.priors)

    def build(self, inputs: Inputs) -> Model:
        offers = self._wording().read(inputs.table)
        tastes, space = self._tastes(offers, inputs)
        price = None if self.price is None else tastes.find("price", self.price)
        if price is not None and len(tastes.names) == 1:
            raise InputError("model.price: the formula has no other term to pay for. Add one, or leave price out.")
        choices = Choices(self._wording(), offers, tastes, price)
        return MixedLogit(choices, space, self.importance == "fitted") if tastes.varying else Logit(choices, space)

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        assert isinstance(settings, ChoiceSimulation)
        if (count := settings.panels * settings.situations * settings.alternatives) > MOST_SIMULATED_ROWS:
            raise InputError(f"data.simulate: the limit is {MOST_SIMULATED_ROWS:,} rows. Lower panels or situations.")
        parsed = parse_formula(self.formula, True, {"offset": self.offset})
        response = parsed.spelt([parsed.response])
        if list(parsed.variables[parsed.response].reads) != [response] or parsed.modifiers or self.weights:
            raise InputError("data.simulate: the response must be a plain column, without weights.")
        situation, place = np.divmod(np.arange(count), settings.alternatives)
        columns: dict[str, Any] = dict.fromkeys(parsed.group, situation // settings.situations + 1)
        columns |= {self.situation or "situation": situation + 1, response: 1 * (place == 0)}
        columns.setdefault("alternative", np.char.add("a", (place + 1).astype(str)))
        for name in (name for variable in parsed.variables.values() for name in variable.reads):
            columns.setdefault(name, generator.standard_normal(count).round(3))
        inputs = Inputs(Table.from_frame(frame := pd.DataFrame(columns), "the simulated data"), {}, settings.seed)
        offers = self._wording().read(inputs.table)
        tastes, space = self._tastes(offers, inputs)
        usual = {"coefficients": 0.5, "sd": 0.7, "cor": 0.2}
        truth = settings.truth({each.name: usual[each.group or ""] for each in space.parameters})
        people = tastes.simulate(np.array(list(truth.values())), len(offers.labels), generator)
        frame[response] = offers.situations.draw(offers.utilities(tastes)(people), generator).astype(int)
        return Simulated(frame, truth)
