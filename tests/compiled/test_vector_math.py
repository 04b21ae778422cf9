import numba
import numpy as np
import pytest
from scipy.special import logsumexp, ndtri

from bpm_cli.compiled import vector_math
from bpm_cli.compiled.averages import log_mean_weights

RANDOM = np.random.default_rng(0)
EDGES = [0.0, np.inf, -np.inf, np.nan]


def apply(function, values):
    @numba.njit(error_model="numpy")
    def loop(values):
        out = np.empty_like(values)
        for index in range(len(values)):
            out[index] = function(values[index])
        return out

    return loop(np.array(values))


@pytest.mark.parametrize(
    ("name", "twin", "values"),
    [
        ("exp", np.exp, [*RANDOM.uniform(-700, 700, 5000), *EDGES, -1e4, 1e4, 1e300]),
        ("log", np.log, [*np.exp(RANDOM.uniform(-740, 700, 5000)), *RANDOM.uniform(0.5, 2, 999), *EDGES, -1.0]),
        ("softplus", lambda x: np.logaddexp(0, x), [*RANDOM.normal(0, 30, 5000), *EDGES]),
        ("normal_quantile", ndtri, [*RANDOM.random(5000) ** 9, *RANDOM.random(999), 2.0**-53, 1 - 2.0**-53]),
    ],
)
def test_functions_agree_with_libm_at_the_edges_too(name, twin, values):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(apply(getattr(vector_math, name), values), twin(np.array(values)), rtol=4e-15)


def test_log_mean_weights_takes_ragged_units_and_zero_weights():
    pieces = [RANDOM.normal(-5000, 9, 40), np.array([3.0]), np.array([-np.inf, 1.0]), np.full(3, -np.inf)]
    offsets = np.cumsum([0, *map(len, pieces)])
    expected = [logsumexp(piece) - np.log(len(piece)) for piece in pieces]
    np.testing.assert_allclose(log_mean_weights(np.concatenate(pieces), offsets), expected, rtol=1e-14)


def test_log_mean_weights_does_not_hide_a_nan():
    assert np.isnan(log_mean_weights(np.array([0.0, np.nan, 1.0]), np.array([0, 3]))[0])
