"""What tuning hands to the chains and to the results."""

from dataclasses import dataclass

from bpm_cli.arrays import Floats
from bpm_cli.samplers.mixture import Mixture
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.spec.experiment import Method


@dataclass(frozen=True)
class Tuning:
    """One row of `tuning.csv`. Variances are those of one block's log estimate."""

    method: str
    G: int
    N_mean: float
    target_variance: float
    achieved_variance: float
    rho: float
    predicted_acceptance: float
    """Under a perfect proposal for theta, so a ceiling for any other."""


@dataclass(frozen=True)
class Plan:
    """One method, ready to run."""

    method: Method
    """With its name, and with what was chosen in place of `auto`; running it again gives the same draws."""
    sampler: Sampler
    proposal: Proposal
    tuning: Tuning | None
    setup_seconds: float
    modes: Mixture | None = None
    """A component for each mode of the posterior, with its expected share, if several were found."""
    time: float | None = None
    """The autocorrelation time that is expected, if a pilot has shown one."""
    outlying: tuple[Floats, ...] = ()
    """The thetas, besides the central one, for which the model is fitted."""

    @property
    def name(self) -> str:
        return self.method.label
