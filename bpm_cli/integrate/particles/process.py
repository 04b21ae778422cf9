"""A hidden Markov process as a few named functions, and the one loop that filters it or runs it forwards.

At each row the particles take a step, are weighted by the density of the row's observation, and are resampled. The
product over resamplings of the mean weight is an unbiased estimate of the likelihood. Every random number comes from u,
and particles are sorted before they are resampled, so nearby (theta, u) give nearby estimates.

A *twisted* filter (Whiteley and Lee, 2014) also has a twisting function psi, which guesses the likelihood of the later
rows. Its steps lean towards a large psi and put the likelihood ratio in the weights. Particles are resampled by weight
times psi, and begin again with a weight of 1 / psi. Any positive psi leaves the estimate unbiased.

The loop is written once. It runs as it stands over a user's Python functions, and is compiled over compiled ones.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate.particles.resampling import Particles, even_weights, record, resample, restart


class Process(NamedTuple):
    """Each function works on all the particles in place. `given` is whatever it needs of theta and the data.

    The first three return False on meeting an illegal value, which ends the run with NaN.
    """

    initial: Callable[[Any, Any, int, Particles], bool]
    """(given, u, row, particles): draw the states of the group that begins at this row."""
    step: Callable[[Any, Any, int, Particles], bool]
    """(given, u, row, particles): move the states on to this row."""
    log_density: Callable[[Any, int, Particles], bool] | None = None
    """(given, row, particles): add the observation's log density to the log weights. A simulation needs none."""
    twist: Callable[[Any, int, Particles], None] | None = None
    """(given, row, particles): write log psi."""
    sort_keys: Callable[[Any, int, Particles], None] | None = None
    """(given, row, particles): write keys that are close for particles that are alike. Default: the first state."""
    starts_earlier: bool = False
    """Whether the initial states hold before the first row, so that a step leads to it."""
    ess_threshold: float = math.inf
    """Resample when the effective sample size is under this share of N. The default is at every row."""


class Rows(NamedTuple):
    """What one run does at the rows."""

    edges: Ints
    """The first row of each independent group, and then the number of rows."""
    weighs: bool
    """Whether to filter. Otherwise the process runs forwards with no regard to the observations."""
    starts: Floats
    """For each row, the state from which all particles step to it, or NaN where they go on. It may have no rows."""


Loop = Callable[[Any, Any, Floats, Rows, Particles], float]
"""(given, u, each row's uniform for resampling, rows, particles) to the log estimate."""


def loop_for(process: Process) -> Loop:
    """Plain Python, which Numba can compile if it can compile the process."""
    initial, step, log_density, twist, sort_keys, starts_earlier, ess_threshold = process

    def run(given: Any, u: Any, uniforms: Floats, rows: Rows, particles: Particles) -> float:
        total = 0.0
        for group in range(len(rows.edges) - 1):
            first, end = rows.edges[group], rows.edges[group + 1]
            estimate = 0.0
            even_weights(particles)
            for row in range(first, end):
                particles.last_rows[group] = row
                is_restarted = len(rows.starts) > 0 and restart(particles, rows.starts[row])
                is_initial = row == first and not is_restarted
                if is_initial and not initial(given, u, row, particles):
                    return math.nan
                if (starts_earlier or not is_initial) and not step(given, u, row, particles):
                    return math.nan
                if len(particles.history):
                    record(particles, row)
                if log_density is not None:  # noqa: SIM102  (Numba drops the branch only if it is tested alone)
                    if rows.weighs:
                        if not log_density(given, row, particles):
                            return math.nan
                        if twist is not None:
                            twist(given, row, particles)
                        if sort_keys is not None:
                            sort_keys(given, row, particles)
                        estimate += resample(
                            particles, row, uniforms[row], ess_threshold if row < end - 1 else math.inf
                        )
                if not math.isfinite(estimate):
                    break
            particles.estimates[group] = estimate
            total += estimate
        return total

    return run
