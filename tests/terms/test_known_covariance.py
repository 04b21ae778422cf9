"""Effects related by a matrix or a tree, against the dense Gaussian that they stand for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bpm_cli
from bpm_cli.files.newick import read_tree
from bpm_cli.files.table import Table
from bpm_cli.models.base import Request
from bpm_cli.posterior.draws import Posterior
from bpm_cli.randomness.source import Source
from bpm_cli.terms.predictor import PredictorDraws
from bpm_cli.workflow.prepare import prepare

TREE = "[a comment](((a:1,b:2)ab:1,('c c':1,(d:0.5,e:0.5):1):0):1,\n((f:1,g:1,h:2):2,i:1):0.5,(j:1,k_k:1):1):7;"
STAR = "(a:1,b:2,c_c:1,d:3,f:1,g:1);"
PATHS = {
    "a": {"abcde": 1, "ab": 1, "a": 1},
    "b": {"abcde": 1, "ab": 1, "b": 2},
    "c c": {"abcde": 1, "c": 1},
    "d": {"abcde": 1, "de": 1, "d": 0.5},
    "e": {"abcde": 1, "de": 1, "e": 0.5},
    "f": {"fghi": 0.5, "fgh": 2, "f": 1},
    "g": {"fghi": 0.5, "fgh": 2, "g": 1},
    "h": {"fghi": 0.5, "fgh": 2, "h": 2},
    "i": {"fghi": 0.5, "i": 1},
    "j": {"jk": 1, "j": 1},
    "k k": {"jk": 1, "k": 1},
}
"""The branches from the root to each tip."""
STEPS = np.sqrt(pd.DataFrame(PATHS).fillna(0))
STEPS /= np.linalg.norm(STEPS, axis=0)
MATRIX = STEPS.T @ STEPS
FITTED = ["g", "a", "b", "c c", "d", "f"]
GENERATOR = np.random.default_rng(1)
FRAME = pd.DataFrame({"sp": FITTED * 3, "x": GENERATOR.normal(2, 1, 18), "y": GENERATOR.normal(size=18)})
PRIORS = {"coefficients": "normal(0, 2)"}
BOTH = pytest.mark.parametrize("given", [TREE, MATRIX.iloc[::-1]], ids=["tree", "matrix"])


def model_of(formula, given, frame=FRAME):
    config = {"model": {"kind": "panel", "formula": formula}, "priors": PRIORS}
    return prepare(config, frame, data2={"A": given, "star": STAR}).model


def assert_dense_likelihood(model, theta, covariance, y=FRAME.y):
    layout = model.layout(Request(1))
    found = model.centred_at(theta).estimator(layout)(theta, Source(layout).draw(np.random.default_rng(4)))
    assert found == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(y), abs=1e-5)


@BOTH
def test_slopes_beside_plain_effects_have_the_dense_likelihood(given):
    model = model_of("y ~ 1 + (1 + x | gr(sp, cov = A)) + (1 | sp)", given)
    assert model.space.names[:3] == ["sd_sp__Intercept", "sd_gr_sp__Intercept", "sd_gr_sp__x"]
    theta = np.array([0.3, 0.9, 0.5, -0.4, 0.7])
    sds, correlation = np.split(model.reported(np.r_[0, theta][np.newaxis])[0, 2:5], [2])
    columns = np.column_stack([np.ones(18), FRAME.x]) * sds
    within = columns @ (np.eye(2) + correlation * np.eye(2)[::-1]) @ columns.T
    covariance = 4 + 0.09 * np.equal.outer(*[FRAME.sp.to_numpy()] * 2) + 0.49 * np.eye(18)
    covariance += within * MATRIX.loc[FRAME.sp, FRAME.sp].to_numpy()
    assert_dense_likelihood(model, theta, covariance)


@BOTH
def test_uncorrelated_slopes_and_a_second_covariance_have_the_dense_likelihood(given):
    model = model_of("y ~ 1 + (1 + x || gr(sp, cov = A)) + (1 | gr(sp, cov = star))", given)
    covariance = (0.09 + 0.81 * np.outer(FRAME.x, FRAME.x)) * MATRIX.loc[FRAME.sp, FRAME.sp].to_numpy()
    covariance += 4 + 0.25 * np.equal.outer(*[FRAME.sp.to_numpy()] * 2) + 0.49 * np.eye(18)
    assert_dense_likelihood(model, np.array([0.3, 0.9, 0.5, 0.7]), covariance)


def test_rotated_rows_keep_the_likelihood_with_weights_and_a_slope():
    frame = FRAME.assign(w=1 + FRAME.index % 3)
    repeated = frame.loc[frame.index.repeat(frame.w)]
    covariance = np.outer(repeated.x, repeated.x) * (4 + 0.81 * MATRIX.loc[repeated.sp, repeated.sp].to_numpy())
    model = model_of("y | weights(w) ~ 0 + x + (0 + x | gr(sp, cov = A))", MATRIX, frame)
    assert model.integrator.problem.graph.leaf_count == len(FITTED)
    assert_dense_likelihood(model, np.array([0.9, 0.7]), covariance + 0.49 * np.eye(len(repeated)), repeated.y)


@BOTH
def test_rounding_makes_no_peak_where_sigma_vanishes(given):
    model = model_of("y ~ 1 + (1 | gr(sp, cov = A))", given, FRAME[: len(FITTED)])
    layout = model.layout(Request(1))
    estimator, u = model.estimator(layout), Source(layout).draw(np.random.default_rng(4))
    values = np.array([estimator(np.array([1.0, sigma]), u) for sigma in np.logspace(-4, -40, 100)])
    assert np.ptp(values[:6]) < 0.01 and values.max() < values[0] + 1


@BOTH
def test_fitted_and_new_species_together_have_the_whole_covariance(given):
    """Those without rows are drawn given the others, so with those from their prior, all must be."""
    regression = model_of("y ~ 0 + (1 | gr(sp, cov = A))", given).regression
    generator, theta = np.random.default_rng(2), np.array([2.0, 1.0])
    latents = np.array([regression.terms[0].draw(theta, generator).ravel() for _ in range(6000)])
    thetas = np.tile(theta, (len(latents), 1))
    rows = regression.design_for(Table.from_frame(pd.DataFrame({"sp": [*PATHS, None]}), "rows"))
    joint = Posterior(thetas, {}, thetas, latents).draws_of(regression.terms)
    values = PredictorDraws(regression.mean, joint, rows, generator).values(rows)
    expected = np.pad(MATRIX, (0, 1))
    expected[-1, -1] = 1
    assert np.abs(np.cov(values.T) / 4 - expected).max() < 0.07  # Four standard errors.
    with pytest.raises(bpm_cli.InputError, match="A has no label 'z'"):
        rows = regression.design_for(Table.from_frame(pd.DataFrame({"sp": ["z"]}), "rows"))
        PredictorDraws(regression.mean, joint, rows, generator)


@BOTH
def test_one_row_for_each_species_from_files_to_leave_one_out(given, tmp_path):
    frame = pd.DataFrame({"sp": list(PATHS), "y": np.random.default_rng(3).multivariate_normal(np.zeros(11), MATRIX)})
    frame.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "A.txt").write_text(given if isinstance(given, str) else given.to_csv())
    priors = PRIORS | {"sd": "constant(1)", "sigma": "uniform(0, 0.3)"}
    how = {"priors": priors, "out": tmp_path / "fit", "jobs": 1, "quiet": True}
    arguments = 'y ~ 1 + (1 | gr(sp, cov = "A.txt"))', tmp_path / "rows.csv"
    results = bpm_cli.fit(*arguments, **how)
    assert not results.warnings and list(results.table("effects").group) == list(PATHS)
    sigmas = np.arange(0.005, 0.3, 0.01)[:, np.newaxis, np.newaxis]
    covariances = 4 + MATRIX.to_numpy() + sigmas**2 * np.eye(11)

    def evidence(rows):
        each = [stats.multivariate_normal(cov=each[np.ix_(rows, rows)]).pdf(frame.y[rows]) for each in covariances]
        return np.log(np.mean(each))

    exact = sum(evidence(np.arange(11)) - evidence(np.delete(np.arange(11), row)) for row in range(11))
    (tmp_path / "A.txt").write_text(given.replace("i:1", "i:2") if isinstance(given, str) else (2 * given).to_csv())
    with pytest.raises(bpm_cli.InputError, match=r"the contents of 'A.txt' changed"):
        bpm_cli.fit(*arguments, resume=True, **how)
    assert bpm_cli.compare(tmp_path / "fit", quiet=True).elpd_loo[0] == pytest.approx(exact, abs=0.5)


def test_a_matrix_of_any_scale_has_the_same_priors_and_shares():
    small, plain = (model_of("y ~ (1 | gr(sp, cov = A))", each).regression for each in (MATRIX / 100, MATRIX))
    widths = [each.space.priors["sd_sp__Intercept"].arguments[-1] for each in (small, plain)]
    assert widths[0] == pytest.approx(10 * widths[1])
    assert small.terms[0].written_factors(np.full((1, 3), 10.0)).item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("group", "given", "message"),
    [
        ("gr(sp, cov = A)", MATRIX.drop(index="b", columns="b"), "A has no label 'b', which is a level of sp"),
        ("gr(sp, cov = A)", MATRIX - 0.5 * np.eye(11), "not positive definite"),
        ("gr(sp, cov = A)", 1 - MATRIX.round(6), "Its diagonal is zero"),
        ("gr(sp, cov = A)", MATRIX.to_numpy(), "which has no labels"),
        ("gr(sp, cov = B)", MATRIX, "Nor is it a key of data2"),
        ("gr(sp, by = x)", MATRIX, "`by` is not supported"),
        ("gr(sp)", MATRIX, "name a matrix or a tree"),
    ],
)
def test_a_bad_covariance_is_refused(group, given, message):
    with pytest.raises(bpm_cli.InputError, match=message):
        model_of(f"y ~ (1 | {group})", given)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(a,b);", "have no length"),
        ("((a:1,b:1):1,c:1;", "not closed"),
        ("(a:1,b:1));", "cannot stand at character 10"),
        ("(a:1,b:-1);", "'-1' is no length"),
        ("(a:1,a:1);", "'a' 2 times"),
        ("(a:1,:1);", "no label"),
        ("(a:1,b:0);", "'b' is at no distance"),
        ("(a:1,b:1);(a:1,b:1);", "more than one tree"),
        ("#NEXUS\nbegin trees;", "NEXUS"),
    ],
)
def test_a_bad_tree_is_refused(text, message):
    with pytest.raises(bpm_cli.InputError, match=message):
        read_tree(text, "tree.nwk")
