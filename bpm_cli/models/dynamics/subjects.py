"""The two pictures by which a population model is judged: each subject's own fit, and a visual predictive check."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.models.dynamics.reading import Data
from bpm_cli.models.dynamics.simulator import Simulator
from bpm_cli.models.dynamics.system import System
from bpm_cli.posterior.paths import bands
from bpm_cli.sections import ReportSection, describe, describe_95, quantiles

_PERCENTILES = (10, 50, 90)
"""A bin seldom holds enough observations for more extreme ones."""
_LEAST_IN_A_BIN = 15
_MOST_BINS = 12


def own_fits(system: System, data: Data, thetas: Floats, states: Floats) -> list[ReportSection]:
    simulator = Simulator(system, data.series, thetas)
    parts = {
        each.column: describe(simulator.values([each.mean], states)[0]) | {"observed": data.series.columns[each.column]}
        for each in system.observations
    }
    caption = (
        f"The expected observation of each {data.group}, given its own data: the median and a 90% interval. "
        "The points are the data, which scatter further by the error of observation."
    )
    section = bands("subjects", f"The fit of each {data.group}", caption, data.row_labels, parts)
    return [replace(section, plot="bands", table=section.table.dropna(subset="q50"))]


def visual_check(data: Data, simulated: dict[str, Floats]) -> ReportSection:
    """From new data sets with new subjects, shaped (draws, rows), for each observed column."""
    series, parts = data.series, []
    for name, draws in simulated.items():
        observed = series.columns[name]
        rows = np.flatnonzero(~np.isnan(observed))
        bins = _bins(series.times[rows])
        members = [rows[bins == each] for each in np.unique(bins)]
        middles = np.array([np.median(series.times[each]) for each in members])
        time, shown = [*data.labels(np.zeros(len(middles), np.int64), middles).items()][-1]
        both = np.vstack([observed, draws])
        found = np.stack([quantiles(both[:, each].T, [share / 100 for share in _PERCENTILES]) for each in members], -1)
        for percentile, values in zip(_PERCENTILES, found, strict=True):
            columns = {time: shown, "name": name, "curve": f"{percentile}th percentile", "observed": values[0]}
            parts.append(
                pd.DataFrame(
                    columns
                    | describe_95(values[1:])
                    | {"count": list(map(len, members)), "panel": f"{time}, for {name}"}
                )
            )
    caption = (
        "The points are percentiles of the data in bins of time. Each band holds that percentile in 95% of data sets "
        "simulated on the same rows, with new values of the varying parameters. The points should lie in their bands."
    )
    table = pd.concat(parts, ignore_index=True)
    return ReportSection("vpc", "Visual predictive check", caption, table, "curves", time, "", "panel")


def _bins(times: Floats) -> Ints:
    """Of about equal counts. Rows of one time stay together, and a bin too small to judge joins the one before."""
    wanted = max(len(times) / _MOST_BINS, _LEAST_IN_A_BIN)
    _, codes, counts = np.unique(times, return_inverse=True, return_counts=True)
    bins = np.zeros(len(counts), np.int64)
    current = filled = 0
    for index, count in enumerate(counts):
        if filled + count / 2 > wanted and filled >= _LEAST_IN_A_BIN and counts[index:].sum() >= _LEAST_IN_A_BIN:
            current, filled = current + 1, 0
        bins[index] = current
        filled += count
    return bins[codes]
