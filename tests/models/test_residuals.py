"""Known standard errors and correlated residuals, against the dense normal distribution."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bpm_cli
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.models.base import Request
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.given_series import innovation_scores
from bpm_cli.posterior.prediction import Question
from bpm_cli.terms.predictor import term_values
from bpm_cli.terms.residuals.whitening import Whitening, pair_rows
from bpm_cli.workflow.prepare import prepare
from tests.support import reference

AR = "ar(time = t, gr = g)"
UNSTR = "unstr(time = visit, gr = g)"
VISITS = ["a", "b", "c", "d"]
TIMES = np.array([1, 2, 3, 6])
CORRELATIONS = np.array([[1, 0.6, -0.2, 0.3], [0.6, 1, 0.1, 0.5], [-0.2, 0.1, 1, 0.4], [0.3, 0.5, 0.4, 1]])
VALUES = {"Intercept": 0.3, "x": -0.4, "sigma": 0.8, "sigma_Intercept": -0.2, "sigma_z": 0.3, "ar[1]": -0.6}
VALUES |= {f"sigma_visit[{visit}]": 0.3 * index - 0.5 for index, visit in enumerate(VISITS)}
VALUES |= {"sd_g__Intercept": 0.7, "sd_g__x": 0.4, "sd_site__Intercept": 0.5}
VALUES |= {"sd_rater__Intercept": 0.9, "sd_rater__x": 0.4}
VALUES |= {
    f"cortime__{VISITS[i]}__{VISITS[j]}": CORRELATIONS[i, j] for i, j in zip(*np.triu_indices(4, 1), strict=True)
}
MODELS = [
    (f"y ~ x + {AR}", None),
    (f"y ~ x + {AR} + (1 + x || g) + (1 | site)", "~ z"),
    (f"y ~ x + offset(z) + {UNSTR}", "~ 0 + visit"),
    (f"y ~ x + {UNSTR} + (1 | site)", None),
    (f"y | se(s, sigma = TRUE) ~ x + {AR} + (1 | g)", None),
    (f"y | se(s, sigma = TRUE) ~ x + {UNSTR}", "~ z"),
]
CROSSING = [(f"y ~ x + {AR} + (1 | g) + (1 | rater)", None), (f"y ~ x + {UNSTR} + (1 + x || rater)", "~ z")]
"""With a factor whose level changes within a series."""


@pytest.fixture(scope="module")
def trial():
    """Up to four visits of 40 people g at 4 sites, shuffled. The raters change from visit to visit."""
    generator = np.random.default_rng(0)
    g, visit = np.divmod(generator.permutation(160)[:125], 4)
    frame = pd.DataFrame({"g": g, "site": g // 10, "visit": np.array(VISITS)[visit], "t": TIMES[visit]})
    frame[["x", "z", "y"]] = generator.normal(size=(125, 3))
    return frame.assign(s=generator.uniform(0.3, 1.2, 125), rater=generator.integers(5, size=125))


def config(formula, dispersion=None, priors=None, **keys):
    model = {"kind": "panel", "formula": formula, "dispersion": dispersion, **keys}
    return {"model": model, "priors": priors or {}}


def same(column):
    return np.equal.outer(column.to_numpy(), column.to_numpy())


def dense(frame, formula, dispersion, with_effects=True):
    """The rows' mean and covariance at VALUES."""
    visit = frame["visit"].map(VISITS.index).to_numpy()
    log_sds = {None: np.full(len(frame), np.log(0.8)), "~ z": -0.2 + 0.3 * frame["z"], "~ 0 + visit": 0.3 * visit - 0.5}
    sds = np.exp(np.asarray(log_sds[dispersion]))
    within = np.eye(len(frame)) * ("se(s)" not in formula)
    if AR in formula:
        within = (-0.6) ** np.abs(np.subtract.outer(frame["t"].to_numpy(), frame["t"].to_numpy())) / (1 - 0.6**2)
    elif UNSTR in formula:
        within = CORRELATIONS[np.ix_(visit, visit)]
    covariance = np.outer(sds, sds) * within * same(frame["g"]) + np.diag(frame["s"] ** 2) * ("se(s" in formula)
    for terms, group in re.findall(r"\((1[^|(]*)\|+ (\w+)\)", formula) if with_effects else ():
        covariance += VALUES[f"sd_{group}__Intercept"] ** 2 * same(frame[group])
        covariance += ("x" in terms) * 0.4**2 * np.outer(frame["x"], frame["x"]) * same(frame[group])
    return (0.3 - 0.4 * frame["x"] + frame["z"] * ("offset" in formula)).to_numpy(), covariance


def given_others(residuals, covariance):
    """Each one's log density."""
    precision = np.linalg.inv(covariance)
    return stats.norm.logpdf(precision @ residuals / precision.diagonal(), 0, precision.diagonal() ** -0.5)


def at_values(frame, formula, dispersion, count=1):
    """The model, and a posterior that has VALUES with so many exact draws of the effects."""
    names = prepare(config(formula, dispersion), frame).model.reported_space.names
    priors = {name: f"constant({VALUES[name]})" for name in names[:-1]}
    model = prepare(config(formula, dispersion, priors), frame).model
    theta = model.space.start()
    theta[model.space.names.index(names[-1])] = VALUES[names[-1]]
    layout, generator = model.layout(Request(1)), np.random.default_rng(1)
    estimator, u = model.estimator(layout), np.zeros((layout.width, layout.cell_count))
    draws = np.array([estimator.latent(theta, u, generator) for _ in range(count)])
    thetas, latents = np.split(draws, [len(names)], axis=1)
    return model, Posterior(thetas, {}, thetas, latents)


@pytest.mark.parametrize("is_chain", [False, True])
def test_the_whitening_kernels_match_dense_algebra(is_chain):
    generator, steps = np.random.default_rng(2), np.array([0, 1, 3, 4, 7])
    root = generator.normal(size=(5, 8))
    sds = generator.uniform(0.5, 2, 5)
    covariance = np.outer(sds, sds) * 0.8 ** np.abs(steps[:, None] - steps) if is_chain else root @ root.T
    starts = np.r_[0, np.arange(5).clip(max=1 if is_chain else 5).cumsum()]
    earlier, later = pair_rows(starts)
    whitening = Whitening.of(starts, covariance.diagonal().copy(), covariance[earlier, later])
    normals, factor, precision = generator.normal(size=5), np.linalg.cholesky(covariance), np.linalg.inv(covariance)
    np.testing.assert_allclose(whitening.colour(normals), factor @ normals)
    np.testing.assert_allclose(whitening.whiten(factor @ normals), normals)
    np.testing.assert_allclose(whitening.difference_weights(), np.r_[precision.sum(axis=1), -precision[earlier, later]])


@pytest.mark.parametrize(
    ("formula", "dispersion"),
    [*MODELS, ("y | se(s) ~ x", None), ("y | se(s) ~ x + (1 | g)", None), ("y | se(s, TRUE) ~ x + (1 | site)", "~ z")],
)
def test_the_likelihood_is_the_dense_normal_density(trial, formula, dispersion):
    mean, covariance = dense(trial, formula, dispersion)
    names = prepare(config(formula, dispersion), trial).model.reported_space.names
    found = bpm_cli.loglik(config(formula, dispersion), trial, at={name: VALUES[name] for name in names}, quiet=True)
    expected = stats.multivariate_normal(mean, covariance).logpdf(trial["y"])
    assert found["log_likelihood"][0] == pytest.approx(expected, abs=1e-6 + 4 * found["se"][0])


@pytest.mark.parametrize(("formula", "dispersion"), MODELS + CROSSING)
def test_the_coefficients_integrate_out_exactly(trial, formula, dispersion):
    names = prepare(config(formula, dispersion), trial).model.space.names
    priors = {"Intercept": "normal(0.3, 2)", "x": "normal(-0.4, 2)"} | {
        name: f"constant({VALUES[name]})" for name in names
    }
    model = prepare(config(formula, dispersion, priors), trial).model
    mean, covariance = dense(trial, formula, dispersion)
    covariance += 4 * (1 + np.outer(trial["x"], trial["x"]))
    layout = model.layout(Request(1))
    estimate = model.estimator(layout)(model.space.start(), np.ones((layout.width, layout.cell_count)))
    assert estimate == pytest.approx(stats.multivariate_normal(mean, covariance).logpdf(trial["y"]), abs=1e-7)


@pytest.mark.parametrize(("formula", "dispersion"), MODELS)
def test_each_row_is_scored_given_the_others_and_checked_given_the_earlier(trial, formula, dispersion):
    model, posterior = at_values(trial, formula, dispersion)
    mean, covariance = dense(trial, formula, dispersion, with_effects=False)
    eta, scores = innovation_scores(model.mixed, posterior.draws_of(model.mixed.terms))
    residuals = trial["y"].to_numpy() - eta[0]
    order = np.lexsort([trial["t"], trial["g"]])
    whitened = np.linalg.solve(np.linalg.cholesky(covariance[np.ix_(order, order)]), residuals[order])
    np.testing.assert_allclose(scores[0, order], whitened, atol=1e-9)

    def densities(integrated):
        found = np.empty(len(trial))
        for rows, values in model.log_likelihoods(posterior, integrated):
            found[rows] = values[0]
        return found

    np.testing.assert_allclose(densities(False), given_others(residuals, covariance), atol=1e-9)
    residuals = trial["y"].to_numpy() - mean
    if "g) + (1 | site)" in formula.replace(UNSTR, ""):  # The finer factor is integrated, and the other is given.
        residuals -= posterior.latents[0, model.mixed.terms[-1].latent_span][trial["site"]]
        formula = formula.removesuffix("(1 | site)")
    np.testing.assert_allclose(
        densities(True), given_others(residuals, dense(trial, formula, dispersion)[1]), atol=1e-9
    )


@pytest.mark.parametrize(("formula", "dispersion"), MODELS + CROSSING[1:])
def test_missed_visits_and_new_groups_are_predicted_by_the_conditional_normal(trial, formula, dispersion):
    new = pd.concat([trial[:12], trial[:1].assign(g=99)], ignore_index=True)
    fitted = trial[12:].reset_index(drop=True)
    model, posterior = at_values(fitted, formula, dispersion, count=1000 if "(1" in formula else 1)
    mean, covariance = dense(pd.concat([new, fitted], ignore_index=True), formula, dispersion)
    slopes = np.linalg.solve(covariance[13:, 13:], covariance[13:, :13]).T
    means = mean[:13] + slopes @ (fitted["y"] - mean[13:])
    sds = np.sqrt((covariance[:13, :13] - slopes @ covariance[13:, :13]).diagonal())
    question = Question(Table.from_frame(new.drop(columns="y"), "new"), fitted=False)
    found = model.predict(posterior, question, np.random.default_rng(3)).columns
    assert (abs(found["mean"] - means) < 0.1 * sds).all()
    assert (abs(mean[:13] - means) > 0.3 * sds).any()
    np.testing.assert_allclose((found["predicted_q97.5"] - found["predicted_q2.5"]) / 3.92, sds, rtol=0.08)


@pytest.mark.parametrize(("formula", "dispersion"), [MODELS[0], MODELS[5]])
def test_kept_draws_of_later_visits_are_joint(trial, formula, dispersion):
    is_new = (trial["g"] < 2) | ((trial["g"] < 5) & (trial["t"] > 1))
    frame, count = pd.concat([trial[is_new], trial[~is_new]], ignore_index=True), is_new.sum()
    model, posterior = at_values(frame[count:], formula, dispersion)
    expected = np.linalg.inv(np.linalg.inv(dense(frame, formula, dispersion)[1])[:count, :count])
    question = Question(Table.from_frame(frame[:count], "new"), fitted=False, draws=True)
    draws = np.stack(model.predict(posterior, question, np.random.default_rng(3)).columns["predicted draws"])
    scales = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert abs((np.cov(draws) - expected) / scales).max() < 0.08 < abs(np.triu(expected / scales, 1)).max() / 3


@pytest.mark.parametrize(("formula", "dispersion"), MODELS[1:3])
def test_simulated_data_have_the_dense_covariance(trial, formula, dispersion):
    prepared = prepare(config(formula, dispersion), trial)
    values = np.array([VALUES[name] for name in prepared.model.reported_space.names])
    table, generator = Table.from_frame(trial, "the trial"), np.random.default_rng(4)
    draws = np.array([prepared.model.replicate(table, values, generator)["y"] for _ in range(40)])
    mean, covariance = dense(trial, formula, dispersion)

    def p_value(covariance):
        """Of the sum of squares, once whitened."""
        squares = (np.linalg.solve(covariance, (draws - mean).T) * (draws - mean).T).sum()
        return 2 * stats.norm.sf(abs(squares - draws.size) / np.sqrt(2 * draws.size))

    assert p_value(covariance) > 0.001
    draws = generator.normal(mean, np.sqrt(covariance.diagonal()), draws.shape)
    assert p_value(covariance) < 0.001


@pytest.mark.parametrize("structure", [AR, UNSTR])
def test_smooths_and_related_levels_join_correlated_residuals(trial, structure):
    raters = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(5), range(5))), list("01234"), list("01234"))
    data2 = {"A": raters, "W": pd.DataFrame({"one": [0, 1, 2, 3], "other": [1, 2, 3, 4]})}
    for term in ("s(z, k = 5)", "(1 | gr(rater, cov = A))", "car(W, gr = rater, type = 'bym2')"):
        settings = config(f"y ~ x + {term} + {structure}")
        mixed = prepare(settings, trial, data2=data2).model.mixed
        at = {name: VALUES.get(name, 0.6) for name in mixed.space.names}
        columns = effect_columns(mixed.terms[0], mixed.design.parts[0], np.array(list(at.values())))
        mean, covariance = dense(trial, structure, None)
        expected = stats.multivariate_normal(mean, covariance + columns @ columns.T).logpdf(trial["y"])
        found = bpm_cli.loglik(settings, trial, at=at, data2=data2, quiet=True)
        assert found["log_likelihood"][0] == pytest.approx(expected, abs=1e-6)


def effect_columns(term, part, theta):
    """A root of the covariance that a term adds to the rows, since its draws are linear in their normals."""

    class OneNormal:
        def __init__(self, place):
            self.place = place

        def standard_normal(self, size):
            values = (np.arange(np.prod(size)) == self.place).reshape(size).astype(float)
            self.place -= values.size
            return values

    return np.column_stack([term_values(part, term.draw(theta, OneNormal(place)), part.group) for place in range(30)])


def test_student_rows_take_their_standard_errors_as_scales(trial):
    at = {"Intercept": 0.3, "sigma": 0.8, "nu": 4.0}
    found = bpm_cli.loglik(config("y | se(s, sigma = TRUE) ~ 1", family="student"), trial, at=at, quiet=True)
    assert found["log_likelihood"][0] == pytest.approx(
        stats.t.logpdf(trial["y"], 4, 0.3, np.hypot(0.8, trial["s"])).sum()
    )


def test_even_gaps_leave_the_sign_to_the_prior(trial):
    frame = trial.assign(t=2 * trial["t"])
    assert prepare(config(f"y ~ {AR}"), frame).model.space.low[0] == 0
    [caution] = prepare(config(f"y ~ {AR}", priors={"ar": "uniform(-1, 1)"}), frame).model.mixed.cautions
    assert "cannot tell the sign" in caution


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("y | se(s * (g != 3)) ~ x", {}, "is 0, but a standard error must be a number above 0"),
        ("y | se(s, scale = 2) ~ x", {}, "sigma = TRUE"),
        ("rater | se(s) ~ x", {"family": "poisson"}, "gaussian or student, not poisson"),
        ("y | se(s) ~ x", {"dispersion": "~ z"}, "no sigma to describe"),
        ("y ~ unstr(time = visit, gr = site)", {}, "site 0 has visit a twice"),
        ("y ~ ar(time = t)", {}, "name their column with gr"),
        ("y ~ ar(time = x, gr = g)", {}, "counts whole steps"),
        ("y ~ ar(time = t, gr = g, p = 2)", {}, "only the order p = 1"),
        ("y ~ ar(time = t, gr = x)", {}, "every x has one row"),
        ("y ~ unstr(time = visit)", {}, "needs a column of visits and a column of groups"),
        ("y ~ unstr(time = x, gr = g)", {}, "125 visits in x, and the limit is 12"),
        ("y | se(s, sigma = TRUE) ~ ar()", {}, "at most 50 rows in a series"),
        (f"y ~ {AR} + {UNSTR}", {}, "the residuals have one correlation"),
        (f"y ~ {UNSTR}", {"family": "student"}, "needs family gaussian, not student"),
        (f"y | cens(x > 1) ~ {AR}", {}, "cannot be combined with cens()"),
        (f"y | weights(s) ~ {UNSTR}", {}, "cannot be combined with weights"),
        (f"y | se(s) ~ {AR}", {}, "leaves no residual to correlate"),
        (f"s ~ {AR}", {"family": "gaussian(log)"}, "cannot be combined with the log link"),
        (f"y ~ {AR}", {"zi": "~ 1"}, "cannot be combined with zi"),
        (f"y ~ {AR} + (1 | g)", {"importance": "prior"}, "cannot be combined with ar()"),
        (f"y ~ {UNSTR}", {"priors": {"cortime__a__b": "lkj(2)"}}, "one prior for their whole correlation matrix"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(trial, formula, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        prepare(config(formula, **keys), trial)


def test_an_effect_that_unstr_already_covers_draws_a_caution(trial):
    [caution] = prepare(config(f"y ~ {UNSTR} + (1 | g)"), trial).model.mixed.cautions
    assert "Drop the part for g" in caution


def test_a_meta_analysis_has_its_prediction_interval_and_no_warning(tmp_path):
    """With tau fixed and a flat prior, the average and a new study's true value are exactly normal."""
    generator = np.random.default_rng(5)
    se = generator.uniform(0.1, 0.6, 9)
    studies = pd.DataFrame({"study": list("ABCDEFGHI"), "y": generator.normal(1, np.hypot(0.4, se)), "s": se})
    priors = {"Intercept": "flat", "sd": "constant(0.4)"}
    results = bpm_cli.fit("y | se(s) ~ 1 + (1 | study)", studies, priors=priors, out=tmp_path, jobs=1, quiet=True)
    assert results.warnings == []
    weights = 1 / (0.4**2 + se**2)
    sds = np.sqrt(1 / weights.sum() + np.array([0, 0.4**2]))
    expected = weights @ studies["y"] / weights.sum() + 1.96 * np.outer(sds, [-1, 1])
    forest = pd.read_csv(tmp_path / "forest.csv")
    assert list(forest["study"][:9]) == list(studies["study"])
    assert (abs(forest[["q2.5", "q97.5"]][9:] - expected) < 0.25 * sds[:, None]).all(axis=None)
    predicted = results.predict(pd.DataFrame({"study": ["new", "new"], "s": [np.nan, 0.5]}))
    widths = (predicted["predicted_q97.5"] - predicted["predicted_q2.5"]) / 3.92
    np.testing.assert_allclose(widths, np.hypot(sds[1], [0, 0.5]), rtol=0.08)


@pytest.mark.parametrize("name", ["bcg", "ovary", "btheb"])
def test_the_default_method_reproduces_each_reference(name):
    case = reference(name)
    results = bpm_cli.run(case["config"], jobs=1, quiet=True)
    ours, theirs = results.summary.set_index("parameter"), pd.DataFrame(case["parameters"]).T
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.1 * theirs["sd"]).all()
    assert ((ours["sd"] / theirs["sd"] - 1).abs() < 0.1).all()
    assert results.warnings == []
