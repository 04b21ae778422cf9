"""Simulation-based calibration in small: the ranks and their test, every case once, and the broken samplers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from calibration import replication, report, simulation
from calibration.broken import BROKEN
from calibration.cases import AREAS, CASES
from calibration.outcomes import is_broken, is_rejected, summarise
from calibration.ranks import effective_sizes, ranks, uniformity
from calibration.replication import replicate


def rank_of(truth, draws, signs, generator):
    draws = draws[:, np.newaxis]
    return ranks(np.array([truth]), draws, signs, effective_sizes(draws, signs), generator)[0]


def test_uniform_ranks_are_rejected_at_the_stated_rate():
    p_values = uniformity(np.random.default_rng(1).random((200, 20_000)))
    for level in (0.1, 0.01, 0.001):
        assert (p_values < level).mean() == pytest.approx(level, abs=4 * np.sqrt(level / 20_000))


@pytest.mark.parametrize(("shift", "width", "right"), [(0, 1, True), (0.3, 1, False), (0, 1.3, False), (0, 0.8, False)])
def test_ranks_in_an_autocorrelated_chain_are_uniform_only_if_it_is_right(shift, width, right):
    generator = np.random.default_rng(2)
    chains = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], generator.normal(size=(1000, 1300)))[:, 100:]
    found = [rank_of(generator.normal(), shift + width * chain, np.ones(1200), generator) for chain in chains]
    assert (uniformity(np.array(found)) > 1e-3) == right


def test_signs_weight_the_rank():
    """Draws of N(2, 1) come with both signs in equal numbers, so only the N(0, 1) is left."""
    generator = np.random.default_rng(3)
    means, signs = generator.permutation(np.tile([[0, 0, 0, 2, 2], [1, 1, 1, 1, -1]], 200), axis=1)
    chains = generator.normal(means, size=(300, len(means)))
    signed, unsigned = (
        uniformity(np.array([rank_of(generator.normal(), chain, weights, generator) for chain in chains]))
        for weights in (signs.astype(float), np.ones(len(signs)))
    )
    assert signed > 1e-3 > unsigned


def test_the_broken_samplers_fail_at_an_ordinary_noise_where_the_right_one_passes(monkeypatch):
    monkeypatch.setattr(replication, "_LENGTHS", replication._LENGTHS[:2])
    case = CASES["panel_prior"]
    case = replace(case, methods=[case.methods[2], *(each for each in case.methods if each.name in BROKEN)])
    outcomes = summarise(case, [replicate(case, index) for index in range(20)])
    assert outcomes["noise"].between(1, 3).all()
    assert is_rejected(outcomes).tolist() == is_broken(outcomes).tolist() == [False, True, True, True, True]


@pytest.mark.parametrize("name", CASES)
def test_every_case_can_be_simulated(name):
    """Running them all would compile every family and model, so that is left to `make calibrate`."""
    theta, model, _ = simulation.draw_problem(CASES[name], np.random.default_rng(0))
    assert np.isfinite(model.reported_space.log_prior(theta))


@pytest.mark.parametrize("name", AREAS["core"])
def test_every_core_case_runs_and_its_chains_move(name):
    fits = replicate(CASES[name], 0).fits
    assert all(fit.ess > 10 for method, fit in fits.items() if method not in BROKEN)


def test_a_replication_does_not_depend_on_those_run_before_it():
    """So it is the same in whichever worker it lands."""
    first, _, again = (summarise(CASES["abc"], [replicate(CASES["abc"], index)]) for index in (1, 2, 1))
    pd.testing.assert_frame_equal(first.drop(columns="cpu_seconds"), again.drop(columns="cpu_seconds"))


def test_a_prior_that_follows_the_data_is_refused(monkeypatch):
    case = replace(CASES["panel_prior"], name="careless", priors={"sd": "uniform(0.3, 0.9)"})
    monkeypatch.setitem(CASES, case.name, case)
    with pytest.raises(ValueError, match="depends on the data"):
        simulation.draw_problem(case, np.random.default_rng(4))


@pytest.mark.parametrize(
    ("method", "p_value", "fault"),
    [("CPM-MC", 0.5, None), ("CPM-MC", 1e-9, "is not calibrated"), ("Missing Jacobian", 0.5, "is broken, yet passed")],
)
def test_a_sampler_that_fails_or_a_broken_one_that_passes_is_a_fault(method, p_value, fault):
    outcomes = pd.DataFrame({"method": ["BPM-MC", method], "rank_p": 0.5, "balance_p": [0.5, p_value]})
    faults = report.faults(report.Stored(outcomes.assign(case="toy", tests=3), sweeps={}))
    assert [f"{method} {fault}" in each for each in faults] == ([True] if fault else [])
