"""From an experiment's methods to plans, in a line: mode, pilot, measure, choose.

The modes and the pilot are shared by the methods. Each method then has its own N and G measured and chosen.
All of this strays further than a chain would, so an overflow is no news for the user.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.clock import cpu_clock
from bpm_cli.errors import InputError
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.proposals import PriorJumps, Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.spec.experiment import Mcmc, Method, ProposalName
from bpm_cli.tuning import auto, rules, theory
from bpm_cli.tuning.cure import Failure, cured
from bpm_cli.tuning.knowledge import Knowledge
from bpm_cli.tuning.ladder import MOST_AUTO_WORK
from bpm_cli.tuning.limits import stated_layout
from bpm_cli.tuning.modes import find_modes
from bpm_cli.tuning.noise import QUIET, Noise, ceiling, measure_briefly, replicates
from bpm_cli.tuning.pilot import from_modes, handed_over, run_pilot
from bpm_cli.tuning.plan import Plan, Tuning
from bpm_cli.tuning.surrogate_pilot import trajectory_length
from bpm_cli.tuning.watch import Watch

_PAPER_CORRELATION = 0.99
"""The rho of the paper's 100 blocks, so that CPM and BPM can be compared."""
_REPORT_WORK = 4e6
"""What a run spends on each measured figure of `tuning.csv`, where no rule has asked for more."""
_PRIOR_JUMP_ACCEPTANCE = 0.9
"""Jumps from the prior are for a posterior that is close to it."""
_SLOW = 500.0
"""A predicted autocorrelation time at which the default run would near its cap on iterations."""


class Tuner:
    @np.errstate(all="ignore")
    def __init__(
        self,
        model: Model,
        mcmc: Mcmc,
        seed: int,
        say: Callable[[str], None] = lambda text: None,
        failure: Failure | None = None,
    ) -> None:
        """`say` is told if set-up is slow, or if the chains will be. A failed run takes the place of the pilot."""
        began, self._watch = cpu_clock(), Watch(say)
        self.seed, self._target_acceptance = seed, mcmc.target_acceptance
        name = model.preferences.proposal if mcmc.proposal == "auto" else mcmc.proposal
        known = cured(model, failure, seed, self._watch) if failure else self._piloted(model, name)
        if name == "auto" and known.surrogate_steps:
            name = "surrogate"
        elif name == "auto":
            name = "independence" if known.jumps_suffice else "transport"
        steps = known.surrogate_steps if name == "surrogate" else 0
        if name == "surrogate" and not steps:
            steps = trajectory_length(known, model.work(model.layout(Request(model.preferences.least_samples))))
        known = self._known = replace(known, surrogate_steps=steps)
        self.proposal_name: ProposalName = name
        self.model = self._known.model
        self.fitted_at: Floats = model.space.constrain(known.fitted_at)[0]
        """The theta at which `model` is centred."""
        self.theta: Floats = model.space.constrain(known.centre.position)[0]
        """The central value at which the rules tune."""
        self._shared_seconds = cpu_clock() - began

    def _piloted(self, model: Model, name: ProposalName) -> Knowledge:
        guide, stand_in = model.guide(), model.stand_in()
        modes = find_modes(model, guide, self.seed, self._watch)
        with self._watch.explaining():
            known = from_modes(stand_in, modes, self.seed, self._watch)
            if name == "surrogate" and known.model.surrogate() is None:  # It may be fitted where the model is centred.
                raise InputError("proposal: this model has no surrogate to take steps on. Use transport or auto.")
            if name not in ("random_walk", "prior") or not guide.smooth:
                known = run_pilot(stand_in, known, self.seed, self._watch)
            return known if stand_in is model else handed_over(known, model)

    @cached_property
    def proposal(self) -> Proposal:
        centre = self._known.centre
        walk = Proposal(centre.position, centre.factor, target_acceptance=self._target_acceptance)
        if self.proposal_name == "prior":
            return replace(walk, jumps=PriorJumps(self.model.space), walk_share=0.0)
        if self.proposal_name == "random_walk":
            return walk
        if self.proposal_name in ("transport", "surrogate"):
            return replace(self._known.proposal, target_acceptance=self._target_acceptance)
        share = self._known.walk_share if self.proposal_name == "mixed" else 0.0
        return replace(walk, jumps=self._known.mixture, walk_share=share)

    @np.errstate(all="ignore")
    def plan(self, method: Method) -> Plan:
        began = cpu_clock()
        label = method.label
        if method.N == "auto" and (method.target_variance or self.model.preferences.samples):
            samples = "static" if method.target_variance else self.model.preferences.samples
            method = method.model_copy(update={"N": samples})
        try:
            sampler, tuned = self._sampler(method)
        except InputError as error:
            raise InputError(f"method {label}: {error}") from None
        tuning = None
        if tuned:
            generator = generator_for(self.seed, "verify", label)
            fixed = replace(sampler, adaptive=None)
            noise = (
                rules.verify(fixed, self.theta, generator)
                if isinstance(method.N, str) and method.N != "auto"
                else measure_briefly(fixed, self.theta, replicates(fixed, _REPORT_WORK, 6, 200), generator)
            )
            tuning = self.describe(label, sampler, noise, method.target_variance, _REPORT_WORK)
        chosen = {
            "name": label,
            "numbers": sampler.numbers,
            "N": round(sampler.layout.samples) if method.N == "auto" else method.N,
            "G": sampler.block_count,
            "correlation": sampler.correlation or None,
        }
        seconds = self._shared_seconds + cpu_clock() - began
        method = method.model_copy(update=chosen)
        known = self._known
        return Plan(method, sampler, self.proposal, tuning, seconds, known.modes, known.time, known.outlying)

    def by_rule(self, method: Method) -> Sampler:
        """The sampler that the paper's static rule gives for a method's other settings."""
        self._watch.begin(
            f"applying the rule for N to {method.label}", "Its target needs a large N here. N: auto is quicker."
        )
        start = self._stated(method.model_copy(update={"N": "static"}))
        generator = generator_for(self.seed, "static", start.numbers, start.block_count)
        return rules.static(start, self.theta, method.target_variance, generator)

    def _sampler(self, method: Method) -> tuple[Sampler, bool]:
        """The sampler, and whether anything about it was tuned."""
        generator = generator_for(self.seed, "tune", method.label)
        if method.N in ("static", "adaptive"):
            sampler = self.by_rule(method)
            return rules.adaptive(sampler, self.theta, generator) if method.N == "adaptive" else sampler, True
        if method.N == "auto" or (method.sampler == "bpm" and method.G == "auto"):
            return self._chosen(method), True
        if method.sampler == "cpm" and method.correlation is None:
            return rules.correlation(self._stated(method), self.theta, method.target_variance, generator), True
        return self._stated(method), False

    def _chosen(self, method: Method) -> Sampler:
        acceptance = _PRIOR_JUMP_ACCEPTANCE if self.proposal_name == "prior" else self._known.jump_acceptance
        ladders = self._known.ladders.of(method, MOST_AUTO_WORK)
        moves = self._known.moves if self._known.surrogate_steps else auto.Moves(self.proposal.walk_share, acceptance)
        choice = auto.choose(ladders, method, moves)
        if choice.time > _SLOW and not choice.rung.is_quiet and method.N == "auto":
            self._watch.say(f"{method.label} will mix slowly at any N that can be afforded. {choice.rung.difficulty}")
        return choice.sampler

    def _stated(self, method: Method) -> Sampler:
        """The method as written, with the paper's G and correlation where it gives none."""
        layout = stated_layout(self.model, method)
        blocks = method.G if isinstance(method.G, int) else 1
        if method.sampler == "bpm" and method.G == "auto":
            blocks = min(auto.PAPER_BLOCKS, layout.most_blocks)
            layout = self.model.layout(Request(round(layout.samples), blocks, method.correlated))
        numbers = "mc" if method.numbers == "auto" else method.numbers
        correlation = method.correlation or (_PAPER_CORRELATION if method.sampler == "cpm" else 0.0)
        return Sampler(self.model, layout, numbers, blocks, correlation)

    def describe(self, label: str, sampler: Sampler, noise: Noise, target: float | None, budget: float) -> Tuning:
        """The acceptance is measured if the budget of work allows and the noise matters, or else is the theory's."""
        budget = 0.0 if noise.variance < QUIET else budget
        measured = ceiling(replace(sampler, adaptive=None), self.theta, budget, generator_for(self.seed, "ceiling"))
        return Tuning(
            method=label,
            G=sampler.block_count,
            N_mean=float(sampler.layout.samples),
            target_variance=rules.block_target(sampler, noise.rho, target),
            achieved_variance=noise.variance / sampler.block_count,
            rho=noise.rho,
            predicted_acceptance=measured or theory.acceptance(math.sqrt(noise.variance), noise.rho),
        )
