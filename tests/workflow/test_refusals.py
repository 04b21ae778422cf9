"""`bpm check` refuses only what a run refuses, and both name a prior that is the cause."""

import numpy as np
import pandas as pd
import pytest

import bpm_cli
from tests.execution.helpers import run

SHORT = {"mcmc.iterations": 200, "mcmc.chains": 1}
CASES = pd.DataFrame({"day": [2, 4, 6, 8], "cases": [8, 15, 27, 41]})


def outbreak(population=500, **priors):
    flows = {"infection": {"from": "S", "to": "I", "rate": "beta * I / N"}, "recovery": {"from": "I", "rate": 0.25}}
    model = {"kind": "compartments", "time": "day", "start": 0, "step": 1, "constants": {"N": population}}
    model |= {"initial": {"S": "N * (1 - seeded)", "I": "N * seeded"}, "flows": flows}
    model |= {"observe": {"cases": "binomial(infection, 0.6)"}}
    return {"model": model, "priors": {"beta": "log_normal(-0.5, 0.3)", "seeded": "beta(2, 50)"} | priors}


@pytest.mark.parametrize("command", [bpm_cli.check, run])
@pytest.mark.parametrize(("name", "prior"), [("seeded", "uniform(0, 0.0001)"), ("beta", "constant(0)")])
def test_a_refusal_names_the_prior_that_rules_out_the_data(command, name, prior):
    with pytest.raises(bpm_cli.BpmError, match=rf"^priors\.{name}: .* the cause"):
        command(outbreak(**{name: prior}), data=CASES)


def test_no_prior_is_blamed_for_more_cases_than_heads():
    with pytest.raises(bpm_cli.InputError) as refusal:
        bpm_cli.check(outbreak(population=50), CASES)
    assert "the cause" not in str(refusal.value)


def test_a_failure_that_no_run_would_meet_is_only_a_caution():
    def log_estimate(theta, u, data):
        """It fails from 200 posterior sds away."""
        return -0.5 * (theta[0] / 0.001) ** 2 + 0.01 * u + (np.nan if abs(theta[0]) > 0.2 else 0.0)

    model = bpm_cli.CustomModel(parameters={"mu": "normal(0, 0.01)"}, log_estimate=log_estimate)
    assert abs(run(model, overrides=SHORT).summary["mean"][0]) < 0.001
    assert bpm_cli.check(model)[-1].startswith("Caution: a run would start")
