"""What the analyst reads and pastes: a fit's output, `bpm summary` and `bpm plot`."""

import zipfile
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import bpm_cli
from bpm_cli.results.canvas import placed
from bpm_cli.results.formatting import readable
from bpm_cli.results.pages import run_page
from bpm_cli.results.plots import drawings, section_figure
from bpm_cli.results.printed import printed_figure
from bpm_cli.sections import ReportSection
from tests.support import ROOT

LABEL = r"<b>|*a*_ $x$ 5% & [l](u) `c` \n{"
FORMULA = "y ~ when + arm + (1 | clinic)"


@pytest.fixture(scope="module")
def frame():
    generator, clinic = np.random.default_rng(1), np.arange(300) // 5
    effects = np.r_[-2, 2, generator.normal(0, 0.4, 58)]
    return pd.DataFrame(
        {
            "clinic": [f"{each:03d}" for each in clinic],
            "when": pd.Timestamp("2021-03-01") + pd.to_timedelta(generator.integers(0, 700, 300), "D"),
            "arm": pd.Categorical(generator.choice(["0 mg", LABEL], 300), ["0 mg", LABEL]),
            "y": generator.poisson(np.exp(2 + effects[clinic])),
        }
    )


@pytest.fixture(scope="module")
def fit(frame, tmp_path_factory):
    return bpm_cli.fit(FORMULA, frame, "poisson", out=tmp_path_factory.mktemp("fit"), jobs=1, quiet=True)


def texts(path):
    return [each.text for each in ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")]


def test_a_fit_leads_with_the_model_the_estimates_and_one_line_on_convergence(bpm, frame):
    frame.to_parquet("d.parquet")
    done = bpm("fit", "d.parquet", FORMULA, "--family", "poisson", "--jobs", "1")
    model, estimates, convergence = done.output.split("\n\n")[:3]
    assert "60 groups by clinic" in model and FORMULA in model
    assert "sd_clinic__Intercept" in estimates and "q97.5" in estimates
    assert convergence.startswith("The chains have converged: R-hat") and "\n" not in convergence
    assert [word for word in ("geyer", "tnv", "iact", "panel") if word in (done.output + done.errors).lower()] == []
    assert bpm("summary", "results/d").output.startswith(done.output)


def test_a_run_that_has_not_converged_says_so_in_every_format(frame):
    short = bpm_cli.fit(FORMULA, frame, "poisson", overrides={"mcmc.iterations": 40}, jobs=1, quiet=True)
    assert "so do not rely on these numbers" in str(short)
    assert all("so do not rely on these numbers" in short.summary_text(each) for each in ("markdown", "latex", "html"))


def test_a_label_stays_text_in_each_format(fit):
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(fit.summary_text("markdown"))
    cells = [token.children for before, token in pairwise(tokens) if before.type == "td_open"]
    assert {child.type for cell in cells for child in cell} == {"text"}
    assert f"arm[T.{LABEL}]" in ["".join(child.content for child in cell) for cell in cells]
    assert "<b>" not in fit.summary_text("html") and "&lt;b&gt;" in fit.summary_text("html")
    (row, *_) = [line for line in fit.summary_text("latex").splitlines() if line.startswith("arm{[}T.")]
    assert row.split(" & ")[0] == (
        r"arm{[}T.\textless{}b\textgreater{}\textbar{}{*}a{*}\_ \$x\$ 5\% \& {[}l{]}(u) "
        r"\textasciigrave{}c\textasciigrave{} \textbackslash{}n\{{]}"
    )


def test_the_ends_of_a_narrow_interval_differ():
    table = pd.DataFrame({"q2.5": [1.00094, 0.02], "q50": [1.00139, 3.0], "q97.5": [1.00185, 412.3]})
    assert readable(table).to_numpy().tolist() == [["1.00094", "1.00139", "1.00185"], ["0.0200", "3.00", "412"]]


def test_a_folder_draws_the_figures_of_its_page(bpm, fit, tmp_path):
    assert run_page(bpm_cli.load(fit.folder)).count("<path") == (fit.folder / "report.html").read_text("utf-8").count(
        "<path"
    )
    assert bpm("plot", fit.folder, "--format", "svg", "--out", "paper").status == 0
    figures = tmp_path / "paper/figures"
    assert {path.stem for path in figures.iterdir()} == {
        *("covariate_effects", "effects", "predictive_check", "residuals", "autocorrelation", "chains_BPM")
    }
    assert {"000", "001", "50 others"} <= set(texts(figures / "effects.svg"))
    assert {"2022-01", "0 mg"} <= set(texts(figures / "covariate_effects.svg"))
    fit.plot("effects", out="paper")
    assert b"/Subtype /Image" not in (figures / "effects.pdf").read_bytes()
    assert (figures / "effects.svg").exists()


def test_a_figure_holds_the_table_s_own_values(fit):
    axes = fit.plot("effects")["effects"].axes[0]
    drawn = np.concatenate([line.get_xdata() for line in axes.lines[1:]])
    np.testing.assert_allclose(np.sort(drawn), np.sort(fit.table("effects")["q50"]), atol=1e-12)


def test_a_wrong_format_or_figure_is_refused(bpm, fit):
    for command in "summary", "plot":
        done = bpm(command, fit.folder, "--format", "docx")
        assert done.status == 2 and "docx" in done.errors
    with pytest.raises(bpm_cli.InputError, match="Did you mean 'effects'"):
        fit.plot("efects")


@pytest.mark.parametrize("plot", ["estimates", "bands", "curves", "matrix"])
def test_each_kind_of_plot_is_printed_with_its_labels(plot):
    table = pd.DataFrame({"x": [1, 2, 1, 2], "row": [*"aabb"], "q2.5": 0.0, "q50": 0.25, "q97.5": 1.0, "observed": 0.5})
    section = ReportSection("s", "", "", table, plot, "x", "row", None if plot == "matrix" else "row")
    figure = printed_figure(section_figure(section))
    assert [axes.get_title("left") for axes in figure.axes] == ({"matrix": [""], "curves": ["", ""]}.get(plot, [*"ab"]))
    assert [text.get_text() for text in figure.axes[0].texts] == ["0.25"] * (4 if plot == "matrix" else 0)


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [
        ("1961-05-05", "1999-01-01", ["1960", "1970", "1980", "1990", "2000"]),
        ("2024-01-20", "2024-05-20", ["2024-02", "2024-03", "2024-04", "2024-05"]),
        ("2024-01-01 05:00", "2024-01-01 08:30", [f"2024-01-01 0{hour}:00" for hour in (5, 6, 7, 8)]),
    ],
)
def test_an_axis_of_dates_has_round_ticks(first, last, expected):
    assert [text for _, text in placed(pd.Series(pd.to_datetime([first, last])), "")[1].ticks] == expected


@pytest.mark.parametrize("release", ["a1f56c5", "46b06a3"])
def test_every_stored_run_is_summarised_and_drawn_without_its_data(release, tmp_path):
    with zipfile.ZipFile(ROOT / f"tests/stored/release-{release}.zip") as archive:
        archive.extractall(tmp_path, [name for name in archive.namelist() if "/finished/" in name])
    folders = list(tmp_path.glob("*/finished"))
    assert len(folders) > 10
    for folder in folders:
        results = bpm_cli.load(folder)
        assert all(name in str(results) for name in results.summary["parameter"])
        printed = {"summary", "performance", "chains", "tuning", *results.record.get("printed", {})}
        chains = {f"chains_{method}" for method in results.methods}
        assert set(drawings(results)) == {*results.record["tables"], *chains} - printed
