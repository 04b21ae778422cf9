"""The deterministic skeleton against a plain recursion, and its peak against the truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special

from bpm_cli.workflow.prepare import prepare
from tests.models.outbreaks import outbreak, sir


def plain_log_likelihood(beta, rho, cases, heads, seeds):
    luck = np.linspace(-2.1, 2.1, 8)
    susceptible, infected = (count * np.exp(luck / np.sqrt(count)) for count in (heads, seeds))
    totals = np.tile(special.log_softmax(-(luck**2) / 2), (4, 1))
    for y in cases:
        new = 0.0
        for _ in range(4):
            infections = susceptible * -np.expm1(-beta * infected / heads / 2)
            susceptible -= infections
            infected += infections - infected * -np.expm1(-0.3 / 2)
            new += infections
        for index, widening in enumerate([0.1, 0.4, 1.6, 6.4]):
            variance = np.polynomial.Polynomial([0.25, 1, widening**2])
            errors = [integrate.quad(lambda m, v=variance: v(m) ** -0.5, mean, y)[0] for mean in rho * new + 0.01]
            totals[index] -= (np.square(errors) + np.log(2 * np.pi * variance(y))) / 2
    return special.logsumexp(totals) - np.log(4)


@pytest.mark.parametrize("rows", [2, 5])
def test_the_skeleton_is_the_mean_field_recursion_on_the_first_rows(rows):
    cases = [3, 0, 9, 40, 22]
    model = prepare(sir(1000, 5), pd.DataFrame({"day": [2, 4, 6, 8, 10], "cases": cases})).model
    found = model.skeleton().log_likelihood(np.array([0.7, 0.4]), rows)
    assert found == pytest.approx(plain_log_likelihood(0.7, 0.4, cases[:rows], 1000, 5), rel=1e-6)


@pytest.mark.parametrize(("heads", "seeds"), [(2000, 2), (100_000, 1), (3_000_000, 200)])
def test_the_skeleton_is_finite_and_peaks_near_the_truth(heads, seeds):
    config = sir(heads, seeds)
    skeleton = prepare(config, outbreak(config, [0.7, 0.06], seed=1)).model.skeleton()
    thetas = np.dstack(np.meshgrid(np.geomspace(0.05, 10, 80), np.geomspace(0.005, 1, 20))).reshape(-1, 2)
    heights = np.array([skeleton.log_likelihood(theta) for theta in thetas])
    assert np.isfinite(heights).all()
    peak = optimize.fmin(lambda theta: -skeleton.log_likelihood(theta), thetas[heights.argmax()], disp=False)
    assert peak == pytest.approx([0.7, 0.06], rel=0.35)
