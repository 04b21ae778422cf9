"""The verdicts on a fit, and which of them fail a sweep."""

import pandas as pd

from calibration.sweeps.problem import Comparison

RIGHT = "right"
UNCONVERGED = "not converged"
FLAGGED = "wrong, and not converged"
STOPPED = "stopped"
"""By one of `bpm`'s own errors, which says why."""
UNJUDGED = "not judged"
"""The reference failed its own checks."""
STALLED = "stalled"
CRASHED = "crashed"
WARNED = "wrong and converged"
"""With a warning, which may be about something else."""
SILENT = "wrong and silent"

FATAL = (STALLED, CRASHED, WARNED, SILENT)
"""One of these fails a sweep."""
VERDICTS = (RIGHT, UNCONVERGED, FLAGGED, STOPPED, UNJUDGED, *FATAL)
LEAST_RIGHT = 0.95


def verdict(comparison: Comparison, converged: bool, warned: bool) -> str:
    if comparison.doubt:
        return UNJUDGED if converged else UNCONVERGED
    if not comparison.wrong:
        return RIGHT if converged else UNCONVERGED
    if not converged:
        return FLAGGED
    return WARNED if warned else SILENT


def faults(sweep: str, rows: pd.DataFrame) -> list[str]:
    fatal = rows[rows["verdict"].isin(FATAL)]
    found = [f"{sweep}: {row.kind}:{row.problem} is {row.verdict}." for row in fatal.itertuples()]
    if (share := (rows["verdict"] == RIGHT).mean()) < LEAST_RIGHT:
        found.append(f"{sweep}: {share:.1%} of the fits are right and converged, not {LEAST_RIGHT:.0%}.")
    return found
