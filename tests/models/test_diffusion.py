"""The bridge against its NumPy twin and the exact densities, the clock, and the checks on data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.models.base import Inputs, Request
from bpm_cli.models.diffusion.spec import DiffusionSpec, PathSimulation
from bpm_cli.posterior.draws import Posterior
from bpm_cli.randomness.source import Source
from bpm_cli.spec.priors import parse_prior
from bpm_cli.tuning.modes import find_modes
from bpm_cli.tuning.watch import Watch

RATES = [0.05, 0.062, 0.041, np.nan, 0.047, 0.03]
THETAS = {"ou": [0.06, 1.5, 0.03], "cir": [0.06, 1.5, 0.15], "ckls": [0.06, 1.5, 0.4, 0.8]}


def build(frame, priors=None, **keys):
    table = Table.from_frame(pd.DataFrame(frame), "rates.csv")
    return DiffusionSpec(kind="diffusion", **keys).build(Inputs(table, priors or {}, 1)), table


def plain_log_weights(starts, ends, lengths, u, theta, power):
    """Every Euler density over every bridge density, with nothing cancelled. CIR's root has single precision."""
    alpha, beta, sigma = theta[:3]
    steps, places, total = len(u) + 1, starts, 0.0
    h = lengths / steps
    for step, left in enumerate(range(steps, 0, -1)):
        level = np.sqrt(np.abs(places), dtype=np.float32) if power == 0.5 else np.abs(places) ** power
        sd, following = sigma * level.astype(float) * np.sqrt(h), ends
        if left > 1:
            mean, bridge_sd = places + (ends - places) / left, sd * np.sqrt((left - 1) / left)
            following = mean + bridge_sd * u[step]
            total -= stats.norm.logpdf(following, mean, bridge_sd)
        total += stats.norm.logpdf(following, places + h * beta * (alpha - places), sd)
        total, places = np.where((following > 0) | (power == 0), total, -np.inf), following
    return total


def exact(process, theta, starts, lengths):
    alpha, beta, sigma = theta
    decay = np.exp(-beta * lengths)
    if process == "ou":
        return stats.norm(alpha + (starts - alpha) * decay, sigma * np.sqrt((1 - decay**2) / (2 * beta)))
    unit = sigma**2 * (1 - decay) / (4 * beta)
    return stats.ncx2(4 * alpha * beta / sigma**2, starts * decay / unit, scale=unit)


@pytest.mark.parametrize("steps", [1, 2, 9])
@pytest.mark.parametrize(("process", "power"), [("ou", 0), ("cir", 0.5), ("ckls", 0.8)])
def test_the_bridge_matches_numpy_on_a_ragged_layout(process, power, steps):
    model = build({"rate": RATES}, process=process, delta=0.25, M=steps)[0]
    layout, theta = (model.layout(Request(1)).with_counts(np.array([1, 9000, 3, 40])), np.array(THETAS[process]))
    theta[2] *= 4  # So that some paths leave the state space.
    u = np.random.default_rng(1).normal(size=layout.shape)
    cells = [np.repeat(part, layout.counts) for part in vars(model.intervals).values()]
    expected = plain_log_weights(*cells, u[: steps - 1], theta, power)
    np.testing.assert_allclose(model.estimator(layout).log_weights(theta, u), expected, rtol=1e-6, atol=1e-9)
    assert np.isinf(expected).any() == (process != "ou" and steps > 1)


def mean_weights(process, theta, steps, samples=20_000, numbers="mc"):
    model = build({"rate": RATES}, process=process, delta=0.25, M=steps)[0]
    layout = model.layout(Request(samples))
    u = Source(layout, numbers).draw(np.random.default_rng(steps))
    weights = np.exp(model.estimator(layout).log_weights(theta, u)).reshape(4, -1)
    return model.intervals, weights.mean(axis=1), weights.std(axis=1) / np.sqrt(samples)


@pytest.mark.parametrize("process", ["ou", "cir"])
def test_the_estimate_reaches_the_exact_density_as_the_steps_grow(process):
    theta, gaps = np.array(THETAS[process]), []
    for steps in (2, 8, 32, 128):
        intervals, means, errors = mean_weights(process, theta, steps)
        densities = exact(process, theta, intervals.starts, intervals.lengths).pdf(intervals.ends)
        gaps.append(np.abs(means / densities - 1).max())
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2]
    assert (np.abs(means - densities) < 4 * errors + 0.003 * densities).all()
    assert gaps[0] > 0.05 > 0.015 > gaps[3]


@pytest.mark.parametrize("numbers", ["mc", "rqmc"])
def test_the_estimate_is_unbiased_for_the_euler_density(numbers):
    """Euler steps of OU are an AR(1), so their density is known for any M."""
    alpha, beta, sigma = theta = np.array(THETAS["ou"])
    intervals, means, errors = mean_weights("ou", theta, 4, numbers=numbers)
    h = intervals.lengths / 4
    decay = 1 - beta * h
    sd = sigma * np.sqrt(h * (1 - decay**8) / (1 - decay**2))
    euler = stats.norm.pdf(intervals.ends, alpha + (intervals.starts - alpha) * decay**4, sd)
    assert (np.abs(means - euler) < 4 * errors).all()
    continuous = exact("ou", theta, intervals.starts, intervals.lengths).pdf(intervals.ends)
    assert (np.abs(means - continuous) > 4 * errors).any()


@pytest.mark.parametrize(("process", "tolerance"), [("ou", 1e-9), ("cir", 0.2)])
def test_the_approximation_is_close_to_the_exact_likelihood(process, tolerance):
    model, theta = build({"rate": RATES}, process=process, delta=0.25)[0], np.array(THETAS[process])
    starts, ends, lengths = vars(model.intervals).values()
    expected = exact(process, theta, starts, lengths).logpdf(ends).sum()
    assert model.guide().log_likelihood(theta) == pytest.approx(expected, abs=tolerance)


def test_an_improper_prior_does_not_lead_the_search_to_white_noise():
    rates = 0.05 * np.exp(np.random.default_rng(1).normal(0, 0.15, 40))
    model = build({"rate": rates}, process="cir", delta=0.25, M=4)[0]
    beta = model.space.constrain(find_modes(model, model.guide(), 1, Watch())[0].position)[0][1]
    assert beta * 0.25 / 4 < 2


@pytest.mark.parametrize("process", THETAS)
def test_no_theta_gives_nan(process):
    model, generator = build({"rate": RATES}, process=process, M=5)[0], np.random.default_rng(2)
    layout = model.layout(Request(2))
    estimator, u = model.estimator(layout), generator.normal(size=layout.shape)
    for position in generator.normal(size=(600, len(model.space))) * np.repeat([3, 30, 300], 200)[:, None]:
        theta, log_prior = model.space.constrain(position)
        if log_prior > -np.inf:
            assert estimator(theta, u) < np.inf, theta
            assert model.guide().log_likelihood(theta) < np.inf, theta


FIRSTS = ["2020-01-01", "2020-02-01", "2020-03-01", "2020-04-01", "2020-05-01", "2020-08-01"]
BUSINESS_ENDS = ["2020-01-31", "2020-02-28", "2020-03-31", "2020-04-30", "2020-05-29", "2020-08-31"]
QUARTERS = ["2020-01-01", "2020-04-01", "2020-07-01", "2020-10-01", "2021-01-01", "2021-10-01"]
DAYS = ["2020-01-07", "2020-01-08", "2020-01-09", "2020-01-10", "2020-01-11", "2020-01-14"]


@pytest.mark.parametrize(
    ("times", "delta", "step"),
    [
        (FIRSTS, "1/12", 1 / 12),
        (FIRSTS, None, 1 / 12),
        (FIRSTS, 1, 1),
        ([202309, 202310, 202311, 202312, 202401, 202404], None, 1 / 12),
        (BUSINESS_ENDS, None, 1 / 12),
        (QUARTERS, 0.25, 0.25),
        (QUARTERS, None, 0.25),
        (DAYS, None, 1 / 365.25),
        (DAYS, "1/365", 1 / 365),
        ([10, 12, 14, 16, 18, 24], None, 2),
        ([10, 12, 14, 16, 18, 24], "1/12", 1 / 12),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_gaps_and_missing_values_become_longer_intervals(times, delta, step, order):
    model = build({"when": times[::order], "rate": RATES[::order]}, time="when", column="rate", delta=delta)[0]
    assert model.intervals.lengths == pytest.approx(step * np.array([1, 1, 2, 3]))
    assert model.intervals.ends.tolist() == [0.062, 0.041, 0.047, 0.03]


def test_a_weekend_takes_no_time_between_trading_days():
    frame = {"date": pd.bdate_range("2020-01-02", periods=6), "rate": RATES}
    assert build(frame, time="date", delta="1/252")[0].intervals.lengths == pytest.approx(np.array([1, 1, 2, 1]) / 252)


def test_dates_that_were_not_named_keep_a_step_as_the_unit_and_are_recorded():
    model = build({"date": FIRSTS, "rate": RATES})[0]
    assert (model.intervals.lengths.tolist(), model.chosen) == ([1, 1, 2, 3], {"time": "date", "delta": 1})


def test_values_missing_at_the_ends_leave_no_interval():
    model = build({"rate": [np.nan, *RATES, np.nan]}, delta=0.5)[0]
    assert model.intervals.lengths.tolist() == [0.5, 0.5, 1, 0.5]
    assert "data row 6" in model.unit_name(2)


@pytest.mark.parametrize(
    ("frame", "keys", "message"),
    [
        ({"rate": [0.1, np.nan, 0.2, 0, 0.1]}, {}, r"data row 4: 'rate' is 0.*process: ou"),
        ({"rate": [0.1, -0.2, 0.2, 0.1]}, {"process": "ckls"}, r"data row 2.*process: ou"),
        ({"rate": [5, 6, 4, 5.5]}, {}, r"percent.*model.scale: 0.01"),
        ({"rate": [0.1] * 5}, {}, "always 0.1"),
        ({"rate": [0.1, 0.2]}, {}, "at least 4"),
        ({"rate": RATES, "t": [0, 1, 3, 7, 15, 31]}, {"time": "t", "delta": 1}, "Remove model.delta"),
    ],
)
def test_bad_data_are_refused(frame, keys, message):
    with pytest.raises(InputError, match=message):
        build(frame, **keys)


def test_percent_is_accepted_with_a_scale_or_a_prior_to_match():
    frame = {"rate": [5, 6, 4, 5.5]}
    assert build(frame, scale=0.01)[0].intervals.starts[0] == 0.05
    assert build(frame, {"alpha": parse_prior("uniform(0, 100)")})[0].intervals.starts[0] == 5


@pytest.mark.parametrize("process", ["ou", "ckls"])
def test_default_priors_are_proper_and_follow_the_scale_of_the_data(process):
    small, large = (build({"rate": RATES}, process=process, scale=scale)[0].space for scale in (1, 1000))
    assert not small.improper()
    assert large.priors["alpha"].arguments == pytest.approx(1000 * np.array(small.priors["alpha"].arguments))


def test_coarse_euler_steps_get_a_warning():
    thetas = np.tile(THETAS["ou"], (5, 1))
    posterior = Posterior(thetas, {}, thetas, np.empty((0, 0)))
    assert "model.M" in build({"rate": RATES}, process="ou", M=2)[0].warnings(posterior)[0]
    assert not build({"rate": RATES}, process="ou", M=200)[0].warnings(posterior)


@pytest.mark.parametrize(("process", "like"), [("ou", "ou"), ("cir", "cir"), ("ckls", "cir")])
def test_simulated_steps_follow_the_exact_transition(process, like):
    truth = dict(zip(["alpha", "beta", "sigma"], THETAS[like], strict=True))
    settings = PathSimulation(T=6000, parameters=truth | ({"gamma": 0.5} if process == "ckls" else {}))
    spec = DiffusionSpec(kind="diffusion", process=process, delta=0.25, scale=0.01)
    path = spec.simulate(settings, np.random.default_rng(3)).frame.rate.to_numpy() * 0.01
    assert stats.kstest(exact(like, THETAS[like], path[:-1], 0.25).cdf(path[1:]), "uniform").pvalue > 1e-3
    assert stats.kstest(exact(like, THETAS[like], path[:-1], 0.5).cdf(path[1:]), "uniform").pvalue < 1e-3
