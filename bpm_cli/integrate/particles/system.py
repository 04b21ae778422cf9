"""A process with its data and its N particles: what a likelihood, a path and a simulation all run."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate.particles.process import Rows
from bpm_cli.integrate.particles.resampling import Particles, particles_for
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.source import Source


class ParticleSystem(ABC):
    """A model's subclass says how theta and u reach its `Process`. It holds scratch arrays."""

    keyed = False
    """Whether the process writes its own sort keys."""

    def __init__(self, layout: Layout, edges: Ints, states: Floats, components: Ints | None = None) -> None:
        """`components` are the rows of `states` that the outputs list, in their order. A step renews any other."""
        self.layout, self.edges = layout, edges
        self.components = np.arange(len(states)) if components is None else components
        self.particles = particles_for(states, round(layout.samples), len(edges) - 1, keyed=self.keyed)
        self._filtering = Rows(edges, True, np.empty((0, len(states))))

    @abstractmethod
    def run(self, theta: Floats, u: Floats, rows: Rows, particles: Particles) -> float:
        """Call the process's loop."""

    @cached_property
    def _remembered(self) -> Particles:
        plain = self.particles
        return particles_for(plain.states, plain.size, len(plain.estimates), int(self.edges[-1]), self.keyed)

    @cached_property
    def _source(self) -> Source:
        return Source(self.layout)

    def log_likelihood(self, theta: Floats, u: Floats) -> float:
        return self.run(theta, u, self._filtering, self.particles)

    def traced(self, theta: Floats, u: Floats) -> Particles:
        """The filter's particles with their history, which the next trace or simulation overwrites."""
        self.run(theta, u, self._filtering, self._remembered)
        return self._remembered

    def simulate(self, theta: Floats, generator: np.random.Generator, starts: Floats | None = None) -> Floats:
        """The process run forwards, shaped (components, N, rows). It is NaN if it meets an illegal value.

        `starts`, shaped (components, rows), holds the state from which to step to each row, or NaN to go on.
        """
        rows = self._filtering._replace(weighs=False)
        if starts is not None:
            whole = np.zeros((starts.shape[1], len(self.particles.states)))
            whole[:, self.components] = starts.T
            whole[np.isnan(starts[0])] = np.nan
            rows = rows._replace(starts=whole)
        is_legal = math.isfinite(self.run(theta, self._source.draw(generator), rows, self._remembered))
        states = self._remembered.history[:, self.components].transpose(1, 2, 0)
        return states if is_legal else np.full_like(states, np.nan)
