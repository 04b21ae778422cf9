import csv
import gzip
import hashlib
import io
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pydantic import ValidationError

from bpm_cli.errors import InputError
from bpm_cli.files import reader
from bpm_cli.files.table import Table
from bpm_cli.files.tall import TallSource
from bpm_cli.formulas.design import build_design
from bpm_cli.spec.data import DataSpec
from tests.support import ROOT, shared_file

QUICK = settings(derandomize=True, deadline=None, max_examples=120, database=None)
CLEAN = "id,dose,y\nZoë,0.1,1\nb,-2.25,0\nb,1000.5,3\n"
FRAME = pd.DataFrame({"id": ["Zoë", "b", "b"], "dose": [0.1, -2.25, 1000.5], "y": [1, 0, 3]})
PROSE = "A trial, of sorts\n\nSource: a clinic, 12 sites, 2024\nIt ran for 3 years.\n\n"


def assert_clean(table):
    assert list(table.labels("id")) == ["Zoë", "b", "b"]
    assert list(table.numbers("dose")) == [0.1, -2.25, 1000.5]
    assert list(table.labels("y")) == ["1", "0", "3"]


TWINS = {
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]},
    "decomposed accent": CLEAN.replace("ë", "e\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "thousands": CLEAN.replace("1000.5", '"1,000.5"').replace("-", "\u2212"),
    "padding": CLEAN.replace(",", " ,\xa0 "),
    "prose": PROSE + CLEAN,
    "prose and spaces": PROSE + CLEAN.replace(",", " "),
    "padded title": "Trial,,\n,,\n" + CLEAN,
    "empty rows": CLEAN.replace("0\nb", "0\n\n,,\n  \nb") + "\n\n",
    "row of separators": CLEAN.replace("0\nb", "0\n,,\nb"),
    "comment": CLEAN.replace("0\nb", "0\n# checked\nb"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "footer": CLEAN + "\nSource: a clinic\n",
    "total": CLEAN + "Total,998.35,4\n",
    "letter case": CLEAN.replace("id,dose,y", "I.D., Dose ,Y"),
    "whole floats": CLEAN.replace(",1\n", ",1.0\n").replace(",0\n", ",0.0\n").replace(",3\n", ",3.0\n"),
    "write.table": '"id" "dose" "y"\n"1" "Zoë" 0.1 1\n"2" "b" -2.25 0\n"3" "b" 1000.5 3\n',
    "unused junk": 'id,dose,y,note\nZoë,0.1,1,"two\nlines"\nb,-2.25,0,inf\nb,1000.5,3,\n',
}


@pytest.mark.parametrize("name", TWINS)
def test_an_ordinary_file_reads_as_its_clean_twin(read, either_reader, name):
    assert_clean(read(TWINS[name]))


@pytest.mark.parametrize("above", ["", PROSE, "a,b,c\n"])
def test_columns_name_a_file_with_no_header_or_replace_one(read, either_reader, above):
    assert_clean(read(above + CLEAN.partition("\n")[2], columns=["id", "dose", "y"]))


@pytest.mark.parametrize("method", ["to_excel", "to_parquet", "to_stata"])
def test_binary_formats(read, method):
    content = io.BytesIO()
    frame = FRAME if method == "to_excel" else FRAME.astype({"dose": "float32", "y": float})
    getattr(frame, method)(content, **({"startrow": 2} if method == "to_excel" else {}))
    assert_clean(read(content.getvalue()))
    with pytest.raises(InputError, match="damaged or cut short"):
        read(content.getvalue()[:150])


def test_a_workbook_with_several_sheets_needs_the_setting(read):
    content = io.BytesIO()
    with pd.ExcelWriter(content) as book:
        FRAME[["y"]].to_excel(book, sheet_name="Old")
        FRAME.to_excel(book, sheet_name="New")
    with pytest.raises(InputError, match=r"Old, New. Set data.sheet"):
        read(content.getvalue())
    with pd.ExcelWriter(noted := io.BytesIO()) as book:
        FRAME[["id"]].to_excel(book, sheet_name="Read me", index=False)
        FRAME.to_excel(book, sheet_name="New")
    assert "the sheet 'New'" in read(noted.getvalue()).notes[0]
    assert_clean(read(content.getvalue(), sheet="new", decimal="comma"))
    assert read(content.getvalue(), sheet=2).where(1) == "d.csv, row 3 (data row 2)"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x,y\n1,2\n\n3,abc\n5,6\n", {}, r"line 4 \(data row 2\): 'abc' in column 'y' is not a number"),
        ("x,y\n1,abc\n3,4\n5,6\n", {}, r"line 2 \(data row 1\): 'abc'"),
        ("1,abc\n3,4\n5,6\n", {"columns": "x, y"}, r"line 1 \(data row 1\): 'abc'"),
        ("x,y\n1,2\n3,1_0\n", {}, "'1_0'"),
        ("x,y\n1,2\n3,-inf\n", {}, "line 3.*infinite"),
        ("x,y\n1,2\n3,1e999\n", {}, "line 3.*infinite"),
        ("x;y\n1;2\n3;1.234\n", {}, "line 3.*data.decimal"),
        ('x,y\n1,2\n3,"1,234"\n', {}, "line 3.*data.decimal"),
        ("x;y\n1;2,5\n2;3,5\n3;1.25\n", {}, "line 4.*decimal mark"),
        ("x,y\n1,2\n3,4\n5,6,7\n8,9\n", {}, "line 4: has 3 cells"),
        ("x,y,z\n1,2,3\n3,4,5\n6,7,8\n5,6", {}, "line 5: has 2 cells"),
        ('y,z\n1,a\n1,a\n2,"b\n3,c\n4,d\n', {}, "line 4: a quote"),
        ("1,2\n3,4\n", {}, "no header.*data.columns"),
        ("1,2,3\n3,4,5\n", {"columns": "x, y"}, "gives 2 names, but d.csv has 3"),
        ("x,y\n1,2\n", {"columns": ["y", "x"]}, "another order"),
        ("y,y\n1,2\n", {}, "2 columns that 'y' could mean"),
        ("x,yy\n1,2\n", {}, "no column 'y'. Did you mean 'yy'"),
        ("x,y\n1,2\n", {"rows": [1, 5]}, "only 1 data row"),
        ("x,y\n", {}, "no data rows"),
        ("\n\n", {}, "is empty"),
        ("<html>\n", {}, "not a table"),
        (b"\x89PNG\r\n\0\0\0", {}, "not in a format"),
        (b"x,y\n\xe9,1\n", {"encoding": "utf-8"}, "line 2: is not utf-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "cut short"),
    ],
)
def test_refusals_name_the_cause(read, either_reader, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options).numbers("y")


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("x;y\n1;1.234\n", {"decimal": "comma"}, [1234]),
        ("x;y\n1;1.234\n", {"decimal": "point"}, [1.234]),
        ("x;y\n1,5;1,234\n", {}, [1.234]),
        ("x,y\n1,\n2,NA\n3,.\n4,#N/A\n5,1\n", {}, [np.nan] * 4 + [1]),
        ("x,y\n1,-999.0\n2,?\n3,4\n", {"missing": [-999, "?"]}, [np.nan, np.nan, 4]),
        ("x,y\n1,TRUE\n2,FALSE\n", {}, [1, 0]),
        ("x,y\n1,end\n2,5\n3,6\n4,end\n", {"rows": [2, 3]}, [5, 6]),
        ("y,2019,2020\n1,2,3\n4,5,6\n", {"skip": 0}, [1, 4]),
        ("a,b\nx,y\n1,2\n", {"skip": 1}, [2]),
        ("Rows,3\n\nx,y\n1,2\n3,4\n5,6\n", {}, [2, 4, 6]),
        ("y\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("Daily rates\ny\n1\n2\n\n3\n\n", {}, [1, 2, np.nan, 3]),
        ('y\n""\n1\n2\n', {}, [np.nan, 1, 2]),
        ("y\r\r\n1\r\r\n2\r\r\n3\r\r\n", {}, [1, 2, 3]),
    ],
)
def test_values(read, either_reader, content, options, values):
    assert_array_equal(read(content, **options).numbers("y"), values)


def test_guesses_are_noted(read):
    assert "blank line" in read("y\n1\n2\n\n3\n").notes[0]
    assert "cp1252" in read(TWINS["cp1252"]).notes[0]
    assert "line 5 ('Total')" in read(TWINS["total"]).notes[0]
    assert read(CLEAN).notes == []


@pytest.mark.parametrize("word", ["créée", "ääni", "ação"])
def test_accents_in_pairs_are_western(read, word):
    assert list(read(f"g,y\n{word},1\n".encode("cp1252")).labels("g")) == [word]


def test_labels_are_text(read, either_reader):
    table = read("g,y\n01,1\n1,2\n,3\n12345678901234567,4\n")
    assert list(table.labels("g")) == ["01", "1", None, "12345678901234567"]


def test_a_stray_word_deep_in_a_tall_file_is_named(read, monkeypatch):
    monkeypatch.setattr(reader, "TALL_BYTES", 0)
    monkeypatch.setattr("bpm_cli.files.tall._BLOCK", 100)
    table = read("x,y\n" + "".join(f"{row},{'oops' if row == 900 else row / 8}\n" for row in range(1, 1000)))
    assert isinstance(table._cells, TallSource)
    assert_array_equal(table.numbers("x"), np.arange(1, 1000))
    with pytest.raises(InputError, match=r"line 901 \(data row 900\): 'oops'"):
        table.numbers("y")


@pytest.mark.parametrize("header", ["g, y", "y, g"])
def test_a_quote_after_spaces_opens_a_cell_in_a_tall_file_too(read, monkeypatch, header):
    monkeypatch.setattr(reader, "TALL_BYTES", 0)
    row = header.replace("g", ' "a"').replace("y", "{}")
    assert set(read("\n".join([header, *map(row.format, range(50))])).labels("g")) == {"a"}


def test_a_mistyped_number_in_a_groups_first_row_does_not_make_it_a_summary(read):
    """Its count happens to be the mean of the others."""
    rows = [f"{'abc'[row // 10]},{row * 37 % 11}.5,{row % 9}" for row in range(1, 28)]
    table = read("\n".join(["g,x,n", "a,about 2,4", *rows]))
    with pytest.raises(InputError, match="about 2"):
        table.numbers("x")


def test_frames_are_typed_and_never_changed(read):
    table = read("day,g,n,x\n2024-01-02,01,1,0.5\n2024-01-03,02,2,NA\n")
    frame = table.frame()
    assert [frame[name].dtype.kind for name in frame] == ["M", "O", "i", "f"]
    assert_array_equal(Table.from_frame(frame, "f", DataSpec(missing=[0.5])).numbers("x"), [np.nan] * 2)
    assert frame["x"][0] == 0.5


def test_checksums(read):
    assert read(CLEAN).checksum == hashlib.sha256(CLEAN.encode()).hexdigest()
    frames = [FRAME, FRAME.copy(), FRAME.assign(y=[1, 0, 4]), FRAME.assign(id=["a", "b", "b"])]
    same, *others = (Table.from_frame(frame, "f").checksum for frame in frames)
    assert [other == same for other in others] == [True, False, False]


@pytest.mark.parametrize(
    "options", [{"path": "a", "simulate": {}}, {"rows": [5, 2]}, {"encoding": "zip"}, {"columns": ["a", "a"]}]
)
def test_bad_settings(options):
    with pytest.raises(ValidationError):
        DataSpec(**options)


@pytest.mark.parametrize("name", ["skin.txt", "skin-data.txt", "skin.dta", "skin.sas7bdat"])
def test_the_real_skin_files_give_one_design(name):
    formula = "Y ~ Age + Skin + Gender + Exposure + (1 | ID)"
    clean = reader.read_table(shared_file("data/skin.csv"), DataSpec())
    options = DataSpec(columns=clean.columns if name.endswith("txt") else None)
    raw = reader.read_table(shared_file(f"data/raw/{name}"), options)
    designs = [build_design(formula, table, grouped=True) for table in (raw, clean)]
    np.testing.assert_equal(*((each.response, each.fixed, each.fixed_names, vars(each.parts[0])) for each in designs))


def test_prose_is_not_taken_for_a_header():
    with pytest.raises(InputError, match=r"no header.*line 35"):
        reader.read_table(shared_file("data/raw/skin.txt"), DataSpec())


def test_a_plain_formula_on_a_small_file_needs_no_heavy_import(tmp_path):
    (tmp_path / "d.csv").write_text(CLEAN, encoding="utf-8")
    script = (
        "import sys; from bpm_cli.files.reader import *; from bpm_cli.formulas.design import build_design\n"
        "build_design('y ~ dose + (1 | id)', read_table(Path(sys.argv[1]), DataSpec()), grouped=True)\n"
        "print([name for name in ('pandas', 'pyarrow', 'formulaic', 'scipy') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "d.csv"], cwd=ROOT).strip() == b"[]"


@QUICK
@given(
    rows=st.lists(
        st.tuples(
            st.text('ab ,;"é', max_size=4).map(lambda text: f"g{text}h"),
            st.floats(allow_nan=False, allow_infinity=False),
            st.none() | st.integers(-99, 99),
        ),
        min_size=1,
        max_size=8,
    ),
    separator=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    above=st.sampled_from(["", PROSE]),
    tall=st.booleans(),
    block=st.sampled_from([1, 2**21]),
)
def test_any_saved_table_is_read_back_exactly(read, rows, separator, mark, ending, encoding, above, tall, block):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerow(["g", "x", "n"])
    writer.writerows((label, f"{x:.17e}".replace(".", mark), n) for label, x, n in rows)
    with patch.object(reader, "TALL_BYTES", 0 if tall else 2**40), patch("bpm_cli.files.tall._BLOCK", block):
        table = read((above + text.getvalue()).replace("\n", ending).encode(encoding))
        labels, numbers, counts = zip(*rows, strict=True)
        assert tuple(table.labels("g")) == labels
        assert tuple(table.numbers("x")) == numbers
        assert_array_equal(table.numbers("n"), np.array(counts, dtype=float))


@QUICK
@given(st.lists(st.sampled_from([*'a12,,;."#- \t\n\n\r\0é', "NA", "2024-01-02", "Total"]), max_size=30))
def test_any_text_is_refused_or_gives_a_whole_table(read, pieces):
    try:
        table = read("".join(pieces))
        shape = table.frame().shape
    except InputError as error:
        assert "d.csv" in str(error)
    else:
        assert shape == (len(table), len(table.columns))
