"""Compartment models as their users meet them: expressions, errors, posteriors, outputs and forecasts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bpm_cli
from bpm_cli.errors import InputError, RunError
from bpm_cli.models.base import Request
from bpm_cli.randomness.source import Source
from bpm_cli.spec.overrides import apply_overrides
from bpm_cli.workflow.prepare import prepare
from tests.support import reference, standard_errors_from

# Heads die at one rate, and some of the deaths are seen. Those of each row are then multinomial.
DECAY = {
    "model": {
        "kind": "compartments",
        "time": "day",
        "start": 0,
        "step": 0.5,
        "derived": {"life": "1 / mu"},
        "initial": {"A": 60},
        "flows": {"death": {"from": "A", "rate": "mu"}},
        "observe": {"seen": "binomial(death, 0.8)"},
    },
    "priors": {"mu": "log_normal(-1, 1)"},
}
ROWS = pd.DataFrame({"day": [1, 2, 3, 4], "seen": [9, 11, 4, 6]})


def decay(**overrides):
    return apply_overrides(DECAY, {f"model.{key.replace('__', '.')}": value for key, value in overrides.items()})


def exact_posterior(*towns):
    """A grid of mu, and its masses, for towns given as (heads, deaths seen on each day)."""
    grid = np.linspace(0.01, 1.5, 3000)
    masses = stats.lognorm.pdf(grid, 1, scale=np.exp(-1))
    for heads, seen in towns:
        chances = -0.8 * np.diff(np.exp(-np.outer(grid, np.arange(len(seen) + 1))))
        masses *= (chances**seen).prod(axis=1) * (1 - chances.sum(axis=1)) ** (heads - sum(seen))
    return grid, masses / masses.sum()


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    return bpm_cli.run(DECAY, ROWS, out=tmp_path_factory.mktemp("decay"), jobs=1, quiet=True)


def test_the_posterior_is_the_exact_one(fit):
    (grid, masses), draws = exact_posterior((60, ROWS.seen.to_numpy())), fit.draws()["mu"].to_numpy()
    assert not fit.warnings
    assert standard_errors_from(draws, masses @ grid) < 4
    assert standard_errors_from(draws**2, masses @ grid**2) < 4
    assert standard_errors_from(draws, exact_posterior((64, ROWS.seen.to_numpy()))[1] @ grid) > 6
    assert fit.table("derived").set_index("name")["mean"]["life"] == pytest.approx((1 / draws).mean())


def test_states_and_forecasts_follow_the_exact_posterior(fit):
    grid, masses = exact_posterior((60, ROWS.seen.to_numpy()))
    survival = np.exp(-4 * grid)
    alive = (60 - ROWS.seen.sum()) * survival / (survival + 0.2 * (1 - survival))
    states = fit.table("states").set_index(["name", "day"])
    assert states["mean"]["A", 4] == pytest.approx(masses @ alive, abs=0.4)
    assert (states["q5"]["death"].to_numpy() >= ROWS.seen).all()
    assert fit.table("fitted")["observed"].tolist() == ROWS.seen.tolist()
    ahead = fit.predict(ahead=2)
    assert ahead["day"].tolist() == [5, 6]
    expected = [masses @ (0.8 * alive * np.exp(-day * grid) * -np.expm1(-grid)) for day in (0, 1)]
    assert ahead["mean"].tolist() == pytest.approx(expected, abs=0.15)
    rows = fit.predict(pd.DataFrame({"day": [6, 2, 5]}))
    assert rows["mean"].tolist() == pytest.approx(
        [expected[1], 0.8 * states["mean"]["death", 2], expected[0]], abs=0.15
    )


def test_towns_with_dates_and_their_own_sizes_share_the_parameters():
    towns = {"Ash": (60, [9, 11, 4]), "Elm": (25, [6, 2]), "Oak": (200, [30, 31, 20])}
    rows = pd.DataFrame(
        {"town": town, "size": size, "day": f"2024-03-{day + 1:02}", "seen": count}
        for town, (size, seen) in towns.items()
        for day, count in enumerate(seen)
    )
    config = decay(group="town", start="2024-02-29", initial__A="size") | {"methods": [{"N": 2, "G": 3}]}
    results, (grid, masses) = bpm_cli.run(config, rows, jobs=1, quiet=True), exact_posterior(*towns.values())
    assert standard_errors_from(results.draws()["mu"].to_numpy(), masses @ grid) < 4
    ahead = results.predict(ahead=1)
    assert ahead["town"].tolist() == list(towns)
    assert ahead["day"].astype(str).tolist() == ["2024-03-04", "2024-03-03", "2024-03-04"]


def test_the_boarding_school_agrees_with_its_reference():
    case = reference("bsflu")
    results = bpm_cli.run(case["config"], overrides={"mcmc.target_ess": 1000}, jobs=1, quiet=True)
    assert not results.warnings
    for name, row in results.summary.set_index("parameter").iterrows():
        expected = case["parameters"][name]
        assert abs(row["mean"] - expected["mean"]) < 0.15 * expected["sd"]
        assert row["sd"] == pytest.approx(expected["sd"], rel=0.15)


def test_a_town_with_an_unknown_susceptible_share_needs_few_particles():
    config = {
        "model": {
            "kind": "compartments",
            "start": 0,
            "step": "1/7",
            "initial": {"S": "40000 * share", "I": 1},
            "flows": {
                "infection": {"from": "S", "to": "I", "rate": "beta * I / 40000"},
                "recovery": {"from": "I", "rate": 1},
            },
            "observe": {"cases": "negative_binomial(recovery / 2, 10)"},
        },
        "priors": {"beta": "log_normal(3, 1)", "share": "beta(2, 20)"},
    }
    cases = [0, 1, 0, 0, 2, 1, 0, 3, 5, 12, 14, 31, 52, 47, 80, 66, 58, 39, 30, 12, 9, 4, 1, 2, 0, 0, 1]
    model = prepare(config, pd.DataFrame({"week": range(1, 28), "cases": cases})).model
    layout, generator = model.layout(Request(16)), np.random.default_rng(1)
    estimator, source = model.centred_at(np.array([46, 0.033])).estimator(layout), Source(layout)
    approximate = model.guide().log_likelihood

    def estimates(theta, count):
        return np.sort([estimator(theta, source.draw(generator)) for _ in range(count)])

    for theta in np.array([[46, 0.033], [32, 0.048], [24, 0.06]]):
        assert np.ptp(estimates(theta, 100)[10:90]) < 2.5
    # Far out, the data pull hard against the flows. If the likeliest path died out there, so would every particle.
    thetas = [np.array([r0 / share, share]) for r0 in np.linspace(1.1, 2.6, 9) for share in (0.02, 0.03, 0.05, 0.08)]
    possible = [theta for theta in thetas if approximate(theta) > -150]
    assert len(possible) > 15
    assert all(estimates(theta, 5)[3] > approximate(theta) - 15 for theta in possible)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2 + 2 ** 3 ^ 2 / 64", 4),
        ("10 - 4 - 3 + 7 % 4", 6),
        ("ifelse(1 < day < 3, 2, 5) + (day >= 1 and t == 1)", 6),
        ("min(4, 3, max(day, 2)) * abs(-1.5e0)", 3),
        ("exp(log(mu) + 1) * logistic(logit(0.25))", np.e / 8),
        ("cos(2 * pi * t) + sqrt(A) + A^0.5 + floor(mu + 1)", 8),
    ],
)
def test_an_expression_has_its_usual_value_in_the_filter(text, value):
    still = decay(initial__A=9, flows__death__rate="0 * mu", observe={"seen": f"normal({text}, 1)"})
    model = prepare(still, ROWS[:1]).model
    layout = model.layout(Request(1))
    estimate = model.estimator(layout)(np.array([0.5]), Source(layout).draw(np.random.default_rng(1)))
    assert estimate == pytest.approx(stats.norm.logpdf(9, value))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"flows__death__rate": "mu * Aa"}, r"flows\.death\.rate: unknown symbol 'Aa'"),
        ({"flows__death__rate": "open('x')"}, "calls 'open', which is no function"),
        ({"flows__death__rate": "mu *"}, "ends where a number or a name should come"),
        ({"flows__death__rate": "mu * death"}, "uses the flow 'death'"),
        ({"flows__death__from": "B"}, "there is no compartment 'B'"),
        ({"flows__death__rate": "mu * (2 - t)"}, r"flows\.death\.rate would be -.* at t = 2\.5"),
        ({"initial__A": -3}, r"initial\.A would be -3"),
        ({"initial__A": 10}, r"row 2: 'seen' is 11, .*more than the whole population"),
        ({"start": 1}, r"row 1: 'seen' is 9, .*Make the start earlier"),
        ({"start": 2}, "row 1: this row comes before model.start"),
        ({"step": 1e-9}, "lengthen model.step"),
        ({"observe": {"seen": "poison(death)"}}, "must be a distribution.*poisson"),
        ({"observe": {"seen": "binomial(death, 1 + mu)"}}, "its p must lie from 0 to 1"),
        ({"observe": {"seem": "poisson(death)"}}, "seem"),
    ],
)
def test_a_fault_is_named_by_check_and_by_run(overrides, message):
    with pytest.raises(InputError, match=message):
        bpm_cli.check(decay(**overrides), ROWS)
    with pytest.raises((InputError, RunError), match=message):
        bpm_cli.run(decay(**overrides), ROWS, jobs=1, quiet=True)


def test_init_and_simulate_make_a_file_that_the_config_reads(bpm):
    assert bpm("init", "compartments").status == 0
    assert bpm("simulate", "compartments.yaml", "cases.csv").status == 0
    assert pd.read_csv("cases.csv")["day"].tolist() == list(range(7, 85, 7))
    assert "12 rows" in bpm("check", "compartments.yaml", "--data", "cases.csv").output
