"""One method's chains, joined into arrays on the user's scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import RunError
from bpm_cli.models.base import Model
from bpm_cli.models.prior import PriorModel
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.draws import Posterior
from bpm_cli.samplers.state import ChainState, Draws, Schedule
from bpm_cli.tuning.plan import Plan

_ROUNDING = 1e-7
"""Of the largest parameter: more than a change of basis can lose, even between nearly collinear columns."""


@dataclass(frozen=True, eq=False)
class Sample:
    plan: Plan
    schedule: Schedule
    states: list[ChainState]
    kept: Floats
    """The rows of `Draws.kept`, shaped (chains, draws, columns)."""
    latents: Floats

    @classmethod
    def join(cls, plan: Plan, schedule: Schedule, states: list[ChainState], draws: list[Draws]) -> "Sample":
        length = min(len(piece.kept) for piece in draws)
        latents = strided_latents(plan.sampler.model, schedule, draws)
        return cls(plan, schedule, states, np.array([piece.kept[:length] for piece in draws]), latents)

    @property
    def model(self) -> Model:
        return self.plan.sampler.model

    @property
    def names(self) -> list[str]:
        return self.model.reported_space.names

    @property
    def positions(self) -> Floats:
        """What the chains moved, on the unconstrained scale, pooled over chains."""
        size = len(self.model.space)
        return self.kept[..., :size].reshape(-1, size)

    @cached_property
    def posterior(self) -> Posterior:
        return posterior_of(self.model, self.kept, self.latents, self.statistics)

    @cached_property
    def values(self) -> dict[str, Floats]:
        """Each parameter's draws, shaped (chains, draws)."""
        reported = _held_to_priors(self.model.reported_space, self.model.reported(self.posterior.theta))
        columns = np.ascontiguousarray(reported.T).reshape(len(self.names), *self.kept.shape[:2])
        return dict(zip(self.names, columns, strict=True))

    @property
    def free_names(self) -> list[str]:
        """Of the parameters that are not constant, by which alone the chains are judged."""
        return [name for name, prior in self.model.reported_space.priors.items() if not prior.is_constant]

    @cached_property
    def statistics(self) -> dict[str, Floats]:
        estimates, accepted, *further = np.moveaxis(self.kept[..., len(self.model.space) :], -1, 0)
        own = zip(self.plan.sampler.estimator().statistic_names, further[self.model.integrated_size :], strict=True)
        return {"log_likelihood_estimate": estimates, "accepted": accepted, **dict(own)}

    @property
    def signs(self) -> Floats | None:
        """The estimate's sign at each draw, if any is negative."""
        signs = self.statistics.get("sign")
        return signs if signs is not None and (signs < 0).any() else None


def _held_to_priors(space: ParameterSpace, reported: Floats) -> Floats:
    """Constants without the rounding of a change of basis. An estimator that has moved one is at fault."""
    held = reported.copy() if space.fixed.any() else reported
    for index in np.flatnonzero(space.fixed):
        name = space.names[index]
        held[:, index] = space.priors[name].arguments[0]
        if not np.allclose(reported[:, index], held[:, index], atol=_ROUNDING * np.abs(reported).max(initial=1)):
            raise RunError(f"This model's estimator cannot hold {name} constant. Give it a narrow prior instead.")
    return held


def strided_latents(model: Model, schedule: Schedule, draws: list[Draws]) -> Floats:
    """A run that was extended drew its first latents more often than it now would."""
    stride, last = schedule.latent_stride(model.latent_size, model.most_latents), schedule.iterations - schedule.burn_in
    rows = [row[1:] for piece in draws for row in piece.latents if row[0] % stride == 0 and row[0] <= last]
    return np.array(rows).reshape(len(rows), draws[0].latents.shape[1] - 1)


def posterior_of(model: Model, kept: Floats, latents: Floats, statistics: dict[str, Floats]) -> Posterior:
    """The arguments are as `Sample` has them."""
    space, size, integrated = model.space, len(model.space), model.integrated_size
    if integrated:
        theta = kept[..., size + 2 : size + 2 + integrated].reshape(-1, integrated)
        latent_theta = latents[:, size : size + integrated]
    else:
        positions = kept[..., :size].reshape(-1, size)
        theta, latent_theta = (space.constrain_many(each)[0] for each in (positions, latents[:, :size]))
    pooled = {name: values.ravel() for name, values in statistics.items()}
    posterior = Posterior(theta, pooled, latent_theta, latents[:, size + integrated :])
    return model.completed(posterior) if isinstance(model, PriorModel) else posterior
