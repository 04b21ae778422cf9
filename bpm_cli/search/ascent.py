"""Climbing a smooth surface, by the quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno.

The inverse curvature is held as A A', and updated in that product form (Brodlie, Gourlay and Greenstadt, 1973):
after a step s along the columns of A, over which the slope fell by y,

    A <- A (I + s v'),  with  v = s / sqrt(s'y s's) - y / s'y.

So differences are always taken over a fraction of a posterior sd, whatever the units of the data. SciPy's methods
difference along fixed axes, take a whole gradient at each trial of a line search, and cannot back away from -inf.
"""

import math
from collections.abc import Callable

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.search.centre import Centre, Mode, lower_factor
from bpm_cli.search.surface import Surface

Stop = Callable[[Centre], bool]
"""Whether a climb that has come so far may be given up."""

_MOST_ROUNDS = 5
"""Of ascending and then measuring the curvature. Nearly every climb needs one or two."""
_MOST_REFITS = 30
"""Of a local approximation in one ascent. Each moves it by several posterior sds."""
_MOST_STEPS = 150
"""Of one ascent. From the far tail of a wide prior, a narrow curved ridge takes about half of these."""
_LOCAL_STEPS = 15
"""On a local approximation, which would not hold any further."""
_SETTLED = 0.002
"""A step that promises a smaller gain than this is within a fifteenth of an sd of the peak."""
_SETTLED_REFIT = 0.25
"""The gain, for each parameter, below which a local approximation has not moved by an sd and need not be refitted."""
_SLOPE_STEP = 1e-3
"""In sds. Shorter differences would show the tolerances of an approximation's own iterations."""
_CURVATURE_STEP = 0.5
"""In sds. Differences this long see the shape of the bulk, and not only that of the very peak."""
_LEAST_CURVATURE = 1e-3
"""Along a direction that seems flatter, the sd grows at most thirtyfold in a round."""
_PEAK_CURVATURE = 0.02
"""At a peak, the surface curves down by at least this in every direction."""
_PEAK_DISTANCE = 0.5
"""At a peak, Newton's step is shorter than this many sds."""
_LONGEST_BOUNDED_STEP = 2.0
"""On a log or logit scale. A longer step can land on the plateau beside a bound, from which no slope leads back."""
_MOST_TRIALS = 25
"""Of a line search, or of the stretching of one axis. Each at least halves or doubles the length."""


def never(reached: Centre) -> bool:
    return False


def climb(surface: Surface, start: Centre) -> Mode:
    """The peak that `start` leads to, with the curvature there."""
    mode = ascend(surface, start, never)
    for _ in range(_MOST_ROUNDS):
        if not mode.height > -math.inf:
            break
        mode = with_curvature(surface, mode)
        if mode.is_peak or is_at_wall(surface, mode):
            break
        mode = ascend(surface, mode, never)
    return mode


def ascend(surface: Surface, start: Centre, stop: Stop) -> Mode:
    """The highest point that steps from `start` reach. Its covariance is only what those steps have learnt."""
    position, axes = start.position, start.factor
    height, settled = surface.fitted_at(position), False
    most_steps = _LOCAL_STEPS if surface.is_local else _MOST_STEPS
    for _ in range(_MOST_REFITS):
        if not height > -math.inf:
            break
        axes = _stretched(surface, position, axes)
        position, axes, reached, settled = _quasi_newton(surface, position, axes, stop, most_steps)
        gain, height = reached - height, reached
        if not surface.is_local:
            break
        height = surface.fitted_at(position)
        settled = gain < _SETTLED_REFIT * len(position)
        if settled or stop(Centre(position, lower_factor(axes))):
            break
    return Mode(position, lower_factor(axes), height, settled)


def is_at_wall(surface: Surface, mode: Mode) -> bool:
    """Whether the posterior is zero within an sd of this point, so that its curvature says little."""
    steps = _stretched(surface, mode.position, mode.factor).T
    return any(surface(mode.position + step) == -math.inf for step in [*steps, *-steps])


def highest_across(surface: Surface, start: Centre, direction: Floats) -> float:
    """The height that a short climb reaches in the plane through `start` that lies across this direction."""
    white = np.linalg.solve(start.factor, direction)
    axes = start.factor @ np.linalg.svd(white[np.newaxis]).Vh[1:].T
    if not axes.size or not surface(start.position) > -math.inf:
        return surface(start.position)
    return _quasi_newton(surface, start.position, _stretched(surface, start.position, axes), None, _LOCAL_STEPS)[2]


def with_curvature(surface: Surface, mode: Mode) -> Mode:
    """With the covariance that the curvature implies, and the verdict on whether this is a peak."""
    height = surface.fitted_at(mode.position)
    axes = _stretched(surface, mode.position, mode.factor)
    slope, curvature = _derivatives(surface, mode.position, axes)
    if not np.isfinite(curvature).all():
        return Mode(mode.position, lower_factor(axes), height, False)
    values, vectors = np.linalg.eigh(curvature)
    newton_step = np.linalg.norm(slope @ vectors / np.sqrt(np.abs(values)))
    is_peak = values[0] > _PEAK_CURVATURE and newton_step < _PEAK_DISTANCE
    axes = axes @ vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))
    return Mode(mode.position, lower_factor(axes), height, bool(is_peak))


def _quasi_newton(
    surface: Surface,
    position: Floats,
    axes: Floats,
    stop: Stop | None,
    most_steps: int,
) -> tuple[Floats, Floats, float, bool]:
    """The position, the axes, the height, and whether the steps ended of their own accord."""
    space, height = surface.space, surface(position)
    is_bounded = np.isfinite(space.low) | np.isfinite(space.high)
    slope, small_gains = _slope(surface, position, height, axes), 0
    for _ in range(most_steps):
        direction = axes @ slope
        longest = _LONGEST_BOUNDED_STEP / np.abs(direction[is_bounded]).max(initial=1e-300)
        length, reached = _line_search(surface, position, height, direction, float(slope @ slope), longest)
        small_gains = small_gains + 1 if reached - height < _SETTLED else 0
        position, height = position + length * direction, reached
        if length == 0 or small_gains == 2:
            return position, axes, height, True
        step, later = length * slope, _slope(surface, position, height, axes)
        fall = slope - later
        if (curving := float(step @ fall)) > 0:
            change = step / math.sqrt(curving * (step @ step)) - fall / curving
            axes = axes + np.outer(axes @ step, change)
            later = later + change * (step @ later)
        slope = later
        if stop and stop(Centre(position, lower_factor(axes))):
            break
    return position, axes, height, False


def _slope(surface: Surface, position: Floats, height: float, axes: Floats) -> Floats:
    """Along each axis. It is taken as level towards a wall."""
    rises = np.array([surface(position + _SLOPE_STEP * axis) for axis in axes.T]) - height
    return np.where(np.isfinite(rises), rises / _SLOPE_STEP, 0.0)


def _line_search(
    surface: Surface, position: Floats, height: float, direction: Floats, rise: float, longest: float
) -> tuple[float, float]:
    """A multiple of the direction that gains, and the height there. `rise` is the slope along the direction."""
    length = min(1.0, longest)
    for trial in range(_MOST_TRIALS):
        gain = surface(position + length * direction) - height
        if gain > 1e-4 * length * rise:
            break
        if length * rise < _SETTLED / 100 or trial == _MOST_TRIALS - 1:
            return 0.0, height
        # To the top of the parabola through what is known.
        length *= max(0.5 * length * rise / (length * rise - gain), 0.1)
    for _ in range(_MOST_TRIALS):
        if gain < 0.75 * length * rise or length >= longest:
            break
        longer = min(3 * length, longest)
        further = surface(position + longer * direction) - height
        if not further > gain:
            break
        length, gain = longer, further
    return length, height + gain


def _stretched(surface: Surface, position: Floats, axes: Floats) -> Floats:
    """Each axis at about one conditional sd."""
    height, axes = surface(position), axes.copy()
    for axis in axes.T:
        for _ in range(_MOST_TRIALS):
            step = _CURVATURE_STEP * axis
            drops = height - surface(position + step), height - surface(position - step)
            # Beside a wall, the open side alone gives the scale.
            curving = abs(sum(drops) if max(drops) < math.inf else 2 * min(drops)) / _CURVATURE_STEP**2
            if 0.5 < curving < 2:
                break
            axis *= min(max(max(curving, 1e-12) ** -0.4, 0.1), 5.0)
    return axes


def _derivatives(surface: Surface, position: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """The gradient and the negative Hessian, in units of the axes."""
    height, steps = surface(position), _CURVATURE_STEP * axes.T
    up = np.array([surface(position + step) for step in steps])
    down = np.array([surface(position - step) for step in steps])
    curvature = np.diag(2 * height - up - down)
    for row in range(len(steps)):
        for column in range(row):
            both = steps[row] + steps[column]
            curving = 2 * height - surface(position + both) - surface(position - both)
            cross = (curving - curvature[row, row] - curvature[column, column]) / 2
            curvature[row, column] = curvature[column, row] = cross
    return (up - down) / (2 * _CURVATURE_STEP), curvature / _CURVATURE_STEP**2
