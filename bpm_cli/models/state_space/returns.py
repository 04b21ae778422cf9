"""What only the volatility family must watch for in a series."""

import math

import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.files.table import Table, counted
from bpm_cli.formulas.design import Design


def note_levels(design: Design, table: Table) -> None:
    mean, sd = np.nanmean(design.response), np.nanstd(design.response)
    if len(design.response) >= 20 and abs(mean) > sd:
        table.note(
            f"'{design.response_name}' has mean {mean:.3g} and sd {sd:.3g}, but family: volatility takes the mean to "
            "be 0. If these are prices or levels, give their log returns instead."
        )


def sigma_that_zeros_allow(design: Design, table: Table) -> float:
    """A zero's density grows without bound as the variance falls, so with zeros sigma needs a ceiling.

    A run of k zeros multiplies the likelihood by about exp(sigma^2 k (k + 1) (k + 2) / 96), and by that to
    the fourth power at an end of the series. The other values hold sigma back by only about T log(sigma). The
    ceiling stands in the valley between the real mode and that rise; with no such valley, data are refused.
    """
    steps = np.flatnonzero(np.isfinite(design.response))
    zeros = design.response[steps] == 0
    if not zeros.any():
        return math.inf
    starts, ends = np.flatnonzero(np.diff(zeros, prepend=False, append=False)).reshape(-1, 2).T
    lengths = (ends - starts).astype(float)
    at_an_end = (starts == 0) | (ends == len(zeros))
    pulls = lengths * (lengths + 1) * (lengths + 2) / 96 * np.where(at_an_end, 4, 1)
    worst = int(pulls.argmax())
    run = f"{table.where(design.rows[steps[starts[worst]]])}: '{design.response_name}' is exactly 0"
    run += f" for {lengths[worst]:,.0f} steps in a row" if lengths[worst] > 1 else ""
    run += f" ({counted(int(zeros.sum()), 'zero')} among {len(zeros):,} values)."
    fix = "If they mark holidays or stale prices, make them missing: empty the cells, or set data.missing."
    if pulls.sum() > max(len(zeros) / 50, 0.25):
        raise InputError(f"{run} The variance would fall to zero there, and sigma would have no posterior. {fix}")
    ceiling = math.sqrt(len(zeros) / (4 * pulls.sum()))
    if lengths[worst] >= 3 or ceiling < 10:
        table.note(f"{run} Zeros read as very low volatility and raise sigma, which is held below {ceiling:.2g}. {fix}")
    return ceiling
