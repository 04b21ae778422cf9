"""Where climbs begin: in the bulk of the prior, and where a symmetry would put a further mode."""

import itertools
from collections.abc import Iterator

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.search.centre import Centre

_BLIND_SWEEPS = 5
"""Over the parameters, with steps of any length, in which the points find the scale of the prior."""
_SWEEPS = 12
"""In all. After the blind ones, each step is as long as the points are spread, and so nearly a fresh draw."""
_MOST_MOVES = 1200
"""With over a hundred parameters the sweeps are cut short, since no screening could cover such a prior anyway."""
_REACH = 1e5
"""The longest blind step, in sds of the first guess."""
_IMPROPER_REACH = 30.0
"""The same under an improper prior, which would never turn a long step back."""
_PULLED_SHARE = 0.25
"""Of the points, pulled part of the way to the guess. The bulk of a vague prior is all absurd values."""
_MOST_SWAPS = 15
"""Every pair among six parameters."""


def prior_bulk(space: ParameterSpace, guess: Centre, count: int, generator: np.random.Generator) -> Floats:
    """Positions that have wandered from the guess by Metropolis steps on the prior, which need not be proper."""
    positions = np.tile(guess.position, (count, 1))
    log_priors = space.constrain_many(positions)[1]
    sds = np.linalg.norm(guess.factor, axis=1)
    is_improper = np.isin(space.names, space.improper())
    for move in range(min(_SWEEPS * len(space), _MOST_MOVES)):
        sweep, index = divmod(move, len(space))
        if is_improper[index] or sweep < _BLIND_SWEEPS:
            reach = _IMPROPER_REACH if is_improper[index] else _REACH
            lengths = sds[index] * reach ** generator.random(count)
        else:
            lengths = np.full(count, 2.5 * max(positions[:, index].std(), sds[index]))
        trials = positions.copy()
        trials[:, index] += lengths * generator.standard_normal(count)
        trial_priors = space.constrain_many(trials)[1]
        moved = trial_priors - log_priors > -generator.standard_exponential(count)
        positions[moved], log_priors[moved] = trials[moved], trial_priors[moved]
    pulled = positions[: int(_PULLED_SHARE * count)]
    pulled -= (1 - 100.0 ** -generator.random((len(pulled), 1))) * (pulled - guess.position)
    return positions


def promising_first(positions: Floats, heights: Floats) -> Ints:
    """The better half of the points, those first that lie furthest from any higher one.

    Such a point is likely to be the best of a basin of its own (Preuss's nearest-better clustering, 2010).
    """
    order = np.argsort(-heights, kind="stable")[: (np.isfinite(heights).sum() + 1) // 2]
    ranks = positions.argsort(axis=0).argsort(axis=0)[order].astype(float)
    gaps = [((ranks[:place] - point) ** 2).sum(axis=1).min(initial=np.inf) for place, point in enumerate(ranks)]
    return order[np.argsort(np.negative(gaps), kind="stable")]


def mirror_images(space: ParameterSpace, position: Floats) -> Iterator[Floats]:
    """With signs changed, or with two parameters of one prior swapped."""
    signed = np.flatnonzero(space.low == -space.high)
    for changed in [signed, *signed] if len(signed) > 1 else signed:
        image = position.copy()
        image[changed] *= -1
        yield image
    priors = [space.priors[name] for name in space.names]
    alike = (pair for pair in itertools.combinations(range(len(space)), 2) if priors[pair[0]] == priors[pair[1]])
    for first, second in itertools.islice(alike, _MOST_SWAPS):
        image = position.copy()
        image[[first, second]] = image[[second, first]]
        yield image
