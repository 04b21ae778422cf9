"""The audit must catch each usual mistake, and must not accuse an estimator that is merely noisy."""

import numpy as np
import pytest

from bpm_cli import CustomModel, InputError, RunError, StateSpaceModel, check, run
from bpm_cli.models.base import Estimator
from bpm_cli.models.custom.audit import audit, quick_audit
from bpm_cli.workflow.prepare import prepare

Y = np.random.default_rng(0).normal(0.5, 1.4, (20, 1))
PRIOR = {"mu": "normal(0, 3)"}


def log_weights(theta, u):
    return -0.5 * (Y - theta[0] - u) ** 2


def weights(theta, u):
    return np.exp(log_weights(theta, u))


def build(function, **arguments):
    arguments = {"parameters": PRIOR, "units": len(Y), **arguments}
    return prepare(CustomModel(log_estimate=lambda theta, u, data: function(theta, u), **arguments)).model


def toy_with(function):
    """A model that has none of the guards that users' functions are called through."""

    class Bare(Estimator):
        def __call__(self, theta, u):
            return function(theta, u)

    model = prepare({"model": {"kind": "toy"}}).model
    model.estimator, model.separable = Bare, None
    return model


@pytest.mark.parametrize(
    ("function", "averaging", "finding"),
    [
        (log_weights, "none", "plain mean"),
        (lambda theta, u: np.log(weights(theta, u).mean(axis=1)).sum(), "within_units", "plain mean"),
        (lambda theta, u: np.log(weights(theta, u).prod(axis=0).mean()), "across_units", "plain mean"),
        (lambda theta, u: np.log(weights(theta, u).mean(axis=1)), "none", "no drift"),
        (lambda theta, u: np.log(weights(theta, u).mean(axis=1)).sum(), "none", "no drift"),
    ],
)
def test_sound_estimators_pass(function, averaging, finding):
    lines = audit(build(function, averaging=averaging), 1)
    assert len(lines) == 5 and all(line.startswith("Passed") for line in lines)
    assert finding in lines[-1]


def test_a_particle_filter_passes():
    definition = StateSpaceModel(
        parameters=PRIOR,
        initial=lambda theta, u, data: theta[0] + u,
        transition=lambda theta, x, u, t, data: x + u,
        observation=lambda theta, x, t, data: -0.5 * (Y[t] - x) ** 2,
        steps=4,
    )
    assert audit(prepare(definition).model, 1)[-1].startswith("Passed: no drift")


BIASED = {
    "mean of logs": lambda theta, u: log_weights(theta, u).mean(axis=1),
    "sum of weights": lambda theta, u: np.log(weights(theta, u).sum(axis=1)),
    "best weight": lambda theta, u: log_weights(theta, u).max(axis=1),
    "self-normalised": lambda theta, u: np.log((weights(theta, u) * np.exp(u)).sum(1) / np.exp(u).sum(1)),
    "harmonic mean": lambda theta, u: -np.log((1 / weights(theta, u)).mean(axis=1)),
}


@pytest.mark.parametrize("name", BIASED)
def test_biased_terms_are_caught(name):
    with pytest.raises(InputError, match="drifts with N"):
        audit(build(BIASED[name]), 1)


@pytest.mark.parametrize("name", ["mean of logs", "sum of weights", "best weight"])
def test_biased_totals_are_caught(name):
    with pytest.raises(InputError, match="drifts with N"):
        audit(build(lambda theta, u: BIASED[name](theta, u).sum()), 1)


HEAVY = {
    "log-normal": lambda u: np.exp(3 * u - 4.5),
    "infinite variance": lambda u: np.exp(0.45 * u**2),
    "rare and huge": lambda u: 1 + 1000.0 * (u > 3.1),
    "mostly zero": lambda u: 1.0 * (u > 2),
}


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("name", HEAVY)
def test_heavy_tails_are_not_called_bias(name, whole):
    def estimate(theta, u):
        terms = np.log(HEAVY[name](u).mean(axis=1))
        return terms.sum() if whole else terms

    for seed in range(2):
        assert audit(build(estimate, units=5), seed)[-1].startswith(("Passed", "Caution"))


def scales_u(theta, u):
    u *= 2
    return 0.0


@pytest.mark.parametrize("examine", [audit, quick_audit])
def test_impure_estimators_are_refused(examine):
    generator = np.random.default_rng(0)
    for model, message in [
        (build(lambda theta, u: log_weights(theta, generator.normal(size=u.shape))), "does not come from u"),
        (toy_with(scales_u), "changed u in place"),
        (toy_with(lambda theta, u: u[0]), "must return one number"),
    ]:
        with pytest.raises(InputError, match=message):
            examine(model, 1)


def test_nan_refuses_a_check_and_fails_a_run():
    model = toy_with(lambda theta, u: np.nan)
    with pytest.raises(RunError, match=r"nan at theta = 0\.0"):
        quick_audit(model, 1)
    with pytest.raises(InputError, match=r"(?s)mu = -.*returned NaN"):
        check(CustomModel(parameters=PRIOR, log_estimate=lambda theta, u, data: u - np.sqrt(theta[0] + 1e-3)))


def test_an_exception_refuses_a_check_and_fails_a_run():
    definition = CustomModel(parameters=PRIOR, log_estimate=lambda theta, u, data: {}["gone"])
    with pytest.raises(RunError, match="KeyError") as checked:
        check(definition)
    with pytest.raises(RunError, match="KeyError") as ran:
        run(definition, quiet=True)
    assert isinstance(checked.value, InputError)
    assert (checked.value.exit_status, ran.value.exit_status) == (2, 1)


def test_quick_audit_takes_a_handful_of_estimates():
    calls = []
    quick_audit(toy_with(lambda theta, u: calls.append(1) or u.sum()), 1)
    assert len(calls) <= 5


@pytest.mark.parametrize(
    ("function", "arguments", "caution"),
    [
        (lambda theta, u: -(theta[0] ** 2), {}, "use u"),
        (lambda theta, u: log_weights(theta, u[0]), {}, "also change other terms"),
        (lambda theta, u: -np.inf, {}, "zero wherever"),
        (
            lambda theta, u: np.log(weights(theta, u).mean(axis=1)).sum(),
            {"averaging": "across_units"},
            "Use numbers: mc",
        ),
    ],
)
def test_likely_slips_get_a_caution(function, arguments, caution):
    lines = audit(build(function, **arguments), 1)
    assert any(line.startswith("Caution") and caution in line for line in lines)
