"""Whether the chains have seen the whole posterior, which R-hat cannot tell when they share a start and a proposal."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Ints
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.results.sample import Sample
from bpm_cli.samplers.diagnostics import ess_mean
from bpm_cli.samplers.mixture import Mixture, blend, fit_mixture
from bpm_cli.search.centre import Centre
from bpm_cli.tuning.importance import Weigher, Weighted

_SURVEY_WORK = 1.2e8
_MOST_FITTED_DRAWS = 2000
_STANDARD_ERRORS = 4.5
"""With three cuts for each of some dozens of parameters, chance alone passes this in under one run in 1,000."""
_CUTS = {0.05: 0.025, 0.5: 0.08, 0.95: 0.025}
"""Quantiles of the draws, and the error in the mass below each that moves it by a fifth of a normal's sd."""
_LEAST_MODE_SHARE = 0.01
_LEAST_CROSSINGS = 100
"""The effective draws of which mode a chain is in, from which the modes' shares are known to within 5%."""


@dataclass(frozen=True, eq=False)
class Coverage:
    sample: Sample
    ess: float
    """The least of the draws."""
    seed: int

    @cached_property
    def centre(self) -> Centre:
        proposal = self.sample.plan.proposal
        positions = self.sample.positions
        return Centre(proposal.centre, proposal.factor).learnt_from(
            positions if self._homes is None or not (self._homes == 0).any() else positions[self._homes.ravel() == 0],
            self.ess,
        )

    @cached_property
    def density(self) -> Mixture:
        """Close to the draws, and with every known mode in it."""
        plan, positions = self.sample.plan, self.sample.positions
        if isinstance(plan.proposal.jumps, Mixture) and plan.proposal.walk_share == 0:
            return plan.proposal.jumps
        positions = positions[:: max(len(positions) // _MOST_FITTED_DRAWS, 1)]
        fitted = fit_mixture(positions, self.centre.position, self.centre.factor, min(self.ess, len(positions)))
        return blend([fitted, plan.modes], [0.5, 0.5]) if plan.modes else fitted

    @cached_property
    def weigher(self) -> Weigher:
        model = self.sample.model
        if (stand_in := model.stand_in()) is not model:
            model = stand_in.centred_at(model.space.constrain(self.centre.position)[0])
        return Weigher(model, self.centre.position, generator_for(self.seed, "coverage"))

    @cached_property
    def drawn(self) -> Weighted | None:
        """A wider importance sample, if the estimate can be made precise enough for one."""
        return self.weigher.survey(self.density, self.centre, _SURVEY_WORK)[1] if self.weigher.is_sharp else None

    @cached_property
    def missed_tail(self) -> str | None:
        """The worst disagreement with that sample, if it is beyond chance and large enough to matter."""
        if self.drawn is None or not self.drawn.ess:
            return None
        weights, draws = self.drawn.weights, self.sample.posterior.theta
        worst, finding = _STANDARD_ERRORS, None
        for level, least in _CUTS.items():
            for name, cut, values in zip(
                self.sample.names, np.quantile(draws, level, axis=0), self.drawn.thetas.T, strict=True
            ):
                if name not in self.sample.free_names:
                    continue
                below = (values < cut).reshape(weights.shape)
                share = float((weights * below).sum())
                # A sample that has met none of a tail's heavy weights understates its own error there.
                variance = max(
                    ((weights * (below - share)).sum(axis=1) ** 2).sum(), level * (1 - level) / self.drawn.ess
                )
                score = abs(share - level) / math.sqrt(variance + level * (1 - level) / self.ess)
                if score > worst and abs(share - level) > least and (level - share) * (level - 0.5) >= 0:
                    worst, (side, ours, theirs) = score, ("below", level, share)
                    if level > 0.5:
                        side, ours, theirs = "above", 1 - level, 1 - share
                    finding = (
                        f"the chains have {ours:.0%} of the posterior of {name} {side} "
                        f"{cut:.4g}, but an independent importance sample has {theirs:.0%} there. They may have missed "
                        "a tail. Use mcmc.proposal: mixed with more iterations, or a tighter prior."
                    )
        return finding

    @cached_property
    def _homes(self) -> Ints | None:
        """The mode of each draw, shaped (chains, draws)."""
        modes = self.sample.plan.modes
        return modes.likeliest(self.sample.positions).reshape(self.sample.kept.shape[:2]) if modes else None

    @cached_property
    def _modes(self) -> list[tuple[str, float, float, bool]]:
        """Where each that matters is, its share as expected and as sampled, and whether the chains come and go."""
        modes, space, found = self.sample.plan.modes, self.sample.model.space, []
        if modes is None or self._homes is None:
            return []
        thetas = space.constrain_many(modes.means)[0]
        telling = int((np.ptp(modes.means, axis=0) / np.linalg.norm(modes.factors, axis=2).min(axis=0)).argmax())
        for index, (theta, expected) in enumerate(zip(thetas, modes.shares, strict=True)):
            there = (self._homes == index).astype(float)
            if max(expected, there.mean()) >= _LEAST_MODE_SHARE:
                place = f"{space.names[telling]} = {theta[telling]:.4g}"
                found.append((place, expected, there.mean(), ess_mean(there) >= _LEAST_CROSSINGS))
        return found if len(found) > 1 else []

    @property
    def missed_mode(self) -> str | None:
        if all(crossed for *_, crossed in self._modes):
            return None
        listed = ", ".join(f"about {expected:.0%} near {place}" for place, expected, *_ in self._modes)
        return (
            f"the posterior has {len(self._modes)} modes ({listed}), and the chains do not move freely between them, "
            "so the draws do not have them in their right proportions. Give priors that allow one mode only, or "
            "use mcmc.proposal: mixed with a larger N."
        )

    @property
    def notes(self) -> list[str]:
        if not self._modes or self.missed_mode:
            return []
        listed = ", ".join(f"{share:.0%} near {place}" for place, _, share, _ in self._modes)
        return [
            f"The posterior has {len(self._modes)} modes, and the chains move between them: {listed}. "
            "A mean or an interval says little about such a posterior, so look at its density."
        ]
