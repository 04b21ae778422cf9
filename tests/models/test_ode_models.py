"""Dynamics without noise: likelihoods and predictions against SciPy, NONMEM's records, and what is refused."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.models.base import Request
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Question
from bpm_cli.workflow.prepare import prepare

RECORDS = """ID,TIME,AMT,RATE,II,ADDL,CMT,EVID,MDV,WT,DV
1,0,100,.,12,2,1,1,1,60,.
1,1,.,.,.,.,2,0,0,60,1.4
1,12,.,.,.,.,2,0,0,60,1.1
1,13,40,8,.,.,2,1,1,80,.
1,15,.,.,.,.,2,0,1,80,99
1,16,.,.,.,.,2,2,0,70,99
1,30,.,.,.,.,2,0,0,70,2.9
2,2,30,10,2,3,2,1,1,90,.
2,4.5,.,.,.,.,2,0,0,90,0.8
2,4.5,20,.,.,.,2,1,1,90,.
2,4.5,.,.,.,.,2,0,0,90,1.2
2,20,.,.,.,.,2,0,0,90,1.5
"""
DRUG = {
    "time": "TIME",
    "group": "ID",
    "start": 0,
    "states": {"gut": {"drift": "-ka * gut"}, "central": {"drift": "ka * gut - k * WT / 70 * central"}},
    "doses": {"amount": "AMT", "into": "gut"},
    "observe": {"DV": "normal(central / 40, 0.3)"},
}


def records(text=RECORDS):
    return pd.read_csv(io.StringIO(text), dtype=str)


def built(keys, frame, **priors):
    return prepare({"model": {"kind": "dynamics", **keys}, "priors": priors}, frame).model


def drug(frame=None, **keys):
    return built(DRUG | keys, records() if frame is None else frame, ka="log_normal(0, 1)", k="log_normal(-2, 1)")


def log_likelihood(model, *theta):
    return model.estimator(model.layout(Request(1)))(np.array(theta, float), np.zeros((1, 1)))


def posterior_at(*theta, latents=()):
    thetas = np.tile(np.array(theta, float), (30, 1))
    return Posterior(thetas, {}, thetas[: 30 * bool(len(latents))], np.tile(latents, (30 * bool(len(latents)), 1)))


def predicted(model, posterior, frame, **question):
    asked = Question(Table.from_frame(frame, "new"), **{"fitted": False} | question)
    return model.predict(posterior, asked, np.random.default_rng(1)).columns


def by_scipy(slopes, start, times, jumps=(), breaks=()):
    """The states at each time. A jump is (time, change), and follows what is seen at its time."""
    state, now, found = np.array(start, float), 0.0, {}
    for time in sorted({*times, *breaks, *(time for time, _ in jumps)}):
        if time > now:
            middle = (now + time) / 2
            state = solve_ivp(slopes, (now, time), state, "DOP853", args=(middle,), rtol=1e-11, atol=1e-12).y[:, -1]
        found[time], now = state, time
        state = state + sum(np.array(change) for at, change in jumps if at == time)
    return np.array([found[time] for time in times])


def drug_by_scipy(elimination, lag=0.0, fraction=1.0, later=()):
    """The central amounts in the five observed rows, and then in the first subject at later times."""

    def first(t, x, middle):
        weight = 60 if middle < 13 else 80 if middle < 16 else 70
        return [-1.1 * x[0], 1.1 * x[0] - elimination(x[1]) * weight / 70 + 8 * (13 < middle < 18)]

    def second(t, x, middle):
        return [0, 10 * sum(start < middle < start + 3 for start in (2, 4, 6, 8)) - elimination(x[1]) * 90 / 70]

    doses = [(time + lag, [100 * fraction, 0]) for time in (0, 12, 24)]
    one = by_scipy(first, [0, 0], [1, 12, 30, *later], doses, [13, 16, 18])[:, 1]
    two = by_scipy(second, [0, 0], [4.5, 20], [(4.5, [0, 20])], range(2, 12))[:, 1]
    return np.array([*one[:3], two[0], two[0] + 20, two[1], *one[3:]])


def normal_density(amounts):
    return stats.norm.logpdf([1.4, 1.1, 2.9, 0.8, 1.2, 1.5], amounts / 40, 0.3).sum()


def test_boluses_infusions_further_doses_and_shared_times_mean_what_they_do_in_nonmem():
    assert log_likelihood(drug(), 1.1, 0.1) == pytest.approx(normal_density(drug_by_scipy(lambda x: 0.1 * x)), rel=1e-9)


@pytest.mark.parametrize("lag", [0.0, 0.4, 13.0])
def test_a_saturating_drug_with_a_lag_and_a_fraction(lag):
    states = DRUG["states"] | {"central": {"drift": "ka * gut - k * WT / 70 * central / (1 + central / 50)"}}
    doses = DRUG["doses"] | {"lag": {"gut": f"{lag} * ka / 1.1"}, "fraction": {"gut": "8 * k"}}
    amounts = drug_by_scipy(lambda x: 0.1 * x / (1 + x / 50), lag, 0.8)
    assert log_likelihood(drug(states=states, doses=doses), 1.1, 0.1) == pytest.approx(
        normal_density(amounts), rel=1e-6
    )


def test_a_short_pulse_a_season_and_an_interpolated_column_are_all_followed():
    frame = pd.DataFrame({"day": [10, 30, 70], "heat": [1.0, 3.0, 2.0], "y": [9, 30, 41]})
    rate = "b * heat * (1 + 0.5 * sin(t)) + 400 * (t > 41.003 & t < 41.004) + (mod(t, 7) < 1) / 50"
    keys = {"time": "day", "start": 0, "deterministic": True, "interpolate": ["heat"], "initial": {"S": 100.5}}
    keys |= {"flows": {"fall": {"from": "S", "rate": rate}}, "observe": {"y": "poisson(fall)"}}

    def slopes(t, x, middle):
        seasonal = 0.005 * np.interp(t, frame.day, frame.heat) * (1 + 0.5 * np.sin(t))
        return -(seasonal + 400 * (41.003 < middle < 41.004) + (middle % 7 < 1) / 50) * x

    left = by_scipy(slopes, [100.5], [0, 10, 30, 70], breaks=[41.003, 41.004, *range(70)])[:, 0]
    expected = stats.poisson.logpmf(frame.y, -np.diff(left)).sum()
    assert log_likelihood(built(keys, frame, b="half_normal(1)"), 0.005) == pytest.approx(expected, rel=1e-6)


def test_a_state_with_a_next_value_holds_still_while_the_ode_moves():
    frame = pd.DataFrame({"day": [1, 3], "y": [1.0, 6.0]})
    states = {"x": {"initial": 1, "next": "r * x"}, "total": {"drift": "x"}}
    keys = {"time": "day", "start": 0, "step": 1, "states": states, "observe": {"y": "normal(total, 1)"}}
    expected = stats.norm.logpdf([1, 6], [1, 1 + 2 + 4]).sum()
    assert log_likelihood(built(keys, frame, r="normal(0, 1)"), 2) == pytest.approx(expected)


def rounded_normal(y):
    return np.log(
        stats.norm.sf(y - 0.5, 3, 0.7) - stats.norm.sf(y + 0.5, 3, 0.7) + (y == 0) * stats.norm.cdf(-0.5, 3, 0.7)
    )


@pytest.mark.parametrize(
    ("text", "density"),
    [
        ("log_normal(x, 0.7)", stats.lognorm(0.7, scale=np.exp(3)).logpdf),
        ("student_t(4, x, 0.7)", stats.t(4, 3, 0.7).logpdf),
        ("gamma(x, 0.7)", stats.gamma(3, scale=1 / 0.7).logpdf),
        ("beta_binomial(20, x / 10, 5)", stats.betabinom(20, 1.5, 3.5).logpmf),
        ("beta_binomial(20, x / 10, 1e12)", stats.binom(20, 0.3).logpmf),
        ("rounded_normal(x, 0.7)", rounded_normal),
    ],
)
def test_each_distribution_has_scipys_density_and_draws_with_its_mean(text, density):
    y = np.array([0 if text[0] in "br" else 0.1, 2, 3, 7, 20])
    keys = {"time": "day", "states": {"x": {"initial": "m"}}, "observe": {"y": text}}
    model = built(keys, frame := pd.DataFrame({"day": range(5), "y": y}), m="normal(3, 1)")
    assert log_likelihood(model, 3) == pytest.approx(density(y).sum(), rel=1e-8)
    pointwise = next(model.log_likelihoods(posterior_at(3), False))[1]
    assert pointwise[0] == pytest.approx(density(y), rel=1e-8)
    found = predicted(model, posterior_at(3), frame, draws=True)
    draws = np.concatenate(found["predicted draws"])
    assert abs(draws.mean() - found["mean"][0]) < 4 * stats.sem(draws)


@pytest.mark.parametrize(
    "observe",
    [
        {"dv[cp]": "normal(x, 1)", "dv[effect]": "normal(2 * x, 3)"},
        {"cp": "normal(x, 1)", "effect": "normal(2 * x, 3)"},
        {"dv": "normal(ifelse(dvid == 'cp', x, 2 * x), ifelse(dvid != 'cp', 3, 1))"},
    ],
)
def test_one_column_may_hold_several_quantities(observe):
    frame = records("time,amt,dv,dvid\n0,10,0,cp\n1,0,4,cp\n1,0,9,effect\n2,0,3,effect")
    keys = {"time": "time", "states": {"x": {"drift": "-k * x"}}, "doses": {"amount": "amt", "into": "x"}}
    expected = stats.norm.logpdf([4, 9, 3], np.exp([-1, -1, -2]) * [10, 20, 20], [1, 3, 3]).sum()
    assert log_likelihood(built(keys | {"observe": observe}, frame, k="half_normal(1)"), 1) == pytest.approx(expected)
    with pytest.raises(InputError, match=r"holds 2 quantities.*dv\[cp\] and dv\[effect\]"):
        built(keys | {"observe": {"dv": "normal(x, 1)"}}, frame, k="half_normal(1)")


def test_predictions_are_of_the_fitted_record_its_continuation_or_another():
    model, posterior = drug(), posterior_at(1.1, 0.1)
    amounts = drug_by_scipy(lambda x: 0.1 * x, later=[40]) / 40
    fitted = predicted(model, posterior, records().iloc[[7, 8, 9, 10, 11, 0, 1, 2, 3, 4, 5, 6]])["mean"]
    assert fitted[[6, 7, 11, 1, 3, 4]].to_numpy() == pytest.approx(amounts[:6])
    assert predicted(model, posterior, records("ID,TIME,WT\n1,40,70"))["mean"][0] == pytest.approx(amounts[6])
    ahead = predicted(model, posterior, records(), fitted=True, ahead=1)
    assert ahead["mean"][0] == pytest.approx(drug_by_scipy(lambda x: 0.1 * x, later=[ahead["TIME"][0]])[6] / 40)
    other = predicted(model, posterior, records("ID,TIME,AMT,WT\n1,0,50,70\n1,3,0,70\nnew,0,50,70\nnew,3,0,70"))
    assert other["mean"][[1, 3]].to_numpy() == pytest.approx(50 / 40 * 1.1 * (np.exp(-0.3) - np.exp(-3.3)))
    with pytest.raises(InputError, match="whole dosing record"):
        predicted(model, posterior, records("ID,TIME,WT\n1,20,70"))


def test_a_known_subject_keeps_its_own_parameters_and_a_new_one_draws_them():
    model, posterior = drug(varying=["k"]), posterior_at(1.1, 0.2, 0.03, latents=[-0.1, 0.05])
    frame = records("ID,TIME,AMT,CMT,WT\n1,0,40,2,70\n1,3,0,2,70\nnew,0,40,2,70\nnew,3,0,2,70")
    found = predicted(model, posterior, frame)
    assert found.loc[1, ["q2.5", "q97.5"]].to_numpy() == pytest.approx(np.exp(-0.3))
    assert found.loc[3, ["q2.5", "q97.5"]].to_numpy() == pytest.approx(np.exp([-0.776, -0.424]), rel=0.015)
    assert predicted(model, posterior, frame, effects="zero")["mean"][1] == pytest.approx(np.exp(-0.6))


def test_the_predictive_check_passes_the_true_parameters_and_fails_a_wrong_spread(bpm):
    assert bpm("init", "drug").status == 0
    model = prepare("drug.yaml").model

    def share_within(sd):
        posterior = posterior_at(0.9, 3.5, 1.2, 0.15, sd, sd, latents=np.zeros(48))
        sections = {each.name: each.table for each in model.report_sections(posterior, np.random.default_rng(1))}
        assert sections["subjects"]["observed"].count() == sections["vpc"]["count"].sum() / 3 == 24 * 9
        assert sections["derived"]["q50"][0] == pytest.approx(np.log(2) * np.exp(2.6))
        return sections["vpc"].eval("`q2.5` < observed < `q97.5`").mean()

    assert share_within(0.25) > 0.7 > share_within(0.01)


def test_simulating_on_real_rows_replaces_only_the_observed_values():
    frame = records().iloc[[*range(7, 12), *range(7)]].reset_index(drop=True)
    model = drug(frame, observe={"DV": "normal(central / 40, 1e-9)"})
    new = model.replicate(Table.from_frame(frame, "rows"), np.array([1.1, 0.1]), np.random.default_rng(1), None)
    assert new["DV"][[6, 7, 11, 1, 3, 4]].to_numpy() == pytest.approx(drug_by_scipy(lambda x: 0.1 * x) / 40)
    assert new["DV"][[9, 10]].tolist() == [99, 99]
    assert not model.data.time_notes


def test_a_failed_solve_is_a_rejection_only_beyond_the_posteriors_reach():
    frame = pd.DataFrame({"day": [1, 2], "y": [1.1, 1.25]})
    keys = {"time": "day", "start": 0, "states": {"x": {"initial": 1, "drift": "r * x^2"}}}
    seen = built(keys | {"observe": {"y": "normal(x, 0.1)"}}, frame, r="normal(0, 5)").centred_at(np.array([0.1]))
    assert log_likelihood(seen, 3) == -np.inf
    hidden = built(keys | {"observe": {"y": "normal(min(1.2, x), 0.1)"}}, frame, r="normal(0, 5)")
    with pytest.raises(InputError, match=r"cannot be solved as far as t = 1, with r = 3"):
        log_likelihood(hidden.centred_at(np.array([0.1])), 3)


def test_a_failure_in_a_subject_is_judged_in_the_same_way():
    frame = pd.DataFrame({"g": [1, 1, 2, 2], "day": [1, 2, 1, 2], "y": [1.1, 1.25, 1.0, 1.1]})
    keys = {
        "time": "day",
        "group": "g",
        "start": 0,
        "varying": "r",
        "states": {"x": {"initial": 1, "drift": "r * x^2"}},
    }

    def far_out(observe):
        model = built(keys | {"observe": {"y": observe}}, frame, r="normal(0, 5)").centred_at(np.array([0.05, 0.1]))
        effects, shared = np.array([[[0.1, 3.0]]]), np.empty(0)
        return model.groups.mended(shared, effects, model.groups.log_densities(shared, effects))

    assert np.isneginf(far_out("normal(x, 0.1)")).tolist() == [[False, True]]
    with pytest.raises(InputError, match="with r = 3"):
        far_out("normal(min(1.2, x), 0.1)")


def test_a_negative_sd_is_named():
    with pytest.raises(InputError, match=r"model.observe.DV.*would be.*k = 0.1.*sd must be positive"):
        drug(observe={"DV": "normal(central, -k)"}).centred_at(np.array([1, 0.1]))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("SS", "1", "SS is 1, which is not supported"),
        ("EVID", "4", "EVID is 4, a reset and a dose, which is not supported"),
        ("EVID", "101", "only 0 (an observation), 1 (a dose) and 2"),
        ("EVID", "0", "the row has a dose"),
        ("RATE", "-2", "a modelled rate or duration is not supported"),
        ("CMT", "3", "CMT is 3, which is no state that takes doses"),
        ("AMT", "-1", "cannot be negative"),
        ("AMT", ".", "Give its amount"),
        ("II", "0", "II is not positive"),
        ("ADDL", "0.5", "must count the further doses"),
    ],
)
def test_a_record_that_is_unsupported_or_wrong_is_refused_by_name(column, value, message):
    frame = records()
    frame.loc[0, column] = value
    with pytest.raises(InputError, match=r"data row 1: .*" + re.escape(message)):
        drug(frame)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"doses": {"amount": "AMT", "into": "centre"}}, "no state 'centre'"),
        ({"doses": {"amount": "AMT", "lag": 1}}, "an infusion cannot have"),
        ({"varying": ["kk"]}, "no parameter 'kk'"),
        ({"varying": ["k"], "group": None}, "needs model.group"),
        ({"observe": {"DV": "normal(central, -1)"}}, "its sd must be positive"),
        ({"observe": {"DV[3]": "normal(central, 1)"}}, "no observed row has '3' in CMT"),
        ({"observe": {"DV": "normal(central, 1 + (ID == 'A'))"}}, "no row of 'ID' is 'A'"),
        ({"states": {"gut": {"drift": "ka", "noise": -1}}}, "an sd cannot be negative"),
        ({"interpolate": ["k"]}, "'k' is not a column"),
    ],
)
def test_a_wrong_model_is_refused(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        drug(**keys)
