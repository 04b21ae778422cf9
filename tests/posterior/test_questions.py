"""`bpm means`, `bpm hypothesis` and draws of predictions, on real fits."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bpm_cli

R = Path(__file__).parent / "r"
EMMEANS = json.loads((R / "emmeans.json").read_text("utf-8"))
FIVE = ["mean", "sd", "q2.5", "q50", "q97.5"]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    home = tmp_path_factory.mktemp("fits")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bpm_cli.results.pages.run_page", lambda *_, **__: "")
        for case in EMMEANS:
            bpm_cli.fit(case["formula"], R / "trial.csv", case["family"], out=home / case["family"], jobs=1, quiet=True)
    return home


@pytest.fixture(scope="module")
def results(folders):
    return bpm_cli.load(folders / "gaussian")


@pytest.mark.parametrize("case", EMMEANS, ids=lambda case: case["family"])
def test_a_balanced_grid_agrees_with_emmeans_where_the_fitted_rows_do_not(folders, case):
    def gaps(table, answers):
        return np.abs(table["q50"] - answers["value"]) / answers["se"]

    results = bpm_cli.load(folders / case["family"])
    options = {"by": "arm", "effects": "zero", "quiet": True}
    means = results.means(**options, grid="balanced")
    assert gaps(means, case["means"]).max() < 0.2
    np.testing.assert_allclose(means["sd"], case["means"]["se"], rtol=0.15)
    assert gaps(results.means(**options), case["means"]).max() > 1
    contrasts = results.means(**options, grid="balanced", scale="link", contrast="arm")
    assert contrasts["contrast"].tolist() == case["contrasts"]["contrast"]
    assert gaps(contrasts, case["contrasts"]).max() < 0.2


def test_the_command_writes_both_tables_and_a_later_one_takes_their_place(folders, bpm):
    shutil.copytree(folders / "poisson", "fit")
    pd.DataFrame({"age": [30, 60], "male": 1, "years": 1, "people": [3, 1]}).to_csv("census.csv", index=False)
    options = ["--by", "arm", "--at", "visit=1,3", "--weights", "people", "--contrast", "arm", "--ratio"]
    done = bpm("means", "fit", "census.csv", *options)
    assert done.status == 0
    assert "over 2 rows of census.csv, weighted by people, with arm and visit set" in done.errors
    assert list(pd.read_csv("fit/means.csv")) == ["arm", "visit", *FIVE]
    contrasts = pd.read_csv("fit/contrasts.csv")
    assert list(contrasts) == ["contrast", "visit", *FIVE, "p_positive"]
    assert contrasts.iloc[0, :2].tolist() == ["B / A", 1]
    assert bpm("hypothesis", "fit", "exp(arm[T.B]) > 1", "-male < 0").status == 0
    hypotheses = pd.read_csv("fit/hypothesis.csv")
    assert list(hypotheses) == ["hypothesis", *FIVE, "probability"]
    np.testing.assert_allclose(contrasts.loc[0, ["mean", "p_positive"]] - [1, 0], hypotheses.iloc[0, [1, -1]].tolist())
    assert bpm("means", "fit", "--within", "male", "--overwrite").status == 0
    assert not Path("fit/contrasts.csv").exists()
    assert bpm("predict", "fit", "--effects", "zero").status == 0


def test_draws_are_those_of_the_tables_and_keep_every_draw_of_theta(results):
    options = {"by": ["visit", "arm"], "at": {"age": 40}, "quiet": True}
    draws = results.means(**options, draws=True)
    assert draws.dims == ("draw", "visit", "arm", "age")
    np.testing.assert_allclose(draws.mean("draw").to_numpy().ravel(), results.means(**options)["mean"])
    difference = results.means(**options, contrast="arm", draws=True).sel(contrast="B - A", visit="1", age=40)
    np.testing.assert_allclose(difference, results.draws()["arm[T.B]"].to_numpy().ravel(), atol=1e-9)
    rows = pd.read_csv(R / "trial.csv")[5:8].assign(age=[40, None, 50])
    predictions = results.predict(rows, draws=True, quiet=True)
    assert predictions["row"].to_numpy().tolist() == [5, 6, 7]
    table = results.predict(rows, quiet=True)
    np.testing.assert_allclose(predictions["expected"].to_numpy().mean(axis=0), table["mean"])
    np.testing.assert_allclose(np.quantile(predictions["predicted"], 0.975, axis=0), table["predicted_q97.5"], 0.01)


def test_a_hypothesis_is_its_expression_at_each_draw(results):
    draws = {name: values.to_numpy().ravel() for name, values in results.draws().items()}
    total, age, male = draws["arm[T.C]"] + draws["arm[T.C]:factor(visit)[T.2]"], draws["log(age)"], draws["male"]
    statements = [
        "arm[T.C] + arm[T.C]:factor(visit)[T.2] < male",
        "log(age) = 1",
        "male > 0.6 & log(age) > 0.8",
        "male",
    ]
    table = results.hypothesis(*statements, quiet=True)
    np.testing.assert_allclose(table["mean"], [(total - male).mean(), age.mean() - 1, np.nan, male.mean()])
    expected = [(total < male).mean(), np.nan, ((male > 0.6) & (age > 0.8)).mean(), 1]
    np.testing.assert_allclose(table["probability"], expected)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mael > 0", "no parameter 'mael'. Did you mean 'male'"),
        ("male >", "ends where"),
        ("", "ends where"),
        ("1 > 0", "names no parameter"),
        ("log(male - 0.6) > 0", "undefined in"),
        ("open('made', 'w') > male", "no function"),
        ("__import__('os').mkdir('made') > male", "cannot be used"),
        ("(" * 500 + "male" + ")" * 500, "too deeply"),
    ],
)
def test_a_bad_hypothesis_is_refused_and_never_run(results, statement, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(bpm_cli.InputError, match=message):
        results.hypothesis(statement)
    assert not list(tmp_path.iterdir())


ROW = {"arm": "A", "visit": 1, "male": 0, "age": [40, 50]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "arms"}, "no covariate 'arms'.*Did you mean 'arm'"),
        ({"by": "site"}, "--effects fitted"),
        ({"by": "age"}, "Choose some, as in --at age="),
        ({"by": "arm", "within": "arm"}, "named twice"),
        ({"at": {"arm": ["D"]}}, "no level 'D'"),
        ({"at": {"age": ["old"]}}, "'old' is not a number"),
        ({"at": {"age": [1, 1.0]}}, "twice"),
        ({"at": {"age": [0]}}, r"log\(age\) is not a finite number at age = 0"),
        ({"at": {"age": [40]}, "contrast": "age"}, "no two of the means"),
        ({"within": "region"}, "no column 'region'"),
        ({"within": "years", "grid": "balanced"}, "only the model's factors"),
        ({"weights": "score"}, r"line \d+.*missing or negative"),
        ({"weights": "years", "grid": "balanced"}, "weights every level equally"),
        ({"ratio": True}, "needs --contrast"),
        ({"effects": "none"}, "--effects cannot be 'none'"),
        ({"frame": pd.DataFrame(ROW).drop(columns="male")}, "no column 'male'"),
        ({"frame": pd.DataFrame(ROW | {"arm": "Z"})}, "a level that the fit did not have"),
        ({"frame": pd.DataFrame(ROW), "weights": "male"}, "No row .* has both a weight"),
    ],
)
def test_a_bad_question_is_refused(results, options, message):
    with pytest.raises(bpm_cli.InputError, match=message):
        results.means(**options)
