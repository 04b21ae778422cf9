"""The stored outcomes of each case, and the tables that docs/calibration.md shows of them."""

import json
from collections.abc import Sequence
from dataclasses import asdict

from calibration.broken import BROKEN
from calibration.case import ROOT
from calibration.cases import CASES
from calibration.outcomes import Outcome, corrected_threshold, count_tests
from calibration.ranks import LEVEL

PAGE = ROOT / "docs" / "calibration.md"
_FOLDER = ROOT / "calibration" / "results"
_BEGIN, _END = "<!-- calibration: begin -->", "<!-- calibration: end -->"


def store(case: str, outcomes: Sequence[Outcome]) -> None:
    _FOLDER.mkdir(exist_ok=True)
    rows = ",\n".join(json.dumps(asdict(outcome)) for outcome in outcomes)
    (_FOLDER / f"{case}.json").write_text(f"[\n{rows}\n]\n", encoding="utf-8")


def stored(case: str) -> list[Outcome]:
    """Empty if the case has not been run with its present methods."""
    path = _FOLDER / f"{case}.json"
    outcomes = [Outcome(**row) for row in json.loads(path.read_text("utf-8"))] if path.exists() else []
    current = [outcome.method for outcome in outcomes] == [method.label for method in CASES[case].methods]
    return outcomes if current else []


def tables(outcomes: Sequence[Outcome]) -> str:
    threshold = corrected_threshold(outcomes)
    right = [outcome for outcome in outcomes if outcome.method not in BROKEN]
    broken = [outcome for outcome in outcomes if outcome.method in BROKEN]
    tests, by_case = count_tests(outcomes), {outcome.case: outcome for outcome in outcomes}
    lines = [
        f"{sum(outcome.least_p >= threshold for outcome in right)} of {len(right)} samplers pass, and "
        f"{sum(outcome.least_p < threshold for outcome in broken)} of {len(broken)} broken ones fail. There are "
        f"{tests} tests, so one fails below p = {LEVEL:g} / {tests} = {threshold:.1e}.",
        "",
        *_table(
            ["Case", "Model and data", "Proposal", "Replications", "Redrawn"],
            [
                [
                    f"`{name}`",
                    CASES[name].description,
                    f"`{CASES[name].proposal}`",
                    each.replications,
                    each.redraws,
                ]
                for name, each in by_case.items()
            ],
        ),
    ]
    header = ["Case", "Method", "N", "G", "Noise", "ESS", "Negative signs", "Least p", "For", "Verdict"]
    for title, group in ("The samplers", right), ("The broken samplers", broken):
        lines += ["", f"### {title}", "", *_table(header, [_row(outcome, threshold) for outcome in group])]
    return "\n".join(lines)


def _row(outcome: Outcome, threshold: float) -> list[object]:
    method = next(method for method in CASES[outcome.case].methods if method.label == outcome.method)
    return [
        f"`{outcome.case}`",
        outcome.method,
        method.N,
        method.G if method.sampler == "bpm" else 1,
        f"{outcome.noise:.2g}",
        f"{outcome.median_ess:.0f} ({outcome.low_ess:.0f})",
        f"{outcome.negative_signs:.2%}" if outcome.negative_signs else "",
        f"{outcome.least_p:.2g}" if outcome.least_p > 1e-99 else "< 1e-99",
        f"`{min(outcome.p_values, key=outcome.p_values.__getitem__)}`",
        "pass" if outcome.least_p >= threshold else "**fail**",
    ]


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    return [f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows)]


def write_page(outcomes: Sequence[Outcome]) -> None:
    before, rest = PAGE.read_text("utf-8").split(_BEGIN)
    after = rest.split(_END)[1]
    PAGE.write_text(f"{before}{_BEGIN}\n{tables(outcomes)}\n{_END}{after}", encoding="utf-8")
