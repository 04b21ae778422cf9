"""A path that the model would never produce is found out, and one that it did produce is left in peace."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bpm_cli
from bpm_cli.models.base import Request
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.paths import Innovations
from bpm_cli.randomness.source import Source
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.state import Schedule
from bpm_cli.workflow.prepare import prepare
from tests.models.outbreaks import outbreak, sir

NEVER = "would never produce"


def posterior(theta, paths):
    thetas = np.tile(np.array(theta, float), (len(paths), 1))
    return Posterior(thetas, {}, thetas, np.array(paths))


def filtered(model, theta, samples):
    layout, generator = model.layout(Request(samples)), np.random.default_rng(1)
    estimator, source = model.estimator(layout), Source(layout)
    return posterior(theta, [estimator.latent(np.array(theta), source.draw(generator), generator) for _ in range(10)])


def fails(model, draws):
    return any(NEVER in warning for warning in model.warnings(draws))


def verdict(values):
    return Innovations(values.reshape(1, 1, -1), ["x"], {}, str).least_likely()


@pytest.mark.parametrize("rows", [1, 5, 60, 3000])
def test_noise_passes_with_any_one_outlier(rows):
    values = np.random.default_rng(rows).standard_normal((100, rows))
    values[:, rows // 2] = 1000
    assert not any(verdict(each) for each in values)


@pytest.mark.parametrize("change", [lambda noise: noise + 3, lambda noise: noise * 8], ids=["drift", "spread"])
def test_a_stretch_that_drifts_or_spreads_is_found(change):
    values = np.random.default_rng(1).standard_normal(500)
    values[200:224] = change(values[200:224])
    assert 184 <= verdict(values).first < verdict(values).last < 240


def chain_at(model, start):
    """The draws of a chain that begins at the Kalman filter's nearest peak."""
    space, approximate = model.space, model.linearised()

    def depth(position):
        theta, log_prior = space.constrain(position)
        return -approximate(theta) - log_prior

    peak = optimize.fmin(depth, space.unconstrain(np.array(start)), disp=False)
    centred = model.centred_at(space.constrain(peak)[0])
    sampler = Sampler(centred, centred.layout(Request(8)), block_count=1)
    chain = Chain(sampler, Proposal(peak, 1e-3 * np.eye(2)), Schedule(150, 50), seed=1, name=("test",))
    chain.advance()
    rows = chain.take_draws().latents[:, 1:]
    thetas = space.constrain_many(rows[:, :2])[0]
    return Posterior(thetas, {}, thetas, rows[:, 2:])


def test_a_chain_at_a_false_mode_is_found_out_although_its_path_fits():
    config = sir(1_500_000, 300)
    model = prepare(config, outbreak(config, [0.55, 0.04], seed=2, rows=40)).model
    false, true = chain_at(model, [0.31, 0.99]), chain_at(model, [0.55, 0.04])
    assert false.theta[:, 1].min() > 0.5
    assert fails(model, false) and not fails(model, true)

    def covered(draws):
        tables = {each.name: each.table for each in model.report_sections(draws, np.random.default_rng(1))}
        return [
            table.observed.between(table.q5, table.q95).mean() for table in (tables["fitted"], tables["simulations"])
        ]

    by_the_fit, by_new_outbreaks = covered(false)
    assert by_new_outbreaks < 0.5 < by_the_fit
    assert min(covered(true)) > 0.7


@pytest.mark.parametrize(("heads", "seeds"), [(100, 1), (5000, 2), (3_000_000, 200)])
def test_outbreaks_that_the_model_made_have_innovations_near_standard_normal(heads, seeds):
    config, theta = sir(heads, seeds), [0.7, 0.5]
    model = prepare(config, outbreak(config, theta, seed=1)).model
    simulator = Simulator(model.system, model.data.series, np.tile(theta, (20, 1)), np.random.default_rng(5))
    paths = simulator.run(simulator.initial()).transpose(1, 0, 2)
    scores = model.innovations(posterior(theta, paths.reshape(20, -1))).values
    assert not any(verdict(each) for each in scores.reshape(-1, 30))
    moving = np.roll(paths[:, 1], 1, axis=1) >= 5
    assert abs(scores[0][moving].mean()) < 4 / np.sqrt(moving.sum())
    assert 0.6 < scores[0][moving].std() < 1.15


def walk(noise):
    return bpm_cli.StateSpaceModel(
        parameters={"sd": "half_normal(1)"},
        initial=lambda theta, u, data: theta[0] * noise(u),
        transition=lambda theta, x, u, t, data: x + theta[0] * noise(u),
        observation=lambda theta, x, t, data: -0.5 * (data.y[t] - x) ** 2,
    )


NOISES = {
    "normal": lambda u: u,
    "cauchy": lambda u: np.tan(np.pi * (stats.norm.cdf(u) - 0.5)),
    "rare jumps": lambda u: 50.3 * (u > 2.5),
}


@pytest.mark.parametrize("noise", NOISES)
def test_a_users_own_paths_pass_whatever_their_noise(noise):
    model = prepare(walk(NOISES[noise]), pd.DataFrame({"y": np.zeros(200)})).model
    paths = np.cumsum(NOISES[noise](np.random.default_rng(3).standard_normal((8, 200))), axis=1)
    assert not any(verdict(each) for each in model.innovations(posterior([1], paths)).values[0])


def test_a_users_filter_that_is_dragged_through_the_data_is_found_out():
    model = prepare(walk(NOISES["normal"]), pd.DataFrame({"y": np.arange(60.0)})).model
    assert fails(model, filtered(model, [0.05], 200))
    assert not fails(model, filtered(model, [1.5], 200))


def test_a_series_whose_state_is_forced_is_found_out():
    generator, states = np.random.default_rng(4), [0.0]
    for shock in generator.normal(0, 0.4, 149):
        states.append(0.8 * states[-1] + shock)
    rows = pd.DataFrame({"y": generator.poisson(np.exp(5 + np.array(states)))})
    model = prepare({"model": {"kind": "state_space", "formula": "y ~ 1", "family": "poisson"}}, rows).model
    right = posterior([5, 0.8, 0.4], [states] * 100)
    assert fails(model, posterior([5, 0.8, 0.2], [states])) and not fails(model, right)
    table = next(each.table for each in model.report_sections(right, generator) if each.name == "simulations")
    sd = 0.4 / np.sqrt(1 - 0.8**2)
    assert np.log(table[["q5", "q95"]]).mean().tolist() == pytest.approx([5 - 1.645 * sd, 5 + 1.645 * sd], abs=0.15)


@pytest.mark.parametrize(("process", "sigma"), [("ou", 0.01), ("cir", 0.05)])
def test_a_diffusion_whose_noise_is_too_small_is_found_out(process, sigma):
    truth = {"alpha": 0.05, "beta": 0.5, "sigma": sigma}
    config = {"model": {"kind": "diffusion", "process": process, "delta": 0.1}}
    model = prepare(config | {"data": {"simulate": {"parameters": truth}}}).model
    right = posterior([0.05, 0.5, sigma], np.empty((200, 0)))
    assert fails(model, posterior([0.05, 0.5, sigma / 2], np.empty((5, 0)))) and not fails(model, right)
    afresh, innovations = (each.table for each in model.report_sections(right, np.random.default_rng(1)))
    assert innovations["mean"].std() == pytest.approx(1, abs=0.15)
    assert afresh.observed.between(afresh.q5, afresh.q95).mean() > 0.7
