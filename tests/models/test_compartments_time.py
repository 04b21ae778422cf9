"""What the step does to the answer, and what a compartment model says about its times."""

import re

import numpy as np
import pandas as pd
import pytest

import bpm_cli
from bpm_cli.errors import InputError
from bpm_cli.models.dynamics.step_size import step_warnings
from bpm_cli.workflow.prepare import prepare
from tests.models.outbreaks import outbreak, sir
from tests.models.test_compartments import DECAY, ROWS

QUICK = {"mcmc": {"target_ess": 400, "chains": 2}}


def test_the_warning_on_the_step_foretells_the_fit_with_shorter_steps():
    rows = outbreak(sir(20_000, 50, step=0.05), [0.7, 0.3], seed=1, rows=12)
    long, short = (bpm_cli.run(sir(20_000, 50, step=step) | QUICK, rows, jobs=1, quiet=True) for step in (0.5, 1 / 16))
    (warning,) = (each for each in long.warnings if "model.step" in each)
    assert not any("model.step" in each for each in short.warnings)
    found = re.search(r"about ([\d.]+) posterior sds: (\w+) .* near ([\d.]+)", warning)
    shift, name, limit = float(found[1]), found[2], float(found[3])
    before, after = (fit.summary.set_index("parameter").loc[name] for fit in (long, short))
    # The shorter step has an eighth of the effect left.
    assert limit == pytest.approx(before["mean"] + (after["mean"] - before["mean"]) * 8 / 7, abs=0.4 * before["sd"])
    assert shift == pytest.approx(abs(limit - before["mean"]) / before["sd"], rel=0.1)


def test_a_step_that_is_exact_however_long_gets_no_warning():
    model = prepare(DECAY, ROWS.assign(seen=[30, 12, 4, 2]), {"model.step": 1}).model
    assert not step_warnings(model, np.random.default_rng(1).lognormal(0, 0.15, (500, 1)))


def test_the_default_step_is_shorter_where_the_data_are_sharper():
    def step(heads, seeds):
        rows = outbreak(sir(heads, seeds), [0.7, 0.3], seed=1, rows=20)
        return prepare(sir(heads, seeds, step=None), rows).experiment.model["step"]

    assert step(300, 5) == 0.2
    assert step(1_000_000, 500) <= 0.05


def test_simulated_data_are_fitted_with_the_step_that_made_them():
    simulate = {"T": 20, "every": 2, "parameters": {"beta": 0.7, "rho": 0.3}}
    prepared = prepare(sir(1_000_000, 500, step=None) | {"data": {"simulate": simulate}})
    assert prepared.experiment.model["step"] == 0.2


WEEKS = pd.DataFrame({"day": [7, 14, 21, 28, 35], "cases": [5, 20, 50, 40, 9]})
DATES = WEEKS.assign(day=pd.date_range("2024-01-08", periods=5, freq="7D"))


@pytest.mark.parametrize(
    ("rows", "keys", "note"),
    [
        (WEEKS.drop(index=2), {}, r"row 3 is taken to cover the gap of 14 units of time .* usual gap is 7"),
        (WEEKS, {"start": -70}, r"first count of 'cases', .* covers the 77 units of time since model.start"),
        (WEEKS.assign(cases=[None, 25, None, 90, 9]), {}, r"row 2 .* only the time since the previous row.*2 such"),
        (WEEKS.assign(day=[51, 52, 1, 2, 3]), {}, "times start again at .*row 3"),
        (DATES, {"start": None}, "7 days apart, so rates are per day"),
    ],
)
def test_an_unusual_span_or_unit_is_named(rows, keys, note):
    assert any(re.search(note, each) for each in prepare(sir(1000, 5, **keys), rows).notes)


def test_usual_spans_and_levels_at_any_times_need_no_note():
    assert not prepare(sir(1000, 5), WEEKS).model.data.time_notes
    levels = sir(1000, 5, start=-70, observe={"cases": "poisson(rho * I)"})
    assert not prepare(levels, WEEKS.drop(index=2)).model.data.time_notes


def test_a_column_in_an_expression_may_have_any_letter_case_unless_it_is_like_a_compartment():
    rows = WEEKS.assign(Tested_Share=0.5, s=1)
    model = prepare(sir(1000, 5, observe={"Cases": "poisson(rho * tested_share * infection)"}), rows).model
    assert set(model.data.series.columns) == {"Tested_Share", "Cases"}
    with pytest.raises(InputError, match="unknown symbol 'i'"):
        prepare(sir(1000, 5, observe={"cases": "poisson(rho * i)"}), rows)
    with pytest.raises(InputError, match="by itself"):
        prepare(sir(1000, 5, observe={"Cases": "poisson(rho * CASES)"}), rows)
