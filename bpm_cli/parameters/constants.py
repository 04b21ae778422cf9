"""The values in theta of the parameters whose prior is `constant(x)`.

Theta holds the correlations of three or more effects as canonical partial correlations, and a user states plain
ones. With L the Cholesky factor of the matrix, the partial correlation of i < j is L[j, i] / |L[j, i:]|.
"""

from collections.abc import Sequence

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior


def constant_values(parameters: Sequence[Parameter], priors: Sequence[Prior]) -> Floats:
    """NaN for each parameter that is free."""
    values = np.array([prior.arguments[0] if prior.is_constant else np.nan for prior in priors])
    for parameter, value in zip(parameters, values, strict=True):
        if value <= parameter.low or value >= parameter.high:
            raise InputError(
                f"priors: {parameter.name} cannot be fixed at {value:g}. It must lie strictly between "
                f"{parameter.low:g} and {parameter.high:g}."
            )
    _check_order(parameters, values)
    first = 0
    while first < len(parameters):
        size = round(2 * parameters[first].lkj_excess) + 2
        matrix = slice(first, first + size * (size - 1) // 2)
        if size > 2 and not np.isnan(values[matrix]).all():
            values[matrix] = _stated_matrix(parameters[matrix], values[matrix], size)
        first = matrix.stop
    return values


def _check_order(parameters: Sequence[Parameter], values: Floats) -> None:
    floors: dict[str | None, float] = {None: -np.inf}
    for parameter, value in zip(parameters, values, strict=True):
        if value <= floors[parameter.after]:
            raise InputError(f"priors: {parameter.name} cannot be fixed at {value:g}, as the thresholds must increase.")
        floors[parameter.name] = np.fmax(floors[parameter.after], value)


def _stated_matrix(parameters: Sequence[Parameter], plain: Floats, size: int) -> Floats:
    names = ", ".join(parameter.name for parameter in parameters)
    if np.isnan(plain).any():
        raise InputError(f"priors: fix all of {names} or none, since they form one correlation matrix.")
    firsts, seconds = np.triu_indices(size, 1)
    matrix = np.eye(size)
    matrix[seconds, firsts] = plain
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(f"priors: the values of {names} do not form a positive definite matrix.") from None
    return partial_correlations(factor.astype(float))


def partial_correlations(factor: Floats) -> Floats:
    """From the Cholesky factor of a correlation matrix."""
    firsts, seconds = np.triu_indices(len(factor), 1)
    return np.array([factor[j, i] / np.linalg.norm(factor[j, i:]) for i, j in zip(firsts, seconds, strict=True)])
