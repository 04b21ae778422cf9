"""What every mixed model offers after its fit, however its likelihood is estimated."""

from collections.abc import Iterator

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.pointwise import log_likelihoods
from bpm_cli.posterior.predictions import RegressionFit


class AfterFit(RegressionFit):
    mixed: Mixed

    @property
    def regression(self) -> Mixed:  # type: ignore[override]
        return self.mixed

    @property
    def scored(self) -> Likelihood:
        return self.mixed.likelihood

    def places(self) -> Ints:
        return self.mixed.design.rows

    def log_likelihoods(self, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
        return log_likelihoods(self.mixed, posterior, integrated)
