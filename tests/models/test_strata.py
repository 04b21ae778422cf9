"""Indices, tables and sums, against the same model written with NumPy's arrays."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bpm_cli.errors import InputError
from tests.models.test_ode_models import built, by_scipy, log_likelihood

CONTACTS = np.array([[3.0, 1.0, 0.2], [0.5, 2.0, 0.4], [0.1, 0.7, 1.0]])
SIZES = np.array([300.0, 500.0, 200.0])
LABELS = ["young", "adult", "old"]
CASES = pd.DataFrame({"day": [2, 5], "cases_young": [9, 70], "cases_adult": [2, 30], "cases_old": [0, 6]})
AGES = {
    "time": "day",
    "start": 0,
    "deterministic": True,
    "index": {"a": LABELS},
    "tables": {"C": CONTACTS.tolist(), "N": SIZES.tolist()},
    "initial": {"S[a]": "N[a] - I[a]", "I[a]": 0, "I[young]": 4},
    "flows": {
        "infection[a]": {"from": "S[a]", "to": "I[a]", "rate": "beta * sum(b, C[a, b] * I[b] / N[b])"},
        "recovery[a]": {"from": "I[a]", "rate": "0.1 * a"},
    },
    "observe": {"cases[a]": "poisson(rho[a] * infection[a])"},
}
PRIORS = {"beta": "log_normal(-1, 1)", "rho[a]": "beta(2, 2)"}


def expected():
    def slopes(t, x, middle):
        new = 0.3 * CONTACTS @ (x[3:] / SIZES) * x[:3]
        return np.append(-new, new - 0.1 * np.arange(1, 4) * x[3:])

    infected = -np.diff(by_scipy(slopes, [296, 500, 200, 4, 0, 0], [0, 2, 5])[:, :3], axis=0)
    return stats.poisson.logpmf(CASES.iloc[:, 1:], infected * [0.9, 0.8, 0.7]).sum()


def test_three_age_groups_have_the_likelihood_of_the_matrix_form():
    model = built(AGES, CASES, **PRIORS | {"rho[old]": "beta(1, 3)"})
    assert model.space.names == ["beta", "rho[young]", "rho[adult]", "rho[old]"]
    assert [prior.arguments[0] for prior in model.space.priors.values()] == [-1, 2, 2, 1]
    assert log_likelihood(model, 0.3, 0.9, 0.8, 0.7) == pytest.approx(expected(), rel=1e-6)


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, path: frame.to_csv(path, index=False, header=False),
        lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
        lambda frame, path: frame.iloc[::-1, [1, 2, 0]].to_csv(path),
        lambda frame, path: pd.DataFrame(frame.to_numpy()).to_csv(path),
        lambda frame, path: pd.DataFrame(frame.to_numpy()).to_csv(path, index=False),
    ],
)
def test_a_tables_file_may_have_labels_in_any_order_or_none(tmp_path, write):
    write(pd.DataFrame(CONTACTS, LABELS, LABELS), tmp_path / "contacts.csv")
    pd.DataFrame({"age": LABELS, "size": SIZES})[::-1].to_csv(tmp_path / "sizes.csv", index=False)
    tables = {"C": str(tmp_path / "contacts.csv"), "N": str(tmp_path / "sizes.csv")}
    model = built(AGES | {"tables": tables}, CASES, **PRIORS)
    assert log_likelihood(model, 0.3, 0.9, 0.8, 0.7) == pytest.approx(expected(), rel=1e-6)


def test_a_stochastic_model_with_stages_is_written_out_too():
    keys = {"time": "day", "start": 0, "step": 1, "index": {"k": 3, "j": 2}, "initial": {"I[k]": [9, 0, 0]}}
    keys |= {"flows": {"on[j]": {"from": "I[j]", "to": "I[j + 1]", "rate": "g"}}}
    system = built(keys | {"observe": {"cases_old": "poisson(I[3] + 1)"}}, CASES, g="half_normal(1)").system
    assert [(flow.source, flow.target) for flow in system.flows] == [("I[1]", "I[2]"), ("I[2]", "I[3]")]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial": {"S[g]": 1}}, "there is no index 'g'"),
        ({"derived": {"x": "I[a]"}}, "the index 'a' has no value here"),
        ({"derived": {"x[a]": "I[g]"}}, "there is no index 'g'"),
        ({"derived": {"x": "I"}}, "'I' has strata"),
        ({"derived": {"x[a]": "beta[a]"}}, "'beta' has no strata"),
        ({"derived": {"x[a]": "I[a + 1]"}}, "there is no stratum '4'"),
        ({"derived": {"x[a]": "C[a]"}}, "the table C has 3 rows and 3 columns"),
        (
            {"tables": {"C": CONTACTS[:2].tolist(), "N": [1, 2, 3]}},
            "has 2 rows and 3 columns of numbers, but 'a' has 3",
        ),
        ({"tables": {"C": "absent.csv", "N": [1, 2, 3]}}, "is not there"),
        ({"constants": {"w[a]": [1, 2]}}, "has 2 values, but needs 3"),
        ({"index": {"a": 150}, "initial": {"S[a]": 1, "I[a]": 1}}, "the limit is 400"),
    ],
)
def test_a_wrong_index_or_table_is_refused(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        built(AGES | keys, CASES, **PRIORS)
