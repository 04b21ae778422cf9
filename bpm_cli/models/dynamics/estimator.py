"""The steered filter as an estimator."""

from collections.abc import Callable

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.lanes import padded
from bpm_cli.models.base import Estimator
from bpm_cli.models.dynamics.machine import Assembled
from bpm_cli.models.dynamics.particles import Swarm, run_filter, swarm_for
from bpm_cli.models.dynamics.steps import Steering
from bpm_cli.randomness.layout import Layout


class FilterEstimator(Estimator):
    """`steer` gives the steering at a theta, and `object_to` hears of any illegal point and its states."""

    def __init__(
        self,
        layout: Layout,
        assembled: Assembled,
        steer: Callable[[Floats], Steering],
        object_to: Callable[[Floats, int, Floats], None],
    ) -> None:
        super().__init__(layout)
        self._assembled, self._steer, self._object_to = assembled, steer, object_to
        self._machine, count = assembled.machine, round(layout.samples)
        self.swarm = swarm_for(self._machine, assembled.registers(padded(count)), count, 1)
        self._steered: tuple[bytes, Steering] | None = None
        self._traced: tuple[bytes, Floats, Swarm] | None = None

    def _steering(self, theta: Floats) -> Steering:
        """A path is often drawn at the theta that was just accepted."""
        if self._steered is None or self._steered[0] != theta.tobytes():
            self._steered = theta.tobytes(), self._steer(theta)
        return self._steered[1]

    def __call__(self, theta: Floats, u: Floats) -> float:
        estimate, point = run_filter(self._machine, theta, self._steering(theta), self.swarm, u)
        if point >= 0:
            self.swarm.estimates[:] = -np.inf
            self._object_to(theta, point, self.swarm.living()[self._assembled.state_rows])
        return estimate

    def unit_estimates(self, theta: Floats, u: Floats) -> Floats:
        self(theta, u)
        return self.swarm.estimates.copy()

    def _with_history(self, theta: Floats, u: Floats) -> Swarm:
        """The last one is kept, for a chain that has not moved since."""
        if self._traced is None or self._traced[0] != theta.tobytes() or not np.array_equal(self._traced[1], u):
            swarm = swarm_for(self._machine, self.swarm.registers, self.swarm.size, self._machine.edges[-1, 1])
            run_filter(self._machine, theta, self._steering(theta), swarm, u)
            self._traced = theta.tobytes(), u.copy(), swarm
        return self._traced[2]

    def last_stand(self, theta: Floats, u: Floats) -> tuple[int, Floats]:
        """Where the estimate is zero: the first row that no particle survived, and their states there."""
        swarm = self._with_history(theta, u)
        row = int(swarm.last_rows[swarm.estimates.argmin()])
        return row, swarm.history[row, self._assembled.state_rows, : swarm.size]

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        """Each state at each row. A series ends with a resampling, so its last particles are equally likely."""
        edges, swarm = self._machine.edges[:, 1], self._with_history(theta, u)
        lengths, chosen = np.diff(edges), np.empty(edges[-1], np.int64)
        particles = generator.integers(swarm.size, size=len(lengths))
        for back in range(lengths.max()):
            going = lengths > back
            rows = edges[1:][going] - 1 - back
            chosen[rows] = particles[going] = swarm.lineage[rows, particles[going]]
        return swarm.history[np.arange(len(chosen)), :, chosen].T[self._assembled.state_rows].ravel()
