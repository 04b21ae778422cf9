import numpy as np
import pytest
from scipy import stats

import bpm_cli
from bpm_cli.models.base import Request
from bpm_cli.models.capabilities import Guide
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.spec.experiment import Mcmc, Method
from bpm_cli.tuning import rules, theory
from bpm_cli.tuning.modes import find_modes
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.tuning.watch import Watch
from bpm_cli.workflow.prepare import prepare
from tests.conjugate import NormalModel, Y, log_likelihood
from tests.support import ROOT, shared_file, standard_errors_from

PANEL, TOY = ROOT / "configs/panel.yaml", ROOT / "configs/toy.yaml"
THETA = np.array([0.9, 1.0])


def fresh_variance(sampler, theta, count=400):
    """Of the whole log estimate, with none of the tuning's own machinery."""
    generator, estimator = np.random.default_rng(99), sampler.estimator()
    return np.var([estimator(theta, sampler.source.draw(generator)) for _ in range(count)], ddof=1)


def test_the_toy_chain_behaves_as_the_theory_says():
    methods = [{"name": "BPM", "N": 1, "G": 100}, {"name": "IPM", "sampler": "ipm"}]
    changes = {"methods": methods, "mcmc.iterations": 150_000, "mcmc.chains": 2}
    results = bpm_cli.run(TOY, overrides=changes, jobs=1, quiet=True)
    block, plain = results.performance.to_dict("records")
    theta = results.draws("BPM")["theta"].to_numpy()
    assert block["acceptance"] == pytest.approx(0.279, abs=0.01)
    assert max(standard_errors_from(theta, 0), standard_errors_from(theta**2, 1)) < 4
    assert theta.size / results.summary["ess_bulk"][0] == pytest.approx(theory.inefficiency(234**0.5, 0.99), rel=0.1)
    assert (block["status"], plain["status"]) == ("converged", "stuck")
    assert plain["tnv"] > 100 * block["tnv"]
    assert [text[:20] for text in results.warnings] == ["IPM: not converged: "]


@pytest.mark.parametrize("numbers", ["mc", "rqmc"])
@pytest.mark.parametrize("real", [False, True], ids=["simulated", "skin"])
def test_the_static_rule_meets_its_target_on_fresh_numbers(real, numbers):
    prepared = prepare(PANEL, shared_file("data/skin.csv") if real else None)
    tuner = Tuner(prepared.model, prepared.experiment.mcmc, 1)
    plan = tuner.plan(Method(N="static", G=99, numbers=numbers))
    target = theory.optimal_sigma(1 - 1 / 99, theory.RATES[numbers]) ** 2
    assert 0.5 < fresh_variance(plan.sampler, tuner.theta) / target < 1.25
    assert 0.5 < plan.tuning.achieved_variance / plan.tuning.target_variance < 1.25
    assert plan.sampler.layout.counts.max() > 10 * np.median(plan.sampler.layout.counts)


def test_the_adaptive_estimate_is_unbiased_where_stopping_on_its_own_draws_is_not():
    model, generator, theta = NormalModel(), np.random.default_rng(0), np.array([0.3, 1.4])
    sampler = rules.adaptive(Sampler(model, model.layout(Request(8))), THETA, generator)
    estimator, exact = sampler.estimator(), log_likelihood(*theta)
    ours = np.exp([estimator(theta, sampler.source.draw(generator)) - exact for _ in range(6000)])
    assert (estimator.counts(theta) != estimator.counts(THETA)).any()
    assert abs(ours.mean() - 1) < 4 * stats.sem(ours) < 0.15

    # The paper's rule: add samples until the estimated variance is small, and average those same samples.
    weights = stats.norm.pdf(Y[:, None], theta[0] + theta[1] * generator.standard_normal((6000, len(Y), 100)))
    counts = np.arange(1, 101)
    means = weights.cumsum(axis=2) / counts
    calm = ((weights**2).cumsum(axis=2) / counts / means**2 - 1) / counts < 0.1
    calm[..., :3], calm[..., -1] = False, True
    stopped = np.take_along_axis(means, calm.argmax(axis=2)[..., None], 2).prod(axis=(1, 2)) / np.exp(exact)
    assert abs(stopped.mean() - 1) > 10 * stats.sem(stopped)


class Unfactored(NormalModel):
    """The same estimator, declared as one that does not factor."""

    separable = None


def test_one_n_is_tuned_with_rho_from_pairs():
    tuner = Tuner(Unfactored(), Mcmc(proposal="random_walk"), 1)
    plan = tuner.plan(Method(N="static", G=5, target_variance=0.02))
    assert plan.tuning.rho == pytest.approx(0.8, abs=0.06)
    assert 0.6 < fresh_variance(plan.sampler, tuner.theta, 2000) / 5 / 0.02 < 1.25


def test_cpm_tunes_its_correlation_or_its_n():
    methods = [
        {"name": "correlation", "sampler": "cpm", "N": 1},
        {"name": "N", "sampler": "cpm", "N": "static", "correlation": 0.9},
        {"name": "both", "N": "static", "G": 5, "correlation": 0.5},
    ]
    table = bpm_cli.tune(TOY, overrides={"methods": methods}, quiet=True).tuning
    # The toy's error is linear in u, so its rho is the correlation, and the best at variance 234 is 0.99.
    assert table["correlation"][0] == pytest.approx(0.99, abs=0.003)
    assert table["rho"][1:].tolist() == pytest.approx([0.9, 0.9], abs=0.02)
    assert table["N_mean"][1:].tolist() == pytest.approx([234 / theory.optimal_sigma(0.9, 0.5) ** 2] * 2, rel=0.25)


@pytest.mark.parametrize("numbers", ["mc", "rqmc"])
def test_an_impossible_target_is_refused_with_the_n_that_it_needs(numbers):
    methods = [{"N": "static", "G": 99, "numbers": numbers, "target_variance": 1e-15}]
    with pytest.raises(bpm_cli.InputError, match=r"needs a mean N of about [\d,]{7,}.*limit is 4.0 GB.*Raise target"):
        bpm_cli.run(PANEL, overrides={"methods": methods, "baseline": None}, quiet=True)


def test_the_mode_and_its_curvature_are_found_on_a_badly_scaled_ridge():
    model = NormalModel()
    precision = np.linalg.inv([[1e-8, 0.999e-6], [0.999e-6, 1e-4]])
    ridge = lambda theta: -0.5 * (theta - [1.5, 2.0]) @ precision @ (theta - [1.5, 2.0])  # noqa: E731
    model.guide = lambda: Guide(ridge)
    centre = find_modes(model, model.guide(), 1, Watch())[0]
    assert model.space.constrain(centre.position)[0] == pytest.approx([1.5, 2.0], abs=2e-3)
    assert np.linalg.norm(centre.factor, axis=1) == pytest.approx([1e-4, 1e-2 / 2], rel=0.05)


def test_auto_spends_samples_only_where_the_estimator_needs_them():
    fitted, prior = (
        prepare(PANEL, overrides={"model.importance": importance, "data": {"simulate": {"panels": 150}}})
        for importance in ("fitted", "prior")
    )
    plans = [Tuner(each.model, Mcmc(), 1).plan(Method()) for each in (fitted, prior)]
    assert plans[0].method.N == 1
    assert (plans[1].method.numbers, plans[1].method.N >= 8) == ("rqmc", True)
