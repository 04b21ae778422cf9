"""One problem fitted as a user would fit it, and whether the answer was right, warned of, or wrong and silent."""

import math
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.clock import cpu_clock
from bpm_cli.errors import InputError, RunError
from bpm_cli.execution.runner import Workers
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.diagnostics import ess_mean
from bpm_cli.workflow.prepare import Prepared, prepare
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.run import Destination, run_prepared
from calibration.sweep.integration import log_likelihood
from calibration.sweep.problems import Problem, draw_problem
from calibration.sweep.reference import LEVELS, Reference

COUNT = 300
MOST_SDS, MOST_ERRORS = 0.3, 4.0
"""A quantile is wrong if it is off by more than this many posterior sds, and Monte Carlo standard errors."""
LEAST_RIGHT = 0.95
SILENT = "wrong and silent"
_STAGES = ((400, 8_000, 0.2), (2000, 30_000, 0.25), (10_000, 100_000, math.inf))
"""The reference's ESS, its most draws, and the gap in sds that sends it to the next stage. Its own error in a
normal's 5% quantile is 0.1, 0.05 and 0.02 sds."""


def judge(index: int) -> dict[str, Any]:
    """A row of the sweep's table."""
    began, generator = cpu_clock(), generator_for(index, "sweep")
    problem, prepared, redraws = _accepted_problem(index, generator)
    row = {"problem": index, **problem.traits, "redraws": redraws}
    try:
        results = run_prepared(prepared, Destination(brief=True), Workers(1, None), Reporter())
    except RunError as error:
        return row | {"verdict": "stopped", "converged": False, "warning": str(error)}
    fit_seconds, names = cpu_clock() - began, prepared.model.reported_space.names
    draws = np.array([results.draws()[name].to_numpy() for name in names])
    quantiles = np.quantile(draws, LEVELS, axis=(1, 2))
    errors = np.array([[_quantile_error(each, level) for each in draws] for level in LEVELS])
    with np.errstate(all="ignore"):
        reference = Reference(prepared.model, log_likelihood(problem), generator)
        for ess, most_draws, suspicious in _STAGES:
            reference.grow(ess, most_draws)
            exact, sds = reference.summary()
            gaps = np.abs(quantiles - exact) / sds
            beyond_chance = np.abs(quantiles - exact) > MOST_ERRORS * errors
            if gaps[beyond_chance].max(initial=0) < suspicious:
                break
    wrong = (gaps[beyond_chance] > MOST_SDS).any()
    worst = np.where(beyond_chance, gaps, 0) if wrong else gaps
    return row | {
        "verdict": "right" if not wrong else "wrong, with a warning" if results.warnings else SILENT,
        "converged": bool((results.performance["status"] == "converged").all()),
        "gap": worst.max(),
        "gap_for": names[int(worst.max(axis=0).argmax())],
        "iterations": results.config["mcmc"]["iterations"],
        "reference_ess": round(reference.ess),
        "fit_seconds": fit_seconds,
        "cpu_seconds": cpu_clock() - began,
        "warning": " ".join(results.warnings[:1]),
    }


def _accepted_problem(index: int, generator: np.random.Generator) -> tuple[Problem, Prepared, int]:
    """Data that `bpm` refuses, such as a response of zeros alone, are drawn again."""
    redraws = 0
    while True:
        problem = draw_problem(generator)
        try:
            return problem, prepare({"model": problem.model, "seed": index}, problem.frame), redraws
        except InputError:
            redraws += 1


def _quantile_error(draws: Floats, level: float) -> float:
    """Half the distance between the quantiles that lie one standard error of the level away on either side."""
    ess = np.nan_to_num(ess_mean((draws <= np.quantile(draws, level)).astype(float)), nan=1.0)
    error = math.sqrt(level * (1 - level) / ess)
    return float(np.ptp(np.quantile(draws, np.clip([level - error, level + error], 0, 1)))) / 2
