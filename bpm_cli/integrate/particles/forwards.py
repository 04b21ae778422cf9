"""A process run forwards from each of many posterior draws, as every forecast and every check of a path is."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate.particles.system import ParticleSystem

SIMULATED_STEPS = 128
"""Against which a step is ranked. So few fall beyond them all that the scores are near normal under any noise."""
_ROUNDING = 1e-9
"""States that differ by this share are the same."""


class Starts(NamedTuple):
    """The states from which a process steps to some of its rows."""

    rows: Ints
    states: Floats
    """Shape (components, draws, those rows)."""


def run_forwards(
    system: ParticleSystem,
    thetas: Floats,
    picked: Ints,
    generator: np.random.Generator,
    starts: Starts | None = None,
) -> Floats:
    """An independent path for each `picked` row of `thetas`, shaped (components, picked, rows).

    Without `starts`, paths begin at the initial state.
    """
    components, row_count, size = len(system.components), int(system.edges[-1]), system.particles.size
    paths = np.empty((components, len(picked), row_count))
    before = np.full((components, row_count), np.nan)
    for draw in np.unique(picked):
        if starts is not None:
            before[:, starts.rows] = starts.states[:, draw]
        places = np.flatnonzero(picked == draw)
        for first in range(0, len(places), size):
            batch = places[first : first + size]
            paths[:, batch] = system.simulate(thetas[draw], generator, before)[:, : len(batch)]
    return paths


def simulated_innovations(
    system: ParticleSystem, thetas: Floats, paths: Floats, generator: np.random.Generator
) -> Floats:
    """Of a path for each row of `thetas`. Both the paths and the result are shaped (components, draws, rows)."""
    scores = [_scores(system, theta, paths[:, draw], generator) for draw, theta in enumerate(thetas)]
    return np.stack(scores, axis=1)


@np.errstate(invalid="ignore", over="ignore")
def _scores(system: ParticleSystem, theta: Floats, path: Floats, generator: np.random.Generator) -> Floats:
    """For a path shaped (components, rows): how far each state lies from where the process would step, in sds.

    That is the normal score of its rank among simulated steps from the state before, so it is standard normal whatever
    the noise. Beyond them all, the distance to the nearest is added. Ties share a rank, so a sure step scores 0.
    """
    starts = np.roll(path, 1, axis=1)
    starts[:, system.edges[:-1]] = np.nan
    rank, total, squares = np.zeros((3, *path.shape))
    lowest, highest = np.full(path.shape, np.inf), np.full(path.shape, -np.inf)
    count = 0
    while count < SIMULATED_STEPS:
        gaps = system.simulate(theta, generator, starts) - path[:, np.newaxis]
        gaps[np.abs(gaps) <= _ROUNDING * np.abs(path[:, np.newaxis])] = 0.0
        rank += (0.5 - 0.5 * np.sign(gaps)).sum(axis=1)
        total += gaps.sum(axis=1)
        squares += (gaps**2).sum(axis=1)
        lowest = np.minimum(lowest, gaps.min(axis=1))
        highest = np.maximum(highest, gaps.max(axis=1))
        count += gaps.shape[1]
    beyond = np.maximum(-highest, 0.0) - np.maximum(lowest, 0.0)
    sds = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0.0))
    # Steps that never varied show only that this one is rare. Among whole numbers, a gap of 1 is the least there is.
    is_whole = (path % 1 == 0).all(axis=1, keepdims=True)
    units = np.maximum(sds, np.where(is_whole, 1.0, np.abs(beyond) * (lowest == highest)))
    return ndtri((rank + 0.5) / (count + 1)) + np.divide(beyond, units, out=np.zeros_like(units), where=units > 0)
