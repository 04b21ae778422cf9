"""A regression as a `Model`, and the choice of the integrator that estimates its likelihood."""

from typing import Literal

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.integrate.groups.integrator import MOST_EFFECTS, GroupsIntegrator
from bpm_cli.integrate.groups.rows import Rows
from bpm_cli.integrate.integrator import Dependence
from bpm_cli.integrate.joint.integrator import JointIntegrator
from bpm_cli.models.capabilities import Guide, IntegratedParameters, Preferences, Separable
from bpm_cli.models.integrated import IntegratedModel
from bpm_cli.models.regression.after_fit import AfterFit
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.models.regression.plateau import plateaus, rows_on_plateaus
from bpm_cli.models.regression.sections import mixed_sections
from bpm_cli.models.regression.structure import Structure
from bpm_cli.posterior.draws import Posterior
from bpm_cli.sections import ReportSection
from bpm_cli.terms.covariance import Blocks

_MOST_SAMPLED = 14
"""With more parameters than this, integrating the coefficients out was measured to be the faster."""
_LEAST_INTEGRATED = 5
"""Fewer coefficients do not repay it."""
_LEAST_INTEGRATED_WITH_ZEROS = 25
"""The terms of `zi` move the coefficients far from where their density was fitted, which makes that estimate noisy."""
_DEAR_WORK = 5e6
"""The nanoseconds of an elimination, which each draw of the effects may take, past which a chain keeps fewer draws."""
_FEW_LATENTS = 100
"""That many still give an effect's mean to a tenth of its sd."""


def choose_integrator(
    mixed: Mixed,
    importance: Literal["fitted", "prior"],
    coefficients: Literal["theta", "u"] | None,
    may_integrate: bool,
) -> GroupsIntegrator | JointIntegrator:
    """Groups where the chain samples the coefficients, which needs one factor, and joint where they are integrated.

    `importance` and `coefficients` are the config's keys. Unless `may_integrate`, one factor is left to groups.
    """
    dependence = Dependence(
        factor_count=len({term.name for term in mixed.terms}),
        effect_count=sum(term.size for term in mixed.terms),
        independent_levels=all(term.independent_levels for term in mixed.terms),
    )
    if importance == "prior" and coefficients == "u":
        raise InputError("model.coefficients: u needs importance: fitted. Remove one of the two keys.")
    needs_groups = importance == "prior" or coefficients == "theta"
    setting = "importance: prior" if importance == "prior" else "coefficients: theta"
    if mixed.correlation is not None:
        if needs_groups:
            function = mixed.correlation.series.call.function
            raise InputError(f"model.{setting} cannot be combined with {function}(). Remove the key.")
    elif GroupsIntegrator.supports(dependence) and all(term.block is not None for term in mixed.terms):
        if needs_groups or (coefficients is None and not (may_integrate and _repays_integrating(mixed))):
            return _groups_integrator(mixed, fitted=importance == "fitted")
    elif needs_groups:
        raise InputError(
            f"model.{setting} needs exactly one grouping factor, with at most {MOST_EFFECTS} effects. Remove the key."
        )
    return JointIntegrator(Structure(mixed))


def _repays_integrating(mixed: Mixed) -> bool:
    if mixed.design.se is not None and mixed.likelihood.quadratic:
        return True  # With few studies, the coefficients' spread follows the sd, in a funnel that this removes.
    least = _LEAST_INTEGRATED if mixed.likelihood.response.zi is None else _LEAST_INTEGRATED_WITH_ZEROS
    return len(mixed.space) > _MOST_SAMPLED and mixed.coefficient_count >= least


def _groups_integrator(mixed: Mixed, fitted: bool) -> GroupsIntegrator:
    design = mixed.design
    random = np.hstack([mixed.loadings(part) for part in range(len(design.parts))])
    rows = Rows.of(mixed.likelihood, design.fixed, random, design.offset, design.parts[0].group)
    return GroupsIntegrator(rows, Blocks(mixed.blocks), mixed.space.start(), fitted)


class RegressionModel(IntegratedModel, AfterFit):
    integrator: GroupsIntegrator | JointIntegrator
    reports_evidence = True

    def __init__(self, mixed: Mixed, integrator: GroupsIntegrator | JointIntegrator) -> None:
        self.mixed, self.design, self.integrator = mixed, mixed.design, integrator
        self.description, self.latent_size = mixed.description, mixed.latent_size
        if isinstance(integrator, GroupsIntegrator):
            self.space, self.unit, self.separable = mixed.space, "group", Separable(ragged=True)
            self.chosen = {"coefficients": "theta"}
        else:
            self.space, self.unit = integrator.problem.space, "group"
            self.integrated_parameters = IntegratedParameters(mixed.space)
            self.chosen = {"coefficients": "u"}
            self.preferences = Preferences(samples=1 if integrator.is_exact else None)
            if integrator.problem.graph.work > _DEAR_WORK:
                self.most_latents = _FEW_LATENTS

    def unit_name(self, index: int) -> str:
        if not self.separable:
            return super().unit_name(index)
        part = self.design.parts[0]
        return f"{part.group_name} {part.group_labels[index]}"

    def guide(self) -> Guide:
        if isinstance(self.integrator, GroupsIntegrator):
            return Guide.of(self.integrator.approximation(), covariance=self.mixed.start_covariance())
        return Guide.of(self.integrator.approximation(), covariance=np.diag(self.integrator.problem.guessed_sds**2))

    def reported(self, thetas: Floats) -> Floats:
        return self.mixed.reported(thetas)

    def warnings(self, posterior: Posterior) -> list[str]:
        mixed = self.mixed
        if not mixed.likelihood.family.levels_off:
            return mixed.cautions
        median = np.median(posterior.theta, axis=0)
        if isinstance(self.integrator, GroupsIntegrator):
            return mixed.cautions + plateaus(self.design, self.integrator.laplace(), median)
        return mixed.cautions + rows_on_plateaus(self.design, mixed.likelihood.at(median[mixed.auxiliary]))

    def prior_latents(self, thetas: Floats, generator: np.random.Generator) -> Floats:
        return self.mixed.prior_latents(thetas, generator)

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        return mixed_sections(self.mixed, posterior, generator)
