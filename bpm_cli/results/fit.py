"""A finished run as the commands after it need it: the model, its joint draws, and the way back to its data."""

from collections.abc import Callable
from dataclasses import dataclass

from bpm_cli.conventions import Conventions
from bpm_cli.files.table import Table
from bpm_cli.models.base import Model
from bpm_cli.posterior.draws import Posterior
from bpm_cli.spec.data import DataSpec


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    posterior: Posterior
    """Of the method that mixed best, one chain after another."""
    chains: int
    seed: int
    reading: DataSpec
    conventions: Conventions
    """With `reading`, how the run read its data."""
    table: Callable[[], Table]
    """Reads the run's own data again."""
