"""A mixed model's exact posterior from long runs of `hamiltonian`, with their own checks and a cache of the answers.

The checks share no code with `bpm` either. An answer is cached under a digest of the model, its data and the two
files that made it, so judging a fit again costs only the fit.
"""

import hashlib
import json
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.stats import norm, rankdata

from calibration.sweeps.references import hamiltonian
from calibration.sweeps.references.hamiltonian import Floats, Joint
from calibration.sweeps.references.quantiles import LEVELS, STAGES, Exact

_CHAINS = 4
_LENGTHS = (750, 3000, 12_000)
"""Of each chain, at each stage."""
_ACCEPTANCES = (0.93, 0.96, 0.98)
"""At each stage. They are high, since the curvature differs between the bulk and the tails."""
_MOST_R_HAT = 1.01
_MOST_DIVERGENCES = 0.01
"""As a share of the paths. A divergent path is only rejected, and the other steps still move the chain there."""
_BATCHES = 25
"""Of each chain, for the ESS by batch means."""
_FAMILIES = {
    "bernoulli": hamiltonian.BINOMIAL,
    "binomial": hamiltonian.BINOMIAL,
    "poisson": hamiltonian.POISSON,
    "negative_binomial": hamiltonian.NEGATIVE_BINOMIAL,
}


@dataclass(frozen=True)
class Factor:
    """The effects of one grouping column: an intercept, and perhaps a slope on the column x."""

    name: str
    slope: bool = False
    correlated: bool = False

    def __str__(self) -> str:
        if not self.slope:
            return f"(1 | {self.name})"
        return f"(1 + x {'|' if self.correlated else '||'} {self.name})"


@dataclass(frozen=True)
class MixedModel:
    """Of a column y, with the trials of a binomial in a column n, under the canonical link or the log."""

    family: str
    covariates: tuple[str, ...]
    factors: tuple[Factor, ...]
    coefficient_sd: float = 5.0
    sd_freedom: float = 3.0
    sd_scale: float = 2.5
    lkj: float = 1.0

    def section(self) -> dict[str, str]:
        """The config's `model`."""
        formula = f"y ~ {' + '.join([*self.covariates, *map(str, self.factors)])}"
        section = {"kind": "panel", "formula": formula, "family": self.family}
        if self.family == "binomial":
            section["trials"] = "n"
        return section

    def priors(self) -> dict[str, str]:
        priors = {
            "coefficients": f"normal(0, {self.coefficient_sd:g})",
            "sd": f"student_t({self.sd_freedom:g}, 0, {self.sd_scale:g})",
        }
        if any(factor.correlated for factor in self.factors):
            priors["cor"] = f"lkj({self.lkj:g})"
        if self.family == "negative_binomial":
            priors["shape"] = f"log_normal{hamiltonian.SHAPE_PRIOR}"
        return priors

    def joint(self, frame: pd.DataFrame) -> Joint:
        ones = np.ones(len(frame))
        values = [ones, *(frame[name].to_numpy(float) for name in self.covariates)]
        places = [np.full(len(frame), place) for place in range(len(values))]
        components, partners = [-1] * len(values), [-1] * len(values)
        for factor in self.factors:
            codes, levels = pd.factorize(frame[factor.name])
            for is_slope in (False, True) if factor.slope else (False,):
                first = len(components)
                places.append(first + codes)
                values.append(frame["x"].to_numpy(float) if is_slope else ones)
                components += [components[-1] + 1] * len(levels)
                partners += range(first - len(levels), first) if is_slope and factor.correlated else [-1] * len(levels)
        design = np.zeros((len(frame), len(components)))
        np.put_along_axis(design, np.column_stack(places), np.column_stack(values), axis=1)
        return Joint(
            family=_FAMILIES[self.family],
            y=np.array(frame["y"], float),
            trials=np.array(frame["n"], float) if self.family == "binomial" else ones,
            places=np.column_stack(places),
            values=np.column_stack(values),
            components=np.array(components),
            partners=np.array(partners),
            invariant=np.ascontiguousarray(null_space(design).T),
            coefficient_sd=float(self.coefficient_sd),
            sd_freedom=float(self.sd_freedom),
            sd_scale=float(self.sd_scale),
            lkj=float(self.lkj),
        )

    def named(self, draws: hamiltonian.Draws) -> dict[str, Floats]:
        """Under the names that `bpm` gives the parameters."""
        named = dict(zip(["Intercept", *self.covariates], draws.coefficients.T, strict=True))
        component = 0
        for factor in self.factors:
            for term in ("Intercept", "x") if factor.slope else ("Intercept",):
                named[f"sd_{factor.name}__{term}"] = draws.sds[:, component]
                component += 1
            if factor.correlated:
                named[f"cor_{factor.name}__Intercept__x"] = draws.correlations[:, component - 1]
        if self.family == "negative_binomial":
            named["shape"] = draws.shape
        return named


def stages(model: MixedModel, frame: pd.DataFrame) -> Iterator[Exact]:
    """Ever longer runs, each made only when it is asked for and is not in the cache."""
    problem = hashlib.sha256(f"{model!r}{frame.to_csv(index=False, lineterminator=' ')}".encode())
    seed = int(problem.hexdigest()[:16], 16)
    for source in (hamiltonian.__file__, __file__):
        problem.update(Path(source).read_bytes())
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bpm-calibration"
    folder.mkdir(parents=True, exist_ok=True)
    for stage in range(len(STAGES)):
        path = folder / f"{problem.hexdigest()[:20]}-{stage}.json"
        if not path.exists():
            exact = summarise(*run(model, frame, stage, np.random.default_rng([seed, stage])))
            draft = path.with_suffix(f".{os.getpid()}")
            draft.write_text(json.dumps(vars(exact), default=np.ndarray.tolist), "utf-8")
            draft.replace(path)
        cached = json.loads(path.read_text("utf-8"))
        yield Exact(**cached | {"quantiles": np.array(cached["quantiles"]), "sds": np.array(cached["sds"])})


def run(
    model: MixedModel, frame: pd.DataFrame, stage: int, generator: np.random.Generator
) -> tuple[dict[str, Floats], float]:
    """Each parameter's draws, shaped (chains, iterations), and the share of the paths that diverged."""
    joint = model.joint(frame)
    chains = [hamiltonian.sample(joint, _LENGTHS[stage], _ACCEPTANCES[stage], generator) for _ in range(_CHAINS)]
    named = [model.named(chain) for chain in chains]
    draws = {name: np.array([chain[name] for chain in named]) for name in named[0]}
    return draws, sum(chain.divergences for chain in chains) / (_CHAINS * _LENGTHS[stage])


def summarise(named: dict[str, Floats], diverged: float) -> Exact:
    draws = np.array(list(named.values()))
    ess = min(tail_ess(each) for each in draws)
    worst_r_hat = max(r_hat(each) for each in draws)
    doubt = ""
    if not (ess >= STAGES[0] and worst_r_hat < _MOST_R_HAT and diverged < _MOST_DIVERGENCES):
        doubt = f"The reference has ESS {ess:.0f} and R-hat {worst_r_hat:.3f}, and {diverged:.1%} of its paths diverge."
    return Exact(list(named), np.quantile(draws, LEVELS, axis=(1, 2)), draws.std(axis=(1, 2)), round(ess), doubt)


def tail_ess(draws: Floats) -> float:
    """The least at `LEVELS`, by the means of batches. Draws are shaped (chains, iterations)."""
    length = draws.shape[1] // _BATCHES
    sizes = []
    for level in LEVELS:
        below = draws[:, : length * _BATCHES] <= np.quantile(draws, level)
        means = below.reshape(-1, length).mean(axis=1)
        sizes.append(len(means) * below.var() / means.var(ddof=1) if below.var() else 0.0)
    return float(min(sizes))


def r_hat(draws: Floats) -> float:
    """Of the normal scores of split chains (Vehtari and others, 2021)."""
    halves = draws[:, : draws.shape[1] // 2 * 2].reshape(2 * len(draws), -1)
    scores = norm.ppf((rankdata(halves).reshape(halves.shape) - 0.5) / halves.size)
    return math.sqrt(1 + scores.mean(axis=1).var(ddof=1) / scores.var(axis=1).mean())
