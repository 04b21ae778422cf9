"""One problem fitted with the defaults, within a limit of CPU time, and the row that says how that went."""

import math
import resource
import signal
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from bpm_cli import BpmError
from bpm_cli.compiled.clock import cpu_clock
from bpm_cli.execution.runner import Workers
from bpm_cli.workflow.prepare import prepare
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.run import Destination, run_prepared
from calibration.sweeps import verdicts
from calibration.sweeps.kinds import KINDS
from calibration.sweeps.problem import Fit, Problem

COLUMNS = (
    *("kind", "problem", "verdict", "gap", "gap_for", "rise", "N", "kept", "reference_ess"),
    *("tuning_seconds", "fit_seconds", "cpu_seconds", "traits", "warning", "note"),
)
LIMIT = 120.0
"""The CPU seconds, compiling aside, after which a fit has stalled. A usual one takes a few."""
_TICK = 0.5
"""The CPU seconds between looks at the time."""
_COMPILING = 240
"""A compiled loop ignores signals, so the system ends a process that is this many CPU seconds over the limit."""


@dataclass(frozen=True)
class Task:
    kind: str
    number: int
    limit: float = LIMIT


class _Stalled(BaseException):
    """Not an Exception, which a run would take for a failure of its estimator."""


class _Stages(Reporter):
    """Remembers what a run is doing, and when it began to sample."""

    def __init__(self) -> None:
        self.latest = "Reading"
        self.sampling_began = math.nan

    def stage(self, text: str | None) -> None:
        self.latest = text or self.latest

    def progress(self, method: str, chain: int, done: int, total: int) -> None:
        if math.isnan(self.sampling_began):
            self.sampling_began = cpu_clock()


def judge(task: Task) -> dict[str, Any]:
    """A row of the sweep's table. It depends on the task alone."""
    began, stages = cpu_clock(), _Stages()
    generator = KINDS[task.kind].generator(task.number)
    problem = KINDS[task.kind].draw(generator)
    traits = "; ".join(f"{name}={value}" for name, value in problem.traits.items())
    row: dict[str, Any] = {"kind": task.kind, "problem": task.number, "traits": traits}
    fit = None
    try:
        with _cpu_limit(task.limit):
            fit, converged, warnings = _fit(problem, task.number, stages)
    except _Stalled:
        row |= {"verdict": verdicts.STALLED, "note": f"At the stage: {stages.latest}"}
    except BpmError as error:
        row |= {"verdict": verdicts.STOPPED, "warning": str(error)}
    except Exception:
        row |= {"verdict": verdicts.CRASHED, "note": traceback.format_exc(limit=-2)}
        if _Stalled.__name__ in traceback.format_exc():  # A kernel wraps the signal's exception in one of its own.
            row |= {"verdict": verdicts.STALLED, "note": f"At the stage: {stages.latest}"}
    row |= {"tuning_seconds": stages.sampling_began - began, "fit_seconds": cpu_clock() - began}
    if fit is not None:
        comparison = problem.judge(fit, generator)
        row |= {
            "verdict": verdicts.verdict(comparison, converged, bool(warnings)),
            "gap": comparison.gap,
            "gap_for": comparison.gap_for,
            "rise": comparison.rise,
            "N": fit.samples,
            "kept": next(iter(fit.draws.values())).shape[1],
            "reference_ess": comparison.reference_ess,
            "warning": " ".join(warnings[:1]),
            "note": comparison.doubt,
        }
    return row | {"cpu_seconds": cpu_clock() - began}


def _fit(problem: Problem, seed: int, reporter: Reporter) -> tuple[Fit, bool, list[str]]:
    """As `bpm_cli.run` makes it, less the report's tables. Also whether it converged, and its warnings."""
    prepared = prepare(problem.config(seed), problem.frame, data2=problem.data2)
    results = run_prepared(prepared, Destination(brief=True), Workers(1, None), reporter)
    dataset = results.draws()
    draws = {str(name): dataset[name].to_numpy() for name in results.summary["parameter"]}
    samples = math.ceil(np.mean(results.performance["N_mean"]))
    converged = bool((results.performance["status"] == "converged").all())
    return Fit(prepared.model, draws, samples), converged, results.warnings


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    deadline = cpu_clock() + seconds

    def look(*_: object) -> None:
        if cpu_clock() > deadline and not global_compiler_lock.is_locked():
            raise _Stalled

    limits = resource.getrlimit(resource.RLIMIT_CPU)
    if limits[1] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(time.process_time() + seconds + _COMPILING), limits[1]))
    handler = signal.signal(signal.SIGPROF, look)
    signal.setitimer(signal.ITIMER_PROF, min(_TICK, seconds), _TICK)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        resource.setrlimit(resource.RLIMIT_CPU, limits)
