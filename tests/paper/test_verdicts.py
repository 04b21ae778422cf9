import math

import numpy as np
import pandas as pd
import pytest

from bpm_cli.paper import verdicts
from bpm_cli.paper.scaling import power_law
from bpm_cli.paper.verdicts import DIRECTION, FAILS, HOLDS, Estimate


def row(method, tnv, error=0.0, rank=None, status="converged"):
    values = {"method": method, "tnv": tnv, "tnv_se": error, "rank_tnv": rank or tnv, "status": status}
    return pd.Series(values | {"iact_is_lower_bound": status != "converged"})


@pytest.mark.parametrize(
    ("tnv", "error", "expected"),
    [
        (10, 0.1, HOLDS),
        (200, 1, HOLDS),
        (7, 1, HOLDS),
        (7, 0.1, DIRECTION),
        (2, 2, DIRECTION),  # Noise that reaches the paper's ratio also reaches 1, and proves nothing.
        (0.9, 0.01, FAILS),
        (0.9, 5, FAILS),
        (-3, 1, FAILS),
        (math.nan, math.nan, FAILS),
    ],
)
def test_an_advantage_is_judged_by_size_and_noise(tnv, error, expected):
    assert verdicts.advantage("", row("A", tnv, error), row("B", 1), "tnv", 10).verdict == expected


def test_a_stuck_sampler_never_wins():
    found = verdicts.advantage("", row("A", 10), row("B", 1, status="stuck"), "tnv", 10)
    assert (found.verdict, found.remark) == (FAILS, "B was stuck.")


def test_remarks_give_the_lower_bound_and_the_rank_based_ratio_only_where_they_matter():
    assert verdicts.advantage("", row("A", 10, 0.5), row("B", 1), "tnv", 10).remark == ""
    worse = row("A", 10, 0.5, rank=80, status="not converged")
    remark = verdicts.advantage("", worse, row("B", 1), "tnv", 10).remark
    assert remark == "By bulk ESS the ratio is 80.0. The IACT is a lower bound for A."


@pytest.mark.parametrize(
    ("times", "error", "expected"),
    [
        ([9, 5, 3, 5, 9], 0.1, HOLDS),
        ([9, 3, 6, 8, 9], 0.1, DIRECTION),
        ([9, 3, 6, 8, 9], 1.5, HOLDS),
        ([9, 8, 6, 4, 2], 0.1, FAILS),
    ],
)
def test_an_optimum_is_judged_by_the_cost_at_the_claimed_point(times, error, expected):
    sweep = pd.DataFrame({"variance": [0.5, 1, 2.2, 4, 8], "ct": times, "ct_se": error, "rank_ct": times})
    assert verdicts.optimum("", sweep.assign(status="converged"), 2.3).verdict == expected


def test_a_capped_iact_does_not_make_an_optimum_hold():
    sweep = pd.DataFrame({"variance": [0.5, 1, 2.2, 4], "ct": [12, 10, 9, 8], "rank_ct": [12, 10, 20, 40]})
    sweep = sweep.assign(ct_se=0.1, status=["converged"] * 2 + ["not converged"] * 2)
    assert verdicts.optimum("", sweep, 2.3).verdict == DIRECTION


def test_values_and_exponents():
    assert verdicts.agreement("", Estimate(35, 0), 40).verdict == HOLDS
    assert verdicts.agreement("", Estimate(10, 0.1), 40).verdict == FAILS
    assert verdicts.exponent("", 1.45, 0.01, 1.5, True).verdict == HOLDS
    assert verdicts.exponent("", 1.3, 0.01, 7 / 6, True).verdict == DIRECTION
    assert verdicts.exponent("", 1.6, 0.01, 7 / 6, False).verdict == FAILS


def test_the_fitted_exponent_is_that_of_ordinary_regression():
    from scipy.stats import linregress

    sizes = pd.Series([25, 100, 400, 1600, 6400])
    values = sizes**1.5 * [1.1, 0.8, 1.0, 1.3, 0.9]
    fit = linregress(np.log(sizes), np.log(values))
    assert power_law(sizes, values) == pytest.approx((fit.slope, fit.stderr))
