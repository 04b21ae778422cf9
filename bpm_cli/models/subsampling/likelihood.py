"""The likelihood of all the rows, in the one form that serves the autoregression and every regression.

Row i enters through its *index*, the row times the coefficients, and through the auxiliary parameters. A last
column beyond theta's coefficients is an offset, with coefficient 1. For the autoregression a row is
(1, y[t-1], -y[t]), so the index is minus the residual, and the response is zero.

The *arguments* of the likelihood are the coefficients of all the columns, and then the auxiliary parameters.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.likelihood import ConditionalLikelihood, Likelihood
from bpm_cli.models.subsampling import kernels, passes

_CELLS_AT_ONCE = 2**16
"""Passes over the data take pieces that stay in the processor's cache, and so need no memory of their own."""
_DIFFERENCE_STEP = 1e-4
"""Of an auxiliary parameter's room to move. Rounding and truncation then spoil a second difference about equally."""
_REACH = 2.0
"""The posterior sds by which an index is moved to judge its row: about the ninth root of E|z|^9, because the
bound that the control variates keep is on cubes of differences that are themselves cubic."""


@dataclass(frozen=True)
class Expansion:
    """A function of the arguments, to second order."""

    value: float
    gradient: Floats
    hessian: Floats
    influence: Floats | None = None
    """For each row, how far it strays from its own expansion, where the posterior moves it far."""


@dataclass(frozen=True, eq=False)
class TallLikelihood:
    rows: Floats
    response: Likelihood
    mixing: Floats
    """Turns theta's coefficients into those of the rows, whose columns may have been centred."""
    known: Floats | None = None
    """The auxiliary parameters, if they are not estimated."""
    mean_form: bool = False
    """Whether theta is (mu, rho), for the coefficients (mu (1 - rho), rho)."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    @property
    def auxiliary_count(self) -> int:
        return len(self.response.parameters) if self.known is None else 0

    @cached_property
    def plain(self) -> bool:
        """Whether a row's log density depends on its index and its y alone, so that one kernel can do it all."""
        rows = self.response.response
        return not (self.auxiliary_count or np.ndim(rows.trials) or np.ndim(rows.weights) or rows.censoring is not None)

    @property
    def family_arguments(self) -> tuple[float, ...]:
        """For a plain likelihood, the two that its family's kernels take."""
        auxiliary = self.conditional(np.empty(0)).auxiliary
        return tuple(map(float, self.response.family.arguments(self.response.response.y[:1], auxiliary)))

    def of_rows(self, rows: Any) -> "TallLikelihood":
        return replace(self, rows=np.ascontiguousarray(self.rows[rows]), response=self.response.take(rows))

    def pieces(self) -> Iterator[slice]:
        step = max(_CELLS_AT_ONCE // self.width, 1024)
        return (slice(start, start + step) for start in range(0, len(self), step))

    def arguments(self, theta: Floats) -> Floats:
        arguments = np.empty(self.width + self.auxiliary_count)
        kernels.write_arguments(theta, self.mixing, self.mean_form, arguments)
        return arguments

    def jacobian(self, theta: Floats) -> Floats:
        """The derivative of each argument, down, by each parameter, across."""
        jacobian, count = np.zeros((self.width + self.auxiliary_count, len(theta))), len(self.mixing)
        jacobian[:count, :count], jacobian[self.width :, count:] = self.mixing, np.eye(self.auxiliary_count)
        if self.mean_form:
            jacobian[0] = 1 - theta[1], -theta[0]
        return jacobian

    def conditional(self, auxiliary: Floats) -> ConditionalLikelihood:
        return self.response.at(auxiliary if self.known is None else self.known)

    def log_densities(self, indices: Floats, auxiliary: Floats) -> Floats:
        """For indices shaped (samples, rows). They leave out what no parameter changes."""
        if self.auxiliary_count:
            return self.conditional(auxiliary).pointwise(indices)
        self.conditional(auxiliary).log_density(indices, values := np.empty_like(indices))
        return values

    def indices(self, arguments: Floats) -> Floats:
        return (self.rows @ arguments[: self.width])[np.newaxis]

    @np.errstate(all="ignore")
    def value(self, theta: Floats) -> float:
        """The log likelihood, in one pass."""
        arguments, parts = self.arguments(theta), map(self.of_rows, self.pieces())
        return float(sum(part.log_densities(part.indices(arguments), arguments[self.width :]).sum() for part in parts))

    def row_expansions(self, indices: Floats, auxiliary: Floats, room: Floats) -> Floats:
        """A column for each row: its log density, the slopes of that in the index and in each auxiliary parameter, and
        the lower triangle of minus its second derivatives. `room` is how far each auxiliary parameter can move."""
        size, steps = 1 + len(auxiliary), np.diag(_DIFFERENCE_STEP * room)
        table = np.empty((1 + size + size * (size + 1) // 2, 1, len(self)))
        value, slopes, curvatures = table[0], table[1 : 1 + size], iter(table[1 + size :])
        value[:] = self.log_densities(indices, auxiliary)
        self.conditional(auxiliary).slopes(indices, slopes[0], next(curvatures))
        ups: list[Floats] = []
        for index, step in enumerate(steps):
            up, down = (self.log_densities(indices, auxiliary + way * step) for way in (1, -1))
            up_slope, down_slope, unused = np.empty((3, *indices.shape))
            self.conditional(auxiliary + step).slopes(indices, up_slope, unused)
            self.conditional(auxiliary - step).slopes(indices, down_slope, unused)
            slopes[1 + index] = (up - down) / (2 * step[index])
            next(curvatures)[:] = (down_slope - up_slope) / (2 * step[index])
            for other, other_up in enumerate(ups):
                both = self.log_densities(indices, auxiliary + step + steps[other])
                next(curvatures)[:] = (up + other_up - both - value) / (step[index] * steps[other, other])
            next(curvatures)[:] = (2 * value - up - down) / step[index] ** 2
            ups.append(up)
        return table[:, 0]

    @np.errstate(all="ignore")
    def expand(self, arguments: Floats, room: Floats, factor: Floats | None = None) -> Expansion:
        """The log likelihood, in one pass. Given a root of the arguments' covariance, it finds the influence too."""
        width, auxiliary, size = self.width, arguments[self.width :], len(arguments)
        value, gradient, curvatures = 0.0, np.zeros(size), np.zeros((size, size))
        influence, upper = np.zeros(0 if factor is None else len(self)), np.zeros((width, width))
        if factor is not None:
            upper[: min(factor.shape[1], width)] = np.linalg.qr(_REACH * factor[:width].T, mode="r")
            moves = np.minimum(_REACH * np.linalg.norm(factor[width:], axis=1), room / 3)
        if self.plain:
            fused: Callable[..., float] = self.response.compiled(passes.expand_plain)
            data = read_only(self.rows), read_only(self.response.response.y)
            value = fused(*data, *self.family_arguments, arguments, upper, gradient, curvatures, influence)
        for piece in () if self.plain else self.pieces():
            part = self.of_rows(piece)
            indices, columns = part.indices(arguments), part.rows.T.copy()
            table = part.row_expansions(indices, auxiliary, room)
            value += passes.add_rows(columns, table, gradient, curvatures)
            gaps = passes.lengths(columns, upper)
            for way in () if factor is None else (1, -1):
                moved = part.log_densities(indices + way * gaps, auxiliary + way * moves)[0]
                passes.keep_largest_miss(moved, table, way * gaps, way * moves, influence[piece])
        return Expansion(
            value, gradient, -curvatures - np.tril(curvatures, -1).T, None if factor is None else influence
        )


def read_only(array: Any) -> Any:
    """Workers get large arrays read-only, and that is another type to compile for unless all are."""
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view
