"""A formula means what it means in R, on the fitted rows and on new ones, or is refused by name."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import build_design
from bpm_cli.formulas.new_rows import new_rows
from bpm_cli.models.registry import model_spec

GENERATOR = np.random.default_rng(1)
FRAME = pd.DataFrame(
    {
        "y": GENERATOR.poisson(3, 120),
        "x": GENERATOR.uniform(0, 10, 120).round(3),
        "z": GENERATOR.integers(2, size=120),
        "a": GENERATOR.choice(["p", "q", "r"], 120),
        "k": GENERATOR.choice([2, 5, 10, 30], 120),
        "g": np.arange(120) % 12,
    }
)
TERMS = [
    "I(x > 5 & z)",
    "I(!z | x < 2) + I(-x^2) + I(2^-x) + I(k %% 3)",
    "0 + I(x > 5):a",
    "a * factor(k) - 1",
    "a / x + z",
    "x + x %in% a",
    "(x + z + a)^2",
    "a:x + a:z",
    "scale(x) + poly(k, 2)",
    "bs(x, knots = c(5, 2))",
    "splines::bs(x, df = 5) + z",
    "ns(x, 3) * z",
    "relevel(factor(k), ref = '10') + log(x + 1, 2)",
    "ordered(k) + x",
    "ordered(k) * a",
    "0 + ordered(k) + a",
    "C(factor(a), contr.sum) * x",
    "C(factor(k), helmert)",
    "I(x - mean(x)) + pmin(x, 3) + ifelse(a == 'q', x, 0)",
    "I(a %in% c('p', 'r')) + as.numeric(k == 5)",
]


def design(formula, **options):
    return build_design(formula, Table.from_frame(FRAME, "f"), grouped=True, modifiers=True, **options)


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    FRAME.to_csv(path := tmp_path_factory.mktemp("r") / "d.csv", index=False)
    lines = ["library(splines)", f"d <- read.csv('{path.as_posix()}')"]
    lines += [f"write.csv(model.matrix(~ {terms}, d), row.names = FALSE); cat('END')" for terms in TERMS]
    done = subprocess.run(["Rscript", "-"], input="\n".join(lines), capture_output=True, text=True, check=True)
    return {terms: pd.read_csv(io.StringIO(text)) for terms, text in zip(TERMS, done.stdout.split("END"), strict=False)}


@pytest.mark.parametrize("terms", TERMS)
def test_the_columns_are_those_of_r_in_some_order(from_r, terms):
    ours, theirs = design(f"y ~ {terms}").fixed, from_r[terms].to_numpy(float)
    assert_allclose(
        *(each[:, np.argsort(np.sqrt(FRAME.index.to_numpy()) @ each)] for each in (ours, theirs)), atol=1e-9
    )


@pytest.mark.parametrize("terms", TERMS)
def test_two_rows_alone_get_the_columns_that_they_had_in_the_fit(terms):
    fitted = design(f"y ~ {terms} + (scale(x) || g)")
    new = new_rows(fitted, Table.from_frame(FRAME.iloc[[9, 4]].drop(columns="y"), "new"))
    assert_allclose(new.fixed, fitted.fixed[[9, 4]], atol=1e-12)
    assert_allclose(new.parts[1].random, fitted.parts[1].random[[9, 4]])
    assert new.parts[0].group.tolist() == fitted.parts[0].group[[9, 4]].tolist()


def test_and_binds_less_tightly_than_a_comparison():
    assert_allclose(design("y ~ I(x > 5 & z)").fixed[:, 1], (FRAME.x > 5) & (FRAME.z == 1))


def test_contrasts_are_named_and_scaled_as_usual():
    made = design("y ~ ordered(k) + C(a, contr.sum)")
    assert [name.partition("[")[2] for name in made.fixed_names[1:]] == [".L]", ".Q]", ".C]", "S.p]", "S.q]"]
    assert_allclose(made.fixed[:, 1], FRAME.k.map({2: -3, 5: -1, 10: 1, 30: 3}) / np.sqrt(20))
    assert_allclose(made.fixed[:, 4], FRAME.a.map({"p": 1, "q": 0, "r": -1}))


@pytest.mark.parametrize("part", ["((1 | g:a))", "(1 | (g:a))", "(1 | factor(g):a)"])
def test_spare_brackets_change_nothing(part):
    assert [each.group_name for each in design(f"y ~ x + {part}").parts] == ["g:a"]


@pytest.mark.parametrize(
    ("brms", "ours"),
    [
        ({"formula": "bf(y ~ poly(x, 2), sigma ~ a)"}, {"formula": "y ~ poly(x, 2)", "dispersion": "~ a"}),
        ({"formula": "y ~ x", "family": "zero_inflated_poisson()"}, {"family": "poisson", "zi": "~ 1"}),
        ({"formula": "bf(y ~ x, hu ~ z)", "family": "hurdle_poisson"}, {"family": "truncated_poisson", "zi": "~ z"}),
    ],
)
def test_the_spellings_of_brms(brms, ours):
    assert model_spec({"kind": "panel"} | brms, "f") == model_spec({"kind": "panel", "formula": "y ~ x"} | ours, "f")


@pytest.mark.parametrize(
    ("section", "says"),
    [
        ({"formula": "y ~ s(x)"}, r"ns\(x"),
        ({"formula": "y ~ mo(k)"}, r"factor\(x\)"),
        ({"formula": "y ~ ar1(k + 0 | g)"}, "state_space"),
        ({"formula": "y ~ C(a, contr.SAS)"}, "contr.sum"),
        ({"formula": "y ~ x + (1 | g)", "zi": "~ ."}, "`~ x`"),
        ({"formula": "bf(y ~ x, shape ~ z)"}, "gaussian does not have"),
        ({"formula": "bf(y ~ a * x, a ~ 1, nl = TRUE)"}, "PanelModel"),
        ({"formula": "bf(y ~ x, zi ~ z)", "zi": "~ 1"}, "twice"),
    ],
)
def test_what_is_unsupported_is_refused_with_the_nearest_thing(section, says):
    with pytest.raises(InputError, match=says):
        model_spec({"kind": "panel"} | section, "f").design(Table.from_frame(FRAME, "f"))
