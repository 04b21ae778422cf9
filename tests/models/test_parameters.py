import numpy as np
import pytest
from scipy import integrate, stats

from bpm_cli.errors import InputError
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import ARGUMENTS, parse_prior

PRIORS = [
    "normal(1, 2)",
    "student_t(4, -1, 2)",
    "cauchy(1, 2)",
    "half_normal(2.5)",
    "half_cauchy(1.5)",
    "exponential(3)",
    "gamma(2, 0.1)",
    "inverse_gamma(3, 2)",
    "log_normal(0.5, 0.7)",
    "beta(2, 5)",
    "uniform(-1, 3)",
    "lkj(2)",
    "flat",
    "log_uniform",
    "log_uniform(0.05, 3)",
]


def test_every_prior_is_tested():
    # A constant has no density, and its own test is in spec/test_priors.py.
    assert {parse_prior(text).family for text in PRIORS} == set(ARGUMENTS) - {"constant"}


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.2, np.inf), (-np.inf, 0.9), (0.1, 0.8)])
@pytest.mark.parametrize("prior", PRIORS)
def test_the_density_with_its_jacobian_integrates_to_scipys_distribution(prior, bounds):
    space = ParameterSpace([Parameter("x", prior, *bounds, group="cor")])
    if prior in ("flat", "log_uniform") and bounds != (0.1, 0.8):
        assert space.improper() == ["x"]
        return
    normaliser, cut = space.log_normaliser(np.array([0.5])), space.unconstrain(np.array([0.6]))[0]
    mass = integrate.quad(lambda x: np.exp(space.constrain(np.array([x]))[1] + normaliser), -np.inf, cut)[0]
    low, high = space.low[0], space.high[0]
    mass = 1 - mass if low == -np.inf and high < np.inf else mass  # There theta falls as the position rises.
    below, at, above = parse_prior(prior).distribution(low, high).cdf([low, 0.6, high])
    assert mass == pytest.approx((at - below) / (above - below), abs=1e-6)
    assert (space.draw(np.random.default_rng(0), 4000) < 0.6).mean() == pytest.approx(mass, abs=0.035)


def test_a_product_coordinate_round_trips_with_the_right_jacobian():
    space = ParameterSpace([Parameter("a", "uniform(0, 1)"), Parameter("b", "flat", low=0, times="a")])
    position = np.array([-0.7, 0.4])
    theta, log_density = space.constrain(position)
    slopes = (space.constrain_many(position + 1e-7 * np.eye(2))[0] - theta) / 1e-7
    assert np.log(theta.prod()) == pytest.approx(0.4)
    assert space.unconstrain(theta) == pytest.approx(position)
    assert log_density == pytest.approx(np.log(np.linalg.det(slopes)), abs=1e-5)


@pytest.mark.parametrize("sd", [0.003, 0.2, 4.0])
def test_a_knee_leaves_the_prior_as_it_is(sd):
    space = ParameterSpace([Parameter("sd", "half_normal(2)", low=0, knee=(0.3, 0.4))])
    normaliser, cut = space.log_normaliser(np.array([0.5])), space.unconstrain(np.array([sd]))[0]
    mass = integrate.quad(lambda x: np.exp(space.constrain(np.array([x]))[1] + normaliser), -np.inf, cut)[0]
    assert mass == pytest.approx(stats.halfnorm(scale=2).cdf(sd), rel=1e-6)


def test_a_parameters_own_name_wins_over_its_class():
    parameters = [Parameter(name, "flat", group="coefficients") for name in "ab"]
    space = ParameterSpace(parameters, {"b": parse_prior("normal(1, 1)"), "coefficients": parse_prior("normal(0, 9)")})
    assert list(map(str, space.priors.values())) == ["normal(0, 9)", "normal(1, 1)"]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sigam": "flat"}, "Did you mean 'sigma'"),
        ({"sigma": "uniform(-2, -1)"}, "no mass"),
        ({"sigma": "lkj(1)"}, "lkj"),
    ],
)
def test_priors_that_cannot_apply_are_refused(priors, message):
    with pytest.raises(InputError, match=message):
        ParameterSpace([Parameter("sigma", "flat", low=0)], {key: parse_prior(text) for key, text in priors.items()})


@pytest.mark.parametrize("priors", [("normal(0, 2)",) * 3, ("normal(-1, 1)", "normal(0, 2)", "student_t(4, 1, 1)")])
def test_ordered_and_centred_priors_are_normalised_and_drawn_from(priors):
    names = ["a", "b", "c"]
    parameters = [Parameter("slope", "normal(1, 0.5)")] + [
        Parameter(name, f"centred({prior})", after=before, centre={"slope": -3.0})
        for name, before, prior in zip(names, [None, *names], priors, strict=False)
    ]
    space, generator = ParameterSpace(parameters), np.random.default_rng(0)
    thetas = space.draw(generator, 20_000)
    positions = space.unconstrain(thetas)
    assert space.constrain_many(positions)[0] == pytest.approx(thetas)
    wide = stats.multivariate_t(positions.mean(axis=0), np.cov(positions.T), df=4, seed=generator)
    trials = wide.rvs(100_000)
    reached, log_densities = space.constrain_many(trials)
    weights = np.exp(log_densities + space.log_normaliser(thetas[0]) - wide.logpdf(trials))
    assert weights.mean() == pytest.approx(1, abs=0.02)
    inside = weights > 0
    assert np.average(reached[inside], axis=0, weights=weights[inside]) == pytest.approx(thetas.mean(axis=0), abs=0.06)
