"""What a chain is and what it has drawn, as plain values that a checkpoint can hold."""

from dataclasses import dataclass

from bpm_cli.arrays import Floats
from bpm_cli.samplers.adaptation import Walk

_MOST_LATENT_VALUES = 8_000_000


@dataclass(frozen=True)
class Schedule:
    iterations: int
    burn_in: int
    thin: int = 1
    latents: bool = True
    """Whether to draw the model's latent variables now and then."""

    def kept_by(self, iteration: int) -> int:
        """How many draws have been kept once this many iterations are done."""
        return max(iteration - self.burn_in, 0) // self.thin

    def latent_stride(self, latent_size: int, most: int) -> int:
        """The iterations between draws of the latent variables.

        A power of two, so that the draws of a longer run are among those of a shorter one.
        """
        most = max(min(most, _MOST_LATENT_VALUES // max(latent_size, 1)), 16)
        return 1 << ((self.iterations - self.burn_in - 1) // most).bit_length()


@dataclass
class ChainState:
    """All that the next iteration depends on. Its randomness follows from the seed and `iteration`."""

    iteration: int
    position: Floats
    u: Floats
    log_estimate: float
    statistics: Floats
    walk: Walk
    accepted: int = 0
    """Accepted moves since burn-in."""
    samples: float = 0.0
    """The sum of N over all iterations, where N changes from one to the next."""
    cpu_seconds: float = 0.0


@dataclass(frozen=True)
class Draws:
    """Consecutive output of one chain. Pieces join by stacking their rows."""

    kept: Floats
    """One row a kept draw: the position, the log estimate, whether that iteration moved, the statistics."""
    latents: Floats
    """One row a latent draw: the iterations since burn-in, the position, the latent values."""
