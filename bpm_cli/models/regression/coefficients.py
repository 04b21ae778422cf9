"""Which coefficients the chain moves, and how the others are drawn.

Most coefficients are *integrated* out: they are drawn with the effects from one Gaussian, in coordinates that the
pooled fit makes white. A few whose posterior is far from Gaussian are *sampled* in theta, where the proposal can learn
their shape. Thresholds are always sampled. Together, the coefficients and the thresholds are the *linked* parameters.
"""

import math
from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.integrate.joint.target import StandIns
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.parameters.space import ParameterSpace

MOST_SAMPLED = 8
"""Each one lengthens the set-up, so only the most awkward are sampled."""
_SKEWING_SD = 0.8
"""If a coefficient's sd moves the predictor by more than this, its likelihood is one-sided, as under separation."""
_PRIOR_SHARE = 0.3
"""A heavy-tailed prior shapes the posterior once the data leave an sd of this share of the prior's scale."""


class Coefficients:
    def __init__(self, mixed: Mixed, must_sample: bool) -> None:
        space, centring, count = mixed.space, mixed.centring, mixed.coefficient_count
        thresholds = np.arange(mixed.threshold_count) + mixed.auxiliary.start
        if space.fixed[thresholds].any():  # Theta must then hold the thresholds as they are written.
            centring = replace(centring, means=np.zeros(count))
        self.places = np.r_[np.arange(count), thresholds]
        """Of the linked parameters, in the theta that users see."""
        columns = centring.apply(mixed.design.fixed)
        stated = space.centring[np.ix_(self.places, self.places)]
        variances, axes = np.linalg.eigh(mixed.pooled.covariance * np.outer(centring.sizes, centring.sizes))
        spread = axes * np.sqrt(np.abs(variances)) / centring.sizes[:, np.newaxis]
        to_stated = stated[:count, :count] @ centring.basis
        sds = np.linalg.norm(to_stated @ spread, axis=1)
        sampled = _choose_sampled(mixed, columns, sds, must_sample)

        # The centred coefficients are the pooled ones + free @ integrated + tied @ (sampled - their pooled values).
        constraints = to_stated[sampled] @ spread
        free = spread @ np.linalg.qr(constraints.T, mode="complete")[0][:, len(sampled) :]
        tied = spread @ np.linalg.pinv(constraints / sds[sampled, np.newaxis]) / sds[sampled]
        origin = mixed.pooled.coefficients - tied @ to_stated[sampled] @ mixed.pooled.coefficients
        self.fixed, self.sampled_columns = columns @ free, columns @ tied
        self.offset = mixed.design.offset + columns @ origin
        self.log_jacobian = float(np.linalg.slogdet(np.hstack([free, tied]))[1])

        uncentre = np.vstack([centring.basis, np.tile(centring.means, (len(thresholds), 1))])
        self.origin, self.free = uncentre @ origin, uncentre @ free
        self.tied = np.hstack([uncentre @ tied, np.eye(len(self.places))[:, count:]])
        """The linked parameters are origin + free @ integrated + tied @ (sampled, then centred thresholds)."""

        plain = [replace(space.parameters[place], centre={}) for place in self.places]
        priors = {each.name: space.priors[each.name] for each in plain}
        starts = to_stated @ mixed.pooled.coefficients
        self.sampled = [
            replace(plain[index], prior=priors[plain[index].name], start=starts[index]) for index in sampled
        ]
        self.sampled_sds = sds[sampled]
        self.sampled_root = np.linalg.qr(constraints.T)[1].T
        """A triangular root of their covariance."""
        shift = float(centring.means @ mixed.pooled.coefficients)
        self.thresholds = [replace(each, start=(each.start or 0.0) - shift) for each in plain[count:]]
        """Those of the centred columns, under their default priors as stand-ins."""
        for index in np.flatnonzero(space.fixed[thresholds]):
            self.thresholds[index] = replace(self.thresholds[index], prior=priors[self.thresholds[index].name])

        # The chain's own prior covers the sampled coefficients. The others' priors are part of the estimate.
        rest = np.setdiff1d(np.arange(len(self.places)), sampled)
        scored = [replace(plain[index], after=None) for index in rest]
        self._space = ParameterSpace(scored, {each.name: priors[each.name] for each in scored}) if scored else None
        self._values = stated[rest] @ np.r_[centring.basis @ mixed.pooled.coefficients, space.start()[thresholds]]
        self._origin = stated[rest] @ self.origin - self._values
        self._tied = stated[rest] @ self.tied
        loadings = stated[rest] @ self.free
        loadings[np.abs(loadings) < 1e-10 * (np.abs(stated[rest]) @ np.abs(self.free))] = 0.0
        self.stand_ins = self._first_stand_ins(loadings)

    def centres(self, sampled: Floats) -> Floats:
        """What the priors are stated for, less its value at the pooled fit, when the integrated ones are zero."""
        return self._origin + self._tied @ sampled

    def log_priors(self, centres: Floats) -> Floats:
        return centres if self._space is None else self._space.log_priors(self._values + centres)

    def finite_log_priors(self, centres: Floats) -> Floats:
        """With a value outside a prior's bounds moved just inside them."""
        if (space := self._space) is None:
            return centres
        margin = np.minimum(np.linalg.norm(self.stand_ins.loadings, axis=1), (space.high - space.low) / 4) / 10
        return space.log_priors((self._values + centres).clip(space.low + margin, space.high - margin))

    def _first_stand_ins(self, loadings: Floats) -> StandIns:
        weights, naturals = np.zeros((2, len(loadings)))
        exact = np.asarray(~loadings.any(axis=1))
        for index, prior in enumerate(self._space.priors.values() if self._space else ()):
            if prior.family in ("normal", "student_t", "cauchy") and not exact[index]:
                mean, sd = prior.arguments[-2:]
                weights[index] = sd**-2
                naturals[index] = (mean - self._values[index]) / sd**2
            exact[index] |= prior.family in ("normal", "flat", "constant") and not prior.is_truncated
        return StandIns(loadings, weights, naturals, exact)


def _choose_sampled(mixed: Mixed, columns: Floats, sds: Floats, must_sample: bool) -> list[int]:
    scores = np.zeros(len(sds))
    if not mixed.likelihood.quadratic:
        # The other coefficients follow each as the pooled fit says, so collinear columns alone move little. The root
        # of the kurtosis gives a rare indicator's whole effect, which its root mean square would understate.
        covariance = mixed.pooled.covariance
        squares = (columns @ (covariance / np.sqrt(np.diag(covariance)))) ** 2
        reach = np.sqrt((squares**2).sum(axis=0) / np.fmax(squares.sum(axis=0), 1e-300))
        scores = reach / (_SKEWING_SD * mixed.likelihood.unit)
    for index, name in enumerate(mixed.design.fixed_names):
        prior = mixed.space.priors[name]
        if prior.is_truncated:
            scores[index] = math.inf
        elif prior.family in ("student_t", "cauchy"):
            scores[index] = max(scores[index], sds[index] / (_PRIOR_SHARE * prior.arguments[-1]))
        elif prior.family not in ("normal", "flat"):
            scores[index] = math.inf
    fixed = np.flatnonzero(mixed.space.fixed[: len(sds)]).tolist()
    ranked = [index for index in np.argsort(-scores, kind="stable").tolist() if index not in fixed][:MOST_SAMPLED]
    return sorted(fixed + [index for index in ranked if scores[index] > 1] or ranked[:must_sample])
