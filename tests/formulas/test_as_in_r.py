"""A formula means what it means in R, on the fitted rows and on new ones, or is refused by name."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bpm_cli.errors import InputError
from bpm_cli.files.reader import read_table
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import build_design
from bpm_cli.formulas.new_rows import new_rows
from bpm_cli.models.registry import model_spec
from bpm_cli.spec.data import DataSpec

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
FOLDER = Path(__file__).parent / "r"
IN_R = json.loads((FOLDER / "r_answers.json").read_text())
LINES = [line for line in (FOLDER / "formulas.txt").read_text().splitlines() if line and line[0] != "#"]
EXPECTED = {terms: remark for terms, _, remark in (line.partition("  # ") for line in LINES)}


def design(formula, **options):
    return build_design(formula, Table.from_frame(FRAME, "f"), grouped=True, modifiers=True, **options)


@pytest.fixture(scope="module")
def tables():
    return [read_table(FOLDER / name, DataSpec()) for name in ("fitted.rds", "new.rds")]


def sums(matrix, power):
    return np.arange(1, len(matrix) + 1) ** power @ matrix


def agree(ours, theirs):
    """Whether each of our columns is one of R's, and the reverse."""
    if theirs is None or len(ours) != len(theirs):
        return False
    close = np.isclose(ours[:, np.newaxis], np.array(theirs)[:, : ours.shape[1]], rtol=1e-8, atol=1e-8).all(axis=2)
    return bool(close.any(axis=0).all() and close.any(axis=1).all())


@pytest.mark.parametrize("terms", EXPECTED)
def test_a_formula_gives_the_columns_of_r_or_says_that_it_does_not(tables, terms):
    table, new = tables
    table.notes.clear()
    kind, _, words = EXPECTED[terms].partition(": ")
    if kind == "refused":
        with pytest.raises(InputError, match=re.escape(words)):
            build_design(f"y ~ {terms}", table)
        return
    fitted = build_design(f"y ~ {terms}", table)
    assert_allclose(new_rows(fitted, table.take(np.array([9, 4]))).fixed, fitted.fixed[[9, 4]], atol=1e-12)
    found = [sums(fitted.fixed, 0.5), sums(fitted.fixed, -0.7)]
    if kind != "fitted rows only":
        found.append(sums(new_rows(fitted, new).fixed, 0.5))
    assert agree(np.column_stack(found), IN_R[terms]) == (kind != "noted")
    if kind == "noted":
        assert words in " ".join(table.notes)
    else:
        assert "R would" not in " ".join(table.notes)


def test_two_rows_alone_get_the_groups_and_slopes_that_they_had_in_the_fit():
    fitted = design("y ~ x + (scale(x) || g)")
    new = new_rows(fitted, Table.from_frame(FRAME.iloc[[9, 4]].drop(columns="y"), "new"))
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
        ({"formula": "y ~ gp(x)"}, r"s\(x\), a penalised"),
        ({"formula": "y ~ mo(k)"}, r"factor\(x\)"),
        ({"formula": "y ~ ar1(k + 0 | g)"}, "time = t, gr = g"),
        ({"formula": "y ~ C(a, contr.sdif)"}, "contr.sum"),
        ({"formula": "y ~ x + (1 | g)", "zi": "~ ."}, "`~ x`"),
        ({"formula": "bf(y ~ x, shape ~ z)"}, "gaussian does not have"),
        ({"formula": "bf(y ~ a * x, a ~ 1, nl = TRUE)"}, "PanelModel"),
        ({"formula": "bf(y ~ x, zi ~ z)", "zi": "~ 1"}, "twice"),
    ],
)
def test_what_is_unsupported_is_refused_with_the_nearest_thing(section, says):
    with pytest.raises(InputError, match=says):
        model_spec({"kind": "panel"} | section, "f").design(Table.from_frame(FRAME, "f"))
