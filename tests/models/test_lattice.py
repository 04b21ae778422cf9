"""The lattice that sums all paths of a series, where one weight for a whole path would be heavy-tailed."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_expit, logsumexp, ndtr

from bpm_cli.integrate.chain.density import Sampler
from bpm_cli.integrate.chain.lattice import Lattice
from bpm_cli.integrate.chain.smoother import MEAN, VARIANCE
from bpm_cli.models.base import Request
from tests.models.test_state_space import build, errors_from, estimates, grid_smoother, simulate, small_case


def binary_series(length):
    frame = simulate("bernoulli", length, Intercept=0.3, phi=0.8, sigma=2.0)
    return build(frame, family="bernoulli")[0], frame


def test_the_estimate_is_the_mean_weight_of_every_path_through_the_points():
    model = build({"y": [1, 1, 0, 1, 0]}, family="bernoulli")[0]
    intercept, phi, sigma = theta = np.array([0.3, -0.7, 1.5])
    chain, u = model.series.at(theta), np.random.default_rng(0).normal(size=(1, 10))
    fit = Sampler(model.integrator.density).fitted(chain)
    margins = stats.logistic(fit[MEAN], 1.2 * np.sqrt(fit[VARIANCE]))
    paths = margins.ppf((np.array(list(itertools.product(range(4), repeat=5))) + ndtr(u[0, ::2])) / 4)
    covariance = sigma**2 / (1 - phi**2) * phi ** np.abs(np.subtract.outer(range(5), range(5)))
    log_weights = stats.multivariate_normal(cov=covariance).logpdf(paths) - margins.logpdf(paths).sum(axis=1)
    log_weights += log_expit((intercept + paths) * [1, 1, -1, 1, -1]).sum(axis=1)
    assert Lattice(4, 5).log_likelihood(chain, fit, u) == pytest.approx(logsumexp(log_weights) - 5 * np.log(4))


@pytest.mark.parametrize("count", [2, 8])
def test_it_is_unbiased_and_its_paths_are_the_smoothed_states(count):
    model, frame, theta = small_case("poisson")
    exact, means, squares = grid_smoother("poisson", frame, theta)
    chain, generator = model.series.at(theta), np.random.default_rng(1)
    fit, lattice = Sampler(model.integrator.density).fitted(chain), Lattice(count + 2, 12)
    weights, states = np.empty((4000, 1)), np.empty((4000, 12))
    for draw, u in enumerate(generator.normal(size=(4000, 1, 12))):
        weights[draw] = np.exp(lattice.log_likelihood(chain, fit, u) - exact)
        states[draw] = lattice.latest_path(chain, generator)
    assert errors_from(weights, 1) < 4 < errors_from(1.05 * weights, 1)
    assert errors_from(weights * (states - means), 0).max() < 4
    assert errors_from(weights * (states**2 - squares), 0).max() < 4


def test_a_wide_binary_series_gets_it_and_is_quiet_far_into_the_tail():
    model = binary_series(200)[0].centred_at(np.array([0.3, 0.8, 2.0]))
    tail = np.array([1.0, 0.8, 5.0])
    assert estimates(model, tail, 1, 50).var() < 0.2
    model.integrator.has_lattice = False
    assert estimates(model, tail, 16, 50).var() > 3


def test_a_series_that_a_gaussian_fits_keeps_whole_paths():
    model = build(simulate("poisson", 300, Intercept=3.0, phi=0.9, sigma=0.1), family="poisson")[0]
    assert not model.centred_at(np.array([3.0, 0.9, 0.1])).integrator.has_lattice


@pytest.mark.parametrize("theta", [[0.3, 0.9999, 0.01], [0.3, 0.5, 1e-9], [0.3, 0.5, 1e40]])
def test_steps_too_short_or_too_long_for_it_are_left_to_whole_paths(theta):
    model = binary_series(200)[0].centred_at(np.array([0.3, 0.8, 2.0]))
    layout = model.layout(Request(1))
    u = np.random.default_rng(0).normal(size=layout.shape)
    estimate = model.estimator(layout)(np.array(theta), u)
    model.integrator.has_lattice = False
    assert estimate == model.estimator(layout)(np.array(theta), u)
