"""The mixed model whose chain moves the variances, and carries the coefficients along with the effects."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.integrate.joint.following import Following
from bpm_cli.integrate.joint.gaussian import Gaussian
from bpm_cli.integrate.joint.target import StandIns
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.capabilities import Carried, Guide, Preferences
from bpm_cli.models.crossed.approximation import propagation_guide
from bpm_cli.models.crossed.exact import ExactEstimator, Marginal, NoiselessEstimator
from bpm_cli.models.crossed.fitted import Effort, FittedEstimator, fit_following, fitted_layout
from bpm_cli.models.crossed.structure import Structure
from bpm_cli.models.crossed.tabulated import Series, TabulatedEstimator, tabulate
from bpm_cli.models.regression.after_fit import AfterFit
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.models.regression.plateau import rows_on_plateaus
from bpm_cli.models.regression.sections import mixed_sections
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.sections import ReportSection
from bpm_cli.randomness.layout import Layout

_CALL_WORK, _DRAW_WORK = 4e4, 2e4
"""The nanoseconds of Python in one estimate, and in each of its replicates."""
_DEAR_WORK, _FEW_LATENTS = 5e6, 100
"""Each draw of the effects may take an elimination. Past this many nanoseconds for one, a chain keeps fewer draws."""


@dataclass(eq=False)
class CrossedModel(Model, AfterFit):
    structure: Structure
    central_theta: Floats
    is_centred: bool = False

    unit = "group"
    reports_evidence = True

    @classmethod
    def of(cls, mixed: Mixed) -> "CrossedModel":
        structure = Structure(mixed)
        return cls(structure, structure.space.start())

    def __post_init__(self) -> None:
        self.mixed = mixed = self.structure.mixed
        self.space, self.carried = self.structure.space, Carried(mixed.space)
        self.description, self.latent_size = mixed.description, mixed.latent_size
        self._is_exact = mixed.likelihood.quadratic
        is_normal = self._is_exact and bool(self.structure.coefficients.stand_ins.exact.all())
        self._is_noiseless = is_normal and self.structure.only_scales
        if self.structure.graph.work > _DEAR_WORK:
            self.most_latents = _FEW_LATENTS
        # One factor can stand in for another, which bends their sds' posterior into a ridge.
        self.preferences = Preferences(samples=1 if is_normal else None, skewed=True)

    @cached_property
    def _density(self) -> tuple[Following | None, StandIns]:
        if not self._is_exact:
            return fit_following(self.structure, self.central_theta)
        return None, Marginal(self.structure, self.structure.coefficients.stand_ins).fit_stand_ins(self.central_theta)

    @cached_property
    def _series(self) -> Series | None:
        if not (self._is_noiseless and self.is_centred):
            return None
        return tabulate(self.structure, self._density[1], self.layout(Request(1)), self.central_theta)

    def layout(self, request: Request) -> Layout:
        graph = self.structure.graph
        if not self._is_exact:
            return fitted_layout(graph, request.samples)
        # One unit that nothing reads, since every sampler wants a block to move.
        counts = np.array([graph.fixed.shape[1] + 1, 1])
        return Layout(counts, request.samples, request.samples, averaging="within_units", renewed=1)

    def estimator(self, layout: Layout) -> Estimator:
        following, stand_ins = self._density
        if self._series:
            return TabulatedEstimator(layout, self.structure, stand_ins, self._series)
        if following is None:
            kind = NoiselessEstimator if self._is_noiseless else ExactEstimator
            return kind(layout, self.structure, stand_ins)
        return FittedEstimator(layout, self.structure, following, stand_ins)

    def work(self, layout: Layout) -> float:
        graph, (rows, count) = self.structure.graph, self.structure.graph.fixed.shape
        sums, effects = Gaussian.size(graph), graph.leaf_effects
        if self._series:
            return 2 * _CALL_WORK + 0.5 * self._series.coefficients.size
        if self._is_noiseless:
            return _CALL_WORK / 2 + graph.work + 0.5 * sums
        if self._is_exact:
            assembling = 0.5 * sums if self.structure.only_scales else rows * (20 + count * (3 + 0.05 * count))
            return _CALL_WORK + graph.work + assembling + rows + layout.samples * (3e3 + count**2)
        effort, sides = Effort.of(graph, int(layout.samples)), 2 if graph.middle else 1
        point = rows * (self.structure.likelihood.cost + 1 + effects) + graph.leaf_count * (5 + effects * (2 + effects))
        side = effort.points * point + rows * len(graph.links.variables) + 0.2 * sums + 20 * graph.size
        draw = _DRAW_WORK + 0.4 * rows * count + sides * side
        return _CALL_WORK + graph.work + 0.2 * sums * (2 + len(self.space)) + effort.replicates * draw

    def scratch_bytes(self, layout: Layout) -> float:
        graph = self.structure.graph
        points = 0 if self._is_exact else 2 * Effort.of(graph, int(layout.samples)).points
        return 8.0 * (
            2 * Gaussian.size(graph) + points * 2 * (len(graph.fixed) + graph.leaf_count * graph.leaf_effects)
        )

    def guide(self) -> Guide:
        structure, covariance = self.structure, np.diag(self.structure.guessed_sds**2)
        if self._is_exact:
            return Guide(Marginal(structure, structure.coefficients.stand_ins), covariance)
        return propagation_guide(structure, covariance)

    def centred_at(self, theta: Floats) -> "CrossedModel":
        return replace(self, central_theta=theta, is_centred=True)

    def reported(self, thetas: Floats) -> Floats:
        return self.mixed.reported(thetas)

    def warnings(self, posterior: Posterior) -> list[str]:
        mixed = self.mixed
        if not mixed.likelihood.family.levels_off:
            return mixed.cautions
        given = mixed.likelihood.at(np.median(posterior.theta[:, mixed.auxiliary], axis=0))
        return mixed.cautions + rows_on_plateaus(mixed.design, given)

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        return mixed_sections(self.mixed, posterior, generator)
