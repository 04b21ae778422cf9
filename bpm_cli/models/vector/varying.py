"""Parameters that vary by group, each normally about its own value: their sds, correlations and default priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.models.vector.population import Population
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior
from bpm_cli.terms.covariance import Block, pairs
from bpm_cli.terms.groups import check_effect_priors

_VAGUE_SCALE = 2.5
"""Of the default prior of an sd, if the parameter's own prior has no scale."""


@dataclass(frozen=True)
class Varying:
    group: str
    names: Sequence[str]
    correlated: bool

    def parameters(self) -> list[Parameter]:
        """The sds and then the correlations, which follow the model's own parameters in theta."""
        names, size = self.names, len(self.names)
        sds = [Parameter(f"sd_{self.group}__{name}", "half_normal(1)", low=0, group="sd") for name in names]
        correlations = [
            Parameter(
                f"cor_{self.group}__{names[i]}__{names[j]}", "lkj(1)", -1, 1, "cor", 0.0, lkj_excess=(size - 2 - i) / 2
            )
            for i, j in pairs(size if self.correlated else 1)
        ]
        return sds + correlations

    def population(self, own: list[str]) -> Population:
        size = len(self.names)
        sizes = [size] if self.correlated else [1] * size
        blocks = [Block(len(own) + index, np.eye(each)) for index, each in enumerate(sizes)]
        shared = np.array([index for index, name in enumerate(own) if name not in self.names], np.int64)
        return Population(list(self.names), np.array([own.index(name) for name in self.names]), blocks, shared)

    def space(self, own: Sequence[Parameter], priors: Mapping[str, Prior] | None) -> ParameterSpace:
        """By default an sd is as uncertain as its parameter is, so that the default follows the units."""
        parameters = [*own, *self.parameters()]
        plain = ParameterSpace(parameters, priors)
        population = self.population([each.name for each in own])
        for mean, sd in zip(population.means, population.sds, strict=True):
            has_scale = plain.names[mean] not in plain.improper() and not plain.fixed[mean]
            scale = plain.spread(mean) if has_scale else _VAGUE_SCALE
            parameters[sd] = replace(parameters[sd], prior=f"student_t(3, 0, {scale:.3g})")
        for block in population.blocks:
            keys = [each.name for each in parameters[block.span]] + ["sd", "cor"]
            stated = {key: prior for key, prior in (priors or {}).items() if key in keys}
            check_effect_priors(parameters[block.span], stated, block.size)
        return ParameterSpace(parameters, priors)
