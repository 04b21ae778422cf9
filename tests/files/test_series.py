from datetime import date

import numpy as np
import pandas as pd
import pytest

from bpm_cli.errors import InputError
from bpm_cli.files.reader import read_table
from bpm_cli.files.table import Table
from bpm_cli.spec.data import DataSpec
from tests.support import shared_file

DAYS = [date(1969, 12, 30), date(1970, 1, 2), date(2001, 2, 13)]
SINCE_1970 = [-2, 1, 11366]


@pytest.mark.parametrize("time", [None, "date"])
@pytest.mark.parametrize(
    "pattern", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%d%b%Y", '"%B %d, %Y"', "%m/%d/%Y 12:00 AM"]
)
def test_dates_listed_newest_first(read, pattern, time):
    rows = [f"{day:{pattern}},{index}.5\n" for index, day in enumerate(DAYS)]
    table, times = read("Date,y\n" + "".join(rows[::-1])).in_time_order(time)
    assert list(table.numbers(table.only_numeric_column())) == [0.5, 1.5, 2.5]
    assert table.where(0) == "d.csv, line 4 (data row 3)"
    assert "newest first" in table.notes[0]
    assert times is None if time is None else (list(times), table.dated) == (SINCE_1970, True)


@pytest.mark.parametrize(
    ("cells", "options", "times", "dated"),
    [
        (["1970-01", "1970-04"], {}, [0, 90], True),
        (["1970Q1", "1970Q2"], {}, [0, 90], True),
        (["1970-01-01T06:00:00Z", "1970-01-01T13:00:00+01:00"], {}, [0.25, 0.5], True),
        (["01/01/1970", "01/02/1970"], {"date_format": "%d/%m/%Y"}, [0, 31], True),
        (["25569", "25571"], {}, [0, 2], True),
        (["1970.5", "1970.25"], {}, [1970.25, 1970.5], False),
    ],
)
def test_times(read, cells, options, times, dated):
    table, found = read("date,y\n" + "".join(f"{cell},1\n" for cell in cells), **options).in_time_order("date")
    assert (list(found), table.dated) == (times, dated)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024", "01/02/2024"], "line 3.*2024-02-01 or 2024-01-02.*data.date_format"),
        (["2024-01-01", "2024-01-02", "2024-01-01"], "line 4.*repeats that of line 2"),
        (["2024-01-01", "2024-02-30", "2024-03-01"], "line 3.*cannot be read as a date"),
        (["2024-01-01", "", "2024-03-01"], "line 3.*is missing"),
    ],
)
def test_bad_times_are_refused_by_row(read, cells, message):
    with pytest.raises(InputError, match=message):
        read("t,y\n" + "".join(f"{cell},1\n" for cell in cells)).in_time_order("t")


def test_shuffled_dates_are_left_alone_unless_named(read):
    table = read("t,y\n2024-01-02,2\n2024-01-01,1\n2024-01-03,3\n")
    assert list(table.in_time_order(None)[0].numbers("y")) == [2, 1, 3]
    assert "not in order" in table.notes[0]
    assert list(table.in_time_order("t")[0].numbers("y")) == [1, 2, 3]


def test_a_frame_may_have_its_dates_in_the_index():
    frame = pd.DataFrame({"y": [2.5, 1.0, 7.0]}, index=pd.to_datetime(DAYS[::-1]))
    assert list(Table.from_frame(frame, "f").in_time_order(None)[0].numbers("y")) == [7, 1, 2.5]


def test_the_only_numeric_column(read):
    assert read(",name,rate\n1,a,0.5\n2,b,0.7\n").only_numeric_column() == "rate"
    with pytest.raises(InputError, match=r"bid, ask. Set model.column"):
        read("bid,ask\n0.5,0.6\n0.7,0.8\n").only_numeric_column()


@pytest.mark.parametrize(
    ("name", "rows", "missing"),
    [("DGS10_dot_missing", 4826, 197), ("DGS10_empty_missing", 2610, 110), ("FEDFUNDS", 750, 0)],
)
def test_the_real_rate_files(name, rows, missing):
    table = read_table(shared_file(f"data/raw/{name}.csv"), DataSpec())
    table, times = table.in_time_order(table.columns[0])
    assert (len(times), np.isnan(table.numbers(table.only_numeric_column())).sum()) == (rows, missing)
