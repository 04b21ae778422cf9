"""The two data files, what in them fails the calibration, and the summary that docs/calibration.md shows."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from calibration import chart
from calibration.case import ROOT
from calibration.cases import CASES
from calibration.outcomes import is_broken, is_rejected, threshold
from calibration.sweep.verdicts import COUNT, LEAST_RIGHT, SILENT

PAGE = ROOT / "docs" / "calibration.md"
SAMPLERS, SWEEP = ROOT / "calibration" / "samplers.csv", ROOT / "calibration" / "sweep.csv"
_BEGIN, _END = "<!-- calibration: begin -->", "<!-- calibration: end -->"


def merge(path: Path, key: str, rows: pd.DataFrame) -> None:
    """Put these rows in place of those that have their keys."""
    if path.exists():
        earlier = pd.read_csv(path)
        rows = pd.concat([earlier[~earlier[key].isin(rows[key])], rows])
    rows.sort_values(key, kind="stable").to_csv(path, index=False, float_format="%.3g", lineterminator="\n")


def stored() -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The rows of today's cases, those of the sweep, and the parts that have none or have changed their methods."""
    outcomes = pd.read_csv(SAMPLERS) if SAMPLERS.exists() else pd.DataFrame({"case": [], "method": []})
    sweep = pd.read_csv(SWEEP) if SWEEP.exists() else pd.DataFrame()
    missing = [
        name
        for name, case in CASES.items()
        if outcomes["method"][outcomes["case"] == name].tolist() != [method.label for method in case.methods]
    ]
    return outcomes[outcomes["case"].isin(CASES)], sweep, missing + ["sweep"] * (len(sweep) < COUNT)


def faults(outcomes: pd.DataFrame, sweep: pd.DataFrame) -> list[str]:
    found = [
        f"{row.case}: {row.method} {'is broken, yet passed' if row.broken else 'is not calibrated'} "
        f"(p = {row.rank_p:.2g} for its ranks, {row.balance_p:.2g} for its balance)."
        for row in outcomes.assign(broken=is_broken(outcomes))[
            is_broken(outcomes) != is_rejected(outcomes)
        ].itertuples()
    ]
    found += [f"sweep: problem {index} is {SILENT}." for index in sweep["problem"][sweep["verdict"] == SILENT]]
    if (share := _is_good(sweep).mean()) < LEAST_RIGHT:
        found.append(f"sweep: {share:.1%} of the fits are right and converged, not {LEAST_RIGHT:.0%}.")
    return found


def _is_good(sweep: pd.DataFrame) -> pd.Series:
    return (sweep["verdict"] == "right") & sweep["converged"]


def summary(outcomes: pd.DataFrame, sweep: pd.DataFrame) -> str:
    broken, rejected, verdicts = is_broken(outcomes), is_rejected(outcomes), sweep["verdict"]
    right, warned = verdicts == "right", sweep["warning"].notna()
    counts = {
        "Right and converged, with no warning": _is_good(sweep) & ~warned,
        "Right and converged, with a warning about the model or its priors": _is_good(sweep) & warned,
        "Right, but marked as not converged": right & ~sweep["converged"],
        "Wrong or stopped, with a warning": ~right & (verdicts != SILENT),
        "**Wrong and silent**": verdicts == SILENT,
    }
    mistakes = [
        [row.method, f"{row.noise:.1f}", *(f"{max(p, 1e-99):.1g}" for p in (row.rank_p, row.balance_p))]
        for row in outcomes[broken].itertuples()
    ]
    return "\n".join(
        [
            f"**{(~broken & ~rejected).sum()} of {(~broken).sum()} samplers pass**, in {outcomes['case'].nunique()} "
            f"cases of at least {outcomes['replications'].min()} simulated data sets each. A sampler fails if any of "
            f"its tests gives a p-value below {threshold(outcomes):.0e}.",
            "",
            f"**{(broken & rejected).sum()} of {broken.sum()} samplers that were broken on purpose are rejected.**",
            "",
            *_table(["Mistake", "Noise", "p for the ranks", "p for the balance"], mistakes),
            "",
            f"**Of {len(sweep)} awkward mixed models fitted with the defaults, {_is_good(sweep).sum()} are right and "
            "converged.**",
            "",
            *_table(["Outcome", "Fits"], [[name, rows.sum()] for name, rows in counts.items()]),
        ]
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    return [f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows)]


def write_page(outcomes: pd.DataFrame, sweep: pd.DataFrame) -> None:
    before, rest = PAGE.read_text("utf-8").split(_BEGIN)
    after = rest.split(_END)[1]
    PAGE.write_text(f"{before}{_BEGIN}\n{summary(outcomes, sweep)}\n{_END}{after}", encoding="utf-8")
    chart.draw(outcomes, sweep, PAGE.with_suffix(".png"))
