"""A panel model as a config states it."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from bpm_cli.errors import InputError
from bpm_cli.formulas.design import Design, build_design
from bpm_cli.models.base import Inputs, Model, ModelSpec, Simulated, Simulation
from bpm_cli.models.panel.checks import check_response
from bpm_cli.models.panel.defaults import panel_parameters
from bpm_cli.models.panel.families import Family
from bpm_cli.models.panel.model import PanelModel
from bpm_cli.models.panel.pooled import Pooled, fit_pooled
from bpm_cli.models.panel.rows import Rows
from bpm_cli.models.panel.simulation import PanelSimulation, simulate_panel
from bpm_cli.models.parameters import ParameterSpace
from bpm_cli.spec.fields import Word

MOST_EFFECTS = 12
MOST_COEFFICIENTS = 300


class PanelSpec(ModelSpec):
    """A mixed model with one grouping factor."""

    simulation: ClassVar[type[Simulation]] = PanelSimulation

    formula: str
    """With one `(terms | group)` part, and optionally `offset(...)`."""
    family: Annotated[Family, Word]
    """Counts have a log link, and successes a logit link."""
    trials: str | None = None
    """For `binomial`: the column that holds the number of trials."""
    importance: Annotated[Literal["fitted", "prior"], Word] = "fitted"
    """Draw the effects from a density fitted to each panel, or from their prior as the paper does."""

    @model_validator(mode="after")
    def _check_trials(self) -> Self:
        if self.family == "binomial" and self.trials is None:
            raise ValueError(
                "has family binomial but no trials. Name their column (trials, or --trials), or use bernoulli"
            )
        if self.family != "binomial" and self.trials is not None:
            raise ValueError(f"has trials, which family {self.family} does not use. Remove them, or use binomial")
        return self

    def build(self, inputs: Inputs) -> Model:
        design = build_design(self.formula, inputs.table, grouped=True, extra=[self.trials] if self.trials else [])
        if len(design.random_names) > MOST_EFFECTS or len(design.fixed_names) > MOST_COEFFICIENTS:
            raise InputError(
                f"model.formula has {len(design.fixed_names)} coefficients and {len(design.random_names)} effects for "
                f"each group; the limits are {MOST_COEFFICIENTS} and {MOST_EFFECTS}. Drop terms, or use NUTS."
            )
        trials = design.extra[self.trials] if self.trials else np.ones(len(design.response))
        check_response(self.family, design, trials, self.trials, inputs.table)
        rows = Rows.of(self.family, design, trials)
        pooled = fit_pooled(rows)
        parameters, covariance = panel_parameters(design, rows, pooled)
        space = ParameterSpace(parameters, inputs.priors)
        _check_priors(space, len(design.random_names))
        cautions = _separation(design, pooled, space) + self._unidentified(design)
        return PanelModel(space, design, trials, rows, self.importance == "fitted", cautions, space.start(), covariance)

    def _unidentified(self, design: Design) -> list[str]:
        if self.family not in ("gaussian", "bernoulli") or len(design.group_labels) < len(design.response):
            return []
        return [
            f"every level of {design.group_name} has one row, so with family {self.family} the data cannot tell its "
            "effects from the noise, and the priors decide. Check that it is the right column."
        ]

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        assert isinstance(settings, PanelSimulation)
        return simulate_panel(self.formula, self.family, self.trials, settings, generator)


def _check_priors(space: ParameterSpace, effect_count: int) -> None:
    correlations = {space.priors[each.name] for each in space.parameters if each.group == "cor"}
    if effect_count > 2 and (len(correlations) > 1 or correlations.pop().family != "lkj"):
        raise InputError(
            "priors: three or more effects have one prior for their whole correlation matrix. Write cor: lkj(eta)."
        )
    for each in space.parameters:
        if each.group == "sd" and space.priors[each.name].family == "log_uniform":
            raise InputError(
                f"priors: log_uniform on {each.name} has infinite mass near zero, where the likelihood is not "
                "zero, so there is no posterior. Use half_normal or half_cauchy."
            )


def _separation(design: Design, pooled: Pooled, space: ParameterSpace) -> list[str]:
    names = [design.fixed_names[column] for column in pooled.separating]
    if not names:
        return []
    finding = (
        f"separation: {', '.join(names)} can predict {design.response_name} perfectly in some rows, so the "
        "likelihood rises without end along"
    ) + (" this coefficient" if len(names) == 1 else " these coefficients")
    if all(space.priors[name].family == "flat" for name in names):
        raise InputError(
            f"There is {finding}, and a flat prior leaves no posterior. Give a normal prior, or drop the term."
        )
    return [f"{finding}, and only the prior bounds the posterior there. Choose it with care, or drop the term."]
