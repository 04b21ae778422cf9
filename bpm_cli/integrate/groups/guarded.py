"""The fitted estimator with draws from the prior beside it, for panels whose posterior no one density can follow.

Where effects have large sds, a panel of all zeros cuts a wedge from their prior. A density fitted at the
wedge's edge then gives rare, huge weights, and a chain that seldom meets one misses the sds' upper tail. So each
panel's integrand is split in two by a share h between 0 and 1, which is large where the fitted density outweighs the
prior (Veach and Guibas, 1995). Each part is estimated from its own density. Any h keeps the sum unbiased, and with
this one no weight is much above the likelihood's maximum.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.compiled.vector_math import exp, log, softplus
from bpm_cli.integrate.groups import maps
from bpm_cli.integrate.groups.estimators import FittedEstimator
from bpm_cli.integrate.groups.logits import Trials
from bpm_cli.integrate.groups.maps import ROOT
from bpm_cli.integrate.groups.rows import Covariance, Rows
from bpm_cli.integrate.groups.shapes import SCALE, SHIFT, SKEW
from bpm_cli.randomness.layout import Layout

_LOG_PRIOR_WEIGHT = math.log(0.25)
"""h is q / (q + 0.25 p). More of the prior would add noise to the panels that the fitted density q suits."""
_WIDE, _WIDE_ALONE, _REACH = 1.8, 3.0, 5.0
"""The predictor's sd, on a log or logit scale or in residual sds, from which the fitted density alone was seen to lose
mass: with several effects or a likelihood that is not concave, and with one effect. The posterior of a log sd reaches
about the third over the root of the number of panels."""
_FAR, _LEVEL = 20.0, 3.0
"""A panel is open on one side if moving its predictor by the first costs less log likelihood than the second."""


def needs_guard(rows: Rows, theta: Floats, factor: Floats) -> bool:
    """Whether a posterior about this theta reaches wide sds.

    With one effect and a concave likelihood, only an open panel has a wedge. Any other likelihood can give a panel
    a peak beside a plateau, of which the fitted density follows one. If every row has a plateau, narrow sds do so too.
    """
    is_plain = rows.likelihood.family.link == "identity"
    if is_plain and rows.likelihood.concave:
        return False
    if rows.likelihood.family.levels_off:
        return True
    given, loadings = rows.at(theta, predictor := np.empty(len(rows))), rows.random.T @ factor
    loadings = loadings / np.mean(given.auxiliary.dispersion) if is_plain else loadings
    reach = math.sqrt((loadings**2).sum(axis=1).mean()) * math.exp(_REACH / math.sqrt(rows.panel_count))
    if len(factor) > 1 or not rows.likelihood.concave:
        return reach > _WIDE
    if reach <= _WIDE_ALONE:
        return False
    values = np.empty((3, len(rows)))
    given.log_density(predictor + np.outer([0, -_FAR, _FAR], np.sign(loadings[:, 0])), values)
    totals = rows.by_panel(values)
    return bool((totals[1:] > totals[0] - _LEVEL).any())


class GuardedEstimator(FittedEstimator):
    """Each sample is four points: the fitted density's at u and -u, and the prior's."""

    def __init__(
        self, rows: Rows, covariance: Covariance, layout: Layout, sites: maps.Sites, trials: Trials | None
    ) -> None:
        super().__init__(rows, covariance, None, layout, sites, trials)
        self._white, self._logs = np.empty((4, *layout.shape)), np.empty((4, layout.cell_count))
        self._fused = None
        self._identity = np.eye(layout.width)

    def _weigh(self, theta: Floats, u: Floats) -> float:
        factor, logs = self._covariance.factor(theta), self._logs
        maps.build_maps(theta, factor, *self._density)
        cell_maps = self._for_cells(self._maps)
        maps.mirrored_effects(self._identity, u, cell_maps, self._white[:2], self._ratios)
        _split(u, cell_maps, self._ratios, self._white, logs)
        self._effects = factor @ self._white
        for pair in (slice(0, 2), slice(2, 4)):
            constant = self._add_likelihood(theta, self._effects[pair], logs[pair])
        return _add_parts(logs, constant / self.layout.unit_count, self._log_weights)

    def _effects_in(self, cells: Ints, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        self._weigh(theta, u)
        picked = (self._logs[:, cells] + generator.gumbel(size=(4, len(cells)))).argmax(axis=0)
        return self._effects[picked, :, cells].T


@kernel
def _split(u: Floats, cell_maps: Floats, ratios: Floats, white: Floats, logs: Floats) -> None:
    """Add the prior's points to `white`, and write each point's log weight but for the likelihood.

    q is the fitted density without its cubic term, whose map has an inverse in closed form.
    """
    size, count = u.shape
    x = np.empty(count)
    for axis in range(size):
        for cell in range(count):
            white[2, axis, cell], white[3, axis, cell] = u[axis, cell], -u[axis, cell]
    for side in range(4):
        odds = logs[side]
        for axis in range(size):
            shape, v = cell_maps[axis], white[side, axis]
            for cell in range(count):
                x[cell] = v[cell] / shape[ROOT + axis, cell] - shape[SHIFT, cell] + shape[SKEW, cell]
            for later in range(axis + 1, size):
                for cell in range(count):
                    x[cell] += cell_maps[later, ROOT + axis, cell] * white[side, later, cell]
            for cell in range(count):
                scale, skew = shape[SCALE, cell], shape[SKEW, cell]
                gap = scale * scale - skew * skew
                z = (scale * x[cell] - skew * math.sqrt(x[cell] ** 2 + gap)) / gap
                slope = (scale + skew * z / math.sqrt(1 + z * z)) * shape[ROOT + axis, cell]
                odds[cell] = (odds[cell] if axis else -_LOG_PRIOR_WEIGHT) + (v[cell] ** 2 - z * z) / 2 - log(slope)
        for cell in range(count):
            if side < 2:
                odds[cell] = ratios[0, side, cell] + log(ratios[1, side, cell]) - softplus(-odds[cell])
            else:
                odds[cell] = -softplus(odds[cell])


@kernel
def _add_parts(logs: Floats, share: float, log_weights: Floats) -> float:
    """Each cell's log weight, plus a share of the constant. Returns their sum. An overflow is a weight of zero."""
    total = 0.0
    for cell in range(len(log_weights)):
        peak, whole = -np.inf, 0.0
        for side in range(4):
            logs[side, cell] = logs[side, cell] if logs[side, cell] == logs[side, cell] else -np.inf
            peak = max(peak, logs[side, cell])
        for side in range(4):
            whole += exp(logs[side, cell] - peak)
        log_weights[cell] = peak + log(whole / 2) + share if peak > -np.inf else peak
        total += log_weights[cell]
    return total
