"""Rows that are not data, and labels that were typed by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import InputError
from bpm_cli.files import reader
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


def as_text(parts):
    return pd.concat([part.astype(object) for part in parts]).to_csv(index=False)


SUMMARISED = {
    "a sum in any language": (panel(), lambda f: [f, summary(f, "合计", "sum")]),
    "a sum with no label": (panel(), lambda f: [f, summary(f, "", "sum")]),
    "a sum on top": (panel(), lambda f: [summary(f, "Alle", "sum"), f]),
    "a rounded mean": (panel(), lambda f: [f, summary(f, "Moyenne", "mean", 1)]),
    "several statistics": (panel(), lambda f: [f, *(summary(f, s, s) for s in ("count", "mean", "std", "max"))]),
    "subtotals": (panel(label="{}"), lambda f: [*by_block(f, "{} Ergebnis", "sum"), summary(f, "Gesamt", "sum")]),
    "subtotals under their group's label": (panel(), lambda f: by_block(f, "{}", "sum")),
    "means of long blocks": (panel(3, 500), lambda f: by_block(f, "{} media", "mean")),
    "the mean of a long file": (panel(3, 500), lambda f: [f, summary(f, "Keskiarvo", "mean")]),
    "the mean of a series": (MONTHS, lambda f: [f, summary(f, "Average", "mean", 1)]),
    "yearly means": (MONTHS, lambda f: by_block(f, "{}M13", "mean", f.date.str[:4])),
}


@pytest.mark.parametrize("either_reader", ["small", "tall"], indirect=True)
@pytest.mark.parametrize("name", SUMMARISED)
def test_summary_rows_are_known_by_their_arithmetic(read, either_reader, name):
    frame, parts = SUMMARISED[name]
    table = read(content := as_text(parts(frame)))
    assert_array_equal(table.numbers("y"), frame.y)
    assert "data.summary_rows" in table.notes[0]
    assert len(read(content, summary_rows="keep")) == content.count("\n") - 1
    assert read(as_text([frame])).notes == []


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
def test_a_container_limits_memory(tmp_path, group, file):
    for name, content in (("proc/self/cgroup", group), (f"sys/fs/cgroup/{file}", "123456\n")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(content)
    assert memory_limit(tmp_path) == 123456
