"""Run the cases and the sweep, merge their rows into the data files, and exit with 1 on any wrong verdict."""

import argparse
import sys

import pandas as pd
from joblib import Parallel, delayed, parallel_config

from calibration import report
from calibration.cases import AREAS, CASES
from calibration.outcomes import summarise
from calibration.replication import replicate
from calibration.sweep import verdicts

_REPLICATIONS = 100
"""The default, and the fewest at which the broken samplers are rejected with room to spare."""
_SWEEP_BATCH = 50
"""The problems between writes of the sweep's file."""


def main() -> int:
    parser = argparse.ArgumentParser("python -m calibration", description=__doc__)
    parts = "a case, a file of calibration/cases without its ending, or sweep"
    choices = [*AREAS, *CASES, "sweep"]
    parser.add_argument("--only", nargs="*", choices=choices, metavar="PART", help=f"run these alone: {parts}")
    parser.add_argument("--missing", action="store_true", help="run only what the data files lack")
    parser.add_argument("--jobs", type=int, default=2, help="worker processes (default: 2)")
    parser.add_argument("--replications", type=int, default=_REPLICATIONS, help="of each case (default: 100)")
    parser.add_argument("--trial", type=int, metavar="COUNT", help="run this few replications, and store nothing")
    options = parser.parse_args()
    if options.jobs < 1 or options.replications < _REPLICATIONS:
        parser.error(f"--jobs must be at least 1, and --replications at least {_REPLICATIONS}")
    asked = report.stored()[2] if options.missing else ["sweep", *CASES] if options.only is None else options.only
    with parallel_config("loky", n_jobs=options.jobs, inner_max_num_threads=1):
        for name in dict.fromkeys(name for part in asked for name in AREAS.get(part, [part])):
            if name == "sweep":
                _sweep(options.trial or verdicts.COUNT, keep=not options.trial)
            else:
                _run(name, options.trial or options.replications, keep=not options.trial)
    if options.trial:
        return 0
    outcomes, sweep, missing = report.stored()
    if missing:
        print(f"There are no rows yet for {', '.join(missing)}. Run: {parser.prog} --missing", file=sys.stderr)
        return 1
    report.write_page(outcomes, sweep)
    faults = report.faults(outcomes, sweep)
    print("\n".join(faults) or f"Every verdict is as it must be. See {report.PAGE}.", file=sys.stderr)
    return 1 if faults else 0


def _run(name: str, count: int, keep: bool) -> None:
    rows = summarise(CASES[name], Parallel()(delayed(replicate)(CASES[name], index) for index in range(count)))
    if keep:
        report.merge(report.SAMPLERS, "case", rows)
    print(f"{name}: {rows['cpu_seconds'].sum():.0f} CPU s")
    for row in rows.itertuples():
        print(f"  {row.method}: noise {row.noise:.2g}, ranks p {row.rank_p:.2g}, balance p {row.balance_p:.2g}")
    sys.stdout.flush()


def _sweep(count: int, keep: bool) -> None:
    for first in range(0, count, _SWEEP_BATCH):
        indices = range(first, min(first + _SWEEP_BATCH, count))
        rows = pd.DataFrame(Parallel()(delayed(verdicts.judge)(index) for index in indices))
        if keep:
            report.merge(report.SWEEP, "problem", rows)
        counts = ", ".join(f"{number} {verdict}" for verdict, number in rows["verdict"].value_counts().items())
        print(f"sweep, to {indices.stop}: {counts}; {rows['cpu_seconds'].sum():.0f} CPU s", flush=True)


if __name__ == "__main__":
    sys.exit(main())
