"""The joint integrator's surrogate, in which every level is independent given a frozen message."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bpm_cli
from bpm_cli.workflow.prepare import prepare

FORMULA = "y ~ x + z + (1 + x + z | person) + (1 | item)"
CENTRE = np.array([1.0, 0.7, 0.5, 0.3, 0.0, -0.2, 0.8, 1.0])


@pytest.fixture(scope="module")
def trials():
    generator = np.random.default_rng(0)
    person, item = np.divmod(np.arange(1200), 40)
    x, z = generator.normal(size=(2, 1200))
    effects = generator.normal(size=(3, 30))[:, person]
    predictor = effects[0] + 0.7 * effects[1] * x + 0.5 * effects[2] * z + generator.normal(0, 0.8, 40)[item]
    frame = pd.DataFrame({"x": x, "z": z, "person": person, "item": item})
    responses = {
        "gaussian": predictor + generator.normal(size=1200),
        "bernoulli": 1 * (generator.random(1200) < expit(predictor)),
    }
    return {name: frame.assign(y=y) for name, y in responses.items()}


def config(family, formula=FORMULA):
    return {"model": {"kind": "panel", "formula": formula, "family": family}}


def centred(trials, family):
    model = prepare(config(family), trials[family]).model
    centre = CENTRE[: len(model.space)]
    return model.centred_at(centre), centre


def test_it_equals_its_numpy_twin(trials):
    model, centre = centred(trials, "gaussian")
    levels, theta = model.surrogate().log_likelihood, centre * np.linspace(0.6, 1.1, len(centre))
    _, precision, log_scale = levels.problem.effects_prior(theta)
    change = np.log(theta[-1] / centre[-1])
    twin = levels.height + log_scale + change * levels.slopes[0] + change**2 * levels.curvatures[0, 0] / 2
    values, first = levels.messages[0] + change * levels.messages[1], 0
    for effects, count in levels.shapes:
        own, values = np.split(values, [(effects + 1) * effects * count])
        own = own.reshape(effects + 1, effects, count).transpose(2, 0, 1)
        matrices = own[:, :-1] + precision[first : first + effects, first : first + effects]
        twin += (own[:, -1:] @ np.linalg.inv(matrices) @ own[:, -1:].mT).sum() / 2
        twin -= np.linalg.slogdet(matrices)[1].sum() / 2
        first += effects
    assert levels(theta) == pytest.approx(twin, abs=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_it_follows_the_likelihood_across_the_posterior(trials, family):
    model, centre = centred(trials, family)
    spreads = np.array([0.13, 0.1, 0.08, 0.2, 0.2, 0.2, 0.1, 0.02])[: len(centre)]
    thetas = centre + spreads * np.random.default_rng(1).uniform(-1.7, 1.7, (30, len(centre)))
    true = np.array([model.integrator.approximation().log_likelihood(theta) for theta in thetas])
    cheap = np.array([model.surrogate().log_likelihood(theta) for theta in thetas])
    assert (true - cheap).std() < 0.15 < 1 < true.std()


def test_trajectories_on_it_give_the_posterior_of_plain_steps(trials):
    configs = [config("gaussian") | {"mcmc": {"proposal": name, "target_ess": 400}} for name in ("surrogate", "mixed")]
    summaries = [bpm_cli.run(each, trials["gaussian"], jobs=1, quiet=True).summary for each in configs]
    ours, theirs = summaries
    errors = np.hypot(*(each["sd"] / np.sqrt(each["ess_bulk"]) for each in summaries))
    assert (abs(ours["mean"] - theirs["mean"]) < 4 * errors).all()
    # Without its Hastings term a trajectory would sample the square of the posterior, whose sds are 0.71 of these.
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


def test_a_model_with_few_covariance_parameters_has_none(trials):
    model = prepare(config("gaussian", "y ~ x + (1 | person) + (1 | item)"), trials["gaussian"]).model
    assert model.centred_at(model.space.start()).surrogate() is None
