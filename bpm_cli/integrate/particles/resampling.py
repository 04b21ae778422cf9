"""The particles' arrays, and systematic resampling of sorted particles by one uniform of u."""

import math
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.compiled.lanes import aligned_zeros
from bpm_cli.compiled.vector_math import exp
from bpm_cli.integrate.particles.ordering import BUCKETS_PER_KEY, argsort

_BELOW_ONE = 1.0 - 2.0**-53


class Particles(NamedTuple):
    """The float vectors are as wide as the states, which a process may pad beyond N."""

    size: int
    """N."""
    states: Floats
    """Shape (components, width)."""
    log_weights: Floats
    log_twists: Floats
    keys: Floats
    spare: Floats
    order: Ints
    buckets: Ints
    history: Floats
    """The states at each row, before resampling. It has no rows if only the estimate is wanted."""
    ancestors: Ints
    """The parent of each particle after each row. Rows wrap round, so one serves for an estimate."""
    estimates: Floats
    """The log estimate of each group."""
    last_rows: Ints
    """The last row of each group that the run came to."""


def particles_for(states: Floats, count: int, groups: int, kept_rows: int = 0, keyed: bool = False) -> Particles:
    """Around these states. Unless the process is `keyed`, and writes its own sort keys, they are the first state."""
    components, width = states.shape
    return Particles(
        size=count,
        states=states,
        log_weights=aligned_zeros(width),
        log_twists=aligned_zeros(width),
        keys=aligned_zeros(width) if keyed else states[0],
        spare=aligned_zeros(width),
        order=np.zeros(count, np.int64),
        buckets=np.zeros(BUCKETS_PER_KEY * count, np.int64),
        history=np.zeros((kept_rows, components, count)),
        ancestors=np.zeros((max(kept_rows, 1), count), np.int64),
        estimates=np.zeros(groups),
        last_rows=np.zeros(groups, np.int64),
    )


@bare_kernel
def even_weights(particles: Particles) -> None:
    """A weight of 1 for each particle, and 0 for the padding."""
    for particle in range(len(particles.log_weights)):
        particles.log_weights[particle] = 0.0 if particle < particles.size else -np.inf


@bare_kernel
def restart(particles: Particles, state: Floats) -> bool:
    """Put every particle in this state, unless it is NaN. Returns whether it did."""
    if math.isnan(state[0]):
        return False
    for component in range(len(state)):
        for particle in range(particles.states.shape[1]):
            particles.states[component, particle] = state[component]
    return True


@bare_kernel
def record(particles: Particles, row: int) -> None:
    for component in range(len(particles.states)):
        for particle in range(particles.size):
            particles.history[row, component, particle] = particles.states[component, particle]


@bare_kernel
def resample(particles: Particles, row: int, uniform: float, ess_threshold: float) -> float:
    """Resample if the ESS is under this share of N, and return the log mean of weight times psi, or else 0.

    The survivors come in sorted order. If the result is not finite (-inf when every weight is zero, NaN when one is
    NaN), each particle is its own ancestor.
    """
    count, shares = particles.size, particles.spare
    ancestors = particles.ancestors[row % len(particles.ancestors)]
    peak = -np.inf
    for particle in range(count):
        shares[particle] = particles.log_weights[particle] + particles.log_twists[particle]
        ancestors[particle] = particle
    for particle in range(count):
        if shares[particle] > peak:
            peak = shares[particle]
    peak = peak if math.isfinite(peak) else 0.0
    for particle in range(count):
        shares[particle] = exp(shares[particle] - peak)
    if ess_threshold <= 1.0 and _ess(shares, count) >= ess_threshold * count:
        return 0.0
    argsort(particles.keys[:count], particles.order, particles.buckets)
    total = 0.0
    for rank in range(count):
        total += shares[np.uint64(particles.order[rank])]
    if not 0.0 < total < np.inf:
        return -np.inf if total == 0.0 else total
    _choose_ancestors(particles, total, uniform, ancestors)
    _descend(particles, ancestors)
    return peak + math.log(total / count)


@bare_inline
def _ess(weights: Floats, count: int) -> float:
    total, squares = 0.0, 0.0
    for particle in range(count):
        total += weights[particle]
        squares += weights[particle] * weights[particle]
    return total * total / squares


@bare_inline
def _choose_ancestors(particles: Particles, total: float, uniform: float, ancestors: Ints) -> None:
    """Offspring i sits at (i + uniform) / N along the sorted shares.

    Each particle marks where its offspring begin, and one that has none is overwritten by the next, so there is no
    branch to mispredict.
    """
    count, order, marks = particles.size, particles.order, particles.buckets
    for particle in range(count):
        marks[particle] = 0
    shift, below = min(1.0 - uniform, _BELOW_ONE), 0.0
    for rank in range(count):
        marks[np.uint64(min(int(below / total * count + shift), count))] = rank
        below += particles.spare[np.uint64(order[rank])]
    latest = 0
    for particle in range(count):
        latest = max(latest, marks[particle])
        ancestors[particle] = order[np.uint64(latest)]


@bare_inline
def _descend(particles: Particles, ancestors: Ints) -> None:
    """Give each particle its ancestor's state, and a weight of 1 / psi."""
    for particle in range(particles.size):
        particles.log_weights[particle] = -particles.log_twists[np.uint64(ancestors[particle])]
    for component in range(len(particles.states)):
        for particle in range(particles.size):
            particles.spare[particle] = particles.states[component, np.uint64(ancestors[particle])]
        for particle in range(particles.size):
            particles.states[component, particle] = particles.spare[particle]


def trace_path(ancestors: Ints, edges: Ints, generator: np.random.Generator) -> Ints:
    """The particle at each row of one path through each group, drawn in proportion to its final weight.

    A group ends with a resampling, so its last particles are equally likely. At a chain's state, the path is a
    posterior draw.
    """
    path = np.empty(len(ancestors), np.int64)
    finals = generator.integers(ancestors.shape[1], size=len(edges) - 1)
    for first, end, particle in zip(edges[:-1].tolist(), edges[1:].tolist(), finals, strict=True):
        for row in range(end - 1, first - 1, -1):
            particle = path[row] = ancestors[row, particle]
    return path
