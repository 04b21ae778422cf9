import io
import os
import sys
import threading
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_array_equal

from bpm_cli.conventions import Conventions
from bpm_cli.errors import InputError
from bpm_cli.files import reader
from bpm_cli.formulas.design import build_design
from bpm_cli.spec.data import DataSpec
from tests.files.writers import WRITERS, by_pandas, by_readstat, for_r, saved, text, xls, zipped

FRAME = pd.DataFrame({"id": list("aabbcc"), "x": [0.5, 1.25, -3, 0, 7, 2.5], "y": [0, 1, 1, 0, 1, 1]})


def random_table(seed, accents):
    generator = np.random.default_rng(seed)
    rows = int(generator.integers(5, 60))
    words = ["a", "b b", "c,d", "e;f", 'g"h', "x1", *["Zoë", "été"] * accents]
    return pd.DataFrame(
        {
            "label": generator.choice(words, rows),
            "tally": generator.poisson(0.7, rows),
            "real": [float(f"{each:.9g}") for each in generator.normal(size=rows) * 10.0 ** generator.integers(-9, 9)],
            "gaps": np.where(generator.random(rows) < 0.2, np.nan, generator.normal(size=rows).round(2)),
            "big": generator.integers(-(2**30), 2**30, rows),
        }
    )


@pytest.mark.parametrize("name", WRITERS)
def test_a_random_table_is_read_back_from_every_format(read, monkeypatch, name):
    monkeypatch.setattr("bpm_cli.files.tall._BLOCK", 300)
    monkeypatch.setattr("bpm_cli.files.grid._ROWS_AT_ONCE", 20)
    for seed in range(6):
        frame = random_table(seed, accents=name != "por")
        content = WRITERS[name](frame)
        for tall_bytes, few in ((0, 10), (2**40, 1000)):
            monkeypatch.setattr(reader, "TALL_BYTES", tall_bytes)
            monkeypatch.setattr("bpm_cli.files.summaries._FEW_CELLS", few)
            table = read(content)
            assert list(table.labels("label")) == list(frame.label)
            for column in frame.columns[1:]:
                # A portable file spells its numbers in base 30.
                np.testing.assert_allclose(table.numbers(column), frame[column], rtol=1e-14 * (name == "por"))
            build_design("real ~ tally + big + (1 | label)", table, grouped=True)
            assert table.notes == []


@pytest.mark.parametrize("name", ["xlsx", "ods", "xls", "parquet", "feather", "dta 118", "xpt 5", "sav", "rds", "zip"])
def test_a_file_cut_short_is_refused(read, name):
    content = WRITERS[name](random_table(0, accents=False))
    with pytest.raises(InputError, match="cut short"):
        read(content[: len(content) * 4 // 5 + 1]).frame()


@pytest.mark.parametrize("rows", range(1, 12))
def test_short_transport_rows_that_end_in_blanks_are_all_read(read, rows):
    frame = pd.DataFrame({"y": np.arange(rows) % 3.0, "note": ["abc", *[""] * (rows - 1)]})
    assert_array_equal(read(WRITERS["xpt 5"](frame)).numbers("y"), frame.y)


LABELLED = pd.DataFrame(
    {"ill": [0, 1, 1, 0, 1, 0], "age": [30, 41, 99, 52, 30, 64], "arm": [1, 2, 3, 1, 2, 3], "pain": [3, 1, 2, 2, 3, 1]}
)
LABELS = {
    "ill": {0: "Well", 1: "Ill"},
    "age": {99: "99 or more"},
    "arm": {1: "drug", 2: "drug", 3: "placebo"},
    "pain": {1: "none", 2: "mild", 3: "bad"},
}


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(read, suffix):
    table = read(by_readstat(suffix, LABELLED, variable_value_labels=LABELS))
    design = build_design("ill ~ age + arm", table)
    assert_array_equal(design.response, LABELLED.ill)
    assert design.fixed_names == ["Intercept", "age", "arm[T.drug (2)]", "arm[T.placebo]"]
    assert_array_equal(design.fixed[:, 1], LABELLED.age)
    assert any("99 is '99 or more'" in note for note in table.notes)
    assert build_design("pain ~ 1", table, reading="ordinal").response_levels == ["none", "mild", "bad"]
    assert_array_equal(build_design("pain ~ 1", table).response, LABELLED.pain)
    assert_array_equal(build_design("age ~ I(pain)", table).fixed[:, 1], LABELLED.pain)


def test_a_run_of_format_1_keeps_the_order_of_labels_that_it_began_with(tmp_path):
    (path := tmp_path / "d.dta").write_bytes(by_readstat("dta", LABELLED, variable_value_labels={"ill": LABELS["ill"]}))
    table = reader.read_table(path, DataSpec(), Conventions.of_format(1))
    assert_array_equal(build_design("ill ~ age", table).response, 1 - LABELLED.ill)
    assert "keeps the reading" in table.notes[0]


def test_declared_missing_values_and_stata_years(read):
    assert np.isnan(read(by_readstat("sav", LABELLED, missing_ranges={"age": [99]})).numbers("age")[2])
    frame = pd.DataFrame({"year": pd.to_datetime(["2015", "2020"]), "day": pd.to_datetime(["2024-02-13"] * 2)})
    table = read(by_pandas("to_stata", frame, convert_dates={"year": "ty", "day": "td"}))
    assert list(table.numbers("year")) == [2015, 2020]
    assert list(table.labels("day")) == ["2024-02-13"] * 2


def test_an_r_factor_keeps_its_reference_level(read):
    frame = FRAME.assign(
        arm=pd.Categorical(["placebo", "drug", "drug"] * 2, ["placebo", "drug"]),
        site=pd.Categorical(list("123321")),
    )
    names = build_design("y ~ arm + site", read(WRITERS["rds"](frame))).fixed_names
    assert names == ["Intercept", "arm[T.drug]", "site[T.2]", "site[T.3]"]


def test_one_of_several_objects_or_files_is_chosen_by_name(read):
    objects = saved(lambda path: rdata.write_rda(path, {"old": for_r(FRAME[:2]), "new": for_r(FRAME)}))
    for content in (objects, zipped(old=text(FRAME[:2]), new=text(FRAME))):
        with pytest.raises(InputError, match=r"old, new. Set data.sheet"):
            read(content)
        assert len(read(content, sheet="new")) == 6


def marked_workbook(kind):
    """With each id in one merged cell, and an error in the third x."""
    if kind == "xls":

        def change(sheet):
            for row, label in zip((1, 3, 5), "abc", strict=True):
                sheet.write_merge(row, row + 1, 0, 0, label)
            sheet.row(3).set_cell_error(1, "#DIV/0!")

        return xls(FRAME, change)
    if kind == "ods":
        frame = FRAME.astype({"x": object}).replace({-3: "#DIV/0!"}).set_index(["id", "y"])
        return by_pandas("to_excel", frame, engine="odf")
    book = openpyxl.load_workbook(io.BytesIO(WRITERS["xlsx"](FRAME)))
    for row in (2, 4, 6):
        book.active.merge_cells(f"A{row}:A{row + 1}")
    book.active["B4"] = "#DIV/0!"
    return saved(book.save)


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_merged_cells_and_errors(read, kind):
    table = read(marked_workbook(kind), fill_down=[])
    assert list(table.labels("id")) == list(FRAME.id)
    assert_array_equal(table.numbers("x"), FRAME.x.replace(-3, np.nan))
    assert "merged cell" in table.notes[0]
    assert "#DIV/0!" in table.notes[1] and "row 4" in table.notes[1]


def test_a_password_is_called_that(read):
    archive = bytearray(zipped(data=text(FRAME)))
    archive[archive.rindex(b"PK\x01\x02") + 8] |= 1
    workbook = b"\xd0\xcf\x11\xe0" + bytes(500) + "EncryptedPackage".encode("utf-16-le")
    for content in (bytes(archive), workbook, bytes(8) + b"ENCRYPTEDSAV" + bytes(90)):
        with pytest.raises(InputError, match="protected by a password"):
            read(content)


@pytest.mark.parametrize("name", ["csv", "xlsx", "gzip"])
def test_standard_input(read, monkeypatch, name):
    content = WRITERS[name](FRAME)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    table = reader.read_table(Path("-"), DataSpec())
    assert_array_equal(table.numbers("x"), FRAME.x)
    assert table.checksum == read(content).checksum
    copy = table.piped
    del table
    assert not copy.exists()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Windows has no named pipes of this kind")
def test_a_named_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[text(FRAME)], daemon=True).start()
    assert_array_equal(reader.read_table(pipe, DataSpec()).numbers("x"), FRAME.x)
