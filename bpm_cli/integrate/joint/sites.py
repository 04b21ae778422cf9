"""Each row's Gaussian site, by expectation propagation (Minka, 2001) from a start at the mode.

The mode's own curvature is a poor guide where rows say little each, as with a few binary rows in a group. Here
a site makes its row's predictor have the mean and variance that it would have with the true density in its place.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import summing_kernel
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.integrate.joint.gaussian import Gaussian
from bpm_cli.integrate.joint.graph import Graph
from bpm_cli.integrate.joint.target import StandIns, Target, hermite_rule

_NODE_COUNT = 10
"""Of the Gauss-Hermite rule for a row's moments, which then resolves the changes of `_VARIANCE_RANGE`."""
_NEWTON_STEPS = 20
"""They only start the sweeps, so the mode need not be reached."""
_LONGEST_STEP = 2.0
"""In the predictor's units. Newton's method overshoots on an exponential."""
_NEWTON_SETTLED = 0.05
"""A step that ends the search, in the sds of the row's own site."""
_WIDEST_START = 10.0
"""Units from the median. A share of 1e-30 suggests a predictor of -69, from which those steps would never get back."""
_SWEEPS = 30
"""Sites that have not settled by then are used as they are, which adds noise and no bias."""
_LEAST_SD = 1e-6
"""Of a predictor, in its units. Below this, differences of a log density are mostly rounding."""
_VARIANCE_RANGE = 0.3, 3.0
"""One sweep changes a predictor's variance by at most these factors, beyond which the nodes cannot resolve it."""
_FAR = 0.5
"""A mean squared mismatch above this, in sds, says that the sites belong to a distant theta."""

_NODES, _MASSES = hermite_rule(_NODE_COUNT)


@dataclass(frozen=True, eq=False)
class Sites:
    """Row i's is natural d - weight d^2 / 2, where d is the latent variables' part of its predictor."""

    weights: Floats
    naturals: Floats
    stand_ins: StandIns


@dataclass(frozen=True, eq=False)
class _Sweep:
    log_likelihood: float
    mismatch: float
    """Roughly, a bound on the log weight's variance that better sites would remove."""
    is_far: bool
    wanted: Sites


class SiteFitter:
    """Each fit starts from the last, so a run of nearby thetas is cheap."""

    def __init__(self, graph: Graph, stand_ins: StandIns) -> None:
        self.gaussian = Gaussian(graph)
        self._first_stand_ins = stand_ins
        self.sites: Sites | None = None
        self._summed: tuple[Sites, Floats] | None = None

    @np.errstate(all="ignore")
    def fit(self, target: Target, tolerance: float) -> float:
        """Update `sites`, and return the approximate log likelihood, coefficients' priors included.

        Sites that are within four times the tolerance stay as they are, so that nearby values differ smoothly.
        """
        sweep = None if self.sites is None else self._sweep(target, self.sites)
        if self.sites is None or sweep is None or sweep.is_far:
            self.sites = self._at_mode(target)
            sweep = self._sweep(target, self.sites)
        if sweep is None:
            return -math.inf
        if sweep.mismatch < 4 * tolerance:
            return sweep.log_likelihood
        share = 1.0
        for _ in range(_SWEEPS):
            sites = _between(self.sites, sweep.wanted, share)
            tried = self._sweep(target, sites)
            if tried is None or not tried.mismatch < 0.9 * sweep.mismatch:
                share *= 0.6
            if tried is not None and tried.mismatch < 2 * sweep.mismatch:
                self.sites, sweep = sites, tried
            if sweep.mismatch < tolerance or share < 0.05:
                break
        return sweep.log_likelihood

    def sums(self, sites: Sites) -> Floats:
        """What `Gaussian.accumulate` makes of them. A fit begins with the last one's sites, so theirs are kept."""
        if self._summed is None or self._summed[0] is not sites:
            self.gaussian.accumulate(sites.weights, sites.naturals)
            self._summed = sites, self.gaussian.sums.copy()
        return self._summed[1]

    def _factor(self, target: Target, sites: Sites) -> bool:
        self.gaussian.sums[:] = self.sums(sites)
        return self.gaussian.factor(target.priors(sites.stand_ins))

    def _at_mode(self, target: Target) -> Sites:
        likelihood = target.given.likelihood
        longest = _LONGEST_STEP * likelihood.unit
        rough = likelihood.rough_predictor()
        middle = np.median(rough)
        reach = _WIDEST_START * likelihood.unit
        moves = rough.clip(middle - reach, middle + reach) - target.base
        for _ in range(_NEWTON_STEPS):
            _, slopes, curvatures = np.nan_to_num(target.given.expansion(target.base + moves))
            # Any positive weights lead to the same mode. These keep a row's own step short.
            weights = np.maximum(np.where(curvatures < 0, slopes**2 / 4, curvatures), np.abs(slopes) / longest)
            sites = Sites(weights, slopes + weights * moves, self._first_stand_ins)
            if not self._factor(target, sites):
                break
            steps = self.gaussian.means(target.priors(sites.stand_ins))[1] - moves
            if not (np.abs(steps) * np.sqrt(weights + longest**-2)).max() > _NEWTON_SETTLED:
                break
            moves = moves + steps.clip(-longest, longest)
        return sites

    def _sweep(self, target: Target, sites: Sites) -> _Sweep | None:
        if not self._factor(target, sites):
            return None
        gaussian = self.gaussian
        priors = target.priors(sites.stand_ins)
        coefficients, means = gaussian.means(priors)
        sds = np.sqrt(np.fmax(gaussian.variances(), (_LEAST_SD * target.given.likelihood.unit) ** 2))
        densities = np.empty((len(_NODES), len(means)))
        target.given.log_density(target.base + means + np.outer(_NODES, sds), densities)
        weights = sites.weights.copy()
        naturals = sites.naturals.copy()
        log_ratio, mismatch, distance = _match_moments(densities, _NODES, _MASSES, means, sds, weights, naturals)
        log_priors, prior_mismatch, stand_ins = refit_stand_ins(target, sites.stand_ins, gaussian, coefficients)
        total = gaussian.log_integral(priors) + log_ratio + log_priors + target.given.constant
        if not math.isfinite(total + mismatch):
            return None
        return _Sweep(total, mismatch + prior_mismatch, distance > _FAR, Sites(weights, naturals, stand_ins))


def _between(one: Sites, other: Sites, share: float) -> Sites:
    def mixed(first: Floats, second: Floats) -> Floats:
        return first + share * (second - first)

    ours, theirs = one.stand_ins, other.stand_ins
    if theirs is not ours:
        ours = replace(
            ours, weights=mixed(ours.weights, theirs.weights), naturals=mixed(ours.naturals, theirs.naturals)
        )
    return Sites(mixed(one.weights, other.weights), mixed(one.naturals, other.naturals), ours)


def refit_stand_ins(
    target: Target, stand_ins: StandIns, gaussian: Gaussian, coefficients: Floats
) -> tuple[float, float, StandIns]:
    """The mean log of the priors over their stand-ins; the mismatch; and the quadratics that fit the priors best."""
    moves = stand_ins.loadings @ coefficients
    centres = target.centres
    if stand_ins.exact.all():
        ratios = target.log_priors((centres + moves)[np.newaxis])[0] - stand_ins.change(centres, moves)
        return float(ratios.sum()), 0.0, stand_ins
    sds = np.linalg.norm(stand_ins.loadings @ gaussian.coefficient_factor(), axis=1)
    nodes = moves + np.outer(_NODES, sds)
    ratios = target.log_priors(centres + nodes) - stand_ins.change(centres, nodes)
    sds = np.where(stand_ins.exact, np.inf, sds)
    slopes = (_MASSES * _NODES) @ ratios / sds
    curvatures = (_MASSES * (1 - _NODES**2)) @ ratios / sds**2
    curvatures = np.maximum(curvatures, -stand_ins.weights)
    wanted = replace(
        stand_ins,
        weights=stand_ins.weights + curvatures,
        naturals=stand_ins.naturals + slopes + curvatures * (centres + moves),
    )
    sds[stand_ins.exact] = 0.0
    return float((_MASSES @ ratios).sum()), float(((slopes * sds) ** 2 + (curvatures * sds**2) ** 2 / 2).sum()), wanted


@summing_kernel
def _match_moments(
    densities: Floats, nodes: Floats, masses: Floats, means: Floats, sds: Floats, weights: Floats, naturals: Floats
) -> tuple[float, float, float]:
    """Update the sites in place. Returns the sum of log E(density / site), the mismatch, and its plain mean."""
    count = len(means)
    peaks = np.full(count, -1e300)
    moments = np.zeros((3, count))
    for index in range(len(nodes)):
        line = densities[index]
        for row in range(count):
            move = means[row] + sds[row] * nodes[index]
            line[row] -= move * (naturals[row] - weights[row] * move / 2)
            peaks[row] = max(peaks[row], line[row])
    for index in range(len(nodes)):
        line, node = densities[index], nodes[index]
        for row in range(count):
            mass = masses[index] * exp(line[row] - peaks[row])
            moments[0, row] += mass
            moments[1, row] += mass * node
            moments[2, row] += mass * node * node
    log_ratio, mismatch, distance, floor = 0.0, 0.0, 0.0, 1e-9
    for row in range(count):
        log_ratio += peaks[row] + log(moments[0, row])
        floor += weights[row] * sds[row] ** 2 / count
    for row in range(count):
        shift, variance = moments[1, row] / moments[0, row], sds[row] ** 2
        ratio = min(max(moments[2, row] / moments[0, row] - shift * shift, _VARIANCE_RANGE[0]), _VARIANCE_RANGE[1])
        leverage = weights[row] * variance
        gain = max(1 / ratio - 1, -leverage)  # No site has a negative weight.
        mismatch += (shift * shift + gain * gain / 2) / (leverage + floor)
        distance += shift * shift / count
        naturals[row] += (means[row] * gain + sds[row] * shift * (1 + gain)) / variance
        weights[row] = max(weights[row] + gain / variance, 0.0)
    return log_ratio, mismatch, distance
