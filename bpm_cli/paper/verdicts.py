"""Verdicts on the paper's claims, computed from our numbers by rules that are the same for every example."""

import math
from dataclasses import dataclass

import pandas as pd

from bpm_cli.results.formatting import number

HOLDS, DIRECTION, FAILS = "holds", "holds in direction only", "does not hold"
_MARGIN = 1.25
_EXPONENT_MARGIN = 0.1
RULES = (
    "Every interval is two standard errors either side, from the spread over chains. For the paper's IACT "
    "the error is never taken below what a sum of 1,000 noisy autocorrelations must have.",
    f"An advantage holds if its interval lies above 1 and reaches the paper's ratio over {_MARGIN}. It "
    "holds in direction only if it is above 1 but smaller than that, or within noise of 1. Otherwise it "
    "does not hold.",
    f"A value holds if its interval comes within a factor of {_MARGIN} of the paper's.",
    "An optimum holds if the cost at the measured point nearest to it is within noise of the least, or "
    f"within a factor of {_MARGIN}. It holds in direction only if the least cost is elsewhere, but not at "
    "an end of the range. Where chains did not converge, their cost by bulk ESS counts if it is the larger.",
    f"An exponent holds if it is within {_EXPONENT_MARGIN} of the paper's, or within noise. It holds in "
    "direction only if it is on the side of its rival's that the paper says.",
)


@dataclass(frozen=True)
class Verdict:
    claim: str
    verdict: str
    paper: str
    ours: str
    remark: str = ""


@dataclass(frozen=True)
class Estimate:
    """A positive quantity, and its standard error as a share of it."""

    value: float
    error: float

    def __truediv__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value / other.value, math.hypot(self.error, other.error))

    @classmethod
    def of(cls, row: pd.Series, column: str) -> "Estimate":
        value = float(row[column])
        # On a chain that mixes at once, noise can take the paper's sum of autocorrelations below zero.
        return cls(value, float(row[f"{column}_se"]) / value) if value > 0 else cls(math.nan, math.nan)

    @property
    def low(self) -> float:
        return self.value * math.exp(-2 * self.error)

    @property
    def high(self) -> float:
        return self.value * math.exp(min(2 * self.error, 700))

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "undefined"
        if self.error == 0:
            return number(self.value)
        return f"{number(self.value)} ({number(self.low)} to {number(self.high)})"


def judge_advantage(ratio: Estimate, paper: float) -> str:
    if ratio.low > 1 and ratio.high >= paper / _MARGIN:
        return HOLDS
    return DIRECTION if ratio.value > 1 else FAILS


def advantage(claim: str, worse: pd.Series, better: pd.Series, column: str, paper: float) -> Verdict:
    """That `column`, a cost, is `paper` times as large in one row of a table as in another."""
    ratio = Estimate.of(worse, column) / Estimate.of(better, column)
    verdict, remarks = judge_advantage(ratio, paper), []
    if ratio.low <= 1 <= ratio.high:
        remarks.append("The difference is within noise.")
    elif ratio.low > paper * _MARGIN:
        remarks.append("Larger than in the paper.")
    if f"rank_{column}" in worse:
        by_rank = worse[f"rank_{column}"] / better[f"rank_{column}"]
        if (by_rank > 1) != (ratio.value > 1) or not ratio.low / _MARGIN <= by_rank <= ratio.high * _MARGIN:
            remarks.append(f"By bulk ESS the ratio is {number(by_rank) or 'undefined'}.")
        if unsettled := [row["method"] for row in (worse, better) if row["iact_is_lower_bound"]]:
            remarks.append(f"The IACT is a lower bound for {' and '.join(unsettled)}.")
    if better.get("status") == "stuck":
        verdict, remarks = FAILS, [f"{better['method']} was stuck."]
    return Verdict(claim, verdict, number(paper), str(ratio), " ".join(remarks))


def agreement(claim: str, ours: Estimate, paper: float) -> Verdict:
    agrees = ours.low / _MARGIN <= paper <= ours.high * _MARGIN
    return Verdict(claim, HOLDS if agrees else FAILS, number(paper), str(ours))


def nearest(sweep: pd.DataFrame, variance: float) -> pd.Series:
    return sweep.iloc[(sweep["variance"] / variance).map(math.log).abs().argmin()]


def optimum(claim: str, sweep: pd.DataFrame, paper: float) -> Verdict:
    """That `ct` is least at a `variance`."""
    sweep = sweep[(sweep["ct"] > 0) & (sweep["status"] != "stuck")].sort_values("variance")
    if sweep.empty:
        return Verdict(claim, FAILS, number(paper), "undefined", "Every chain was stuck.")
    # The paper's IACT is capped, which would make a chain that mixes too slowly to converge look cheap.
    capped = (sweep["status"] != "converged") & (sweep["rank_ct"] > sweep["ct"])
    sweep = sweep.assign(ct=sweep["ct"].mask(capped, sweep["rank_ct"]))
    place, claimed = sweep["ct"].argmin(), nearest(sweep, paper)
    excess = Estimate.of(claimed, "ct") / Estimate.of(sweep.iloc[place], "ct")
    if excess.low <= 1 or excess.value <= _MARGIN:
        verdict = HOLDS
    else:
        verdict = DIRECTION if 0 < place < len(sweep) - 1 else FAILS
    remark = f"CT at {number(claimed['variance'])} is {number(excess.value)} times the least."
    if sweep["status"].iloc[place] != "converged":
        remark += " The least is a lower bound."
    if sweep["rank_ct"].notna().any() and (by_rank := sweep["rank_ct"].argmin()) != place:
        remark += f" By bulk ESS the least is at {number(sweep['variance'].iloc[by_rank])}."
    return Verdict(claim, verdict, number(paper), number(sweep["variance"].iloc[place]), remark)


def exponent(claim: str, value: float, error: float, paper: float, in_order: bool) -> Verdict:
    is_close = abs(value - paper) <= max(_EXPONENT_MARGIN, 2 * error)
    verdict = HOLDS if is_close else DIRECTION if in_order else FAILS
    return Verdict(claim, verdict, f"{paper:.2f}", f"{value:.2f} ({value - 2 * error:.2f} to {value + 2 * error:.2f})")
