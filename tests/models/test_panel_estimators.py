"""The panel estimators against plain NumPy and quadrature."""

import copy
import itertools
import weakref
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp

from bpm_cli.integrate.groups import laplace
from bpm_cli.integrate.groups.shapes import MOST_SKEW
from bpm_cli.models.base import Request
from bpm_cli.randomness.source import Source
from bpm_cli.terms.covariance import correlations, effect_factor, pairs
from bpm_cli.tuning.modes import find_modes
from bpm_cli.tuning.watch import Watch
from bpm_cli.workflow.prepare import prepare

FAMILIES = ["poisson", "negative_binomial", "bernoulli", "binomial", "gaussian"]


def build(family, effects="1", importance="fitted", panels=12, rows=None, **parameters):
    """A model centred at the truth, and a theta some way from it."""
    model = {"kind": "panel", "formula": f"y ~ x + Skin + offset(w / 4) + ({effects} | g)", "family": family}
    model |= {"importance": importance, "trials": "n" if family == "binomial" else None}
    simulate = {"panels": panels, "rows": rows, "parameters": parameters}
    prepared = prepare({"model": model, "data": {"simulate": simulate}})
    truth = np.array(list(prepared.truth.values()))  # Taken for the centred effects' sds and correlations.
    return prepared.model.centred_at(truth), truth * (1 + 0.2 * np.cos(np.arange(len(truth))))


def log_likelihood(model, theta, panel, effects):
    """The NumPy twin: one panel's log likelihood at each column of effects."""
    design, rows = model.design, model.design.group == panel
    fixed = design.offset[rows] + design.fixed[rows] @ theta[: design.fixed.shape[1]]
    eta, y = fixed + (model.mixed.loadings(0)[rows] @ effects).T, design.response[rows]
    match model.mixed.likelihood.family.name:
        case "poisson":
            terms = stats.poisson.logpmf(y, np.exp(eta))
        case "negative_binomial":
            terms = stats.nbinom.logpmf(y, theta[-1], theta[-1] / (theta[-1] + np.exp(eta)))
        case "gaussian":
            terms = stats.norm.logpdf(y, eta, theta[-1])
        case _:
            terms = stats.binom.logpmf(y, 1 if design.trials is None else design.trials[rows], expit(eta))
    return terms.sum(axis=1)


def factor_of(model, theta):
    size, first = model.design.random.shape[1], model.design.fixed.shape[1]
    partials, matrix = theta[np.newaxis, first + size :][:, : len(pairs(size))], np.eye(size)
    for (one, other), value in zip(pairs(size), correlations(partials, size)[0] if size > 1 else [], strict=True):
        matrix[one, other] = matrix[other, one] = value
    return np.diag(theta[first : first + size]) @ np.linalg.cholesky(matrix)


def by_quadrature(model, theta):
    factor = factor_of(model, theta)
    axis = np.linspace(-7, 7, 1401 if len(factor) == 1 else 141)
    grid = np.array(list(itertools.product(axis, repeat=len(factor)))).T
    masses = (stats.norm.logpdf(grid) + np.log(axis[1] - axis[0])).sum(axis=0)
    panels = range(model.integrator.rows.panel_count)
    return np.array([logsumexp(masses + log_likelihood(model, theta, panel, factor @ grid)) for panel in panels])


def fitted_draw(model, theta, panel, u):
    """The NumPy twin of the fitted density: the effects at u, and log(prior / density) there."""
    sites, factor, first = model.integrator.sites, factor_of(model, theta), model.design.fixed.shape[1]
    own = np.log(theta[model.mixed.auxiliary] / sites.theta[model.mixed.auxiliary])
    own /= 1 + np.where(own > 0, sites.levelling[:, 1], sites.levelling[:, 0]) * abs(own)
    growth = np.exp(own @ sites.elasticity[:, panel])
    change = sites.drift[..., panel] @ np.r_[(theta - sites.theta)[:first], own]
    root = np.linalg.cholesky(np.eye(len(u)) + growth * factor.T @ sites.precision[..., panel] @ factor)
    centre = np.linalg.solve(root, growth * factor.T @ (sites.natural[:, panel] + change))
    sd, fitted_sd = theta[first : first + len(u)], sites.theta[first : first + len(u)]
    trends = sites.trends[..., panel]
    moves = np.einsum("aeq,e->qa", trends[..., :3], change)
    moves += np.einsum("aeq,e->qa", trends[..., 3:], 2 * (sd - fitted_sd) / (sd + fitted_sd))
    shift, scale, skew, tail = sites.shapes[..., panel].T
    shift, scale = shift + moves[0].clip(-1, 1), (scale + moves[1]).clip(0.7 * scale, 2 * scale)
    skew = (skew + moves[2]).clip(-MOST_SKEW * scale, MOST_SKEW * scale)
    v = np.linalg.solve(root.T, centre + shift + scale * u + skew * (np.sqrt(1 + u**2) - 1) + tail * u**3)
    jacobian = (scale + skew * u / np.sqrt(1 + u**2) + 3 * tail * u**2) / np.diag(root)
    return factor @ v, (u @ u - v @ v) / 2 + np.log(jacobian).sum()


def defended_estimate(model, theta, panel, u):
    """The NumPy twin of one sample of the defensive mixture, with the density's map inverted by a root finder."""
    factor = factor_of(model, theta)

    def log_weight(effects, log_ratio=0.0):
        return log_likelihood(model, theta, panel, effects[:, np.newaxis])[0] + log_ratio

    def prior_share(effects):
        normals = optimize.root(lambda z: fitted_draw(model, theta, panel, z)[0] - effects, 0 * u).x
        log_ratio = fitted_draw(model, theta, panel, normals)[1]
        return -np.expm1(min(np.log(4) + central - log_weight(effects, log_ratio), 0)) * expit(log_ratio)

    central, total = log_weight(*fitted_draw(model, theta, panel, 0 * u)), 0.0
    for side in (u, -u):
        effects, log_ratio = fitted_draw(model, theta, panel, side)
        total += (1 - prior_share(effects)) * np.exp(log_weight(effects, log_ratio))
        total += prior_share(factor @ side) * np.exp(log_weight(factor @ side))
    return total / 2


@pytest.mark.parametrize(("family", "effects"), [("bernoulli", "1"), ("poisson", "1"), ("bernoulli", "1 + x")])
def test_the_defensive_mixture_equals_its_numpy_twin(family, effects):
    model, theta = build(family, effects, rows=4, Intercept=-2, sd_g__Intercept=3)
    theta[model.integrator.covariance.sds] *= 4
    layout, undefended = model.layout(Request(1)), copy.copy(model.integrator)
    u, undefended.is_defended = 1.5 * Source(layout).draw(np.random.default_rng(0)), False
    twin = sum(np.log(defended_estimate(model, theta, panel, u[:, panel])) for panel in range(12))
    assert (
        abs(model.estimator(layout)(theta, u) - twin) < 0.01 < 0.1 < abs(undefended.estimator(layout)(theta, u) - twin)
    )


@pytest.mark.parametrize("counts", ["one", "ragged"])
@pytest.mark.parametrize("effects", ["1", "1 + x + z"])
@pytest.mark.parametrize("importance", ["prior", "fitted"])
@pytest.mark.parametrize("family", FAMILIES)
def test_undefended_estimates_equal_their_numpy_twin(family, importance, effects, counts):
    model, theta = build(family, effects, importance)
    model.integrator.is_defended, layout = False, model.layout(Request(1))
    layout = layout if counts == "one" else layout.with_counts(np.arange(12) % 3 + 1)
    u, twin = Source(layout).draw(np.random.default_rng(0)), 0.0
    for panel in range(12):
        cells = u[:, layout.offsets[panel] : layout.offsets[panel + 1]]
        points, log_ratios = factor_of(model, theta) @ cells, 0.0
        if importance == "fitted":
            draws = [fitted_draw(model, theta, panel, cell) for cell in [*cells.T, *-cells.T]]
            points, log_ratios = (np.array([draw[0] for draw in draws]).T, np.array([draw[1] for draw in draws]))
        twin += logsumexp(log_likelihood(model, theta, panel, points) + log_ratios) - np.log(points.shape[1])
    estimator = model.estimator(layout)
    assert estimator(theta, u) == pytest.approx(twin, rel=1e-10)
    assert estimator.unit_estimates(theta, u).sum() == pytest.approx(twin, rel=1e-10)


@pytest.mark.parametrize("importance", ["prior", "fitted"])
def test_the_fused_poisson_kernels_equal_the_general_ones_across_tiles(importance):
    model, theta = build("poisson", importance=importance, panels=300)
    layout = model.layout(Request(1))
    if importance == "prior":
        layout = layout.with_counts(np.r_[1024, 2500, np.arange(298) % 70 + 1])
    estimator, u = model.estimator(layout), Source(layout).draw(np.random.default_rng(0))
    for scale in (1, 8):  # At 8, whole panels underflow.
        assert estimator(scale * theta, u) == pytest.approx(estimator.unit_estimates(scale * theta, u).sum(), rel=1e-11)


@pytest.mark.parametrize("samples", [1, 3])
@pytest.mark.parametrize(
    ("terms", "sizes"),
    [
        ("Skin + offset(Year / 4) + (1 | g)", {"panels": 6, "rows": 70}),
        ("x + (1 + Skin | g)", {"panels": 6, "rows": 70}),
        ("x + (1 | g)", {"panels": 700}),  # The fused kernel, across tiles.
    ],
)
def test_products_of_logit_trials_equal_the_sums_over_rows(terms, sizes, samples):
    config = {"model": {"kind": "panel", "formula": f"y ~ {terms}", "family": "bernoulli"}}
    model = prepare(config | {"data": {"simulate": sizes}}).model
    layout, theta = model.layout(Request(samples)), model.space.start()
    general = copy.copy(model.integrator)
    general.panels = replace(general.panels, trials=None)
    quick, plain = model.estimator(layout), general.estimator(layout)
    u = Source(layout).draw(np.random.default_rng(0))
    assert (model.integrator.panels.trials.by_position is None) == ("rows" in sizes)
    for scale in (1, 20, 100, 3000):  # From 100 on, products overflow.
        moved = theta + np.r_[scale, -0.3 * scale, np.zeros(len(theta) - 2)]
        assert quick(moved, u) == pytest.approx(plain(moved, u), rel=1e-11)


def test_newtons_method_does_not_creep_down_from_a_far_predictor(monkeypatch):
    (model, theta), steps, newton = build("poisson"), [], laplace._newton
    monkeypatch.setattr(laplace, "_newton", lambda *arrays: steps.append(1) or newton(*arrays))
    theta[0] = 150.0
    predictor = model.integrator.rows.offset + theta[:3] @ model.integrator.rows.fixed
    search, counts = model.guide().log_likelihood, model.integrator.panels.totals.counts
    search(theta)
    rates = model.integrator.rows.by_panel(
        model.integrator.panels.totals.sizes
        * np.exp(predictor + theta[3] * search.modes[model.integrator.rows.panel_of_row, 0])
    )
    assert theta[3] * (counts - rates) == pytest.approx(search.modes[:, 0], rel=1e-5)
    assert len(steps) < 25


@pytest.mark.parametrize("numbers", ["mc", "rqmc"])
@pytest.mark.parametrize(
    ("family", "effects", "importance", "samples"),
    [
        ("poisson", "1", "prior", 50),
        ("bernoulli", "1 + x", "prior", 10),
        ("poisson", "1", "fitted", 1),
        ("negative_binomial", "1", "fitted", 3),
        ("binomial", "1 + x", "fitted", 2),
    ],
)
def test_the_estimate_is_unbiased_against_quadrature(family, effects, importance, samples, numbers):
    model, theta = build(family, effects, importance, panels=6)
    layout, generator = model.layout(Request(samples)), np.random.default_rng(0)
    estimator, source = model.estimator(layout), Source(layout, numbers)
    errors = (
        np.array([estimator(theta, source.draw(generator)) for _ in range(5000)]) - by_quadrature(model, theta).sum()
    )
    ratios = np.exp(errors)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.06


@pytest.mark.parametrize(
    ("left", "keys"),
    [
        ("y", {"family": "nbinom2", "zi": "~ 1"}),
        ("y", {"family": "cumulative"}),
        ("y | cens(c)", {"family": "student"}),
    ],
)
def test_the_estimate_is_unbiased_for_rows_that_are_not_plain(left, keys):
    """The rows' own densities are tested in tests/families. A quadrature at the wrong sd must disagree."""
    generator, group = np.random.default_rng(0), np.repeat(np.arange(6), 4)
    frame = pd.DataFrame(
        {"y": generator.poisson(0.5 + group / 2).clip(0, 3), "x": generator.normal(size=24), "g": group}
    )
    section = {"kind": "panel", "formula": f"{left} ~ x + (1 | g)", **keys}
    model = prepare({"model": section}, frame.assign(c=1 * (frame["y"] == 3))).model
    mixed, count, layout = model.mixed, model.mixed.coefficient_count, model.layout(Request(1))
    theta = model.space.constrain(model.space.unconstrain(model.integrator.theta) + 0.3)[0]
    estimator, source, v = model.estimator(layout), Source(layout), np.linspace(-7, 7, 701)[:, np.newaxis]
    estimates = np.array([estimator(theta, source.draw(generator)) for _ in range(2000)])
    for sd, is_right in ((theta[count], True), (2 * theta[count], False)):
        rows = mixed.likelihood.at(theta[mixed.auxiliary]).pointwise(mixed.design.fixed @ theta[:count] + sd * v)
        exact = logsumexp(rows.reshape(-1, 6, 4).sum(axis=2) + stats.norm.logpdf(v) + np.log(0.02), axis=0).sum()
        ratios = np.exp(estimates - exact)
        assert (abs(ratios.mean() - 1) < 4 * stats.sem(ratios)) == is_right


def test_the_fitted_density_is_exact_for_a_gaussian_response_at_any_theta():
    model, theta = build("gaussian", "1 + x")
    layout = model.layout(Request(1))
    estimate = model.estimator(layout)(theta, Source(layout).draw(np.random.default_rng(0)))
    assert estimate == pytest.approx(by_quadrature(model, theta).sum(), abs=1e-6)
    assert model.guide().log_likelihood(theta) == pytest.approx(estimate, abs=1e-9)


@pytest.mark.parametrize(
    ("family", "effects"), [("bernoulli", "1 + x"), ("negative_binomial", "1 + x"), ("poisson", "1")]
)
def test_the_defensive_mixture_finds_the_likelihood_of_wedges_far_from_the_fit_and_draws_their_effects(family, effects):
    model, _ = build(family, effects, panels=6, rows=4, Intercept=-2, sd_g__Intercept=4)
    theta, layout, generator = model.integrator.theta.copy(), model.layout(Request(2)), np.random.default_rng(0)
    theta[model.integrator.covariance.sds] *= 5
    assert model.integrator.is_defended
    model.integrator.panels = replace(model.integrator.panels, totals=None)  # Which share the constant out otherwise.
    plain = copy.copy(model.integrator)
    plain.is_defended = False
    numbers = [Source(layout).draw(generator) for _ in range(3000)]
    open_ = np.flatnonzero(np.bincount(model.design.group, model.design.response) == 0)[0]
    share = (
        model.integrator.rows.at(theta, np.empty(len(model.integrator.rows))).constant / 6
    )  # Each unit has an even share of it.
    size, exact = layout.width, by_quadrature(model, theta)[open_] + share
    ratios, undefended = (
        np.exp([estimator.unit_estimates(theta, u)[open_] - exact for u in numbers])
        for estimator in (model.estimator(layout), plain.estimator(layout))
    )
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.05
    assert abs(np.median(ratios) - 1) < abs(np.median(undefended) - 1)

    estimator, prior = model.estimator(layout), factor_of(model, theta) @ generator.normal(size=(size, 50_000))
    drawn = np.array([estimator.latent(theta, u, generator)[open_] for u in numbers])
    expected = np.average(
        model.integrator.covariance.basis[0] @ prior, weights=np.exp(log_likelihood(model, theta, open_, prior))
    )
    assert abs(np.average(drawn, weights=ratios) - expected) < 4 * stats.sem(ratios * (drawn - expected))


def test_the_defensive_mixture_finds_the_plateau_beside_a_peak_when_the_likelihood_is_not_concave():
    generator, group = np.random.default_rng(0), np.arange(60) // 3
    x = generator.normal(size=20)[group]
    frame = pd.DataFrame({"y": generator.normal(np.exp(generator.normal(size=20))[group], 2), "x": x, "g": group})
    model = prepare({"model": {"kind": "panel", "formula": "y ~ x + (1 | g)", "family": "gaussian(log)"}}, frame).model
    model, theta = model.centred_at(np.array([0, 0, 1.5, 2.0])), np.array([-6, 1.5, 1.5, 2.0])
    assert model.integrator.is_defended
    grid = np.linspace(-20, 20, 4001)
    rows = stats.norm.logpdf(frame[["y"]], np.exp(theta[0] + theta[1] * x[:, np.newaxis] + grid), theta[3])
    masses = stats.norm.logpdf(grid, 0, theta[2]) + np.log(grid[1] - grid[0])
    exact = logsumexp(rows.reshape(20, 3, -1).sum(axis=1) + masses, axis=1).sum()
    plain, layout = copy.copy(model.integrator), model.layout(Request(32))
    plain.is_defended = False
    numbers = [Source(layout).draw(generator) for _ in range(200)]
    defended, undefended = (
        np.median([estimator(theta, u) for u in numbers]) - exact
        for estimator in (model.estimator(layout), plain.estimator(layout))
    )
    assert undefended < -1 < defended < 0.3


@pytest.mark.parametrize(("family", "sd"), [("poisson", 1.1), ("poisson", 3.0), ("bernoulli", 4.0)])
def test_heavy_weights_hold_no_mass_however_far_out_one_looks(family, sd):
    model, _ = build(family, panels=200, Intercept=-1.5, sd_g__Intercept=sd)
    theta = model.space.constrain(find_modes(model, model.guide(), 1, Watch())[0].position)[0]
    model, grid = model.centred_at(theta), np.linspace(-35, 35, 701)
    log_weights = model.estimator(model.layout(Request(701))).log_weights(theta, np.tile(grid, 200)[np.newaxis])
    log_weights, masses = log_weights.reshape(200, 701), stats.norm.logpdf(grid) + np.log(0.1)
    log_weights = log_weights - logsumexp(log_weights + masses, axis=1, keepdims=True)
    posterior = np.exp(log_weights + masses)
    assert posterior[log_weights > np.log(5)].sum() < 0.01
    assert (posterior * log_weights).sum(axis=1).max() < 0.015  # Half the variance, were the weights log-normal.


@pytest.mark.parametrize("importance", ["prior", "fitted"])
@pytest.mark.parametrize("effects", ["1", "1 + x + z"])
@pytest.mark.parametrize("family", FAMILIES)
def test_no_theta_that_a_proposal_can_reach_gives_nan(family, effects, importance):
    model, theta = build(family, effects, importance)
    generator, layout = np.random.default_rng(0), model.layout(Request(1))
    estimator, source = model.estimator(layout), Source(layout)
    positions = model.space.unconstrain(theta) + 10 * generator.standard_cauchy((600, len(theta)))
    thetas, log_priors = model.space.constrain_many(positions)
    with np.errstate(all="raise", under="ignore"):
        assert all(estimator(wild, source.draw(generator)) < np.inf for wild in thetas[np.isfinite(log_priors)])


def test_partial_correlations_under_lkj_give_the_lkj_distribution():
    model, _ = build("poisson", "1 + x + z + v")
    partials = model.space.draw(np.random.default_rng(0), 5000)[:, -6:]
    plain = correlations(partials, 4)
    for column in plain.T:  # Under LKJ(1) in four dimensions each correlation is Beta(2, 2) on (-1, 1).
        assert stats.kstest(column, stats.beta(2, 2, loc=-1, scale=2).cdf).pvalue > 1e-3
    factor = effect_factor(np.r_[np.ones(4), partials[0]], 0, 4)
    assert (factor @ factor.T)[np.triu_indices(4, 1)] == pytest.approx(plain[0])


@pytest.mark.parametrize("family", FAMILIES)
def test_an_estimator_is_freed_as_soon_as_it_is_dropped(family):
    """A run builds one for each slice of each chain. In a reference cycle, they would pile up to gigabytes."""
    model, theta = build(family)
    layout = model.layout(Request(1))
    u = Source(layout).draw(np.random.default_rng(0))
    model.estimator(layout)(theta, u)  # Compiling keeps its callers' frames.
    estimator = model.estimator(layout)
    estimator(theta, u)
    reference = weakref.ref(estimator)
    del estimator
    assert reference() is None


@pytest.mark.parametrize(
    ("family", "name", "centre", "tail"),
    [("student", "nu", 5.0, 50.0), ("nbinom1", "phi", 0.3, 0.003), ("truncated_nbinom2", "shape", 3.0, 300.0)],
)
def test_the_estimate_holds_far_along_a_dispersions_plateau(family, name, centre, tail):
    """The data favour the tail. If a density fitted at the centre gave far less there, no chain would find that."""
    model, _ = build(family, panels=150, rows=2, sd_g__Intercept=0.4, **{name: tail})
    theta, layout, generator = model.integrator.theta, model.layout(Request(1)), np.random.default_rng(0)
    elsewhere = model.centred_at(np.where(np.array(model.space.names) == name, centre, theta))
    numbers = [Source(layout).draw(generator) for _ in range(100)]
    estimators = elsewhere.estimator(layout), model.estimator(layout)
    central, fresh = (np.median([estimator(theta, u) for u in numbers]) for estimator in estimators)
    assert central == pytest.approx(fresh, abs=1.5)


@pytest.mark.parametrize(("family", "sd"), [("bernoulli", 4.0), ("student", 3.0)])
def test_the_defensive_mixture_adds_little_noise_where_the_density_fits(family, sd):
    model, _ = build(family, panels=1000, rows=4, sd_g__Intercept=sd)
    model.integrator.is_defended = True
    layout, generator = model.layout(Request(1)), np.random.default_rng(0)
    estimator, source = model.estimator(layout), Source(layout)
    assert np.var([estimator(model.integrator.theta, source.draw(generator)) for _ in range(100)]) < 0.3
