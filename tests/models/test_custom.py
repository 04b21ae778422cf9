"""What users meet when they bring a model: its arguments, data, file, failures and travels."""

import pickle
import subprocess
import sys
import textwrap

import numba
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.special import logsumexp

import bpm_cli
from bpm_cli import CustomModel, InputError, RunError, SimulatorModel, StateSpaceModel
from bpm_cli.models.base import Request
from bpm_cli.models.custom.data import as_data
from bpm_cli.randomness.source import Source
from bpm_cli.workflow.prepare import prepare
from tests.support import standard_errors_from

FRAME = pd.DataFrame({"y": [0.3, -1.2, 2.1, 0.8, 1.4]})
PRIOR = {"mu": "normal(0, 1)"}
QUICK = {
    "methods": [{"numbers": "mc", "N": 4, "G": 5}],
    "mcmc": {"iterations": 400, "burn_in": 100, "chains": 2, "proposal": "random_walk"},
}
SOURCE = """
import numpy as np
from bpm_cli import CustomModel

def log_weights(theta, u, data):
    return -0.5 * (data.y[:, None] - theta[0] - u) ** 2

model = CustomModel(parameters={"mu": "normal(0, 1)"}, log_estimate=log_weights)
"""


def log_weights(theta, u, data):
    return -0.5 * (data.y[:, None] - theta[0] - u) ** 2


def general(function=log_weights, **arguments):
    return CustomModel(**{"parameters": PRIOR, "log_estimate": function, **arguments})


def abc(**arguments):
    usual = {"simulator": lambda theta, u, data: theta[0] + u, "summaries": np.mean, "observed": "y"}
    return SimulatorModel(**{"parameters": PRIOR, **usual, **arguments})


def hidden(**arguments):
    usual = {
        "initial": lambda theta, u, data: theta[0] + u,
        "transition": lambda theta, x, u, t, data: x + u,
        "observation": lambda theta, x, t, data: -0.5 * (data.y[t] - x) ** 2,
    }
    return StateSpaceModel(**{"parameters": PRIOR, **usual, **arguments})


def estimate(model, mu=0.5, samples=4):
    layout = model.layout(Request(samples))
    return model.estimator(layout)(np.array([mu]), Source(layout).draw(np.random.default_rng(0)))


def from_file(folder, source=SOURCE, **section):
    (folder / "mine.py").write_text(textwrap.dedent(source))
    config = folder / "mine.yaml"
    config.write_text(yaml.safe_dump({"model": {"kind": "custom", "file": "mine.py", **section}}))
    return config


def test_the_three_forms_agree():
    def terms(theta, u, data):
        return logsumexp(log_weights(theta, u, data), axis=1) - np.log(u.shape[1])

    forms = [log_weights, terms, lambda theta, u, data: terms(theta, u, data).sum()]
    models = [prepare(general(form), FRAME).model for form in forms]
    assert [estimate(model) for model in models] == pytest.approx([estimate(models[0])] * 3)
    assert [bool(model.separable) for model in models] == [True, True, False]
    assert [model.layout(Request(2)).averaging for model in models] == ["within_units", "none", "none"]


def test_u_has_the_declared_shape_and_each_unit_its_own_numbers():
    seen = []
    definition = general(lambda theta, u, data: seen.append((u, data)) or 0.0, units=4, dimension=2, uniform=True)
    model = prepare(definition).model
    layout = model.layout(Request(3))
    u = Source(layout).draw(np.random.default_rng(0))
    model.estimator(layout)(np.zeros(1), u)
    shaped, data = seen[-1]
    assert shaped.shape == (2, 4, 3) and data is None and 0 < shaped.min() < shaped.max() < 1
    assert np.array_equal(shaped[:, 2], u[:, layout.offsets[2] : layout.offsets[3]])
    assert u.flags.writeable


def test_data_are_read_only_columns_that_numba_accepts():
    frame = pd.DataFrame({"unit price": [1.5, None], "class": ["a", None], "2020": [1, 2]})
    prepared = prepare(general(lambda theta, u, data: 0.0), frame)
    data = prepared.model.data
    assert data._fields == ("unit_price", "class_", "x2020")
    assert data.class_.tolist() == ["a", ""] and data.x2020.dtype == np.int64
    assert not any(column.flags.writeable for column in data)
    assert numba.typeof(pickle.loads(pickle.dumps(prepared.model)).data) == numba.typeof(data)
    assert any("'unit price' is missing in 1 of 2 rows" in note for note in prepared.notes)
    with pytest.raises(InputError, match=r"would both be data\.a_b"):
        as_data({"a b": 1, "a-b": 2})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: general(parameters=["mu"]), "parameters must be a dict"),
        (lambda: general(parameters={"mu": "nromal(0, 1)"}), "parameter 'mu'.*Did you mean 'normal'"),
        (lambda: general(parameters={"mu": {"prior": "flat", "lo": 0}}), "Did you mean 'low'"),
        (lambda: general(parameters={"mu": {"prior": "flat", "low": 1, "high": 0}}), "low below high"),
        (lambda: general(parameters={"mu": {"prior": "half_normal(1)", "start": -1}}), "rule out"),
        (lambda: general(lambda theta, u: 0.0), r"must take \(theta, u, data\), but it takes \(theta, u\)"),
        (lambda: general(units=0), "units must be a whole number"),
        (lambda: general(units=lambda data: 2.5), "units must return a whole number"),
        (lambda: general(dimension=1.5), "dimension must be"),
        (lambda: general(uniform="yes"), "True or False"),
        (lambda: general(averaging="rows"), "within_units"),
        (lambda: general(averaging="across_units"), "returned whole"),
        (lambda: general(prepare=lambda frame: frame["z"]), "(?s)prepare raised.*KeyError"),
        (lambda: general(prepare=lambda frame: None), "prepare returned None"),
        (lambda: general(lambda theta, u, data: u.T), r"returned shape \(3, 5\)"),
        (lambda: general(lambda theta, u, data: u.sum(axis=0)), r"returned shape \(3,\)"),
        (lambda: general(lambda theta, u, data: None), "must return real numbers"),
        (lambda: abc(epsilon=0), "epsilon must be a positive"),
        (lambda: abc(scales=2), "scales must be a list"),
        (lambda: abc(scales=[1, 2]), "scales has 2 values"),
        (lambda: abc(observed="Y"), "Did you mean 'y'"),
        (lambda: abc(summaries=lambda values: [values.mean(), 1.0]), "Summary 2 was the same"),
        (lambda: abc(summaries=np.sort, units=3), r"returned shape \(3,\) for simulated"),
        (lambda: hidden(initial=lambda theta, u, data: u.T, dimension=2), r"initial returned shape \(7, 2\)"),
        (lambda: hidden(transition=lambda theta, x, u, t, data: x[:1]), "t = 1, transition returned shape"),
        (lambda: hidden(observation=lambda theta, x, t, data: 0.0), r"observation returned shape \(\)"),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        bpm_cli.check(make(), FRAME)


@pytest.mark.parametrize(
    ("source", "section", "message"),
    [
        ("x = 1\ny = x / 0", {}, r'(?s)mine.py", line 2.*y = x / 0.*ZeroDivisionError'),
        ("def f(:", {}, r'(?s)mine.py", line 1.*SyntaxError'),
        ("import sys; sys.exit(3)", {}, "SystemExit"),
        ("x = 1", {}, "defines no model"),
        (SOURCE, {"name": "modle"}, "Did you mean 'model'"),
        (SOURCE, {"name": "log_weights"}, "is a function"),
        (SOURCE, {"file": "absent.py"}, "cannot read"),
        (SOURCE, {"file": None}, "model.file is required"),
        (SOURCE + SOURCE.replace("model =", "other ="), {}, "several: model, other"),
    ],
)
def test_bad_files_are_refused(tmp_path, source, section, message):
    with pytest.raises(InputError, match=message) as caught:
        prepare(from_file(tmp_path, source, **section), FRAME)
    assert "bpm_cli/models" not in str(caught.value)


def doubles_u(theta, u, data):
    u *= 2
    return u[0, 0]


def overruns(theta, u, data):
    return data.y[len(u)]


def fails_above_one(theta, u, data):
    if theta[0] > 1:
        raise ValueError("too high")
    return u[0, 0]


@pytest.mark.parametrize("wrap", [lambda function: function, numba.njit], ids=["plain", "numba"])
def test_failures_show_the_users_own_line(wrap):
    with pytest.raises(InputError, match=r"(?s)mu = 0.0.*u \*= 2.*work on a copy"):
        bpm_cli.check(general(wrap(doubles_u)), FRAME)
    with pytest.raises(RunError, match=r"(?s)mu = 0.0.*data.y\[len\(u\)\].*IndexError"):
        bpm_cli.check(general(wrap(overruns)), FRAME)
    model = prepare(general(wrap(fails_above_one)), FRAME).model
    with pytest.raises(RunError, match=r"(?s)test_custom.py.*in fails_above_one.*too high") as caught:
        estimate(model, 2.0)
    assert "bpm_cli/models" not in str(caught.value)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_nan_is_traced_to_its_function_and_line():
    models = {
        "log_estimate": general(lambda theta, u, data: u + np.sqrt(5 - theta[0])),
        "simulator": abc(simulator=lambda theta, u, data: u + np.sqrt(5 - theta[0]), scales=[1]),
        "t = 1, transition": hidden(transition=lambda theta, x, u, t, data: u + np.sqrt(5 - theta[0])),
    }
    for role, definition in models.items():
        with pytest.raises(RunError, match=rf"(?s){role} returned NaN.*np.sqrt\(5 - theta"):
            estimate(prepare(definition, FRAME).model, 6.0)


def test_compiled_filter_reports_as_the_plain_one_does():
    def transition(theta, x, u, t, data):
        if theta[0] == 1:
            raise ValueError("mu is one")
        return u[:1] if theta[0] == 2 else u

    def observation(theta, x, t, data):
        x[0] = np.nan if theta[0] == 3 else 0.0
        return x

    compiled = {"initial": lambda theta, u, data: u, "transition": transition, "observation": observation}
    model = prepare(hidden(**{role: numba.njit(f) for role, f in compiled.items()}), FRAME).model
    assert model.process.is_compiled and np.isfinite(estimate(model))
    for mu, message in ((1, "(?s)in transition.*mu is one"), (2, "returned shape"), (3, "observation returned NaN")):
        with pytest.raises(RunError, match=message):
            estimate(model, float(mu))


@pytest.mark.parametrize("failure", ["raise", "nan"])
def test_a_failure_while_sampling_keeps_the_draws(tmp_path, failure):
    calls = {"made": 0, "limit": np.inf}

    def fragile(theta, u, data):
        calls["made"] += 1
        if calls["made"] > calls["limit"]:
            return u * np.nan if failure == "nan" else {}["gone"]
        return log_weights(theta, u, data)

    def run(**options):
        calls["made"] = 0
        return bpm_cli.run({"model": general(fragile), **QUICK}, FRAME, jobs=1, quiet=True, **options)

    whole = run().draws()
    needed = calls["made"]
    calls["limit"] = needed - 100
    detail = "returned NaN" if failure == "nan" else "in fragile.*KeyError: 'gone'"
    with pytest.raises(RunError, match=rf"(?s)chain 2, iteration 301.*mu = -?\d.*{detail}"):
        run(out=tmp_path / "out")
    calls["limit"] = np.inf
    assert run(out=tmp_path / "out", resume=True).draws().equals(whole)
    assert calls["made"] < needed - 600


def test_minus_infinity_is_a_rejection():
    def positive(theta, u, data):
        return -np.inf if theta[0] <= 0 else 0.3 * u - 0.045

    config = {"model": general(positive, units=5), **QUICK}
    draws = bpm_cli.run(config, overrides={"mcmc.iterations": 6000}, jobs=1, quiet=True).draws()["mu"]
    assert draws.min() > 0
    assert standard_errors_from(draws.to_numpy(), np.sqrt(2 / np.pi)) < 4


def test_simulated_data():
    def simulate(theta, size, generator):
        return {"y": np.full(size, theta[0])}

    section = {"simulate": {"size": 300, "parameters": {"mu": 7.5}}}
    prepared = prepare({"model": general(simulate=simulate), "data": section})
    assert prepared.truth == {"mu": 7.5} and prepared.model.data.y.tolist() == [7.5] * 300
    assert prepare({"model": abc(scales=[1]), "data": section}).model.data.y.mean() == pytest.approx(7.5, abs=0.25)
    for definition, message in ((general(), "cannot simulate"), (general(simulate=lambda *_: [1]), "data frame")):
        with pytest.raises(InputError, match=message):
            prepare({"model": definition, "data": section})


def test_the_config_of_a_model_in_memory_says_so(tmp_path):
    first = bpm_cli.run({"model": general(), **QUICK}, FRAME, out=tmp_path, jobs=1, quiet=True)
    with pytest.raises(InputError, match="lived in memory"):
        bpm_cli.run(tmp_path / "config.yaml", FRAME)
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    assert bpm_cli.run({**config, "model": general()}, FRAME, jobs=1, quiet=True).draws().equals(first.draws())
    changed = general(lambda theta, u, data: -((data.y[:, None] - theta[0] - u) ** 2))
    with pytest.raises(InputError, match="model"):
        bpm_cli.run({"model": changed, **QUICK}, FRAME, out=tmp_path, resume=True, quiet=True)


def test_a_file_and_its_neighbours_travel_by_value(tmp_path):
    parcels, expected = [], []
    for shift in (1, 2):  # Two folders whose modules have the same names.
        folder = tmp_path / f"copy{shift}"
        folder.mkdir()
        (folder / "neighbour.py").write_text(f"def shift():\n    return {shift}\n")
        source = "import neighbour\n" + SOURCE.replace("- u)", "- u - neighbour.shift())")
        model = prepare(from_file(folder, source), FRAME).model
        parcels.append(pickle.dumps(model))
        expected.append(estimate(model))
        for file in folder.glob("*.py"):
            file.unlink()
    del sys.modules["neighbour"], sys.modules["mine"]
    assert [estimate(pickle.loads(parcel)) for parcel in parcels] == expected
    assert expected[0] != expected[1]


def test_a_scripts_numba_model_gives_the_same_draws_with_two_jobs(tmp_path):
    script = f"""
        import numba, pandas as pd, bpm_cli

        @numba.njit
        def log_estimate(theta, u, data):
            return -0.5 * (data.y[0] - theta[0] - u[0, 0]) ** 2

        model = bpm_cli.CustomModel(parameters={PRIOR}, log_estimate=log_estimate)
        config, frame = {{"model": model, **{QUICK}}}, pd.DataFrame({FRAME.to_dict("list")})
        one, two = (bpm_cli.run(config, frame, jobs=jobs, quiet=True).draws() for jobs in (1, 2))
        print(one.equals(two), float(two["mu"].std()) > 0.1)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["True", "True"], done.stderr


def test_numba_cannot_write_to_u_on_a_branch_not_yet_taken():
    @numba.njit
    def sometimes_doubles_u(theta, u, data):
        if theta[0] > 1:
            u *= 2
        return u[0, 0]

    with pytest.raises(RunError, match=r"(?s)test_custom.py, line.*did not compile.*read-only"):
        prepare(general(sometimes_doubles_u))
