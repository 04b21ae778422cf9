"""The twisted filter against the exact forward algorithm, and its binomial against SciPy's."""

import itertools
import math
from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_kernel
from bpm_cli.integrate.particles.forwards import Starts, run_forwards
from bpm_cli.models.base import Request
from bpm_cli.models.dynamics.counts import binomial
from bpm_cli.models.dynamics.process import Population
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.randomness.source import Source
from bpm_cli.workflow.prepare import prepare

# Competing flows, arrivals, a season, a column in a rate, a parameter in the initial state, two observed columns,
# missing values and uneven times.
MODEL = {
    "kind": "compartments",
    "time": "day",
    "start": 0,
    "step": 0.5,
    "initial": {"S": "8 * share", "I": 1},
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * (1 + sin(t) / 2) * I / 6"},
        "vaccination": {"from": "S", "rate": "campaign"},
        "recovery": {"from": "I", "rate": "gamma"},
        "arrival": {"to": "I", "rate": 0.1},
    },
    "observe": {"cases": "binomial(infection, 0.7)", "ill": "negative_binomial(I + 0.1, 5)"},
}
PRIORS = {"beta": "log_normal(0, 1)", "gamma": "log_normal(0, 1)", "share": "beta(2, 2)"}
ROWS = pd.DataFrame(
    {"day": [1, 1.5, 2.7, 3.5], "campaign": [0.1, 0.6, 0, 9], "cases": [1, None, 2, 0], "ill": [2, 4, None, 1]}
)
THETA = (1.6, 0.5, 0.6)


def coins(trials, chance):
    return [(k, math.comb(trials, k) * chance**k * (1 - chance) ** (trials - k)) for k in range(trials + 1)]


def one_step(chances, theta, time, length, campaign):
    after, arrivals = defaultdict(float), list(enumerate(stats.poisson.pmf(range(4), 0.1 * length)))
    for (s, i, count), chance in chances.items():
        force = theta[0] * (1 + math.sin(time) / 2) * i / 6
        changes = defaultdict(float)
        for (recovered, p), (arrived, q) in itertools.product(coins(i, -math.expm1(-theta[1] * length)), arrivals):
            changes[arrived - recovered] += p * q
        for left, p in coins(s, -math.expm1(-(force + campaign) * length)):
            for infected, q in coins(left, force / (force + campaign or 1)):
                for change, r in changes.items():
                    after[s - left, i + infected + change, count + infected] += chance * p * q * r
    return {state: chance for state, chance in after.items() if chance > 1e-9}


@cache
def forward(theta, observed=True):
    """The likelihood of ROWS, and the mean of I at the last row given them."""
    chances, time, campaign = {(round(8 * theta[2]), 1, 0): 1.0}, 0.0, ROWS.campaign[0]
    for row in ROWS.itertuples():
        steps = math.ceil((row.day - time) / 0.5)
        for start in np.linspace(time, row.day, steps, endpoint=False):
            chances = one_step(chances, theta, start, (row.day - time) / steps, campaign)
        states, weights = np.array(list(chances)), np.array(list(chances.values()))
        if observed and not math.isnan(row.cases):
            weights *= stats.binom.pmf(row.cases, states[:, 2], 0.7)
        if observed and not math.isnan(row.ill):
            weights *= stats.nbinom.pmf(row.ill, 5, 5 / (5.1 + states[:, 1]))
        chances, time, campaign = defaultdict(float), row.day, row.campaign
        for (s, i, _), weight in zip(states.tolist(), weights.tolist(), strict=True):
            chances[s, i, 0] += weight
    return weights.sum(), weights @ states[:, 1] / weights.sum()


def build(rows=ROWS, **keys):
    return prepare({"model": MODEL | keys, "priors": PRIORS}, rows).model


def errors_from(values, expected):
    return abs(np.mean(values) - expected) / stats.sem(values)


def estimates(model, theta, samples, count=6000):
    layout, generator = model.layout(Request(samples)), np.random.default_rng(1)
    estimator, source = model.estimator(layout), Source(layout)
    return np.exp([estimator.unit_estimates(np.array(theta), source.draw(generator)) for _ in range(count)]).T


@pytest.mark.parametrize(("theta", "samples"), [(THETA, 3), (THETA, 20), ((0.5, 1.2, 0.9), 8)])
def test_the_mean_estimate_is_the_exact_likelihood(theta, samples):
    (values,) = estimates(build(), theta, samples)
    assert stats.sem(values) < 0.03 * values.mean()
    assert errors_from(values, forward(theta)[0]) < 4


def test_a_filter_that_takes_the_wrong_steps_is_found_out():
    assert errors_from(estimates(build(step=1), THETA, 20)[0], forward(THETA)[0]) > 6


def test_groups_are_independent_factors_in_any_order_of_rows():
    rows = pd.concat([ROWS.assign(town="b"), ROWS.assign(town="a")]).sample(frac=1, random_state=1)
    first, second = estimates(build(rows, group="town"), THETA, 8)
    assert errors_from(first * second, forward(THETA)[0] ** 2) < 4
    assert abs(stats.spearmanr(first, second).statistic) < 4 / math.sqrt(len(first))


def test_a_path_weighted_by_its_estimate_is_a_draw_given_the_data():
    model, generator, theta = build(), np.random.default_rng(2), np.array(THETA)
    layout = model.layout(Request(8))
    estimator, source, (_, expected) = model.estimator(layout), Source(layout), forward(THETA)
    gaps = []
    for u in (source.draw(generator) for _ in range(2500)):
        s, i, infection, vaccination, recovery, arrival = estimator.latent(theta, u, generator).reshape(6, -1)
        gaps.append(math.exp(estimate := estimator(theta, u)) * (i[-1] - expected))
        if estimate > -math.inf:  # The rows are of one particle's line.
            assert (np.diff(s, prepend=5) == -infection - vaccination).all()
            assert (np.diff(i, prepend=1) == infection + arrival - recovery).all()
    assert errors_from(gaps, 0) < 4


def test_the_simulator_follows_the_same_process():
    model = build()
    simulator = Simulator(model.system, model.data.series, np.tile(THETA, (40_000, 1)), np.random.default_rng(3))
    assert errors_from(simulator.run(simulator.initial())[1, :, -1], forward(THETA, observed=False)[1]) < 4


def test_the_process_runs_forwards_from_its_start_or_from_any_state():
    model, generator = build(), np.random.default_rng(3)
    population, thetas = Population(model.assembled, 50), np.array([THETA, (0.5, 1.2, 0.9)])
    picked = np.tile([0, 1], 10_020)
    ill = run_forwards(population, thetas, picked, generator)[1, :, -1]
    expected = [forward(tuple(theta), observed=False)[1] for theta in thetas]
    assert errors_from(ill[::2], expected[0]) < 4 and errors_from(ill[1::2], expected[1]) < 4
    assert errors_from(ill[::2], expected[1]) > 6
    # From 3 susceptible and 2 ill, the second row is one step away.
    starts = Starts(np.array([1]), np.tile([[[3.0]], [[2]], [[9]], [[9]], [[9]], [[9]]], (1, 2, 1)))
    states = run_forwards(population, thetas, picked[::2], generator, starts)[..., 1]
    after = one_step({(3, 2, 0): 1.0}, THETA, 1.0, 0.5, 0.1)
    for found, mean in zip(states, np.array(list(after.values())) @ np.array(list(after)), strict=False):
        assert errors_from(found, mean) < 4


@bare_kernel
def quantiles(table):
    for column in range(0, table.shape[1], lanes.WIDTH):
        trials, chance = lanes.load(table, (0, column)), lanes.load(table, (1, column))
        lanes.store(table, (3, column), binomial(trials, chance, 1.0 - chance, lanes.load(table, (2, column))))


def test_the_binomial_is_the_exact_quantile_from_one_head_to_a_billion():
    generator, table = np.random.default_rng(4), lanes.aligned_zeros(4, 80_000)
    trials, chance, uniform, counts = table
    trials[:] = np.floor(10 ** generator.uniform(-0.2, 9, len(trials)))
    chance[:] = np.minimum(10 ** generator.uniform(-2, 5, len(trials)) / (trials + 1), generator.random(len(trials)))
    chance[::3] = 1 - chance[::3]
    uniform[:] = stats.norm.cdf(generator.normal(0, 2, len(trials)).clip(-6, 6))
    quantiles(table)
    assert (stats.binom.cdf(counts - 1, trials, chance) <= uniform * (1 + 1e-9)).all()
    assert (stats.binom.cdf(counts, trials, chance) >= uniform * (1 - 1e-9)).all()


def test_the_binomial_is_a_count_at_the_very_ends_of_the_uniform():
    table = lanes.aligned_zeros(4, 8)
    table[:3] = [[1e12] * 8, [0.3, 0.7] * 4, np.repeat([0, 1e-300, 1 - 2.0**-53, 1], 2)]
    quantiles(table)
    assert (np.abs(table[3] - table[0] * table[1]) < 200 * np.sqrt(0.21e12)).all()
    assert (table[3] % 1 == 0).all()
