"""Set the two exact references beside each other on problems with one factor, and exit with 1 if they disagree."""

import sys

import numpy as np

from bpm_cli.randomness.seeds import generator_for
from bpm_cli.workflow.prepare import prepare
from calibration.sweeps.kinds.factors import simulate
from calibration.sweeps.problem import Comparison, Fit
from calibration.sweeps.references import long_runs
from calibration.sweeps.references.importance import Reference
from calibration.sweeps.references.long_runs import Factor
from calibration.sweeps.references.quadrature import log_likelihood
from calibration.sweeps.references.quantiles import compare_quantiles

_PROBLEMS = (
    ("poisson", Factor("g")),
    ("binomial", Factor("g")),
    ("negative_binomial", Factor("g")),
    ("poisson", Factor("g", slope=True, correlated=True)),
    ("bernoulli", Factor("g", slope=True, correlated=True)),
    ("bernoulli", Factor("g", slope=True)),
)


def compare(index: int) -> tuple[str, Comparison]:
    """The Hamiltonian chains take the place of a fit, and are judged as one is."""
    generator = generator_for(index, "references")
    family, factor = _PROBLEMS[index]
    model, frame, _ = simulate(generator, nested=True, family=family, factors=(factor,))
    draws, _ = long_runs.run(model, frame, 1, generator)
    section = model.section()
    fit = Fit(prepare({"model": section, "priors": model.priors()}, frame).model, draws, samples=1)
    with np.errstate(all="ignore"):
        stages = Reference(fit, log_likelihood(section, frame), generator).stages()
        next(stages)  # Too coarse for this.
        second = next(stages)
        return f"{model.family}, {section['formula']}", compare_quantiles(fit, [second] * 3)


def main() -> int:
    agree = True
    for index in range(len(_PROBLEMS)):
        title, found = compare(index)
        print(f"{title}: the quantiles differ by at most {found.gap:.2f} sds, for {found.gap_for}. {found.doubt}")
        agree &= not found.wrong and not found.doubt
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
