from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from bpm_cli.errors import EstimatorError
from bpm_cli.models.base import Inputs, Request
from bpm_cli.models.toy import ToySpec
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.source import Source, draw_keys
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.mixture import fit_mixture, single_t
from bpm_cli.samplers.proposals import PriorJumps, Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.state import Schedule
from bpm_cli.samplers.updates import Update
from bpm_cli.tuning import rules
from calibration.broken import MissingJacobian, RecomputedEstimate
from tests.conjugate import NormalEstimator, NormalModel, exact_moments
from tests.support import standard_errors_from

MODEL = NormalModel()
WALK = Proposal(np.array([0.9, 0.0]), np.diag([0.5, 0.6]))
# Off centre on purpose, so that a missing Hastings correction would show.
JUMPS = replace(WALK, jumps=single_t(np.array([0.6, -0.3]), np.diag([0.7, 1.0]), 4), walk_share=0.0)


def sampler(samples=4, **settings):
    return Sampler(MODEL, MODEL.layout(Request(samples)), **settings)


def worst_error(sampler, proposal, iterations=30_000, chain_class=Chain):
    """In Monte Carlo standard errors, over the first two moments of both parameters."""
    chain = chain_class(sampler, proposal, Schedule(iterations, 1000), 1, ("test",))
    chain.advance()
    theta = MODEL.space.constrain_many(chain.take_draws().kept[:, :2])[0].T
    return max(map(standard_errors_from, [*theta, *theta**2], exact_moments()))


@pytest.mark.parametrize(
    ("settings", "proposal"),
    [
        ({"samples": 16}, WALK),
        ({"samples": 8, "numbers": "rqmc"}, JUMPS),
        ({"correlation": 0.9}, WALK),
        ({"samples": 1, "block_count": 10}, WALK),
        ({"block_count": 3}, WALK),
        ({"block_count": 10, "numbers": "rqmc"}, replace(JUMPS, walk_share=0.5)),
        ({"block_count": 2, "correlation": 0.7}, JUMPS),
        ({"block_count": 5}, replace(JUMPS, jumps=PriorJumps(MODEL.space))),
    ],
    ids=[
        "ipm",
        "ipm-rqmc-jumps",
        "cpm",
        "bpm-one-sample",
        "bpm",
        "bpm-rqmc-mixed",
        "bpm-correlated-jumps",
        "bpm-prior",
    ],
)
def test_each_update_recovers_a_known_posterior(settings, proposal):
    assert worst_error(sampler(**settings), proposal) < 4


def test_the_adaptive_estimator_recovers_it_too():
    adaptive = rules.adaptive(sampler(block_count=5), np.array([0.9, 1.0]), np.random.default_rng(0))
    assert worst_error(adaptive, JUMPS, 10_000) < 4


@pytest.mark.parametrize("broken", [RecomputedEstimate, MissingJacobian])
def test_the_check_rejects_a_broken_sampler(broken):
    assert worst_error(sampler(1, block_count=10), WALK, 10_000, broken) > 4


def test_the_check_rejects_a_sampler_without_the_hastings_correction(monkeypatch):
    monkeypatch.setattr(type(JUMPS.jumps), "log_density", lambda self, positions: np.zeros(len(positions)))
    assert worst_error(sampler(block_count=3), JUMPS) > 4


@pytest.mark.parametrize("correlation", [0.0, 0.6])
@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("uniform", [False, True])
def test_a_proposal_changes_one_block_and_a_rejection_restores_it_exactly(blocks, correlation, uniform):
    generator = np.random.default_rng(0)
    layout = Layout.even(7, 1, width=2, uniform=uniform).with_counts(np.array([2, 1, 5, 3, 1, 1, 4]))
    source = Source(layout, "mc", blocks)
    state, edges = source.draw(generator), layout.offsets[source.edges]
    update = Update(source, correlation, state)
    for key in draw_keys(generator, 60):
        block = int(generator.integers(blocks))
        proposed = update.propose(block, key).copy()
        inside = (np.arange(layout.cell_count) >= edges[block]) & (np.arange(layout.cell_count) < edges[block + 1])
        assert ((proposed != state) == inside).all()
        if generator.random() < 0.5:
            update.accept()
            state = proposed
        else:
            update.reject()
        np.testing.assert_array_equal(update.current, state)


@pytest.mark.parametrize("uniform", [False, True])
def test_a_correlated_move_has_its_correlation_and_keeps_the_distribution(uniform):
    source = Source(Layout.even(50_000, 1, uniform=uniform))
    update = Update(source, 0.8, source.draw(np.random.default_rng(0)))
    pair = np.vstack([update.current, update.propose(0, np.uint64(5))])
    pair = stats.norm.ppf(pair) if uniform else pair
    assert np.corrcoef(pair)[0, 1] == pytest.approx(0.8, abs=0.007)
    assert stats.kstest(pair[1], "norm").pvalue > 1e-3


@pytest.mark.parametrize(("blocks", "numbers"), [(1, "mc"), (2, "mc"), (5, "rqmc"), (10, "mc")])
def test_successive_log_estimates_correlate_as_one_less_one_over_g(blocks, numbers):
    generator, chosen = np.random.default_rng(0), sampler(8, block_count=blocks, numbers=numbers)
    update, estimator, estimates = (Update(chosen.source, 0.0, chosen.source.draw(generator)), chosen.estimator(), [])
    for key in draw_keys(generator, 30_000):
        estimates.append(estimator(np.array([0.9, 1.0]), update.propose(int(generator.integers(blocks)), key)))
        update.accept()
    assert np.corrcoef(estimates[1:], estimates[:-1])[0, 1] == pytest.approx(1 - 1 / blocks, abs=0.025)


def test_a_chain_stopped_anywhere_goes_on_as_if_it_had_not():
    chosen, proposal, schedule = (sampler(block_count=3), replace(JUMPS, walk_share=0.5), Schedule(1500, 420, thin=3))
    whole = Chain(chosen, proposal, schedule, 1, ("test",))
    whole.advance()
    state, pieces = None, []
    for stop in (1, 49, 50, 333, 420, 421, 1419, 1500):
        chain = Chain(chosen, proposal, replace(schedule, iterations=stop), 1, ("test",), state)
        chain.advance()
        state = chain.state
        pieces.append(chain.take_draws().kept)
    np.testing.assert_array_equal(np.concatenate(pieces), whole.take_draws().kept)
    assert sum(map(len, pieces)) == schedule.kept_by(1500) == 360
    assert state.log_estimate == chosen.estimator()(MODEL.space.constrain(state.position)[0], state.u)


@pytest.mark.parametrize("target", [None, 0.234])
def test_the_step_size_survives_an_acceptance_ceiling_below_its_target(target):
    model = ToySpec(kind="toy", variance=700).build(Inputs(None, {}, 1))  # The ceiling is 0.06.
    noisy = Sampler(model, model.layout(Request(1, 100)), block_count=100)
    proposal = Proposal(np.zeros(1), np.eye(1), target_acceptance=target)
    chain = Chain(noisy, proposal, Schedule(30_001, 30_000), 1, ("test",))
    chain.advance()
    assert 0.2 < np.exp(chain.state.walk.log_scale) * chain.state.walk.factor[0, 0] < 4


def test_burn_in_learns_a_badly_guessed_shape():
    chain = Chain(
        sampler(32, block_count=5), replace(WALK, factor=np.diag([0.02, 5.0])), Schedule(10_001, 10_000), 1, ("a",)
    )
    chain.advance()
    spreads = np.linalg.norm(chain.state.walk.factor, axis=1)
    assert 0.25 < spreads[0] / spreads[1] < 2


def test_a_nan_stops_the_chain_with_its_theta_and_keeps_the_draws(monkeypatch):
    chain = Chain(sampler(), WALK, Schedule(5000, 0), 1, ("test",))
    monkeypatch.setattr(NormalEstimator, "__call__", lambda self, theta, u: np.nan if theta[0] > 4.5 else 0.0)
    with pytest.raises(EstimatorError, match=r"nan at mu = \d"):
        chain.advance()
    assert len(chain.take_draws().kept) == chain.state.iteration > 0


def test_a_fitted_mixture_draws_from_its_own_density_and_follows_skew():
    generator = np.random.default_rng(0)
    draws = np.column_stack([np.log(generator.gamma(1.0, size=4000)), generator.normal(5, 100, 4000)])
    mixture = fit_mixture(draws, draws.mean(axis=0), np.diag(draws.std(axis=0)), 4000)
    points = mixture.draw(generator, 20_000)
    target = stats.loggamma.logpdf(points[:, 0], 1) + stats.norm.logpdf(points[:, 1], 5, 100)
    weights = np.exp(target - mixture.log_density(points))
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights)
    assert weights.var() < 0.08


def test_an_overflow_where_the_prior_has_vanished_is_a_rejection(monkeypatch):
    wild = replace(JUMPS, jumps=single_t(np.zeros(2), np.eye(2), 1))
    chain, seen = Chain(sampler(), wild, Schedule(2000, 0), 1, ("test",)), []

    def overflowing(self, theta, u):
        seen.append(theta[1])
        return np.nan if theta[1] > 50 else 0.0

    monkeypatch.setattr(NormalEstimator, "__call__", overflowing)
    chain.advance()
    assert (chain.state.iteration, max(seen) > 50) == (2000, True)
