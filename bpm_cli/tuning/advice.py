"""What `bpm tune-n` adds to tuning: the rule's N beside a stated one, the cost against IPM, variance against N."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.models.base import Request
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.sampler import MEMORY_LIMIT, Sampler
from bpm_cli.spec.experiment import Method
from bpm_cli.tuning import rules, theory
from bpm_cli.tuning.limits import least_samples
from bpm_cli.tuning.noise import Noise, measure, replicates
from bpm_cli.tuning.plan import Plan, Tuning
from bpm_cli.tuning.tuner import Tuner

_COSTLY_UNITS = 5
"""As many as one line can name."""
_MOST_CURVE_WORK = 2e7
"""Of one estimate. The replicates of a dearer point of the curve would take seconds."""
_ACCEPTANCE_WORK = 1e9
"""Enough to measure the acceptance of 100 blocks whose estimate takes a millisecond."""


@dataclass(frozen=True)
class RuleChoice:
    sampler: Sampler | None
    """None if no affordable N meets the target."""
    samples: float
    """The rule's mean N, or a lower bound on it."""
    remark: str | None = None


@dataclass(frozen=True)
class Advice:
    plan: Plan
    tuning: Tuning
    rule: RuleChoice
    cost: float
    """Samples for one effective draw under a perfect proposal: N times the theory's inefficiency."""
    costly_units: list[tuple[str, int]]
    curve: list[tuple[float, float]]
    """Mean N and the block variance measured there."""


def rule_choice(tuner: Tuner, method: Method) -> RuleChoice:
    try:
        sampler = tuner.by_rule(method)
    except rules.OutOfReach as error:
        return RuleChoice(None, error.samples, error.finding)
    return RuleChoice(sampler, sampler.layout.samples)


def ipm_cost(choice: RuleChoice) -> float:
    return choice.samples * theory.inefficiency(theory.optimal_sigma(0.0, theory.RATES["mc"]), 0.0)


def advise(tuner: Tuner, method: Method) -> Advice:
    plan, generator = tuner.plan(method), generator_for(tuner.seed, "advice", method.label)
    sampler, tuning = replace(plan.sampler, adaptive=None), plan.tuning
    if plan.method.N in ("static", "adaptive") and tuning is not None:
        rule = RuleChoice(sampler, sampler.layout.samples)
        noise = Noise(tuning.achieved_variance * tuning.G, tuning.rho)
    else:
        rule, noise = rule_choice(tuner, plan.method), rules.verify(sampler, tuner.theta, generator)
    tuning = tuner.describe(plan.name, sampler, noise, method.target_variance, _ACCEPTANCE_WORK)
    cost = tuning.N_mean * theory.inefficiency(math.sqrt(tuning.achieved_variance * tuning.G), tuning.rho)
    costly = []
    if rule.sampler is not None and np.ptp(counts := rule.sampler.layout.counts) > 0:
        worst = np.argsort(-counts, kind="stable")[:_COSTLY_UNITS]
        costly = [(tuner.model.unit_name(int(unit)), int(counts[unit])) for unit in worst]
    return Advice(plan, tuning, rule, cost, costly, _curve(tuner, sampler, generator))


def _curve(tuner: Tuner, sampler: Sampler, generator: np.random.Generator) -> list[tuple[float, float]]:
    """The block variance with every N_i scaled together."""
    model, layout, blocks, correlated = (sampler.model, sampler.layout, sampler.block_count, sampler.correlation > 0)
    least, points = least_samples(model, blocks, correlated), {}
    for factor in (1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8):
        if model.ragged:
            scaled = layout.with_counts(np.maximum(np.rint(layout.counts * factor), 1).astype(np.int64))
        else:
            scaled = model.layout(Request(max(round(layout.samples * factor), least), blocks, correlated))
        trial = replace(sampler, layout=scaled)
        if factor > 1 and (model.work(scaled) > _MOST_CURVE_WORK or trial.memory > MEMORY_LIMIT / 4):
            break
        if scaled.samples not in points:
            count = replicates(trial, 1e8, 6 if model.separable and layout.unit_count > 200 else 30, 300)
            points[scaled.samples] = measure(trial, tuner.theta, count, generator).variance / blocks
    return list(points.items())
