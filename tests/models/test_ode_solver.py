"""The ODE solver against closed forms and SciPy's solvers."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from bpm_cli.compiled.lanes import aligned_zeros
from bpm_cli.expressions.program import Assembler
from bpm_cli.models.dynamics.ode import build_ode, scratch_for, solve
from bpm_cli.models.registry import model_spec


def solved(drifts, starts, length, together=False):
    """From a column of starts for each of eight lanes: the ends, the equations, and the steps taken."""
    states = {name: {"drift": drift} for name, drift in drifts.items()}
    keys = {"kind": "dynamics", "states": states, "observe": {"y": "normal(0, 1)"}}
    system = model_spec(keys, "test").system([], [])
    assembler = Assembler(system.graph, system.states, [])
    ode = build_ode(assembler, system, system.derivatives, together)
    registers, scratch = aligned_zeros(len(assembler.numbers()), 8), scratch_for(ode)
    registers[:] = assembler.numbers()[:, np.newaxis]
    registers[: len(drifts)] = np.reshape(starts, (len(drifts), -1))
    inputs = np.array(system.graph.evaluate(assembler.inputs, {("time", "t"): 0.0}), float)
    solve(ode, registers, inputs, float(length), scratch)
    return registers[: len(drifts)], ode, int(scratch.spent[0])


def by_scipy(slopes, start, length, method):
    return solve_ivp(slopes, (0, length), start, method, rtol=1e-10, atol=1e-18).y[:, -1]


@pytest.mark.parametrize("together", [False, True])
def test_an_oscillator_agrees_with_scipy_in_every_lane(together):
    starts = np.array([np.linspace(5, 60, 8), np.linspace(4, 30, 8)])
    ends, ode, _ = solved({"H": "(0.55 - 0.028 * L) * H", "L": "(0.024 * H - 0.8) * L"}, starts, 20, together)

    def slopes(t, x):
        return [(0.55 - 0.028 * x[1]) * x[0], (0.024 * x[0] - 0.8) * x[1]]

    assert not ode.is_linear
    assert ends == pytest.approx(np.array([by_scipy(slopes, start, 20, "DOP853") for start in starts.T]).T, rel=3e-6)


def test_robertsons_stiff_reactions_take_few_steps():
    drifts = {"a": "1e4 * b * c0 - 0.04 * a", "b": "0.04 * a - 1e4 * b * c0 - 3e7 * b^2", "c0": "3e7 * b^2"}
    ends, _, spent = solved(drifts, [1, 0, 0], 1e5)

    def slopes(t, x):
        return [1e4 * x[1] * x[2] - 0.04 * x[0], 0.04 * x[0] - 1e4 * x[1] * x[2] - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2]

    assert ends[:, 0] == pytest.approx(by_scipy(slopes, [1, 0, 0], 1e5, "LSODA"), rel=1e-6, abs=0)
    assert spent < 2000  # Explicit steps would number 10^8.


@pytest.mark.parametrize("absorption", [0.3, 2.0, 1e6, 1e12])
def test_a_linear_system_is_exact_even_with_equal_or_remote_rates(absorption):
    drifts = {"gut": f"-{absorption} * gut", "blood": f"{absorption} * gut - 0.3 * blood + 2"}
    ends, ode, spent = solved(drifts, [100, 1], 7)
    decay = np.exp(-2.1)
    absorbed = 30 * 7 * decay
    if absorption != 0.3:
        absorbed = 100 * absorption / (absorption - 0.3) * (decay - np.exp(-7 * absorption))
    assert ode.is_linear
    assert (spent == 0) == (absorption < 1e8)
    assert ends[1] == pytest.approx(decay + absorbed + 2 / 0.3 * (1 - decay), rel=1e-6 if spent else 1e-8)


def test_a_matrix_exponential_agrees_with_scipy():
    matrix = np.random.default_rng(1).normal(size=(4, 4))
    drifts = {f"x{i}": " + ".join(f"{value} * x{j}" for j, value in enumerate(row)) for i, row in enumerate(matrix)}
    assert solved(drifts, [1, 2, 3, 4], 3)[0][:, 0] == pytest.approx(expm(3 * matrix) @ [1, 2, 3, 4], rel=1e-11)


@pytest.mark.parametrize(
    ("drift", "end"),
    [("2 - 0.5 * x", 4 * -np.expm1(-1.5)), ("2", 6), ("t", 4.5), ("cos(t)", np.sin(3)), ("t > 1.3", 1.7)],
)
def test_one_state_may_read_the_time(drift, end):
    assert solved({"x": drift}, [0], 3)[0] == pytest.approx(end, rel=1e-6)


@pytest.mark.parametrize("together", [False, True])
def test_a_lane_that_explodes_is_nan_and_spares_the_others(together):
    starts = np.array([0.1, 0.2, 5, 0.3, np.nan, 0.4, -1, 0])
    ends = solved({"x": "x^2"}, starts, 2, together)[0][0]
    assert ends == pytest.approx(np.where(starts < 0.5, starts / (1 - 2 * starts), np.nan), rel=2e-6, nan_ok=True)


def test_a_solve_that_needs_too_many_steps_fails():
    ends, ode, spent = solved({"x": "1e7 * v", "v": "-1e7 * x * (1 + x^2)"}, [1, 0], 10)
    assert np.isnan(ends).all()
    assert spent <= ode.most_steps + ode.implicit_cost
