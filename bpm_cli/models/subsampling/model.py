"""A tall data set's likelihood as a model: its control variates, its layouts, and what a run must report."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.capabilities import Guide, Preferences
from bpm_cli.models.subsampling.accuracy import posterior_error
from bpm_cli.models.subsampling.control_variates import (
    LEAST_SAMPLES,
    ControlVariates,
    around_clusters,
    around_parameter,
    is_mild,
)
from bpm_cli.models.subsampling.estimators import BlockPoissonEstimator, CorrectedEstimator, FullDataEstimator
from bpm_cli.models.subsampling.fit import Fit, fit_at, fit_mode
from bpm_cli.models.subsampling.likelihood import TallLikelihood
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.draws import Posterior
from bpm_cli.randomness.layout import Layout

_SMALL_ERROR = 0.1
_APPROXIMATE = (
    "The corrected estimator is slightly biased, so this posterior is approximate. posterior_error "
    "estimates by how many posterior sds a mean can be off. For the exact posterior set model.estimator: "
    "block_poisson."
)


class SubsamplingModel(Model):
    """Nothing passes over the data until an approximation or an estimator is asked for."""

    unit = "subsampled row"
    preferences = Preferences(least_samples=LEAST_SAMPLES)

    def __init__(
        self, space: ParameterSpace, likelihood: TallLikelihood, name: str, *, exact: bool, cluster_count: int | None
    ) -> None:
        """`exact` chooses block-Poisson, and a `cluster_count` the data-expanded control variates."""
        self.space, self.likelihood, self.exact, self.cluster_count = space, likelihood, exact, cluster_count
        expansion = f"from {cluster_count:,} clusters" if cluster_count else "expanded at the mode"
        self.description = (
            f"{name} on {len(likelihood):,} rows, subsampled by the "
            f"{'block-Poisson' if exact else 'corrected'} estimator with control variates {expansion}"
        )
        self.notes = () if exact else (_APPROXIMATE,)
        self._point_count = cluster_count or 0

    @cached_property
    def fit(self) -> Fit:
        return fit_mode(self.likelihood, self.space, is_mild)

    @cached_property
    def _at_mode(self) -> ControlVariates:
        return around_parameter(self.likelihood, self.fit)

    @cached_property
    def variates(self) -> ControlVariates:
        if self.cluster_count is None:
            return self._at_mode
        return around_clusters(self.likelihood, self.fit, self.cluster_count)

    def guide(self) -> Guide:
        evaluate, picks, out = self._at_mode.concave().evaluator(), np.empty(0, np.int64), np.empty(0)
        return Guide(
            lambda theta: evaluate(theta, picks, out),
            self.fit.factor @ self.fit.factor.T,
            start=self.fit.theta,
            unimodal=True,
        )

    def centred_at(self, theta: Floats, outlying: Sequence[Floats] = ()) -> Model:
        centred = copy.copy(self)
        if self.fit.squared_distance(theta) > 2 and (fit := fit_at(self.likelihood, self.space, theta)):
            centred.fit = fit
            for stale in ("_at_mode", "variates"):
                vars(centred).pop(stale, None)
        centred.preferences = Preferences(least_samples=centred.variates.least_samples)
        centred._point_count = centred.variates.points.shape[1]
        return centred

    def layout(self, request: Request) -> Layout:
        samples, row_count = request.samples, len(self.likelihood)
        if samples < 2 and not self.exact:
            raise InputError(
                "N is 1, but the corrected estimator needs a sample variance. N is the size of the whole "
                "subsample: raise it, or use N: auto."
            )
        if request.correlated:
            return Layout.even(row_count, 1, samples=min(samples, row_count))
        if request.blocks and samples < request.blocks:
            raise InputError(
                f"The subsample (N = {samples:,}) is smaller than G = {request.blocks:,}, so some blocks "
                f"would be empty. N is the size of the whole subsample: raise it to {request.blocks:,} or "
                "more, or lower G."
            )
        return Layout.even(samples, 1, uniform=True, samples=samples)

    def estimator(self, layout: Layout) -> Estimator:
        if layout.samples >= len(self.likelihood):
            return FullDataEstimator(layout, self.likelihood, self.exact)
        return (BlockPoissonEstimator if self.exact else CorrectedEstimator)(layout, self.variates)

    def work(self, layout: Layout) -> float:
        width = self.likelihood.width
        point = 1.0 + 0.15 * width + (0.05 * width**2 if self.cluster_count else 0.0)
        sample = 5.0 + 0.4 * width + (3.0 if self.exact else 0.0)
        if not self.likelihood.plain:
            return 60_000.0 + (40.0 + 3 * width) * (self._point_count + layout.samples) + 0.4 * layout.size
        return 2500.0 + point * self._point_count + sample * layout.samples + 0.4 * layout.size

    def scratch_bytes(self, layout: Layout) -> float:
        return 80.0 * layout.samples + 32.0 * self._point_count

    def omitted_constant(self) -> float:
        return 0.0 if self.likelihood.auxiliary_count else self.likelihood.conditional(np.empty(0)).constant

    def measures(self, layout: Layout, posterior: Posterior) -> dict[str, float]:
        touched = layout.samples + self.variates.points.shape[1]
        measures = {"data_fraction": min(touched / len(self.likelihood), 1.0)}
        if not self.exact and len(posterior.theta):
            measures["posterior_error"] = posterior_error(
                self.variates, posterior.theta, layout.samples, layout.uniform
            )
        return measures

    def warnings(self, posterior: Posterior) -> list[str]:
        if self.exact or not len(posterior.theta):
            return []
        sizes = posterior.statistics["subsample_size"]
        samples, replaced = max(float(sizes.mean()), 2.0), bool(sizes.min() == sizes.max())
        error = posterior_error(self.variates, posterior.theta, samples, replaced)
        if error <= _SMALL_ERROR:
            return []
        return [
            f"At N = {samples:,.0f} the corrected estimator's bias may move a posterior mean by {error:.2g} "
            f"posterior sds. Raise N to {math.ceil(max(self.variates.least_samples, 2 * samples)):,} or "
            "more, or use N: auto."
        ]
