"""The search over theta, on surfaces whose peaks are known, and on an outbreak under wide priors."""

import numpy as np
import pandas as pd
import pytest

import bpm_cli
from bpm_cli.errors import EstimatorError
from bpm_cli.models.base import Estimator, Model
from bpm_cli.models.capabilities import Guide
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.layout import Layout
from bpm_cli.samplers.mixture import single_t
from bpm_cli.search.surface import Approximation
from bpm_cli.spec.parameter import Parameter
from bpm_cli.tuning.importance import Weigher
from bpm_cli.tuning.modes import find_modes
from bpm_cli.tuning.watch import Watch
from bpm_cli.workflow.prepare import prepare


class Known(Model, Estimator):
    description = "A known surface"
    space = ParameterSpace([Parameter(name, "normal(0, 5)") for name in "ab"])

    def __init__(self, log_likelihood, noise=0.0, guide=None):
        self.log_likelihood, self.noise, self._guide = log_likelihood, noise, guide or Guide(smooth=not noise)

    def layout(self, request):
        return Layout.even(1, 1)

    def estimator(self, layout):
        return self

    def guide(self):
        return self._guide

    def __call__(self, theta, u):
        # Noise that changes wholly with the least change of theta, as a particle filter's does.
        return self.log_likelihood(theta) + self.noise * np.sin(1e6 * theta.sum() + u[0, 0]) * np.sqrt(2)


def modes_of(model, seed=1):
    return find_modes(model, model.guide(), seed, Watch())


def bump(theta, at, sd, height=0.0):
    return height - 0.5 * np.sum((theta - at) ** 2) / sd**2


def lure_and_peak(theta):
    """The prior's median lies on a false peak, and the true one is far higher and narrower."""
    return max(bump(theta, 0.0, 0.3), 1000 - 200 * np.log1p(np.sum((theta - [6, -4]) ** 2) / 0.04))


@pytest.mark.parametrize("seed", range(3))
def test_a_false_peak_at_the_first_guess_is_left(seed):
    (mode,) = modes_of(Known(lure_and_peak), seed)
    np.testing.assert_allclose(mode.position, [6, -4], atol=0.01)
    np.testing.assert_allclose(np.diag(mode.factor), 0.01, rtol=0.1)


def test_the_real_estimate_overrules_an_approximation_that_ranks_the_peaks_wrongly():
    def misleading(theta):
        return max(bump(theta, -3.0, 0.3, 200), bump(theta, 3.0, 0.3))

    (mode,) = modes_of(Known(lambda theta: bump(theta, 3.0, 0.3), guide=Guide(misleading)))
    np.testing.assert_allclose(mode.position, 3, atol=0.05)


def test_a_coarse_approximation_leads_to_a_peak_that_no_slope_does():
    def needle(theta):
        return max(bump(theta, 0.0, 3.0), bump(theta, 4.0, 0.002, 500))

    coarse = Approximation(lambda theta: bump(theta, 4.01, 0.5), work=1e3)
    assert modes_of(Known(needle))[0].position[0] == pytest.approx(0, abs=0.1)
    assert modes_of(Known(needle, guide=Guide(needle, coarse=(coarse,))))[0].position[0] == pytest.approx(4, abs=0.01)


def test_a_rough_surface_gives_the_mean_and_spread_of_the_posterior():
    (mode,) = modes_of(Known(lambda theta: bump(theta, [7, -2], 0.05), noise=1.5))
    np.testing.assert_allclose(mode.position, [7, -2], atol=0.05)
    np.testing.assert_allclose(np.log(np.diag(mode.factor)), np.log(0.05), atol=0.6)


def test_a_mode_at_a_wall_gives_the_spread_of_the_posterior():
    (mode,) = modes_of(Known(lambda theta: 0.0 if theta[0] > 2 else -np.inf))
    assert 3 < mode.position[0] < 8
    assert 1.5 < mode.factor[0, 0] < 6


def test_a_thin_curved_ridge_is_one_mode():
    assert len(modes_of(Known(lambda theta: bump(theta[1], 2 * np.tanh(theta[0] / 3), 0.001)))) == 1


def test_an_importance_sample_does_not_take_a_failure_for_a_weight_of_zero():
    def fragile(theta):
        if theta[0] > 1:
            raise KeyError("no such thing")
        return 0.0

    weigher = Weigher(Known(fragile), np.zeros(2), np.random.default_rng(0))
    with pytest.raises(EstimatorError, match="no such thing"):
        weigher.sample(single_t(np.zeros(2), np.eye(2), 5), 0.0)


def test_a_large_outbreak_is_found_under_wide_priors():
    generator, heads, beta, rho = np.random.default_rng(3), 3_000_000, 0.62, 0.03
    susceptible, infected, cases = heads, 150, []
    for _ in range(70):
        new = generator.binomial(susceptible, -np.expm1(-beta * infected / heads))
        susceptible, infected = susceptible - new, infected + new - generator.binomial(infected, -np.expm1(-0.4))
        cases.append(generator.poisson(rho * new + 0.01))
    flows = {
        "infection": {"from": "S", "to": "I", "rate": f"beta * I / {heads}"},
        "recovery": {"from": "I", "rate": 0.4},
    }
    keys = {"time": "day", "start": 0, "step": 1, "initial": {"S": heads, "I": 150}, "flows": flows}
    config = {
        "model": {"kind": "compartments", **keys, "observe": {"cases": "poisson(rho * infection + 0.01)"}},
        "priors": {"beta": "log_normal(-0.5, 1)", "rho": "uniform(0, 1)"},
    }
    model = prepare(config, pd.DataFrame({"day": np.arange(1, 71), "cases": cases})).model
    for seed in range(3):
        (mode,) = modes_of(model, seed)
        assert mode.distance(model.space.unconstrain(np.array([beta, rho]))) < 4
    assert bpm_cli.check(config, pd.DataFrame({"day": np.arange(1, 71), "cases": cases}))[-1] == model.checked_at_mode
