"""A BPM iteration for CIR against vectorised NumPy, and its growth with the length of the series.

NumPy is vectorised across intervals, with the same cancellations as our kernel and no logarithm in its loop.
"""

import math
import sys
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import ROOT, SHARED, Row, record, side_by_side
from benchmarks.peers.state_space_growth import growth
from bpm_cli.models.base import Request
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.state import Schedule
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.workflow.prepare import prepare

CONFIG = ROOT / "configs" / "diffusion.yaml"
DATA = SHARED / "data" / "fedfunds.csv"
BPM = {"name": "BPM", "sampler": "bpm", "numbers": "mc", "N": 1, "G": 186}
ITERATIONS, ESTIMATES = 1000, 50


def numpy_estimate(starts: np.ndarray, ends: np.ndarray, h: float, u: np.ndarray, theta: np.ndarray) -> float:
    """Vectorised across intervals, with the same cancellations as the kernel and no logarithm in the loop."""
    alpha, beta, sigma = theta
    steps, places, squares = len(u) + 1, starts.copy(), np.zeros(len(starts))
    for step, normals in enumerate(u):
        share = 1 / (steps - step)
        pull, sd = (ends - places) * share, np.sqrt(places * (sigma * sigma * h))
        shocks = normals * math.sqrt(1 - share)
        scores = (pull - (alpha - places) * (beta * h)) / sd + shocks
        squares += scores * scores
        places += pull + sd * shocks
    variances = places * (sigma * sigma * h)
    squares += (ends - places - (alpha - places) * (beta * h)) ** 2 / variances
    return 0.5 * (np.vdot(u, u) - np.sum(squares + np.log(2 * math.pi * steps * variances)))


def measure() -> Iterator[Row]:
    prepared = prepare(CONFIG, DATA)
    model = prepared.model
    layout, theta = model.layout(Request(1)), np.array([0.1, 0.02, 0.063])
    u = np.random.default_rng(1).standard_normal(layout.shape)
    arguments = (model.intervals.starts, model.intervals.ends, model.intervals.lengths[0] / model.steps, u, theta)
    if not math.isclose(numpy_estimate(*arguments), model.estimator(layout)(theta, u), rel_tol=1e-7):
        sys.exit("The NumPy estimate differs from the compiled one, so their times cannot be compared.")
    plan = Tuner(model, prepared.experiment.mcmc, 1).plan(prepared.experiment.methods[-1])
    ours, theirs = side_by_side(
        lambda: Chain(plan.sampler, plan.proposal, Schedule(ITERATIONS, 0), 1, ("timed",)).advance(),
        lambda: [numpy_estimate(*arguments) for _ in range(ESTIMATES)],
    )
    case = "CIR on federal funds, M = 300: whole BPM iterations"
    yield Row(case, "a second", ITERATIONS / ours, "NumPy, the estimate alone", ESTIMATES / theirs)
    model_keys = {"kind": "diffusion", "process": "cir", "delta": "1/12", "M": 300}
    yield from growth("CIR", model_keys, BPM, 746)


if __name__ == "__main__":
    record(measure())
