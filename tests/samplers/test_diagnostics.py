import numpy as np
import pytest
from scipy.signal import lfilter

from bpm_cli.results.summary import summarise_draws
from bpm_cli.samplers import diagnostics


def autoregression(phi, chains, draws, seed=0):
    return lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=(chains, draws + 500)))[:, 500:]


CASES = {
    "independent": autoregression(0, 4, 1000),
    "slow": autoregression(0.95, 4, 2001),
    "antithetic": autoregression(-0.5, 2, 500),
    "apart": autoregression(0.5, 4, 300) + np.arange(4)[:, np.newaxis],
    "sticky and skewed": np.exp(autoregression(0.3, 3, 200)).repeat(5, axis=1),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("case", CASES)
def test_ess_r_hat_and_mcse_agree_with_arviz(case):
    import arviz

    draws = CASES[case]
    data, ours = (
        arviz.convert_to_dataset(draws) if hasattr(arviz, "convert_to_dataset") else draws,
        summarise_draws(draws),
    )
    theirs = {
        "ess_bulk": arviz.ess(data, method="bulk"),
        "ess_tail": arviz.ess(data, method="tail", prob=(0.05, 0.95)),
        "r_hat": arviz.rhat(data),
        "mcse": arviz.mcse(data),
    }
    for name, value in theirs.items():
        assert ours[name] == pytest.approx(float(value["x"]), rel=1e-6), name


def test_iact_is_the_papers_sum_on_a_long_chain():
    draws = autoregression(0.9, 1, 20_000)
    centred = draws[0] - draws.mean()
    twin = 1 + 2 * sum(centred[lag:] @ centred[:-lag] for lag in range(1, 1001)) / (centred @ centred)
    assert diagnostics.iact(draws)[0] == pytest.approx(twin)


def test_iact_of_a_short_chain_is_near_the_truth_and_not_noise():
    times = diagnostics.iact(autoregression(0.8, 40, 5000))
    assert times.mean() == pytest.approx(9, rel=0.1)
    assert times.std() < 2


def test_a_chain_that_never_moved_has_no_diagnostics():
    draws = np.full((2, 100), 0.1)
    assert np.isnan(diagnostics.iact(draws)).all()
    assert np.isnan([summarise_draws(draws)[name] for name in ("ess_bulk", "ess_tail", "r_hat")]).all()


def test_signs_weight_every_summary():
    # Draws from N(0, 1), and equally many positive and negative ones from N(2, 1), which cancel.
    generator = np.random.default_rng(0)
    part = generator.choice(3, (4, 50_000), p=[0.7, 0.15, 0.15])
    draws, signs = generator.normal(2.0 * (part > 0)), np.where(part == 2, -1.0, 1.0)
    row = summarise_draws(draws, signs)
    assert abs(row["mean"]) < 4 * row["mcse"]
    assert [row["sd"], row["q5"], row["q50"], row["q95"]] == pytest.approx([1, -1.645, 0, 1.645], abs=0.05)
    assert row["ess_bulk"] == pytest.approx(0.49 * draws.size, rel=0.1)
