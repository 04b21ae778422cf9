"""One method's chains, joined into arrays on the user's scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.exhibits import Posterior
from bpm_cli.samplers.state import ChainState, Draws, Schedule
from bpm_cli.tuning.plan import Plan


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
        latents = np.concatenate([piece.latents for piece in draws])
        # A run that was extended drew its first latents more often than it now would.
        on_stride = latents[:, 0] % schedule.latent_stride(plan.sampler.model.latent_size) == 0
        return cls(plan, schedule, states, np.array([piece.kept[:length] for piece in draws]), latents[on_stride, 1:])

    @property
    def names(self) -> list[str]:
        return self.plan.sampler.model.space.names

    @property
    def positions(self) -> Floats:
        """Pooled over chains."""
        return self.kept[..., : len(self.names)].reshape(-1, len(self.names))

    @cached_property
    def posterior(self) -> Posterior:
        constrain, size = self.plan.sampler.model.space.constrain_many, len(self.names)
        statistics = {name: values.ravel() for name, values in self.statistics.items()}
        latent_theta = constrain(self.latents[:, :size])[0]
        return Posterior(constrain(self.positions)[0], statistics, latent_theta, self.latents[:, size:])

    @cached_property
    def values(self) -> dict[str, Floats]:
        """Each parameter's draws, shaped (chains, draws)."""
        reported = self.plan.sampler.model.reported(self.posterior.theta)
        columns = np.ascontiguousarray(reported.T).reshape(len(self.names), *self.kept.shape[:2])
        return dict(zip(self.names, columns, strict=True))

    @cached_property
    def statistics(self) -> dict[str, Floats]:
        names = ("log_likelihood_estimate", "accepted", *self.plan.sampler.estimator().statistic_names)
        return dict(zip(names, np.moveaxis(self.kept[..., len(self.names) :], -1, 0), strict=True))

    @property
    def signs(self) -> Floats | None:
        """The estimate's sign at each draw, if any is negative."""
        signs = self.statistics.get("sign")
        return signs if signs is not None and (signs < 0).any() else None
