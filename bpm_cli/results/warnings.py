"""What is wrong with a method's chains, in plain words, with what to change."""

import numpy as np
import pandas as pd

from bpm_cli.results.performance import LEAST_ESS, R_HAT_LIMIT
from bpm_cli.results.sample import Sample
from bpm_cli.results.summary import stuck_chains

_MOST_NEGATIVE_SIGNS = 0.1
"""This share of negative estimates already wastes a third of the draws."""
_NOISY_ACCEPTANCE = 0.15
"""If a chain accepts less often even with theta held still, the noise is to blame and not the length."""
_PILED_MEAN = 1.6
"""The mean distance from a bound, in sds, below which the density rises towards it. A half-normal's is 1.32."""
_NEAR_BOUND = 0.1
"""Of the prior's range. A posterior further from the bound than this is only flat."""


def method_warnings(sample: Sample) -> list[str]:
    """Those that leave the status as it is."""
    found = []
    if not stuck_chains(sample):
        found += _bounds(sample) + sample.plan.sampler.model.warnings(sample.posterior)
    if sample.signs is not None and (share := (sample.signs < 0).mean()) > _MOST_NEGATIVE_SIGNS:
        found.append(f"{share:.0%} of the estimates are negative, which wastes most of the draws. Raise N.")
    return found


def poor_mixing(sample: Sample, summary: pd.DataFrame) -> str | None:
    """How the chains fail on accepted moves, R-hat or ESS, if they do."""
    less_noise = "Raise N, or let bpm choose it with N: auto"
    if sample.plan.sampler.block_count == 1 and not sample.plan.sampler.correlation:
        less_noise += ", or use sampler: bpm"
    if stuck := stuck_chains(sample):
        moves = ", ".join(str(sample.states[chain].accepted) for chain in stuck)
        length = sample.states[0].iteration - sample.schedule.burn_in
        return (
            f"{len(stuck)} of {len(sample.states)} chains stuck, with {moves} accepted moves in "
            f"{length:,} iterations. Do not use these draws; the IACT is only a lower bound. The likelihood "
            f"estimate is probably too noisy. {less_noise}."
        )
    table, findings = summary.set_index("parameter"), []
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    if table["r_hat"].isna().any() or ess.isna().any():
        findings.append("there are too few distinct draws to measure R-hat and ESS")
    else:
        if (r_hat := table["r_hat"].max()) >= R_HAT_LIMIT:
            findings.append(f"R-hat is {r_hat:.3f} for {table['r_hat'].idxmax()} (it should be under {R_HAT_LIMIT})")
        if ess.min() < LEAST_ESS:
            findings.append(f"ESS is {ess.min():.0f} for {ess.idxmin()} (it should be over {LEAST_ESS})")
    if not findings:
        return None
    noisy = np.mean([state.walk.ceiling for state in sample.states]) < _NOISY_ACCEPTANCE
    remedy = f"The likelihood estimate is noisy. {less_noise}" if noisy else "Raise mcmc.iterations and use --resume"
    return f"{', and '.join(findings)}. {remedy}."


def _bounds(sample: Sample) -> list[str]:
    """Posteriors whose density is highest at a bound which a prior sets and the model does not need.

    A beta prior says that the parameter is a share, so its bounds are the model's own.
    """
    space, found = sample.model.reported_space, []
    for parameter, low, high, draws in zip(
        space.parameters, space.low, space.high, sample.posterior.theta.T, strict=True
    ):
        for bound, own in ((low, parameter.low), (high, parameter.high)):
            if bound != own and space.priors[parameter.name].family != "beta" and np.isfinite(high - low):
                distances = np.abs(draws - bound)
                if distances.mean() < min(_PILED_MEAN * distances.std(), _NEAR_BOUND * (high - low)):
                    found.append(
                        f"the posterior of {parameter.name} is piled against its prior's bound at {bound:g}, so the "
                        f"data may favour values beyond it. Widen priors.{parameter.name}, or rethink the model."
                    )
    return found
