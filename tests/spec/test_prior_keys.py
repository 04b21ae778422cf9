"""Which key of a config's priors reaches which parameter."""

import numpy as np
import pandas as pd
import pytest

from bpm_cli import InputError
from bpm_cli.workflow.prepare import prepare


def scales(formula, priors, family="gaussian"):
    """Each key is given a normal prior whose sd is its number, by which the parameters that it reaches are known."""
    generator, rows = np.random.default_rng(1), np.arange(60)
    frame = pd.DataFrame({name: generator.normal(size=60) for name in "xb"} | {"y": generator.integers(1, 4, 60)})
    frame["age"] = np.array(["(0,1]", "(1,9]", "[10,19)"])[rows % 3]
    stated = {key: f"normal(7, {scale})" for key, scale in priors.items()}
    chosen = prepare({"model": {"kind": "panel", "formula": formula, "family": family}, "priors": stated}, frame)
    return {name: prior.arguments[1] for name, prior in chosen.experiment.priors.items() if prior.arguments[0] == 7}


def test_a_name_wins_over_a_term_that_over_b_and_that_over_coefficients():
    assert scales("y ~ x * age", {"coefficients": 1, "b": 2, "age": 3, "x:age": 4, "x:age[T.(1,9]]": 5}) == {
        "Intercept": 1,
        "x": 2,
        "age[T.(1,9]]": 3,
        "age[T.[10,19)]": 3,
        "x:age[T.(1,9]]": 5,
        "x:age[T.[10,19)]": 4,
    }


def test_thresholds_are_intercepts_and_a_basis_is_one_term():
    found = scales("y ~ poly(x, 2)", {"b": 2}, "cumulative")
    assert list(found.values()) == [2, 2] and all(name.startswith("poly") for name in found)
    assert list(scales("y ~ poly(x, 2)", {"Intercept": 1, "poly(x, 2)": 3}, "cumulative").values()) == [3, 3, 1, 1]


def test_a_covariate_named_b_keeps_its_key_to_itself():
    assert scales("y ~ x + b", {"b": 2}) == {"b": 2}


def test_a_misspelt_term_is_refused_with_its_name():
    with pytest.raises(InputError, match="Did you mean 'age'"):
        scales("y ~ age", {"agee": 1})
