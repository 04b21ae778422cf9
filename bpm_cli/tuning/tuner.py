"""From an experiment's methods to plans, sharing the mode and the pilot between them."""

import math
from dataclasses import replace
from functools import cached_property

from bpm_cli.arrays import Floats
from bpm_cli.compiled.clock import cpu_clock
from bpm_cli.errors import InputError
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.proposals import PriorJumps, Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.spec.experiment import Mcmc, Method, ProposalName
from bpm_cli.tuning import auto, rules, theory
from bpm_cli.tuning.limits import stated_layout
from bpm_cli.tuning.mode import Centre, find_mode
from bpm_cli.tuning.noise import Noise, measure, replicates
from bpm_cli.tuning.pilot import Pilot, centred, run_pilot, typical_thetas
from bpm_cli.tuning.plan import Plan, Tuning

_PAPER_CORRELATION = 0.99
_MOST_AUTO_WORK = 1e7


class Tuner:
    def __init__(self, model: Model, mcmc: Mcmc, seed: int) -> None:
        began = cpu_clock()
        self.seed, self._target_acceptance = seed, mcmc.target_acceptance
        guide = model.guide()
        self._mode = find_mode(model, guide, seed)
        name = model.preferences.proposal if mcmc.proposal == "auto" else mcmc.proposal
        self._pilot: Pilot | None = None
        if name not in ("random_walk", "prior") or not guide.smooth:
            self.model, self._pilot = run_pilot(model, self._mode, seed)
            if name == "auto":
                name = "independence" if self._pilot.jumps_suffice else "mixed"
        else:
            self.model = centred(model, self._mode.position)
        fitted_at = self._pilot.fitted_at if self._pilot else self._mode.position
        self.fitted_at = model.space.constrain(fitted_at)[0]
        """The theta at which `model` is centred."""
        self.proposal_name: ProposalName = name
        self._shared_seconds = cpu_clock() - began

    @property
    def _centre(self) -> Centre:
        return self._pilot.centre if self._pilot else self._mode

    @property
    def theta(self) -> Floats:
        """The central value at which the rules tune."""
        return self.model.space.constrain(self._centre.position)[0]

    @cached_property
    def proposal(self) -> Proposal:
        walk = Proposal(self._centre.position, self._centre.factor, target_acceptance=self._target_acceptance)
        if self.proposal_name == "prior":
            return replace(walk, jumps=PriorJumps(self.model.space), walk_share=0.0)
        if self._pilot is None or self.proposal_name == "random_walk":
            return walk
        share = self._pilot.walk_share if self.proposal_name == "mixed" else 0.0
        return replace(walk, jumps=self._pilot.mixture, walk_share=share)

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
                else measure(fixed, self.theta, replicates(fixed, 1e7, 10, 200), generator)
            )
            tuning = describe(label, sampler, noise, method.target_variance)
        chosen = {
            "name": label,
            "numbers": sampler.numbers,
            "N": round(sampler.layout.samples) if method.N == "auto" else method.N,
            "G": sampler.block_count,
            "correlation": sampler.correlation or None,
        }
        seconds = self._shared_seconds + cpu_clock() - began
        return Plan(method.model_copy(update=chosen), sampler, self.proposal, tuning, seconds)

    def by_rule(self, method: Method) -> Sampler:
        """The sampler that the paper's static rule gives for a method's other settings."""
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
            positions = self._pilot.positions if self._pilot else self._mode.draw(generator, 10)
            moves = auto.Moves(self.proposal.walk_share, self._pilot.jump_acceptance if self._pilot else 0.9)
            thetas = typical_thetas(self.model, positions)
            return auto.choose(self.model, method, thetas, moves, _MOST_AUTO_WORK, generator), True
        if method.sampler == "cpm" and method.correlation is None:
            return rules.correlation(self._stated(method), self.theta, method.target_variance, generator), True
        return self._stated(method), False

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


def describe(label: str, sampler: Sampler, noise: Noise, stated_target: float | None) -> Tuning:
    return Tuning(
        method=label,
        G=sampler.block_count,
        N_mean=float(sampler.layout.samples),
        target_variance=rules.block_target(sampler, noise.rho, stated_target),
        achieved_variance=noise.variance / sampler.block_count,
        rho=noise.rho,
        predicted_acceptance=theory.acceptance(math.sqrt(noise.variance), noise.rho),
    )
