from datetime import date

import numpy as np
import pandas as pd
import pytest

from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import InputError
from bpm_cli.files.reader import read_table
from bpm_cli.files.series import timeline
from bpm_cli.files.table import Table
from bpm_cli.files.time_columns import only_numeric_column
from bpm_cli.spec.data import DataSpec
from tests.support import shared_file

DAYS = [date(1969, 12, 30), date(1970, 1, 2), date(2001, 2, 13)]
SINCE_1970 = [-2, 1, 11366]


@pytest.mark.parametrize("time", [None, False, "date"])
@pytest.mark.parametrize(
    "pattern", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y%m%d", "%d%b%Y", '"%B %d, %Y"', "%m/%d/%Y 12:00 AM"]
)
def test_dates_listed_newest_first(read, pattern, time):
    rows = [f"{day:{pattern}},{index}.5\n" for index, day in enumerate(DAYS)]
    line = timeline(read("Date,y\n" + "".join(rows[::-1])), time)
    table = line.table
    assert list(table.numbers(only_numeric_column(table))) == [0.5, 1.5, 2.5]
    assert table.where(0) == "d.csv, line 4 (data row 3)"
    assert "newest first" in table.notes[0]
    assert (list(line.times), line.dated) == (([1, 2, 3], False) if time is False else (SINCE_1970, True))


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
    line = timeline(read("date,y\n" + "".join(f"{cell},1\n" for cell in cells), **options), "date")
    assert (list(line.times), line.dated) == (times, dated)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024", "01/02/2024"], "line 3.*2024-02-01 or 2024-01-02.*data.date_format"),
        (["2024-01-01", "2024-01-02", "2024-01-01"], "line 4.*2024-01-01 in .t. repeats that of line 2"),
        (["2024-01-01", "2024-02-30", "2024-03-01"], "line 3.*cannot be read as a date"),
        (["2024-01-01", "", "2024-03-01"], "line 3.*is missing"),
    ],
)
def test_bad_times_are_refused_by_row(read, cells, message):
    with pytest.raises(InputError, match=message):
        timeline(read("t,y\n" + "".join(f"{cell},1\n" for cell in cells)), "t")


def frame_table(**columns):
    return Table.from_frame(pd.DataFrame(columns), "f")


def spelt(start, frequency, pattern="%Y-%m-%d", periods=60):
    return np.array(pd.date_range(start, periods=periods, freq=frequency).strftime(pattern), dtype=object)


MONTHS = pd.date_range("2019-03", periods=60, freq="MS")
WEEKS = pd.date_range("2020-06-01", periods=60, freq="W-MON").isocalendar().reset_index(drop=True).astype(int)
FRIDAYS = pd.date_range("2021-01-01", periods=60, freq="W-FRI")
CALENDARS = {
    "days": {"when": spelt("2021-01-04", "D")},
    "weeks": {"when": spelt("2021-01-04", "W-MON")},
    "weeks moved by holidays": {"when": FRIDAYS - pd.to_timedelta((np.arange(60) % 9 == 2) * 1, "D")},
    "iso weeks": {"when": spelt("2020-06-01", "W-MON", "%G-W%V")},
    "months' last business days": {"when": spelt("2021-01", "BME")},
    "first Fridays": {"when": spelt("2021-01", "WOM-1FRI")},
    "months, day first": {"when": spelt("2021-01", "MS", "%d/%m/%Y")},
    "quarters": {"when": spelt("2001-01", "QS")},
    "years as dates": {"when": spelt("1950-01", "YE")},
    "hours": {"when": spelt("2021-01-08", "h", "%Y-%m-%d %H:%M")},
    "date and hour": {"date": spelt("2021-01-08", "h"), "hour": np.arange(60) % 24},
    "yyyymm under any name": {"code": np.array(MONTHS.year * 100 + MONTHS.month)},
    "yyyy.mm": {"date": np.array(MONTHS.year + MONTHS.month / 100)},
    "yyyyww": {"week": np.array(WEEKS.year * 100 + WEEKS.week)},
    "yyyyq": {"quarter": np.array([10 * (2000 + step // 4) + step % 4 + 1 for step in range(60)])},
    "year and month's name": {"Year": np.array(MONTHS.year), "Month": np.array(MONTHS.strftime("%b"))},
    "year and week": {"year": np.array(WEEKS.year), "week_no": np.array(WEEKS.week)},
    "rounded years": {"time": np.round(1990 + np.arange(60) / 12, 2)},
    "every fifth": {"t": 5 * np.arange(60)},
}


@pytest.mark.parametrize("name", CALENDARS)
def test_shuffled_rows_with_gaps_fall_on_their_steps_and_the_choice_reads_the_same(name):
    kept = np.random.default_rng(1).permutation(np.delete(np.arange(60), [3, 14, 15, 16, 40, 58]))
    columns = {key: values[kept] for key, values in CALENDARS[name].items()}
    line = timeline(frame_table(**columns, y=kept), None, besides=["y"], discrete=True)
    assert line.steps.tolist() == line.table.numbers("y").tolist() == sorted(kept)
    assert "6 of the 60 steps have no row" in line.table.notes[-1]
    assert timeline(frame_table(**columns), line.chosen["time"]).steps.tolist() == sorted(kept)


@pytest.mark.parametrize("week", ["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu"])
def test_weekends_and_holidays_are_no_gaps_but_a_long_break_is(week):
    days = pd.bdate_range("2021-01-04", periods=120, freq="C", weekmask=week)
    line = timeline(frame_table(date=days.delete([7, 30, 31, 32, 33, 34])), None)
    assert (line.steps.tolist(), line.table.notes) == (list(range(114)), [])
    assert line.grid().labels(np.array([114])) == days[-1] + pd.offsets.CustomBusinessDay(weekmask=week)
    assert timeline(frame_table(date=days.delete(range(40, 70))), None).steps[-1] == 119


def test_nights_are_no_gaps_in_trading_hours():
    hours = [day + pd.Timedelta(hours=hour) for day in pd.bdate_range("2021-01-07", periods=4) for hour in range(9, 17)]
    assert timeline(frame_table(at=hours[:3] + hours[4:]), None).steps.tolist() == [0, 1, 2, *range(4, 32)]


def test_steps_in_gaps_and_beyond_the_end_are_labelled():
    line = timeline(frame_table(date=["2023-11-30", "2023-12-31", "2024-01-31", "2024-03-31"]), None)
    assert line.grid().labels(np.array([0, 3, 5])).astype(str).tolist() == ["2023-11-30", "2024-02-29", "2024-04-30"]
    assert line.grid().steps_at(line.times + 61, 1).tolist() == [2, 3, 4, -1]
    assert timeline(frame_table(year=[1990, 1995, 2005]), None).grid().labels(np.array([2, 4])).tolist() == [2000, 2010]


@pytest.mark.parametrize("times", [{"date": spelt("2022-01-03", "W-MON", periods=20)}, {"week": np.arange(1, 21)}])
@pytest.mark.parametrize("stack", [np.tile, np.repeat])
def test_two_series_in_one_file_are_refused_unless_they_are_groups(times, stack):
    ((name, values),) = times.items()
    regions = (np.repeat if stack is np.tile else np.tile)([0, 1], 20)
    table = frame_table(**{name: stack(values, 2)}, region=np.array(["east", "west"])[regions], y=np.arange(40.0) ** 2)
    with pytest.raises(InputError, match=f"the time {values[0]} in '{name}' repeats.*'region' tells"):
        timeline(table, None)
    assert timeline(table, name, groups=regions).table.labels("region").tolist() == ["east"] * 20 + ["west"] * 20


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"month": np.arange(60) % 12 + 1}, False),
        ({"year": 2000 + np.arange(60) // 12}, False),
        ({"T": np.random.default_rng(1).normal(15, 5, 60)}, False),
        ({"cases_per_week": np.random.default_rng(1).permutation(60)}, False),
        ({"T": np.random.default_rng(1).integers(0, 25, 60)}, True),
        ({"time": np.cumsum(np.random.default_rng(1).exponential(size=60))}, True),
    ],
)
def test_a_column_that_is_not_plainly_the_time_leaves_the_rows_alone(columns, named):
    line = timeline(frame_table(**columns, y=np.arange(60.0)), None, discrete=True)
    assert (line.chosen, line.table.numbers("y").tolist()) == ({"time": False}, list(range(60)))
    assert bool(line.table.notes) == named


def test_a_mistyped_year_is_refused_by_row():
    with pytest.raises(InputError, match=r"equal steps.*data row 4"):
        timeline(frame_table(date=["2021-01-04", "2021-01-11", "2021-01-18", "2201-01-25"]), "date").steps.max()


@pytest.mark.parametrize(("time", "conventions"), [(False, CURRENT), (None, Conventions.of_format(1))])
def test_rows_stand_as_they_are_when_asked_and_in_a_run_of_format_1(time, conventions):
    frame = pd.DataFrame({"t": ["2024-01-02", "2024-01-01", "2024-01-07"], "y": [2, 1, 3]})
    line = timeline(Table.from_frame(frame, "the frame", conventions=conventions), time)
    assert (list(line.table.numbers("y")), list(line.steps)) == ([2, 1, 3], [0, 1, 2])
    assert "not in order" in line.table.notes[0]


def test_a_frame_may_have_its_dates_in_the_index():
    frame = pd.DataFrame({"y": [2.5, 1.0, 7.0]}, index=pd.to_datetime(DAYS[::-1]))
    assert list(timeline(Table.from_frame(frame, "f"), None).table.numbers("y")) == [7, 1, 2.5]


def test_the_only_numeric_column(read):
    assert only_numeric_column(read(",name,rate\n1,a,0.5\n2,b,0.7\n")) == "rate"
    with pytest.raises(InputError, match=r"bid, ask. Set model.column"):
        only_numeric_column(read("bid,ask\n0.5,0.6\n0.7,0.8\n"))


@pytest.mark.parametrize(
    ("name", "rows", "missing"),
    [("DGS10_dot_missing", 4826, 197), ("DGS10_empty_missing", 2610, 110), ("FEDFUNDS", 750, 0)],
)
def test_the_real_rate_files(name, rows, missing):
    table = read_table(shared_file(f"data/raw/{name}.csv"), DataSpec())
    steps = timeline(table, None).steps
    assert (steps[-1] + 1, np.isnan(table.numbers(only_numeric_column(table))).sum()) == (rows, missing)
