from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bpm_cli.errors import InputError
from bpm_cli.files.reader import read_table
from bpm_cli.files.table import Table
from bpm_cli.formulas import matrix
from bpm_cli.formulas.design import build_design
from bpm_cli.spec.data import DataSpec
from tests.support import reference

GENERATOR = np.random.default_rng(1)
FRAME = pd.DataFrame(
    {
        "y": GENERATOR.poisson(3, 60),
        "x": GENERATOR.normal(size=60),
        "z": GENERATOR.uniform(1, 2, 60),
        "arm": np.tile(["b", "a", "c"], 20),
        "k": np.tile([10, 2], 30),
        "g": np.repeat([f"s{index}" for index in range(12, 0, -1)], 5),
    }
)


def design(formula, grouped=None, **columns):
    table = Table.from_frame(FRAME.assign(**columns), "f")
    return build_design(formula, table, grouped="|" in formula if grouped is None else grouped)


@pytest.mark.parametrize(
    "terms",
    [
        "x + arm + C(k) + np.log(z)",
        "scale(x) + center(z) + I(x ** 2 / z)",
        "poly(x, 3) + bs(z, df=5)",
        "poly(x, 2, raw=True) * arm",
        "0 + arm + x",
        "arm * C(k) - 1",
        "x:arm + x",
        "(x + z + arm) ** 2",
        "arm / x",
    ],
)
def test_columns_and_names_are_formulaics(terms, monkeypatch):
    monkeypatch.setattr(matrix, "CELLS_IN_CACHE", 1)  # several chunks of rows
    ours, theirs = design(f"y ~ {terms}"), formulaic.model_matrix(terms, FRAME)
    assert sorted(ours.fixed_names) == sorted(theirs.columns)
    assert_allclose(ours.fixed, theirs[ours.fixed_names], atol=1e-12)


def test_names_follow_the_formulas_order_and_spelling():
    assert design("Y ~ X * z + C(K)").fixed_names == ["Intercept", "X", "z", "X:z", "C(K)[T.10]"]


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(x^2 + 1)", FRAME.x**2 + 1),
        ("I((x > 0) & (arm != 'a'))", (FRAME.x > 0) & (FRAME.arm != "a")),
        ("sin(2 * pi * z)", np.sin(2 * np.pi * FRAME.z)),
        ("log(`body mass`)", np.log(FRAME.z)),
        ("body.mass", FRAME.z),
        ("sqrt(class)", np.sqrt(FRAME.z)),
        ("C(k, ref=10)", FRAME.k == 2),
        ("C(k, Treatment(reference=10))", FRAME.k == 2),
        ("C(k, contr.treatment(base='10'))", FRAME.k == 2),
    ],
)
def test_transforms(term, values):
    assert_allclose(design(f"y ~ {term}", **{"body mass": FRAME.z, "class": FRAME.z}).fixed[:, 1], values)


def test_groups_effects_and_offsets():
    made = design("y ~ x + offset(log(z)) + (1 + x | g) + offset(k)")
    assert made.group_labels == [f"s{index}" for index in range(1, 13)]
    assert [made.group_labels[code] for code in made.group] == list(FRAME.g)
    assert made.fixed_names == made.random_names == ["Intercept", "x"]
    assert_array_equal(made.random[:, 1], FRAME.x)
    assert_allclose(made.offset, np.log(FRAME.z) + FRAME.k)
    joint = design("y ~ (0 + x | arm:k)")
    assert (joint.group_name, joint.group_labels[:2], joint.random_names) == ("arm:k", ["a:2", "a:10"], ["x"])


GAPS = "y,x,n,arm,unused\n1,1,5,a,\n.,2,5,c,?\n3,NA,5,a,\n4,4,,a,\n5,6,7,b,\n6,5,8,a,\n7,9,9,b,\n"


def test_missing_values_drop_rows_and_their_levels(read):
    table = read(GAPS)
    made = build_design("y ~ x + arm", table, extra=["n"])
    assert (list(made.rows), list(made.extra["n"])) == ([0, 4, 5, 6], [5, 7, 8, 9])
    assert made.fixed_names == ["Intercept", "x", "arm[T.b]"]
    assert "Dropped 3 of the 7 rows" in table.notes[0]
    assert "line 3 (data row 2), line 4" in table.notes[0]


def test_missing_values_keep_their_time_steps(read):
    table = read(GAPS)
    made = build_design("y ~ x", table, keep_missing=True)
    assert_array_equal(made.response, [1, np.nan, np.nan, 4, 5, 6, 7])
    assert_array_equal(made.fixed[:4], [[1, 1], [1, 2], [0, 0], [1, 4]])
    assert "Kept 2" in table.notes[0]


def test_a_two_level_response(read):
    table = read("y,x\nYes,1\nno,2\nYes,4\n")
    assert list(build_design("y ~ x", table).response) == [1, 0, 1]
    assert "'Yes' counts as 1" in table.notes[0]


def test_units_do_not_look_like_collinearity():
    assert design("y ~ u + v + w", u=1e9 + FRAME.x, v=1e-9 * FRAME.z, w=1e6 * FRAME.k).fixed.shape == (60, 4)


def test_a_rare_level_in_tall_data_is_not_collinear():
    frame = pd.DataFrame({"y": np.arange(60_000.0), "rare": np.arange(60_000) == 1})
    assert build_design("y ~ rare", Table.from_frame(frame, "f")).fixed[:, 1].sum() == 1


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("y ~ x + 1 | g", {}, "brackets of their own"),
        ("y ~ (0 | g)", {}, "has no terms"),
        ("y ~ x^2", {}, r"Write I\(x\^2\)"),
        ("y ~ x z", {}, "cannot follow"),
        ("y ~ x +", {}, "a term is missing"),
        ("y = x", {}, "one `~`"),
        ("y ~ (x ~ z)", {}, "one `~`"),
        ("y ~ y + x", {}, "also a term"),
        ("y ~ x:offset(z)", {}, "on its own"),
        ("cbind(y, k) ~ x", {}, "trials"),
        ("y ~ a-b", {"a-b": 1}, "backticks"),
        ("y ~ print(x)", {}, "`print` is not allowed"),
        ("y ~ np.copy(x)", {}, "`np.copy` is not allowed"),
        ("y ~ x.sum()", {}, "not allowed"),
        ("y ~ I((x).real)", {}, "not allowed|not a valid"),
        ("y ~ I(x[0])", {}, "not allowed"),
        ("y ~ {x + 1}", {}, "not allowed"),
        ("y ~ exp(x, z)", {}, r"Write exp\(x\)"),
        ("y ~ I(x + 9**9**9)", {}, "not a finite"),
        ("y ~ poly(x, 1000)", {}, "from 1 to 59"),
        ("y ~ C(arm, ref='d')", {}, "no level 'd'"),
        ("y ~ scale(log(u))", {"u": np.abs(np.arange(60) - 6)}, "data row 7.*at u = 0"),
        ("y ~ (x + z + u | g)", {"u": 1e6 * FRAME.x - FRAME.z * 1e5 + 3}, "'u' is collinear with 'x', 'z' in"),
        ("y ~ x | g", {}, "brackets of their own.*mlogit"),
        ("y ~ I(x / sd(2))", {}, "only a column"),
        ("y ~ I(1 / (arm == 'a'))", {}, "at arm = b"),
        ("y ~ mm(g)", {}, "a different model"),
        ("y ~ (u | g)", {"u": 2}, "'u' is 2 in every row"),
        ("y ~ u", {"u": "same"}, "only one level"),
        ("y ~ u", {"u": [*"01" * 29, "1", "yes"]}, r"data row 60: 'yes'.*factor\(u\)"),
        ("y ~ u", {"u": [*"012" * 19, "0", "1", "3+"]}, r"data row 60: '3\+'"),
        ("y ~ u", {"u": [f"{index} kg" for index in range(60)]}, "factor with 60 levels"),
        ("u ~ x", {"u": [*"ab" * 29, "a", "B"]}, "data row 60.*'B'"),
        ("y ~ C(x):C(z)", {}, "3,601 columns"),
        ("y ~ " + "*".join(f"I(x + {index})" for index in range(30)), {}, "too many terms"),
    ],
)
def test_refusals_name_the_cause(formula, columns, message):
    with pytest.raises(InputError, match=message):
        design(formula, **columns)


@pytest.mark.parametrize(("formula", "grouped"), [("y ~ (1 | g)", False)])
def test_the_group_part_must_suit_the_model(formula, grouped):
    with pytest.raises(InputError, match=r"`\(terms \| group\)` part"):
        design(formula, grouped)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.lists(st.sampled_from([*"xzk01+-*:/()|^,`'", " + ", "arm", "log(", "C(", "poly("]), max_size=8))
def test_any_formula_is_refused_or_gives_a_finite_design(pieces):
    try:
        made = design("y ~ " + "".join(pieces))
    except InputError:
        return
    assert made.fixed.shape == (60, len(made.fixed_names))
    assert np.isfinite(made.fixed).all()


@pytest.mark.parametrize("name", ["skin", "epil", "cbpp", "ohio", "contraception", "polio", "gbpusd"])
def test_the_reference_cases_have_their_names(name):
    case = reference(name)
    model = case["config"]["model"]
    table = read_table(Path(case["config"]["data"]["path"]), DataSpec())
    made = build_design(model["formula"], table, grouped=model["kind"] == "panel")
    expected = next(list(part) for part in case.values() if isinstance(part, dict) and "Intercept" in part)
    names = made.fixed_names + [f"sd_{part.group_name}__{name}" for part in made.parts for name in part.random_names]
    assert names == expected[: len(names)]


@pytest.mark.parametrize(
    ("terms", "parts"),
    [
        ("x", []),
        ("(1 | g)", [("g", ["Intercept"])]),
        ("(x || g)", [("g", ["Intercept"]), ("g", ["x"])]),
        ("diag(0 + x + z | g)", [("g", ["x"]), ("g", ["z"])]),
        ("(1 | g) + (0 + x | factor(g))", [("g", ["Intercept"]), ("g", ["x"])]),
        ("(x | arm/k/g)", [(name, ["Intercept", "x"]) for name in ("arm", "arm:k", "arm:k:g")]),
    ],
)
def test_parts(terms, parts):
    assert [(part.group_name, part.random_names) for part in design(f"y ~ {terms}").parts] == parts


def test_columns_say_what_they_read():
    columns = design("y ~ log(z):arm + arm + I(x > 0)").fixed_columns
    assert [column.term for column in columns] == [0, 3, 3, 3, 1, 1, 2]
    assert (columns[1].reads, columns[1].numeric, columns[-1].numeric) == ({"z", "arm"}, {"z"}, set())


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("cbind(y, n - y)", {}),
        ("y | trials(n)", {}),
        ("y | trials(100)", {}),
        ("y / n", {"weights": "n"}),
        ("I(share * n)", {"trials": "n"}),
    ],
)
def test_every_way_to_give_trials(left, options):
    table = Table.from_frame(FRAME.assign(y=np.arange(60), n=100, share=np.arange(60) / 100), "f")
    made = build_design(f"{left} ~ x", table, modifiers=True, reading="successes", **options)
    assert (list(made.response), list(made.trials), made.weights) == (list(range(60)), [100] * 60, None)


def test_options_and_additions():
    table = Table.from_frame(FRAME.assign(side=np.tile(["left", "none", "right"], 20)), "f")
    options = {"offset": "log(z)", "zi": "~ arm", "dispersion": "~ 1", "labels": ["g"]}
    made = build_design("y | cens(side) + weights(k) ~ x", table, modifiers=True, **options)
    assert (list(made.censoring[:3]), list(made.weights[:2]), made.dispersion) == ([-1, 0, 1], [10, 2], None)
    assert (made.zi.names, made.labels["g"].at(0)) == (["Intercept", "arm[T.b]", "arm[T.c]"], "s12")
    assert_allclose(made.offset, np.log(FRAME.z))


def test_an_ordinal_response():
    table = Table.from_frame(FRAME, "f")
    made = build_design("arm ~ x", table, reading="ordinal", levels=["c", "a", "b"])
    assert (list(made.response[:3]), made.fixed_names) == ([2, 1, 0], ["x"])
    assert build_design("k ~ x", table, reading="ordinal").response_levels == ["2", "10"]
    with pytest.raises(InputError, match=r"model\.levels"):
        build_design("arm ~ x", table, reading="ordinal")
