"""Run the cases, store their outcomes, rewrite the page's tables, and exit with 1 on any wrong verdict."""

import argparse
import sys

from joblib import Parallel, delayed, parallel_config

from calibration import report
from calibration.broken import BROKEN
from calibration.cases import CASES
from calibration.outcomes import corrected_threshold, summarise
from calibration.replication import replicate

_REPLICATIONS = 200


def main() -> int:
    parser = argparse.ArgumentParser("python -m calibration", description=__doc__)
    parser.add_argument(
        "--only", nargs="*", choices=CASES, metavar="CASE", help="run these, and keep the others' outcomes"
    )
    parser.add_argument("--jobs", type=int, default=2, help="worker processes (default: 2)")
    parser.add_argument("--replications", type=int, default=_REPLICATIONS, help="the default and least is 200")
    parser.add_argument("--trial", type=int, metavar="COUNT", help="run this few replications, and store nothing")
    options = parser.parse_args()
    if options.jobs < 1 or options.replications < _REPLICATIONS:
        parser.error(f"--jobs must be at least 1, and --replications at least {_REPLICATIONS}")
    with parallel_config("loky", n_jobs=options.jobs, inner_max_num_threads=1):
        for name in CASES if options.only is None else options.only:
            _run(name, options.trial or options.replications, keep=not options.trial)
    if options.trial:
        return 0
    if missing := [name for name in CASES if not report.stored(name)]:
        print(f"Some cases have no outcome yet. Run: {parser.prog} --only {' '.join(missing)}", file=sys.stderr)
        return 1
    outcomes = [outcome for name in CASES for outcome in report.stored(name)]
    report.write_page(outcomes)
    threshold = corrected_threshold(outcomes)
    wrong = [outcome for outcome in outcomes if not outcome.as_expected(threshold)]
    for outcome in wrong:
        fault = "is broken, yet passed" if outcome.method in BROKEN else "is not calibrated"
        print(f"{outcome.case}: {outcome.method} {fault} (p = {outcome.least_p:.2g}).", file=sys.stderr)
    print(f"{len(outcomes) - len(wrong)} of {len(outcomes)} verdicts are as they must be. See {report.PAGE}.")
    return 1 if wrong else 0


def _run(name: str, count: int, keep: bool) -> None:
    replications = Parallel()(delayed(replicate)(CASES[name], index) for index in range(count))
    outcomes = summarise(name, replications)
    if keep:
        report.store(name, outcomes)
    seconds = sum(replication.cpu_seconds for replication in replications)
    print(f"{name}: least p {min(outcome.least_p for outcome in outcomes):.2g}, {seconds:.0f} CPU s", flush=True)


if __name__ == "__main__":
    sys.exit(main())
