"""Maps and autoregressions on the predictor, against dense algebra and importance sampling from the prior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import bpm_cli
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.integrate.joint.gaussian import Gaussian
from bpm_cli.models.base import Request
from bpm_cli.models.regression import structure
from bpm_cli.sparse.cholesky import Cholesky
from bpm_cli.terms.base import JointDraws
from bpm_cli.workflow.prepare import prepare
from tests.support import standard_errors_from

PRIORS = {"coefficients": "normal(0.5, 1)"}
AREAS = [f"a{index}" for index in range(20)]
GRID = [(one, one + step) for one in range(12) for step in (1, 4) if one + step < 12 and (step > 1 or one % 4 < 3)]
PAIRS = [*GRID, (12, 13), (13, 14), (12, 14), (15, 16), (18, 19)]
"""A grid, a triangle, a pair, the island 17, and a pair that has no rows. Nor has area 5."""
ADJACENT = np.zeros((20, 20), int)
ADJACENT[tuple(np.transpose(PAIRS))] = 1
ADJACENT += ADJACENT.T
MATRIX = pd.DataFrame(ADJACENT, AREAS, AREAS)
BYM2 = "car(W, gr = area, type = 'bym2')"
ICAR = "car(W, gr = area, type = 'icar')"
AR = "ar(time = t, gr = area)"


def model_of(formula, family, frame, neighbours=MATRIX):
    config = {"model": {"kind": "panel", "formula": formula, "family": family}, "priors": PRIORS}
    return prepare(config, frame, data2={"W": neighbours}).model


def estimates(model, theta, samples, count):
    layout, generator = model.layout(Request(samples)), np.random.default_rng(1)
    estimator = model.estimator(layout)
    return np.array([estimator(theta, generator.standard_normal(layout.shape)) for _ in range(count)])


@pytest.fixture(scope="module")
def visits():
    generator = np.random.default_rng(0)
    area = np.repeat(np.delete(np.arange(18), 5), 4)
    t = generator.integers(1, 4, (17, 4)).cumsum(axis=1).ravel()
    frame = pd.DataFrame({"area": np.array(AREAS)[area], "t": t, "x": generator.normal(size=68), "wave": t % 3})
    frame = frame.assign(person=np.arange(68) // 2, region=area % 7, y=generator.normal(size=68) + np.sin(area))
    return frame.assign(count=generator.poisson(np.exp(frame["y"] / 2))).sample(frac=1, random_state=1)


def field_covariance(scaled):
    covariance = np.zeros((20, 20))
    for part in [range(12), range(12, 15), range(15, 17), range(18, 20)]:
        block = np.ix_(part, part)
        inverse = np.linalg.pinv(np.diag(ADJACENT[block].sum(axis=1)) - ADJACENT[block], hermitian=True, rcond=1e-9)
        covariance[block] = inverse / (stats.gmean(inverse.diagonal()) if scaled else 1)
    covariance[17, 17] = 1
    return covariance


def area_covariance(values):
    if "rhocar" not in values:
        return values["sdcar"] ** 2 * field_covariance(scaled=False)
    return values["sdcar"] ** 2 * (values["rhocar"] * field_covariance(True) + (1 - values["rhocar"]) * np.eye(20))


def state_covariance(values, series, times):
    same = np.equal.outer(series, series)
    gaps = np.abs(np.subtract.outer(times, times))
    return same * values["ar[1]"] ** gaps * values["sderr"] ** 2 / (1 - values["ar[1]"] ** 2)


def predictor_moments(model, theta, frame):
    """The prior's, from the model as its manual states it."""
    values = dict(zip(model.space.names, theta, strict=True))
    mixed, area = model.mixed, frame["area"].map(AREAS.index).to_numpy()
    covariance = mixed.design.fixed @ mixed.design.fixed.T
    if "sdcar" in values:
        covariance += area_covariance(values)[np.ix_(area, area)]
    if "sderr" in values:
        covariance += state_covariance(values, area, frame["t"].to_numpy())
    for part, term in zip(mixed.design.parts, mixed.terms, strict=True):
        if term.independent_levels:
            loadings = part.random @ term.basis @ term.factor(np.r_[np.zeros(mixed.coefficient_count), theta])
            covariance += np.equal.outer(part.group, part.group) * (loadings @ loadings.T)
    return 0.5 * mixed.design.fixed.sum(axis=1), covariance


def test_the_sparse_factor_agrees_with_dense_algebra():
    generator = np.random.default_rng(4)
    pairs = np.array(np.nonzero(np.triu(generator.random((150, 150)) < 0.02, 1) | (np.arange(150) == 149)))
    pairs = pairs[:, pairs[0] < pairs[1]]  # The last row is full.
    matrix = np.zeros((150, 150))
    matrix[tuple(pairs)] = generator.normal(size=pairs.shape[1])
    matrix += matrix.T + np.diag(np.abs(matrix + matrix.T).sum(axis=1) + 0.1)
    factor, inverse = Cholesky(matrix.diagonal(), pairs, matrix[tuple(pairs)]), np.linalg.inv(matrix)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factor.inverse_diagonal(), inverse.diagonal())
    for width in (2, 9):
        np.testing.assert_allclose(factor.solve(np.eye(150)[:, :width]), inverse[:, :width], atol=1e-12)
    root = factor.colour(np.eye(150))
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-12)


MAPS = [BYM2, ICAR, f"{ICAR} + (1 + x | area)", f"{BYM2} + (1 | person) + (1 | wave)", f"{ICAR} + (1 | region)"]


@pytest.mark.parametrize("terms", MAPS)
def test_a_normal_response_has_the_dense_likelihood(visits, terms):
    model = model_of(f"y ~ x + {terms}", "gaussian", visits)
    thetas = [model.space.constrain(each)[0] for each in np.random.default_rng(2).normal(0, 1, (3, len(model.space)))]
    thetas[-1][model.space.names.index("sdcar")] = 1e-9
    for theta in thetas:
        mean, covariance = predictor_moments(model, theta, visits)
        dense = stats.multivariate_normal(mean, covariance + theta[-1] ** 2 * np.eye(68)).logpdf(visits["y"])
        np.testing.assert_allclose(estimates(model, theta, 1, 2), dense, atol=1e-6)


def test_with_one_row_an_area_a_vanishing_sigma_gives_the_dense_likelihood_or_none(visits):
    frame = visits.drop_duplicates("area")
    model = model_of(f"y ~ {BYM2}", "gaussian", frame)
    assert not model.mixed.cautions
    dense = stats.multivariate_normal(*predictor_moments(model, np.array([0.9, 0.6, 0.0]), frame)).logpdf(frame["y"])
    found = np.array([estimates(model, np.array([0.9, 0.6, 10.0**-power]), 1, 1)[0] for power in range(4, 14)])
    np.testing.assert_allclose(found[:3], dense, atol=0.02)
    assert (found[4:] == -np.inf).all()


@pytest.mark.parametrize("terms", [*MAPS, AR, f"{AR} + {BYM2} + (1 | region)", f"{AR} + (1 + x | area)"])
def test_the_sites_see_the_dense_means_and_variances(visits, terms):
    model = model_of(f"count ~ x + {terms}", "poisson", visits)
    problem = model.integrator.problem
    theta = model.space.constrain(np.random.default_rng(3).normal(0, 0.7, len(model.space)))[0]
    target, gaussian = problem.target(theta), Gaussian(problem.graph)
    gaussian.accumulate(np.full(68, 0.7), np.full(68, 0.4) - 0.7 * target.base)
    priors = target.priors(problem.stand_ins)
    assert gaussian.factor(priors)
    mean, covariance = predictor_moments(model, theta, visits)
    posterior = np.linalg.solve(np.eye(68) + 0.7 * covariance, covariance)
    np.testing.assert_allclose(np.sort(gaussian.variances()), np.sort(posterior.diagonal()), rtol=1e-6)
    means = target.base + gaussian.means(priors)[1]
    np.testing.assert_allclose(np.sort(means), np.sort(mean + posterior @ (0.4 - 0.7 * mean)), atol=1e-6)


def poisson_likelihood(mean, covariance, y):
    """The log likelihood, from a wide normal about the mode, by dense algebra."""
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(variances.clip(0)))[:, variances > 1e-9]
    white = np.zeros(root.shape[1])
    for _ in range(30):
        rates = np.exp(mean + root @ white)
        precision = np.eye(len(white)) + (root.T * rates) @ root
        white = white + np.linalg.solve(precision, root.T @ (y - rates) - white)
    density = stats.multivariate_t(white, np.linalg.inv(precision), df=30, seed=1)
    draws = density.rvs(20_000)
    logs = stats.poisson.logpmf(y, np.exp(mean + draws @ root.T)).sum(axis=1) + stats.norm.logpdf(draws).sum(axis=1)
    return logsumexp(logs - density.logpdf(draws)) - np.log(len(draws))


@pytest.mark.parametrize(("terms", "samples"), [(BYM2, 5), (ICAR, 2), (f"{AR} + {BYM2}", 2)])
def test_the_estimate_is_unbiased_away_from_where_the_density_was_fitted(visits, terms, samples):
    frame = visits[visits["t"] < 5]
    model = model_of(f"count ~ 1 + {terms}", "poisson", frame)
    values = {"sdcar": 0.7, "rhocar": 0.8, "ar[1]": -0.4, "sderr": 0.5}
    theta = np.array([values[name] for name in model.space.names])
    exact = poisson_likelihood(*predictor_moments(model, theta, frame), frame["count"].to_numpy())
    ratios = np.exp(estimates(model.centred_at(theta / 2), theta, samples, 600) - exact)
    assert standard_errors_from(ratios, 1) < 4 < standard_errors_from(ratios, 1.2)


@pytest.mark.parametrize("terms", [BYM2, ICAR, AR])
def test_draws_from_the_prior_have_its_covariance(visits, terms):
    model = model_of(f"count ~ 0 + {terms}", "poisson", visits)
    [term], [part], generator = model.mixed.terms, model.mixed.design.parts, np.random.default_rng(5)
    theta = np.array([0.7, 0.6])[: len(model.space)]
    draws = np.array([term.draw(theta, generator).sum(axis=0)[part.group] for _ in range(3000)])
    covariance = predictor_moments(model, theta, visits)[1]
    sds = np.sqrt(covariance.diagonal())
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sds, sds)).max() < 5 * np.sqrt(2 / 3000)


def test_new_times_are_drawn_given_the_states_beside_them():
    frame = pd.DataFrame({"area": list("aaabb"), "t": [3, 7, 8, 1, 2], "count": [1, 0, 2, 5, 3]})
    new = pd.DataFrame({"area": list("aaaaaaccb"), "t": [12, 1, 4, 6, 7, 10, 2, 3, 3]})
    mixed = model_of(f"count ~ 0 + {AR}", "poisson", frame).mixed
    [term], [part] = mixed.terms, mixed.design_for(Table.from_frame(new, "new")).parts
    states, count = np.array([0.5, -1.0, 0.3, 2.0, 1.0]), 20_000
    draws = JointDraws(np.tile([-0.8, 0.6], (count, 1)), states[np.newaxis], np.zeros(count, int))
    is_new = part.group >= 5
    assert part.group[~is_new].tolist() == [1]
    found = term.new_levels(draws, part, np.random.default_rng(6))(part.group[is_new])[:, 0]
    both = pd.concat([frame, new[is_new]])
    joint = state_covariance({"ar[1]": -0.8, "sderr": 0.6}, both["area"].map(ord).to_numpy(), both["t"].to_numpy())
    slopes = np.linalg.solve(joint[:5, :5], joint[:5, 5:]).T
    np.testing.assert_allclose(found.mean(axis=0), slopes @ states, atol=0.03)
    np.testing.assert_allclose(np.cov(found.T), joint[5:, 5:] - slopes @ joint[:5, 5:], atol=0.04)


def test_a_fit_reports_and_predicts_areas_without_rows_as_dense_algebra_does(visits):
    values = {"sdcar": 0.9, "rhocar": 0.9, "sigma": 0.8}
    priors = PRIORS | {"sdcar": "constant(0.9)", "rhocar": "constant(0.9)", "sigma": "normal(0.8, 0.001)"}
    results = bpm_cli.fit(f"y ~ {BYM2}", visits, priors=priors, data2={"W": MATRIX}, jobs=1, quiet=True)
    area, prior = visits["area"].map(AREAS.index).to_numpy(), area_covariance(values)
    rows = 1 + prior[np.ix_(area, area)] + values["sigma"] ** 2 * np.eye(68)
    slopes = np.linalg.solve(rows, prior[area]).T
    means, sds = slopes @ (visits["y"] - 0.5), np.sqrt((prior - slopes @ prior[area]).diagonal())
    table = results.table("areas").set_index("area").loc[AREAS]
    assert (np.abs(table["mean"] - means) / sds).max() < 0.15
    np.testing.assert_allclose(table["sd"], sds, rtol=0.1)
    np.testing.assert_allclose(table["exceedance"], stats.norm.cdf(means / sds), atol=0.06)
    assert table["rows"].tolist() == np.bincount(area, minlength=20).tolist()
    expected = 0.5 + (1 + prior[5, area]) @ np.linalg.solve(rows, visits["y"] - 0.5)
    assert results.predict({"area": ["a5"]})["mean"][0] == pytest.approx(expected, abs=0.15 * sds[5])
    with pytest.raises(InputError, match="W has no label 'elsewhere'"):
        results.predict({"area": ["elsewhere"]})


def listed(pairs, header="from,to\n"):
    return header + "".join(f"a{one},a{other}\n" for one, other in pairs)


GAL = "0 20 map id\n" + "".join(
    f"{area} {row.sum()}\n{' '.join(np.array(AREAS)[row > 0])}\n" for area, row in zip(AREAS, ADJACENT, strict=True)
)


@pytest.mark.parametrize(
    "neighbours",
    [
        MATRIX.iloc[::-1, np.r_[7:20, 0:7]],
        listed(PAIRS) + "a17,\n",
        listed([*PAIRS, *((other, one) for one, other in PAIRS), (17, 17)], header=""),
        pd.DataFrame([(AREAS[one], AREAS[other]) for one, other in [*PAIRS, (17, 17)]]).to_csv(),
        GAL,
    ],
    ids=["matrix", "pairs", "both ways", "row names", "gal"],
)
def test_every_form_of_a_map_gives_the_same_likelihood(visits, neighbours):
    theta = np.array([0.7, 0.6, 1.0])
    models = [model_of(f"y ~ {BYM2}", "gaussian", visits, each) for each in (MATRIX, neighbours)]
    assert estimates(models[1], theta, 1, 1) == pytest.approx(estimates(models[0], theta, 1, 1))


def test_an_area_in_no_pair_is_an_island_unless_it_may_be_misspelt():
    frame = pd.DataFrame({"area": ["a0", "a1", "a2", "a3"], "count": [1, 4, 2, 0]})
    model = model_of(f"count ~ {BYM2}", "poisson", frame, listed([(0, 1), (1, 2)]))
    assert model.mixed.terms[0].zero_sums.tolist() == [0, 0, 0, -1]
    assert not model.mixed.cautions
    with pytest.raises(InputError, match=r"no label 'a3'.*island"):
        model_of(f"count ~ {BYM2}", "poisson", frame, listed([(0, 1), (1, 2), (2, 33)]))


@pytest.mark.parametrize(
    ("terms", "neighbours", "message"),
    [
        (BYM2, MATRIX.iloc[1:, 1:], "no label 'a0'"),
        (BYM2, MATRIX.div(MATRIX.sum(axis=1).clip(1), axis=0), "not symmetric"),
        (BYM2, MATRIX * 2, "Write 1 for neighbours"),
        (BYM2, MATRIX + np.eye(20), "its own neighbour"),
        (BYM2, MATRIX * 0, "no pair of neighbours"),
        (BYM2, "from,to,weight\na0,a1,1\n", "two columns"),
        (BYM2, GAL.replace("a18 1\na19", "a18 0\n"), "'a18' does not have 'a19'"),
        (BYM2, GAL.replace("a18 1", "a18 2"), "that many neighbours"),
        ("car(W, gr = area)", MATRIX, "needs a type"),
        ("car(W, gr = area, type = 'escar')", MATRIX, "not 'escar'"),
        ("car(W, type = 'icar')", MATRIX, "names each row's area"),
        (f"{BYM2} + {ICAR}", MATRIX, "two parameters named .sdcar"),
        ("ar(time = wave, gr = area)", MATRIX, "twice"),
        ("ar(time = t, gr = person:t)", MATRIX, "both time and gr"),
    ],
)
def test_bad_input_is_refused_by_name(visits, terms, neighbours, message):
    with pytest.raises(InputError, match=message):
        model_of(f"count ~ {terms}", "poisson", visits, neighbours)


def test_a_factor_past_the_limit_is_refused(visits, monkeypatch):
    monkeypatch.setattr(structure, "_MOST_PRODUCTS", 50)
    with pytest.raises(InputError, match=r"too large: the effects of car_area.*products"):
        model_of(f"count ~ {ICAR}", "poisson", visits)
