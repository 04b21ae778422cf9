"""Steps through a transport map, and trajectories on a surrogate, on a posterior whose draws can be made directly."""

from dataclasses import replace

import numpy as np
import pytest

from bpm_cli.models.base import Estimator, Model
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.layout import Layout
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.diagnostics import ess_mean
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.state import Schedule
from bpm_cli.samplers.surrogate import Trajectories
from bpm_cli.samplers.transport import KNOTS, LINEAR, REACH, SCALING, WHITENING, TransportSteps, capped
from bpm_cli.search.centre import Centre
from bpm_cli.search.surface import Approximation
from bpm_cli.spec.parameter import Parameter
from bpm_cli.tuning.transport_fit import fit_transport, normal_transport
from tests.support import standard_errors_from


class Bent(Model, Estimator):
    """a is standard normal, b is normal about a^2 with the sd `thickness`, and c has the sd exp(a / 2)."""

    description = "A ridge and a funnel"
    space = ParameterSpace([Parameter(name, "flat") for name in "abc"])

    def __init__(self, thickness):
        self.thickness = thickness

    def layout(self, request):
        return Layout.even(1, 1)

    def estimator(self, layout):
        return self

    def exact(self, theta):
        a, b, c = theta
        return -0.5 * (a**2 + ((b - a**2) / self.thickness) ** 2 + c**2 * np.exp(-np.clip(a, -50, 50)) + a)

    def __call__(self, theta, u):
        return self.exact(theta) + 0.5 * u[0, 0] - 0.125

    def surrogate(self):
        """Wrong on purpose: it moves the mean of a to 0.5, and rules out some of c's range."""
        return Approximation(lambda theta: self.exact(theta) + 0.5 * theta[0] if theta[2] < 1 else -np.inf, work=1e3)

    def draws(self, count):
        a, b, c = np.random.default_rng(0).standard_normal((3, count))
        return np.column_stack([a, a**2 + self.thickness * b, c * np.exp(a / 2)])


CENTRE = Centre(np.array([0.0, 1.0, 0.0]), np.diag([1.0, 1.5, 1.3]))


def chain_on(model, transport, iterations, **settings):
    proposal = Proposal(CENTRE.position, CENTRE.factor, transport=transport, **settings)
    proposal = replace(proposal, centre=np.zeros(3), factor=0.01 * np.eye(3))
    chain = Chain(Sampler(model, model.layout(None)), proposal, Schedule(iterations, 500), 1, ("test",))
    chain.advance()
    return chain.take_draws().kept[:, :3].T[:, np.newaxis]


def worst_error(model, draws):
    a, b, c = draws
    checks = [(a, 0), (a**2, 1), ((b - a**2) ** 2 / model.thickness**2, 1), (c**2 * np.exp(-a), 1), (c > 0, 0.5)]
    return max(standard_errors_from(values.astype(float), mean) for values, mean in checks)


def plain_log_density(transport, position):
    """The NumPy twin of the compiled map."""

    def to_normal(knots, value):
        piece = np.searchsorted(knots[1:-1], value)
        slope = (KNOTS[1] - KNOTS[0]) / (knots[piece + 1] - knots[piece])
        return KNOTS[piece] + slope * (value - knots[piece]), slope

    matrices, size = transport.matrices, len(position)
    normals, slopes = np.array(list(map(to_normal, transport.margins[0], position[transport.order]))).T
    products = np.r_[normals.clip(-REACH, REACH), 1.0][transport.monomials].prod(axis=1)
    log_scales = np.tril(matrices[SCALING], -1) @ capped(normals) + np.diag(matrices[SCALING])
    centred = matrices[WHITENING] @ normals - np.diag(matrices[LINEAR]) - transport.coefficients @ products
    residuals = np.linalg.solve(np.tril(matrices[LINEAR], -1) + np.diag(np.exp(log_scales)), centred)
    images, last_slopes = np.array(list(map(to_normal, transport.margins[1], residuals))).T
    log_jacobian = np.log(slopes * last_slopes * np.diag(matrices[WHITENING])).sum() - log_scales.sum()
    return log_jacobian - (transport.freedom + size) / 2 * np.log(transport.freedom + images @ images)


@pytest.mark.parametrize("thickness", [1.0, 0.01])
def test_the_compiled_map_is_the_plain_one_and_its_step_has_the_ratio_of_its_densities(thickness):
    model, generator = Bent(thickness), np.random.default_rng(1)
    transport = fit_transport(model.space, CENTRE, model.draws(1000), 500)
    steps, moved = TransportSteps(transport, generator.uniform(0, np.pi / 2, 20), generator), np.empty(3)
    for step, origin in enumerate(2 * model.draws(20)):
        log_hastings = steps.take(step, origin, moved)
        densities = [plain_log_density(transport, each) for each in (origin, moved)]
        np.testing.assert_allclose(transport.log_density(np.array([origin, moved])), densities, atol=1e-6)
        assert log_hastings == pytest.approx(densities[0] - densities[1], abs=1e-6)


def test_a_fitted_map_crosses_a_thin_ridge_that_a_normal_one_cannot():
    model = Bent(0.01)
    fitted = chain_on(model, fit_transport(model.space, CENTRE, model.draws(1000), 200), 6000)
    assert worst_error(model, fitted) < 4
    assert ess_mean(fitted[0]) > 10 * ess_mean(chain_on(model, normal_transport(model.space, CENTRE), 6000)[0])


@pytest.mark.parametrize("is_right", [True, False])
def test_steps_through_a_poor_map_keep_the_target_only_with_their_hastings_term(monkeypatch, is_right):
    if not is_right:
        take = TransportSteps.take
        monkeypatch.setattr(TransportSteps, "take", lambda *arguments: 0.5 * take(*arguments))
    model = Bent(1.0)
    transport = fit_transport(model.space, CENTRE, model.draws(40) + 0.3, 40)
    assert (worst_error(model, chain_on(model, transport, 20_000)) < 4) == is_right


@pytest.mark.parametrize("is_right", [True, False])
def test_trajectories_on_a_wrong_surrogate_keep_the_target_only_with_their_hastings_term(monkeypatch, is_right):
    if not is_right:
        follow = Trajectories.follow
        monkeypatch.setattr(Trajectories, "follow", lambda *arguments: 0.5 * follow(*arguments))
    model = Bent(1.0)
    transport = fit_transport(model.space, CENTRE, model.draws(500), 500)
    assert (worst_error(model, chain_on(model, transport, 10_000, surrogate_steps=4)) < 4) == is_right
