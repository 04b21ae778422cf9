"""Searches from dispersed starts, for the modes that chains begun at the first one would never see."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import RunError
from bpm_cli.models.base import Model
from bpm_cli.models.capabilities import Guide
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.tuning.mode import Mode, Surface, ascend, climb, find_mode
from bpm_cli.tuning.watch import Watch

_BUDGET = 5e7
"""The work of all the searches. However dear the surface, there is enough for one."""
_STARTS = 12
"""Besides mirror images. A basin that holds a quarter of the starts is missed 3 times in 100."""
_MOST_GRADIENTS = 30
"""Of one search. By then it has left the far tails, and a valley shows whether it is worth finishing."""
_MOST_CLIMBS = 8
"""A posterior with more modes than this gets its warning from those that were found."""
_MOST_SWAPS = 15
"""Every pair among six parameters."""
_NEGLIGIBLE = 15.0
"""A mode whose log mass is this far below the largest has none to speak of, even by a poor approximation."""
_SHALLOW = 1.0
"""A valley in the log density that is no deeper than this is one that chains cross freely."""
_SAME = 3.0
"""Two maxima within this many posterior sds are one."""
_FAR_PRIOR = 20.0
"""In the prior's sds. A first guess from the data is rough, but never this rough."""
_SWEEPS = 12
"""Over the parameters, in which the starts wander from the mode."""
_REACH, _IMPROPER_REACH = 1e5, 30.0
"""The longest step towards a start, in posterior sds. An improper prior would never turn a long one back."""


def find_modes(model: Model, guide: Guide, seed: int, watch: Watch) -> list[Mode]:
    """Every mode found that holds any mass, the heaviest first."""
    watch.begin(
        "seeking the posterior's mode",
        "That is slow where the model fits the data badly, or the data leave a parameter free: look for wild "
        "values, a trend that the model lacks, or a flat prior.",
    )
    generator = generator_for(seed, "mode")
    with np.errstate(all="ignore"):
        surface = Surface.of(model, guide, generator, watch)
        search = _Search(surface, find_mode(surface, generator), generator)
        search.run(generator)
        watch.suspicion = _far_prior(model.space, np.vstack([search.first.position, *search.starts]))
    modes = sorted((mode for mode in search.modes if math.isfinite(mode.log_mass)), key=lambda mode: -mode.log_mass)
    if not modes:
        raise RunError(
            f"{watch.suspicion} The search for the posterior's mode ended where the likelihood overflows. Look for "
            "wild values in the data, or give tighter priors.".lstrip()
        )
    return [mode for mode in modes if mode.log_mass >= modes[0].log_mass - _NEGLIGIBLE]


def _far_prior(space: ParameterSpace, positions: Floats) -> str:
    """Names a prior that is far higher at one of these positions than where the data alone would put its parameter."""
    if any(parameter.start is None for parameter in space.parameters):
        return ""
    guess = space.start()
    log_priors = space.log_priors(np.vstack([guess, space.constrain_many(positions)[0]]))
    drops = np.nan_to_num(log_priors[1:].max(axis=0) - log_priors[0], nan=0.0)
    if drops[worst := int(drops.argmax())] < _FAR_PRIOR**2 / 2:
        return ""
    name = space.names[worst]
    return (
        f"The prior of {name}, {space.priors[name]}, is far from the data, which suggest about {guess[worst]:.3g}. "
        f"Check its centre and its units, or widen priors.{name}."
    )


class _Ended(Exception):
    """A search has come to a known mode, or spent its evaluations."""


class _Search:
    def __init__(self, surface: Surface, first: Mode, generator: np.random.Generator) -> None:
        self.surface, self.first, self.modes, self._climbs = surface, first, [first], 0
        self.starts: list[Floats] = []
        surface.forgiving = True
        self._depth = _SHALLOW
        if not surface.smooth:  # Noise makes valleys of its own.
            near = np.array([surface(position) for position in first.draw(generator, 6, spread=0.5)])
            self._depth += 4 * float(np.minimum(np.abs(first.height - near), _NEGLIGIBLE).mean())

    def run(self, generator: np.random.Generator) -> None:
        surface, size = self.surface, len(self.first.position)
        if surface.guide.starts is not None:
            for start in surface.space.unconstrain(surface.guide.starts[1:]):
                self._finish(start)
        if surface.guide.starts is not None or surface.guide.unimodal:
            return
        for image in _mirror_images(surface.space, self.first):
            if self._is_apart(image, surface(image)):
                self._finish(image)
        last = surface.calls + max(_BUDGET / surface.work, _MOST_GRADIENTS * (size + 1) / 2)
        self.starts = list(_dispersed(surface.space, self.first, generator))
        for start in self.starts:
            if surface.calls < last and self._is_apart(*(end := self._ascend(start, last))):
                self._finish(end[0])

    def _ascend(self, start: Floats, last: float) -> tuple[Floats, float]:
        """The highest point that a short search reaches."""
        surface, home = self.surface, self.first.position
        best = start, -math.inf
        last = min(last, surface.calls + _MOST_GRADIENTS * (len(start) + 1))

        def tracked(position: Floats) -> float:
            nonlocal best
            height = surface(position)
            improved = height > best[1]
            best = (position, height) if improved else best
            if surface.calls > last or (improved and self._is_known(position)):
                raise _Ended
            return height

        with suppress(_Ended):
            while tracked(start) == -math.inf:
                start = (start + home) / 2
            ascend(tracked, start, self.first.factor * max(self.first.distance(start) / 10, 1), surface.smooth)
        return best

    def _is_known(self, position: Floats) -> bool:
        return any(mode.distance(position) < _SAME for mode in self.modes)

    def _is_apart(self, position: Floats, height: float) -> bool:
        """Whether a point is high enough to matter, and above every known mode or beyond a valley from each."""
        highest = max(mode.height for mode in self.modes)
        if not height > highest - 2 * _NEGLIGIBLE - len(position) or self._is_known(position):
            return False
        return height > highest + self._depth or all(self._has_valley(position, height, mode) for mode in self.modes)

    def _has_valley(self, position: Floats, height: float, mode: Mode) -> bool:
        between = (position + share * (mode.position - position) for share in (0.5, 0.25, 0.75, 0.1, 0.9))
        return any(self.surface(each) < min(height, mode.height) - self._depth for each in between)

    def _finish(self, position: Floats) -> None:
        self._climbs += 1
        if self._climbs > _MOST_CLIMBS:
            return
        with suppress(RunError):
            mode = climb(self.surface, position, self.first.factor)
            if self._is_known(mode.position) or not (mode.is_peak or mode.height > self.first.height):
                return
            # A search that stalled on a slope or a ridge leaves a point that a higher one takes the place of.
            joined = [each for each in self.modes if not self._has_valley(mode.position, mode.height, each)]
            if all(mode.height > each.height + self._depth for each in joined):
                self.modes = [*(each for each in self.modes if each not in joined), mode]


def _mirror_images(space: ParameterSpace, mode: Mode) -> Iterator[Floats]:
    """Where a symmetry would put another mode: signs changed, or two parameters of one prior swapped."""
    size, priors = len(space), list(space.priors.values())
    signed = np.flatnonzero(space.low == -space.high)
    for changed in [signed, *signed] if len(signed) > 1 else signed:
        image = mode.position.copy()
        image[changed] *= -1
        yield image
    alike = (pair for pair in itertools.combinations(range(size), 2) if priors[pair[0]] == priors[pair[1]])
    for first, second in itertools.islice(alike, _MOST_SWAPS):
        image = mode.position.copy()
        image[[first, second]] = image[[second, first]]
        yield image


def _dispersed(space: ParameterSpace, mode: Mode, generator: np.random.Generator) -> Floats:
    """Starts that have wandered from the mode by Metropolis steps on the prior, which need not be proper."""
    positions, improper = np.tile(mode.position, (_STARTS, 1)), space.improper()
    log_priors, sds = space.constrain_many(positions)[1], np.linalg.norm(mode.factor, axis=1)
    reaches = np.where([name in improper for name in space.names], _IMPROPER_REACH, _REACH)
    for index in itertools.islice(itertools.cycle(range(len(space))), min(_SWEEPS * len(space), 600)):
        trials = positions.copy()
        trials[:, index] += sds[index] * reaches[index] ** generator.random(_STARTS) * generator.normal(size=_STARTS)
        trial_priors = space.constrain_many(trials)[1]
        moved = trial_priors - log_priors > -generator.standard_exponential(_STARTS)
        positions[moved], log_priors[moved] = trials[moved], trial_priors[moved]
    return positions
