"""`summary.csv`: each parameter's posterior and how well it was sampled."""

import math

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.results.sample import Sample
from bpm_cli.samplers import diagnostics

_QUANTILES = {"q5": 0.05, "q50": 0.5, "q95": 0.95, "q2.5": 0.025, "q97.5": 0.975}
_LEAST_MOVES = 50
_LEAST_ACCEPTANCE = 0.001


def stuck_chains(sample: Sample) -> list[int]:
    """Those with too few accepted moves for their autocorrelations to mean anything."""
    stuck = []
    for chain, state in enumerate(sample.states):
        length = state.iteration - sample.schedule.burn_in
        if state.accepted < max(min(_LEAST_MOVES, 0.01 * length), _LEAST_ACCEPTANCE * length):
            stuck.append(chain)
    return stuck


def chain_iacts(sample: Sample) -> Floats:
    """Shaped (free parameters, chains). A stuck chain's is at least its draws for each value that it visited."""
    times = np.array([diagnostics.iact(sample.values[name]) for name in sample.free_names])
    for chain in stuck_chains(sample):
        times[:, chain] = np.fmax(times[:, chain], sample.kept.shape[1] / (sample.states[chain].accepted + 1))
    return times


def summarise(sample: Sample, iacts: Floats) -> pd.DataFrame:
    mean_iacts = dict(zip(sample.free_names, iacts.mean(axis=1), strict=True))
    rows = []
    for name, draws in sample.values.items():
        figures = summarise_draws(draws, sample.signs) if name in mean_iacts else _of_constant(draws.flat[0])
        rows.append({"method": sample.plan.name, "parameter": name, **figures, "iact": mean_iacts.get(name, math.nan)})
    table, last = pd.DataFrame(rows), ["q2.5", "q97.5"]  # Scripts may read the older columns by position.
    return table[[*table.columns.drop(last), *last]]


def _of_constant(value: float) -> dict[str, float]:
    undefined = dict.fromkeys(["ess_bulk", "ess_tail", "r_hat"], math.nan)
    return {"mean": value, "sd": 0.0, **dict.fromkeys(_QUANTILES, value), "mcse": 0.0, **undefined}


def summarise_draws(draws: Floats, signs: Floats | None = None) -> dict[str, float]:
    """With signs, every expectation is E[sign f] / E[sign], and each draw is worth E[sign]^2 of one."""
    bulk, r_hat = diagnostics.ess_bulk_and_r_hat(draws)
    mixing = {"ess_bulk": bulk, "ess_tail": diagnostics.ess_tail(draws), "r_hat": r_hat}
    if signs is None:
        quantiles = dict(zip(_QUANTILES, np.quantile(draws, list(_QUANTILES.values())), strict=True))
        spread = draws.std(ddof=1) if draws.size > 1 else math.nan
        return {"mean": draws.mean(), "sd": spread, **quantiles, "mcse": diagnostics.mcse(draws), **mixing}
    if signs.mean() <= 0:
        return {**dict.fromkeys(["mean", "sd", *_QUANTILES, "mcse", *mixing], math.nan), "r_hat": r_hat}
    weights = signs / signs.mean()
    mean = (weights * draws).mean()
    variance = (weights * (draws - mean) ** 2).mean()
    order = np.argsort(draws, axis=None)
    mass = np.maximum.accumulate(np.cumsum(weights.ravel()[order]) / draws.size)
    return {
        "mean": mean,
        "sd": math.sqrt(variance) if variance >= 0 else math.nan,
        **{name: draws.ravel()[order[np.searchsorted(mass, level)]] for name, level in _QUANTILES.items()},
        "mcse": diagnostics.mcse(weights * (draws - mean)),
        "ess_bulk": bulk * signs.mean() ** 2,
        "ess_tail": mixing["ess_tail"] * signs.mean() ** 2,
        "r_hat": r_hat,
    }
