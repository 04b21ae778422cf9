"""Predictions, comparisons and exports, against exact Gaussian answers and against refitting."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import bpm_cli
from bpm_cli.results.loo import Loo, smoothed
from bpm_cli.workflow.export import joint_draws
from tests.support import ROOT

SHORT = {"mcmc.iterations": 600, "mcmc.burn_in": 200, "mcmc.chains": 2}


@pytest.fixture(autouse=True)
def no_extras(monkeypatch):
    monkeypatch.setattr("bpm_cli.results.pages.run_page", lambda *_, **__: "")
    monkeypatch.setattr("bpm_cli.workflow.run.with_extras", lambda results, *_: (results, None))


def fit(formula, frame, **options):
    return bpm_cli.fit(formula, frame, **{"jobs": 1, "quiet": True, "overrides": SHORT, **options})


def slopes(generator, groups, effects):
    """A row for each of these groups, whose intercepts and slopes are `effects`."""
    x = generator.normal(3, 1, len(groups))
    y = 1 + 0.5 * x + effects[groups, 0] + effects[groups, 1] * (x - 3) + generator.normal(0, 0.5, len(groups))
    return pd.DataFrame({"y": y, "x": x, "g": groups})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two fits of one small file, in groups of three."""
    home, generator = tmp_path_factory.mktemp("fits"), np.random.default_rng(1)
    frame = slopes(generator, np.repeat(np.arange(20), 3), generator.normal(0, [1.5, 0.7], (20, 2)))
    frame.assign(code="007").to_csv(home / "d.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bpm_cli.results.pages.run_page", lambda *_, **__: "")
        fit("y ~ scale(x) + (x | g)", home / "d.csv", out=home / "full")
        fit("y ~ x", frame, out=home / "plain")
    return home


@pytest.mark.parametrize("crossed", [False, True])
def test_predictive_intervals_cover_held_out_rows_of_known_and_new_groups(crossed):
    generator = np.random.default_rng(2)
    effects, items = generator.normal(0, [1.5, 0.7], (1400, 2)), generator.normal(0, 1.0 * crossed, 30)

    def rows(groups):
        frame = slopes(generator, groups, effects).assign(item=generator.integers(30, size=len(groups)))
        return frame.assign(y=frame.y + items[frame.item])

    results = fit("y ~ x + (x | g)" + " + (1 | item)" * crossed, rows(np.repeat(np.arange(400), 6)))
    for groups in (np.repeat(np.arange(400), 3), np.arange(400, 1400)):
        table = results.predict(rows(groups), quiet=True)
        assert 0.93 < table.y.between(table["predicted_q2.5"], table["predicted_q97.5"]).mean() < 0.97
        # The interval of the expected response is no predictive one, and fails the same check for known groups.
        assert groups[0] or table.y.between(table["q2.5"], table["q97.5"]).mean() < 0.9


def exact_densities(frame, draws, row):
    """Of one row given the others, at each draw of the parameters, with all effects integrated out by algebra."""
    group = frame[frame.g == frame.g[row]]
    columns, mine = np.column_stack([np.ones(len(group)), group.x]), group.index == row
    values = {name: draws[name].to_numpy().ravel() for name in draws}
    first, second = values["sd_g__Intercept"], values["sd_g__x"]
    both = first * second * values["cor_g__Intercept__x"]
    covariance = columns @ np.array([[first**2, both], [both, second**2]]).T @ columns.T
    precision = np.linalg.inv(covariance + values["sigma"][:, None, None] ** 2 * np.eye(len(group)))
    residuals = group.y.to_numpy() - np.column_stack([values["Intercept"], values["x"]]) @ columns.T
    own = precision[:, mine][:, 0]
    return stats.norm.logpdf((own * residuals).sum(axis=1) / own[:, mine][:, 0], 0, own[:, mine][:, 0] ** -0.5)


def test_elpd_agrees_with_refitting_where_the_plain_weights_do_not(folder):
    frame = pd.read_csv(folder / "d.csv")
    priors = {"coefficients": "normal(0, 5)", "sd": "half_normal(3)", "sigma": "half_normal(1)", "cor": "lkj(2)"}
    options = {"priors": priors, "overrides": SHORT | {"mcmc.iterations": 1700}}
    whole = fit("y ~ x + (x | g)", frame, **options)
    model, posterior = whole._fit.model, whole._fit.posterior
    loo = Loo.of(model, posterior)
    plain, shapes = smoothed(np.hstack([values for _, values in model.log_likelihoods(posterior, integrated=False)]))
    exact = np.array([smoothed(exact_densities(frame, whole.draws(), row)[:, None])[0][0] for row in frame.index])
    is_trusted = loo.pareto_k < loo.limit
    assert abs((loo.elpd - exact)[is_trusted].sum()) < 0.5 < (plain - exact)[is_trusted].sum()
    assert (loo.pareto_k > 0.7).sum() <= 2 < (shapes > 0.7).sum()
    # The rows that the plain weights fail most, but for an outlier that is reported as such.
    for row in np.argsort(np.where(loo.pareto_k < loo.limit, shapes, 0))[-2:]:
        densities = exact_densities(frame, fit("y ~ x + (x | g)", frame.drop(row), **options).draws(), row)
        assert loo.elpd[row] == pytest.approx(logsumexp(densities) - np.log(len(densities)), abs=0.2)


def test_an_effect_for_each_count_is_integrated_out_as_quadrature_has_it():
    generator = np.random.default_rng(3)
    frame = pd.DataFrame({"y": generator.poisson(np.exp(generator.normal(2, 1.5, 80))), "row": range(80)})
    results = fit("y ~ 1 + (1 | row)", frame, family="poisson")
    model, posterior = results._fit.model, results._fit.posterior
    found, nodes = np.empty((len(posterior.latents), 80)), np.linspace(-8, 8, 4001)
    for rows, values in model.log_likelihoods(posterior, integrated=True):
        found[:, rows] = values
    for draw in (0, 100):
        level, sd = posterior.latent_theta[draw]
        chances = stats.poisson.pmf(frame.y.to_numpy()[:, None], np.exp(level + sd * nodes)) @ stats.norm.pdf(nodes)
        np.testing.assert_allclose(found[draw], np.log(chances * 0.004), atol=0.01)
    assert bpm_cli.compare(results, quiet=True).pareto_k_high[0] == 0


@pytest.mark.filterwarnings("ignore")
def test_arviz_opens_the_effects_and_finds_the_same_elpd(bpm, folder):
    arviz = pytest.importorskip("arviz")
    assert bpm("export", folder / "full", "--integrated", "--out", "exported").status == 0
    data, results = arviz.from_netcdf("exported/arviz.nc"), bpm_cli.load(folder / "full")
    effects = data.posterior["r_g"].mean(["chain", "draw"]).to_pandas().unstack()
    np.testing.assert_allclose(effects, results.table("effects")["mean"], atol=1e-9)
    theirs, ours = arviz.loo(data, pointwise=True, reff=1.0), bpm_cli.compare(results, quiet=True).iloc[0]
    assert (theirs.elpd_loo, theirs.pareto_k.max()) == pytest.approx((ours.elpd_loo, ours.pareto_k_max), abs=0.05)
    assert results.to_arviz().log_likelihood["y"].shape == (2, 400, 60)


def test_an_export_that_finds_no_room_names_its_file(bpm, folder):
    resource = pytest.importorskip("resource")
    assert bpm("export", folder / "full", "--out", "first").status == 0  # Compiles, and so writes, what it needs.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        done = bpm("export", folder / "full", "--out", "second")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert done.status == 1 and "arviz.nc: File too large" in done.errors and "--resume" not in done.errors
    assert not Path("second/arviz.nc").exists()


def test_new_rows_keep_their_empty_cells_and_their_last_row(folder, tmp_path):
    (path := tmp_path / "new.csv").write_text("g,x\na,1\n,2\nb,1\n,2\nc,1\n,2\nlast,\n")
    predicted = bpm_cli.load(folder / "full").predict(path, quiet=True)
    assert predicted.g.isna().tolist() == [False, True] * 3 + [False]
    assert not any("whole block" in note for note in predicted.attrs["notes"])
    assert predicted["mean"].isna().tolist() == [False] * 6 + [True]


def test_compare_ranks_folders_and_refuses_another_response(bpm, folder):
    done = bpm("compare", folder / "plain", f"{folder}/full/", "--out", "ranks")
    assert done.status == 0
    assert "One row is left out" in done.errors
    table = pd.read_csv("ranks/comparison.csv")
    assert list(table)[:6] == ["model", "elpd_loo", "se", "elpd_diff", "se_diff", "log_marginal_likelihood"]
    assert table.model.tolist() == [f"{folder}/full/", str(folder / "plain")]
    assert table.elpd_diff[0] == 0 > table.elpd_diff[1] + 2 * table.se_diff[1]
    frame = pd.read_csv(folder / "d.csv")
    for formula, rows, says in (("I(2 * y) ~ x", frame, "same response"), ("y ~ x", frame[1:], "same rows")):
        with pytest.raises(bpm_cli.InputError, match=says):
            bpm_cli.compare(folder / "full", fit(formula, rows))


def test_predict_keeps_the_rows_and_the_fit_s_own_centring(bpm, folder):
    frame = pd.read_csv(folder / "d.csv", dtype=str)
    frame.loc[[7, 2]].assign(mean="=1").drop(columns="y").to_csv("new.csv", index=False)
    with Path("new.csv").open("a") as file:
        file.write(",3,,\n4,stranger,,\n")
    done = bpm("predict", folder / "full", "new.csv", "--out", "new")
    assert done.status == 0
    assert "no prediction for 1 row" in done.errors and "'stranger'" in done.errors
    table, fitted = pd.read_csv("new/predictions.csv", dtype={"code": str}), bpm_cli.load(folder / "full").predict()
    assert list(table)[:4] == ["x", "g", "code", "mean_input"]
    assert list(table)[4:] == ["mean", "q2.5", "q97.5", "predicted_q2.5", "predicted_q97.5", "q50"]
    assert (table.code[0], table.mean_input[0]) == ("007", "'=1")
    np.testing.assert_allclose(table["mean"][:2], fitted["mean"][[7, 2]])
    assert table["mean"].isna().tolist() == [False, False, True, False]
    assert "for series" in bpm("predict", folder / "full", "--ahead", 3).errors


def test_the_input_s_numbers_stay_numbers(bpm, folder):
    Path("new.csv").write_text("x;g;dose\n-1,5;3;-1e-05\n2,25;4;-2e-05\n")
    assert bpm("predict", folder / "full", "new.csv", "--out", ".").status == 0
    assert pd.read_csv("predictions.csv")[["x", "dose"]].to_numpy().tolist() == [[-1.5, -1e-5], [2.25, -2e-5]]


def test_the_data_are_found_beside_a_moved_folder_and_must_be_the_same(bpm, folder, tmp_path):
    shutil.copytree(folder / "full", "full")
    config = tmp_path / "full/config.yaml"
    config.write_text(config.read_text().replace(str(folder), "/gone"))
    assert "no longer there" in bpm("predict", "full").errors
    (tmp_path / "other.csv").write_text((folder / "d.csv").read_text() + "1,2,3,4\n")
    assert "checksums differ" in bpm("predict", "full", "--data", "other.csv").errors
    shutil.copy(folder / "d.csv", "d.csv")
    assert bpm("predict", "full").status == 0
    assert len(pd.read_csv("full/predictions.csv")) == 60


@pytest.mark.parametrize("case", ["panel_slope", "panel_binomial", "panel_prior", "panel_simulated"])
def test_a_folder_of_the_first_release_predicts_from_its_own_draws(tmp_path, case):
    with zipfile.ZipFile(ROOT / "tests/stored/release-a1f56c5.zip") as archive:
        archive.extractall(tmp_path, [name for name in archive.namelist() if name.startswith((f"{case}/f", "rows"))])
    results = bpm_cli.load(tmp_path / case / "finished")
    posterior = joint_draws(results, log_likelihood=False)["posterior"]
    (effects,) = (posterior[name] for name in posterior if name.startswith("r_"))
    stored = results.table("effects").set_index(["effect", "group"])["mean"]
    np.testing.assert_allclose(effects.mean(["chain", "draw"]).to_pandas().unstack()[stored.index], stored, atol=1e-9)
    assert results.predict(quiet=True)["mean"].notna().all()
    assert np.isfinite(bpm_cli.compare(results, quiet=True).elpd_loo[0])


def test_an_ordinal_fit_predicts_the_chance_of_each_level():
    generator = np.random.default_rng(4)
    x = generator.integers(2, size=900)
    grade = np.array(["low", "mid", "high"])[np.digitize(x + generator.logistic(size=900), [0, 1.5])]
    frame = pd.DataFrame({"grade": grade, "x": x})
    table = fit("grade ~ x", frame, family="cumulative", levels="low,mid,high").predict({"x": [0, 1]}, quiet=True)
    shares = pd.crosstab(x, grade, normalize="index")[["low", "mid", "high"]].to_numpy()
    np.testing.assert_allclose(table[["p[low]", "p[mid]", "p[high]"]], shares, atol=0.03)
    np.testing.assert_allclose(table["mean"], table[["p[low]", "p[mid]", "p[high]"]] @ [1, 2, 3])
