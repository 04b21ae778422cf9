"""The proposal that is fitted by weights, and the noise that it is tuned for, on targets known in closed form."""

import numpy as np
import pytest
from scipy import stats

from bpm_cli.models.base import Estimator, Model
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.layout import Layout
from bpm_cli.samplers.mixture import single_t
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.search.centre import Centre
from bpm_cli.spec.experiment import Mcmc
from bpm_cli.spec.parameter import Parameter
from bpm_cli.tuning.noise import spread_across
from bpm_cli.tuning.pool import Pool
from bpm_cli.tuning.tuner import Tuner


class Funnel(Model, Estimator):
    """a is standard normal, and b and c are normal with the sd exp(slope a). The estimate has no noise."""

    description = "A funnel"
    space = ParameterSpace([Parameter(name, "flat", start=0.1) for name in "abc"])

    def __init__(self, slope):
        self.slope = slope

    def layout(self, request):
        return Layout.even(1, request.samples)

    def estimator(self, layout):
        return self

    def __call__(self, theta, u):
        a, b, c = theta
        return -0.5 * (a**2 + (b**2 + c**2) * np.exp(-2 * self.slope * a)) - 2 * self.slope * a


@pytest.mark.parametrize(("slope", "proposal"), [(0.0, "independence"), (2.0, "transport")])
def test_chains_take_steps_too_in_a_steep_funnel(slope, proposal):
    assert Tuner(Funnel(slope), Mcmc(), 1).proposal_name == proposal


def test_components_for_the_tails_cover_what_the_bulk_misses():
    model, generator, pool = Funnel(1.0), np.random.default_rng(0), Pool(3)
    centre = Centre(np.zeros(3), np.eye(3))
    bulk, wide = single_t(centre.position, centre.factor, 30), single_t(centre.position, 2 * centre.factor, 2)
    pool.add(wide, drawn := wide.draw(generator, 5000).clip(-300, 300), model(drawn.T, None))
    exact = generator.normal(size=(50_000, 3))
    exact[:, 1:] *= np.exp(exact[:, :1])
    log_densities = model(exact.T, None) - 1.5 * np.log(2 * np.pi)
    before, after = (
        np.mean(log_densities - proposal.log_density(exact) > np.log(20))
        for proposal in (bulk, pool.best_blend(bulk, pool.tails(centre)))
    )
    assert after < before / 5


class Lucky(Funnel):
    """The estimate is 30 once in 50 times, and otherwise 1."""

    def __call__(self, theta, u):
        return np.log(30) * (u[0, 0] > stats.norm.isf(0.02))


def test_a_wary_measure_of_noise_counts_rare_overestimates():
    model = Lucky(0)
    arguments = Sampler(model, Layout.even(1, 1)), np.zeros((1, 3)), 3000, np.random.default_rng(0)
    assert spread_across(*arguments).variance == pytest.approx(0.02 * 0.98 * np.log(30) ** 2, rel=0.4)
    assert spread_across(*arguments, wary=True).variance == pytest.approx(np.log(18.98 / 1.58**2), rel=0.1)
