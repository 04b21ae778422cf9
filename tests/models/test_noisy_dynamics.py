"""Real states, gamma noise and varying parameters in the twisted filter, against answers reached without it."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_kernel
from bpm_cli.errors import InputError
from bpm_cli.integrate.particles.forwards import Starts, run_forwards
from bpm_cli.models.base import Request
from bpm_cli.models.dynamics.noises import log_gamma_quantile
from bpm_cli.models.dynamics.process import Population
from bpm_cli.randomness.source import Source
from bpm_cli.workflow.prepare import prepare
from tests.models import noisy
from tests.models.integrals import Integral

EVERY = {"ricker": noisy.RICKER, "subject": noisy.SUBJECT, "outbreak": noisy.NOISY_OUTBREAK, "ode": noisy.DRIFTING_RATE}


def estimates(model, theta, count, samples=8):
    layout, generator = model.layout(Request(samples)), np.random.default_rng(1)
    estimator, source = model.estimator(layout), Source(layout)
    return np.array([estimator(theta, source.draw(generator)) for _ in range(count)])


@pytest.mark.parametrize("name", noisy.DRAWN)
def test_a_state_may_be_drawn_from_any_distribution(name):
    case = noisy.DRAWN[name]
    model, integral = case.model(), Integral.averaged(case.paths()[0])
    ratios = np.exp(estimates(model, case.theta(model), 1500) - integral.log_value)
    error = np.hypot(stats.sem(ratios), integral.error)
    assert abs(ratios.mean() - 1) < 4 * error < abs(0.85 * ratios.mean() - 1)


@pytest.mark.parametrize("name", EVERY | noisy.DRAWN)
def test_the_process_runs_forwards_as_numpy_simulates_it(name):
    case = (EVERY | noisy.DRAWN)[name]
    model = case.model()
    states = Population(model.assembled, 8000).simulate(case.theta(model), np.random.default_rng(2))
    found, expected = states[-1, :, -1], case.paths()[1]
    assert stats.ks_2samp(found, expected).pvalue > 1e-4 > stats.ks_2samp(1.15 * found, expected).pvalue


def test_a_forecast_keeps_the_group_its_own_parameters():
    model = noisy.SUBJECT.model()
    thetas, starts = (
        noisy.SUBJECT.theta(model)[np.newaxis],
        Starts(np.array([0]), np.array([[[2.0]], [[1.5]], [[0.1]]])),
    )
    x, a, k = run_forwards(
        Population(model.assembled, 400), thetas, np.zeros(400, int), np.random.default_rng(3), starts
    )
    assert (a == 1.5).all() and (k == 0.1).all()
    assert abs(x[:, 0].mean() - (2 + 1.5 - 0.2)) < 4 * stats.sem(x[:, 0])


LINEAR = {
    "kind": "dynamics",
    "time": "day",
    "group": "id",
    "start": 0,
    "step": 0.5,
    "varying": ["level"],
    "states": {
        "x": {"initial": "normal(0, 2)", "drift": "v", "noise": 0.1},
        "v": {"initial": "normal(0, 1)", "drift": "level - 0.5 * v", "noise": "tau"},
    },
    "observe": {"y": "log_normal(x, sigma)"},
}


def linear_moments(level, tau, sigma, sd, rows):
    """Of log y, from each state's weights on all the independent normals."""
    basis = iter(np.eye(4 * rows + 4))
    one = next(basis)
    x, v, own, seen = 2 * next(basis), next(basis), level * one + sd * next(basis), []
    for _ in range(rows):
        for _ in range(2):
            x, v = x + v / 2 + 0.1 * 0.5**0.5 * next(basis), v + (own - v / 2) / 2 + tau * 0.5**0.5 * next(basis)
        seen.append(x)
    weights = np.array(seen)
    return weights[:, 0], weights[:, 1:] @ weights[:, 1:].T + sigma**2 * np.eye(rows)


@pytest.mark.parametrize("sigma", [1.0, 1e-3])
def test_a_linear_gaussian_model_has_next_to_no_noise_at_any_theta(sigma):
    theta = np.array([0.05, 0.4, sigma, 0.1])
    normal = stats.multivariate_normal(*linear_moments(*theta, rows=25))
    logs = normal.rvs(2, np.random.default_rng(4))
    rows = pd.DataFrame({"id": np.repeat([1, 2], 25), "day": np.tile(np.arange(1, 26), 2), "y": np.exp(logs).ravel()})
    priors = {"level": "normal(0, 1)", "tau": "half_normal(1)", "sigma": "half_normal(1)"}
    model, exact = prepare({"model": LINEAR, "priors": priors}, rows).model, normal.logpdf(logs).sum() - logs.sum()
    assert model.linearised()(theta) == pytest.approx(exact, abs=1e-3)
    found = estimates(model.centred_at(1.3 * theta), theta, 200)
    assert found.var() < 0.02
    assert abs(np.exp(found - exact).mean() - 1) < 4 * stats.sem(np.exp(found - exact))


def test_doses_enter_a_state_with_noise_after_their_row():
    rows = pd.DataFrame({"t": [0, 1, 1, 2.5, 4], "AMT": [5, 0, 3, 0, 0], "y": [None, 3.4, None, 3.1, 2.0]})
    rows = rows.assign(II=[0, 0, 2, 0, 0], ADDL=[0, 0, 1, 0, 0])
    keys = {"kind": "dynamics", "time": "t", "step": 0.5, "doses": {"amount": "AMT", "into": "x"}}
    keys |= {"states": {"x": {"drift": "-k * x", "noise": 0.4}}, "observe": {"y": "normal(x, 0.2)"}}
    model = prepare({"model": keys, "priors": {"k": "half_normal(1)"}}, rows).model
    # Eight steps each keep 0.75. The doses come after 0, 2 and 6 of them, and the samples after 2, 5 and 8.
    ages = np.subtract.outer([2, 5, 8], np.arange(9))
    means = np.where(ages > 0, 0.75**ages, 0)[:, [0, 2, 6]] @ [5, 3, 3]
    weights = np.where(ages >= 0, 0.75**ages, 0)[:, 1:] * 0.4 * 0.5**0.5
    exact = stats.multivariate_normal.logpdf([3.4, 3.1, 2.0], means, weights @ weights.T + 0.04 * np.eye(3))
    assert np.median(estimates(model, np.array([0.5]), 20)) == pytest.approx(exact, abs=1e-3)


def test_twisting_keeps_a_sharply_observed_chaotic_population_precise():
    generator, size, counts = np.random.default_rng(5), 1.0, []
    for _ in range(50):
        size *= 44.7 * np.exp(-size + 0.3 * generator.standard_normal())
        counts.append(generator.poisson(10 * size))
    keys = {"kind": "dynamics", "time": "t", "observe": {"y": "poisson(10 * N)"}}
    keys["states"] = {"N": {"initial": 1, "next": "log_normal(log(r * N) - N, sigma)"}}
    priors = {"r": "log_normal(3, 2)", "sigma": "half_normal(1)"}
    model = prepare({"model": keys, "priors": priors}, pd.DataFrame({"t": range(1, 51), "y": counts})).model
    theta = np.array([44.7, 0.3])
    assert model.data.series.step == 1
    assert estimates(model.centred_at(0.9 * theta), theta, 100).var() < 1


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"drift": "-x", "noise": "a"}, r"model.states.x.noise would be -1 at t = 0, with a = -1"),
        ({"next": "normal(x, a)"}, r"model.states.x.next: the mean and sd of normal would be 0, -1 at t = 0"),
        ({"initial": "normal(0, a)", "noise": 1}, r"model.states.x.initial: the mean and sd of normal would be 0, -1"),
        ({"drift": "log(a + x)", "noise": 1}, r"model.states.x.drift would be nan at t = 0"),
    ],
)
def test_an_illegal_step_is_named(state, message):
    keys = {"kind": "dynamics", "time": "day", "start": 0, "step": 1, "states": {"x": state}}
    config = {"model": keys | {"observe": {"y": "normal(x, 1)"}}, "priors": {"a": "normal(0, 1)"}}
    model = prepare(config, pd.DataFrame({"day": [1, 2], "y": [0.1, 0.3]})).model
    with pytest.raises(InputError, match=message):
        estimates(model, np.array([-1.0]), 1)


@bare_kernel
def log_quantiles(table):
    for column in range(0, table.shape[1], lanes.WIDTH):
        shape, normaliser = lanes.load(table, (0, column)), lanes.load(table, (1, column))
        lanes.store(table, (3, column), log_gamma_quantile(shape, normaliser, lanes.load(table, (2, column))))


def test_the_gamma_is_the_exact_quantile_at_any_shape():
    generator, table = np.random.default_rng(6), lanes.aligned_zeros(4, 40_000)
    shape, normaliser, uniform, logs = table
    shape[:] = 10 ** generator.uniform(-6, 5, len(shape))
    normaliser[:] = special.gammaln(shape)
    uniform[:] = stats.norm.cdf(generator.normal(0, 2, len(shape)).clip(-5, 5))
    log_quantiles(table)
    below = np.where(
        logs < -600,
        np.exp(shape * logs.clip(max=-600) - special.gammaln(shape + 1)),
        special.gammainc(shape, np.exp(logs)),
    )
    np.testing.assert_allclose(stats.norm.ppf(below), stats.norm.ppf(uniform), atol=1e-5)
