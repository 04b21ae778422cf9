"""The usual recipe for the boarding school's outbreak: a compiled bootstrap filter, IPM and a tuned random walk.

It has every advantage that its user could give it: the model is written out by hand, constant chances are worked out
once, the walk starts at the posterior's mean with the posterior's covariance, and only its iterations are timed.
"""

import math
import time

import numba
import numpy as np

from bpm_cli.arrays import Floats

HEADS, STEPS = 763, 12
PARTICLES = 200
"""Gives the log estimate a variance near 1.3."""
_WALK_LENGTH = 2.56
"""The best for a noisy estimate (Sherlock, Thiery, Roberts and Rosenthal, 2015)."""


@numba.njit(error_model="numpy")
def log_likelihood(theta: Floats, counts: Floats, particles: int, generator: np.random.Generator) -> float:
    beta, gamma, delta, rho = theta
    sicken, recover, total = -math.expm1(-gamma / STEPS), -math.expm1(-delta / STEPS), 0.0
    states, chosen = np.zeros((particles, 3), np.int64), np.zeros((particles, 3), np.int64)
    states[:, 0], states[:, 1], weights = HEADS - 1, 1, np.empty(particles)
    for count in counts:
        for particle in range(particles):
            s, i, bed = states[particle, 0], states[particle, 1], states[particle, 2]
            for _ in range(STEPS):
                infected = generator.binomial(s, -math.expm1(-beta * i / HEADS / STEPS)) if i and s else 0
                sick = generator.binomial(i, sicken) if i else 0
                recovered = generator.binomial(bed, recover) if bed else 0
                s, i, bed = s - infected, i + infected - sick, bed + sick - recovered
            states[particle, 0], states[particle, 1], states[particle, 2] = s, i, bed
            weights[particle] = count * math.log(rho * bed + 1e-6) - (rho * bed + 1e-6)
        peak = weights.max()
        below = np.cumsum(np.exp(weights - peak))
        total += peak + math.log(below[-1] / particles) - math.lgamma(count + 1)
        offset, parent = generator.random(), 0
        for particle in range(particles):
            while parent < particles - 1 and below[parent] < (particle + offset) / particles * below[-1]:
                parent += 1
            for column in range(3):
                chosen[particle, column] = states[parent, column]
        states, chosen = chosen, states
    return total


def sample(counts: Floats, posterior: Floats, iterations: int, generator: np.random.Generator) -> tuple[Floats, float]:
    """A chain and its CPU seconds. `posterior` holds rows of draws, to tune the walk on the log and logit scales."""
    positions = np.column_stack([np.log(posterior[:, :3]), np.log(posterior[:, 3] / (1 - posterior[:, 3]))])
    steps = generator.multivariate_normal(np.zeros(4), np.cov(positions.T) * _WALK_LENGTH**2 / 4, iterations)

    def target(position: Floats) -> tuple[Floats, float]:
        theta = np.append(np.exp(position[:3]), 1 / (1 + math.exp(-position[3])))
        prior = 8 * math.log(theta[3]) + 2 * math.log1p(-theta[3]) - ((position[:3] - [1, 0, -1]) ** 2).sum() / 2
        return theta, prior + log_likelihood(theta, counts, PARTICLES, generator)

    position = positions.mean(axis=0)
    (theta, height), draws, began = target(position), np.empty((iterations, 4)), time.process_time()
    for draw, step in zip(draws, steps, strict=True):
        proposed, proposed_height = target(position + step)
        if math.log(generator.random()) < proposed_height - height:
            position, theta, height = position + step, proposed, proposed_height
        draw[:] = theta
    return draws, time.process_time() - began
