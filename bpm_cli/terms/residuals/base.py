"""What a correlation of the residuals states, and the covariance that it gives any rows.

Within a series, the residuals' covariance is

    S C S + diag(se^2)

C is the correlation's own matrix, S has each row's `sigma` on its diagonal, and se are any known standard errors.
Different series are independent. *Values* are the correlation's parameters, followed by the family's.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.sections import ReportSection
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms.residuals.whitening import Whitening, pair_rows
from bpm_cli.terms.series import Series


class ResidualCorrelation(ABC):
    """A subclass's constructor takes the config's priors too, and sets `parameters`."""

    parameters: list[Parameter]
    is_markov: ClassVar[bool] = False
    """Whether, given the row before it, a row is independent of all earlier ones."""

    def __init__(self, series: Series) -> None:
        self.series = series
        self.order = np.lexsort([series.places.times, series.places.series])
        """The fitted rows, series by series and in time."""
        self.sizes = np.bincount(series.places.series)
        """Of each series."""
        self.cautions: list[str] = []

    @abstractmethod
    def cells(self, times: Ints, other_times: Ints) -> Ints:
        """For pairs of times, codes from 0 up that say all that their entry of C depends on."""

    @abstractmethod
    def entries(self, values: Floats, cells: Ints) -> Floats:
        """Those of C."""

    def variance(self, values: Floats) -> float:
        """The diagonal of C."""
        return 1.0

    def reported(self, values: Floats) -> Floats:
        """Rows of its own parameters as the outputs show them."""
        return values

    def from_reported(self, reported: Floats) -> Floats:
        """The inverse, for one row. Raises InputError if they are impossible."""
        return reported

    @abstractmethod
    def report_section(self, reported: Floats) -> ReportSection:
        """From rows of its own parameters."""

    def is_chain(self, likelihood: Likelihood) -> bool:
        """Whether the residuals are a Markov chain, which they are not once independent errors are added."""
        return self.is_markov and likelihood.response.se is None

    def fitted_covariance(self, likelihood: Likelihood) -> "ResidualCovariance":
        """Of the fitted rows, whose likelihood this is, in `order`."""
        times = self.series.places.times[self.order]
        return ResidualCovariance(self, likelihood.take(self.order), times, self.sizes, self.is_chain(likelihood))

    def draw(self, covariance: "ResidualCovariance", values: Floats, generator: np.random.Generator) -> Floats:
        """New residuals for the fitted rows, whose `fitted_covariance` this is, in the design's order."""
        residuals = np.empty(len(self.order))
        residuals[self.order] = covariance.whitening(values).colour(generator.standard_normal(len(residuals)))
        return residuals

    def innovations(self, covariance: "ResidualCovariance", values: Floats, residuals: Floats) -> Floats:
        """Likewise, each residual's normal score given the earlier ones of its series."""
        scores = np.empty(len(self.order))
        scores[self.order] = covariance.whitening(values).whiten(residuals[self.order])
        return scores

    def neighbours(self) -> tuple[Ints, Ints]:
        """Each fitted row that has a later one in its series, and the next of those."""
        has_next = np.diff(self.series.places.series[self.order]) == 0
        return self.order[:-1][has_next], self.order[1:][has_next]


class ResidualCovariance:
    """Of rows that stand in independent *runs*, such as whole series."""

    def __init__(
        self, correlation: ResidualCorrelation, likelihood: Likelihood, times: Ints, sizes: Ints, is_chain: bool = False
    ) -> None:
        """`sizes` are of the runs. With `is_chain` each is a Markov chain in the order given."""
        self._correlation = correlation
        counts = np.arange(len(times)) - np.repeat(sizes.cumsum() - sizes, sizes)
        self.starts = np.r_[0, (counts.clip(max=1) if is_chain else counts).cumsum()]
        self.earlier, self.later = pair_rows(self.starts)
        cells = correlation.cells(times[self.earlier], times[self.later])
        self._cells, self._cell_of_pair = np.unique(cells, return_inverse=True)
        se = likelihood.response.se
        self.known_variances = np.zeros(len(times)) if se is None else se**2
        self._without_se = likelihood.with_response(replace(likelihood.response, se=None))

    def whitening(self, values: Floats) -> Whitening:
        return self.whitening_at(values, self.sigma(values))

    def sigma(self, values: Floats) -> Floats | float:
        """One for all the rows, or one for each."""
        return self._without_se.split(values[len(self._correlation.parameters) :])[0].dispersion

    def whitening_at(self, values: Floats, sigma: Floats | float) -> Whitening:
        """With this in place of the values' own."""
        correlation = self._correlation
        own = values[: len(correlation.parameters)]
        variances = sigma**2 * correlation.variance(own) + self.known_variances
        scales = sigma[self.earlier] * sigma[self.later] if isinstance(sigma, np.ndarray) else sigma**2
        covariances = scales * correlation.entries(own, self._cells)[self._cell_of_pair]
        return Whitening.of(self.starts, variances, covariances)


def rough_correlation(residuals: Floats, others: Floats) -> float:
    """Of pairs of residuals, and well inside the bounds, as a place for the search to start."""
    spread = np.sqrt((residuals**2).sum() * (others**2).sum())
    return float(np.clip(residuals @ others / max(spread, 1e-300), -0.9, 0.9))
