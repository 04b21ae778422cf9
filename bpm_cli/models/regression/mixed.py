"""A mixed model as its user states it, apart from how its likelihood is estimated.

Theta holds the coefficients as written, then a `Block` for each part, then the family's own parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.base import Family
from bpm_cli.families.binding import bind
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.formulas.design import Design
from bpm_cli.models.base import Inputs
from bpm_cli.models.regression.identification import check_groups, check_noise, separation
from bpm_cli.models.regression.pooled import Pooled, fit_pooled
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.coefficients import Centring, centre_columns, coefficient_parameters
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms.covariance import Block
from bpm_cli.terms.groups import Effects, effect_parameters

_GUESSED_SD = 0.1
"""Of a parameter that the pooled fit says nothing about, as a share of its starting value."""


@dataclass(frozen=True, eq=False)
class Mixed:
    design: Design
    likelihood: Likelihood
    """Of the design's rows, in their order."""
    space: ParameterSpace
    centring: Centring
    pooled: Pooled
    effects: Effects
    threshold_count: int
    cautions: list[str]

    @property
    def blocks(self) -> list[Block]:
        return self.effects.blocks

    @property
    def coefficient_count(self) -> int:
        return len(self.design.fixed_names)

    @property
    def auxiliary(self) -> slice:
        """Where the family's parameters are in theta. Any thresholds come first."""
        return slice(len(self.space) - len(self.likelihood.parameters), len(self.space))

    @property
    def latent_size(self) -> int:
        """A latent draw holds each part's effects as written, shaped (effects, groups)."""
        return sum(len(part.random_names) * len(part.group_labels) for part in self.design.parts)

    @property
    def description(self) -> str:
        title, parts = self.likelihood.title, self.design.parts
        rows, sizes = f"{len(self.design.response):,} rows", {each.group_name: len(each.group_labels) for each in parts}
        if len(sizes) == 1:
            return f"{title} mixed model: {rows} in {len(parts[0].group_labels):,} panels by {parts[0].group_name}"
        levels = ", ".join(f"{count:,} levels of {name}" for name, count in sizes.items())
        return f"{title} mixed model: {rows}; {levels}" if parts else f"{title} regression: {rows}"

    def loadings(self, part: int) -> Floats:
        """The columns, rows by effects, of the effects that the part's block describes."""
        return self.design.parts[part].random @ self.blocks[part].basis

    def written_factors(self, theta: Floats) -> list[Floats]:
        """For each part, a matrix that turns standard normals into a new group's effects as written."""
        return [block.basis @ block.factor(theta) for block in self.blocks]

    def split_latents(self, latents: Floats) -> list[Floats]:
        """Latent draws along the last axis, to each part's shaped (..., effects, groups)."""
        shapes = [(len(part.random_names), len(part.group_labels)) for part in self.design.parts]
        pieces = np.split(latents, np.cumsum([effects * groups for effects, groups in shapes])[:-1], axis=-1)
        return [piece.reshape(*latents.shape[:-1], *shape) for piece, shape in zip(pieces, shapes, strict=False)]

    def reported(self, thetas: Floats) -> Floats:
        reported = np.array(thetas, order="C")
        for block in self.blocks:
            block.report(reported)
        return reported

    def guessed_sds(self, parameters: list[Parameter]) -> Floats:
        """Rough posterior sds of parameters other than the coefficients."""
        sds = np.array([_GUESSED_SD * ((each.start or 1.0) if each.low == 0 else 1.0) for each in parameters])
        for index, each in enumerate(parameters):
            for prefix, matrix in (("zi", self.design.zi), (self.likelihood.family.dispersion, self.design.dispersion)):
                if matrix is not None and (name := each.name.removeprefix(f"{prefix}_")) in matrix.names:
                    sds[index] /= np.sqrt(np.sort(matrix.values[:, matrix.names.index(name)] ** 2).mean())
        return sds

    def start_covariance(self) -> Floats:
        """A guess at the posterior covariance of theta."""
        count, first = self.coefficient_count, self.auxiliary.start
        covariance = np.diag(np.r_[np.zeros(count), self.guessed_sds(self.space.parameters[count:]) ** 2])
        covariance[:count, :count] = self.pooled.covariance
        uncentre = np.eye(len(covariance))
        uncentre[:count, :count] = self.centring.basis
        uncentre[first : first + self.threshold_count, :count] = self.centring.means
        return uncentre @ covariance @ uncentre.T


def build_mixed(design: Design, family: Family, inputs: Inputs) -> Mixed:
    """Sums over rows are taken in a canonical order, so that a shuffled file gives the same priors and starts."""
    order = design.canonical_order()
    ordered = design.take(order)
    mixed = _build(ordered, bind(family, ordered, inputs.table), inputs)
    return replace(mixed, design=design, likelihood=mixed.likelihood.take(np.argsort(order)))


def _build(design: Design, likelihood: Likelihood, inputs: Inputs) -> Mixed:
    cautions = check_groups(design, likelihood, inputs.table.source)
    if inputs.conventions.checks_noise:
        cautions += check_noise(design, likelihood, inputs.priors, inputs.table.source)
    has_thresholds, unit = likelihood.family.thresholds, likelihood.unit
    centring = centre_columns(design.fixed, design.fixed_columns, has_thresholds)
    pooled = fit_pooled(likelihood, design.fixed, design.offset, centring)
    starts = centring.basis @ pooled.coefficients
    coefficients = coefficient_parameters(design.fixed_names, centring, likelihood.level, unit, starts)
    effects = effect_parameters(
        design.parts,
        len(coefficients),
        unit,
        pooled.residual_sd,
        inputs.priors,
        centre=inputs.conventions.centres_effects,
    )
    auxiliary = list(likelihood.parameters)
    threshold_count = sum(each.group == "coefficients" for each in auxiliary) if has_thresholds else 0
    centre: Mapping[str, float] = dict(zip(design.fixed_names, centring.threshold_weights, strict=True))
    for index, each in enumerate(auxiliary):
        if index < threshold_count and centre:
            start = (each.start or 0.0) + float(centring.means @ pooled.coefficients)
            auxiliary[index] = replace(each, prior=f"centred({each.prior})", centre=centre, start=start)
        elif each.name == "sigma" and likelihood.family.link == "identity":
            auxiliary[index] = replace(each, start=0.8 * pooled.residual_sd)
    space = effects.space([*coefficients, *effects.parameters, *auxiliary], inputs.priors)
    cautions += separation(design, pooled.separating, space)
    return Mixed(design, likelihood, space, centring, pooled, effects, threshold_count, cautions)
