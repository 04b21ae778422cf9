"""What the search climbs: the log prior plus an approximation to the log likelihood."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from bpm_cli.arrays import Floats
from bpm_cli.errors import EstimatorError, failure_message
from bpm_cli.parameters.space import ParameterSpace

LogLikelihood = Callable[[Floats], float]

_CALL_WORK = 2e4
"""The nanoseconds that the prior and the search itself add to each evaluation."""
_REFIT_CALLS = 30
"""Fitting a smooth local approximation visits the data several times, and costs about so many of its evaluations."""


@dataclass(frozen=True, eq=False)
class Approximation:
    """A deterministic stand-in for the log likelihood. It is given as one function, or as one near each theta."""

    log_likelihood: LogLikelihood | None = None
    _: KW_ONLY
    near: Callable[[Floats], LogLikelihood] | None = None
    """Fits a cheap function that holds around one theta, as by freezing an importance density there."""
    work: float | None = None
    """The nanoseconds of one evaluation, if the model knows."""
    smooth: bool = True
    """Whether it is differentiable in theta."""


class Surface:
    """A search strays where no chain would, so a failure of the model only turns it back."""

    def __init__(
        self, space: ParameterSpace, approximation: Approximation, watch: Callable[[], object] = lambda: None
    ) -> None:
        """`watch` is called at each evaluation."""
        self.space = space
        self.smooth = approximation.smooth
        self.is_local = approximation.near is not None
        self.call_work = _CALL_WORK + (approximation.work or 0.0)
        self.spent = 0.0
        """The work of all evaluations so far."""
        self._near = approximation.near
        self._log_likelihood = approximation.log_likelihood
        self._watch = watch

    def __call__(self, position: Floats) -> float:
        """The height, as it looks from wherever the surface was last fitted."""
        try:
            return self._height(position)
        except Exception:
            return -math.inf

    def fitted_at(self, position: Floats) -> float:
        """Fit a local approximation to this position, and give the height there."""
        try:
            return self.checked_at(position)
        except EstimatorError:
            return -math.inf

    def checked_at(self, position: Floats) -> float:
        """As `fitted_at`, for a position that is plausible enough for a failure to be the model's mistake."""
        theta, log_prior = self.space.constrain(position)
        try:
            if self._near and log_prior > -math.inf:
                self.spent += self.call_work * (_REFIT_CALLS if self.smooth else 1)
                self._log_likelihood = self._near(theta)
            return self._height(position)
        except _NotANumber as error:
            raise EstimatorError(failure_message(self.space.names, theta, error.args[0])) from None
        except Exception as error:
            raise EstimatorError(failure_message(self.space.names, theta, error)) from error

    def frozen_at(self, position: Floats) -> "Surface":
        """The local approximation that is fitted to this position, as one for everywhere."""
        self.fitted_at(position)
        return Surface(self.space, Approximation(self._log_likelihood, work=self.call_work - _CALL_WORK), self._watch)

    def _height(self, position: Floats) -> float:
        self.spent += self.call_work
        self._watch()
        theta, log_prior = self.space.constrain(position)
        if not log_prior > -math.inf:
            return -math.inf
        assert self._log_likelihood is not None
        value = self._log_likelihood(theta)
        if not value < math.inf:
            raise _NotANumber(value)
        return value + log_prior


class _NotANumber(Exception):
    """The log likelihood is NaN or +inf."""
