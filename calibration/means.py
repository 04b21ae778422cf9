"""`python -m calibration.means`: do the intervals of `bpm means` cover as they should?

Each replication draws the parameters from their priors, so a right interval covers at exactly its stated rate. The
model is `y ~ treated + x + (1 | region)` with a Bernoulli response. The targets are found without the package:

- the population's risk difference over the fitted rows, by Gauss-Hermite quadrature;
- the mean of a census whose ages differ from the sample's, and which has regions that were not sampled.

Each is also asked for in a wrong way, whose intervals must be rejected.
"""

import argparse
import sys

import numpy as np
import pandas as pd
from scipy import special, stats

import bpm_cli
from bpm_cli.randomness.seeds import generator_for

_REPLICATIONS = 200
_LEAST_P = 1e-3
"""Of a binomial test of the number of intervals that cover."""
_LEVELS = (0.95, 0.5)
_SAMPLED_REGIONS = 30
_REGIONS = 36
_ROWS = 600
_PRIORS = {"Intercept": "normal(0, 0.7)", "treated": "normal(1.5, 0.5)", "x": "normal(1, 0.3)", "sd": "gamma(16, 8)"}
_SHORT = {"mcmc.iterations": 700, "mcmc.burn_in": 200, "mcmc.chains": 2}
_WRONG = ("risk difference with effects at zero", "census mean without its weights")


def shares_below_truth(index: int) -> dict[str, float]:
    """For each quantity, the share of its draws that are below its true value."""
    generator = generator_for(index, "calibration", "means")
    intercept, effect, slope = generator.normal([0, 1.5, 1], [0.7, 0.5, 0.3])
    sd = generator.gamma(16, 1 / 8)
    regions = generator.normal(0, sd, _REGIONS)
    places = np.arange(_ROWS)
    sample = pd.DataFrame({"region": places % _SAMPLED_REGIONS, "x": generator.integers(-2, 3, _ROWS)})
    sample["treated"] = places // _SAMPLED_REGIONS % 2
    untreated = intercept + slope * sample["x"].to_numpy()
    sample["y"] = generator.binomial(1, special.expit(untreated + effect * sample["treated"] + regions[sample.region]))

    nodes, masses = np.polynomial.hermite_e.hermegauss(80)
    predictors = untreated[:, np.newaxis] + sd * nodes
    difference = (special.expit(predictors + effect) - special.expit(predictors)).mean(axis=0) @ masses / masses.sum()
    census = pd.MultiIndex.from_product([range(_REGIONS), range(-2, 3)], names=["region", "x"]).to_frame(index=False)
    census = census.assign(treated=0, people=generator.poisson(200 * 1.6 ** census["x"]))
    chances = special.expit(intercept + slope * census["x"] + regions[census["region"]])
    prevalence = np.average(chances, weights=census["people"])

    formula = "y ~ treated + x + (1 | region)"
    fit = bpm_cli.fit(formula, sample, "bernoulli", priors=_PRIORS, seed=index, overrides=_SHORT, jobs=1, quiet=True)

    def share(truth: float, rows: pd.DataFrame | None = None, **options: str) -> float:
        return float((fit.means(rows, draws=True, quiet=True, **options) < truth).mean())

    return {
        "risk difference": share(difference, contrast="treated"),
        "census mean": share(prevalence, census, effects="fitted", weights="people"),
        _WRONG[0]: share(difference, contrast="treated", effects="zero"),
        _WRONG[1]: share(prevalence, census, effects="fitted"),
    }


def main() -> int:
    parser = argparse.ArgumentParser("python -m calibration.means", description=__doc__)
    parser.add_argument("--replications", type=int, default=_REPLICATIONS, help=f"default: {_REPLICATIONS}")
    count = parser.parse_args().replications
    faults = 0
    for name, shares in pd.DataFrame(map(shares_below_truth, range(count))).items():
        covered = {level: int((np.abs(shares - 0.5) < level / 2).sum()) for level in _LEVELS}
        passes = all(stats.binomtest(hits, count, level).pvalue > _LEAST_P for level, hits in covered.items())
        counts = ", ".join(f"{hits} of {count} at {level:.0%}" for level, hits in covered.items())
        print(f"{name}: {counts}: {'passes' if passes else 'rejected'}")
        faults += passes == (name in _WRONG)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
