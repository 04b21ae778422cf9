"""What a file declares of its columns reaches the design, and a stored run keeps the coding that it began with."""

import gzip
import struct
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import InputError
from bpm_cli.files.reader import read_table
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import build_design
from bpm_cli.formulas.new_rows import new_rows
from bpm_cli.spec.data import DataSpec

FROM_R = Path(__file__).parent / "r" / "fitted.rds"
ROWS = np.arange(24)
FRAME = pd.DataFrame(
    {
        "y": ROWS % 5,
        "x": np.sqrt(ROWS),
        "flag": ROWS % 2 == 0,
        "dose": pd.Categorical.from_codes(ROWS % 3, ["low", "medium", "high"]),
        "day": pd.Timestamp("1970-01-11") + pd.to_timedelta(ROWS // 4, "D"),
    }
)


def made(formula, frame=FRAME, **options):
    table = Table.from_frame(frame, "f")
    return build_design(formula, table, grouped=True, **options), " ".join(table.notes)


def from_r(terms, conventions=CURRENT):
    return build_design(f"y ~ {terms}", read_table(FROM_R, DataSpec(), conventions), grouped=True)


@pytest.mark.parametrize(
    ("terms", "names", "before"),
    [
        ("summed", ["summed[S.c]", "summed[S.a]"], ["summed[T.a]", "summed[T.b]"]),
        ("custom", ["custom[first]", "custom[second]"], ["custom[T.n]", "custom[T.o]"]),
        ("last", ["last[T.e]", "last[T.f]"], ["last[T.f]", "last[T.g]"]),
        ("flag * x", ["flag", "x", "flag:x"], ["flag", "x", "flag:x"]),
        ("flag / x", ["flag", "flag[False]:x", "flag:x"], ["flag", "flag:x"]),
        ("relevel(grade, 2)", ["[T.0]", "[T.2]"], ["[T.0]", "[T.1]"]),
        ("date", ["date"], ["01-08]", "01-31]", "03-31]", "07-19]", "12-31]"]),
    ],
)
def test_names_in_a_new_run_and_in_a_stored_one(terms, names, before):
    for conventions, endings in (CURRENT, names), (Conventions.of_format(2), before):
        found = from_r(terms, conventions).fixed_names[1:]
        assert [name[-len(ending) :] for name, ending in zip(found, endings, strict=True)] == endings


def test_a_stored_run_keeps_its_numbers_and_its_bare_bar():
    stored = from_r("as.numeric(dose) + round(x, 1)", Conventions.of_format(2))
    assert set(stored.fixed[:, 1]) == {0, 10, 100}
    assert_array_equal(stored.fixed[:, 2], np.round(from_r("x").fixed[:, 1], 1))
    assert from_r("1 | a", Conventions.of_format(2)).group_name == "a"


def test_a_frames_order_of_categories_is_shown_and_ranked_but_sets_no_reference():
    design, notes = made("y ~ dose")
    assert design.fixed_names[1:] == ["dose[T.low]", "dose[T.medium]"]
    assert "factor(dose, levels = c('low', 'medium', 'high'))" in notes
    assert design.covariates["dose", "either"].levels == ["low", "medium", "high"]
    assert made("y ~ relevel(dose, 'medium')")[0].covariates["dose", "labels"].levels[0] == "medium"
    assert_allclose(made("y ~ ordered(dose)")[0].fixed[:3, 1], np.array([-1, 0, 1]) / np.sqrt(2), atol=1e-12)
    assert "high < low < medium" in made("y ~ ordered(dose)", FRAME.astype({"dose": str}))[1]


def test_a_number_names_a_level_of_a_column_that_is_no_factor():
    design, notes = made("y ~ relevel(k, 2)", FRAME.assign(k=ROWS % 3))
    assert design.fixed_names[1:] == ["relevel(k, 2)[T.0]", "relevel(k, 2)[T.1]"]
    assert "at that position, '1'" in notes


def test_dates_count_in_days_however_new_rows_spell_them():
    design, notes = made("y ~ day")
    assert_array_equal(design.fixed[:, 1], 10 + ROWS // 4)
    assert "days since 1970" in notes
    for spelt in ["1970-02-01"], ["1 Feb 1970"], [31.0]:
        assert new_rows(design, Table.from_frame(pd.DataFrame({"day": spelt}), "new")).fixed[0, 1] == 31
    with pytest.raises(InputError, match="data row 1: 'soon' in column 'day' is not a date"):
        new_rows(design, Table.from_frame(pd.DataFrame({"day": ["soon"]}), "new"))
    assert "as.Date(day)" in made("y ~ day", FRAME.astype({"day": str}))[1]


def test_a_logical_column_is_one_in_text_too():
    design, notes = made("y ~ flag:x", FRAME.assign(flag=np.where(FRAME.flag, "TRUE", "FALSE")))
    assert_allclose(design.fixed[:, 1:].T, [~FRAME.flag * FRAME.x, FRAME.flag * FRAME.x])
    assert "as.numeric(flag)" in notes
    assert made("y ~ flag:x", logical_factors=False)[0].fixed_names == ["Intercept", "flag:x"]


def test_an_empty_cell_costs_one_coefficient_and_its_predictions_are_flagged():
    design, notes = made("y ~ dose * flag", FRAME[~(FRAME.flag & (FRAME.dose == "low"))], zi="~ x + I(2 * x + 1)")
    assert "'dose[T.low]:flag' is 0 in every row" in notes
    assert (len(design.fixed_names), design.zi.names) == (5, ["Intercept", "x"])
    table = Table.from_frame(FRAME[:6], "new")
    assert new_rows(design, table).zi.names == ["Intercept", "x"]
    assert len(table.notes) == 1
    assert "1 row of new" in table.notes[0]
    assert table.notes[0].endswith("data row 1.")


def test_rows_of_no_weight_identify_nothing():
    frame = FRAME.assign(n=1 * (FRAME.y < 4), rare=1 * (FRAME.y == 4))
    assert made("y ~ x + rare", frame, modifiers=True, weights="n")[0].fixed_names == ["Intercept", "x"]
    design, notes = made("y ~ x", frame, modifiers=True, weights="n", reading="ordinal")
    assert design.response_levels == ["0", "1", "2", "3"]
    assert "weight of 0" in notes


def test_a_transform_says_when_r_would_learn_from_dropped_rows():
    assert "R would count the dropped rows" in made("y ~ scale(x)", FRAME.assign(y=FRAME.y.where(ROWS > 2)))[1]
    assert "R would" not in made("y ~ scale(x)", FRAME.assign(x=FRAME.x.where(ROWS > 2)))[1]


def test_groups_whose_joined_labels_are_alike_stay_apart():
    frame = FRAME.assign(a=np.tile(["1", "1:2", "5"], 8), b=np.tile(["2:4", "4", "6"], 8))
    design, _ = made("y ~ (1 | a:b)", frame)
    assert design.group_labels == ["1:'2:4'", "5:6", "'1:2':4"]
    assert_array_equal(new_rows(design, Table.from_frame(frame[::-1], "new")).group, design.group[::-1])
    partial, _ = made("y ~ (1 | a:b)", frame[frame.a != "1"])
    assert new_rows(partial, Table.from_frame(frame[:3], "new")).group.tolist() == [2, 1, 0]


def test_spss_codes_rank_levels_and_a_far_date_spoils_only_its_column(tmp_path):
    frame = FRAME[["y"]].assign(dose=1.0 + ROWS % 3, born=1.3e10 + 6e12 * (ROWS == 3), seen=datetime(1970, 1, 3))
    labels = {"dose": {1: "low", 2: "medium", 3: "high"}}
    path = tmp_path / "d.sav"
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels, variable_format={"born": "DATETIME20"})
    table = read_table(path, DataSpec())
    design = build_design("y ~ 0 + seen + as.numeric(dose)", table)
    assert_allclose(design.fixed[:3], [[2, 1], [2, 2], [2, 3]])
    assert np.all(np.diff(build_design("y ~ ordered(dose)", table).fixed[:3, 1]) > 0)
    assert "'born'" in table.notes[0]
    assert "data row 4" in table.notes[0]


def test_an_r_object_that_cannot_be_read_is_not_called_damaged(tmp_path):
    header = b"X\n" + struct.pack(">3i", 2, 0x040202, 0x020300)
    weak_reference = struct.pack(">i", 23)
    (path := tmp_path / "d.rds").write_bytes(gzip.compress(header + weak_reference))
    with pytest.raises(InputError, match="saveRDS") as refusal:
        read_table(path, DataSpec())
    assert "damaged" not in str(refusal.value)
