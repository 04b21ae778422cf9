"""Rows that are not data, and labels that were typed by hand."""

import sys

import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_array_equal

from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import InputError
from bpm_cli.files import reader
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import build_design
from bpm_cli.memory import memory_limit
from bpm_cli.spec.data import DataSpec


def panel(groups=8, size=5, label="S{}"):
    generator, rows = np.random.default_rng(1), groups * size
    ids = np.repeat([label.format(index + 1) for index in range(groups)], size)
    return pd.DataFrame({"id": ids, "x": generator.normal(size=rows).round(3), "y": generator.poisson(3, rows)})


MONTHS = pd.DataFrame(
    {
        "date": pd.date_range("2010", periods=60, freq="MS").strftime("%YM%m"),
        "y": (5 + np.random.default_rng(1).normal(0, 0.1, 60).cumsum()).round(2),
    }
)


def summary(frame, label, statistic, decimals=3):
    return pd.DataFrame([[label, *frame.iloc[:, 1:].agg(statistic).round(decimals)]], columns=frame.columns)


def by_block(frame, label, statistic, blocks=None):
    groups = frame.groupby(frame.id if blocks is None else blocks, sort=False)
    return [part for key, block in groups for part in (block, summary(block, label.format(key), statistic))]


def with_means(parts):
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return [part for block, total in pairs for part in (block, total, summary(block, "mean", "mean"))]


def as_text(parts):
    return pd.concat([part.astype(object) for part in parts]).to_csv(index=False)


SUMMARISED = {
    "a sum in any language": (panel(), lambda f: [f, summary(f, "合计", "sum")]),
    "a sum with no label": (panel(), lambda f: [f, summary(f, "", "sum")]),
    "a sum on top": (panel(), lambda f: [summary(f, "Alle", "sum"), f]),
    "a rounded mean": (panel(), lambda f: [f, summary(f, "Moyenne", "mean", 1)]),
    "several statistics": (panel(), lambda f: [f, *(summary(f, s, s) for s in ("count", "mean", "std", "max"))]),
    "subtotals": (panel(label="{}"), lambda f: [*by_block(f, "{} Ergebnis", "sum"), summary(f, "Gesamt", "sum")]),
    "a sum under an unknown word": (panel(), lambda f: [f, summary(f, "Kopā", "sum")]),
    "sums and means of blocks": (panel(), lambda f: with_means(by_block(f, "{} total", "sum"))),
    "subtotals above their blocks": (panel(), lambda f: by_block(f[::-1], "{} total", "sum")[::-1]),
    "means of long blocks": (panel(3, 500), lambda f: by_block(f, "{} media", "mean")),
    "the mean of a long file": (panel(3, 500), lambda f: [f, summary(f, "Keskiarvo", "mean")]),
    "the mean of a series": (MONTHS, lambda f: [f, summary(f, "Average", "mean", 1)]),
    "yearly means": (MONTHS, lambda f: by_block(f, "{}M13", "mean", f.date.str[:4])),
}


@pytest.mark.parametrize("either_reader", ["small", "tall"], indirect=True)
@pytest.mark.parametrize("name", SUMMARISED)
def test_marked_rows_whose_numbers_all_agree_are_skipped(read, either_reader, monkeypatch, name):
    monkeypatch.setattr("bpm_cli.files.summaries._FEW_CELLS", 1000)
    frame, parts = SUMMARISED[name]
    table = read(content := as_text(parts(frame)))
    assert sorted(table.numbers("y")) == sorted(frame.y)
    assert "data.summary_rows" in table.notes[0]
    assert len(read(content, summary_rows="keep")) == content.count("\n") - 1
    assert read(as_text([frame])).notes == []


@pytest.mark.parametrize(
    "parts",
    [
        lambda f: by_block(f, "{}", "sum"),
        lambda f: [f, summary(f, "Total", "sum").assign(y=7)],
    ],
    ids=["subtotals with no mark", "a total whose response disagrees"],
)
def test_a_row_in_doubt_is_kept_until_the_user_says(read, parts):
    table = read(content := as_text(parts(panel())))
    assert len(table) == content.count("\n") - 1
    assert "Used as data" in table.notes[0] and "data.summary_rows" in table.notes[0]
    assert_array_equal(read(content, summary_rows="skip").numbers("y"), panel().y)


def test_the_last_column_of_a_large_wide_file_must_agree_too(read, monkeypatch):
    monkeypatch.setattr("bpm_cli.files.summaries._FEW_CELLS", 0)
    frame = panel().join(pd.DataFrame(np.random.default_rng(4).poisson(9, (40, 20))).add_prefix("n"))
    total = summary(frame, "Total", "sum")
    assert len(read(as_text([frame, total]))) == 40
    total["n19"] += 2
    assert len(read(as_text([frame, total]))) == 41


def stored(tmp_path, content, notes):
    """As a run of format 2 that recorded these notes reads a file."""
    (path := tmp_path / "d.csv").write_bytes(content.encode())
    return reader.read_table(path, DataSpec(), Conventions.of_format(2, notes))


def skip_note(count, places):
    start = f"Skipped {count} summary rows of d.csv, with the sums of other rows"
    return f"{start}: {places}. Set data.summary_rows to `keep` if they are data."


def test_a_stored_run_keeps_the_rows_that_its_notes_record(tmp_path):
    frame = panel()
    table = stored(tmp_path, as_text([frame]), (skip_note(2, "line 4 ('S1'), line 41 ('S8')"),))
    assert_array_equal(table.numbers("x"), frame.x.drop([2, 39]))
    assert "A new run would skip none" in table.notes[1]
    assert len(stored(tmp_path, as_text([frame]), tuple(table.notes))) == 38
    assert len(stored(tmp_path, as_text([frame, summary(frame, "Summe", "sum")]), ())) == 41
    assert len(stored(tmp_path, as_text([frame, frame.tail(1).assign(id="Total")]), ())) == 40


def test_a_stored_run_that_skipped_many_rows_goes_on_only_if_they_are_summaries(tmp_path):
    notes = (skip_note(8, "line 7, line 13, line 19, line 25, line 31, ..."),)
    assert_array_equal(stored(tmp_path, as_text(by_block(panel(), "{}", "sum")), notes).numbers("x"), panel().x)
    with pytest.raises(InputError, match=r"fitted without 8 rows.*Fit again"):
        stored(tmp_path, as_text([panel(8, 6)]), notes)


def test_an_unfinished_stored_run_is_told_that_its_rows_are_not_on_record(tmp_path):
    table = stored(tmp_path, content := as_text(by_block(panel(), "{} total", "sum")), None)
    assert "no record" in table.notes[0]
    assert len(table) == len(stored(tmp_path, content, tuple(table.notes))) == 40


def test_a_stored_run_keeps_its_filled_cells(tmp_path):
    table = stored(tmp_path, "event,y\nfair,1\n,2\n,9\nrace,4\n,7\n", ())
    assert list(table.labels("event")) == ["fair", "fair", "fair", "race", "race"]


def test_small_tables_of_small_numbers_are_not_taken_for_summaries(read):
    generator = np.random.default_rng(2)
    for _ in range(40):
        size = int(generator.choice([1, 3, 4, 5]))
        frame = panel(12, size).assign(x=np.arange(12 * size) % size + 1, y=generator.integers(0, 4, 12 * size))
        assert read(as_text([frame])).notes == []


def test_a_run_of_format_1_keeps_the_rows_and_labels_that_it_began_with(tmp_path):
    frame = panel().replace({"id": {"S2": "S\u200b1"}})
    (path := tmp_path / "d.csv").write_text(as_text([frame, summary(frame, "Summe", "sum")]), encoding="utf-8")
    old, new = (reader.read_table(path, DataSpec(), each) for each in (Conventions.of_format(1), CURRENT))
    assert [(len(table), len(table.coded("id").levels)) for table in (old, new)] == [(41, 9), (40, 7)]
    assert all(note.startswith("This run keeps the reading") for note in old.notes[:2])


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("day,mass,heat\n,kg,°C", ["day", "mass", "heat"]),
        ("day,mass,heat\n[date],(kg),mg/L\n,Mass at dawn,Heat of the pen", ["day", "mass", "heat"]),
        ("When,Weight,Warmth\nday,mass,heat", ["day", "mass", "heat"]),
        ("Price,Close,Open\nTicker,SPY,SPY\nDate,,", ["Date", "Close", "Open"]),
        ("Ticker,SPY,SPY\nPrice,Close,Open\nDate,,", ["Date", "Close", "Open"]),
        ("Price,Close,Close\nTicker,SPY,QQQ\nDate,,", ["Date", "SPY", "QQQ"]),
        ("Price,Close,Open\nTicker,SPY,QQQ\nDate,,", ["Date", "SPY", "Open"]),
    ],
)
def test_a_header_of_several_rows(read, either_reader, header, names):
    table = read(header + "\n2024-01-02,1.5,7\n2024-01-03,2.25,3\n2024-01-04,0.5,19\n")
    assert [table.resolve(name) for name in names] == names
    assert list(table.numbers(names[2])) == [7, 3, 19]
    assert len(table.notes) == 1


@pytest.mark.parametrize(
    "content",
    ['"x" "y"\n"Fiat 128" 1 138\n"Volvo" 2 143\n', '"x" "y"\n"1" 110 138\n"2" 290 143\n', "y\n1 138\n2 143\n"],
)
def test_row_names_that_r_gives_no_heading(read, content):
    assert list(read(content).numbers("y")) == [138, 143]


def test_labels_that_look_the_same_are_joined_and_others_pointed_out(read):
    content = "g,y\nSite A,1\nSite  A,2\nSite\xa0A\u200e,7\nsite a,4\nB,9\nSite A,6\n"
    table = read(content)
    assert table.coded("g").levels == ["B", "Site A", "site a"]
    assert "were joined" in table.notes[0] and "letter case" in table.notes[1]
    assert build_design("y ~ g", read(content, similar_labels="join")).fixed_names == ["Intercept", "g[T.Site A]"]
    assert len(read(content, similar_labels="keep").coded("g").levels) == 5


@pytest.mark.parametrize("label", ["S{}", "{}"])
def test_a_label_written_once_holds_for_its_block(read, either_reader, label):
    frame = panel(label=label)
    content = as_text([frame.assign(id=frame.id.mask(frame.id.duplicated()))])
    table = read(content)
    assert list(table.labels("id")) == list(frame.id)
    assert "data.fill_down" in table.notes[0]
    assert (read(content, fill_down=[]).coded("id").codes < 0).sum() == 32


def test_uneven_blocks_are_filled_only_if_a_column_counts_their_rows(read):
    frame = panel().assign(visit=np.tile(np.arange(5), 8)).drop([3, 4, 9, 17, 18, 19, 29])
    sparse = frame.assign(id=frame.id.mask(frame.id.duplicated()))
    assert list(read(as_text([sparse])).labels("id")) == list(frame.id)
    table = read(content := as_text([sparse.drop(columns="visit")]))
    assert (table.coded("id").codes >= 0).sum() == 8 and "data.fill_down" in table.notes[0]
    assert list(read(content, fill_down=["id"]).labels("id")) == list(frame.id)


def test_a_last_row_with_only_a_label_is_no_footer(read, either_reader):
    assert list(read("name,x\nAnn,1\nBo,2\nMary Jo,\nDee,\n").labels("name")) == ["Ann", "Bo", "Mary Jo", "Dee"]
    assert len(read("name,x\nAnn,1\nBo,2\nSource: a survey,\n")) == 2


def test_a_quoted_na_is_a_label_and_a_bare_one_is_missing(read, either_reader):
    content = '"land","y"\n"ZA",1\n"NA",2\nNA,9\n"BW",4\n"NA",5\n'
    assert list(read(content).labels("land")) == ["ZA", "NA", None, "BW", "NA"]
    assert list(read(content, missing=["NA"]).labels("land")) == ["ZA", None, None, "BW", None]
    assert np.isnan(read('x,y\n"1.5",1\n"NA",2\n"2.5",7\n').numbers("x")[1])


def test_a_declared_level_called_na_is_a_level():
    table = Table.from_frame(pd.DataFrame({"land": pd.Categorical(["EU", "NA", None])}), "the frame")
    assert list(table.labels("land")) == ["EU", "NA", None]


def test_a_note_on_dropped_rows_shows_the_spelling_and_a_refusal_repeats_it(bpm, tmp_path):
    (tmp_path / "d.csv").write_text("land,y\nEU,1\nNA,2\nEU,9\nNA,4\nEU,5\n")
    done = bpm("fit", "d.csv", "y ~ land")
    assert done.status == 2 and "\nNote: Dropped 2" in done.errors and "written as 'NA'" in done.errors


def test_quoted_numbers_with_a_rare_word_are_a_factor(read, either_reader):
    content = '"size","y"\n' + "".join(f'"{size}",{y}\n' for y, size in enumerate(["01", "23", "46"] * 3 + ["7p"]))
    assert build_design("y ~ size", read(content)).fixed_names[-1] == "size[T.7p]"
    with pytest.raises(InputError, match=r"'7p'.*not a number"):
        build_design("y ~ size", read(content.replace('"', "")))


def test_labels_missing_at_random_stay_missing(read):
    frame = panel(20)
    gone = np.random.default_rng(3).random(100) < 0.5
    assert_array_equal(read(as_text([frame.assign(id=frame.id.mask(gone))])).coded("id").codes < 0, gone)


def test_quoted_codes_stay_numbers_with_a_note(read, either_reader):
    table = read('"arm","y"\n"1",0.5\n"2",7.5\n"3",1.25\n"1",4\n')
    assert build_design("y ~ arm", table).fixed_names == ["Intercept", "arm"]
    assert "factor(arm)" in table.notes[0]


def test_a_design_must_fit_the_memory_that_the_process_may_use(read, monkeypatch):
    monkeypatch.setattr("bpm_cli.formulas.matrix.memory_limit", lambda: 2000)
    with pytest.raises(InputError, match=r"`id`.*memory"):
        build_design("y ~ id", read(as_text([panel()])))


@pytest.mark.parametrize(
    ("group", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/docker", "memory/docker/memory.limit_in_bytes")],
)
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no control groups")
def test_a_container_limits_memory(tmp_path, group, file):
    for name, content in (("proc/self/cgroup", group), (f"sys/fs/cgroup/{file}", "123456\n")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(content)
    assert memory_limit(tmp_path) == 123456


def test_the_memory_limit_is_no_more_than_the_machine_has():
    assert 0 < memory_limit() <= psutil.virtual_memory().total
