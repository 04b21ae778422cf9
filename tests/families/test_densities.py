"""Every family and link against SciPy or a hand formula, near the response and far into both tails."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from bpm_cli.errors import InputError
from bpm_cli.families.binding import bind
from bpm_cli.families.registry import FAMILIES, parse_family
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import build_design

COUNTS, SUCCESSES, NUMBERS = [0, 1, 2, 7, 40, 3000], [0, 1, 2, 7, 11, 12], [-40, -1.5, 0.01, 0.3, 2, 700]
POSITIVE, SHARES, GRADES = [1e-6, 0.2, 1, 3.5, 40, 9000], [1e-9, 0.02, 0.4, 0.5, 0.93, 1 - 1e-9], [1, 2, 2, 3, 5, 5]
EDGES = np.array([-np.inf, -1.0, 0.2, 2.5, np.inf])
CHANCES = {
    "logit": lambda eta: (special.log_expit(eta), special.log_expit(-eta)),
    "probit": lambda eta: (special.log_ndtr(eta), special.log_ndtr(-eta)),
    "cloglog": lambda eta: (np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)),
}


def binomial(link, trials):
    def log_density(y, eta):
        success, failure = CHANCES[link](eta)
        return np.log(special.comb(trials, y)) + y * success + (trials - y) * failure

    return log_density


def negative_binomial(y, size, log_odds):
    ways = np.log(size[..., np.newaxis] + np.arange(3000)) - np.log(np.arange(1, 3001))
    ways = (ways * (np.arange(3000) < y[:, np.newaxis])).sum(axis=-1)
    return ways + y * special.log_expit(log_odds) + size * special.log_expit(-log_odds)


def nbinom2(y, eta):
    return negative_binomial(y, np.array(2.5), eta - np.log(2.5))


def truncated(whole):
    return lambda y, eta: whole(y, eta) - np.log(-np.expm1(whole(0 * y, eta)))


def poisson(y, eta):
    return stats.poisson.logpmf(y, np.exp(eta))


def ordinal(link):
    def log_density(y, eta):
        level = np.searchsorted([1, 2, 3, 5], y)
        (low_below, low_above), (high_below, high_above) = (CHANCES[link](EDGES[level + k] - eta) for k in (0, 1))
        with np.errstate(all="ignore"):
            from_below = high_below + np.log1p(-np.exp(low_below - high_below))
            return np.where(eta > 0, from_below, low_above + np.log1p(-np.exp(high_above - low_above)))

    return log_density


def shapes(eta):
    return 6 * special.expit(eta), 6 * special.expit(-eta)


def weibull(y, eta):
    return stats.weibull_min.logpdf(y, 1.7, scale=np.exp(eta) / special.gamma(1 + 1 / 1.7))


CASES = {
    "bernoulli": ([0, 1, 0, 1, 1, 0], [], binomial("logit", 1)),
    **{f"binomial({link})": (SUCCESSES, [], binomial(link, 12)) for link in CHANCES},
    "beta": (SHARES, [6], lambda y, eta: stats.beta.logpdf(y, *shapes(eta))),
    "betabinomial": (SUCCESSES, [6], lambda y, eta: stats.betabinom.logpmf(y, 12, *shapes(eta))),
    **{f"cumulative({link})": (GRADES, EDGES[1:-1], ordinal(link)) for link in ("logit", "probit")},
    "Gamma(log)": (POSITIVE, [2.5], lambda y, eta: stats.gamma.logpdf(y, 2.5, scale=np.exp(eta) / 2.5)),
    "gaussian": (NUMBERS, [0.7], lambda y, eta: stats.norm.logpdf(y, eta, 0.7)),
    "gaussian(log)": (NUMBERS, [0.7], lambda y, eta: stats.norm.logpdf(y, np.exp(eta), 0.7)),
    "lognormal": (POSITIVE, [0.7], lambda y, eta: stats.lognorm.logpdf(y, 0.7, scale=np.exp(eta))),
    "nbinom1": (COUNTS, [1.5], lambda y, eta: negative_binomial(y, np.exp(eta) / 1.5, np.log(1.5))),
    "nbinom2": (COUNTS, [2.5], nbinom2),
    "poisson": (COUNTS, [], poisson),
    "student": (NUMBERS, [0.7, 5.5], lambda y, eta: stats.t.logpdf(y, 5.5, eta, 0.7)),
    "truncated_nbinom2": ([1, *COUNTS[1:]], [2.5], truncated(nbinom2)),
    "truncated_poisson": ([1, *COUNTS[1:]], [], truncated(poisson)),
    "volatility": (NUMBERS, [], lambda y, eta: stats.norm.logpdf(y, 0, np.exp(eta / 2))),
    "weibull": (POSITIVE, [1.7], weibull),
}
ETA = np.array([-60, -25, -8, -2, -0.3, 0.1, 1, 3, 9, 25, 60])[:, np.newaxis] * np.ones(6)


def likelihood_of(name, y, left="y", columns=None, **options):
    family = parse_family(name)
    frame = pd.DataFrame({"y": y, "x": np.linspace(-1, 1, len(y)), "n": 12, **(columns or {})})
    table, trials = Table.from_frame(frame, "the data"), "n" if family.takes_trials else None
    return bind(family, build_design(f"{left} ~ x", table, trials=trials, **family.design_options, **options), table)


def given_of(name):
    y, own, _ = CASES[name]
    return likelihood_of(name, y).at(np.array(own, float))


def test_every_family_and_link_has_a_case():
    families = [parse_family(name) for name in CASES]
    wanted = {(name, link) for name in FAMILIES for link in parse_family(name).links if name != "bernoulli"}
    assert wanted <= {(family.name, family.link) for family in families}


@pytest.mark.parametrize("name", CASES)
def test_the_log_density_and_its_slopes(name):
    given, y, twin = given_of(name), np.array(CASES[name][0], float), CASES[name][2]
    assert given.pointwise(ETA) == pytest.approx(twin(y, ETA), rel=1e-10, abs=1e-10)
    (value, slope, bend), above, below = (given.expansion(ETA + step) for step in (0, 1e-4, -1e-4))
    assert value[5].sum() + given.constant == pytest.approx(twin(y, ETA[5]).sum())
    assert slope == pytest.approx((above[0] - below[0]) / 2e-4, rel=1e-6, abs=1e-6)
    assert bend == pytest.approx((below[1] - above[1]) / 2e-4, rel=1e-5, abs=1e-5)
    assert (bend > -1e-9).all() or not given.likelihood.concave
    assert (given.pointwise(np.sign(ETA) * np.abs(ETA) ** 80) < np.inf).all()


@pytest.mark.parametrize("name", CASES)
def test_draws_follow_the_distribution_function_and_the_mean(name):
    given, generator, eta = given_of(name), np.random.default_rng(0), np.linspace(-1, 1.5, 6) * np.ones((4000, 1))
    y = given.draw(eta, generator)
    assert (np.abs(y.mean(axis=0) - given.mean(eta[0])) < 4.5 * stats.sem(y)).all()
    drawn = likelihood_of(name, y.ravel()).at(given.values)
    for shift, is_right in ((0.0, True), (0.3, False)):
        residuals = generator.uniform(*np.sort(drawn.distribution(eta.ravel() + shift), axis=0))
        assert (stats.kstest(residuals, "uniform").pvalue > 1e-4) == is_right
    tails = (np.exp(given.log_tail(ETA, upper)) for upper in (True, False))
    assert sum(tails) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("name", ["poisson", "nbinom2", "truncated_poisson", "binomial(probit)", "betabinomial"])
def test_a_tail_is_the_sum_of_its_chances_even_where_that_underflows(name):
    given, (y, _, twin) = given_of(name), CASES[name]
    values = np.arange(min(y), 13.0 if max(y) == 12 else 400.0)
    for eta, upper in [(-300.0, True), (-20.0, True), (0.5, True), (0.5, False), (8.0, False), (300.0, False)]:
        for row, tail in enumerate(given.log_tail(np.full(6, eta), upper)[:5]):
            total = special.logsumexp(twin(values, np.array(eta))[(values > y[row]) == upper])
            assert tail == pytest.approx(total, rel=1e-9, abs=1e-9)


def test_zeros_weights_and_a_formula_for_the_dispersion():
    y, x, weights = np.array([0, 0, 1, 4, 0, 9]), np.linspace(-1, 1, 6), np.array([1, 2, 0.5, 0, 3, 1])
    options = {"columns": {"w": weights}, "weights": "w", "zi": "~ x", "dispersion": "~ x"}
    chance, shape = special.expit(-0.5 + x), np.exp(0.3 - 0.6 * x)
    plain = negative_binomial(y, shape, ETA - np.log(shape))
    hurdle = plain - np.log(-np.expm1(negative_binomial(0 * y, shape, ETA - np.log(shape))))
    twins = {
        "nbinom2": np.where(y == 0, np.logaddexp(np.log(chance), np.log1p(-chance) + plain), np.log1p(-chance) + plain),
        "truncated_nbinom2": np.where(y == 0, np.log(chance), np.log1p(-chance) + hurdle),
    }
    for name, twin in twins.items():
        likelihood = likelihood_of(name, y, **options)
        assert [each.name for each in likelihood.parameters] == ["shape_Intercept", "shape_x", "zi_Intercept", "zi_x"]
        given = likelihood.at(np.array([0.3, -0.6, -0.5, 1.0]))
        counted = weights > 0  # A row of weight 0 is left out.
        eta = ETA[..., counted]
        assert given.pointwise(eta) == pytest.approx((weights * twin)[..., counted], rel=1e-10, abs=1e-10)
        (_, slope, bend), above, below = (given.expansion(eta + step) for step in (0, 1e-4, -1e-4))
        assert slope == pytest.approx((above[0] - below[0]) / 2e-4, abs=1e-6)
        assert bend == pytest.approx((below[1] - above[1]) / 2e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("gaussian", lambda eta: stats.norm(eta, 0.7)),
        ("gaussian(log)", lambda eta: stats.norm(np.exp(eta), 0.7)),
        ("lognormal", lambda eta: stats.lognorm(0.7, scale=np.exp(eta))),
        ("student", lambda eta: stats.t(5.5, eta, 0.7)),
        ("weibull", lambda eta: stats.weibull_min(1.7, scale=np.exp(eta) / special.gamma(1 + 1 / 1.7))),
    ],
)
def test_censored_rows_count_by_their_tails(name, twin):
    (y, own, _), sides = CASES[name], np.array([1, -1, 0, 1, -1, 0])
    given = likelihood_of(name, y, "y | cens(c)", {"c": sides}).at(np.array(own))
    with np.errstate(divide="ignore"):
        wanted = np.choose(sides + 1, [twin(ETA).logcdf(y), twin(ETA).logpdf(y), twin(ETA).logsf(y)])
    assert given.pointwise(ETA) == pytest.approx(wanted, rel=1e-9, abs=1e-12)
    if given.likelihood.compiles_tails:  # Otherwise the slopes are themselves differences.
        (_, slope, bend), above, below = (given.expansion(ETA[2:-2] + step) for step in (0, 1e-4, -1e-4))
        assert slope == pytest.approx((above[0] - below[0]) / 2e-4, rel=1e-4, abs=1e-5)
        assert bend == pytest.approx((below[1] - above[1]) / 2e-4, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "y", "eta", "upper", "twin"),
    [
        ("Gamma(log)", 1.0, -8.0, True, lambda y, eta: stats.gamma.logpdf(y, 2.5, scale=np.exp(eta) / 2.5)),
        ("Gamma(log)", 1.0, 400.0, False, lambda y, eta: stats.gamma.logpdf(y, 2.5, scale=np.exp(eta) / 2.5)),
        ("beta", 1e-200, 3.0, False, CASES["beta"][2]),
        ("student", 1e60, 0.0, True, CASES["student"][2]),
    ],
)
def test_a_continuous_tail_is_the_integral_of_the_density_where_that_underflows(name, y, eta, upper, twin):
    given = likelihood_of(name, [y, y / 2, y / 3]).at(np.array(CASES[name][1], float))
    steps = np.geomspace(1e-12, 30, 20_001)
    points = y * np.exp(steps if upper else -steps)
    total = special.logsumexp(twin(points, eta) + np.log(points) + np.log(np.gradient(steps)))
    assert given.log_tail(np.full(3, eta), upper)[0] == pytest.approx(total, abs=1e-4)
    assert total < -700


@pytest.mark.parametrize("name", [name for name in CASES if parse_family(name).merges])
def test_merged_rows_have_the_same_likelihood(name):
    given, keys = given_of(name), np.array([1, 0, 1, 1, 0, 2])
    merged, first = given.likelihood.merged([keys])
    together = merged.at(given.values)
    assert len(merged) == 3
    total = together.expansion(0.4 * keys[first])[0].sum() + together.constant
    assert total == pytest.approx(given.pointwise(0.4 * keys).sum(), rel=1e-11)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("quasipoisson", "nbinom1"),
        ("nbinom3", "Did you mean 'nbinom[12]'"),
        ("zero_inflated_poisson()", "--zi"),
        ("poisson(link = 'sqrt')", "link sqrt.*Use log"),
        ("student(nu = 3)", "only a link"),
        ("choise", "Did you mean 'choice'"),
        ("choice(logit)", "takes no link"),
        ("probit", r"binomial\(link"),
        ("quasi_poisson", "If you mean quasipoisson.*nbinom1"),
        ("poisson_lognormal", "Choose from: bernoulli"),
    ],
)
def test_what_is_not_a_family_is_refused_with_the_nearest_that_is(text, message):
    with pytest.raises(ValueError, match=message):
        parse_family(text)


@pytest.mark.parametrize(
    ("name", "y", "options", "message"),
    [
        ("beta", [0.2, 1, 0.4], {}, "row 2.*strictly between"),
        ("lognormal", [1, 2, 0], {}, "row 3.*--zi"),
        ("truncated_poisson", [0, 2, 1], {}, "row 1.*--zi"),
        ("binomial", [1, 13, 2], {}, "row 2.*more than its trials"),
        ("poisson", [0, 2, 1], {"dispersion": "~ x"}, "no sigma, shape or phi"),
        ("cumulative", [0, 2, 1], {"zi": "~ 1"}, "no structural zeros"),
    ],
)
def test_a_response_that_the_family_cannot_give_is_refused_by_row(name, y, options, message):
    with pytest.raises(InputError, match=message):
        likelihood_of(name, y, **options)
