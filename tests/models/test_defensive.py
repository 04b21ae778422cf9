"""The defensive mixture, its diagnostic, and the choice of an integrator."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, log_ndtr, logsumexp

from bpm_cli.families.registry import FAMILIES, parse_family
from bpm_cli.integrate import defensive
from bpm_cli.integrate.chain.density import Sampler
from bpm_cli.models.base import Request
from bpm_cli.workflow.prepare import prepare
from tests.models.integrals import PROBLEMS, ROWS


def test_mixing_equals_its_numpy_twin():
    log_weights, corrections, odds = 3 * np.random.default_rng(0).normal(size=(3, 8, 50))
    central = np.exp(log_weights[6:]).mean(axis=0)
    shares = (np.maximum(1 - 4 * central / np.exp(log_weights + corrections), 0) * expit(-odds))[:6]
    weights = np.exp(log_weights[:6])
    twin = ((1 - shares) * weights)[:4].mean(axis=0) + (shares * weights)[4:].mean(axis=0)
    defensive.mix(defensive.Points(log_weights, corrections, odds, fitted_count=4, prior_count=2))
    np.testing.assert_allclose(np.exp(log_weights[:6]).mean(axis=0), twin, rtol=1e-9)
    assert (log_weights[6:] == -np.inf).all()


@pytest.mark.parametrize("sd", [0.3, 0.6, 1.0])
def test_the_diagnostic_finds_the_mass_of_a_wedge_that_a_normal_misses(sd):
    """Each of 200 units has a standard normal prior, cut off below zero, and a normal density about 0.8."""

    def log_odds(x):
        return stats.norm.logpdf(x, 0.8, sd) - stats.norm.logpdf(x)

    def draw(u):
        x = np.vstack([0.8 + sd * u, u, 0.8 + 0 * u])
        log_ratios = -log_odds(x) * [[1], [0], [1]]
        return defensive.Points(log_ndtr(10 * x) + log_ratios, -log_odds(x) - log_ratios, log_odds(x), 1, 1)

    x = np.linspace(-8, 8, 3201)
    weights, posterior = np.exp(log_ndtr(10 * x) - log_odds(x)), np.exp(log_ndtr(10 * x)) * stats.norm.pdf(x)
    shares = (1 - 4 * np.exp(-log_odds(0.8)) / np.maximum(weights, 1e-200)).clip(0) * expit(-log_odds(x))
    missed = defensive.missed_mass(draw, 1, 200)
    assert missed == pytest.approx(200 * np.average(shares, weights=posterior), rel=0.1, abs=1e-3)
    assert defensive.is_needed([missed]) == (sd < 1)


def points_of(name):
    """A function from a generator to one sample's points."""
    problem = PROBLEMS[name]()
    integrator, theta = problem.model.integrator, problem.theta
    layout = integrator.layout(1)
    estimator = integrator.estimator(layout)

    def draw(generator):
        u = generator.standard_normal(layout.shape)
        if name.startswith("chain"):
            return Sampler(integrator.density).points(problem.model.series.at(theta), u)[0]
        if name.startswith("joint"):
            estimator(theta, u)
            return estimator.sides[0]
        return estimator.points(theta, u)

    return draw


@pytest.mark.parametrize("name", ["groups, wide slopes", "joint, wide slopes", "vector, two modes", "chain, wide"])
def test_each_integrators_odds_are_those_of_a_density(name):
    """Then q / (p + q) has the same mean under p as p / (p + q) has under q. A stand-in for q may be a little off."""
    draw, generator, gaps = points_of(name), np.random.default_rng(0), []
    for _ in range(600):
        points = draw(generator)
        fitted, prior = np.split(points.log_odds[: points.fitted_count + points.prior_count], [points.fitted_count])
        gaps.append([expit(prior + shift).mean() - expit(-fitted - shift).mean() for shift in (0, 1)])
    right, shifted = np.abs(np.mean(gaps, axis=0))
    assert right < 4 * stats.sem(gaps)[0] + 0.02 < shifted


def test_the_joint_estimate_holds_where_several_sds_grow_together():
    generator, subject = np.random.default_rng(0), np.arange(120) // 4
    x, effects = generator.normal(size=120), generator.normal(0, 5, (2, 30))[:, subject]
    frame = pd.DataFrame({"y": 1 * (generator.logistic(size=120) < effects[0] + effects[1] * x), "x": x})
    section = {"kind": "panel", "formula": "y ~ x + (1 + x | subject) + (1 | site)", "family": "bernoulli"}
    config = {"model": section, "priors": {"coefficients": "normal(0, 5)"}}
    model = prepare(config, frame.assign(subject=subject, site=subject % 6)).model
    centre, layout = np.array([5.0, 5.0, 0.0, 1.4]), model.layout(Request(8))
    theta, defended = centre * [3, 3, 1, 1], model.centred_at(centre).integrator
    plain = copy.copy(defended)
    plain.density = replace(defended.density, followings=defended.density.followings[:1], is_defended=False)
    numbers = generator.standard_normal((200, *layout.shape))
    ours, theirs, refitted = (
        np.array([estimator(theta, u) for u in numbers])
        for estimator in (each.estimator(layout) for each in (defended, plain, model.centred_at(theta)))
    )
    truth = logsumexp(refitted) - np.log(len(numbers))
    assert truth - ours.mean() < 0.5 < 1 < truth - theirs.mean()


@pytest.mark.parametrize(
    ("parts", "keys", "chosen"),
    [("(1 | g)", {}, "theta"), ("(1 | g)", {"coefficients": "u"}, "u"), ("(1 | g) + (1 | top)", {}, "u")],
)
def test_the_config_records_the_choice_of_an_integrator(parts, keys, chosen):
    prepared = prepare({"model": {"kind": "panel", "formula": f"count ~ {parts}", "family": "poisson", **keys}}, ROWS)
    assert prepared.experiment.model["coefficients"] == chosen
    assert type(prepared.model.integrator).__name__ == {"theta": "GroupsIntegrator", "u": "JointIntegrator"}[chosen]


def test_no_family_inherits_a_fast_path_that_it_does_not_have():
    fast = {name for name in FAMILIES if parse_family(name).cumulant}
    assert fast == {"poisson", "bernoulli", "binomial"}
    assert parse_family("bernoulli(probit)").cumulant is None
