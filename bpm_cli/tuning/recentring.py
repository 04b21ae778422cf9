"""From an approximation's mode to the real posterior's mean, by Newton's method on the slope of the real estimate.

An approximation that is a little wrong for each of many units has its mode many posterior sds from the true one. And
in many dimensions a little skew in each puts the mean far from the mode. Both show in the mean slope of the log
posterior over the normal approximation. That is measured by differences on shared random numbers, so most of the
estimate's noise cancels, along the axes of random frames, so that it is exact for a quadratic.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model
from bpm_cli.search.centre import Centre
from bpm_cli.tuning.importance import Weigher
from bpm_cli.tuning.watch import Watch

_MOST_STEPS = 4
"""Each needs the estimator fitted again."""
_FRAMES = 7
"""The slope is the median of so many, which a rare wild estimate cannot move."""
_ARRIVED = 1.5
"""In sds. After a shorter step the estimator need not be fitted again."""
_LONGEST_STEP = 8.0
"""In sds. The curvature is not trusted any further."""
_MOST_BIAS = 2.5
"""The mean log estimate lies half its variance below the log likelihood. That tilts the slope by about the variance
over the root of the independent units, and past this the approximation is the better guide."""


def recentred(uncentred: Model, weigher: Weigher, centre: Centre, watch: Watch) -> tuple[Weigher, Centre]:
    """The centre, and a weigher whose model is fitted near it."""
    for _ in range(_MOST_STEPS):
        units = weigher.unit_count if uncentred.separable else 1
        if weigher.variance * weigher.pooled > _MOST_BIAS * math.sqrt(units):
            break
        watch()
        step = _newton_step(weigher, centre)
        length = float(np.linalg.norm(step))
        moved = Centre(centre.position + centre.factor @ step / max(length / _LONGEST_STEP, 1), centre.factor)
        if length >= _ARRIVED and not _is_higher(weigher, moved, centre):
            break
        centre = moved
        if length < _ARRIVED:
            break
        weigher = Weigher.at(uncentred, centre.position, weigher.generator)
    return weigher, centre


def _is_higher(weigher: Weigher, moved: Centre, centre: Centre) -> bool:
    """On a curved ridge, a straight step leaves the top."""
    ends = np.array([moved.position, centre.position])
    rises = [np.subtract(*weigher.heights(ends)) for _ in range(_FRAMES)]
    return bool(np.median(rises) > -len(centre.position) / 2)


def _newton_step(weigher: Weigher, centre: Centre) -> Floats:
    """In sds, and shrunk towards nothing by the share of it that may be noise."""
    size, slopes = len(centre.position), list[Floats]()
    for _ in range(_FRAMES):
        frame = np.linalg.qr(weigher.generator.standard_normal((size, size))).Q
        steps = math.sqrt(size) * (centre.factor @ frame).T
        up, down = np.split(weigher.heights(centre.position + np.vstack([steps, -steps])), 2)
        slopes.append(frame @ (up - down) / (2 * math.sqrt(size)))
    if not np.isfinite(slopes).all():
        return np.zeros(size)
    slope = np.median(slopes, axis=0)
    noise = math.pi / 2 * float(np.var(slopes, axis=0, ddof=1).sum()) / _FRAMES
    # The frames disagree where the posterior is far from normal too, and Newton's step would then overshoot.
    length = float(np.linalg.norm(slope))
    signal = max(1 - noise / (length**2 + 1e-300), 0.0)
    return slope * signal / (1 + noise / max(length, 1.0))
