"""One whole ABC iteration at n = 200: bpm's chain against the same block sampler in vectorised NumPy.

The peer is written for speed. Its random numbers are drawn ahead, it sorts once instead of calling
`np.quantile`, and it uses the textbook formula, which is shorter than ours but fails near alpha = 1.
"""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import ROOT, Row, record, side_by_side
from bpm_cli.arrays import Floats
from bpm_cli.models.abc.model import StableModel
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.state import Schedule
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.workflow.prepare import prepare

ITERATIONS = 5000


def numpy_chain(model: StableModel, centre: Floats, factor: Floats, block_count: int) -> Floats:
    generator, size = np.random.default_rng(1), model.size
    low, span = model.space.low, model.space.high - model.space.low
    places = np.array([0.05, 0.25, 0.5, 0.75, 0.95]) * (size - 1)
    below = places.astype(int)
    above, share = below + 1, places - below

    def log_target(position: Floats, angles: Floats, waits: Floats) -> float:
        unit = 1 / (1 + np.exp(-position))
        alpha, beta, gamma, delta = (low + span * unit).tolist()
        tilt = beta * math.tan(math.pi * alpha / 2)
        turned = alpha * angles + math.atan(tilt)
        values = np.sin(turned) / np.cos(angles) ** (1 / alpha)
        values *= (np.cos(angles - turned) / waits) ** (1 / alpha - 1)
        values = gamma * (1 + tilt**2) ** (0.5 / alpha) * values + (delta - gamma * tilt)
        values.sort()
        q5, q25, q50, q75, q95 = (values[below] * (1 - share) + values[above] * share).tolist()
        ratios = (q95 - q5) / (q75 - q25), (q95 + q5 - 2 * q50) / (q95 - q5)
        gaps = np.array([*ratios, (q75 - q25) / model.reference_scale, values.sum() / size]) - model.observed
        return -0.5 * (gaps @ gaps) / model.epsilon + np.log(unit * (1 - unit)).sum()

    width = size // block_count
    steps = generator.standard_normal((ITERATIONS, 4)) @ factor.T
    starts = (width * generator.integers(block_count, size=ITERATIONS)).tolist()
    thresholds = (-generator.standard_exponential(ITERATIONS)).tolist()
    fresh_angles = generator.uniform(-math.pi / 2, math.pi / 2, (ITERATIONS, width))
    fresh_waits = generator.standard_exponential((ITERATIONS, width))
    angles, waits = generator.uniform(-math.pi / 2, math.pi / 2, size), generator.standard_exponential(size)
    position, height, draws = centre, log_target(centre, angles, waits), np.empty((ITERATIONS, 4))
    for iteration, start in enumerate(starts):
        block, trial_angles, trial_waits = slice(start, start + width), angles.copy(), waits.copy()
        trial_angles[block], trial_waits[block] = fresh_angles[iteration], fresh_waits[iteration]
        candidate = position + steps[iteration]
        trial = log_target(candidate, trial_angles, trial_waits)
        if trial - height > thresholds[iteration]:
            position, height, angles, waits = candidate, trial, trial_angles, trial_waits
        draws[iteration] = position
    return draws


def measure() -> Iterator[Row]:
    prepared = prepare(ROOT / "configs" / "abc.yaml")
    experiment, model = prepared.experiment, prepared.model
    assert isinstance(model, StableModel)
    plan = Tuner(model, experiment.mcmc, experiment.seed).plan(experiment.methods[-1])
    sampler, proposal = plan.sampler, plan.proposal
    ours, theirs = side_by_side(
        lambda: Chain(sampler, proposal, Schedule(ITERATIONS, 0), 1, ("timed",)).advance(),
        lambda: numpy_chain(model, proposal.centre, proposal.factor, sampler.block_count),
    )
    yield Row("ABC, n = 200, BPM", "iterations a second", ITERATIONS / ours, "NumPy", ITERATIONS / theirs)


if __name__ == "__main__":
    record(measure())
