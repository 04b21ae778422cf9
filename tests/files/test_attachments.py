"""The files that a formula names: where they are found, and how a labelled matrix is read."""

import numpy as np
import pandas as pd
import pytest

from bpm_cli.errors import InputError
from bpm_cli.files.attachments import COPIES_FILE, Attachment, Attachments
from bpm_cli.files.labelled_matrix import find_labels, match_labels, read_symmetric_matrix

VALUES = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.25], [0.0, 0.25, 3.0]])
FRAME = pd.DataFrame(VALUES, index=list("abc"), columns=list("abc"))


def read(text):
    return read_symmetric_matrix(Attachment("A.csv", text.encode()), 5)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.to_csv(index=False),
        FRAME.to_csv(index_label=False, sep=" "),
        FRAME.to_csv(sep=";", decimal=","),
        FRAME.loc[list("cab")].to_csv(index_label="species", sep="\t"),
    ],
)
def test_a_matrix_is_read_as_programs_save_it(text):
    matrix = read(text)
    assert matrix.labels == list("abc")
    np.testing.assert_array_equal(matrix.values, VALUES)


def test_numbers_may_be_labels():
    matrix = read_symmetric_matrix(Attachments(given={"A": pd.DataFrame(VALUES)}).open("A"), 5)
    assert matrix.labels == list("012")
    np.testing.assert_array_equal(matrix.values, VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\na,1,0.5\nb,0.4,1\n", "not symmetric: row 'a' has 0.5 for 'b'"),
        (",a,b\na,1,NA\nb,0,1\n", "'NA', among the values of 'a'"),
        (",a,b\na,1,0\nc,0,1\n", "a column 'b' but no row"),
        (",a,a\na,1,0\na,0,1\n", "'a' 2 times"),
        (",a,b,c\na,1,0,0\nb,0,1,0\n", "not a square matrix"),
        ("1,0\n0,1\n", "not a square matrix"),
        (",a,b\na,1,0\nb,0,1,3\n", "begins 'b' has 4 cells"),
        (pd.DataFrame(np.eye(6)).to_csv(), "the limit is 5"),
        ("\n", "is empty"),
    ],
)
def test_a_bad_matrix_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_labels_match_by_name_and_by_an_unambiguous_respelling():
    assert find_labels(["Homo sapiens", "7", "x"], ["07", "y", "Homo_sapiens"]).tolist() == [2, 0, -1]
    assert find_labels(["1.1", "1.10"], ["1.10"]).tolist() == [-1, 0]
    with pytest.raises(InputError, match=r"A has no label 'lupis', which is a level of g.*'lupus'"):
        match_labels(["lupis"], ["lupus", "arctos"], "g", "A")


def test_a_name_is_a_key_then_beside_the_data_then_here_then_a_copy(tmp_path, monkeypatch):
    beside, here, results = (tmp_path / name for name in ("beside", "here", "results"))
    for folder in (beside, here):
        folder.mkdir()
        (folder / "A").write_text(folder.name)
    monkeypatch.chdir(here)
    given = Attachments([beside], {"A": "(a:1,b:1);"})
    assert given.open("A").text() == "(a:1,b:1);"
    (results / COPIES_FILE).parent.mkdir(parents=True)
    (results / COPIES_FILE).write_bytes(given.copies())
    for folder in (beside, here):
        assert Attachments([beside], {}, results).open("A").text() == folder.name
        (folder / "A").unlink()
    assert Attachments([beside], {}, results).open("A") == given.open("A")
    with pytest.raises(InputError, match=r"no file in .*beside or .*here"):
        Attachments([beside]).open("A")
