"""The mixed logit: its likelihood, its posterior, what it refuses, and what it reports."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import bpm_cli
from bpm_cli import InputError
from bpm_cli.files.table import Table
from bpm_cli.models.base import Request
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Question
from bpm_cli.randomness.source import Source
from bpm_cli.workflow.prepare import prepare
from tests.support import reference, standard_errors_from

NODES, MASSES = np.polynomial.hermite_e.hermegauss(41)
LOG_MASSES = np.log(MASSES / MASSES.sum())
MIXED = "chosen ~ price + time + (price + time || person)"


def offers(people=5, seed=0):
    """Shuffled rows: 3 to 20 situations a person, each of 2 to 5 alternatives, and numbered from 1 for each person."""
    generator, rows = np.random.default_rng(seed), []
    for person in range(people):
        tastes = generator.normal([-1, 0.5], [0.5, 1])
        for task in range(generator.integers(3, 21)):
            x = generator.normal(size=(generator.integers(2, 6), 2)).round(2)
            best = (x @ tastes + generator.gumbel(size=len(x))).argmax()
            rows += [(f"p{person}", task + 1, "abcde"[j], *x[j], int(j == best), 1 + task % 2) for j in range(len(x))]
    frame = pd.DataFrame(rows, columns=["person", "task", "mode", "price", "time", "chosen", "w"])
    return frame.assign(key=frame.person + frame.task.astype(str)).sample(frac=1, random_state=0, ignore_index=True)


FRAME = offers()


def config(formula=MIXED, **keys):
    return {"model": {"kind": "panel", "family": "choice", "formula": formula, "situation": "task", **keys}}


def log_likelihood(rows, price, time, weighted=False):
    """Of one person's rows, at each of some tastes."""
    total = 0.0
    for _, task in rows.groupby("task"):
        utilities = np.multiply.outer(price, task.price.to_numpy()) + np.multiply.outer(time, task.time.to_numpy())
        value = utilities[..., task.chosen.to_numpy().argmax()] - logsumexp(utilities, axis=-1)
        total += value * (task.w.iloc[0] if weighted else 1)
    return total


@pytest.mark.parametrize("importance", ["fitted", "prior"])
def test_the_estimate_is_unbiased_away_from_where_it_was_fitted(importance):
    settings = config("chosen ~ price + time + (price + time | person)", negative="price", weights="w")
    settings["model"]["importance"] = importance
    model = prepare(settings, FRAME).model.centred_at(np.array([0.0, 0.3, 0.4, 0.8, 0.0]))
    theta, (first, second) = np.array([-0.2, 0.6, 0.5, 0.6, 0.4]), np.meshgrid(NODES, NODES)
    tastes = -np.exp(-0.2 + 0.5 * first), 0.6 + 0.6 * (0.4 * first + np.sqrt(1 - 0.4**2) * second)
    masses = np.add.outer(LOG_MASSES, LOG_MASSES)
    exact = np.array([logsumexp(log_likelihood(rows, *tastes, True) + masses) for _, rows in FRAME.groupby("person")])
    layout = model.layout(Request(20_000))
    log_weights = model.estimator(layout).log_weights(theta, Source(layout).draw(np.random.default_rng(1)))
    ratios = np.exp(log_weights.reshape(5, -1) - exact[:, np.newaxis])
    assert max(standard_errors_from(each, 1) for each in ratios) < 4
    assert standard_errors_from(np.exp(np.log(ratios).reshape(-1, 2).mean(axis=1)), 1) > 4  # Means of logs are biased.
    assert (ratios.var(axis=1).max() < 0.1) == (importance == "fitted")


def test_closely_correlated_tastes_are_fitted_as_well_as_independent_ones():
    def noise(correlation):
        model = prepare(config(MIXED.replace("||", "|")), FRAME).model
        theta, layout = np.array([-1, 0.5, 0.5, 1, correlation]), model.layout(Request(2000))
        u = Source(layout).draw(np.random.default_rng(0))
        return model.centred_at(theta).estimator(layout).log_weights(theta, u).reshape(5, -1).var(axis=1).sum()

    assert noise(0.98) < 3 * noise(0.0)


def test_the_density_follows_theta():
    settings = config() | {"data": {"simulate": {"panels": 40, "parameters": {"price": -2, "sd_person__price": 1.5}}}}
    model = prepare(settings).model.centred_at(np.array([-2, 0.5, 1.5, 0.7]))
    layout = model.layout(Request(200))
    u, theta = Source(layout).draw(np.random.default_rng(0)), np.array([-2.4, 0.7, 1.7, 0.6])
    bent = model.estimator(layout).log_weights(theta, u).reshape(40, -1).var(axis=1).sum()
    model.integrator.density = replace(model.integrator.density, frame_trends=np.empty((0, 0, 40)))
    assert bent < model.estimator(layout).log_weights(theta, u).reshape(40, -1).var(axis=1).sum() / 2


def test_an_all_but_impossible_choice_keeps_its_likelihood():
    model = prepare(config(), FRAME).model
    effects = np.array([[[price] * 5, [0.5] * 5] for price in (-1.0, 6.0, 100.0, 5000.0)])
    exact = [log_likelihood(rows, *effects[..., index].T) for index, (_, rows) in enumerate(FRAME.groupby("person"))]
    np.testing.assert_allclose(model.groups.log_densities(np.empty(0), effects), np.transpose(exact), rtol=1e-10)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Five people, whose taste for time varies and for price does not."""
    settings = config("chosen ~ price + time + (0 + time | person)", price="price", negative="price")
    priors = {"coefficients": "normal(0, 1)", "sd": "half_normal(1)"}
    settings |= {"priors": priors, "mcmc": {"target_ess": 3000}}
    return bpm_cli.run(settings, FRAME, jobs=1, quiet=True, out=tmp_path_factory.mktemp("choice"))


@pytest.fixture(scope="module")
def grid():
    """The same posterior by quadrature: axes, their masses, and each person's log likelihood by price and time."""
    log_price, mean, sd = np.linspace(-1.2, 1.2, 41), np.linspace(-3, 3, 61), np.arange(0.05, 4, 0.1)
    time = np.linspace(-8, 8, 401)
    each = np.array(
        [log_likelihood(rows, -np.exp(log_price)[:, np.newaxis], time) for _, rows in FRAME.groupby("person")]
    )
    population = softmax(-0.5 * ((time[:, None, None] - mean[:, None]) / sd) ** 2, axis=0)
    axes = np.meshgrid(log_price, mean, sd, indexing="ij")
    masses = np.tensordot(np.exp(each), population, 1).prod(axis=0) * np.exp(-0.5 * np.square(axes).sum(axis=0))
    return axes, masses / masses.sum(), time, each, population


def test_five_people_with_unequal_choice_sets_match_quadrature(fitted, grid):
    axes, masses, *_ = grid
    for row, axis in zip(fitted.summary.itertuples(), axes, strict=True):
        mean = (axis * masses).sum()
        assert abs(row.mean - mean) < 4 * row.mcse
        assert row.sd == pytest.approx(np.sqrt(((axis - mean) ** 2 * masses).sum()), rel=0.08)


def test_willingness_to_pay_is_that_of_a_new_person(fitted, grid):
    axes, masses, *_ = grid
    generator = np.random.default_rng(0)
    picks = generator.choice(masses.size, 200_000, p=masses.ravel())
    log_price, mean, sd = (axis.ravel()[picks] for axis in axes)
    expected = np.quantile(generator.normal(mean, sd) / np.exp(log_price), [0.25, 0.5, 0.75])
    table = pd.read_csv(fitted.folder / "willingness_to_pay.csv")
    assert "mean" not in table
    np.testing.assert_allclose(table.set_index("term").loc["time", ["q25", "q50", "q75"]], expected, atol=0.06)


def test_predictions_for_a_known_and_a_new_person_match_quadrature(fitted, grid):
    axes, masses, time, each, population = grid
    rows = pd.DataFrame({"person": ["p1", "new"] * 2, "task": 1, "price": [0, 0, 1, 1], "time": [0, 0, 2, 2]})
    chance = 1 / (1 + np.exp(np.exp(axes[0][:, :1, 0]) - 2 * time))
    own = np.exp(each[1])
    known = np.tensordot(own * chance, population, 1) / np.tensordot(own, population, 1)
    expected = [(masses * known).sum(), (masses * np.tensordot(chance, population, 1)).sum()]
    found = fitted.predict(rows)
    np.testing.assert_allclose(found["mean"][2:], expected, atol=0.02)
    np.testing.assert_allclose(found.groupby("person")["mean"].sum(), 1)
    np.testing.assert_allclose(fitted.predict().groupby("key")["mean"].sum(), 1)
    with pytest.raises(InputError, match="task"):
        fitted.predict(rows.drop(columns="task"))


def test_fixed_tastes_have_an_exact_likelihood():
    model = prepare(config("chosen ~ price + time", situation="key"), FRAME).model
    exact = sum(log_likelihood(rows, -0.7, 0.2) for _, rows in FRAME.groupby("person"))
    estimator = model.estimator(model.layout(Request(1)))
    assert estimator(np.array([-0.7, 0.2]), np.zeros((1, 1))) == pytest.approx(exact, rel=1e-12)


def test_a_factor_loses_one_level():
    assert len(prepare(config("chosen ~ 0 + mode + price", situation="key"), FRAME).model.space) == 5


WIDE = pd.DataFrame({"person": [1, 1, 2], "task": [1, 2, 3], "chosen": ["bus", "car", "bus"]}).assign(
    price_bus=[1, 2, 3], price_car=[3, 1, 2], time_bus=[2, 2, 1], time_car=[1, 3, 3]
)


@pytest.mark.parametrize(
    ("settings", "frame", "message"),
    [
        (config(), FRAME.assign(chosen=FRAME.chosen * (FRAME.key != "p12")), "person p1, task 2 has no chosen"),
        (config(), FRAME.assign(chosen=FRAME.chosen | (FRAME.key == "p12")), r"person p1, task 2 has \d chosen"),
        (config("chosen ~ price + w + (0 + price | person)"), FRAME, "'w' never varies within a situation"),
        (config("chosen ~ price + I(2 * price + w)", situation="key"), FRAME, "collinear with 'price'"),
        (config(), WIDE, r"pd.concat.*\['price', 'time'\]"),
        (config(situation=None), FRAME, "--situation"),
        (config(negative="cost"), FRAME, "no term 'cost'"),
        (config(negative="price", positive="price"), FRAME, "both name 'price'"),
        (config("chosen ~ price + (0 + price | person) + (0 + time | mode)"), FRAME, "one grouping"),
    ],
)
def test_mistakes_are_refused(settings, frame, message):
    with pytest.raises(InputError, match=message):
        prepare(settings, frame)


@pytest.mark.parametrize(
    ("spelling", "labels"), [("{0}_{1}", ["bus", "car", "air"]), ("{0}{1}", [1, 2, 10]), ("{1}.{0}", ["a b", "c", "d"])]
)
def test_the_advice_on_wide_data_works(spelling, labels):
    generator = np.random.default_rng(1)
    # Nobody takes the third alternative, and `pr` begins the names of `price` and `profile`.
    wide = pd.DataFrame({"person": np.arange(12) // 3, "choice": labels[:2] * 6, "profile": 1})
    for name in ("pr", "price", "time"):
        wide = wide.assign(**{spelling.format(name, label): generator.normal(size=12) for label in labels})
    settings = config(situation="situation")
    with pytest.raises(InputError) as refusal:
        prepare(settings, wide)
    names = {"pd": pd, "wide": wide}
    exec(str(refusal.value).split("In pandas: ")[1], names)
    long = names["long"]
    assert "12 choices among 3 alternatives" in prepare(settings, long).model.description
    taken = long[long.chosen == 1].sort_values("situation")
    assert taken.price.tolist() == [wide[spelling.format("price", each)][row] for row, each in wide.choice.items()]


def test_no_line_of_pandas_is_given_where_the_columns_do_not_name_the_alternatives():
    with pytest.raises(InputError, match=r"reshaped first\.$"):
        prepare(config(), WIDE.assign(chosen=["B", "C", "B"]))


def test_an_offset_of_log_zero_takes_an_alternative_off_the_offer():
    frame = FRAME.assign(available=np.where((FRAME.chosen == 0) & (np.arange(len(FRAME)) % 7 == 0), 0, 1))
    with_offset = prepare(config("chosen ~ price + offset(log(available))", situation="key"), frame).model
    without_rows = prepare(config("chosen ~ price", situation="key"), frame[frame.available == 1]).model
    assert with_offset.description == without_rows.description
    posterior = Posterior(np.array([[-0.7]]), {}, np.empty((0, 1)), np.empty((0, 0)))
    found, expected = (
        model.predict(posterior, Question(Table.from_frame(rows, "rows"), False), np.random.default_rng(1)).columns
        for model, rows in ((with_offset, frame), (without_rows, frame[frame.available == 1]))
    )
    assert (found["mean"][frame.available.to_numpy() == 0] == 0).all()
    np.testing.assert_allclose(found["mean"][frame.available.to_numpy() == 1], expected["mean"])


def test_situations_are_not_pooled_when_the_person_is_left_out():
    model = prepare(config(), FRAME).model
    thetas = model.space.start()[np.newaxis]
    posterior = Posterior(thetas, {}, thetas, np.zeros((1, model.latent_size)))

    def predicted(rows):
        return model.predict(posterior, Question(Table.from_frame(rows, "rows"), False), np.random.default_rng(1))

    with pytest.raises(InputError, match="start again for each would be pooled"):
        predicted(FRAME.drop(columns="person"))
    for rows in (FRAME.assign(person="new " + FRAME.person), FRAME.drop(columns="person").assign(task=FRAME.key)):
        np.testing.assert_allclose(predicted(rows).columns["mean"].groupby(FRAME.key.to_numpy()).sum(), 1)


def test_electricity_matches_its_reference():
    case = reference("electricity")
    summary = bpm_cli.run(case["config"] | {"mcmc": {"target_ess": 800}}, jobs=1, quiet=True).summary
    for row in summary.itertuples():
        expected = case["parameters"][row.parameter]
        assert abs(row.mean - expected["mean"]) < 0.15 * expected["sd"]
        assert row.sd == pytest.approx(expected["sd"], rel=0.12)
