"""The calibration's sweeps in small: their problems, their judges, which must reject wrong fits, and their rows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import bpm_cli
from bpm_cli.workflow.prepare import prepare
from calibration import __main__ as command
from calibration import report, store
from calibration.cases import AREAS, CASES
from calibration.sweeps import fitting, runner, verdicts
from calibration.sweeps.kinds import KINDS, SWEEPS
from calibration.sweeps.problem import Comparison, Fit
from calibration.sweeps.references import hamiltonian, long_runs
from calibration.sweeps.references.long_runs import Factor, MixedModel
from calibration.sweeps.references.quantiles import LEVELS, Exact, compare_quantiles
from calibration.sweeps.references.truth import compare_with_truth, distances
from calibration.sweeps.unknowns import Unknowns


def test_no_two_parts_share_a_name():
    names = [*KINDS, *SWEEPS, *{*CASES, *AREAS}, store.SAMPLERS]
    assert len(names) == len(set(names))


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_problem_depends_on_its_number_alone_and_is_written_as_it_is_fitted(kind, tmp_path):
    problem, _, again = (kind.draw(kind.generator(number)) for number in (1, 2, 1))
    pd.testing.assert_frame_equal(problem.frame, again.frame)
    problem.write(tmp_path, seed=1)
    written, fitted = (
        prepare(tmp_path / "model.yaml"),
        prepare(problem.config(seed=1), problem.frame, data2=problem.data2),
    )
    assert written.model.reported_space.names == fitted.model.reported_space.names
    assert written.experiment.seed == fitted.experiment.seed
    assert set(problem.truth) <= set(fitted.model.reported_space.names)


def test_the_truth_lies_anywhere_in_the_bulk_of_its_prior():
    unknowns = Unknowns(np.random.default_rng(1))
    for index in range(200):
        unknowns.positive(f"p{index}", 0.37)
    forms = {
        "log_normal": lambda mean, sd: stats.norm.cdf(np.log(0.37), mean, sd),
        "half_normal": lambda scale: stats.halfnorm.cdf(0.37, scale=scale),
        "exponential": lambda rate: stats.expon.cdf(0.37 * rate),
        "uniform": lambda low, high: (0.37 - low) / (high - low),
    }
    levels = [eval(prior, forms) for prior in unknowns.priors.values()]
    assert 0.005 < min(levels) < 0.05
    assert 0.95 < max(levels) < 0.995


def two_peaks(theta, u, data):
    """At -1 and at 1, with an sd of 0.1. The first is lower by 8."""
    return np.logaddexp(-8 - 50 * (theta[0] + 1) ** 2, -50 * (theta[0] - 1) ** 2) + 0.1 * u.mean() - 0.005 / u.size


@pytest.mark.parametrize(
    ("truth", "centre", "sd", "far", "higher"),
    [(1.1, 1, 0.1, False, False), (1, -1, 0.1, True, True), (-1, 1, 0.1, True, False), (1, -1, 0.5, False, True)],
)
def test_a_fit_is_wrong_if_the_truth_is_far_or_leads_to_a_higher_mode(truth, centre, sd, far, higher):
    generator = np.random.default_rng(2)
    model = prepare(bpm_cli.CustomModel(parameters={"a": "normal(0, 10)"}, log_estimate=two_peaks, units=1)).model
    fit = Fit(model, {"a": generator.normal(centre, sd, (4, 500))}, samples=4)
    found = compare_with_truth({"a": truth}, fit, generator)
    assert (found.gap > 5, found.rise > 3, found.wrong) == (far, higher, far or higher)
    if higher:
        assert found.rise == pytest.approx(8, abs=0.3)


def test_a_distance_is_in_the_sds_of_its_own_side():
    normals = np.random.default_rng(3).normal(size=(40_000, 2))
    skewed = np.where(normals > 0, 10 * normals, normals)
    np.testing.assert_allclose(distances(np.array([30.0, -3.0]), skewed), 3, rtol=0.05)


@pytest.mark.parametrize(("width", "wrong", "stages_read"), [(1.0, False, 1), (0.75, True, 3)])
def test_short_tails_are_wrong_once_the_longest_reference_says_so(width, wrong, stages_read):
    exact = Exact(["a"], stats.norm.ppf(LEVELS)[:, np.newaxis], np.ones(1), 1e4)
    stages = iter([exact] * 3)
    fit = Fit(None, {"a": np.random.default_rng(4).normal(0, width, (4, 1000))}, samples=1)
    assert compare_quantiles(fit, stages).wrong == wrong
    assert len(list(stages)) == 3 - stages_read
    assert bool(compare_quantiles(fit, [replace(exact, ess=500)] * 3).doubt) == wrong


@pytest.mark.parametrize(
    ("wrong", "doubt", "converged", "warned", "expected"),
    [
        (False, "", True, True, verdicts.RIGHT),
        (False, "", False, True, verdicts.UNCONVERGED),
        (True, "", False, True, verdicts.FLAGGED),
        (True, "", True, True, verdicts.WARNED),
        (True, "", True, False, verdicts.SILENT),
        (False, "It did not mix.", True, False, verdicts.UNJUDGED),
    ],
)
def test_verdicts(wrong, doubt, converged, warned, expected):
    assert verdicts.verdict(Comparison(wrong, 1.0, "a", doubt=doubt), converged, warned) == expected


TINY = pd.DataFrame(
    {
        "g": [0, 0, 0, 1, 1, 1, 2, 2],
        "h": [0, 1, 0, 1, 0, 1, 0, 1],
        "x": [-1, 0, 1, -1, 0.5, 1, -0.5, 1],
        "n": 3,
        "y": [0, 1, 3, 0, 0, 1, 2, 3],
    }
)


def tiny_model(family):
    factors = (Factor("g", slope=True, correlated=True), Factor("h"))
    return MixedModel(family, ("x",), factors, coefficient_sd=1.0, sd_freedom=5.0, sd_scale=0.8, lkj=2.0)


def tiny_log_likelihood(family, coefficients, sds, correlation, z, shape):
    """For each draw, along the last axis. z holds g's three intercepts, its three slopes and h's two intercepts."""
    g, h, x, n, y = (TINY[name].to_numpy()[:, np.newaxis] for name in "ghxny")
    slopes = sds[1] * (correlation * z[:3] + np.sqrt(1 - correlation**2) * z[3:6])
    predictor = (
        coefficients[0] + sds[0] * z[g[:, 0]] + (coefficients[1] + slopes[g[:, 0]]) * x + sds[2] * z[6 + h[:, 0]]
    )
    if family == "binomial":
        return stats.binom.logpmf(y, n, expit(predictor)).sum(axis=0)
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(predictor)).sum(axis=0)
    return stats.nbinom.logpmf(y, shape, shape / (shape + np.exp(predictor))).sum(axis=0)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_the_hamiltonian_reference_has_the_models_density_and_its_gradient(family):
    def twin(positions):
        sds, correlations = np.exp(positions[10:13]), np.tanh(positions[13:])
        prior = stats.norm.logpdf(positions[:10]).sum(axis=0)
        prior += (stats.t.logpdf(sds, 5, scale=0.8) + np.log(sds)).sum(axis=0)
        prior += (stats.beta.logpdf((correlations + 1) / 2, 2, 2) + np.log(1 - correlations**2)).sum(axis=0)
        return prior + tiny_log_likelihood(family, positions[:2], sds, correlations[1], positions[2:10], np.exp(0.4))

    joint, gradient = tiny_model(family).joint(TINY), np.empty(16)
    positions = np.random.default_rng(5).normal(0, 0.7, (2, 16))
    heights = [hamiltonian.log_density(joint, position, 0.4, gradient) for position in positions]
    np.testing.assert_allclose(np.diff(heights), np.diff(twin(positions.T)))
    last, steps = positions[-1][:, np.newaxis], 1e-5 * np.eye(16)
    np.testing.assert_allclose(gradient, (twin(last + steps) - twin(last - steps)) / 2e-5, atol=1e-6)


def test_the_hamiltonian_reference_agrees_with_weighted_draws_from_the_prior_and_a_wrong_prior_does_not():
    generator, count, model = np.random.default_rng(6), 200_000, tiny_model("negative_binomial")
    coefficients, z = generator.normal(size=(2, count)), generator.normal(size=(8, count))
    sds = 0.8 * np.abs(generator.standard_t(5, (3, count)))
    correlation, shape = 2 * generator.beta(2, 2, count) - 1, generator.lognormal(*hamiltonian.SHAPE_PRIOR, count)
    with np.errstate(all="ignore"):
        heights = tiny_log_likelihood(model.family, coefficients, sds, correlation, z, shape)
    weights = softmax(np.nan_to_num(heights, nan=-np.inf))
    values = np.vstack([coefficients, sds[:2], correlation, sds[2], shape])
    quantiles = np.quantile(values, LEVELS, axis=1, weights=weights, method="inverted_cdf")

    def worst_error(model):
        """Of the share of the draws that lie below each quantile, in standard errors."""
        draws = np.array(list(long_runs.run(model, TINY, 1, generator)[0].values()))
        shares = (draws < quantiles[:, :, np.newaxis, np.newaxis]).mean(axis=(2, 3))
        variances = 0.05 * 0.95 * (weights @ weights + 1 / np.array([long_runs.tail_ess(each) for each in draws]))
        return (np.abs(shares - np.array(LEVELS)[:, np.newaxis]) / np.sqrt(variances)).max()

    assert worst_error(model) < 4 < worst_error(replace(model, sd_scale=1.1))


def test_the_reference_doubts_chains_that_disagree_stick_or_diverge():
    draws = np.random.default_rng(7).normal(size=(4, 1000))
    assert not long_runs.summarise({"a": draws}, diverged=0.0).doubt
    assert long_runs.summarise({"a": draws + np.array([[0], [0], [0], [0.4]])}, diverged=0.0).doubt
    assert long_runs.summarise({"a": draws[:, :50].repeat(20, axis=1)}, diverged=0.0).doubt
    assert long_runs.summarise({"a": draws}, diverged=0.05).doubt


def test_a_fit_that_never_ends_has_stalled_even_if_it_swallows_exceptions(monkeypatch):
    def endless(*_):
        while True:
            try:
                sum(range(10_000))
            except Exception:
                continue

    monkeypatch.setattr(fitting, "_fit", endless)
    assert fitting.judge(fitting.Task("sir", 0, limit=0.01))["verdict"] == verdicts.STALLED


def test_a_worker_that_dies_gives_a_row():
    (row,) = runner.run([fitting.Task("no such kind", 3)], jobs=1)
    assert (row["problem"], row["verdict"]) == (3, verdicts.CRASHED)


@pytest.fixture
def calibrate(tmp_path, monkeypatch):
    """Runs the command with given verdicts in place of fits. Returns its status and the problems that it ran."""

    def run(*arguments, given=None):
        ran = []

        def rows(tasks, jobs):
            for task in tasks:
                ran.append(task.number)
                verdict = (given or {}).get(task.number, verdicts.RIGHT)
                yield {"kind": task.kind, "problem": task.number, "verdict": verdict, "cpu_seconds": task.limit}

        monkeypatch.setattr(runner, "run", rows)
        monkeypatch.setattr("sys.argv", ["calibration", "--rows", str(tmp_path), "--only", "filter", *arguments])
        return command.main(), ran

    return run


def test_a_sweep_goes_on_where_it_stopped_and_renews_the_rows_of_other_code(calibrate, monkeypatch):
    assert calibrate("--share", "0.05") == (0, [0, 1])
    assert calibrate("--share", "0.1") == (0, [2, 3])
    monkeypatch.setattr(store, "code_digest", lambda: "edited")
    assert calibrate("--share", "0.125", "--missing") == (0, [4])
    assert calibrate("--share", "0.125") == (0, [0, 1, 2, 3])
    assert calibrate("--share", "0.05", "--seed", "2") == (0, [20_000, 20_001])


def test_a_stall_is_tried_again_under_a_longer_limit(calibrate):
    assert calibrate("--share", "0.05", "--limit", "5", given={1: verdicts.STALLED}) == (1, [0, 1])
    assert calibrate("--share", "0.05", "--limit", "5") == (1, [])
    assert calibrate("--share", "0.05") == (0, [1])


@pytest.mark.parametrize(
    ("given", "fault"),
    [
        ({3: verdicts.UNCONVERGED}, None),
        ({3: verdicts.UNCONVERGED, 4: verdicts.STOPPED}, "90.0% of the fits"),
        ({3: verdicts.SILENT}, "filter:3 is wrong and silent"),
        ({3: verdicts.WARNED}, "filter:3 is wrong and converged"),
    ],
)
def test_a_wrong_verdict_fails_the_command(calibrate, capsys, given, fault):
    status, _ = calibrate("--share", "0.5", given=given)
    assert status == (1 if fault else 0)
    assert (fault or "Every verdict is as it must be") in capsys.readouterr().err


def test_rows_of_other_code_are_called_stale():
    stored = report.Stored.read(store.FOLDER)
    assert "stale because other code made them" in report.summary(stored, "edited")
    samplers = stored.samplers.assign(digest="edited")
    assert any(re.match(r"samplers: .* \d\d+ stale", gap) for gap in report.gaps(replace(stored, samplers=samplers)))


def test_the_page_shows_the_stored_rows_and_this_version():
    """After changing either, write the page again with `python -m calibration --only`."""
    page = report.PAGE.read_text("utf-8")
    digest = re.search(r"had the digest `(\w+)`", page)[1]
    assert report.summary(report.Stored.read(store.FOLDER), digest) in page
