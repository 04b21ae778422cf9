"""A comparison of methods, in a few plain lines."""

import pandas as pd

from bpm_cli.results.formatting import number

_STICKING_RATIO = 5
"""How many times as often as IPM a block sampler must move, for IPM's failure to be put down to noise."""


def ranking_lines(performance: pd.DataFrame) -> list[str]:
    """Only a method that has converged can win, since the TNV of any other may be far too low."""
    if len(performance) < 2:
        return []
    converged = (performance["status"] == "converged") & (performance["tnv"] > 0)
    ranked, failed, lines = performance[converged].sort_values("tnv"), performance[~converged], []
    if len(ranked) > 1:
        best = ranked.iloc[0]
        others = [f"{row.method} {number(row.tnv / best.tnv)}" for row in ranked.iloc[1:].itertuples()]
        lines.append(f"{best.method} won: it has the lowest TNV, so it needs the least time for a given precision.")
        lines.append(f"The others need this many times as long: {'; '.join(others)}.")
    elif len(ranked):
        lines.append(f"Only {ranked['method'].iloc[0]} converged.")
    if len(failed):
        lines.append(f"Not ranked, for want of convergence: {', '.join(failed['method'])}.")
    blocks = ranked[ranked["sampler"] == "bpm"]
    for row in failed[failed["sampler"] == "ipm"].itertuples():
        # With no more samples, so that the block update and not a better estimate made the difference.
        if (blocks["acceptance"][blocks["N_mean"] <= row.N_mean] > _STICKING_RATIO * row.acceptance).any():
            lines.append(
                f"{row.method} sticks, accepting {row.acceptance:.2%} of its moves, and that is the paper's point: it "
                "redraws all its random\nnumbers at once, so one lucky estimate holds the chain. BPM redraws one block."
            )
    return lines
