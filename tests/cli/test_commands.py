"""The commands as a user runs them."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bpm_cli
from bpm_cli.spec.yaml_text import read_yaml
from tests.support import ROOT

PANEL = ROOT / "configs/panel.yaml"
TOUR = ROOT / "configs/tour.yaml"
SHORT = ["--set", "mcmc.iterations=3e2", "--set", "mcmc.burn_in=100", "--set", "mcmc.chains=2"]
COLUMNS = {
    "summary": "method parameter mean sd q5 q50 q95 mcse ess_bulk ess_tail r_hat iact",
    "performance": "method sampler numbers G N_mean acceptance iact asd cpu_seconds setup_seconds tnv iact_ratio "
    "cpu_ratio tnv_ratio ess_per_second",
    "chains": "method chain acceptance iact cpu_seconds tnv",
    "tuning": "method G N_mean target_variance achieved_variance rho",
}


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.stem)
def test_every_shipped_config_runs_from_init(bpm, config):
    assert bpm("init", config.stem, "here").status == 0
    length = ["--set", "mcmc.iterations=60", "--set", "mcmc.burn_in=20", "--set", "mcmc.chains=2"]
    done = bpm("run", f"here/{config.name}", *length, "--jobs", "1")
    assert done.status == 0, done.errors
    assert np.isfinite(bpm_cli.load(f"results/{config.stem}").summary["mean"]).all()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_run_writes_the_documented_folder_whatever_the_jobs(bpm, tmp_path):
    import arviz

    done = bpm("run", PANEL, *SHORT, "--out", "one", "--jobs", "1")
    assert bpm("run", "one/config.yaml", "--out", "two", "--jobs", "2").status == done.status == 0
    assert "BPM-RQMC" in done.output
    assert "Warning: IPM-MC: not converged" in done.errors
    assert "Geyer" in done.errors
    for name, columns in COLUMNS.items():
        assert pd.read_csv(f"one/{name}.csv").columns.tolist()[: len(columns.split())] == columns.split()
    record = json.loads((tmp_path / "one/run.json").read_text())
    assert {"format_version", "versions", "data_checksum", "machine", "warnings"} <= set(record)
    for method in ("IPM-MC", "CPM-MC", "BPM-MC", "BPM-RQMC"):
        one, two = (arviz.from_netcdf(f"{folder}/{method}.nc") for folder in ("one", "two"))
        ages = one.posterior["Age"].to_numpy()
        assert ages.shape == one.sample_stats["log_likelihood_estimate"].shape == (2, 200)
        assert (ages == two.posterior["Age"].to_numpy()).all()
        assert (ages[0] != ages[1]).all()
    table = pd.read_csv("one/performance.csv").set_index("method")
    assert table["tnv"].tolist() == pytest.approx((table["iact"] * table["cpu_seconds"]).tolist())
    assert table.loc["BPM-RQMC", "tnv_ratio"] == 1
    assert "http" not in (tmp_path / "one/report.html").read_text("utf-8")


def test_fit_records_its_choices_and_keeps_users_names_as_text(bpm, tmp_path):
    generator = np.random.default_rng(0)
    labels = ["=HYPERLINK(1)", "<script>x</script>", "01", "1", "$\\bad$", "-2", "@a", "b"]
    frame = pd.DataFrame({"y": generator.poisson(3, 80), "a/b": generator.normal(size=80), "g": labels * 10})
    frame.to_csv("my data.csv", index=False)
    formula, name = "y ~ `a/b` + (1 | g)", "methods.0.name=../<b>up</b>"
    done = bpm("fit", "my data.csv", formula, "--family", "Poisson", "--set", name)
    folder = tmp_path / "results/my data"
    assert done.status == 0, done.errors
    assert "Log marginal likelihood" in done.output
    assert "sd_g__Intercept ~ student_t" in done.output
    assert "'=HYPERLINK(1)" in (folder / "effects.csv").read_text()
    assert "<b>" not in (folder / "report.html").read_text("utf-8")
    assert [path.parent for path in tmp_path.rglob("*.nc")] == [folder]
    first = bpm_cli.load(folder)
    assert sorted(first.table("effects")["group"]) == sorted(labels)
    assert (first.summary[["ess_bulk", "ess_tail"]] > 1000).all(axis=None)
    assert "auto" not in (folder / "config.yaml").read_text()
    again = bpm_cli.run(folder / "config.yaml", quiet=True)
    assert again.draws().equals(first.draws())
    pd.testing.assert_frame_equal(again.summary, first.summary)


def test_tune_n_writes_a_config_that_run_takes_as_it_is(bpm, tmp_path):
    methods = "methods=[{name: fixed, N: 50, G: 10}, {name: rule, N: static, G: 10, numbers: rqmc}]"
    settings = ["--set", methods, "--set", "baseline=rule", "--set", "data={simulate: {panels: 100}}", *SHORT]
    done = bpm("tune-n", PANEL, *settings)
    assert done.status == 0, done.errors
    for phrase in ("cost_vs_ipm", "predicted_acceptance", "N: static would pick", "largest N under the rule are ID"):
        assert phrase in done.output
    assert (tmp_path / "results/panel/tuning.png").read_bytes().startswith(b"\x89PNG")
    assert len(read_yaml(tmp_path / "results/panel/tuned.yaml")["methods"][1]["N"]) == 100
    assert bpm("run", "results/panel/tuned.yaml").status == bpm("run", PANEL, *settings, "--out", "own").status == 0
    assert bpm_cli.load("results/panel-tuned").draws("rule").equals(bpm_cli.load("own").draws("rule"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "mcmc.iteratons=10"], "unknown key 'mcmc.iteratons'. Did you mean 'iterations'?"),
        (["--set", "methods.0.smapler=ipm"], "Did you mean 'sampler'?"),
        (["--set", "model.famly=poisson"], "Did you mean 'family'?"),
        (["--set", "model.family=poison"], "Did you mean 'poisson'?"),
        (["--set", "model.formula=Y ~ Agee + (1 | ID)"], "'Age'"),
        (["--data", "absent.csv"], "absent.csv"),
        (["--set", "mcmc.burn_in=150000"], "burn_in (150000) not below iterations (150000)"),
        (["--set", "methods.BPM-MC.G=2000"], "only 1683 groups"),
        (["--set", "mcmc.chains=-1"], "mcmc.chains must be greater than or equal to 1"),
        (["--set", "methods.0.N=2.5"], "methods.0.N must be a whole number"),
        (["--set", "methods.0.N=1e9"], "GB for each chain"),
        (["--set", "mcmc.iterations=1e11"], "Raise mcmc.thin"),
        (["--set", "methods.CPM-MC.numbers=rqmc"], "does not keep the points a net"),
        (["--set", "priors.sd=half_normal(-1)"], "positive scale"),
        (["--set", "priors.Agee=flat"], "Did you mean 'Age'?"),
        (["--set", "baseline=BPM"], "is no method"),
        (["--set", "nonsense"], "KEY=VALUE"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_writes_nothing(bpm, tmp_path, arguments, message):
    for command in ("run", "check"):
        done = bpm(command, PANEL, *arguments)
        assert (done.status, done.output) == (2, "")
        assert message in done.errors
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("command", ["fit", "run", "init"])
def test_a_missing_argument_is_named(bpm, command):
    done = bpm(command)
    assert done.status == 2 and "Missing argument" in done.errors


def test_check_says_what_would_run(bpm, tmp_path):
    done = bpm("check", PANEL, "--set", "mcmc.iterations=5e4")
    assert "1,683 groups" in done.output
    assert "50,000 iterations" in done.output
    assert (done.status, list(tmp_path.iterdir())) == (0, [])


def test_init_keeps_a_file_that_was_edited(bpm, tmp_path):
    (tmp_path / "toy.yaml").write_text("mine")
    assert bpm("init", "toy").status == 2
    assert (tmp_path / "toy.yaml").read_text() == "mine"


def test_the_bundled_panel_is_what_its_command_makes(bpm):
    assert bpm("simulate", PANEL, "made.csv", "--set", "data.simulate.seed=566").status == 0
    made, bundled = pd.read_csv("made.csv"), pd.read_csv(ROOT / "data/trial_simulated.csv")
    assert (made.shape, made["ID"].nunique()) == (bundled.shape, bundled["ID"].nunique()) == ((7081, 6), 1683)
    assert made.columns.equals(bundled.columns)
    assert bundled.groupby("ID")["Y"].sum().max() == 51


def test_a_closed_pipe_loses_nothing_and_piped_data_are_kept(tmp_path):
    rows = "".join(f"{row % 3},{row % 7},{row % 5}\n" for row in range(40))
    read_end, write_end = os.pipe()
    os.close(read_end)
    command = [sys.executable, "-m", "bpm_cli", "fit", "-", "y ~ Δx + (1 | g)", "--family", "poisson", *SHORT]
    done = subprocess.run(command, input=f"y,Δx,g\n{rows}".encode(), stdout=write_end, stderr=write_end, cwd=tmp_path)
    os.close(write_end)
    assert done.returncode == 0
    assert "Δx" in bpm_cli.load(tmp_path / "results/stdin").summary["parameter"].tolist()
    assert bpm_cli.check(tmp_path / "results/stdin/config.yaml")


def test_a_name_that_the_output_cannot_encode_is_escaped(bpm, monkeypatch):
    monkeypatch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert bpm("run", ROOT / "configs/toy.yaml", *SHORT, "--set", "methods=[{name: Δ}, {name: B}]").status == 0
    assert b"\\u0394" in output.buffer.getvalue()


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bpm_cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "tune-n" in done.stdout
    assert not any(f" {name}\n" in done.stderr for name in ("numpy", "pandas", "numba", "pydantic"))


def test_a_second_run_compiles_nothing_and_imports_nothing_needless(tmp_path):
    script = (
        "import sys, bpm_cli; from numba.core import event\n"
        "with event.install_recorder('numba:compile') as seen:\n"
        "    short = {'mcmc.iterations': 50, 'mcmc.burn_in': 10}\n"
        "    bpm_cli.run(sys.argv[1], out=sys.argv[2], overrides=short, jobs=1, quiet=True)\n"
        "print(len(seen.buffer), *{'matplotlib', 'xarray', 'joblib', 'rich'} & set(sys.modules))"
    )
    bpm_cli.run(TOUR, overrides={"mcmc.iterations": 50, "mcmc.burn_in": 10}, jobs=1, quiet=True)
    done = subprocess.run([sys.executable, "-c", script, TOUR, tmp_path], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "0"
