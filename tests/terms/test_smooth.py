"""Smooths, against the classical smoothing spline and the dense Gaussian that they stand for."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator, make_smoothing_spline

import bpm_cli
from bpm_cli.files.table import Table
from bpm_cli.terms.splines import ThinPlate
from bpm_cli.workflow.prepare import prepare
from tests.terms.test_terms import model_of

ROWS = 90
GENERATOR = np.random.default_rng(1)
FRAME = pd.DataFrame(GENERATOR.uniform(1, 7, (ROWS, 2)), columns=["x", "z"])
FRAME = FRAME.assign(f=np.resize(["a", "b", "c"], ROWS), g=np.arange(ROWS) // 9, few=np.arange(ROWS) % 5)
FRAME["y"] = np.sin(FRAME.x) + GENERATOR.normal(0, 0.5, 10)[FRAME.g] + GENERATOR.normal(0, 0.4, ROWS)


def columns_of(formula, frame=FRAME, rows=None):
    regression = model_of(formula, frame).regression
    design = regression.design if rows is None else regression.design_for(Table.from_frame(rows, "rows"))
    return design.parts[-1].random


def penalised_fit(points, y, penalty):
    spline = ThinPlate.of(points, len(points))
    columns = np.hstack([np.ones((len(y), 1)), spline.straight(points), spline.penalised(points)])
    penalties = penalty * (np.arange(len(y)) > points.shape[1])
    return spline, columns @ np.linalg.solve(columns.T @ columns + np.diag(penalties), columns.T @ y)


def test_a_whole_basis_gives_the_classical_splines():
    x, z, y = FRAME[:25].sort_values("x")[["x", "z", "y"]].to_numpy().T
    spline, fitted = penalised_fit(x[:, np.newaxis], y, 0.05)
    # The kernel |r|^3 is 12 times the Green's function of the squared second derivative.
    np.testing.assert_allclose(fitted, make_smoothing_spline(x, y, lam=0.05 * spline.scale**3 / 12)(x), atol=1e-6)
    points = np.column_stack([x, z])
    spline, fitted = penalised_fit(points, y, 0.05)
    expected = RBFInterpolator(points, y, smoothing=0.05 * spline.scale**2 / 2)(points)
    np.testing.assert_allclose(fitted, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("term", "width"),
    [("s(x)", 9), ("s(log(x), k = 20)", 19), ("x + s(x)", 8), ('s(x, bs = "cc")', 8), ("s(x, z)", 29)],
)
def test_a_smooth_sums_to_zero_and_keeps_its_basis_on_other_rows(term, width):
    columns = columns_of(f"y ~ {term}")
    assert columns.shape == (ROWS, width)
    np.testing.assert_allclose(columns.mean(axis=0), 0, atol=1e-8)
    np.testing.assert_allclose(columns_of(f"y ~ {term}", rows=FRAME[5:8]), columns[5:8], atol=1e-8)
    np.testing.assert_allclose(columns_of(f"y ~ {term}", FRAME[::-1])[::-1], columns, atol=1e-8)


def test_rounding_does_not_choose_the_basis_on_a_symmetric_grid():
    grid = pd.DataFrame({"x": np.arange(ROWS) % 9, "z": np.arange(ROWS) // 9 % 9, "y": FRAME.y})
    moved = grid.assign(x=0.1 * grid.x + 2020, z=0.1 * grid.z)
    np.testing.assert_allclose(columns_of("y ~ s(x, z)", moved), columns_of("y ~ s(x, z)", grid), atol=1e-6)


def test_a_cycle_repeats_and_a_spline_goes_on_straight():
    rows = pd.DataFrame({"x": [8.0, 20.0, 32.0]})
    cycle = columns_of('y ~ s(x, bs = "cc", period = 12)', rows=rows)
    np.testing.assert_allclose(cycle, cycle[[0, 0, 0]], atol=1e-9)
    np.testing.assert_allclose(np.diff(columns_of("y ~ s(x)", rows=rows), 2, axis=0), 0, atol=1e-6)


def test_by_gives_each_level_a_curve_or_multiplies_one():
    plain = columns_of("y ~ s(x)")
    by_level = np.hstack([plain * (FRAME[["f"]].to_numpy() == level) for level in "abc"])
    np.testing.assert_allclose(columns_of("y ~ f + s(x, by = f)"), by_level, atol=1e-8)
    np.testing.assert_allclose(columns_of("y ~ f + s(x, by = f)", rows=FRAME[1:2]), by_level[1:2], atol=1e-8)
    assert model_of("y ~ f + s(x, by = f)", FRAME).space.names[:3] == ["sds_sxfa_1", "sds_sxfb_1", "sds_sxfc_1"]
    multiplied = np.column_stack([np.ones(ROWS), plain]) * FRAME[["z"]].to_numpy()
    np.testing.assert_allclose(columns_of("y ~ s(x, by = z)"), multiplied, atol=1e-8)
    np.testing.assert_allclose(columns_of("y ~ z + s(x, by = z)"), multiplied[:, 1:], atol=1e-8)


def test_a_fit_has_the_curve_and_the_edf_of_its_dense_gaussian(bpm, tmp_path):
    priors = {"Intercept": "normal(0, 3)", "sd": "constant(0.5)", "sigma": "constant(0.4)", "sds": "gamma(4, 8)"}
    formula = "y ~ s(x) + (1 | g)"
    results = bpm_cli.fit(formula, FRAME, priors=priors, out=tmp_path / "fit", jobs=1, quiet=True)
    curve = results.table("smooths")
    columns, shown = columns_of(formula), columns_of(formula, rows=curve[["x"]])
    width = model_of(formula, FRAME).regression.terms[-1].factor(np.ones(4))[0, 0]
    others = 9 + 0.25 * np.equal.outer(*[FRAME.g.to_numpy()] * 2) + 0.16 * np.eye(ROWS)
    logs, means, edfs = [], [], []
    for sds in np.linspace(0.01, 2, 200):
        variances = np.r_[width, np.full(8, sds)] ** 2
        covariance = others + columns * variances @ columns.T
        gain = np.linalg.solve(covariance, columns * variances).T
        fit = FRAME.y @ np.linalg.solve(covariance, FRAME.y) + np.linalg.slogdet(covariance)[1]
        logs.append(3 * np.log(sds) - 8 * sds - fit / 2)
        means.append(shown @ gain @ FRAME.y)
        edfs.append(np.trace(gain @ columns))
    weights = np.exp(logs - np.max(logs))
    sds = (curve["q97.5"] - curve["q2.5"]) / 3.92
    # Of some hundreds of draws, the mean has a standard error under 0.06 sds, and the edf one of 0.1.
    assert (np.abs(curve["mean"] - np.average(means, 0, weights)) / sds).max() < 0.25
    assert results.table("smooth_edf").edf[0] == pytest.approx(np.average(edfs, weights=weights), abs=0.4)

    done = bpm("simulate", tmp_path / "fit/config.yaml", tmp_path / "new.csv")
    assert done.status == 0, done.errors
    simulated = pd.read_csv(tmp_path / "new.csv")
    assert np.polyfit(np.sin(simulated.x), simulated.y, 1)[0] == pytest.approx(1, abs=0.4)


def test_made_up_data_have_a_curve_of_the_stated_size():
    def spread(sds):
        settings = {"panels": 50, "rows": 4, "parameters": {"sds_sx_1": sds, "sigma": 0.01}}
        model = prepare({"model": {"kind": "panel", "formula": "y ~ s(x)"}, "data": {"simulate": settings}}).model
        return model.design.response.std()

    assert spread(0) < 0.012 and spread(4) == pytest.approx(2 * spread(2), rel=0.02)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(few)", "5 distinct values, fewer than k = 10. Write k = 5"),
        ("s(f)", "must be one column of numbers"),
        ("s(x, k = 2.5)", "k must be a whole number from 3 to 100"),
        ("s(x, fx = TRUE)", "`fx` is not supported"),
        ('s(g, bs = "re")', r"write \(1 \| group\)"),
        ('s(x, z, bs = "cc")', "takes one variable"),
        ("s(x, period = 12)", "needs bs"),
        ("s(x, z, g)", "one variable or two"),
        ("s(x, I(2 * x))", "lie on one line"),
        ("s(x) + s(x, k = 5)", "also called sx"),
        ("s(x):f", r"s\(x, by = f\)"),
        ("s(y)", "is also a term"),
        ("s(w)", "no column 'w'"),
    ],
)
def test_a_bad_smooth_is_refused(term, message):
    with pytest.raises(bpm_cli.InputError, match=message):
        model_of(f"y ~ {term}", FRAME)
