"""A plain SIR model under wide priors, and outbreaks that it makes."""

import numpy as np
import pandas as pd

from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.workflow.prepare import prepare


def sir(heads, seeds, **keys):
    model = {
        "kind": "compartments",
        "time": "day",
        "start": 0,
        "step": 0.5,
        "initial": {"S": heads, "I": seeds},
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": f"beta * I / {heads}"},
            "recovery": {"from": "I", "rate": 0.3},
        },
        "observe": {"cases": "poisson(rho * infection + 0.01)"},
    }
    return {"model": model | keys, "priors": {"beta": "log_normal(-0.5, 1)", "rho": "uniform(0, 1)"}}


def outbreak(config, theta, seed, rows=30):
    """The first that takes off, reported every other day."""
    frame = pd.DataFrame({"day": 2 * np.arange(1, rows + 1), "cases": 1})
    model = prepare(config, frame).model
    simulator = Simulator(model.system, model.data.series, np.tile(theta, (20, 1)), np.random.default_rng(seed))
    cases = simulator.observe(model.system.observations[0], simulator.run(simulator.initial()))[1]
    totals = cases.sum(axis=1)
    return frame.assign(cases=cases[np.argmax(totals > totals.max() / 3)])
