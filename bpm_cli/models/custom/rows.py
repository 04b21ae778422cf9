"""A user's log density of rows, as the log density of groups."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from numba.extending import is_jitted

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.errors import InputError
from bpm_cli.integrate.vector.target import Groups, Point
from bpm_cli.models.custom.calls import UserContractError, as_floats, call, call_checked, locate_nan, plain
from bpm_cli.models.custom.data import as_data
from bpm_cli.models.custom.drift import agree
from bpm_cli.models.vector.population import Population
from bpm_cli.parameters.space import ParameterSpace

_ROLE = "log_density"
_MOST_VALUES = 16_000
"""The samples times rows of one call, at which the function's temporary arrays still fit in the cache."""
_MOST_CHECKED_ROWS = 100_000
"""Beyond this, one pass of a Numba function in Python would take many seconds."""


class UserRows(Groups):
    def __init__(
        self, function: Callable[..., Any], data: Any, owners: Ints, space: ParameterSpace, population: Population
    ) -> None:
        self.function, self.data, self.owners, self.count = function, data, owners, int(owners.max()) + 1
        self.positive = space.low[population.shared] >= 0
        places = [*population.means, *population.shared]
        self._order = np.argsort(places).tolist()
        self._is_compiled, self._most = is_jitted(function), max(_MOST_VALUES // len(owners), 2)
        self._named = type(as_data(dict.fromkeys(space.names[: len(places)])))

    def work(self, points: int) -> float:
        """A guess, for a function with a few exponentials in it."""
        call_work, row_work = (4000.0, 30.0) if self._is_compiled else (25_000.0, 30.0)
        return call_work + row_work * points * len(self.owners)

    def _parameters(self, shared: Floats, effects: Floats) -> Any:
        # Indexing is several times quicker than iterating over an array.
        spread, size = _by_row(effects, self.owners), effects.shape[1]
        return self._named._make([spread[index] if index < size else shared[index - size] for index in self._order])

    def of_rows(self, shared: Floats, effects: Floats, caller: Callable[..., Any] = call) -> Floats:
        values = as_floats(_ROLE, caller(_ROLE, self.function, self._parameters(shared, effects), self.data))
        if values.shape != (len(effects), len(self.owners)):
            raise UserContractError(
                f"log_density returned shape {values.shape}. It must return a value for each sample and row, "
                f"{(len(effects), len(self.owners))}, which is the shape of a varying parameter. Do not sum over rows."
            )
        return values

    def log_densities(self, shared: Floats, effects: Floats) -> Floats:
        if len(effects) > (most := self._most):
            return np.vstack(
                [self.log_densities(shared, effects[at : at + most]) for at in range(0, len(effects), most)]
            )
        with nullcontext() if self._is_compiled else np.errstate(all="ignore"):
            return _by_group(self.of_rows(shared, effects), self.owners, self.count)

    def mended(self, shared: Floats, effects: Floats, values: Floats) -> Floats:
        """A NaN is a density of zero if the arithmetic left the range of floats first. Otherwise it is a mistake."""
        failed = ~(values < np.inf) & np.isfinite(effects).all(axis=1)
        for sample in np.flatnonzero(failed.any(axis=1)):
            # With a failed group's effects for all, so that what the replay meets belongs to the failure.
            own = np.where(failed[sample], effects[sample], effects[sample, :, failed[sample].argmax(), np.newaxis])
            arguments = self._parameters(shared, own[np.newaxis]), self.data
            try:
                with np.errstate(all="ignore", over="raise", under="raise", divide="raise"):
                    plain(self.function)(*arguments)
            except ArithmeticError:
                continue
            except Exception:  # Not every Numba function runs in Python, and the NaN is the finding either way.
                pass
            raise locate_nan(_ROLE, self.function, *arguments)
        return super().mended(shared, effects, values)

    def audit(self, point: Point, generator: np.random.Generator, thorough: bool) -> list[str]:
        """With effects close to their means, where a sound function has a value however vague the priors are."""
        samples = 2 if len(self.owners) == 3 else 3  # So that the two axes cannot be taken for one another.
        effects, others = point.coloured(1e-3 * generator.standard_normal((2, samples, len(point.mean), self.count)))
        with np.errstate(all="ignore"):
            first = self.of_rows(
                point.shared, effects, call_checked if len(self.owners) <= _MOST_CHECKED_ROWS else call
            )
            if not (first < np.inf).all():
                raise self._no_number(point.shared, effects, first)
            if not agree(first, self.of_rows(point.shared, effects)):
                raise InputError(
                    "log_density gave two results for the same p. It must draw no random numbers, "
                    "and keep nothing between calls."
                )
            for kept in (
                np.arange(self.count) % 2 == 0,
                generator.random(self.count) < 0.5,
                np.arange(self.count) == 0,
            ):
                for chosen in (kept, ~kept):
                    others[0] = np.where(chosen, effects[0], others[1])
                    rows = chosen[self.owners]
                    if not agree(first[0, rows], self.of_rows(point.shared, others)[0, rows]):
                        raise InputError(
                            "log_density of a row changed when only other groups' or other samples' parameters did. "
                            "Each value may use the parameters of its own sample and group alone: look for a sum, "
                            "mean or shift along an axis of a varying parameter."
                        )
        return [
            "Passed: log_density returns a number for each sample and row at the starting values.",
            "Passed: the same parameters give the same log densities.",
            "Passed: a row's log density depends on the parameters of its own sample and group alone.",
        ]

    def _no_number(self, shared: Floats, effects: Floats, values: Floats) -> Exception:
        row = int((values < np.inf).all(axis=0).argmin())
        for name, column in self.data._asdict().items():
            if (
                getattr(column, "shape", None) == self.owners.shape
                and column.dtype.kind == "f"
                and np.isnan(column[row])
            ):
                return InputError(
                    f"log_density is NaN in data row {row + 1}, where '{name}' is missing. Drop such rows with "
                    f"prepare=lambda frame: frame.dropna(), or return 0 for them."
                )
        error = locate_nan(_ROLE, self.function, self._parameters(shared, effects), self.data)
        return type(error)(f"in data row {row + 1}, {error}")


@kernel
def _by_row(effects: Floats, owners: Ints) -> Floats:
    samples, size, _ = effects.shape
    spread = np.empty((size, samples, len(owners)))
    for effect in range(size):
        for sample in range(samples):
            for row in range(len(owners)):
                spread[effect, sample, row] = effects[sample, effect, np.uint64(owners[row])]
    return spread


@kernel
def _by_group(values: Floats, owners: Ints, count: int) -> Floats:
    totals = np.zeros((len(values), count))
    for row in range(len(owners)):
        for sample in range(len(values)):
            totals[sample, np.uint64(owners[row])] += values[sample, row]
    return totals
