"""Under default priors, a mixed model's predictions do not depend on how its data happen to be written down."""

import numpy as np
import pandas as pd
import pytest

import bpm_cli

ROWS = 160


def panel(generator, family):
    group, item, x = np.arange(ROWS) // 8, generator.integers(6, size=ROWS), generator.normal(size=ROWS)
    z = generator.exponential(size=ROWS)
    eta = 0.4 * x - 0.3 * z + generator.normal(0, 0.7, 20)[group] + generator.normal(0, 0.4, 20)[group] * x
    y = {
        "gaussian": generator.normal(eta),
        "poisson": generator.poisson(np.exp(eta + 0.5)),
        "cumulative": np.digitize(generator.logistic(eta), [-1, 1]) + 1,
    }[family]
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": group, "item": item})


def rewritten(generator, data):
    """Each covariate is scaled and then shifted by hundreds of its sds, and the groups get names in another order."""
    scales = 10 ** generator.uniform(-2, 3, 2) * generator.choice([-1, 1], 2)
    moved = {
        name: (data[name] + generator.uniform(100, 2000)) * scale for name, scale in zip("xz", scales, strict=True)
    }
    names = {name: [f"n{code}" for code in generator.permutation(20)[data[name]]] for name in ("g", "item")}
    return data.assign(**moved, **names).sample(frac=1, random_state=generator)


def predictors(formula, family, data, priors):
    """The mean and sd of the fixed terms' predictor at each row, less the first threshold if there is one."""
    config = {"model": {"kind": "panel", "formula": formula, "family": family}, "priors": priors}
    results = bpm_cli.run(config | {"mcmc": {"target_ess": 1000, "chains": 2}}, data, jobs=1, quiet=True)
    draws, data = results.draws().to_dataframe(), data.sort_index()
    level = draws["Intercept"] if family != "cumulative" else -draws[results.summary["parameter"].iloc[-2]]
    values = level.to_numpy() + data[["x", "z"]].to_numpy() @ draws[["x", "z"]].to_numpy().T
    return values.mean(axis=1), values.std(axis=1), results.summary["ess_bulk"].min()


def distance(formula, family, seed, priors):
    """The largest difference of the two fits' means or sds, in Monte Carlo standard errors."""
    data = panel(generator := np.random.default_rng(seed), family)
    fits = (predictors(formula, family, each, priors) for each in (data, rewritten(generator, data)))
    (means, sds, size), (other_means, other_sds, other_size) = fits
    return (np.abs([means - other_means, sds - other_sds]) / sds).max() / np.sqrt(1 / size + 1 / other_size)


@pytest.mark.parametrize(
    ("seed", "family", "parts"),
    [(0, "poisson", "(1 + x | g)"), (1, "cumulative", "(1 | g)"), (2, "gaussian", "(1 + x | g) + (1 | item)")],
)
def test_shifts_scales_order_and_names_leave_the_predictions_alone(seed, family, parts):
    assert distance(f"y ~ x + z + {parts}", family, seed, {}) < 4


def test_a_stated_prior_on_the_intercept_does_depend_on_the_zero():
    assert distance("y ~ x + z + (1 + x | g)", "poisson", 0, {"Intercept": "normal(0, 2.5)"}) > 4
