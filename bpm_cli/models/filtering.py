"""The particle filter of any process, as an estimator."""

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.integrate.particles.resampling import Particles, trace_path
from bpm_cli.integrate.particles.system import ParticleSystem
from bpm_cli.models.base import Estimator


class FilterEstimator(Estimator):
    def __init__(self, system: ParticleSystem) -> None:
        super().__init__(system.layout)
        self.system = system
        self._traced: tuple[bytes, Floats, Particles] | None = None

    def __call__(self, theta: Floats, u: Floats) -> float:
        return self.system.log_likelihood(theta, u)

    def unit_estimates(self, theta: Floats, u: Floats) -> Floats:
        self(theta, u)
        return self.system.particles.estimates.copy()

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        """Each component at each row. The last history is kept, for a chain that has not moved since."""
        if self._traced is None or self._traced[0] != theta.tobytes() or not np.array_equal(self._traced[1], u):
            self._traced = theta.tobytes(), u.copy(), self.system.traced(theta, u)
        particles = self._traced[2]
        path = trace_path(particles.ancestors, self.system.edges, generator)
        return particles.history[np.arange(len(path)), :, path].T[self.system.components].ravel()
