"""Run whatever has no rows from today's code, store the rows, and exit with 1 on any wrong verdict."""

import argparse
import sys
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed, parallel_config

from calibration import report, store
from calibration.case import ROOT
from calibration.cases import AREAS, CASES
from calibration.outcomes import summarise
from calibration.replication import replicate
from calibration.sweeps import runner, verdicts
from calibration.sweeps.fitting import COLUMNS, LIMIT, Task
from calibration.sweeps.kinds import KINDS, SWEEPS
from calibration.sweeps.problem import SEED_STRIDE

_REPLICATIONS = 100
"""The default, and the fewest at which the broken samplers are rejected with room to spare."""
_FRESH_FOLDER = ROOT / "results" / "calibration"
"""For the rows of other seeds than the page's."""
_PARTS = {store.SAMPLERS: list(CASES), **AREAS, **SWEEPS}
"""The names that stand for several cases or kinds."""


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m calibration", description=__doc__)
    add = parser.add_argument
    parts = "a sweep, a kind of problem, KIND:NUMBER, samplers, a file of calibration/cases, or a case"
    add("--only", nargs="*", metavar="PART", help=f"run these alone: {parts}")
    add("--missing", action="store_true", help="keep stale rows, and run only what has none")
    add("--failed", action="store_true", help="run only the problems whose stored verdict is not 'right'")
    add("--seed", type=int, default=0, help=f"other problems than the page's, stored in {_FRESH_FOLDER.name}/")
    add("--share", type=float, default=1.0, help="run only this first share of each kind's problems")
    add("--limit", type=float, default=LIMIT, help=f"the CPU seconds at which a fit has stalled (default: {LIMIT:g})")
    add("--rows", type=Path, metavar="FOLDER", help="store the rows here, and leave the page alone")
    add("--write", type=Path, metavar="FOLDER", help="write each problem's config and data, and fit nothing")
    add("--jobs", type=int, default=2, help="worker processes (default: 2)")
    add("--replications", type=int, default=_REPLICATIONS, help=f"of each case (default: {_REPLICATIONS})")
    add("--trial", type=int, metavar="COUNT", help="run this few of each case and kind, and store nothing")
    options = parser.parse_args()
    if options.jobs < 1 or options.replications < _REPLICATIONS:
        parser.error(f"--jobs must be at least 1, and --replications at least {_REPLICATIONS}")
    if options.seed < 0 or not options.limit > 0 or not 0 < options.share <= 1:
        parser.error("--seed must be at least 0, --limit above 0, and --share above 0 and at most 1")
    if options.only is None:
        options.only = [*SWEEPS] if options.seed or options.failed or options.write else [*SWEEPS, store.SAMPLERS]
    options.only = list(dict.fromkeys(name for part in options.only for name in _PARTS.get(part, [part])))
    for part in options.only:
        kind, colon, number = part.partition(":")
        if not (kind in KINDS and number.isdecimal() if colon else part in KINDS or part in CASES):
            parser.error(f"--only: there is no part '{part}'. Choose from {', '.join([*_PARTS, *KINDS])}, or a case")
    options.rows = options.rows or (_FRESH_FOLDER / f"seed-{options.seed}" if options.seed else store.FOLDER)
    return options


def main() -> int:
    options = _options()
    store.code_digest()  # Before anything runs, since the sources may be edited meanwhile.
    tasks = _tasks(options)
    if options.write:
        for task in tasks:
            kind, folder = KINDS[task.kind], options.write / f"{task.kind}-{task.number}"
            kind.draw(kind.generator(task.number)).write(folder, task.number)
            print(folder / "model.yaml")
        return 0
    _run_problems(tasks if options.trial else _due(tasks, options), options)
    _run_cases([name for name in options.only if name in CASES], options)
    if options.trial:
        return 0
    stored = report.Stored.read(options.rows)
    print(report.sweep_table(stored))
    faults = report.faults(stored)
    if options.rows == store.FOLDER:
        report.write_page(stored)
        faults += report.gaps(stored)
    print("\n".join(faults) or "Every verdict is as it must be.", file=sys.stderr)
    return 1 if faults else 0


def _tasks(options: argparse.Namespace) -> list[Task]:
    """The kinds take turns, so that a sweep which is stopped has done the same share of each."""
    turns = {}
    for part in options.only:
        name, _, number = part.partition(":")
        if number:
            turns[Task(name, int(number), options.limit)] = 0.0
        elif name in KINDS:
            count = KINDS[name].count
            for index in range(options.trial or round(options.share * count)):
                turns[Task(name, options.seed * SEED_STRIDE + index, options.limit)] = index / count
    return sorted(turns, key=lambda task: (KINDS[task.kind].sweep, turns[task]))


def _due(tasks: list[Task], options: argparse.Namespace) -> list[Task]:
    sweeps = report.Stored.read(options.rows).sweeps.values()
    rows = {(row.kind, row.problem): row for table in sweeps for row in table.itertuples()}

    def is_due(task: Task) -> bool:
        row = rows.get((task.kind, task.number))
        if options.failed:
            return row is not None and row.verdict != verdicts.RIGHT
        if row is not None and row.verdict == verdicts.STALLED and row.cpu_seconds < task.limit:
            return True
        return row is None or (row.digest != store.code_digest() and not options.missing)

    return [task for task in tasks if is_due(task)]


def _run_problems(tasks: list[Task], options: argparse.Namespace) -> None:
    for row in runner.run(tasks, options.jobs):
        row = {name: _brief(value) for name, value in row.items()}
        if not options.trial:
            table = pd.DataFrame([row], columns=COLUMNS)
            store.merge(options.rows, KINDS[row["kind"]].sweep, ["kind", "problem"], table)
        details = ", ".join(f"{name} {row[name]}" for name in COLUMNS[3:] if row.get(name) and pd.notna(row[name]))
        print(f"{row['kind']}:{row['problem']} {row['verdict']}: {details}", flush=True)


def _brief(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.3g}")
    return " ".join(value.split()) if isinstance(value, str) else value


def _run_cases(names: list[str], options: argparse.Namespace) -> None:
    stored = report.Stored.read(options.rows)
    kept = stored.samplers[stored.samplers["replications"] >= options.replications]
    if not options.missing:
        kept = kept[kept["digest"] == store.code_digest()]
    for name in names:
        if not options.trial and name in set(kept["case"]):
            continue
        indices = range(options.trial or options.replications)
        with parallel_config("loky", n_jobs=options.jobs, inner_max_num_threads=1):
            rows = summarise(CASES[name], Parallel()(delayed(replicate)(CASES[name], index) for index in indices))
        if not options.trial:
            store.merge(options.rows, store.SAMPLERS, ["case"], rows.map(_brief))
        print(f"{name}: {rows['cpu_seconds'].sum():.0f} CPU s")
        for row in rows.itertuples():
            print(f"  {row.method}: noise {row.noise:.2g}, ranks p {row.rank_p:.2g}, balance p {row.balance_p:.2g}")
        sys.stdout.flush()


if __name__ == "__main__":
    sys.exit(main())
