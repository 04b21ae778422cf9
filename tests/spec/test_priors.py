"""Priors with bounds, starts and constants, from their text to the density of a position."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from bpm_cli.errors import InputError, suggestion
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import parse_prior
from bpm_cli.spec.yaml_text import dump_yaml, parse_yaml


@pytest.mark.parametrize(
    ("written", "distribution"),
    [
        ("cauchy(1, 2)", stats.cauchy(1, 2)),
        ("log_uniform(0.1, 30)", stats.loguniform(0.1, 30)),
        ({"prior": "log_uniform", "low": 0.1, "high": 30}, stats.loguniform(0.1, 30)),
        ({"prior": "normal(1, 2)", "low": 0}, stats.truncnorm(-0.5, math.inf, 1, 2)),
        ({"prior": "normal(1, 2)", "high": 0, "start": -3}, stats.truncnorm(-math.inf, -0.5, 1, 2)),
        ({"prior": "flat", "low": -1, "high": 3}, stats.uniform(-1, 4)),
    ],
)
def test_a_prior_has_scipys_density_and_survives_a_config(written, distribution):
    prior = parse_prior(written)
    assert parse_prior(parse_yaml(dump_yaml({"x": prior.as_written()}), "config")["x"]) == prior
    space = ParameterSpace([Parameter("x", "flat")], {"x": prior})
    for value in distribution.ppf([0.01, 0.5, 0.9]):
        theta = np.array([value])
        assert space.log_prior(theta) + space.log_normaliser(theta) == pytest.approx(distribution.logpdf(value))
    assert stats.kstest(space.draw(np.random.default_rng(1), 2000)[:, 0], distribution.cdf).pvalue > 1e-3
    assert space.start()[0] == pytest.approx(prior.start or distribution.median())


def test_a_prior_with_keys_needs_no_quotes_in_yaml():
    prior = parse_prior(parse_yaml("{prior: normal(0, 10), low: 0, start: 1/2}", "config"))
    assert str(prior) == "normal(0, 10) with low 0, start 0.5"


def test_a_constant_never_moves_and_leaves_the_density_whole():
    space = ParameterSpace([Parameter("sd", "flat", low=0, start=9.0)], {"sd": parse_prior("constant(0.3)")})
    assert (space.constrain_many(np.linspace(-5, 5, 11)[:, None])[0] == 0.3).all()
    assert space.start()[0] == space.draw(np.random.default_rng(1), 1)[0, 0] == 0.3
    mass = integrate.quad(lambda position: math.exp(space.constrain(np.array([position]))[1]), -10, 10)[0]
    assert math.log(mass) + space.log_normaliser(space.start()) == pytest.approx(0, abs=1e-9)


def test_a_users_start_wins_over_the_models():
    parameters = [Parameter("a", "normal(0, 1)", start=1.0), Parameter("b", "normal(0, 1)", start=2.0)]
    space = ParameterSpace(parameters, {"b": parse_prior({"prior": "normal(0, 1)", "start": -4})})
    assert space.start().tolist() == [1, -4]
    assert space.steered(np.array([5.0, 6.0])).tolist() == [5, -4]


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("log_uniform(0, 1)", "positive low"),
        ("log_uniform(2, 1)", "low below high"),
        ("centred(constant(1))", "cannot centre"),
        ({"low": 0}, "needs the key prior"),
        ({"prior": "flat", "lower": 0}, "Did you mean 'low'"),
        ({"prior": "beta(1, 1)", "low": 2}, "no mass"),
        ({"prior": "half_normal(1)", "start": -1}, "rule out"),
        ({"prior": "constant(1)", "high": 0}, "rules out"),
    ],
)
def test_a_prior_that_means_nothing_is_refused(written, message):
    with pytest.raises(ValueError, match=message):
        parse_prior(written)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sd": "constant(0)"}, "sd cannot be fixed at 0"),
        ({"sd": {"prior": "normal(0, 1)", "start": -1}}, "sd.* -1"),
        ({"first": "constant(1)", "third": "constant(0)"}, "third cannot be fixed at 0, as the thresholds must"),
    ],
)
def test_a_value_that_the_model_rules_out_is_refused(priors, message):
    parameters = [
        Parameter("sd", "flat", low=0),
        Parameter("first", "flat"),
        Parameter("second", "flat", after="first"),
        Parameter("third", "flat", after="second"),
    ]
    with pytest.raises(InputError, match=message):
        ParameterSpace(parameters, {name: parse_prior(each) for name, each in priors.items()})


@pytest.mark.parametrize(
    ("word", "choice"), [("log_normal", "normal"), ("normal", "lognormal"), ("cauchy", "half_cauchy")]
)
def test_another_distribution_is_not_offered_as_a_slip(word, choice):
    assert suggestion(word, [choice, "poisson"]).startswith(f"The nearest name, '{choice}', would make another model.")
    assert suggestion(choice[:-1], [choice, "poisson"]) == f"Did you mean '{choice}'?"
