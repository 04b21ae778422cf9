"""What bpm adds to each iteration of a user's plain Python estimator, and what Numba buys a user's filter."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import bpm_cli
from benchmarks.harness import ROOT, Row, cpu_seconds, record
from bpm_cli.arrays import Floats
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.source import Source
from bpm_cli.workflow.prepare import prepare

UNITS, SAMPLES, ITERATIONS = 20, 10, 30_000


def log_weights(theta: Floats, u: Floats, data: Any) -> Floats:
    return -0.5 * (data.y[:, None] - theta[0] - u) ** 2


def whole(theta: Floats, u: Floats, data: Any) -> float:
    return np.log(np.exp(log_weights(theta, u, data)).sum(axis=1) / u.shape[1]).sum()


def overhead(function: Any, method: dict[str, Any]) -> tuple[float, float]:
    """The microseconds by which whole runs grow with each further iteration, and those of the function alone."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"y": generator.normal(0, 1.4, UNITS)})
    model = bpm_cli.CustomModel(parameters={"mu": "normal(0, 10)"}, log_estimate=function)

    def seconds(iterations: int) -> float:
        mcmc = {"iterations": iterations, "burn_in": 500, "chains": 1, "proposal": "random_walk"}
        config = {"model": model, "methods": [{"N": SAMPLES, **method}], "mcmc": mcmc}
        began = time.process_time()
        bpm_cli.run(config, frame, jobs=1, quiet=True)
        return time.process_time() - began

    short, long = (min(seconds(1000 + extra) for _ in range(3)) for extra in (0, ITERATIONS))
    arguments = np.zeros(1), generator.standard_normal((UNITS, SAMPLES)), prepare(model, frame).model.data
    return 1e6 * (long - short) / ITERATIONS, 1e6 * cpu_seconds(lambda: function(*arguments), 5000)


def pass_microseconds(model: Model) -> float:
    layout = model.layout(Request(100))
    estimator, u = model.estimator(layout), Source(layout).draw(np.random.default_rng(0))
    return 1e6 * cpu_seconds(lambda: estimator(np.array([0.8, 0.7]), u), 20)


def measure() -> Iterator[Row]:
    for case, function, method in [
        ("a whole estimate, BPM", whole, {"G": 10}),
        ("a whole estimate, CPM", whole, {"sampler": "cpm", "correlation": 0.9}),
        ("log weights, BPM with RQMC", log_weights, {"G": 10, "numbers": "rqmc"}),
    ]:
        spent, alone = overhead(function, method)
        yield Row(f"An iteration with {case}", "µs", spent, "the user's function alone", alone)
    compiled: Any = prepare(ROOT / "configs" / "custom_state_space.yaml").model
    roles = "initial", "transition", "observation"
    plain = replace(compiled.definition, **{role: getattr(compiled.definition, role).py_func for role in roles})
    in_numpy = pass_microseconds(prepare(plain, pd.DataFrame({"y": compiled.data.y})).model)
    yield Row("A user's filter in Numba, T = N = 100", "µs", pass_microseconds(compiled), "in NumPy", in_numpy)


if __name__ == "__main__":
    record(measure())
