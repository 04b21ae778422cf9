import json
import subprocess
import sys

import pandas as pd
import pytest

from bpm_cli.errors import InputError
from bpm_cli.execution.runner import Workers
from bpm_cli.paper import files
from bpm_cli.paper.report import SECTIONS, Order, write_report
from bpm_cli.workflow.reporter import Reporter
from tests.support import ROOT

FIGURES = ["panel_variance_mc", "panel_variance_rqmc", "scaling", "toy_traces", "toy_variance"]


def report(out, **options):
    said = []
    write_report(Order(out, **{"quick": True, **options}), Workers(1), Reporter(), said.append)
    return said


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


# One test, so that parallel workers do not each make the report.
def test_the_quick_report(tmp_path):
    command = [sys.executable, "-m", "bpm_cli", "report", "--quick", "--jobs", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Smoke run" in done.stdout
    assert [path.name for path in (tmp_path / "results").iterdir()] == ["paper-quick"]
    out = tmp_path / "results" / "paper-quick"
    check_files(out)
    check_numbers(out)
    check_reuse(out)


def check_files(out):
    assert sorted(path.stem.removeprefix("figure_") for path in out.glob("*.png")) == FIGURES
    for name in SECTIONS:
        stands_in = name.startswith(("panel", "diffusion"))
        table = pd.read_csv(out / f"table_{name}.csv")
        assert table["smoke_run"].all()
        assert (table["data"] == "simulated stand-in").all() == stands_in
        assert (theirs := [column for column in table if column.startswith("paper_")])
        assert all(table.columns[table.columns.get_loc(column) - 1] == column[6:] for column in theirs)
        for ending in ("md", "tex"):
            text = (out / f"table_{name}.{ending}").read_text("utf-8")
            assert "Smoke run" in text
            assert ("stand-in" in text) == stands_in
    assert set(pd.read_csv(out / "verdicts.csv")["section"]) == set(SECTIONS)
    assert (out / "report.html").read_text("utf-8").count('<img src="data:') == len(FIGURES)
    for content in contents(out).values():
        assert str(ROOT).encode() not in content
        assert str(out.parent).encode() not in content


def check_numbers(out):
    ours, runner = (
        pd.read_csv(out / "table_panel_rqmc.csv"),
        pd.read_csv(out / "runs/panel_rqmc/performance.csv"),
    )
    for column in ("acceptance", "iact_ratio", "cpu_ratio", "tnv_ratio"):
        assert ours[column].tolist() == pytest.approx(runner[column].tolist())
    assert ours["samples_per_iteration"].tolist() == [50 * 1683] * 4
    assert ours["iact_is_lower_bound"].all()
    scaled, short = pd.read_csv(out / "table_panel.csv"), pd.read_csv(out / "runs/panel_ipm/performance.csv")
    factor = scaled["iterations"][1] / scaled["iterations"][0]
    assert scaled["cpu_seconds"][0] == pytest.approx(short["cpu_seconds"][0] * factor)
    toy = pd.read_csv(out / "table_toy.csv").query("method == 'BPM' and variance == 234").iloc[0]
    assert toy["acceptance"] == pytest.approx(0.2794, abs=0.02)
    assert toy["theory_ct"] == pytest.approx(6.2004 / 234, rel=1e-3)


def check_reuse(out):
    before = contents(out)
    assert report(out, only=("diffusion",)) == ["Reusing diffusion"]
    assert contents(out) == before
    assert not list(out.glob("earlier-*"))
    (out / "table_diffusion.md").write_text("edited")
    report(out, only=("diffusion",))
    assert (out / "earlier-1" / "table_diffusion.md").read_text() == "edited"
    assert (out / "report.html").read_bytes() == before["report.html"]


def test_a_smoke_run_never_replaces_a_full_report(tmp_path):
    report(tmp_path, only=("diffusion",))
    record = json.loads((tmp_path / "report.json").read_text("utf-8"))
    (tmp_path / "report.json").write_text(json.dumps(record | {"smoke_run": False}))
    before = contents(tmp_path)
    with pytest.raises(InputError, match="holds a full report"):
        report(tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_missing_data_file_is_refused_before_anything_runs(tmp_path):
    (tmp_path / "skin.csv").write_bytes((ROOT / "data" / "skin_simulated.csv").read_bytes())
    with pytest.raises(InputError, match=r"there is no .*fedfunds\.csv"):
        report(tmp_path / "out", data_folder=tmp_path)
    assert not (tmp_path / "out").exists()


def test_a_mistyped_name_and_a_users_file_are_refused(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'state_space'"):
        report(tmp_path, only=("statespace",))
    (tmp_path / "table_toy.tex").write_text("mine")
    with pytest.raises(InputError, match="bpm did not write it"):
        report(tmp_path, overwrite=True)
    assert (tmp_path / "table_toy.tex").read_text() == "mine"


def test_the_page_escapes_its_text():
    text = "<script>x</script>"
    record = dict.fromkeys(["title", "data", "caption"], text) | {
        "cautions": [text],
        "cells": [[text], [text]],
        "figures": {},
        "verdicts": [{"claim": text, "verdict": "holds", "paper": text, "ours": text, "remark": text}],
        "warnings": [text],
        "versions": {"bpm": text},
        "machine": {"cores": 1, "processor": text, "architecture": text},
    }
    page = files.all_files({"toy": files.Part(record, {})}, ["abc"], False)["report.html"].decode()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "Not yet run: abc" in page
    assert "Smoke" not in page
