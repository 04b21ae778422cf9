"""Whole runs on real and awkward series."""

import numpy as np
import pandas as pd
import pytest

import bpm_cli
from bpm_cli.models.base import Request
from bpm_cli.workflow.prepare import prepare
from tests.support import ROOT, reference

SHORT = {"iterations": 2500, "burn_in": 500, "chains": 2}


def run(config, data=None, mcmc=SHORT, **overrides):
    return bpm_cli.run(config, data, overrides={"mcmc": mcmc, **overrides}, jobs=1, quiet=True)


def series(family, **keys):
    return {"model": {"kind": "state_space", "family": family, **keys}}


def largest_error(results, case):
    exact = pd.DataFrame(case["parameters"]).T
    return ((results.summary.set_index("parameter")["mean"] - exact["mean"]) / exact.sd).abs().max(skipna=False)


@pytest.mark.parametrize("name", ["polio", "gbpusd"])
def test_the_default_method_reproduces_the_reference(name):
    case = reference(name)
    results = run(case["config"], mcmc={"iterations": 5000, "burn_in": 500, "chains": 2})
    assert largest_error(results, case) < 0.15
    states = results.table("states")
    assert ((states.q5 < states.q50) & (states.q50 < states.q95)).all()
    # An absolute return averages sqrt(2 / pi) of its sd.
    expected = states["mean"] * (np.sqrt(2 / np.pi) if name == "gbpusd" else 1)
    high = states.q50 > states.q50.median()
    assert states.observed.mean() == pytest.approx(expected.mean(), rel=0.05)
    assert states.observed[high].mean() > 1.5 * states.observed[~high].mean()


def test_the_comparison_rejects_a_wrong_prior():
    case = reference("polio")
    assert largest_error(run(case["config"], **{"priors.sigma": "half_normal(0.3)"}), case) > 0.15


def test_the_particle_filter_reproduces_the_reference():
    case = reference("gbpusd")
    case["config"]["model"]["estimator"] = "particle_filter"
    methods = [{"sampler": "cpm", "N": 32, "correlation": 0.97}]
    mcmc = {"iterations": 12_000, "burn_in": 500, "chains": 1}
    results = run(case["config"], mcmc=mcmc, methods=methods)
    for row in results.summary.itertuples():
        exact = case["parameters"][row.parameter]
        assert abs(row.mean - exact["mean"]) < 4 * row.mcse < 0.6 * exact["sd"]


def test_a_correlated_filter_has_less_noise_in_its_ratio_with_a_quarter_of_the_particles():
    config = reference("gbpusd")["config"]
    config["model"]["estimator"] = "particle_filter"
    model, theta, generator = prepare(config).model, np.array([-0.9, 0.973, 0.177]), np.random.default_rng(1)

    def ratio_variance(count, correlation):
        layout, ratios = model.layout(Request(count)), []
        estimator = model.estimator(layout)
        for _ in range(60):
            u, fresh = generator.normal(size=(2, *layout.shape))
            moved = correlation * u + np.sqrt(1 - correlation**2) * fresh
            ratios.append(estimator(theta, moved) - estimator(theta, u))
        return np.var(ratios)

    assert ratio_variance(25, 0.99) < ratio_variance(100, 0) < ratio_variance(25, 0)


def test_one_huge_count_gives_finite_tables_and_names_its_row():
    counts = np.random.default_rng(1).poisson(3, 200)
    counts[60] = 1_000_000
    results = run(series("poisson"), pd.DataFrame({"y": counts}))
    assert np.isfinite(results.summary.select_dtypes("number")).all(axis=None)
    assert np.isfinite(results.table("states")).all(axis=None)
    assert results.table("states").q50[60] == pytest.approx(1e6, rel=0.01)
    assert any("data row 61" in warning for warning in results.warnings)
    with pytest.raises(bpm_cli.InputError, match=r"data row 61.*importance"):
        run(series("poisson", estimator="particle_filter"), pd.DataFrame({"y": counts}))


def test_zero_returns_do_not_send_sigma_to_infinity():
    returns = np.random.default_rng(2).normal(size=100)
    returns[30:34] = 0
    summary = run(series("volatility"), pd.DataFrame({"y": returns})).summary.set_index("parameter")
    assert summary.q95["sigma"] < 2
    assert summary.r_hat.max() < 1.05


def test_the_shipped_config_runs_the_papers_methods():
    mcmc = {"iterations": 1500, "burn_in": 500, "chains": 1, "proposal": "random_walk"}
    results = run(ROOT / "configs" / "state_space.yaml", mcmc=mcmc, **{"data.simulate.T": 200})
    assert results.performance.N_mean.tolist() == [56, 56, 16]
    assert (results.performance.acceptance > 0.05).all()
