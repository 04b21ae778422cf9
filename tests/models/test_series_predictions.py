"""Forecasts and predictions, against the Kalman filter and the closed forms of a regression."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bpm_cli import InputError
from bpm_cli.files.table import Table
from bpm_cli.models.state_space.future import continued
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Question
from bpm_cli.workflow.prepare import prepare

LENGTH, AHEAD, THETA = 36, 4, np.array([1.0, 0.5, 0.8, 0.6, 0.4])
STEPS = np.arange(LENGTH + AHEAD)
WHOLE = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=len(STEPS), freq="MS"), "x": STEPS % 4 / 2})
WHOLE["y"] = np.random.default_rng(1).normal(2, 1, len(STEPS))
SEEN = np.isin(STEPS, [7, 8], invert=True) & (STEPS < LENGTH)
FITTED = WHOLE[SEEN].sample(frac=1, random_state=2)
LEVELS = THETA[0] + THETA[1] * WHOLE.x.to_numpy()
COVARIANCE = THETA[3] ** 2 / (1 - THETA[2] ** 2) * THETA[2] ** np.abs(STEPS - STEPS[:, None])


def states_given(seen):
    """The mean and covariance of all the states."""
    gain = COVARIANCE[:, seen] @ np.linalg.inv(COVARIANCE[seen][:, seen] + THETA[4] ** 2 * np.eye(seen.sum()))
    return gain @ (WHOLE.y - LEVELS)[seen], COVARIANCE - gain @ COVARIANCE[seen]


def fitted_series(frame=FITTED):
    """A Gaussian series, and its exact posterior at a known theta."""
    model = prepare({"model": {"kind": "state_space", "family": "gaussian", "formula": "y ~ x"}}, frame).model
    states = np.random.default_rng(3).multivariate_normal(*states_given(SEEN), 4000)[:, :LENGTH]
    thetas = np.tile(THETA, (len(states), 1))
    return model, Posterior(thetas, {}, thetas, states)


def predicted(model, posterior, frame, fitted=False, ahead=None):
    question = Question(Table.from_frame(frame, "rows"), fitted, ahead)
    return model.predict(posterior, question, np.random.default_rng(4)).columns


def largest_error(columns, steps):
    """In predictive sds. The standard error of a 2.5% quantile of 4,000 draws is 0.04."""
    mean, covariance = states_given(SEEN)
    mean, sd = (LEVELS + mean)[steps], np.sqrt(np.diag(covariance))[steps]
    wide = np.hypot(sd, THETA[4])
    exact = {"mean": mean, "q2.5": mean - 1.96 * sd, "predicted_q97.5": mean + 1.96 * wide}
    return np.max([np.abs(columns[name].to_numpy() - values) / wide for name, values in exact.items()])


def test_a_series_predicts_its_own_rows_its_gaps_and_its_future_as_the_kalman_filter_does():
    model, posterior = fitted_series()
    assert largest_error(predicted(model, posterior, FITTED, fitted=True), FITTED.index) < 0.2
    steps = [39, 7, 3, 37, 39]
    assert largest_error(predicted(model, posterior, WHOLE.loc[steps, ["date", "x"]]), steps) < 0.2
    for frame in FITTED, WHOLE[::-1], WHOLE.loc[LENGTH:, ["x"]]:
        ahead = predicted(model, posterior, frame, frame is FITTED, AHEAD)
        assert (ahead.date == WHOLE.date[LENGTH:].to_numpy()).all() and ahead.ahead.tolist() == [1, 2, 3, 4]
        assert largest_error(ahead, STEPS[LENGTH:]) < 0.2 < largest_error(ahead, STEPS[LENGTH:] - 4)


def test_a_forecast_refuses_to_guess():
    irregular = FITTED.assign(x=np.random.default_rng(5).normal(size=len(FITTED)))
    with pytest.raises(InputError, match=r"future of 'x'.*bpm predict RESULTS FILE"):
        predicted(*fitted_series(irregular), irregular, True, AHEAD)
    with pytest.raises(InputError, match="no row for date 2023-04-01"):
        predicted(*fitted_series(), WHOLE[:-1], ahead=AHEAD)
    with pytest.raises(InputError, match=r"data row 1.*from 2020-01-01 to 2022-12-01"):
        predicted(*fitted_series(), WHOLE[:1].assign(date="2019-01-01"))


def test_lines_and_cycles_are_continued_and_nothing_else_is():
    every = np.arange(160)
    steps, later = np.delete(every[:150], [20, 21]), every[150:]
    for values in 1e6 + 0.1 + 0 * every, every / 1000, 1961 + every // 12, np.cos(every * np.pi / 6).round(4):
        assert continued(values[steps], steps, later, True) == pytest.approx(values[later])
    for values in every > 100, every == 30, every**2, np.log(every + 500):
        assert continued(1.0 * values[steps], steps, later, True) is None


def test_leaving_out_a_step_gives_the_kalman_filters_density():
    model, posterior = fitted_series()
    few = Posterior(posterior.theta, {}, posterior.latent_theta[:1000], posterior.latents[:1000])
    [(_, densities)] = model.log_likelihoods(few, integrated=True)
    assert (model.observed() == FITTED.y).all()
    exact = []
    for step in FITTED.index:
        mean, covariance = states_given(SEEN & (step != STEPS))
        sd = np.sqrt(covariance[step, step] + THETA[4] ** 2)
        exact.append(stats.norm.pdf(WHOLE.y[step], LEVELS[step] + mean[step], sd))
    ratios = np.exp(-densities) * exact
    assert (np.abs(ratios.mean(axis=0) - 1) < 4.5 * ratios.std(axis=0) / np.sqrt(len(ratios))).all()
    assert np.median(ratios.std(axis=0)) < 1


def test_a_subsampled_regression_predicts_on_the_users_scale():
    generator = np.random.default_rng(6)
    frame = pd.DataFrame({"x": generator.normal(2000, 5, 300), "e": generator.uniform(1, 9, 300)})
    frame["y"], theta = generator.poisson(frame.e), np.array([-199.0, 0.1, 3.0])
    section = {"kind": "subsampling", "family": "nbinom2", "formula": "y ~ x + offset(log(e))"}
    model, posterior = prepare({"model": section}, frame).model, Posterior(theta[None], {}, theta[:0], theta[:0])
    means = np.exp(theta[0] + theta[1] * frame.x) * frame.e
    exact = stats.nbinom(3, 3 / (3 + means))
    columns = predicted(model, posterior, frame.assign(x=frame.x.mask(frame.index == 0))[["x", "e"]])
    assert columns.loc[0].isna().all() and columns["mean"][1:].to_numpy() == pytest.approx(means[1:])
    assert (exact.cdf(columns["predicted_q97.5"])[1:] > 0.96).all()
    assert (exact.cdf(columns["predicted_q97.5"] - 1)[1:] < 0.99).all()
    [(_, densities)] = model.log_likelihoods(posterior, integrated=False)
    assert densities[0] == pytest.approx(exact.logpmf(frame.y))
