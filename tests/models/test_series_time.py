"""Every series model reads shuffled rows with gaps as it reads the same series written out in full."""

import numpy as np
import pandas as pd
import pytest

from bpm_cli import InputError, StateSpaceModel
from bpm_cli.models.base import Request
from bpm_cli.randomness.source import Source
from bpm_cli.workflow.prepare import prepare

GENERATOR = np.random.default_rng(1)
ABSENT = np.isin(np.arange(40), [3, 10, 11, 12, 30])
FULL = pd.DataFrame({"y": np.where(ABSENT, np.nan, GENERATOR.poisson(5, 40))})
DATED = FULL.assign(date=pd.date_range("2021-01-04", periods=40, freq="W-MON"))
UNTIDY = DATED.dropna().sample(frac=1, random_state=2)


def walk(**arguments):
    return StateSpaceModel(
        parameters={"sigma": "half_normal(1)"},
        initial=lambda theta, u, data: 5 + u,
        transition=lambda theta, x, u, t, data: x + theta[0] * u,
        observation=lambda theta, x, t, data: -0.5 * np.nan_to_num(data.y[t] - x) ** 2,
        **arguments,
    )


MODELS = {
    "state_space": {"kind": "state_space", "family": "poisson"},
    "diffusion": {"kind": "diffusion", "process": "ou", "M": 4},
    "ar1_t": {"kind": "subsampling"},
    "custom": walk(),
}


def estimate(section, frame):
    model = prepare({"model": section}, frame).model
    layout = model.layout(Request(50))
    return model.estimator(layout)(model.space.start(), Source(layout).draw(np.random.default_rng(3)))


@pytest.mark.parametrize("kind", MODELS)
def test_rows_are_ordered_gaps_are_steps_and_repeats_are_refused(kind):
    assert estimate(MODELS[kind], UNTIDY) == estimate(MODELS[kind], FULL) != estimate(MODELS[kind], FULL.dropna())
    with pytest.raises(InputError, match=r"2021-01-04.* repeats"):
        estimate(MODELS[kind], pd.concat([DATED, DATED]))


@pytest.mark.parametrize("kind", ["state_space", "diffusion", "ar1_t"])
def test_the_recorded_config_names_the_time_and_reads_the_same(kind):
    recorded = prepare({"model": MODELS[kind]}, UNTIDY).experiment.model
    assert recorded["time"] == "date" and estimate(recorded, UNTIDY) == estimate(MODELS[kind], FULL)
    assert estimate(recorded | {"time": False}, DATED.dropna()) == estimate(MODELS[kind], FULL.dropna())


def test_a_users_model_that_prepares_its_own_data_is_told_of_the_time():
    assert "time='date'" in prepare(walk(prepare=lambda frame: frame), UNTIDY).notes[0]
    model = prepare(walk(prepare=lambda frame: frame, time="date"), UNTIDY).model
    assert (model.data.date == DATED.date).all() and (model.process.in_file != ABSENT).all()
