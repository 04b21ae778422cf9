"""A process run forwards from each of many posterior draws, as every forecast and every check of a path is."""

from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate.particles.system import ParticleSystem


class Starts(NamedTuple):
    """The states from which a process steps to some of its rows."""

    rows: Ints
    states: Floats
    """Shape (components, draws, those rows)."""


def most_repeats(picked: Ints) -> int:
    """The N at which `run_forwards` runs each draw once."""
    return int(np.bincount(picked).max())


def run_forwards(
    system: ParticleSystem,
    thetas: Floats,
    picked: Ints,
    generator: np.random.Generator,
    starts: Starts | None = None,
    seen: Ints | None = None,
) -> Floats:
    """An independent path for each `picked` row of `thetas`, shaped (components, picked, rows).

    Without `starts`, paths begin at the initial state. Only the rows that are `seen` are kept, by default all.
    """
    components, row_count, size = len(system.components), int(system.edges[-1]), system.particles.size
    seen = np.arange(row_count) if seen is None else seen
    paths = np.empty((components, len(picked), len(seen)))
    before = np.full((components, row_count), np.nan)
    for draw in np.unique(picked):
        if starts is not None:
            before[:, starts.rows] = starts.states[:, draw]
        places = np.flatnonzero(picked == draw)
        for first in range(0, len(places), size):
            batch = places[first : first + size]
            paths[:, batch] = system.simulate(thetas[draw], generator, before)[:, : len(batch), seen]
    return paths
