"""`report.html` in Chromium, and the same tables in a notebook and a terminal."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import bpm_cli
from bpm_cli.results.formatting import table_text, width

MARKUP = "희<img src=x onerror=document.title=1>"
FORMULA = "y ~ 用量 + 場所 + (1 | g)"
FAULTS = """
const faults = [], page = document.documentElement;
const overlap = (a, b) => a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 3 && b.top < a.bottom - 3;
if (page.scrollWidth > arguments[0]) faults.push(`the page is ${page.scrollWidth} wide`);
for (const chart of document.querySelectorAll(".chart")) {
  const frame = chart.getBoundingClientRect(), texts = [...chart.querySelectorAll("text")];
  const name = chart.querySelector(".heading").innerText;
  if (![...chart.querySelectorAll("path")].some(path => path.getTotalLength() > 0)) faults.push(`${name}: is empty`);
  if (chart.querySelector("svg").getBoundingClientRect().width < 80) faults.push(`${name}: is squeezed`);
  const level = texts.filter(text => !text.hasAttribute("transform"));
  for (const text of texts) {
    const box = text.getBoundingClientRect();
    if (box.left < 0 || box.right > page.clientWidth || box.bottom > frame.bottom + 1)
      faults.push(`${name}: ${text.textContent} is cut off`);
    if (level.includes(text) && level.some(other => other !== text && overlap(box, other.getBoundingClientRect())))
      faults.push(`${name}: ${text.textContent} is overlapped`);
  }
}
return faults;
"""


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    generator, rows = np.random.default_rng(1), np.arange(400)
    frame = pd.DataFrame({"g": rows // 20, "用量": generator.normal(size=400)})
    frame["場所"] = generator.choice(["東京都の病院", "서울 대학교", MARKUP], 400)
    eta = 0.5 * frame["用量"] + generator.normal(0, 0.5, 20)[frame.g]
    counts = generator.poisson(np.exp(1 + eta)) * (generator.random(400) > 0.3)
    counts[::25] = 60  # No Poisson mixture gives these.
    models = {
        "ordinal": (np.digitize(eta + generator.logistic(size=400), [-1, 0, 1]), {"family": "cumulative"}),
        "inflated": (counts, {"family": "poisson", "zi": "~ 用量"}),
    }
    how = {"jobs": 1, "quiet": True, "overrides": {"mcmc.iterations": 600, "mcmc.chains": 2}}
    return {
        name: bpm_cli.fit(FORMULA, frame.assign(y=y), out=tmp_path_factory.mktemp(name), **options, **how)
        for name, (y, options) in models.items()
    }


@pytest.fixture(scope="module")
def browser():
    if not (driver := shutil.which("chromedriver")) or not (program := shutil.which("chromium")):
        pytest.skip("needs chromium and chromedriver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    for argument in ("headless", "no-sandbox", "disable-gpu", "disable-dev-shm-usage", "no-proxy-server"):
        options.add_argument(f"--{argument}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.mark.parametrize("name", ["ordinal", "inflated"])
def test_the_page_is_whole_on_a_desktop_and_on_a_phone(fits, browser, name):
    browser.get((fits[name].folder / "report.html").as_uri())
    for pixels in (1280, 360):
        screen = {"width": pixels, "height": 800, "deviceScaleFactor": 1, "mobile": pixels < 500}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        assert browser.execute_script(FAULTS, pixels) == []
    text = browser.execute_script("return document.body.innerText")
    headings = "ratios", "Share of variance", "Effect of each", "Effects of g", "predictive check", "Quantile residuals"
    assert [each for each in (FORMULA, MARKUP, "q97.5", *headings) if each not in text] == []
    assert "東京都の病院" in browser.execute_script(
        "return [...document.querySelectorAll('text')].map(t => t.textContent)"
    )
    assert ("fails a predictive check" in text) == (name == "inflated")
    assert browser.execute_script("return document.querySelectorAll('script, link, [src]').length") == 0
    assert browser.get_log("browser") == []
    browser.execute_script("document.querySelector('.chart').style.width = '900px'")
    assert browser.execute_script(FAULTS, 360)


def test_a_notebook_shows_a_loaded_run_as_it_does_a_new_one(fits):
    new = fits["inflated"]
    shown = bpm_cli.load(new.folder)._repr_html_()
    assert shown == new._repr_html_()
    assert FORMULA in shown and "Rate ratios" in shown and "fails a predictive check" in shown
    assert not re.search("<(style|html|img)", shown)


def test_the_95_per_cent_interval_follows_the_older_columns(fits):
    summary, draws = fits["ordinal"].summary, fits["ordinal"].draws()["用量"]
    assert list(summary.columns[-3:]) == ["iact", "q2.5", "q97.5"]
    np.testing.assert_allclose(summary.iloc[0, -2:].astype(float), np.quantile(draws, [0.025, 0.975]))


def test_wide_characters_keep_a_terminal_table_aligned():
    lines = table_text(pd.DataFrame({"parameter": ["東京", "abcd", "e\u0301"], "n": [1, 2, 3]})).splitlines()
    assert lines[1] == "東京       1"
    assert {width(line) for line in lines} == {12}
